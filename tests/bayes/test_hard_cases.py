"""Posteriors that the data leave open, odd priors, and models at the edge of their domain."""

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import clsebayes as cb
from clsebayes.bayes import informed
from clsebayes.bayes.posterior import specify
from clsebayes.bayes.sampler import parameterisation
from clsebayes.bayes.stationary import Stationary

LEVEL = cb.Model.from_formula("y ~ a", {"a": 0}, dispersion=1)
Y = np.random.default_rng(1).normal(0.5, 1, 20)
MAY_DIVERGE = pytest.mark.filterwarnings("ignore:.*The chains failed their checks")


@pytest.fixture(scope="module")
def cranes(reference_data):
    return pd.read_csv(reference_data / "populations" / "whooping_crane.csv")


@MAY_DIVERGE
@pytest.mark.parametrize("calibration", ["curvature", "sandwich"])
def test_calibration_stays_sane_on_a_plateau_and_names_its_cause(cranes, calibration):
    fit = cb.fit(cb.models.Ricker(), cranes, time="year")
    with pytest.warns(cb.ClseBayesWarning, match="do not determine 'K'"):
        tree = cb.sample(fit, calibration=calibration, seed=1)
    # With no ceiling, r is the logarithm of the Galton-Watson mean.
    growth = np.log(cranes["count"][1:].sum() / cranes["count"][:-1].sum())
    assert tree["posterior"]["r"].median() == pytest.approx(growth, abs=0.005)


@MAY_DIVERGE
def test_a_posterior_that_repeats_its_prior_is_no_estimate(cranes):
    methods = ["qle", "bayes-quasi"]
    result = cb.compare(cb.models.Ricker(), cranes, methods, time="year", seed=1, sensitivity=False)
    row = result.intervals.sel(method="bayes-quasi")
    assert row["flag"].values.tolist() == ["", "only the prior"]
    assert np.isnan(row["estimate"].values).tolist() == [False, True]
    assert any("'K' only repeats its prior" in each for each in result.notes)
    assert result.intervals["recommended"].sel(parameter="K") != "bayes-quasi"
    result.plot()


def test_what_counts_as_repeating_a_prior():
    rng = np.random.default_rng(1)
    normal, wide = rng.normal(size=4000), np.abs(rng.standard_cauchy(4000))
    assert informed.repeats_prior(0.95 * normal, normal, vague=False)
    assert not informed.repeats_prior(0.5 * normal, normal, vague=False)
    assert informed.repeats_prior(wide[wide > 2], wide, vague=True)
    assert not informed.repeats_prior(1 + 0.3 * normal, wide, vague=True)
    assert not informed.repeats_prior(0.2 * np.abs(normal), wide, vague=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mean",
    ["hi + (lo - hi) / (1 + (ec / x)^h)", "hi + (lo - hi) / (1 + exp(h * (log(ec) - log(x))))"],
)
def test_a_dose_of_zero_has_a_gradient(mean, assert_follows):
    x = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30], 4)
    y = 100 - 90 * x**1.5 / (1 + x**1.5) + np.random.default_rng(1).normal(0, 0.5, len(x))
    model = cb.Model.from_formula(f"y ~ {mean}", {"hi": 90, "lo": 5, "ec": 2, "h": 1})
    fit = cb.fit(model, {"x": x, "y": y})
    tree = cb.sample(fit, seed=1, rivals=False)  # the curve has a mirror image, with -h
    for name in fit.names:
        assert_follows(tree, name, stats.t(24, fit.params[name], fit.se()[name]))


def test_a_shared_value_in_a_prior_is_read_at_each_call(assert_follows):
    centre, fit = pytensor.shared(0.0), cb.fit(LEVEL, Y)
    priors = {"a": pm.Normal.dist(centre, 0.5)}
    for value in (0.0, 3.0):
        centre.set_value(value)
        tree = cb.sample(fit, priors=priors, seed=1)
        assert_follows(tree, "a", stats.norm((Y.sum() + 4 * value) / 24, 24**-0.5))


def test_a_prior_that_cannot_be_drawn_from_costs_only_its_group(assert_follows):
    prior = pm.CustomDist.dist(logp=lambda value: -2 * value**2)
    tree = cb.sample(cb.fit(LEVEL, Y), priors={"a": prior}, seed=1)
    assert_follows(tree, "a", stats.norm(Y.sum() / 24, 24**-0.5))
    assert "The group 'prior' is left out" in tree.attrs["notes"]
    assert "log_prior" in tree.children


def test_a_circular_prior(assert_follows):
    tree = cb.sample(cb.fit(LEVEL, Y), priors={"a": pm.VonMises.dist(0, 8)}, seed=1)
    grid = np.linspace(-np.pi, np.pi, 4001)
    height = np.exp(8 * np.cos(grid) - 10 * (grid - Y.mean()) ** 2)
    assert_follows(tree, "a", stats.rv_histogram((height[1:] + height[:-1], grid), density=False))


def test_the_default_result_serves_prior_sensitivity_and_keeps_counts_in_range():
    counts = np.random.default_rng(1).negative_binomial(1, 0.5, 60)
    model = cb.Model.from_formula("y ~ a", {"a": 1}, variance="mu", bounds={"a": (0, None)})
    fit, priors = cb.fit(model, counts), {"a": pm.Gamma.dist(4, 2)}
    tree = cb.sample(fit, priors=priors, seed=1)
    a = tree["posterior"]["a"].to_numpy()
    assert len(arviz_stats.psense_summary(tree)) == 1
    drawn = tree["posterior_predictive"]["y"].to_numpy()
    assert drawn.min() == 0
    assert not (drawn % 1).any()
    assert ((drawn - a[..., None]) ** 2).mean() / a.mean() == pytest.approx(
        fit.dispersion * 59 / 57, rel=0.03
    )
    before = cb.sample(fit, priors=priors, seed=1, groups=["prior", "prior_predictive"])
    errors = (before["prior_predictive"]["y"] - before["prior"]["a"]).to_numpy()
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(errors.size)


def test_loo_of_a_quasi_posterior_is_that_of_the_normal_sample():
    fit = cb.fit(cb.Model.from_formula("y ~ a", {"a": 0}), Y)
    tree = cb.sample(fit, priors={"a": pm.Flat.dist()}, seed=1)
    rest = np.array([np.delete(Y, at) for at in range(20)])
    exact = stats.t.logpdf(Y, 18, rest.mean(axis=1), rest.std(axis=1, ddof=1) * np.sqrt(20 / 19))
    # The Monte Carlo error of the logarithm of a mean of importance weights.
    weights = np.exp(-tree["log_likelihood"]["y"].to_numpy()).reshape(-1, 20)
    size = cb.diagnose(tree).table.loc["a", ["ess_bulk", "ess_tail"]].min()
    errors = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(size)
    np.testing.assert_array_less(
        abs(arviz_stats.loo(tree, pointwise=True).elpd_i - exact), 4 * errors
    )


@pytest.mark.filterwarnings("ignore:The dispersion is fixed at 1")
@pytest.mark.parametrize("calibration", [None, "magnitude"])
def test_the_values_by_observation_add_up_to_the_quasi_likelihood(calibration):
    counts = np.random.default_rng(1).negative_binomial(1, 0.5, 60)
    model = cb.Model.from_formula("y ~ a", {"a": 1}, variance="mu", dispersion=1)
    fit = cb.fit(model, counts)
    tree = cb.sample(fit, calibration=calibration, seed=1)
    poisson = stats.poisson.logpmf(counts, tree["posterior"]["a"].to_numpy()[..., None]).sum(axis=2)
    line = stats.linregress(poisson.ravel(), tree["log_likelihood"]["y"].sum("term").values.ravel())
    assert line.rvalue == pytest.approx(1)
    assert line.slope == pytest.approx(1) if calibration is None else line.slope < 1


def test_a_long_series_has_a_value_for_each_observation_or_no_log_likelihood():
    fit = cb.fit(LEVEL, np.tile(Y, 26))
    tree = cb.sample(fit, "gaussian", seed=1)
    assert "log_likelihood" not in tree.children
    assert "'log_likelihood' is made only if asked for" in tree.attrs["notes"]
    tree = cb.sample(fit, "gaussian", seed=1, groups="log_likelihood")
    expected = stats.norm.logpdf(np.tile(Y, 26), tree["posterior"]["a"].to_numpy()[..., None])
    np.testing.assert_allclose(tree["log_likelihood"]["y"], expected)


def test_a_hierarchy_draws_new_effects_from_its_prior():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"site": np.arange(6).repeat(5)})
    data["y"] = rng.normal(0, 10, 6).repeat(5) + rng.normal(size=30)
    fit = cb.fit(LEVEL, data, group="site", random=["a"])
    priors = {"a": pm.Normal.dist(0, 3), "sd_a": pm.Uniform.dist(9, 11)}
    drawn = cb.sample(fit, priors=priors, groups="all", seed=1)["prior_predictive"]["y"][
        0
    ].to_numpy()
    assert np.var(drawn[:, 0] - drawn[:, 1]) == pytest.approx(2, rel=4 * np.sqrt(2 / 1000))
    assert np.var(drawn[:, 0] - drawn[:, 5]) == pytest.approx(202.7, rel=4 * np.sqrt(2 / 1000))


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: xr.DataArray(x, dims=("chain", "draw"))])
def test_bare_draws_have_one_interval(wrap):
    draws = np.random.default_rng(1).normal(size=(4, 500))
    found = cb.credible_interval(wrap(draws))
    np.testing.assert_allclose(found, [np.quantile(draws, [0.025, 0.975])])
    assert cb.diagnose(wrap(draws)).sound


def test_pymcs_sampler_starts_no_processes_for_twenty_rows(monkeypatch):
    cores, real = [], pm.sample
    monkeypatch.setattr(pm, "sample", lambda **x: cores.append(x["cores"]) or real(**x))
    with pytest.warns(cb.ClseBayesWarning, match="failed their checks"):
        cb.sample(cb.fit(LEVEL, Y), sampler="pymc", cores=2, draws=20, tune=50, seed=1)
    assert set(cores) == {1}


@pytest.mark.parametrize("calibration", [None, "curvature"])
@pytest.mark.parametrize("name", ["campy", "polio"])
def test_ingarch_does_not_diverge(name, calibration, reference_data):
    counts = pd.read_csv(reference_data / "counts" / f"{name}.csv")["count"]
    tree = cb.sample(cb.fit(cb.models.INGARCH(), counts), calibration=calibration, seed=1)
    assert cb.diagnose(tree).sound
    assert (tree["posterior"]["alpha1"] + tree["posterior"]["beta1"]).max() < 1


def test_stationary_coordinates_leave_the_posterior_as_it_is():
    model = cb.models.INGARCH()
    truth = {"intercept": 2, "alpha1": 0.4, "beta1": 0.3}
    posterior = specify(
        cb.fit(model, model.simulate(truth, 300, seed=1)), "quasi", None, None, None
    )
    chosen, gaps = parameterisation.choose(posterior), []
    assert chosen.stationary == Stationary((1, 2, 0), 3)
    for u in chosen.points(np.random.default_rng(1).normal(size=(4, 3))):
        theta, steps = chosen.values(u), 1e-6 * np.eye(3)
        slopes = (chosen.values(u + steps) - chosen.values(u - steps)) / 2e-6
        priors = sum(
            x.log_density(y) for x, y in zip(posterior.priors.values(), theta, strict=True)
        )
        plain = priors + posterior.pointwise(theta[None]).sum() + np.linalg.slogdet(slopes)[1]
        gaps.append(chosen.density.evaluate(u)[0] - plain)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)
