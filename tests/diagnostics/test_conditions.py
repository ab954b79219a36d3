import numpy as np
import pandas as pd
import pytest
import xarray as xr

import clsebayes as cb
from clsebayes.diagnostics import growth
from clsebayes.diagnostics.conditions import assess, conditions_from
from clsebayes.models.catalogue import CATALOGUE

AR = cb.Model.from_formula("y ~ c + a * y[-1]", {"c": 0, "a": 0.5})
LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1})
GW = cb.models.GaltonWatson()


def fitted(model, truth, n, initial=None, seed=1, covariates=None, **options):
    data = model.simulate(truth, n, initial=initial, seed=seed, covariates=covariates)
    return cb.fit(model, data, **options)


@pytest.mark.parametrize(
    ("power", "verdict"),
    [(1, "grows"), (0, "grows"), (-0.6, "grows"), (-1, "unclear"), (-1.4, "levels off")],
)
def test_the_rule_follows_the_convergence_of_power_series(power, verdict):
    ends = growth.block_ends(5000)
    found, exponent = growth.judge(growth.block_sums(np.arange(1.0, 5001) ** power, ends), ends)
    assert found == verdict
    assert exponent == pytest.approx(power + 1, abs=0.01)


@pytest.mark.parametrize("method", ["clse", "qle"])
@pytest.mark.parametrize("n", [40, 400])
@pytest.mark.parametrize("truth", [{"K": 1e6, "C": 0.2, "S": 1e5}, {"K": 1e4, "C": 0.05, "S": 1e3}])
def test_in_m2_only_the_information_on_k_grows(truth, n, method):
    fit = fitted(cb.models.PCR("M2"), truth, n, 100, method=method)
    with pytest.warns(cb.ClseBayesWarning, match="'C', 'S' levels off, so more data"):
        table = fit.conditions().table
    assert list(table["information"]) == ["grows", "levels off", "levels off"]
    assert list(table["SI"]) == ["for", "against", "against"]


@pytest.mark.parametrize("method", ["clse", "qle"])
@pytest.mark.parametrize(("size", "threshold"), [(1e8, 1e6), (1e4, 300)])
@pytest.mark.parametrize(("alpha", "verdict"), [(0.3, "grows"), (0.8, "levels off")])
def test_in_m3_the_information_on_alpha_grows_only_below_a_half(
    alpha, verdict, size, threshold, method
):
    truth = {"K": size, "S": threshold, "alpha": alpha}
    fit = fitted(cb.models.PCR("M3"), truth, 1000, 100, method=method)
    table = assess(fit._solution).table
    assert list(table["information"][["K", "alpha"]]) == ["grows", verdict]
    # D_n is of order n^(1 - 2 alpha); the exponential phase shifts k by up to 2%.
    assert table["exponent"]["alpha"] == pytest.approx(1 - 2 * fit.params["alpha"], abs=0.1)


@pytest.mark.parametrize("n", [45, 100])
@pytest.mark.parametrize("alpha", [0.3, 0.45])
def test_a_short_m3_path_is_not_said_to_level_off(alpha, n):
    fit = fitted(cb.models.PCR("M3"), {"K": 1e8, "S": 1e6, "alpha": alpha}, n, 100)
    assert not fit.conditions().warnings


@pytest.mark.parametrize("zeros", [1, 30])
def test_after_extinction_nothing_grows(zeros):
    with pytest.warns(cb.ClseBayesWarning, match="extinct"):
        fit = cb.fit(GW, [3, 4, 6, 5, 7, 9, 8, 11, 6, 4, 2, 1] + [0] * zeros)
    with pytest.warns(cb.ClseBayesWarning, match="extinct.*will not help"):
        found = fit.conditions()
    assert found.table["information"]["m"] == "levels off"


def test_supercritical_immigration_cannot_be_estimated_consistently():
    model = cb.models.GaltonWatson(immigration=True)
    table = assess(fitted(model, {"m": 1.2, "immigration": 20}, 70, 3)._solution).table
    assert list(table["information"]) == ["grows", "levels off"]


def test_information_net_of_the_others_can_level_off_alone():
    fit = fitted(LINE, {"a": 1, "b": 2}, 400, covariates={"x": 1 + 1 / np.arange(1, 401)})
    found = assess(fit._solution)
    assert found.table["information"]["b"] == "levels off"
    assert found.information[1, -1] > 100 * found.partial_information[1, -1]


@pytest.mark.parametrize(("a", "n", "initial"), [(0.5, 30, 0), (0.95, 100, 0), (0.7, 60, 200)])
def test_stationary_fits_raise_no_alarm(a, n, initial):
    paths = AR.simulate({"c": 0, "a": a}, n, initial=initial, replicates=30, seed=1).values
    assert not any(cb.fit(AR, each).conditions().warnings for each in paths)


def test_a_few_terms_are_unclear():
    table = fitted(AR, {"c": 0, "a": 0.5}, 7, 0).conditions().table
    assert set(table["information"]) == {"unclear"}


def test_the_information_is_the_inverse_of_the_variance():
    fit = fitted(AR, {"c": 1, "a": 0.5}, 300, 0)
    found = fit.conditions()
    assert found.n[-1] == 300
    np.testing.assert_allclose(found.partial_information[:, -1] * 298 / 300, fit.se() ** -2)
    assert (found.table[["SI", "VAR", "LIP", "UNC", "ratio"]] == "for").all(axis=None)


def test_weights_that_ignore_a_growing_variance_break_the_ratio():
    data = GW.simulate({"m": 1.3}, 40, initial=50, seed=1)
    assert cb.fit(GW, data, "clse").conditions().table["ratio"]["m"] == "for"
    table = cb.fit(GW, data, "clse", weights="none").conditions().table
    assert (table["ratio"]["m"], table["VAR"]["m"]) == ("against", "for")


def test_noise_that_outgrows_the_information_breaks_var():
    model = cb.Model.from_formula("y ~ a", {"a": 0}, variance="(step + 1)**2")
    fit = fitted(model, {"a": 1}, 500, method="clse", weights="none")
    with pytest.warns(cb.ClseBayesWarning, match="noise grows faster"):
        assert fit.conditions().table["VAR"]["a"] == "against"


def test_a_fixed_window_suits_an_explosive_process_and_not_a_stationary_one():
    table = fitted(GW, {"m": 1.5}, 30, 20, window=3).conditions().table
    assert table["RAT"]["m"] == "for"
    assert table["window share"]["m"] == pytest.approx(1 - 1.5**-3, abs=0.01)
    with pytest.warns(cb.ClseBayesWarning, match="window"):
        table = fitted(AR, {"c": 1, "a": 0.5}, 400, 0, window=20).conditions().table
    assert set(table["RAT"]) == {"against"}


def test_a_nuisance_fades_in_m3_and_not_in_an_autoregression():
    truth, nuisance = {"K": 1e4, "S": 300, "alpha": 0.3}, cb.Nuisance(["S", "alpha"], n0=25)
    found = fitted(cb.models.PCR("M3"), truth, 300, 100, nuisance=nuisance).conditions()
    assert list(found.table["AN"]) == ["for", "not needed", "not needed"]
    assert any("too narrow" in each for each in found.notes)
    fit = fitted(AR, {"c": 1, "a": 0.5}, 300, 0, nuisance=cb.Nuisance("c", n0=50))
    assert fit.conditions().table["AN"]["a"] == "against"


def test_a_threshold_is_not_lipschitz():
    entry = CATALOGUE["setar"]
    table = cb.fit(entry.build(), entry.simulate(seed=1)).conditions().table
    assert list(table.index[table["LIP"] == "against"]) == ["threshold"]


def test_the_result_is_saved_and_drawn_without_the_model(tmp_path):
    model = cb.Model(lambda p, d: p["<b>$"] * d.y[-1] + p.c, parameters={"<b>$": 0.5, "c": 0})
    found = fitted(model, {"<b>$": 0.5, "c": 1}, 100, 0).conditions()
    found.to_dataset().to_netcdf(tmp_path / "conditions.nc", engine="h5netcdf")
    again = conditions_from(xr.load_dataset(tmp_path / "conditions.nc"))
    pd.testing.assert_frame_equal(again.table, found.table)
    assert str(again) == str(found)
    assert "never proof" in " ".join(again.notes)
    assert "&lt;b&gt;$" in again._repr_html_()
    line = again.plot().axes[1].lines[0]
    np.testing.assert_allclose(line.get_ydata()[-5:], found.partial_information[1, -5:])


@pytest.mark.parametrize("name", ["garch-constant-mean", "var", "ingarch-negative-binomial"])
def test_every_diagnostic_serves_other_families_and_their_refits(name):
    entry = CATALOGUE[name]
    first = cb.fit(entry.build(), entry.simulate(seed=1, n=400))
    for fit in (first, cb.refit(first)):
        assert set(fit.conditions().table["information"]) == {"grows"}
        assert np.std(fit.residuals().to_numpy()) == pytest.approx(1, abs=0.05)
        assert fit.checks().table["p_value"].min() > 1e-4
        path = fit.estimate_path(every=200)
        np.testing.assert_allclose(path["estimate"][-1], fit.params, rtol=1e-4)
        np.testing.assert_allclose(path["se"][-1], fit.se(), rtol=1e-3)
