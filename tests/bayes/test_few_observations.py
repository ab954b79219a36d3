"""Posteriors allow for the error in an estimated variance, as Student's t does."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.internals.distributions import UNCOMPILED
from clsebayes.bayes.likelihoods.summands import Integrated, combine
from clsebayes.bayes.posterior import specify

FLAT = dict.fromkeys("ab", pm.Flat.dist())


def line(n=8, **options):
    x = np.linspace(0, 2, n)
    data = pd.DataFrame({"x": x, "y": 1 + 2 * x + np.random.default_rng(0).normal(size=n)})
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1}, **options)
    return cb.fit(model, data), sm.OLS(data.y, sm.add_constant(x)).fit()


def test_quasi_in_a_linear_model_samples_the_t_distribution(assert_follows):
    fit, ols = line()
    tree = cb.sample(fit, priors=FLAT, seed=1)
    for name, estimate, error in zip("ab", ols.params, ols.bse, strict=True):
        assert_follows(tree, name, stats.t(6, estimate, error))
    # A new response has the variance of the prediction interval's t.
    drawn = tree["posterior_predictive"]["y"].to_numpy()[..., 0].ravel()
    scale = np.sqrt(ols.scale + ols.bse.iloc[0] ** 2)
    outside = np.mean(np.abs(drawn - ols.params.iloc[0]) > stats.t.ppf(0.975, 6) * scale)
    assert outside == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 2000))


@pytest.mark.parametrize("dispersion", [None, 0.5])
def test_both_routes_have_exactly_that_density(dispersion):
    fit, ols = line(dispersion=dispersion)
    reference = stats.multivariate_t(ols.params, ols.cov_params(), 6)
    if dispersion:
        reference = stats.multivariate_normal(ols.params, dispersion * ols.normalized_cov_params)
    points = np.random.default_rng(0).normal(ols.params, 3, (5, 2))
    expected = np.diff(reference.logpdf(points))
    found = specify(fit, "quasi", None, FLAT, None).pointwise(points).sum(axis=1)
    np.testing.assert_allclose(np.diff(found), expected, rtol=1e-6)
    model = cb.to_pymc(fit, priors=FLAT)
    total = model["likelihood"].sum()
    found = [total.eval({model["a"]: a, model["b"]: b}, mode=UNCOMPILED) for a, b in points]
    np.testing.assert_allclose(np.diff(found), expected, rtol=1e-6)


def test_a_far_better_optimum_has_a_finite_and_higher_density():
    heights = np.linspace(-5, 50, 200)[:, None]
    found = combine([heights], 1.0, Integrated(4, 5, 0.0))[:, 0]
    assert np.isfinite(found).all()
    assert (np.diff(found) > 0).all()


@pytest.mark.parametrize("calibration", ["curvature", "magnitude", "sandwich"])
def test_a_calibrated_interval_is_satterthwaites(calibration):
    counts = cb.models.GaltonWatson().simulate({"m": 1.5}, 20, initial=200, seed=1).to_numpy()
    root = np.sqrt(counts[:-1])
    ols = sm.OLS(counts[1:] / root, root).fit(cov_type="HC3")
    degrees = counts[:-1].sum() ** 2 / (counts[:-1] ** 2.0).sum()
    half = stats.t.ppf(0.975, degrees) * ols.bse[0]
    tree = cb.sample(cb.fit(cb.models.GaltonWatson(), counts), calibration=calibration, seed=1)
    inside = np.mean(np.abs(tree["posterior"]["m"].to_numpy() - ols.params[0]) < half)
    size = cb.diagnose(tree).table.loc["m", "ess_tail"]
    assert inside == pytest.approx(0.95, abs=4 * np.sqrt(0.05 * 0.95 / size))
    assert "only 5 degrees of freedom" in tree.attrs["notes"]
