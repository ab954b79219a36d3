"""AR errors, against generalised least squares, exact Gaussian likelihoods and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from scipy import linalg, signal, stats
from statsmodels.tsa.arima_process import arma_acovf

import clsebayes as cb
from clsebayes.cli.app import app
from clsebayes.models import with_ar_errors
from clsebayes.models.catalogue import CATALOGUE, build
from clsebayes.studies.planning.files import read_study

pytestmark = pytest.mark.filterwarnings("ignore::clsebayes.errors.ClseBayesWarning")

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
RHOS = [[0.6], [0.9, -0.4], [0.5, -0.3, 0.4]]


def line(rho, n=80, spread=lambda x: 1):
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 3, n)
    errors = signal.lfilter([1], [1, *np.negative(rho)], rng.normal(size=n + 100))[100:]
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + spread(x) * errors})


def named(rho):
    return {f"rho{lag}": each for lag, each in enumerate(rho, 1)}


def covariance(rho, n):
    return linalg.toeplitz(arma_acovf([1, *np.negative(rho)], [1], n))


@pytest.mark.parametrize("rho", RHOS, ids=len)
def test_given_rho_the_qle_is_exact_generalised_least_squares(rho):
    data = line(rho, spread=lambda x: x)
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0}, variance="x**2")
    fit = cb.fit(with_ar_errors(model, len(rho)), data, fixed=named(rho))
    sigma = covariance(rho, len(data)) * np.outer(data["x"], data["x"])
    expected = sm.GLS(data["y"], sm.add_constant(data["x"]), sigma).fit()
    assert fit.nobs == len(data)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(fit.se(), expected.bse, rtol=1e-7)


def test_each_path_and_each_stretch_after_a_gap_starts_stationary():
    rho, data = RHOS[1], line(RHOS[1], 60).assign(site=np.repeat(["a", "b"], 30))
    data.loc[10, "y"] = np.nan
    fit = cb.fit(with_ar_errors(LINE, 2), data, group="site", fixed=named(rho))
    sigma, kept = linalg.block_diag(*(covariance(rho, n) for n in (10, 19, 30))), data.dropna()
    expected = sm.GLS(kept["y"], sm.add_constant(kept["x"]), sigma).fit()
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-7)


@pytest.mark.parametrize("rho", RHOS, ids=len)
def test_the_normal_likelihood_is_that_of_arima(rho):
    data = line(rho)
    fit = cb.refit(cb.fit(with_ar_errors(LINE, len(rho)), data), law="normal")
    arima = sm.tsa.ARIMA(data["y"], data["x"], (len(rho), 0, 0), trend="c")
    assert fit.loglik == pytest.approx(arima.loglike(fit.params.to_numpy()), abs=1e-6)
    assert fit.loglik == pytest.approx(arima.fit().llf, abs=1e-3)


def test_without_the_first_row_the_estimate_is_glsars():
    data = line([0.6], 2000)
    fit = cb.fit(with_ar_errors(LINE), data, window=len(data) - 1)
    glsar = sm.GLSAR(data["y"], sm.add_constant(data["x"]), rho=1)
    expected = glsar.iterative_fit(50)
    # GLSAR takes rho from the Yule-Walker equations, which differ by a part in n.
    np.testing.assert_allclose(fit.params, [*expected.params, *glsar.rho], atol=2 / len(data))
    np.testing.assert_allclose(fit.se()[:2], expected.bse, rtol=0.01)


def test_a_transformed_response_with_its_own_lag_is_an_autoregression_of_higher_order():
    logs = signal.lfilter([1], np.convolve([1, -0.8], [1, 0.4]), line([0], 500)["y"] / 10)
    model = cb.Model.from_formula("log(y) ~ a + b * log(y[-1])", {"a": 0, "b": 0.5})
    fit = cb.fit(with_ar_errors(model), np.exp(logs), window=498)
    constant, first, second = sm.tsa.AutoReg(logs, 2).fit().params
    a, b, rho = fit.params
    np.testing.assert_allclose([a * (1 - rho), b + rho, -b * rho], [constant, first, second])


@pytest.mark.parametrize(
    "name",
    ["galton-watson", "ingarch", "armax-input", "garch-constant-mean", "setar", "bilinear", "arch"],
)
def test_with_rho_fixed_at_zero_any_model_is_itself(name):
    model, data = build(name), CATALOGUE[name].simulate(seed=1)
    for method in ("clse", "qle"):
        plain = cb.fit(model, data, method)
        fit = cb.fit(build(f"{name}(ar_errors=2)"), data, method, fixed=named([0, 0]))
        assert fit.nobs == plain.nobs
        np.testing.assert_allclose(fit.params, plain.params, rtol=1e-6)
        np.testing.assert_allclose(fit.se(), plain.se(), rtol=1e-5)


def test_a_models_own_errors_are_those_before_the_autoregression():
    model = cb.Model.from_formula("y ~ c * e[-2]", {"c": 0}, presample={"e": 0.7})
    y = np.random.default_rng(1).normal(size=30)
    errors = [0.7, 0.7]
    for each in y:
        errors.append(each - 0.4 * errors[-2])
    fit = cb.fit(with_ar_errors(model), y, fixed={"c": 0.4})
    own = np.array(errors[2:])
    assert fit.params["rho1"] == pytest.approx(own[1:] @ own[:-1] / (own[:-1] @ own[:-1]))


def test_simulated_errors_are_stationary_from_the_first_row():
    rho, count = RHOS[1], 20_000
    model = with_ar_errors(LINE, 2)
    paths = model.simulate(
        {"a": 0, "b": 0, **named(rho)}, covariates={"x": np.ones(4)}, replicates=count, seed=1
    )
    expected = covariance(rho, 4)
    error = expected[0, 0] * np.sqrt(2 / count)
    np.testing.assert_allclose(np.cov(paths["y"].T), expected, atol=4 * error)


def test_a_forecast_carries_the_last_error_forward():
    data, count = line([0.8]), 20_000
    fit = cb.fit(with_ar_errors(LINE), data, fixed={"rho1": 0.8})
    a, b = fit.params
    last = data["y"].iloc[-1] - a - b * data["x"].iloc[-1]
    found = fit.forecast(3, covariates={"x": [2, 2, 2]}, draws=count, seed=1)
    error = np.sqrt(fit.dispersion / (1 - 0.8**2) / count)
    expected = a + 2 * b + last * 0.8 ** np.arange(1, 4)
    np.testing.assert_allclose(found["mean"], expected, atol=4 * error)


def test_the_posterior_of_rho_is_the_exact_one():
    import pymc as pm

    y = line([0.6], 25)["y"].to_numpy()
    y = (y - y.mean()) / y.std()
    level = cb.Model.from_formula("y ~ a", {"a": 0}, dispersion=1)
    fit = cb.fit(with_ar_errors(level), y, fixed={"a": 0})
    tree = cb.sample(fit, "gaussian", priors={"rho1": pm.Uniform.dist(-0.99, 0.99)}, seed=1)
    grid = np.linspace(-0.99, 0.99, 400)
    density = [stats.multivariate_normal.pdf(y, cov=covariance([each], 25)) for each in grid]
    draws = tree["posterior"]["rho1"]
    error = float(draws.std()) / np.sqrt(cb.diagnose(tree).table.loc["rho1", "ess_bulk"])
    assert float(draws.mean()) == pytest.approx(np.average(grid, weights=density), abs=4 * error)


def test_errors_that_wander_off_are_pointed_out():
    y = 1.1 ** np.arange(40) + np.random.default_rng(1).normal(size=40)
    fit = cb.fit(with_ar_errors(cb.Model.from_formula("y ~ a", {"a": 0})), y)
    assert "not stationary" in str(fit.summary())


@pytest.mark.parametrize(
    ("model", "order", "message"),
    [
        (LINE, 0, "order"),
        (LINE, 1.5, "order"),
        ("regression", 1, "applies to a Model"),
        (cb.models.VAR(), 1, "one response"),
        (with_ar_errors(LINE), 1, "already has a 'rho1'"),
    ],
)
def test_what_cannot_be_done_is_explained(model, order, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        with_ar_errors(model, order)


def test_the_command_line_and_study_files_give_the_same_model(tmp_path):
    data, file = line([0.6]), tmp_path / "line.csv"
    data.to_csv(file, index=False)
    stated = ["--formula", "y ~ a + b * x", "--start", "a=0,b=0,rho1=0.1", "--ar-errors", "1"]
    shown = CliRunner().invoke(app, ["fit", str(file), *stated, "--bound", "rho1=0:"]).output
    assert f"{cb.fit(with_ar_errors(LINE), data).params['rho1']:.3f}" in shown
    named = ["--model", "regression", "--ar-errors", "1", "--param", "rho1=0.5", "--seed", "1"]
    assert CliRunner().invoke(app, ["simulate", *named]).exit_code == 0
    for text in ('formula = "y ~ a", start = {a = 0}', 'name = "regression"'):
        (spec := tmp_path / "study.toml").write_text(f"model = {{{text}, ar_errors = 2}}")
        assert read_study(str(spec))["model"].names[-2:] == ("rho1", "rho2")
