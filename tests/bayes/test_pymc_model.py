"""PyMC's own predictive sampling and log-likelihood, on the models that `to_pymc` returns."""

import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.internals.distributions import UNCOMPILED
from clsebayes.models.catalogue import CATALOGUE

COUNTS = np.array([20, 24, 31, 35, 44, 50, 63, 71])

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")


def quickly():
    """Return new options each time, since PyMC 5 writes into them."""
    return {"compile_kwargs": {"mode": UNCOMPILED}}


def trace(count=400, **values):
    """Return one chain that stays at `values`, in the form that this version of PyMC takes."""
    variables = {
        name: (
            ("chain", "draw", *[f"{name}_dim"] * np.ndim(x)),
            np.tile(x, (1, count, *[1] * np.ndim(x))),
        )
        for name, x in values.items()
    }
    posterior = xr.Dataset(variables, {"chain": [0], "draw": range(count)})
    tree = xr.DataTree.from_dict({"posterior": posterior})
    return arviz.from_datatree(tree) if pm.__version__ < "6" else tree


def predicted(model, **values):
    options = {"random_seed": 1, "progressbar": False, **quickly()}
    return pm.sample_posterior_predictive(trace(**values), model, **options)["posterior_predictive"]


def log_likelihood(model, **values):
    found = pm.compute_log_likelihood(
        trace(2, **values), model=model, progressbar=False, **quickly()
    )
    [each] = found["log_likelihood"].data_vars.values()
    return each.to_numpy()[0, 0]


@pytest.fixture(scope="module")
def fit():
    return cb.fit(cb.models.GaltonWatson(), pd.Series(COUNTS, name="count"))


def test_our_draws_go_through_pymc_and_give_real_predictions(fit):
    priors = {"m": pm.Gamma.dist(2, 1)}
    ours = cb.sample(fit, "exact", priors=priors, seed=1)
    tree = ours.isel(draw=slice(100))
    given = arviz.from_datatree(tree) if pm.__version__ < "6" else tree.copy()
    model = cb.to_pymc(fit, "exact", priors=priors)
    drawn = pm.sample_posterior_predictive(given, model, random_seed=1, progressbar=False)
    mean = tree["posterior"]["m"].to_numpy()[..., None] * COUNTS[:-1]
    noise = (drawn["posterior_predictive"]["count"].to_numpy() - mean) / np.sqrt(mean)
    assert noise.var() == pytest.approx(1, abs=4 * np.sqrt(2 / noise.size))
    found = pm.compute_log_likelihood(given, model=model, extend_inferencedata=False, **quickly())
    np.testing.assert_allclose(found["count"], stats.poisson.logpmf(COUNTS[1:], mean))
    prior = pm.sample_prior_predictive(300, model, random_seed=1, **quickly())
    mean = prior["prior"]["m"].to_numpy()[..., None] * COUNTS[:-1]
    noise = (prior["prior_predictive"]["count"].to_numpy() - mean) / np.sqrt(mean)
    assert noise.var() == pytest.approx(1, abs=5 * np.sqrt(2 / noise.size))


@pytest.mark.parametrize("calibration", [None, "curvature"])
def test_without_a_density_there_are_two_moments_and_a_total(fit, calibration):
    model = cb.to_pymc(fit, calibration=calibration)
    noise = (predicted(model, m=1.5)["count"][0] - 1.5 * COUNTS[:-1]) / np.sqrt(1.5 * COUNTS[:-1])
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(noise.size)
    assert noise.std() > np.sqrt(fit.dispersion)
    best, worse = (log_likelihood(model, m=each) for each in (fit.params["m"], 1.3))
    assert np.ndim(best) == 0
    assert best > worse


def test_other_data_are_refused_and_not_ignored(fit):
    model = cb.to_pymc(fit, "exact")
    with pytest.raises(ValueError, match="belong to the data of its fit"):
        pm.logp(model["count"], COUNTS[:-1]).eval({model["m"]: 1.2}, mode=UNCOMPILED)
    pm.set_data({"y_lag1": COUNTS[1:]}, model)
    with pytest.raises(cb.ClseBayesError, match="forecast"):
        predicted(model, m=1.2)


def test_levels_a_window_and_a_transform():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"arm": list("pq") * 10, "y": rng.lognormal(size=20)})
    model = cb.Model.from_formula("log(y) ~ a", {"a": 0}, dispersion=1)
    model = cb.to_pymc(cb.fit(model, data, by={"a": "arm"}, window=12), "gaussian")
    assert [each.name for each in model.free_RVs] == ["a"]
    means = np.tile([0.0, 9.0], 6)
    expected = stats.norm.logpdf(np.log(data["y"][8:]), means)
    np.testing.assert_allclose(log_likelihood(model, a=means[:2]), expected)
    drawn = predicted(model, a=means[:2])["y"]
    np.testing.assert_allclose(drawn.mean("draw")[0], means, atol=4 / 20)
    assert pm.draw(model["a"], mode=UNCOMPILED).shape == (2,)


def test_several_responses_are_one_variable():
    entry = CATALOGUE["multitype-galton-watson"]
    data = entry.simulate(seed=1)
    model, y = cb.to_pymc(cb.fit(entry.build(), data), "exact"), data.to_numpy()
    mean = y[:-1] @ np.reshape(list(entry.truth.values()), (2, 2))
    expected = stats.poisson.logpmf(y[1:], mean).sum(axis=1)
    np.testing.assert_allclose(log_likelihood(model, **entry.truth), expected)
    [drawn] = predicted(model, **entry.truth).data_vars.values()
    assert (abs(drawn.mean("draw")[0] - mean) < 4.5 * np.sqrt(mean / 400)).all()


@pytest.mark.parametrize("hidden", [False, True])
def test_a_wrapped_model_has_the_density_of_the_stationary_process(hidden):
    y = np.convolve(np.random.default_rng(1).normal(size=349), 0.7 ** np.arange(50), "valid")
    y = y + np.random.default_rng(2).normal(0, 1, 300)
    level = cb.Model.from_formula("y ~ level", {"level": 0})
    wrapped = (
        cb.models.state_space(cb.models.ARMAX(1, 0)) if hidden else cb.models.with_ar_errors(level)
    )
    fit = cb.fit(wrapped, y)
    model, refit = cb.to_pymc(fit, "gaussian"), cb.refit(fit, law="normal")
    assert log_likelihood(model, **refit.params).sum() == pytest.approx(refit.loglik)
    drawn = predicted(model, count=100, **refit.params)["y"][0]
    assert (abs(drawn.mean("draw") - refit.fitted.to_numpy()) < 0.45 * drawn.std("draw")).all()


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_a_hierarchy_predicts_given_its_latent_variables_or_says_where_to_go():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"site": np.arange(6).repeat(5)})
    data["y"] = rng.normal(0, 10, 6).repeat(5) + rng.normal(size=30)
    fit = cb.fit(cb.Model.from_formula("y ~ a", {"a": 0}), data, group="site", random=["a"])
    model = cb.to_pymc(fit)
    drawn = predicted(model, **fit.params, latent=np.zeros(6))["y"]
    np.testing.assert_allclose(drawn.mean("draw")[0], fit.fitted, atol=0.3)
    with pytest.raises(cb.ClseBayesError, match=r"Ask cb\.sample"):
        predicted(model, **fit.params)


def test_set_data_on_the_response_moves_the_density():
    level = cb.Model.from_formula("y ~ a", {"a": 0}, dispersion=1)
    model = cb.to_pymc(cb.fit(level, [1.5, 2.0, 4.0]), "gaussian")

    def total():
        return model["likelihood"].sum().eval({model["a"]: 2.0}, mode=UNCOMPILED)

    before = total()
    pm.set_data({"y": [1.5, 2.0, 5.0]}, model)
    assert total() - before == pytest.approx((2**2 - 3**2) / 2)


def test_the_model_and_its_copies_start_at_the_estimate(fit):
    model = cb.to_pymc(fit, "exact", priors={"m": pm.Normal.dist(50, 1e3)})
    for version in (model, model.copy(), remove_value_transforms(model)):
        [start] = version.replace_rvs_by_values([version["m"]])
        with pytensor.config.change_flags(mode=UNCOMPILED):
            [value] = version.initial_point().values()
            assert start.eval({version.value_vars[0]: value}) == pytest.approx(fit.params["m"])
    density = pm.logp(model["m"], 2.0).eval(mode=UNCOMPILED)
    assert density == pytest.approx(stats.truncnorm.logpdf(2, -0.05, np.inf, 50, 1e3))


def test_a_start_of_the_users_own_is_not_lost_in_silence(fit):
    with cb.to_pymc(fit) as model:
        pm.Normal("added", initval=3.0)
    with pytest.raises(NotImplementedError, match="initial_values"):
        model.copy()


def test_the_fits_weights_enter_the_density_and_the_predictions():
    data = {"y": [1.0, 2.5, 1.5, 4.0, 0.5], "w": np.array([1.0, 4, 9, 0.25, 1])}
    level = cb.Model.from_formula("y ~ a", {"a": 0})
    model = cb.to_pymc(cb.fit(level, data, weights="w"), "gaussian")
    errors = np.sqrt(2 / data["w"])
    expected = stats.norm.logpdf(data["y"], 1, errors)
    np.testing.assert_allclose(log_likelihood(model, a=1.0, dispersion=2.0), expected)
    drawn = predicted(model, a=1.0, dispersion=2.0)["y"][0]
    np.testing.assert_allclose(drawn.std("draw"), errors, rtol=4 / np.sqrt(800))
