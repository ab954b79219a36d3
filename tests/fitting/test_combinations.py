"""Options that meet: several responses, weights, instruments, refits and their intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, stats

import clsebayes as cb

CLOSE = np.array([[1.0, 1.19], [1.19, 1.44]])


def pair(mean, names, **options):
    return cb.Model(mean=mean, parameters=dict.fromkeys(names, 1.0), response=("u", "v"), **options)


def lines(p, d):
    return [p.a * d.x, p.b * d.x]


SHARED = pair(lambda p, d: [p.a * d.x] * 2, "a", variance=lambda p, d: CLOSE.tolist())


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    x, errors = rng.normal(size=20), rng.multivariate_normal([0, 0], CLOSE, 20)
    return pd.DataFrame({"x": x, "u": x + errors[:, 0], "v": x + errors[:, 1]})


def test_hc3_of_correlated_responses_is_the_jackknife_over_terms(table):
    fit = cb.fit(SHARED, table)
    moves = [cb.fit(SHARED, table.drop(row)).params["a"] - fit.params["a"] for row in table.index]
    assert fit.se("hc3")["a"] == pytest.approx(np.linalg.norm(moves))


def test_hc0_and_hc2_of_correlated_responses_are_those_of_the_whitened_clusters(table):
    whitener = np.linalg.inv(np.linalg.cholesky(CLOSE))
    design = np.outer(table["x"], whitener.sum(axis=1))
    fit, total = cb.fit(SHARED, table), np.sum(design**2)
    errors = table[["u", "v"]].to_numpy() @ whitener.T - fit.params["a"] * design
    for kind, power in (("hc0", 0), ("hc2", -0.5)):
        scores = [
            x @ linalg.fractional_matrix_power(np.eye(2) - np.outer(x, x) / total, power) @ e
            for x, e in zip(design, errors, strict=True)
        ]
        assert fit.se(kind)["a"] == pytest.approx(np.linalg.norm(scores) / total)


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["model", "hc1", "hc2", "hc3"])
def test_a_short_var_has_the_t_intervals_of_each_equation(cov):
    y = np.random.default_rng(1).normal(size=(13, 4))
    fit = cb.fit(cb.models.VAR(1, list("abcd")), pd.DataFrame(y, columns=list("abcd")))
    kind = cov.upper().replace("MODEL", "nonrobust")
    single = sm.OLS(y[1:, 0], sm.add_constant(y[:-1])).fit(cov_type=kind, use_t=True)
    np.testing.assert_allclose(fit.conf_int(cov=cov)[:5], single.conf_int())


def test_a_dispersion_matrix_needs_enough_rows():
    y = pd.DataFrame(np.random.default_rng(1).normal(size=(10, 4)), columns=list("abcd"))
    model = cb.models.VAR(1, list("abcd"))
    assert cb.fit(model, y).converged
    with pytest.raises(cb.ClseBayesError, match="Too few rows"):
        cb.fit(model, y[:9])


def test_instruments_are_the_users_own_under_a_full_covariance(table):
    fit = cb.fit(SHARED, table, instruments={"a": lambda p, d: [d.x, 0 * d.x]})
    single = sm.OLS(table["u"], table["x"]).fit(cov_type="HC3")
    assert fit.params["a"] == pytest.approx(single.params["x"])
    assert fit.se("hc3")["a"] == pytest.approx(single.bse["x"])


def test_instruments_follow_the_variance_parameters_that_they_read():
    x = np.linspace(1, 10, 200)
    data = {"x": x, "y": 2 * x + x**1.5 * np.random.default_rng(1).normal(size=200)}
    model = cb.Model.from_formula("y ~ a * x", {"a": 1, "k": 0}, variance="x**k")
    found = cb.fit(model, data, instruments={"a": "x / x**k"})
    np.testing.assert_allclose(found.params, cb.fit(model, data).params, rtol=1e-6)


def test_a_variance_parameter_is_refused_beside_a_dispersion_matrix(table):
    model = pair(lines, "abk", variance=lambda p, d: np.exp(p.k * d.x), correlated=True)
    with pytest.raises(cb.ClseBayesError, match="dispersion matrix"):
        cb.fit(model, table)
    assert cb.fit(model, table, fixed={"k": 0.1}).converged


@pytest.mark.parametrize("kind", ["wald", "profile"])
def test_an_unweighted_clse_keeps_the_variance_that_the_models_weights_state(kind):
    path = cb.models.GaltonWatson().simulate({"m": 1.2}, 25, initial=50, seed=1)
    weighted, stated = (
        cb.fit(
            cb.Model.from_formula("y ~ m * y[-1]", {"m": 1}, **each), path, "clse", weights="none"
        )
        for each in ({"weights": "1 / y[-1]"}, {"variance": "y[-1]"})
    )
    x = path.to_numpy()[:-1]
    assert weighted.se()["m"] == pytest.approx(
        np.sqrt(weighted.dispersion * np.sum(x**3)) / (x @ x)
    )
    np.testing.assert_allclose(weighted.conf_int(kind=kind), stated.conf_int(kind=kind))


def test_a_refit_keeps_each_responses_own_weights(table):
    fit = cb.fit(pair(lines, "ab"), table, "clse", weights=lambda d: [1 + 0 * d.x, 0.01 + 0 * d.x])
    np.testing.assert_allclose(
        cb.refit(fit, "normal").se()[["a", "b"]], fit.se() * np.sqrt(38 / 40), rtol=1e-4
    )


def test_the_bootstrap_of_correlated_counts_keeps_their_correlation():
    covariance = [[100.0, 95.0], [95.0, 100.0]]
    model = pair(lambda p, d: [p.a * d.x] * 2, "a", variance=lambda p, d: covariance, dispersion=1)
    counts = np.random.default_rng(1).multivariate_normal([100, 100], covariance, 60).round()
    fit = cb.fit(model, pd.DataFrame(counts, columns=["u", "v"]).assign(x=1.0))
    found = fit.conf_int(kind="bootstrap", replicates=1999, seed=1)
    # The pivot is normal with the residuals' own spread, and its quantile has an error of 2.2%.
    spread = counts.mean(axis=1).std() / np.sqrt(fit._solution.precision.pearson[0])
    width = (found["upper"] - found["lower"]).item()
    assert width == pytest.approx(2 * 1.96 * spread / np.sqrt(60), rel=0.08)


def test_the_rivals_of_a_refit_are_maxima_of_its_own_likelihood():
    rng = np.random.default_rng(1)
    y = np.r_[rng.normal(5, 0.3, 16), rng.normal(12, 0.3, 15)]
    fit = cb.fit(cb.Model.from_formula("y ~ a", {"a": 1}), y)
    held = {"df": 2.1, "dispersion": 20.0}
    refit = cb.refit(fit, "student-t", fixed=held, start={"a": 12})
    best = optimize.minimize_scalar(
        lambda a: -stats.t.logpdf(y, 2.1, a, np.sqrt(20 * 0.1 / 2.1)).sum(), bounds=(4, 7)
    )
    assert fit.rivals().empty
    np.testing.assert_allclose(refit.rivals(), [[best.x, 2 * (refit.loglik + best.fun)]], rtol=1e-4)
    assert cb.refit(fit, "normal").rivals().empty


def test_a_refit_has_the_mirror_image_as_a_rival(table):
    fit = cb.fit(cb.Model.from_formula("u ~ a**2 * x", {"a": 1}), table)
    refit = cb.refit(fit, "normal")
    np.testing.assert_allclose(refit.rivals(), [[-refit.params["a"], 0]], atol=1e-6)


def test_a_variance_parameter_that_rests_on_a_few_terms_is_noted():
    model = cb.Model.from_formula("y ~ m * y[-1]", {"m": 1, "k": 1}, variance="y[-1]**k")
    path = cb.models.GaltonWatson().simulate({"m": 1.1}, 80, initial=50, seed=1)
    assert "'k' rests on fewer than 10 effective terms" in cb.fit(model, path, "clse").notes[0]
    assert not cb.fit(model, path).notes


def test_a_threshold_frozen_early_is_warned_of():
    model = cb.models.SETAR(1)
    path = model.simulate(
        dict(zip(model.names, [0.6, 0.3, -0.9, 0.3, 0], strict=True)), 150, seed=1
    )
    with pytest.warns(cb.ClseBayesWarning, match="cannot account for its error"):
        cb.fit(model, path, nuisance=cb.Nuisance("threshold", n0=40))
    final = cb.fit(model, path, nuisance=cb.Nuisance("threshold", "final"))
    np.testing.assert_allclose(final.se(), cb.fit(model, path).se())


def test_a_refit_keeps_a_dispersion_given_for_a_model_with_weights():
    model = cb.Model.from_formula("y ~ a", {"a": 1}, weights="w", dispersion=1)
    weights = np.linspace(0.5, 2.5, 20)
    y = np.random.default_rng(1).normal(0, 2 / np.sqrt(weights))
    refit = cb.refit(cb.fit(model, {"y": y, "w": weights}, dispersion=4), "normal")
    assert refit.se()["a"] == pytest.approx(np.sqrt(4 / weights.sum()), rel=1e-6)
