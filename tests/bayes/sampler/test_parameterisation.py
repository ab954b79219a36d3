"""Posteriors on and far from their bounds, against the truncated normal."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.coordinates import Softened
from clsebayes.bayes.posterior import specify
from clsebayes.bayes.sampler import parameterisation


def sample(lower, upper, mean):
    """Sample a mean whose likelihood is normal, with a standard deviation of 0.2."""
    model = cb.Model(
        lambda p, d: p.a,
        parameters={"a": np.clip(mean, lower, upper)},
        bounds={"a": (lower, upper)},
        dispersion=1,
    )
    fit = cb.fit(model, mean + np.linspace(-1, 1, 25))
    return cb.sample(fit, priors={"a": pm.Flat.dist()}, groups=(), seed=1)


@pytest.mark.filterwarnings("ignore::clsebayes.ClseBayesWarning")
@pytest.mark.parametrize(
    ("lower", "upper", "mean"),
    [(0, np.inf, -1), (-np.inf, 0, 1), (0, 1, -1), (0, 1, 2), (-1e10, 1e10, 1), (0, 1e300, 0.1)],
)
def test_a_bounded_mean_is_a_truncated_normal(lower, upper, mean):
    tree = sample(lower, upper, mean)
    reference = stats.truncnorm((lower - mean) / 0.2, min((upper - mean) / 0.2, 1e3), mean, 0.2)
    size = cb.diagnose(tree).table.loc["a", ["ess_bulk", "ess_tail"]].min()
    probs = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    found = reference.cdf(np.quantile(tree["posterior"]["a"], probs))
    assert size > 400
    np.testing.assert_array_less(np.abs(found - probs), 4 * np.sqrt(probs * (1 - probs) / size))


@pytest.mark.parametrize("bounds", [(-1e15, np.inf), (-np.inf, 1e15), (-1e20, 1e20), (-1e15, 0)])
def test_a_bound_too_remote_to_measure_from_is_refused(bounds):
    with pytest.raises(cb.ClseBayesError, match="None for no bound"):
        sample(*bounds, -1.0)


def test_to_pymc_refuses_such_a_bound_too():
    model = cb.Model(lambda p, d: p.a, parameters={"a": -1}, bounds={"a": (-1e16, 0)})
    with pytest.raises(cb.ClseBayesError, match="None for no bound"):
        cb.to_pymc(cb.fit(model, np.linspace(-2, 0, 25)))


def test_draws_of_a_log_normal_posterior_bring_back_the_logarithm():
    model = cb.Model(lambda p, d: p.a, parameters={"a": 1}, bounds={"a": (0, None)}, dispersion=1e8)
    fit = cb.fit(model, np.linspace(0, 2, 25))
    curved = parameterisation.choose(
        specify(fit, "quasi", None, {"a": pm.LogNormal.dist(0, 1)}, None)
    )
    straight = curved.moved(Softened.within(np.zeros(1), np.full(1, np.inf), np.full(1, 0.5)))
    theta = np.random.default_rng(1).lognormal(size=(4000, 1))
    draws = straight.coordinates.unconstrain(theta)
    revised = parameterisation.revise(straight._replace(others=(curved.coordinates,)), draws)
    assert revised.coordinates is curved.coordinates
    # Four standard errors of a median and of a standard deviation.
    assert abs(np.log(revised.values(revised.centre)[0])) < 4 * 1.25 / np.sqrt(4000)
    assert revised.root[0, 0] == pytest.approx(1, abs=4 / np.sqrt(8000))
