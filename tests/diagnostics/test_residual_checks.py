import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import clsebayes as cb
from clsebayes.diagnostics import plots as fit_plots

AR = cb.Model.from_formula("y ~ c + a * y[-1]", {"c": 0, "a": 0.5})
COUNTS = cb.models.GaltonWatson(immigration=True)


def test_residuals_are_pearsons_over_the_root_of_the_dispersion():
    x = np.linspace(0, 1, 60)
    y = np.random.default_rng(1).poisson(np.exp(1 + x))
    frame = pd.DataFrame({"x": x, "y": y}, pd.date_range("2020-01-01", periods=60))
    fit = cb.fit(
        cb.Model.from_formula("y ~ exp(a + b * x)", {"a": 0, "b": 0}, variance="mu"), frame
    )
    oracle = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit(scale="X2")
    np.testing.assert_allclose(fit.residuals(), oracle.resid_pearson / oracle.scale**0.5, atol=1e-6)
    assert fit.residuals().index.equals(fit.fitted.index)


def test_terms_that_were_not_used_have_no_residual():
    with pytest.warns(cb.ClseBayesWarning, match="extinct"):
        fit = cb.fit(cb.models.GaltonWatson(), [3, 4, 6, 2, 1, 0, 0, 0])
    assert list(fit.residuals().isna()) == [False] * 5 + [True] * 2
    assert "Too few terms" in str(fit.checks())


@pytest.mark.parametrize(
    ("model", "truth", "n", "initial", "options"),
    [
        (AR, {"c": 0, "a": 0.9}, 100, 0, {"dispersion": 1}),
        (COUNTS, {"m": 0.5, "immigration": 1.5}, 150, 2, {}),
        (cb.models.PCR(), {"K": 1e4}, 60, 100, {"method": "clse"}),
    ],
)
def test_the_checks_keep_their_size(model, truth, n, initial, options):
    count = 250
    paths = model.simulate(truth, n, initial=initial, replicates=count, seed=1).values
    tables = [cb.fit(model, each, **options).checks().table for each in paths]
    p_values = np.array([each["p_value"] for each in tables])
    limit = 0.05 + 3 * np.sqrt(0.05 * 0.95 / count)
    assert ((p_values < 0.05).mean(axis=0) < limit).all()
    assert np.mean([(each["verdict"] == "fails").any() for each in tables]) < limit
    # These three are conservative by design, and the others' p-values are uniform.
    uniform = p_values[
        :, ~tables[0].index.isin(["mean against time", "outlying rows", "censoring"])
    ]
    assert (np.abs(uniform.mean(axis=0) - 0.5) < 4 * np.sqrt(1 / 12 / count)).all()


@pytest.mark.parametrize(
    ("formula", "variance", "failing"),
    [
        ("y ~ 0.3 * y[-1] + 0.5 * y[-2] + c", None, "mean against lags"),
        ("y ~ c + 2 * sin(y[-1])", None, "mean against fitted"),
        ("y ~ c + 0.3 * y[-1]", "0.5 + 0.5 * e[-1]**2", "variance against lags"),
        ("y ~ c + 0.6 * y[-1]", "exp(tanh(y[-1] - 2.5))", "variance against fitted"),
        ("y ~ c + 0.3 * y[-1]", "1 + step / 100", "variance against time"),
    ],
)
def test_each_check_finds_its_fault(formula, variance, failing):
    truth = cb.Model.from_formula(formula, {"c": 1}, variance=variance)
    data = truth.simulate({"c": 1}, 800, initial=1, seed=1)
    found = cb.fit(AR, data if data.ndim == 1 else data["y"]).checks()
    assert found.table["verdict"][failing] == "fails"
    assert failing.split()[0] in found.facts["Verdict"]


def test_a_wrong_power_of_the_mean_and_a_wrong_dispersion_are_found():
    data = COUNTS.simulate({"m": 0.9, "immigration": 1}, 1500, initial=5, seed=1)
    start = {"a": 1, "b": 0.9}
    squared = cb.Model.from_formula("y ~ a + b * y[-1]", start, variance="mu**2")
    assert cb.fit(squared, data).checks().table["verdict"]["variance against fitted"] == "fails"
    table = cb.fit(COUNTS, data, dispersion=1.4).checks().table
    assert table["verdict"]["variance against dispersion"] == "fails"


def test_the_plots_are_drawn_from_saved_numbers(tmp_path):
    data = AR.simulate({"c": 1, "a": 0.5}, 80, initial=0, seed=1).rename("cost in $ or $")
    data.index = pd.period_range("2000-01", periods=81, freq="M")
    fit = cb.fit(AR, data.drop(data.index[40]))
    fit_plots.to_dataset(fit._solution).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    axis = fit_plots.plot_fit(saved).axes[0]
    mean = axis.lines[0].get_ydata()
    assert np.isnan(mean).sum() == 1
    np.testing.assert_allclose(mean[~np.isnan(mean)], fit.fitted)
    assert axis.get_ylabel() == r"cost in \$ or \$"
    np.testing.assert_allclose(fit.plot_residuals().axes[0].lines[1].get_ydata(), fit.residuals())


def test_the_levels_add_up_to_the_budget():
    table = cb.fit(AR, AR.simulate({"c": 1, "a": 0.5}, 80, initial=2, seed=1)).checks(0.9).table
    assert table["level"].sum() == pytest.approx(0.1)
    assert table["level"].idxmax() == "mean against next lag"


def test_the_test_of_serial_errors_has_the_moments_of_durbin_and_watson():
    # Errors of one size leave nothing for the allowance for a changing variance to do.
    x, rng = np.linspace(0, 1, 24), np.random.default_rng(1)
    design = np.column_stack([np.ones(24), x])
    away = np.eye(24) - design @ np.linalg.pinv(design)
    draws = rng.normal(size=(200_000, 24)) @ away
    null = (draws[:, 1:] * draws[:, :-1]).sum(axis=1) / (draws**2).sum(axis=1)
    errors = np.resize([1.0, 1, 1, -1, -1, -1, -1, -1, -1, 1, 1, 1], 24)
    line = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
    found = cb.fit(line, {"x": x, "y": x + errors}).checks()
    expected = (errors[1:] @ errors[:-1] / 24 - null.mean()) / null.std()
    assert found.table["statistic"]["mean against last error"] == pytest.approx(expected, rel=0.01)
    assert "with_ar_errors(model)" in " ".join(found.notes)


@pytest.mark.parametrize(("period", "freq"), [(12, "MS"), (7, "D"), (9.5, None)])
def test_a_season_is_found_and_its_remedy_can_be_pasted(period, freq):
    errors = np.random.default_rng(1).normal(size=240)
    data = pd.DataFrame({"y": 0.7 * np.sin(2 * np.pi * np.arange(240) / period + 1) + errors})
    if freq:
        data.index = pd.date_range("2001-01-01", periods=240, freq=freq)
    found = cb.fit(AR, data).checks()
    assert found.table["verdict"]["mean against season"] == "fails"
    [advice] = [each for each in found.notes if "repeat every" in each]
    assert float(advice.split()[4]) == pytest.approx(period, rel=1 / 100)
    terms = advice.partition("add ")[2].removesuffix(" to the mean.")
    mended = cb.Model.from_formula(f"y ~ k + a * y[-1] + {terms}", dict.fromkeys("kasc", 0))
    assert cb.fit(mended, data).checks().table["verdict"]["mean against season"] == "passes"


def test_the_next_lag_of_ar_errors_is_the_one_past_their_order():
    errors = np.random.default_rng(1).normal(size=600)
    for k in range(3, 600):
        errors[k] += 0.2 * errors[k - 1] + 0.1 * errors[k - 2] + 0.5 * errors[k - 3]
    model = cb.models.with_ar_errors(cb.Model.from_formula("y ~ a", {"a": 0}), 2)
    assert any(
        "order of the AR errors to 3" in each for each in cb.fit(model, errors).checks().notes
    )
