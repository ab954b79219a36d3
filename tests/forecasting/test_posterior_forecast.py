"""Forecasts from a posterior, within the response's range, and their fan chart."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import clsebayes as cb

COUNTS = np.array([20, 24, 31, 35, 44, 50, 63, 71])
LEVEL = cb.Model.from_formula("y ~ a", {"a": 0})


def at(values):
    """Return a posterior that stays at `values`."""
    return xr.Dataset({x: (("chain", "draw"), np.full((1, 9), y)) for x, y in values.items()})


def test_a_conjugate_posterior_gives_the_negative_binomial_forecast():
    fit = cb.fit(cb.models.GaltonWatson(), COUNTS)
    tree = cb.sample(fit, "exact", priors={"m": pm.Gamma.dist(300, 200)}, seed=1)
    shape, rate = 300 + COUNTS[1:].sum(), 200 + COUNTS[:-1].sum()
    exact, found = stats.nbinom(shape, rate / (rate + 71)), fit.forecast(posterior=tree, seed=1)
    size = cb.diagnose(tree).table["ess_bulk"].item()
    assert found["mean"].item() == pytest.approx(
        exact.mean(), abs=4 * 71 * shape**0.5 / rate / size**0.5
    )
    assert found["sd"].item() == pytest.approx(exact.std(), rel=4 / np.sqrt(2 * 10_000))
    with pytest.raises(cb.ClseBayesError, match="that of Galton"):
        cb.fit(LEVEL, COUNTS).forecast(posterior=tree)


def test_groups_go_on_with_their_own_draws_of_the_effects():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"site": np.repeat(list("uqrstp"), 5)})
    data["y"] = rng.normal(0, 10, 6).repeat(5) + rng.normal(size=30)
    fit = cb.fit(LEVEL, data, group="site", random=["a"])
    tree = cb.sample(fit, priors={"sd_a": pm.HalfNormal.dist(20)}, seed=1)
    own = (tree["posterior"]["a"] + tree["posterior"]["effect_a"]).mean(["chain", "draw"])
    found = fit.forecast(posterior=tree, draws=8000, seed=1)["mean"].droplevel(1)
    np.testing.assert_allclose(found, own.sel(site=list(found.index)), atol=1e-9)
    assert len(fit.plot_forecast(1, posterior=tree, groups=["p", "u"]).axes) == 2
    with pytest.raises(cb.ClseBayesError, match=r"no draws of 'effect_a\["):
        fit.forecast(posterior=at(fit.params))


@pytest.mark.parametrize("hidden", [False, True])
def test_a_wrapped_model_decays_at_the_posteriors_rate(hidden):
    y = np.convolve(np.random.default_rng(1).normal(size=349), 0.7 ** np.arange(50), "valid")
    y = y + np.random.default_rng(2).normal(0, 1, 300)
    y[-1] = 5
    if hidden:
        model, given = cb.models.state_space(cb.models.ARMAX(1, 0)), {"intercept": 0, "ar1": 0.5}
    else:
        model, given = cb.models.with_ar_errors(LEVEL), {"a": 0, "rho1": 0.5}
    fit = cb.fit(model, y)
    found = fit.forecast(2, posterior=at(dict(fit.params) | given), seed=1)
    first, second = found["mean"]
    assert second == pytest.approx(first / 2, abs=4 * found["sd"].iloc[0] / 100)


@pytest.mark.parametrize(
    ("text", "variance", "top"),
    [
        ("p ~ expit(a + b * dose)", "mu * (1 - mu) / n", 1),
        ("p ~ expit(a + b * dose)", "mu**2 * (1 - mu)**2", 1),
        ("percent ~ 100 * expit(a + b * dose)", "mu * (100 - mu)", 100),
        ("dead ~ n * expit(a + b * dose)", "mu * (1 - mu / n)", 20),
        ("most ~ expit(a + b * dose)", "mu * (1 - mu)", 1),
    ],
)
def test_a_proportion_stays_in_its_range_with_its_moments(text, variance, top):
    rng, dose = np.random.default_rng(1), np.linspace(0, 4, 400)
    chance = 1 / (1 + np.exp(1 - dose))
    dead = rng.binomial(20, rng.beta(15 * chance, 15 * (1 - chance)))
    data = {"dose": dose, "n": np.full(400, 20), "dead": dead, "p": dead / 20}
    data |= {"percent": dead * 5 + 0.01 * (10 - dead), "most": rng.binomial(1, chance)}
    fit = cb.fit(cb.Model.from_formula(text, {"a": 0, "b": 0.5}, variance=variance), data)
    ahead = {name: {"dose": 3.5, "n": 20}[name] for name in fit.model.covariates}
    found = fit.forecast(1, 0.998, covariates=ahead, posterior=at(fit.params), seed=1).iloc[0]
    assert 0 <= found["lower"] < found["upper"] <= top
    stated = fit.dispersion * eval(variance, {"mu": found["mean"], "n": 20})
    stated = min(stated, found["mean"] * (top - found["mean"]))
    assert found["sd"] ** 2 == pytest.approx(stated, rel=0.15)  # four errors at a kurtosis of 15


def test_the_fan_has_the_forecasts_limits():
    fit = cb.fit(cb.models.GaltonWatson(), {"year": range(2001, 2009), "y": COUNTS}, time="year")
    [axis], table = fit.plot_forecast(3, seed=1).axes, fit.forecast(3, seed=1)
    assert [each.get_label() for each in axis.collections] == ["95%", "80%", "50%"]
    corners = {tuple(each) for each in axis.collections[0].get_paths()[0].vertices}
    assert corners == {*table["lower"].items(), *table["upper"].items()}
