"""`sample` and `initvals` on models written plainly in PyMC."""

import arviz
import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import clsebayes as cb
from clsebayes.bayes.own import groups, starting
from clsebayes.bayes.own.matching import match_fit
from clsebayes.bayes.sampler import approximation
from clsebayes.fitting.result import solution_of

X = np.arange(2001.0, 2021.0)
Y = 3e6 + 2e4 * (X - 2000) + 5e4 * np.random.default_rng(0).normal(size=20)
LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1})


@pytest.fixture(scope="module")
def fit():
    return cb.fit(LINE, {"x": X, "y": Y})


def matched(model, fit, match=None):
    """Return the free variables' starting values, and the notes."""
    point, _, notes = match_fit(model, solution_of(fit), match, 0)
    u = np.concatenate([each.ravel() for each in point.values()])[None, None]
    found = groups.ModelGroups(model, point, u, 0, None).variables().isel(chain=0, draw=0)
    return found, " ".join(notes)


def test_a_badly_scaled_line_has_its_t_posterior_and_the_model_is_unchanged(fit, assert_follows):
    with pm.Model(coords={"year": X.astype(int)}) as model:
        x = pm.Data("x", X, dims="year")
        mean = pm.Deterministic("mean", pm.Flat("a") + pm.Flat("slope") * x, dims="year")
        pm.Normal("y", mean, pt.exp(pm.Flat("log_sigma")), observed=Y, dims="year")

    def state():
        graph = pytensor.dprint(model.basic_RVs, file="str")
        generator = model["y"].owner.inputs[0].get_value().bit_generator.state
        return graph, generator, set(vars(model)), dict(model.rvs_to_initial_values)

    before = state()
    tree = cb.sample(model, start=fit, match={"slope": "b"}, seed=1)
    assert state() == before
    older = ["Beside PyMC 5, give ArviZ's own functions arviz.from_datatree(result)."]
    assert tree.attrs["notes"].splitlines() == [
        "Started at the fit: a, slope = b.",
        "Not matched, so started where the model puts them: log_sigma.",
        *older * pm.__version__.startswith("5."),
    ]
    line = stats.linregress(X, Y)
    assert_follows(tree, "slope", stats.t(18, line.slope, line.stderr))
    assert cb.diagnose(tree).table["ess_bulk"].min() > 2000
    assert "mean[2020]" in cb.credible_interval(tree).index
    drawn = tree["posterior"]
    sigma = np.exp(drawn["log_sigma"])
    expected = stats.norm.logpdf(Y, drawn["mean"], sigma.to_numpy()[..., None])
    np.testing.assert_allclose(tree["log_likelihood"]["y"], expected)
    noise = ((tree["posterior_predictive"]["y"] - drawn["mean"]) / sigma).to_numpy().ravel()
    assert stats.kstest(noise, "norm").pvalue > 1e-4
    assert "prior" not in tree.children
    np.testing.assert_array_equal(tree["constant_data"]["x"].sel(year=X), X)
    assert 1 < arviz_stats.loo(tree).p < 5


def test_a_centred_hierarchy_without_a_mode_matches_quadrature(assert_follows):
    rng = np.random.default_rng(1)
    site = np.arange(8).repeat(5)
    y = 5000 + 300 * rng.normal(size=8)[site] + 100 * rng.normal(size=40)
    pooled = cb.fit(cb.Model.from_formula("y ~ level", {"level": 0}), y)
    with pm.Model() as model:
        own = pm.Normal("own", pm.Normal("level", 0, 1e6), pm.HalfNormal("spread", 1e3), shape=8)
        pm.Normal("y", own[site], 100, observed=y)
    tree = cb.sample(model, start=pooled, seed=1, groups="all")
    means, grid = y.reshape(8, 5).mean(axis=1), np.linspace(1, 4000, 4000)
    variance = grid**2 + 100**2 / 5
    height = variance**-3.5 * np.exp(-4 * means.var() / variance - grid**2 / 2e6)
    mass = integrate.cumulative_trapezoid(height, grid, initial=0)
    assert_follows(tree, "spread", stats.rv_histogram((np.diff(mass), grid), density=False))
    assert tree["prior_predictive"]["y"].shape == (1, 1000, 40)
    noise = tree["prior_predictive"]["y"].to_numpy() - tree["prior"]["own"].to_numpy()[..., site]
    assert noise.std() == pytest.approx(100, rel=4 / np.sqrt(2 * noise.size))
    assert len(arviz_stats.psense_summary(tree, var_names=["level", "spread"])) == 2


def test_coordinates_past_the_limit_of_whitening_are_rescaled(monkeypatch, assert_follows):
    monkeypatch.setattr(starting, "MOST_WHITENED", 3)
    y = 1e4 + 0.02 * np.random.default_rng(1).normal(size=12)
    with pm.Model() as model:
        own = pm.Normal("own", pm.Flat("level"), 0.01, shape=12)
        pm.Normal("y", own, 0.02, observed=y)
    pooled = cb.fit(cb.Model.from_formula("y ~ level", {"level": 0}), y)
    tree = cb.sample(model, start=pooled, seed=1, groups=())
    assert "first 1 of 13" in tree.attrs["notes"]
    assert_follows(tree, "level", stats.norm(y.mean(), np.sqrt(5e-4 / 12)))


def test_variables_are_matched_through_transforms_deterministics_and_expressions(fit):
    a, b = fit.params
    with pm.Model() as model:
        top = pm.HalfNormal("top", 1e5)
        pm.Uniform("b", 0, top)
        pm.Deterministic("a", -pt.exp(pm.Normal("log_minus_a", 0, 10)))
        pm.HalfNormal("sigma", 1)
        pm.Normal("both", shape=2)
    match = {"top": "2 * b", "sigma": "sqrt(dispersion)", "both": ["a", 4]}
    found, notes = matched(model, fit, match)
    np.testing.assert_allclose([found["a"], found["b"], found["top"]], [a, b, 2 * b], rtol=1e-6)
    np.testing.assert_allclose([found["sigma"] ** 2, *found["both"]], [fit.dispersion, a, 4])
    assert "Not matched" not in notes
    assert "log_minus_a" in matched(model, fit, match | {"a": None})[1]


def test_an_estimate_outside_the_prior_is_left_out_and_one_on_its_edge_moves_inside():
    bounded = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1}, bounds={"b": (0, None)})
    with pytest.warns(cb.ClseBayesWarning, match="bound"):
        fit = cb.fit(bounded, {"x": [1, 2, 3, 4, 5], "y": [9, 8, 8.5, 7, 7]})
    with pm.Model() as model:
        pm.Beta("a", 2, 2)
        pm.HalfNormal("b")
    found, notes = matched(model, fit)
    assert 0 < found["b"] < 0.1
    assert "outside the prior of: a" in notes


def test_levels_and_groups_are_matched_by_their_labels():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"site": list("pqrstu") * 6, "arm": list("cd") * 18})
    data["x"] = rng.normal(size=36)
    data["y"] = np.tile(rng.normal(0, 3, 6), 6) + data["x"] * np.tile([1, 5], 18)
    data["y"] += rng.normal(size=36)
    fit = cb.fit(LINE, data, group="site", random=["a"], by={"b": "arm"})
    with pm.Model(coords={"site": list("utsrqp"), "arm": list("dc")}) as model:
        pm.Normal("a", 0, pm.HalfNormal("sd_a", 5), dims="site")
        pm.Normal("b", dims="arm")
    found, _ = matched(model, fit)
    np.testing.assert_allclose(found["a"], fit.group_effects["a"].loc[list("utsrqp")])
    np.testing.assert_allclose(found["b"], fit.params[["b[d]", "b[c]"]])
    assert found["sd_a"] == pytest.approx(fit.params["sd_a"])


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (cb.models.state_space(cb.models.ARMAX(1, 0)), "observation_variance"),
        (cb.models.with_ar_errors(cb.Model.from_formula("y ~ level", {"level": 0})), "rho1"),
    ],
)
def test_the_parameters_that_a_wrapper_adds_are_matched(model, start):
    rng = np.random.default_rng(1)
    hidden = np.convolve(rng.normal(size=300), 0.8 ** np.arange(50), "valid")
    fit = cb.fit(model, hidden + rng.normal(size=len(hidden)))
    with pm.Model() as mine:
        pm.Uniform(start, -1, 10)
    assert matched(mine, fit)[0][start] == pytest.approx(fit.params[start])


def test_initvals_are_what_pymc_takes():
    counts = np.array([20, 24, 31, 35, 44, 50, 63, 71]) * 10_000
    fit = cb.fit(cb.models.GaltonWatson(), counts)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("m", 2, 1) * counts[:-1], observed=counts[1:])
    exact = stats.gamma(2 + counts[1:].sum(), scale=1 / (1 + counts[:-1].sum()))
    points = cb.initvals(model, fit, chains=3, seed=1)
    values = np.array([each["m"] for each in points])
    assert len(set(values)) == 3
    assert np.abs(values - exact.mean()).max() < 1.6 * exact.std()
    options = {"nuts_sampler": "pymc", "init": "adapt_diag", "cores": 1, "quiet": True}
    options |= {"compute_convergence_checks": False, "random_seed": 1}
    found = pm.sample(5, tune=0, chains=3, model=model, initvals=points, **options)
    assert abs(found["posterior"]["m"] - exact.mean()).max() < 6 * exact.std()


def test_what_cannot_be_sampled_is_refused_with_its_cause(fit):
    with pm.Model() as model:
        pm.Normal("y", pt.log(pm.Normal("a", 1)), observed=1.0)
    with pm.Model() as strange:
        pm.Normal("c")
    with pm.Model() as discrete:
        pm.Poisson("a", 3)
    for given, options, cause in [
        (model, {}, "start=fit"),
        (model, {"start": {"a": 1}}, "what cb.fit returns"),
        (model, {"start": fit, "priors": {}}, "Leave them out"),
        (model, {"start": fit, "match": {"A": "a"}}, "'A', which is no free"),
        (model, {"start": fit, "match": {"a": "log(c)"}}, "'c' is no parameter"),
        (model, {"start": fit, "match": {"a": "log(a)"}}, "no value at the fit"),
        (model, {"start": fit, "match": {"a": ["a", "b"]}}, r"shape \(\)"),
        (model, {"start": fit}, "density of 'y' is undefined"),
        (strange, {"start": fit}, "match={'c': 'a'}"),
        (discrete, {"start": fit}, "discrete"),
        (fit, {"start": fit}, "belong to a pm.Model"),
    ]:
        with pytest.raises(cb.ClseBayesError, match=cause):
            cb.sample(given, **options)


def test_the_approximation_of_a_funnel_stays_out_of_its_neck():
    def funnel(u):
        precision, squares = np.exp(-u[0]), u[1:] @ u[1:]
        height = -(u[0] ** 2) / 18 - 4.5 * u[0] - precision * squares / 2
        slope = -u[0] / 9 - 4.5 + precision * squares / 2
        return height, np.append(slope, -precision * u[1:])

    # The mode is at -40.5, and the posterior of the first coordinate is Normal(0, 3).
    centre, _ = approximation.settle(funnel, np.append(5.0, np.zeros(9)), np.eye(10))
    assert abs(centre[0]) < 3


def test_pymc_predicts_from_the_posterior_where_a_prior_reads_data():
    y = np.random.default_rng(1).normal(5, 1, 20)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", pm.Data("guess", -50.0), 1e3), 1, observed=y)
    level = cb.fit(cb.Model.from_formula("y ~ level", {"level": 0}), y)
    tree = cb.sample(model, start=level, seed=1, groups=()).isel(
        draw=slice(50), missing_dims="ignore"
    )
    given = arviz.from_datatree(tree) if pm.__version__ < "6" else tree
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 1}
    drawn = pm.sample_posterior_predictive(given, model, **options)["posterior_predictive"]["y"]
    assert (drawn - tree["posterior"]["level"]).std() == pytest.approx(1, abs=4 / np.sqrt(8000))


@pytest.mark.filterwarnings("ignore:The chains failed their checks")
def test_a_series_is_drawn_step_by_step_only_on_request():
    y = np.convolve(np.random.default_rng(1).normal(size=249), 0.6 ** np.arange(50), "valid")
    with pm.Model() as model:
        rho = pm.Normal("ar1", 0, 1)[None]
        pm.AR("y", rho, sigma=1, init_dist=pm.Normal.dist(), ar_order=1, observed=y)
    options = {"start": cb.fit(cb.models.ARMAX(1, 0), y), "draws": 50, "tune": 100, "seed": 1}
    tree = cb.sample(model, **options)
    assert "posterior_predictive" not in tree.children
    assert "'posterior_predictive' is made only if asked for" in tree.attrs["notes"]
    tree = cb.sample(model, groups="posterior_predictive", **options)
    paths = tree["posterior_predictive"]["y"].to_numpy()
    noise = paths[..., 1:] - tree["posterior"]["ar1"].to_numpy()[..., None] * paths[..., :-1]
    assert noise.std() == pytest.approx(1, abs=4 / np.sqrt(2 * noise.size))


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_model_with_named_dimensions_is_sampled(assert_follows):
    import pymc.dims as pmd

    y = np.random.default_rng(1).normal(5, 1, (10, 2))
    with pm.Model(coords={"row": range(10), "arm": ["p", "q"]}) as model:
        level = pmd.Normal("level", 0, 1e3, dims=("arm",))
        pmd.Normal(
            "y", level, 1, observed=pmd.Data("data", y, dims=("row", "arm")), dims=("row", "arm")
        )
    pooled = cb.fit(cb.Model.from_formula("y ~ level", {"level": 0}), y.ravel())
    tree = cb.sample(model, start=pooled, seed=1)
    assert_follows(tree.sel(arm="q"), "level", stats.norm(y[:, 1].mean(), 10**-0.5))
    means = tree["posterior"]["level"].to_numpy()[:, :, None]
    np.testing.assert_allclose(tree["log_likelihood"]["y"], stats.norm.logpdf(y, means))
    assert "left out" not in tree.attrs["notes"]


def test_match_reads_what_derive_reads():
    returns = cb.models.GARCH(1, 1).simulate(
        {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}, n=300, seed=1
    )
    fit = cb.fit(cb.models.GARCH(1, 1), returns)
    with pm.Model() as model:
        level = pm.Normal("level", 0, 1, shape=300)
        pm.Normal("ratio")
        pm.Normal("y", 0, pm.math.exp(level / 2), observed=returns.to_numpy())
    match = {"level": "log(mu)", "ratio": lambda p: p.alpha1 / p.beta1}
    start = match_fit(model, fit._solution, match, 1).point
    np.testing.assert_allclose(start["level"], np.log(fit.fitted))
    assert start["ratio"] == pytest.approx(fit.params["alpha1"] / fit.params["beta1"])
    with pytest.raises(cb.ClseBayesError, match="300 values"):
        cb.initvals(model, fit, match={"ratio": "mu"})


def test_compare_and_forecast_follow_a_match_and_a_nested_model():
    y = np.random.default_rng(1).normal(5, 1, 50)
    stated = cb.Model.from_formula("y ~ level", {"level": 1})
    fit = cb.fit(stated, y)
    with pm.Model(name="m") as nested:
        pm.Normal("y", pm.Flat("level"), 1, observed=y)
    with pm.Model() as logged:
        pm.Normal("y", pm.math.exp(pm.Flat("level")), 1, observed=y)
    for model, match in ((nested, None), (logged, {"level": "log(level)"})):
        tree = cb.sample(model, start=fit, match=match, seed=1)
        result = cb.compare(stated, y, "qle", external={"mine": tree})
        # The posterior's deviation is 1 / sqrt(50), and there are over 400 effective draws.
        error = 4 * 1.25 / (50 * 400) ** 0.5
        found = result.intervals["estimate"].sel(method="mine").item()
        assert found == pytest.approx(y.mean(), abs=error)
        for posterior in (tree, result.posteriors["mine"]):
            ahead = fit.forecast(1, posterior=posterior, seed=1)["mean"].item()
            assert ahead == pytest.approx(y.mean(), abs=error)


def test_a_long_random_walk_is_whitened_and_has_its_exact_posterior():
    y = np.random.default_rng(1).normal(0, 0.1, 300).cumsum() + 5
    with pm.Model() as model:
        level = pm.Normal("a", 5, 0.05)
        walk = pm.Flat("walk", shape=300)
        pm.Potential("steps", -50 * ((walk[1:] - walk[:-1]) ** 2).sum() - 50 * walk[0] ** 2)
        pm.Normal("y", level + walk, 1, observed=y)
    fit = cb.fit(cb.Model.from_formula("y ~ a", {"a": 0}), y)
    tree = cb.sample(model, start=fit, seed=1, groups=())
    steps = np.eye(300) - np.eye(300, k=-1)
    design = np.column_stack([np.ones(300), np.eye(300)])
    precision = design.T @ design + np.diag([400, *[0] * 300])
    precision[1:, 1:] += 100 * steps.T @ steps
    exact, draws = (
        np.linalg.solve(precision, design.T @ y + 2000 * np.eye(301)[0]),
        tree["posterior"]["walk"][..., 150],
    )
    assert draws.mean() == pytest.approx(exact[151], abs=4 * draws.std().item() / 400**0.5)
    assert tree["sample_stats"]["n_steps"].mean() < 64
