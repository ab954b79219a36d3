import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.errors import ClseBayesError, OptionError

LEVEL = cb.Model.from_formula("y ~ a", {"a": 0})
AR = cb.Model.from_formula("y ~ c + b * y[-1]", {"c": 0, "b": 0})


def one_way(seed, spread, groups=6, size=5):
    rng = np.random.default_rng(seed)
    y = 3 + spread * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))
    return y, pd.DataFrame({"y": y.ravel(), "site": np.arange(groups).repeat(size)})


def log_linear(draw):
    rng = np.random.default_rng(5)
    intercept, y = rng.normal(2.5, 0.5, 300), [np.ones(300)]
    for _ in range(30):
        y.append(draw(rng, np.exp(intercept) * np.sqrt(y[-1] + 1)))
    return {"site": np.arange(300).repeat(8), "y": np.ravel(y[-8:], "F")}


def test_orange_has_the_values_of_nlme(orange):
    fit = cb.fit(*orange, group="Tree", random=["Asym"])
    np.testing.assert_allclose(fit.params, [191.05, 722.56, 344.17, 31.48], rtol=2e-4)
    assert np.sqrt(fit.dispersion) == pytest.approx(7.846, rel=2e-4)
    # nlme's errors rest on the maximum likelihood spread, which five trees put too low.
    np.testing.assert_allclose(fit.se()[:3], [16.15, 35.15, 27.15], rtol=0.07)
    effects, data = fit.group_effects, orange[1]
    curve = effects["Asym"][data.Tree].values / (1 + np.exp((722.56 - data.age) / 344.17))
    np.testing.assert_allclose(fit.fitted, curve, rtol=1e-4)
    assert fit.model is orange[0]


@pytest.mark.parametrize("spread", [2.0, 1e3, 1e7])
def test_balanced_groups_give_the_t_interval_of_their_means(spread):
    y, data = one_way(0, spread)
    fit, means = cb.fit(LEVEL, data, group="site", random="a"), y.mean(axis=1)
    within = y.var(axis=1, ddof=1).mean()
    expected = stats.t.interval(0.95, 5, means.mean(), stats.sem(means))
    for cov in ("model", "cluster"):
        np.testing.assert_allclose(fit.conf_int(cov=cov).loc["a"], expected, rtol=1e-5)
    assert fit.dispersion == pytest.approx(within, rel=1e-5)
    assert fit.params["sd_a"] ** 2 == pytest.approx(means.var(ddof=1) - within / 5, rel=1e-5)
    shrunk = means.mean() + (1 - within / 5 / means.var(ddof=1)) * (means - means.mean())
    np.testing.assert_allclose(fit.group_effects["a"], shrunk, rtol=1e-5)


def test_the_profile_and_the_bootstrap_of_balanced_groups_are_that_t_interval_too():
    y, data = one_way(0, 2.0)
    fit, means = cb.fit(LEVEL, data, group="site", random="a"), y.mean(axis=1)
    expected = stats.t.interval(0.95, 5, means.mean(), stats.sem(means))
    np.testing.assert_allclose(fit.conf_int(kind="profile").loc["a"], expected, rtol=1e-5)
    # The share of t(5) below the k-th of n sorted draws is a beta variable.
    limits = fit.conf_int(0.8, "bootstrap", replicates=149, seed=1)
    quantile = (limits.loc["a", "upper"] - means.mean()) / stats.sem(means)
    assert 0.001 < stats.beta.cdf(2 * stats.t.cdf(quantile, 5) - 1, 120, 30) < 0.999
    assert limits.loc["sd_a"].equals(fit.conf_int(0.8).loc["sd_a"])


def test_the_profile_with_random_effects_follows_a_change_of_parameter(uneven):
    stated = [cb.Model.from_formula(f"y ~ a + {b} * x", {"a": 0, "b": 1}) for b in ("b", "exp(b)")]
    plain, logged = (cb.fit(model, uneven, group="site", random="a") for model in stated)
    limits = logged.conf_int(kind="profile").loc["b"]
    np.testing.assert_allclose(np.exp(limits), plain.conf_int().loc["b"], rtol=1e-4)


def test_a_spread_that_dwarfs_the_noise_has_the_likelihood_interval_of_a_normal_sample():
    y, data = one_way(1, 1e4)
    ratios = y.mean(axis=1).var(ddof=1) / (
        cb.fit(LEVEL, data, group="site", random="a").conf_int().loc["sd_a"] ** 2
    )
    np.testing.assert_allclose(5 * (ratios - 1 - np.log(ratios)), stats.chi2.ppf(0.95, 1), 1e-4)


def test_groups_with_equal_means_have_a_spread_of_zero():
    y, data = one_way(2, 0.0)
    data["y"] = (y - 0.9 * y.mean(axis=1, keepdims=True)).ravel()
    fit = cb.fit(LEVEL, data, group="site", random="a")
    assert fit.params.tolist() == pytest.approx([data.y.mean(), 0])
    assert fit.se()["a"] == pytest.approx(data.y.sem(), rel=1e-5)
    lower, upper = fit.conf_int().loc["sd_a"]
    assert lower == 0 < upper < 1
    assert any("estimated as 0" in each for each in fit.notes)


@pytest.mark.parametrize("restricted", [True, False])
def test_independent_effects_in_unequal_groups_agree_with_statsmodels(line, uneven, restricted):
    api = pytest.importorskip("statsmodels.formula.api")
    other = api.mixedlm("y ~ x", uneven, groups="site", re_formula="1", vc_formula={"b": "0 + x"})
    other = other.fit(reml=restricted, method="bfgs", gtol=1e-7)
    fit = cb.fit(line, uneven, group="site", random=[["a"], ["b"]])
    fit = fit if restricted else cb.refit(fit, "normal")
    expected = [*other.fe_params, *np.sqrt([other.cov_re.iloc[0, 0], other.vcomp[0]])]
    np.testing.assert_allclose(fit.params[["a", "b", "sd_a", "sd_b"]], expected, rtol=1e-4)
    modes = pd.DataFrame(other.random_effects).T.loc[fit.group_effects.index]
    np.testing.assert_allclose(fit.group_effects[["effect_a", "effect_b"]], modes, atol=1e-4)


def test_a_bounded_parameter_varies_on_the_log_scale(uneven):
    data = uneven.assign(y=uneven.y + 20)
    bounded = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 0}, bounds={"a": (0, None)})
    logged = cb.Model.from_formula("y ~ exp(a) + b * x", {"a": 1, "b": 0})
    first, second = (cb.fit(each, data, group="site", random="a") for each in (bounded, logged))
    np.testing.assert_allclose(np.log(first.params["a"]), second.params["a"], rtol=1e-5)
    np.testing.assert_allclose(first.conf_int()[1:], second.conf_int()[1:], rtol=1e-4)


def test_a_state_with_a_random_rate_runs_on_through_a_gap():
    rng, steps = np.random.default_rng(3), np.arange(1.0, 9)
    y = rng.normal(2, 0.5, (6, 1)) * steps + rng.normal(size=(6, 8))
    data = pd.DataFrame({"site": np.arange(6).repeat(8), "t": np.tile(steps, 6), "y": y.ravel()})
    data = data.drop([3, 12, 13, 29])
    summed = cb.Model.from_formula("y ~ total", {"b": 1}, states={"total": "total[-1] + b"})
    line = cb.Model.from_formula("y ~ b * t", {"b": 1})
    fits = [cb.fit(model, data, group="site", time="t", random="b") for model in (summed, line)]
    np.testing.assert_allclose(fits[0].conf_int(), fits[1].conf_int(), rtol=1e-6)
    drawn = [fit.conf_int(0.8, "bootstrap", replicates=9, seed=1) for fit in fits]
    assert np.isfinite(drawn).all()


def test_short_panels_recover_the_slope_and_a_treatment(ar_panel):
    data = ar_panel(np.random.default_rng(5), 2000, 4)
    data["arm"] = data.site % 2
    data["y"] += data.arm * 0.3 / (1 - 0.5)
    fit = cb.fit(AR, data, group="site", by={"c": "arm"}, random="c")
    assert fit.se()["b"] < 0.03  # against a bias of 0.3 with an intercept for each site
    assert (abs(fit.params - [1, 1.3, 0.5, 0.1]) < 3.5 * fit.se()).all()


@pytest.mark.parametrize(
    "formula",
    [
        "log(y) ~ c + b * log(y[-1])",
        "log(y) ~ log(y[-1]^b) + c",
        "log(y / y[-1]) ~ c + (b - 1) * log(y[-1])",
    ],
)
def test_a_panel_stated_in_logarithms_is_that_of_the_logarithms(ar_panel, formula):
    logs = ar_panel(np.random.default_rng(5), 60, 7, spread=0.6)
    model = cb.Model.from_formula(formula, {"c": 1, "b": 0.5})
    found = cb.fit(model, logs.assign(y=np.exp(logs.y)), group="site", random="c")
    expected = cb.fit(AR, logs, group="site", random="c")
    np.testing.assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-4)


@pytest.mark.parametrize(
    "mean", ["exp(c + b * log(y[-1] + 1))", "(y[-1] + 1) * exp(c + (b - 1) * log(y[-1] + 1))"]
)
def test_a_log_linear_panel_recovers_its_slope(mean):
    data = log_linear(lambda rng, mean: mean * rng.gamma(25, 1 / 25, len(mean)))
    model = cb.Model.from_formula(f"y ~ {mean}", {"c": 2, "b": 0.5}, variance="mu^2")
    fit = cb.fit(model, data, group="site", random="c")
    assert abs(fit.params["b"] - 0.5) < 3.5 * fit.se()["b"] < 0.15


def test_a_short_panel_with_uneven_noise_is_reported():
    formula = "y ~ exp(c + b * log(y[-1] + 1))"
    model = cb.Model.from_formula(formula, {"c": 2, "b": 0.5}, variance="mu")
    with pytest.warns(cb.ClseBayesWarning, match="only about 7 steps"):
        cb.fit(model, log_linear(np.random.Generator.poisson), group="site", random="c")


def test_a_fixed_dispersion_that_is_too_small_is_reported():
    y, data = one_way(1, 1.0, groups=10, size=20)
    within = y.var(axis=1, ddof=1).mean()
    with pytest.warns(cb.ClseBayesWarning, match=f"residuals put it at {within:.4g}.*'cluster'"):
        cb.fit(LEVEL, data, group="site", random="a", dispersion=0.2)
    assert not cb.fit(LEVEL, data, group="site", random="a", dispersion=1).notes


def test_a_variance_parameter_is_recovered():
    rng = np.random.default_rng(6)
    site, x = np.arange(300).repeat(6), rng.uniform(1, 5, 1800)
    y = 1 + rng.normal(size=300)[site] + x + 0.3 * x * rng.normal(size=1800)
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1, "k": 1}, variance="x^k")
    fit = cb.fit(model, {"site": site, "x": x, "y": y}, group="site", random="a")
    assert (abs(fit.params - [1, 1, 2, 1]) < 3.5 * fit.se()).all()


@pytest.mark.parametrize(
    "work",
    [
        lambda fit: fit.conf_int(kind="grid"),
        lambda fit: fit.se("hc3"),
        lambda fit: fit.rivals(),
        lambda fit: fit.estimate_path(),
        lambda fit: fit.conditions(),
    ],
)
def test_what_would_take_the_effects_as_known_refuses(line, uneven, work):
    with pytest.raises(OptionError, match="random"):
        work(cb.fit(line, uneven, group="site", random="a"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"group": None}, "needs the groups"),
        ({"random": "aa"}, "Did you mean 'a'"),
        ({"random": {"a": 1}}, "names of parameters"),
        ({"fixed": {"a": 1}}, "cannot vary at random"),
        ({"by": {"a": "site"}}, "either by= or random="),
        ({"group": "x"}, "more observations than random effects"),
        ({"group": "half"}, "at least 3 groups"),
        ({"divisor": "1 + x^2"}, "Cannot combine random= with divisor="),
    ],
)
def test_what_cannot_vary_says_why(line, uneven, options, cause):
    data = uneven.assign(half=uneven.site % 2)
    with pytest.raises(ClseBayesError, match=cause):
        cb.fit(line, data, **{"group": "site", "random": "a", **options})
