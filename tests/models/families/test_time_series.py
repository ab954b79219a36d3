import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

import clsebayes as cb
from clsebayes.errors import ClseBayesWarning
from clsebayes.graph.scope import Values
from clsebayes.models import ARMAX, SETAR, TARMA, VAR, Bilinear
from clsebayes.models.catalogue import CATALOGUE
from clsebayes.models.families import linear


def walk(rng, rows):
    return rng.normal(size=rows).cumsum()


def errors_of(y, mean):
    errors = np.zeros(len(y))
    for k in range(1, len(y)):
        errors[k] = y[k] - mean(y[k - 1], errors[k - 1])
    return errors[1:]


def least_squares(residuals, start):
    return optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14, gtol=1e-14).x


@pytest.fixture(scope="module")
def lynx(reference_data):
    return np.log10(pd.read_csv(reference_data / "timeseries" / "lynx.csv")["count"])


@pytest.mark.parametrize("ar", [0.6, 1.0, 1.03])
def test_armax_with_a_random_walk_as_input_agrees_with_a_filter(ar):
    model = ARMAX(1, 2, covariates={"x": [0, 2]})
    truth = {"intercept": 1, "ar1": ar, "ma1": 0.4, "ma2": 0.2, "x": 1, "x_lag2": -0.5}
    table = model.simulate(truth, 200, covariates={"x": walk}, seed=1)
    y, x = table["y"].to_numpy(), table["x"].to_numpy()

    def residuals(v):
        rest = y[2:] - v[0] - v[1] * y[1:-1] - v[4] * x[2:] - v[5] * x[:-2]
        return signal.lfilter([1], [1, v[2], v[3]], rest)

    expected = least_squares(residuals, list(truth.values()))
    np.testing.assert_allclose(cb.fit(model, table).params, expected, rtol=1e-4)


def test_covariates_are_named_by_their_lags():
    lagged = ARMAX(0, 0, covariates={"x": 1, "z": [3]}, intercept=False)
    assert lagged.names == ("x", "x_lag1", "z_lag3")
    for columns in (["x", "step"], iter(["x", "step"])):
        assert ARMAX(covariates=columns).names == ("intercept", "ar1", "ma1", "x", "step")


def test_an_overdifferenced_series_is_never_left_non_invertible_in_silence():
    paths = np.diff(np.random.default_rng(2).normal(size=(8, 60)))
    seen = 0
    for q in (1, 2):
        for y in paths:
            with warnings.catch_warnings(action="ignore", category=ClseBayesWarning):
                fit = cb.fit(ARMAX(0, q), y, max_iter=60)
            largest = np.abs(np.roots([1, *fit.params.iloc[1:]])).max()
            warned = any("not invertible" in note for note in fit.notes)
            assert warned == (largest > 1 - 1e-6)
            seen += warned
    assert seen


@pytest.mark.parametrize(("product", "warned"), [(0.2, False), (3.0, True)])
def test_bilinear_invertibility_is_judged_along_the_path(product, warned):
    terms = cb.fit(Bilinear(), CATALOGUE["bilinear"].simulate(seed=3))._solution.problem.terms
    assert (np.log(np.abs(product * terms.past.y[-1][0, 1:])).mean() > 0) == warned
    values = Values({"intercept": 0, "ar1": 0, "bilinear1_1": product})
    assert Bilinear()._traits.doubts(values, terms) == [linear.NOT_INVERTIBLE] * warned


def test_bilinear_agrees_with_a_plain_loop():
    y = CATALOGUE["bilinear"].simulate(seed=4).to_numpy()
    expected = least_squares(
        lambda v: errors_of(y, lambda last, e: v[0] + v[1] * last + v[2] * last * e),
        [0.5, 0.3, 0.2],
    )
    np.testing.assert_allclose(cb.fit(Bilinear(), y).params, expected, rtol=1e-5)


def test_lynx_with_a_fixed_threshold(lynx, reference_values):
    reference = reference_values["lynx"]["computed"]["fixed"]
    fit = cb.fit(SETAR(2), lynx, "clse", fixed={"threshold": 3.25, "delay": 2})
    np.testing.assert_allclose(fit.params, reference["coef"], rtol=1e-7)
    np.testing.assert_allclose(fit.se(), reference["se_pooled_ols"], rtol=1e-7)


@pytest.mark.parametrize("delay", [2, None])
def test_lynx_with_a_searched_threshold(lynx, reference_values, delay):
    reference = reference_values["lynx"]["computed"]["searched"]
    fit = cb.fit(SETAR(2, delay=delay), lynx, "clse")
    np.testing.assert_allclose(fit.params.iloc[:6], reference["coef"], rtol=1e-7)
    assert fit.params["threshold"] == pytest.approx(reference["threshold"], rel=1e-12)
    assert fit.params.get("delay", 2) == 2
    assert np.isnan(fit.se()["threshold"])


def best_threshold(y):
    last, now = y[:-1], y[1:]

    def squares(threshold):
        sides = (last <= threshold, last > threshold)
        return sum(np.polyfit(last[each], now[each], 1, full=True)[1][0] for each in sides)

    least = int(np.ceil(0.15 * len(last)))
    return min(np.sort(last)[least - 1 : -least], key=squares)


def test_the_thinned_search_of_a_long_series_finds_the_best_split():
    y = np.random.default_rng(5).normal(size=1200)
    assert cb.fit(SETAR(), y).params["threshold"] == best_threshold(y)


def test_the_search_is_trimmed_within_the_window():
    y = CATALOGUE["setar"].simulate(n=200, seed=6).to_numpy() + 50 * (np.arange(201) >= 170)
    assert cb.fit(SETAR(), y, window=30).params["threshold"] == best_threshold(y[-31:])


def test_tarma_agrees_with_a_plain_loop_and_with_a_search_of_every_value():
    y = CATALOGUE["tarma"].simulate(n=120, seed=7).to_numpy()
    fit = cb.fit(TARMA(), y)

    def residuals(v, threshold=fit.params["threshold"]):
        return errors_of(
            y, lambda last, e: np.dot(v[:3] if last <= threshold else v[3:], [1, last, e])
        )

    expected = least_squares(residuals, [2, 0.5, 0.4, -2, 0.3, -0.3])
    np.testing.assert_allclose(fit.params.iloc[:6], expected, rtol=1e-4)
    every = cb.Parameter("threshold", candidates=lambda terms: np.sort(y[:-1])[17:-18])
    exhaustive = replace(TARMA(), parameters=(*TARMA().parameters[:6], every))
    np.testing.assert_allclose(cb.fit(exhaustive, y).params, fit.params, rtol=1e-5)


def test_var_agrees_with_statsmodels():
    api = pytest.importorskip("statsmodels.tsa.vector_ar.var_model")
    model = VAR(2, ["a", "b"])
    table = model.simulate(dict.fromkeys(model.names, 0.15) | {"covariance_a_b": 0.7}, 150, seed=8)
    theirs, fit = api.VAR(table.to_numpy()).fit(2), cb.fit(model, table)
    assert model.names[:5] == ("a_intercept", "a_ar1_a", "a_ar1_b", "a_ar2_a", "a_ar2_b")
    np.testing.assert_allclose(fit.params, theirs.params.T.ravel(), rtol=1e-7)
    np.testing.assert_allclose(fit.se(), theirs.stderr.T.ravel(), rtol=1e-7)


def test_the_gas_furnace_as_a_recursion_that_the_user_writes(reference_data, reference_values):
    table = pd.read_csv(reference_data / "timeseries" / "gas_furnace.csv")
    centred = pd.DataFrame({"x": table["gas_rate"], "y": table["co2"]}).pipe(lambda t: t - t.mean())
    reference = reference_values["gas_furnace"]
    model = cb.Model.from_formula(
        "y ~ m + phi1 * (y[-1] - m[-1]) + phi2 * (y[-2] - m[-2])",
        start=dict.fromkeys(reference["parameters"], 0.1),
        states={"m": "d1 * m[-1] + d2 * m[-2] + w0 * x[-3] - w1 * x[-4] - w2 * x[-5]"},
        presample={"x": 0, "y": 0},
    )
    fit = cb.fit(model, centred, "clse", window=(7, None))
    expected = reference["computed"]["cls_centred_drop7"]

    def residuals(v):
        response = signal.lfilter([0, 0, 0, v[0], -v[1], -v[2]], [1, -v[3], -v[4]], centred["x"])
        return signal.lfilter([1, -v[5], -v[6]], [1], centred["y"] - response)[7:]

    # The reference stops 2e-5 short of the optimum, which a tighter solver reaches from there.
    np.testing.assert_allclose(fit.params, expected, atol=1e-4)
    np.testing.assert_allclose(fit.params, least_squares(residuals, expected), atol=1e-6)
    squares = fit.dispersion * (fit.nobs - 7)
    assert squares / fit.nobs == pytest.approx(reference["computed"]["sigma2"], rel=1e-6)


@pytest.mark.parametrize("name", ["armax", "setar", "tarma", "bilinear", "var"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_fit_follows_the_units(name, unit):
    entry = CATALOGUE[name]
    y = entry.simulate(seed=9)
    base, fit = cb.fit(entry.build(), y).params, cb.fit(entry.build(), y * unit).params
    powers = [
        1 if each.endswith(("intercept", "threshold")) else -each.startswith("bilinear")
        for each in base.index
    ]
    np.testing.assert_allclose(fit, base * unit ** np.array(powers, float), rtol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ARMAX(-1),
        lambda: ARMAX(intercept="no"),
        lambda: ARMAX(covariates="dispersion"),
        lambda: VAR(intercept=0.5),
        lambda: ARMAX(0, 0, intercept=False),
        lambda: ARMAX(covariates="y"),
        lambda: ARMAX(covariates="ar1"),
        lambda: ARMAX(covariates={"x": [-1]}),
        lambda: ARMAX(covariates={"x": []}),
        lambda: ARMAX(covariates=np.ones(5)),
        lambda: SETAR(delay=0),
        lambda: SETAR(delay=[]),
        lambda: SETAR(trim=0.5),
        lambda: Bilinear(r=0),
        lambda: Bilinear(r=400, s=400),
        lambda: VAR(1, ["a"]),
        lambda: VAR(1, "ab"),
        lambda: VAR(1, ["a", "a"]),
        lambda: VAR(400, 400),
        lambda: cb.fit(SETAR(), np.ones(40)),
        lambda: cb.fit(SETAR(), np.arange(40.0) % 7, window=(90, 99)),
    ],
)
def test_bad_input_is_refused(build):
    with pytest.raises(cb.ClseBayesError):
        build()
