import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import clsebayes as cb
from clsebayes.estimation import residuals
from clsebayes.inference import bootstrap, resampling

GALTON_WATSON = cb.models.GaltonWatson()
LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
COUNTS = cb.Model.from_formula("y ~ a + b * y[-1]", {"a": 1, "b": 0.1}, variance="mu")
M3 = {"K": 1e8, "S": 1e6, "alpha": 0.3}
REGIMES = {"low_intercept": 0.6, "low_ar1": 0.3, "high_intercept": -0.4, "high_ar1": 0.3}
KINDS = ("wald", "profile", "bootstrap")


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
        return function(*arguments, **options)


def line(slope=2.0, n=20, seed=1):
    x = np.linspace(-1, 1, n)
    return pd.DataFrame({"x": x, "y": 1 + slope * x + np.random.default_rng(seed).normal(size=n)})


def decay(unit=1.0):
    x = np.linspace(0, 4, 12)
    y = 5 * np.exp(-0.8 * x) + np.random.default_rng(1).normal(0, 0.5, 12)
    model = cb.Model.from_formula("y ~ a * exp(-b * x)", {"a": 4, "b": 1 / unit})
    return cb.fit(model, {"x": x * unit, "y": y}), x, y


def test_the_profile_of_a_linear_model_is_its_t_interval():
    fit = cb.fit(LINE, line())
    assert_allclose(fit.conf_int(0.9, "profile"), fit.conf_int(0.9), rtol=1e-8)
    assert "profile of the sum of squares" in str(fit.summary(kind="profile"))


def test_the_profile_of_the_sum_of_squares_agrees_with_lmfit():
    import lmfit

    fit, x, y = decay()
    solver = lmfit.Minimizer(
        lambda p: p["a"] * np.exp(-p["b"] * x) - y, lmfit.create_params(a=4, b=1)
    )
    other = lmfit.conf_interval(solver, solver.minimize(), sigmas=[0.95])
    expected = [[other[name][0][1], other[name][-1][1]] for name in "ab"]
    assert_allclose(fit.conf_int(kind="profile"), expected, rtol=2e-4)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_convert_with_the_units(unit, kind):
    plain, scaled = (decay(x)[0].conf_int(kind=kind, replicates=99, seed=1) for x in (1, unit))
    assert_allclose(scaled.mul([1, unit], axis=0), plain, rtol=1e-5)


def test_the_score_interval_of_a_proportion_is_wilsons():
    model = cb.Model.from_formula(
        "y ~ q", {"q": 0.5}, variance="mu * (1 - mu)", dispersion=1, bounds={"q": (0, 1)}
    )
    fit = cb.fit(model, [1] * 3 + [0] * 17)
    expected = stats.binomtest(3, 20).proportion_ci(method="wilson")
    assert_allclose(fit.conf_int(kind="profile").loc["q"], expected, rtol=1e-6)


def test_the_score_of_an_unweighted_clse_has_the_models_own_variance():
    x = np.linspace(1, 9, 15)
    y = np.random.default_rng(1).poisson(2 * x)
    model = cb.Model.from_formula("y ~ b * x", {"b": 1}, variance="mu", dispersion=1)
    fit = cb.fit(model, {"x": x, "y": y}, "clse")
    for b, sign in zip(fit.conf_int(kind="profile").loc["b"], (1, -1), strict=True):
        score = np.sum(x * (y - b * x)) / np.sqrt(np.sum(x**2 * b * x))
        assert score == pytest.approx(sign * stats.norm.ppf(0.975), rel=1e-6)


@pytest.mark.parametrize("cov", ["hc0", "hc3"])
def test_the_robust_score_of_a_linear_model_gives_its_robust_interval(cov):
    fit = cb.fit(LINE, line())
    assert_allclose(fit.conf_int(kind="profile", cov=cov), fit.conf_int(cov=cov), rtol=1e-7)


def test_the_profile_of_a_refit_inverts_the_likelihood_ratio():
    y = np.random.default_rng(1).normal(3, 2, 12)
    result = cb.refit(cb.fit(cb.Model.from_formula("y ~ m", {"m": 0}), y), "normal")
    limits, critical = result.conf_int(kind="profile"), stats.chi2.ppf(0.95, 1)
    half = y.std() * np.sqrt(np.expm1(critical / 12))
    assert_allclose(limits.loc["m"], [y.mean() - half, y.mean() + half], rtol=1e-6)
    ratio = y.var() / limits.loc["dispersion"]
    assert_allclose(12 * (ratio - 1 - np.log(ratio)), critical, rtol=1e-5)


def test_a_limit_that_runs_to_infinity_is_reported():
    x = np.arange(1.0, 11)
    y = 30 * x / (25 + x) + np.random.default_rng(1).normal(0, 0.8, 10)
    model = cb.Model.from_formula(
        "y ~ a * x / (1 + x / K)", {"a": 1, "K": 20}, bounds={"K": (0, None)}
    )
    fit = cb.fit(model, {"x": x, "y": y})
    straight = np.sum(y**2) - (x @ y) ** 2 / (x @ x)
    assert straight / fit.dispersion - 8 < stats.t.ppf(0.995, 8) ** 2
    limits = fit.conf_int(0.99, "profile")
    assert 0 < limits.loc["K", "lower"] < limits.loc["K", "upper"] == np.inf
    # At the lower limit of a, the best K is infinite too.
    squares = np.sum((y - limits.loc["a", "lower"] * x) ** 2)
    assert squares / fit.dispersion - 8 == pytest.approx(stats.t.ppf(0.995, 8) ** 2, rel=1e-4)
    assert "upper limit of 'K' is infinite" in " ".join(limits.attrs["notes"])


def test_a_limit_stops_where_the_model_is_undefined():
    x = np.linspace(0, 1, 8)
    y = np.sqrt(1.2 - x) + 0.3 * (-1) ** np.arange(1, 9)
    fit = cb.fit(cb.Model.from_formula("y ~ sqrt(a - x)", {"a": 2}), {"x": x, "y": y})
    limits = fit.conf_int(0.999, "profile")
    assert limits.loc["a", "lower"] == pytest.approx(1, abs=1e-4)
    assert "stops being defined" in limits.attrs["notes"][0]


@pytest.mark.parametrize("kind", KINDS)
def test_an_estimate_on_a_bound_gets_its_profile_interval(kind):
    data = line(slope=-0.7)
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1}, bounds={"b": (0, None)})
    fit = quietly(cb.fit, model, data)
    limits = fit.conf_int(kind=kind, replicates=99, seed=1)
    free, reach = np.polyfit(data.x, data.y, 1)[0], stats.t.ppf(0.975, 18) * fit.se()["b"]
    assert list(limits.columns) == ["lower", "upper"]
    assert_allclose(limits.loc["b"], [0, free + np.hypot(free, reach)], rtol=1e-5)
    if kind != "profile":
        assert "so it has its profile interval" in " ".join(limits.attrs["notes"])
        assert limits.attrs["notes"][-1] in fit.summary(kind=kind, replicates=99, seed=1).notes
    batch = cb.fit_many(model, [data.y], covariates={"x": data.x})
    assert batch["flag"].values.tolist() == [["", "on lower bound"]]


@pytest.mark.parametrize("kind", KINDS)
def test_a_threshold_gets_the_interval_of_its_own_limit_law(kind):
    model = cb.models.SETAR(1)
    y = model.simulate({**REGIMES, "threshold": 0}, 200, initial=0, seed=1).to_numpy()
    fit = cb.fit(model, y)
    past, now = y[:-1], y[1:]
    candidates = np.unique(fit._solution.parameters[-1].candidates(fit._solution.problem.terms))
    squares = np.array(
        [
            sum(np.polyfit(past[side], now[side], 1, full=True)[1][0] for side in (low, ~low))
            for low in past <= candidates[:, None]
        ]
    )
    critical = optimize.brentq(lambda x: (1 - np.exp(-x / 2)) ** 2 - 0.95, 1, 20)
    kept = np.flatnonzero(200 * np.log(squares / squares.min()) <= critical)
    limits = fit.conf_int(kind=kind, replicates=99, seed=1)
    assert_allclose(limits.loc["threshold"], candidates[[kept[0], kept[-1] + 1]])
    batch = cb.fit_many(model, [y]).sel(parameter="threshold")
    assert batch["flag"].item() == "searched"
    assert batch["interval"].isnull().all()


@pytest.mark.parametrize("kind", KINDS)
def test_an_undetermined_parameter_has_no_interval_and_the_others_keep_theirs(kind):
    model = cb.Model.from_formula("y ~ c + a * b * x", {"c": 0, "a": 1, "b": 1})
    limits = quietly(cb.fit, model, line()).conf_int(kind=kind, replicates=99, seed=1)
    expected = cb.fit(LINE, line()).conf_int(kind=kind, replicates=99, seed=1)
    assert limits.loc[["a", "b"]].isna().all(axis=None)
    assert_allclose(limits.loc["c"], expected.loc["a"], rtol=1e-6)
    assert "no interval for 'a'" in " ".join(limits.attrs["notes"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_that_did_not_converge_has_no_intervals_and_says_why(kind):
    model = cb.Model.from_formula("y ~ a * exp(b * x)", {"a": 30, "b": -4})
    limits = quietly(cb.fit, model, line(), max_iter=1).conf_int(kind=kind)
    assert limits.isna().all(axis=None)
    assert "did not converge" in limits.attrs["notes"][0]


@pytest.mark.parametrize("kind", ["profile", "bootstrap"])
def test_intervals_account_for_a_nuisance_as_the_errors_do(kind):
    model = cb.models.PCR("M3")
    path = model.simulate(M3, 40, initial=100, seed=1)
    fit = cb.fit(model, path, nuisance=cb.Nuisance(["S", "alpha"], "updated", n0=30))
    for each in (fit, fit.given_nuisance()):
        found, wald = (
            each.conf_int(kind=name, replicates=199, seed=1).diff(axis=1)["upper"]
            for name in (kind, "wald")
        )
        assert_allclose(found, wald, rtol=0.3 if kind == "bootstrap" else 0.01)


def test_the_bootstrap_of_a_normal_mean_finds_students_t():
    y = np.random.default_rng(1).normal(size=5)
    result = cb.refit(cb.fit(cb.Model.from_formula("y ~ m", {"m": 0}), y), "normal")
    lower, upper = result.conf_int(kind="bootstrap", replicates=9999, seed=1).loc["m"]
    level = 2 * stats.t.cdf((upper - lower) / 2 / stats.sem(y), 4) - 1
    assert level == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 9999))


def test_a_seed_repeats_the_bootstrap_and_leaves_the_global_state_alone():
    fit, before = cb.fit(LINE, line()), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (fit.conf_int(kind="bootstrap", seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize("dispersion", [0.4, 4.0])
def test_counts_are_drawn_as_counts_with_the_estimated_dispersion(dispersion):
    rng, y = np.random.default_rng(1), [20]
    for _ in range(300):
        mean = 10 + 0.5 * y[-1]
        few = rng.binomial(round(mean / 0.6), 0.6)
        y.append(few if dispersion < 1 else rng.poisson(rng.gamma(mean / 3, 3)))
    model = cb.Model.from_formula(
        "y ~ a + b * y[-1]", {"a": 1, "b": 0}, variance="mu", laws="poisson"
    )
    fit = cb.fit(model, y)
    source = resampling.choose(fit._solution, "model")
    standard = residuals.implied_residuals(fit._solution, source.law, fit._solution.point)
    drawn = standard[..., 0] * np.sqrt(fit.fitted.to_numpy()) + fit.fitted.to_numpy()
    assert_allclose(drawn, np.round(drawn), atol=1e-9)
    assert np.mean(standard**2) == pytest.approx(fit.dispersion, rel=0.06)
    found = bootstrap.rerun(fit._solution, "model", 400, 1)
    assert_allclose(found.estimate.std(axis=0), fit.se(), rtol=4 / np.sqrt(800))


def test_a_robust_bootstrap_keeps_the_variances_that_the_model_misses():
    data = line(n=200).assign(y=lambda t: (t.y - 1 - 2 * t.x) * t.x**2)
    fit = cb.fit(LINE, data)
    assert fit.se("hc0")["b"] > 1.3 * fit.se()["b"]
    found = bootstrap.rerun(fit._solution, "hc3", 800, 1)
    assert_allclose(found.estimate.std(axis=0), fit.se("hc0"), rtol=4 / np.sqrt(1600))


def test_a_bootstrap_keeps_the_window_and_the_gaps():
    y = COUNTS.simulate({"a": 3, "b": 0.5}, 300, initial=6, law="poisson", seed=1).astype(float)
    fit = cb.fit(COUNTS, y.mask((y.index > 220) & (y.index < 260)), window=140)
    found = bootstrap.rerun(fit._solution, "model", 300, 1)
    assert fit.nobs == 100
    assert_allclose(np.median(found.se, axis=0), fit.se(), rtol=0.1)


def test_a_bootstrap_passes_over_terms_of_weight_zero():
    weights = np.where(np.arange(200) % 50, np.linspace(1, 9, 200), 0)
    fit = cb.fit(LINE, line(n=200), "clse", weights=weights)
    found = bootstrap.rerun(fit._solution, "model", 800, 1)
    assert_allclose(found.estimate.std(axis=0), fit.se(), rtol=4 / np.sqrt(1600))


def test_a_threshold_can_be_the_only_free_parameter():
    model = cb.models.SETAR(1)
    y = model.simulate({**REGIMES, "threshold": 0}, 100, initial=0, seed=1).to_numpy()
    fit = cb.fit(model, y, fixed=REGIMES)
    candidates = np.unique(fit._solution.parameters[-1].candidates(fit._solution.problem.terms))
    errors = y[1:] - 0.3 * y[:-1] - np.where(y[:-1] <= candidates[:, None], 0.6, -0.4)
    assert fit.params.item() == candidates[np.sum(errors**2, axis=1).argmin()]
    lower, upper = fit.summary().table.loc["threshold", ["lower", "upper"]]
    assert lower <= fit.params.item() < upper


def test_a_delay_is_noted_only_if_the_data_leave_it_open():
    model = cb.models.SETAR(1, delay=[1, 2])
    y = model.simulate({**REGIMES, "threshold": 0, "delay": 2}, 300, initial=[0, 0], seed=1)
    limits = cb.fit(model, y).conf_int()
    assert list(limits.loc["delay"]) == [2, 2]
    assert not any("'delay' reaches" in each for each in limits.attrs["notes"])
    same = dict.fromkeys(REGIMES, 0.3)
    notes = " ".join(cb.fit(model, y, fixed=same).conf_int().attrs["notes"])
    assert "none of the values of 'delay' searched, 1 to 2" in notes
    assert "'threshold' reaches the end" in notes


def test_extinct_replicates_are_counted():
    fit = cb.fit(GALTON_WATSON, [1, 2, 2, 5, 6, 11, 13, 23, 30, 52, 70])
    limits = cb.refit(fit).conf_int(kind="bootstrap", replicates=2000, seed=1)
    dead = 0.0
    for _ in range(9):
        dead = np.exp(fit.params["m"] * (dead - 1))
    assert limits.attrs["extinct"] / 2000 == pytest.approx(dead, abs=4 * np.sqrt(0.25 / 2000))
    assert f"{limits.attrs['extinct']} paths died out" in limits.attrs["notes"][0]


def test_replicates_that_leave_the_models_domain_are_counted_and_the_rest_stand():
    model = cb.Model.from_formula("y ~ a * sqrt(y[-1])", {"a": 1})
    y = np.abs(np.random.default_rng(1).normal(1, 0.5, 30)) + 0.01
    with pytest.warns(cb.ClseBayesWarning, match="could not be simulated or fitted"):
        limits = cb.fit(model, y).conf_int(kind="bootstrap", seed=1)
    assert 100 < limits.attrs["failed"] < 950
    assert np.isfinite(limits).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "profil"}, "Did you mean 'profile'"),
        ({"kind": "profile", "cov": "opg"}, "Unknown covariance"),
        ({"kind": "bootstrap", "replicates": 10}, "at least 39"),
        ({"kind": "bootstrap", "replicates": 10**12}, "past the limit"),
        ({"kind": "bootstrap", "seed": "one"}, "seed must be"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.fit(LINE, line()).conf_int(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "n", "initial", "method"),
    [
        (GALTON_WATSON, {"m": 1.5}, 20, 3, "qle"),
        (cb.models.PCR("M1"), {"K": 1e4}, 40, 100, "clse"),
        (cb.models.ARMAX(1, 0), {"intercept": 0, "ar1": 0.6}, 40, 0, "qle"),
    ],
)
def test_profile_and_bootstrap_intervals_cover(model, truth, n, initial, method):
    # At a level of a half, a wrong width shows with the fewest paths.
    values, hits = pd.Series(truth), []
    for seed in range(150):
        path = model.simulate(truth, n, initial=initial, seed=seed)
        if path.iloc[-1]:
            fit = cb.fit(model, path, method)
            limits = [fit.conf_int(0.5, kind, replicates=19, seed=[seed, 1]) for kind in KINDS[1:]]
            hits.append([values.between(each.lower, each.upper) for each in limits])
    assert_allclose(np.mean(hits, axis=0), 0.5, atol=3.5 * np.sqrt(0.25 / len(hits)))
