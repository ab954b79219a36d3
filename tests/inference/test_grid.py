"""The grid bootstrap, against closed forms and a scan written here from its definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.errors import OptionError
from clsebayes.inference.grid.search import find_ends
from clsebayes.models.catalogue import CATALOGUE

AR1 = cb.Model.from_formula("y ~ c + slope * y[-1]", start={"c": 0, "slope": 0.5})


def walk(seed, n=50, slope=1.0):
    y = np.zeros(n)
    for k, error in enumerate(np.random.default_rng(seed).normal(size=n - 1), 1):
        y[k] = slope * y[k - 1] + error
    return y


def quantile_error(replicates, density=stats.norm.pdf(1.96)):  # noqa: B008
    """The Monte Carlo error of a 2.5% quantile, in standard errors."""
    return np.sqrt(0.025 * 0.975 / replicates) / density


def t_of_slope(paths, value):
    x, z = paths[:, :-1], paths[:, 1:]
    x, z = x - x.mean(axis=1, keepdims=True), z - z.mean(axis=1, keepdims=True)
    slope = (x * z).sum(axis=1) / (x * x).sum(axis=1)
    variance = ((z - slope[:, None] * x) ** 2).sum(axis=1) / (z.shape[1] - 2)
    return (slope - value) / np.sqrt(variance / (x * x).sum(axis=1))


def scanned(y, values, replicates=4000):
    """Return the accepted slopes, with the intercept estimated again at each."""
    errors = y[1:] - np.polyval(np.polyfit(y[:-1], y[1:], 1), y[:-1])
    errors *= np.sqrt(len(errors) / (len(errors) - 2))
    drawn = np.random.default_rng(0).choice(errors, (replicates, len(errors)))
    accepted = []
    for value in values:
        paths, intercept = np.full((replicates, len(y)), y[0]), np.mean(y[1:] - value * y[:-1])
        for k in range(1, len(y)):
            paths[:, k] = intercept + value * paths[:, k - 1] + drawn[:, k - 1]
        low, high = np.quantile(t_of_slope(paths, value), [0.025, 0.975])
        if low <= t_of_slope(y[None], value)[0] <= high:
            accepted.append(value)
    return accepted


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_search_finds_the_ends_of_a_scan(seed):
    y = walk(seed)
    fit = cb.fit(AR1, y, backend="numpy")
    error = fit.se()["slope"]
    accepted = scanned(y, fit.params["slope"] + error * np.arange(-4, 6, 0.1))
    found = fit.derive("slope", kind="grid", replicates=3999, seed=1).loc["slope"]
    # Two simulations, the step of the scan, and the tolerance of the search.
    tolerance = (4 * np.sqrt(2) * quantile_error(4000) + 0.1 + 0.08) * error
    assert found["lower"] == pytest.approx(accepted[0], abs=tolerance)
    assert found["upper"] == pytest.approx(accepted[-1], abs=tolerance)
    assert found["upper"] > fit.conf_int(kind="wald").loc["slope", "upper"]


def test_a_normal_regression_gets_students_interval():
    x = np.linspace(0, 1, 60)
    errors = np.random.default_rng(1).permutation(stats.norm.ppf((np.arange(60) + 0.5) / 60))
    model = cb.Model.from_formula("y ~ a + b * x", start={"a": 0, "b": 0})
    fit = cb.fit(model, pd.DataFrame({"x": x, "y": 1 + 2 * x + errors}), backend="numpy")
    gap = (fit.conf_int(kind="grid", replicates=3999, seed=1) - fit.conf_int()).div(
        fit.se(), axis=0
    )
    assert gap.abs().to_numpy().max() < 4 * quantile_error(4000)


def test_a_poisson_mean_gets_nearly_the_exact_interval():
    counts = [3, 0, 2, 5, 1, 2, 4, 1, 0, 3, 2, 2, 6, 1, 3, 2, 0, 4, 3, 1]
    model = cb.Model.from_formula(
        "y ~ rate", {"rate": 1}, variance="mu", bounds={"rate": (0, None)}
    )
    fit = cb.fit(model, counts, dispersion=1, backend="numpy")
    exact = stats.chi2.ppf([0.025, 0.975], [2 * sum(counts), 2 * sum(counts) + 2]) / 40
    found = fit.conf_int(kind="grid", replicates=3999, seed=1).loc["rate"]
    tolerance = 4 * quantile_error(4000) * fit.se()["rate"] + 0.5 / 20  # and half a count
    assert found.to_numpy() == pytest.approx(exact, abs=tolerance)


def test_a_seed_fixes_it_on_either_back_end():
    y = walk(4)
    first, compiled, other = (
        cb.fit(AR1, y, backend=backend).conf_int(kind="grid", replicates=199, seed=seed)
        for backend, seed in (("numpy", 1), ("numba", 1), ("numpy", 2))
    )
    assert compiled.to_numpy() == pytest.approx(first.to_numpy(), abs=1e-6)
    assert not np.allclose(first, other)
    assert "grid bootstrap tried" in first.attrs["notes"][0]


def test_a_sum_of_coefficients_is_the_parameter_of_the_same_model_rewritten():
    y = walk(5, 80)
    start = {"c": 0, "a": 0.5, "b": 0}
    plain = cb.Model.from_formula("y ~ c + a * y[-1] + b * y[-2]", start)
    rewritten = cb.Model.from_formula("y ~ c + (a - b) * y[-1] + b * y[-2]", start)
    options = {"kind": "grid", "replicates": 399, "seed": 1}
    derived = cb.fit(plain, y, backend="numpy").derive("a + b", **options).iloc[0]
    direct = cb.fit(rewritten, y, backend="numpy").conf_int(**options).loc["a"]
    assert derived[["lower", "upper"]].to_numpy() == pytest.approx(direct.to_numpy(), abs=1e-4)


def test_a_quantity_by_step_is_refused():
    with pytest.raises(OptionError, match="one number each"):
        cb.fit(AR1, walk(1)).derive("mu", kind="grid")


def test_a_capacity_that_the_data_do_not_reach_is_open():
    counts = [20, 23, 25, 31, 33, 40, 41, 50, 52, 61, 66, 70, 79]
    fit = cb.fit(cb.models.Ricker(), counts, backend="numpy")
    limits = fit.conf_int(kind="grid", replicates=199, seed=1)
    assert limits.loc["K", "upper"] == np.inf
    assert any("upper limit of 'K'" in note for note in limits.attrs["notes"])


def test_a_threshold_keeps_its_own_interval():
    entry = CATALOGUE["setar"]
    fit = cb.fit(entry.build(), entry.simulate(seed=1), backend="numpy")
    searched = fit.flags[fit.flags == "searched"].index
    limits = fit.conf_int(kind="grid", replicates=39, seed=1)
    assert len(searched)
    assert limits.loc[searched].equals(fit.conf_int().loc[searched])


def test_it_is_a_method_of_comparisons_and_studies():
    options = {"seed": 1, "replicates": 99, "backend": "numpy"}
    result = cb.compare(AR1, walk(6), ["qle", "qle+grid"], **options)
    upper = result.intervals["interval"].sel(parameter="slope").to_numpy()[:, 1]
    assert upper[1] > upper[0]
    study = cb.run_study(
        cb.models.ARMAX(1, 0),
        dict(zip(cb.models.ARMAX(1, 0).names, (0.0, 0.9), strict=True)),
        n=30,
        methods=["clse+grid"],
        options={"bootstrap": 39, "backend": "numpy"},
        replicates=2,
        seed=1,
    )
    assert np.isfinite(study.to_frame()["coverage"]).all()


@pytest.mark.parametrize(
    ("quantiles", "expected"),
    [
        (lambda x: (-2 - 0.2 * x, 1.0), [(-1, "crossed"), (2.5, "crossed")]),
        (lambda x: (-2 - max(x, 0), 2.0), [(-2, "crossed"), (10, "open")]),
        (lambda x: (-2.0, 2.0) if x < 1 else (np.nan,) * 2, [(-2, "crossed"), (1, "lost")]),
        (lambda x: (-4.0, -1.0), [(1, "crossed"), (4, "crossed")]),
        (lambda x: (-2.0 if x < 2.5 else -6.0, 2.0), [(-2, "crossed"), (6, "crossed")]),
    ],
    ids=["drifting", "open", "cannot be simulated", "leaves out the estimate", "jumping"],
)
def test_ends_of_sets_that_are_known(quantiles, expected):
    ends = find_ends(lambda x, rough: quantiles(x), -10, 10)
    for end, (x, outcome) in zip(ends, expected, strict=True):
        assert (end.x, end.outcome) == (pytest.approx(x, abs=0.1), outcome)


def test_a_set_in_pieces_is_spanned_and_marked():
    def quantiles(x, rough):
        return (-2.0 if x < 1.5 else -1.5 if x < 2.4 else -6.0), 2.0

    _, upper = find_ends(quantiles, -10, 10)
    assert upper.broken
    assert upper.x == pytest.approx(6, abs=0.1)


def test_an_interval_ends_where_the_model_does():
    counts = [9, 12, 14, 11, 15, 13, 9, 8, 6, 7, 4, 6, 8, 7, 11, 12, 14, 10, 12, 9]
    fit = cb.fit(cb.models.INGARCH(1, 0), counts, backend="numpy")
    found = fit.conf_int(kind="grid", replicates=79, seed=1)
    assert found.loc["alpha1", "upper"] == pytest.approx(1, abs=1e-3)
    assert any("ceases to be defined" in each for each in found.attrs["notes"])
