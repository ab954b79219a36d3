import numpy as np
import pytest
from scipy import optimize, stats

import clsebayes as cb
from clsebayes.errors import ClseBayesWarning
from clsebayes.models import (
    ARMAX,
    GARCH,
    VAR,
    GaltonWatson,
    Regression,
    truncated,
    with_observation_error,
    with_product_errors,
)
from clsebayes.models.evaluation import moments

X = {"x": lambda rng, rows: rng.uniform(0.2, 4, rows)}
CURVES = {
    "exponential": ({"scale": 20, "rate": -0.8}, lambda x, a, b: a * np.exp(b * x)),
    "power": ({"scale": 3, "exponent": 1.7}, lambda x, a, b: a * x**b),
    "michaelis-menten": ({"maximum": 30, "K": 0.7}, lambda x, a, b: a * x / (b + x)),
    "logistic": (
        {"maximum": 30, "rate": 3, "midpoint": 2},
        lambda x, a, b, c: a / (1 + np.exp(-b * (x - c))),
    ),
}


def coverage(model, paths, truth, **options):
    """Return the share of intervals that hold the truth, and four Monte Carlo errors."""
    found = cb.fit_many(model, paths, **options).sel(parameter=list(truth)).interval.values
    values = list(truth.values())
    hits = (found[..., 0] <= values) & (values <= found[..., 1])
    return hits.mean(axis=0), 4 * np.sqrt(0.95 * 0.05 / len(hits))


def variance_at(model, data, values):
    terms = cb.fit(model, data)._solution.problem.terms
    return moments.trace(model._structure, terms, values).read("variance", 0)[0]


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_each_curve_is_found_from_its_own_start_in_any_units(curve, unit):
    truth, function = CURVES[curve]
    table = Regression(curve).simulate(truth, 60, covariates=X, seed=1)
    expected, _ = optimize.curve_fit(function, table["x"], table["y"], list(truth.values()))
    fit = cb.fit(Regression(curve), table * unit)
    np.testing.assert_allclose(fit.fitted / unit, function(table["x"], *expected), rtol=1e-4)


@pytest.mark.parametrize(("power", "family"), [(1, "Poisson"), (2, "Gamma")])
def test_unequal_variances_agree_with_a_generalised_linear_model(power, family):
    glm = pytest.importorskip("statsmodels.genmod.api")
    model = Regression(variance_power=power)
    table = model.simulate({"scale": 9, "rate": 0.7, "dispersion": 0.04}, 80, covariates=X, seed=2)
    design = np.column_stack([np.ones(80), table["x"]])
    link = glm.families.links.Log()
    theirs = glm.GLM(table["y"].to_numpy(), design, getattr(glm.families, family)(link))
    theirs, fit = theirs.fit(scale="X2", tol=1e-12), cb.fit(model, table)
    np.testing.assert_allclose(fit.params, [np.exp(theirs.params[0]), theirs.params[1]], rtol=1e-6)
    assert fit.se()["rate"] == pytest.approx(theirs.bse[1], rel=1e-5)


def test_the_power_of_the_variance_is_recovered():
    model, truth = Regression(variance_power=None), {"scale": 9, "rate": 0.7, "variance_power": 1.5}
    fit = cb.fit(model, model.simulate(truth | {"dispersion": 0.1}, 2000, covariates=X, seed=3))
    assert (np.abs(fit.params - list(truth.values())) < 4 * fit.se()).all()


@pytest.mark.parametrize("p", [0, 1])
def test_product_errors_are_uncorrelated_and_their_squares_are_not(p):
    model = with_product_errors(ARMAX(p, 0))
    y = model.simulate(dict.fromkeys(model.names, 0), 3, replicates=100_000, seed=4).values
    first, second, third = y[:, -3:].T
    # E eps^4 = 3 gives the moments of neighbours, which share one eps.
    for values, expected in (
        (first**2, 1),
        (first * second, 0),
        ((first * second) ** 2, 3),
        ((first * third) ** 2, 1),
    ):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_product_errors_with_feedback_need_the_robust_covariance():
    model, truth = with_product_errors(ARMAX(1, 0)), {"intercept": 0, "ar1": 0.3}
    paths = model.simulate(truth, 1500, replicates=500, seed=5)
    robust, margin = coverage(model, paths, truth, cov="hc3")
    assert (np.abs(robust - 0.95) < margin).all()
    assert coverage(model, paths, truth)[0][1] < 0.95 - margin
    assert cb.fit(model, paths[0].values).conf_int().attrs["cov"] == "hc3"


def test_observation_error_adds_its_variance_through_each_lag():
    model = with_observation_error(GaltonWatson(), 25)
    truth = {"m": 1.3, "process_dispersion": 1.3}
    paths = model.simulate(truth, 20, initial=100, replicates=20_000, seed=6).values
    np.testing.assert_allclose(
        variance_at(model, paths[0], truth), 1.3 * paths[0, :-1] + 25 * (1 + 1.3**2)
    )
    squares = (paths[:, 1] - 1.3 * paths[:, 0]) ** 2
    assert abs(squares.mean() - (130 + 25 * (1 + 1.3**2))) < 4 * stats.sem(squares)


def test_a_growing_path_outruns_its_errors_even_when_counts_are_seen_below_zero():
    model, truth = with_observation_error(GaltonWatson(), 100), {"m": 1.3}
    paths = model.simulate(
        truth | {"process_dispersion": 1.3}, 40, initial=20, replicates=1000, seed=7
    )
    assert (paths < 0).any()
    share, margin = coverage(model, paths, truth)
    assert abs(share - 0.95) < margin


def test_a_stationary_series_is_attenuated_and_the_fit_says_so():
    model = with_observation_error(ARMAX(1, 0), 1)
    y = model.simulate({"intercept": 0, "ar1": 0.6, "process_dispersion": 1}, 4000, seed=8)
    with pytest.warns(ClseBayesWarning, match="bias the estimates"):
        fit = cb.fit(model, y)
    signal = 1 / (1 - 0.6**2)
    assert abs(fit.params["ar1"] - 0.6 * signal / (signal + 1)) < 4 * fit.se()["ar1"]
    remedy = cb.fit(ARMAX(1, 1), y)
    assert abs(remedy.params["ar1"] - 0.6) < 4 * remedy.se()["ar1"]


def test_observation_error_is_added_on_the_transformed_scale():
    inner = cb.Model.from_formula("log(y) ~ a + b * log(y[-1])", start={"a": 0, "b": 0.5})
    model, truth = with_observation_error(inner, 1e-3), {"a": 1, "b": 0.5, "process_dispersion": 2}
    y = model.simulate(truth, 200, initial=5, seed=9)
    np.testing.assert_allclose(variance_at(model, y, truth), 2 + 1e-3 * 1.25, rtol=1e-9)


def test_observation_error_on_several_responses():
    inner = cb.Model.from_formula(["a ~ r * b[-1]", "b ~ s * b[-1]"], start={"r": 0, "s": 0})
    model, truth = with_observation_error(inner, 1e-3), {"r": 2, "s": 0.5, "process_dispersion": 1}
    terms = cb.fit(model, model.simulate(truth, 200, initial=0, seed=10))._solution.problem.terms
    first, second = moments.trace(model._structure, terms, truth).read("variance", 0)
    np.testing.assert_allclose(first, 1 + 5e-3)
    np.testing.assert_allclose(second, 1 + 1.25e-3)


def test_truncation_fits_the_values_inside_a_growing_interval():
    model = truncated(ARMAX(0, 0, covariates="x"), lambda d: 20 + 0.1 * d.step)
    table = model.simulate({"intercept": 0.1, "x": 0.2}, 500, covariates=X, seed=11)
    inside = table["y"].abs() <= 20 + 0.1 * np.arange(500)
    assert not inside.all()
    expected = np.polyfit(table["x"], table["y"] * inside, 1)[::-1]
    np.testing.assert_allclose(cb.fit(model, table).params, expected, rtol=1e-7)


def test_a_heavy_tailed_autoregression_needs_a_centre_that_follows_it():
    truth = {"intercept": 0, "ar1": 0.6}
    plain = truncated(ARMAX(1, 0), 30)
    paths = plain.simulate(truth, 500, replicates=1000, seed=12)
    first = cb.fit_many(ARMAX(1, 0), paths).estimate.sel(parameter="ar1").values
    centred = truncated(ARMAX(1, 0), 30, centre=lambda d: d.first * d.y[-1])
    covariates = {"first": np.repeat(first[:, None], 501, axis=1)}
    share, margin = coverage(centred, paths, truth, covariates=covariates)
    assert (np.abs(share - 0.95) < margin).all()
    assert coverage(plain, paths, truth)[0][1] < 0.95 - margin
    with pytest.warns(ClseBayesWarning, match="cuts into the mean"):
        cb.fit(plain, paths.values[np.abs(paths.values).max(axis=1).argmax()])


@pytest.mark.parametrize("variant", [with_observation_error, truncated])
def test_a_variant_does_not_inherit_the_limit_law(variant):
    counts = GaltonWatson().simulate({"m": 1.3}, 20, initial=100, seed=14)
    fit = cb.fit(variant(GaltonWatson(), 25 if variant is with_observation_error else 1e9), counts)
    with pytest.raises(cb.ClseBayesError, match="limit law"):
        fit.limit_law()


def test_the_heavy_tailed_law_is_students():
    model = truncated(ARMAX(0, 0), 50)
    y = model.simulate({"intercept": 0}, 50, seed=13).to_numpy()
    values = {"intercept": 0.2, "error_scale": 2, "df": 1.3}
    traced = moments.trace(model._structure, cb.fit(model, y)._solution.problem.terms, values)
    ours = traced.call(lambda p, d: model.law().logp(y, p, d))
    np.testing.assert_allclose(ours, stats.t.logpdf(y, 1.3, 0.2, 2))


@pytest.mark.parametrize(
    "build",
    [
        lambda: Regression("cubic"),
        lambda: Regression(covariate=3),
        lambda: Regression(variance_power="mu"),
        lambda: with_product_errors(GaltonWatson()),
        lambda: with_product_errors(VAR()),
        lambda: with_observation_error("armax"),
        lambda: with_observation_error(ARMAX(), -1),
        lambda: with_observation_error(GARCH()),
        lambda: with_observation_error(GARCH(mean="constant")),
        lambda: truncated(ARMAX(1, 1), 10),
        lambda: truncated(ARMAX(1, 0), 0),
        lambda: truncated(ARMAX(1, 0), lambda d: 2 * d.y),
        lambda: truncated(ARMAX(1, 0), 10, centre=lambda d: d.mu),
    ],
)
def test_bad_input_is_refused(build):
    with pytest.raises(cb.ClseBayesError):
        build()
