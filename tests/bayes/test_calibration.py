"""Calibrations and default priors, from the log density alone."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.posterior import specify


def wrong_variance(unit=1.0, intercept=3.0, **bounds):
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 2, 200)
    data = pd.DataFrame({"x": x * unit, "y": intercept + 2 * x + x**2 * rng.normal(size=200)})
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1 / unit}, bounds=bounds)
    return cb.fit(model, data), sm.OLS(data.y, sm.add_constant(data.x)).fit()


def widened(covariance, design, own):
    """Scale a covariance by Satterthwaite's t quantiles over those on `own` degrees of freedom."""
    shares = np.linalg.pinv(design / np.linalg.norm(design, axis=0)) ** 2
    degrees = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
    factors = stats.t.ppf(0.975, degrees) / stats.t.ppf(0.975, own)
    return np.asarray(covariance) * np.outer(factors, factors)


def covariance_from_curvature(posterior, errors):
    centre = np.array(list(posterior.likelihood.estimate.values()))
    steps = np.diag(1e-3 * np.asarray(errors))

    def total(offset):
        return posterior.pointwise((centre + offset)[None]).sum()

    second = [
        [total(a + b) - total(a - b) - total(b - a) + total(-a - b) for a in steps] for b in steps
    ]
    return np.linalg.inv(-np.array(second) / (4 * np.outer(steps.sum(0), steps.sum(0))))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"unit": 1e8},
        {"a": (0, None), "b": (0, 5)},
        {"a": (None, 9), "b": (1, None)},
        {"intercept": 0.15, "a": (0, None), "b": (0, None)},
    ],
)
def test_curvature_and_sandwich_give_the_hc3_covariance(options):
    fit, reference = wrong_variance(**options)
    posterior = specify(fit, "quasi", "curvature", None, None)
    assert any("of a bound" in each for each in posterior.notes) == ("intercept" in options)
    found = covariance_from_curvature(posterior, fit.se())
    expected = widened(reference.cov_HC3, reference.model.exog, 198)
    # The curvature of a bivariate t on 198 degrees of freedom is 200 / 198 of the normal one's.
    np.testing.assert_allclose(found * 200 / 198, expected, rtol=1e-4)

    calibration = specify(fit, "quasi", "sandwich", None, None).calibration
    root = np.linalg.cholesky(reference.cov_params() / calibration.power)
    moved = (
        calibration.after(fit.params.to_numpy() + 1e-6 * root.T) - fit.params.to_numpy()
    ) / 1e-6
    np.testing.assert_allclose(moved.T @ moved, expected, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_magnitude_is_the_trace_formula_in_any_units(unit):
    _, reference = wrong_variance()
    robust = widened(reference.cov_HC3, reference.model.exog, 198)
    expected = 2 / np.trace(np.linalg.solve(reference.cov_params(), robust))
    posterior = specify(wrong_variance(unit)[0], "quasi", "magnitude", None, None)
    assert posterior.calibration.power == pytest.approx(expected)


def test_an_exact_likelihood_is_calibrated_to_its_refit():
    model = cb.Model.from_formula("y ~ exp(a + b * x)", {"a": 1, "b": 1}, variance="mu")
    x = np.linspace(0, 1, 100)
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + np.exp(2 + x)))
    fit = cb.fit(model, {"x": x, "y": y})
    posterior = specify(fit, "exact", "curvature", None, "poisson")
    found = covariance_from_curvature(posterior, fit.se())
    design = np.sqrt(fit.fitted.to_numpy())[:, None] * np.column_stack([np.ones(100), x])
    np.testing.assert_allclose(found, widened(fit.cov("hc3"), design, np.inf), rtol=1e-3)


def test_an_undetermined_parameter_is_refused_by_name():
    model = cb.Model.from_formula("y ~ a * b * x", {"a": 1, "b": 1})
    with pytest.warns(cb.ClseBayesWarning):
        fit = cb.fit(model, {"x": [1, 2, 3, 4, 5], "y": [2.1, 3.9, 6.2, 7.8, 10.1]})
    with pytest.raises(cb.ClseBayesError, match="do not determine 'a', 'b'"):
        cb.sample(fit, calibration="curvature")


def test_default_priors_follow_the_units_and_ignore_the_estimate():
    x = np.linspace(1, 2, 40)
    y = 3 * x + np.random.default_rng(0).normal(size=40)
    model = cb.Model.from_formula("y ~ b * x", {"b": 1})

    def numbers(x, y):
        return (
            specify(cb.fit(model, {"x": x, "y": y}), "quasi", None, None, None).priors["b"].numbers
        )

    centre, scale = numbers(x, y)
    assert (centre, scale) == (0, pytest.approx(10 * np.sqrt(np.mean(y**2) / np.mean(x**2))))
    assert numbers(1e-6 * x, 1e3 * y) == pytest.approx((0, 1e9 * scale))
    assert numbers(np.tile(x, 9), np.tile(y[::-1] * (-1) ** np.arange(40), 9))[1] == pytest.approx(
        scale
    )


@pytest.mark.parametrize("unit", [1e-5, 1e5])
@pytest.mark.parametrize("likelihood", ["quasi", "exact"])
def test_default_priors_are_flat_where_the_data_speak(unit, likelihood):
    model = cb.models.GARCH(1, 1)
    returns = model.simulate({"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}, 1500, seed=1)
    fit = cb.fit(model, unit * returns)
    for name, prior in specify(fit, likelihood, None, None, None).priors.items():
        low, high = prior.log_density(fit.params[name] + fit.se()[name] * np.array([-0.5, 0.5]))
        assert abs(high - low) < 0.01  # the shift of the posterior, in standard errors
    assert set(cb.default_priors(fit)) == {"omega", "alpha1", "beta1"}


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (pm.Gamma.dist(3, 2), stats.gamma(3, scale=0.5)),
        (pm.Normal.dist(0, 2), stats.halfnorm(scale=2)),
        (pm.HalfCauchy.dist(2.5), stats.halfcauchy(scale=2.5)),
        (pm.Uniform.dist(1, 3), stats.uniform(1, 2)),
        (pm.Truncated.dist(pm.Exponential.dist(1), upper=2), stats.truncexpon(2)),
    ],
)
def test_priors_are_drawn_within_the_bounds(prior, reference):
    model = cb.models.GaltonWatson()
    read = specify(cb.fit(model, [5, 8, 11, 18]), "quasi", None, {"m": prior}, None).priors["m"]
    drawn = read.draw(5000, np.random.default_rng(1))
    assert stats.kstest(drawn, reference.cdf).pvalue > 1e-3
    np.testing.assert_array_equal(drawn, read.draw(5000, np.random.default_rng(1)))
    assert (read.lower, read.upper) == reference.support()
    values = np.array([1.1, 1.9])
    np.testing.assert_allclose(np.diff(read.log_density(values)), np.diff(reference.logpdf(values)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "quazi"}, "Did you mean 'quasi'"),
        ({"calibration": "robust"}, "Unknown calibration"),
        ({"law": "poisson"}, "belongs to likelihood='exact'"),
        ({"priors": {"M": pm.Normal.dist()}}, "Did you mean 'm'"),
        ({"priors": {"m": 1.5}}, "made with .dist"),
        ({"priors": {"m": pm.Poisson.dist(2)}}, "continuous"),
        ({"priors": {"m": pm.Uniform.dist(-2, -1)}}, "no mass between"),
        ({"priors": {"m": pm.Normal.dist(1, -1)}}, "no density"),
        ({"priors": {"m": pm.Normal.dist(pm.Normal.dist())}}, "random parameter"),
        ({"priors": {"m": pm.Flat.dist()}, "groups": ["prior"]}, "improper"),
        ({"groups": ["loglikelihood"]}, "Did you mean 'log_likelihood'"),
        ({"draws": 0}, "whole number"),
        ({"seed": -1}, "seed must"),
        ({"sampler": "stan"}, "Unknown sampler"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.sample(cb.fit(cb.models.GaltonWatson(), [5, 8, 11, 18]), **options)
