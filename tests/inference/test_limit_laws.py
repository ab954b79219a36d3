"""The closed-form limits, and the evidence for each correction to the paper."""

import numpy as np
import pytest

import clsebayes as cb

GW, M1, M3 = cb.models.GaltonWatson(), cb.models.PCR("M1"), cb.models.PCR("M3")
TRUTH = {"K": 1e4, "S": 100, "alpha": 0.3}
KNOWN = {"S": 100, "alpha": 0.3}


def is_standard(pivots, spread=1.0):
    return pivots.std() == pytest.approx(spread, abs=3.5 * spread / np.sqrt(2 * len(pivots)))


def test_8_1_the_limit_is_u_over_the_root_of_w():
    paths = GW.simulate({"m": 1.5}, 20, initial=3, replicates=4000, seed=1).values
    paths = paths[paths[:, -1] > 0]
    errors = cb.fit_many(GW, paths)["estimate"].values[:, 0] - 1.5
    pivots, level = np.sqrt(np.sum(1.5 ** np.arange(20)) / 1.5) * errors, paths[:, -1] / 1.5**20
    assert is_standard(pivots * np.sqrt(level))
    assert (pivots * level).std() > 1.6

    fit = cb.fit(GW, paths[0])
    found = fit.limit_law()
    assert found.table["se"]["m"] == pytest.approx(np.sqrt(fit.dispersion / paths[0, :-1].sum()))
    assert float(found.facts["W"]) == pytest.approx(paths[0, -1] / fit.params["m"] ** 20, rel=0.01)


@pytest.mark.parametrize(
    ("model", "fixed", "factor", "early"), [(M1, {}, 1, 1.24), (M3, KNOWN, 2, 1.31)]
)
def test_8_2_the_limit_of_k_is_true_but_slow(model, fixed, factor, early):
    paths = model.simulate({"K": 1e4, **fixed}, 600, initial=100, replicates=1000, seed=1).values
    for n, spread in ((40, early), (600, 1.0)):
        many = cb.fit_many(model, paths[:, : n + 1], "clse", fixed=fixed)
        errors = many["estimate"].values[:, 0] - 1e4
        assert is_standard(errors * np.sqrt(n / (factor * 1e4)), spread)
        assert is_standard(errors / many["se"].values[:, 0])

    fit = cb.fit(model, paths[0, :41], "clse", fixed=fixed)
    assert fit.limit_law().table["se"]["K"] == pytest.approx(np.sqrt(factor * fit.params["K"] / 40))


def test_8_2_psi_is_of_order_root_n():
    path = M3.simulate(TRUTH, 1600, initial=100, seed=1).to_numpy()
    norms = [
        float(cb.fit(M3, path[: n + 1], fixed=KNOWN).limit_law().facts["Phi_n"])
        for n in (400, 1600)
    ]
    assert norms[1] / norms[0] == pytest.approx(2, abs=0.05)


def test_8_2_the_joint_limit_needs_the_sum_of_gradients_and_all_n_steps():
    n, alpha, size = 400, 0.3, 1e4
    printed = np.array([[n, size * n ** (1 - alpha)], [0, size**2 * n ** (1 - 2 * alpha)]])
    assert printed[0, 1] ** 2 == pytest.approx(printed[0, 0] * printed[1, 1])

    truth = {"K": size, "S": 3000, "alpha": alpha}
    paths = M3.simulate(truth, n, initial=100, replicates=600, seed=1).values
    table = cb.fit(M3, paths[0], "clse", fixed={"alpha": alpha}).limit_law().table
    late, early = (
        cb.fit_many(M3, paths[:, : last + 1], "clse", fixed={"alpha": alpha})["estimate"].values
        for last in (n, 30)
    )
    # The law puts every term's variance at K / 2, which overstates that of the first ones.
    ratios = late.std(axis=0) / table["se"].to_numpy()
    np.testing.assert_allclose(ratios, table["model se"] / table["se"], rtol=0.15)
    assert is_standard((late[:, 0] - size) / table["se"]["K"])
    assert early[:, 0].std() > 3 * table["se"]["K"]


def test_9_the_qle_divides_by_the_variance():
    paths = GW.simulate({"m": 1.1}, 30, initial=100, replicates=300, seed=1)
    qle, right, printed = (
        cb.fit_many(GW, paths, **options)["estimate"].values
        for options in ({}, {"divisor": "y[-1]"}, {"divisor": "1 / y[-1]"})
    )
    np.testing.assert_allclose(right, qle)
    assert printed.std() > 1.15 * qle.std()


def test_7_the_variance_is_estimated_without_the_unknown_term():
    model = cb.Model.from_formula(
        "y ~ m * y[-1]", {"m": 1, "v": 1}, variance="v * y[-1]", weights="1 / y[-1]", dispersion=1
    )
    paths = GW.simulate({"m": 1.02}, 200, initial=500, replicates=400, seed=1)
    values = cb.fit_many(model, paths, "clse")["estimate"].values[:, 1]
    # Leaving d_k^2 out costs one degree of freedom in n.
    assert values.mean() == pytest.approx(1.02 * 199 / 200, abs=3 * values.std() / 20)


def test_a_nuisance_is_taken_as_known_and_the_result_says_so():
    data = M3.simulate({**TRUTH, "S": 300}, 80, initial=100, seed=1)
    found = cb.fit(M3, data, nuisance=cb.Nuisance(["S", "alpha"], n0=25)).limit_law()
    assert list(found.table.index) == ["K"]
    assert any("not reached" in each for each in found.notes)


@pytest.mark.parametrize(
    ("model", "truth", "options", "message"),
    [
        (GW, {"m": 0.9}, {}, "m > 1"),
        (GW, {"m": 1.2}, {"method": "clse", "weights": "none"}, "own weights"),
        (M3, {**TRUTH, "S": 3000}, {}, "Hold alpha"),
        (cb.models.PCR("M2"), {"K": 1e6, "C": 0.2, "S": 1e5}, {}, "no closed-form"),
    ],
)
def test_a_law_is_refused_where_it_does_not_hold(model, truth, options, message):
    fit = cb.fit(model, model.simulate(truth, 30, initial=1000, seed=1), **options)
    with pytest.raises(cb.ClseBayesError, match=message):
        fit.limit_law()
