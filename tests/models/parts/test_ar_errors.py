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


def with_gaps(data, share=0.3):
    """Return the data with a column t and blank responses, two of them just before the last."""
    blank = np.random.default_rng(2).random(len(data)) < share
    blank[-5:] = False, True, False, True, False
    return data.assign(t=np.arange(len(data)), y=data["y"].mask(blank))


def exact_gls(data, sigma):
    seen = data["y"].notna().to_numpy()
    return sm.GLS(data["y"][seen], sm.add_constant(data["x"][seen]), sigma[seen][:, seen]).fit()


@pytest.mark.parametrize("absent", [False, True], ids=["blank", "absent"])
@pytest.mark.parametrize("rho", [[0.85], *RHOS[1:]], ids=len)
def test_with_gaps_groups_and_a_variance_the_qle_is_still_exact_gls(rho, absent):
    data = with_gaps(line(rho, 200, spread=lambda x: x)).assign(site=np.repeat(["a", "b"], 100))
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0}, variance="x**2")
    given = data.dropna() if absent else data
    fit = cb.fit(with_ar_errors(model, len(rho)), given, time="t", group="site", fixed=named(rho))
    sigma = np.kron(np.eye(2), covariance(rho, 100)) * np.outer(data["x"], data["x"])
    expected = exact_gls(data, sigma)
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(fit.se(), expected.bse, rtol=1e-7)


@pytest.mark.parametrize("stated", [{"weights": "w"}, {"variance": "1 / w"}], ids=str)
def test_a_weight_of_zero_is_a_gap(stated):
    data = with_gaps(line([0.6]))
    data["w"] = data["y"].notna() / data["x"]
    model = with_ar_errors(cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0}, **stated))
    fit = cb.fit(model, data.fillna(999), fixed={"rho1": 0.6})
    expected = exact_gls(data, covariance([0.6], 80) * np.sqrt(np.outer(data["x"], data["x"])))
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(fit.se(), expected.bse, rtol=1e-7)
    lagged = cb.Model.from_formula("y ~ a + b * y[-1]", {"a": 0, "b": 0}, **stated)
    with pytest.raises(cb.ClseBayesError, match="weight is 0"):
        cb.fit(with_ar_errors(lagged), data.fillna(999))


def test_a_row_to_which_a_fit_gives_no_weight_leaves_no_error_to_the_next():
    data, model = with_gaps(line([0.6])), with_ar_errors(LINE)
    data["w"] = data["y"].notna() / data["x"]
    coded, blank = (cb.fit(model, x, "clse", weights="w") for x in (data.fillna(999), data))
    np.testing.assert_allclose(coded.params, blank.params, rtol=1e-7)
    np.testing.assert_allclose(coded.se(), blank.se(), rtol=1e-7)


def test_errors_before_a_wide_truncation_cross_gaps():
    data = with_gaps(line([0.6]))
    fit = cb.fit(cb.models.truncated(with_ar_errors(LINE), 100), data, fixed={"rho1": 0.6})
    expected = exact_gls(data, covariance([0.6], 80))
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(fit.se(), expected.bse, rtol=1e-7)


def test_a_curve_of_a_transformed_response_crosses_gaps():
    data = with_gaps(line([0.6]))
    model = cb.Model.from_formula("log(y) ~ a + exp(b) * x", {"a": 0, "b": 0})
    fit = cb.fit(with_ar_errors(model), data.assign(y=np.exp(data["y"])), fixed={"rho1": 0.6})
    expected = exact_gls(data, covariance([0.6], 80))
    a, b = expected.params
    np.testing.assert_allclose(fit.params, [a, np.log(b)], rtol=1e-6)
    np.testing.assert_allclose(fit.se(), expected.bse / [1, b], rtol=1e-6)


@pytest.mark.parametrize("rho", RHOS[:2], ids=len)
def test_with_gaps_the_likelihood_and_the_forecast_are_those_of_arima(rho):
    data, count = with_gaps(line(rho, 400)), 4000
    fit = cb.fit(with_ar_errors(LINE, len(rho)), data.dropna(), time="t")
    best = cb.refit(fit, law="normal")
    arima = sm.tsa.ARIMA(data["y"], data["x"], (len(rho), 0, 0), trend="c")
    assert best.loglik == pytest.approx(arima.loglike(best.params.to_numpy()), abs=1e-6)
    assert best.loglik == pytest.approx(arima.fit().llf, abs=1e-3)
    expected = arima.filter([*fit.params, fit.dispersion]).get_forecast(1, exog=[2.0])
    ahead = fit.forecast(1, covariates={"x": 2}, draws=count, seed=1)
    # The forecast also allows for the error of the estimates, which is of the order 1 / n.
    slack = 4 / np.sqrt(count) + 5 / fit.nobs
    np.testing.assert_allclose(ahead["mean"], expected.predicted_mean, atol=slack)
    np.testing.assert_allclose(ahead["sd"], expected.se_mean, rtol=slack)


def test_a_bootstrap_keeps_the_correlation_across_gaps():
    data, count = with_gaps(line([0.85], 100), 0.5).assign(x=np.arange(100.0)), 1000
    fit = cb.fit(with_ar_errors(LINE), data, fixed={"rho1": 0.85})
    width = np.ptp(fit.conf_int(kind="bootstrap", replicates=count, seed=1).loc["b"])
    exact = np.ptp(exact_gls(data, covariance([0.85], 100)).conf_int().loc["x"])
    assert width == pytest.approx(exact, rel=4 / np.sqrt(count))


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (cb.models.ARCH(mean="constant"), {"mu": 0, "omega": 0.5, "alpha1": 0.3}),
        (cb.models.Regression(variance_power=None), {"scale": 9, "rate": 2, "variance_power": 1}),
    ],
    ids=["arch", "power"],
)
def test_gaps_do_not_bias_the_variance_of_the_innovations(model, truth):
    model, truth = with_ar_errors(model), truth | {"rho1": 0.7}
    covariates = {"x": lambda rng, rows: rng.random(rows)}
    data = with_gaps(pd.DataFrame(model.simulate(truth, 10_000, covariates=covariates, seed=1)))
    fit = cb.fit(model, data)
    assert (np.abs(fit.params - pd.Series(truth)) < 4 * fit.se()).all()


def test_a_lagged_response_after_a_gap_does_not_bias_the_fit():
    y = signal.lfilter([1], [1, -0.5], line([0.7], 40_000)["y"])
    data = with_gaps(line([0.7], 40_000).assign(y=y))
    model = cb.Model.from_formula("y ~ a + b * x + c * y[-1]", {"a": 0, "b": 0, "c": 0})
    fit = cb.fit(with_ar_errors(model), data)
    assert (np.abs(fit.params - [1, 2, 0.5, 0.7]) < 4 * fit.se()).all()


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


@pytest.mark.parametrize("missing", [[], [3, 4, 9, 15, 16, 17, 23]], ids=["whole", "gaps"])
def test_the_posterior_of_rho_is_the_exact_one(missing):
    import pymc as pm

    y = line([0.6], 25)["y"].to_numpy()
    y = (y - y.mean()) / y.std()
    y[missing] = np.nan
    seen = ~np.isnan(y)
    level = cb.Model.from_formula("y ~ a", {"a": 0}, dispersion=1)
    fit = cb.fit(with_ar_errors(level), y, fixed={"a": 0})
    tree = cb.sample(fit, "gaussian", priors={"rho1": pm.Uniform.dist(-0.99, 0.99)}, seed=1)
    grid = np.linspace(-0.99, 0.99, 400)
    sigmas = [covariance([rho], 25)[seen][:, seen] for rho in grid]
    density = [stats.multivariate_normal.pdf(y[seen], cov=sigma) for sigma in sigmas]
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
