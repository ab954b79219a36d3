"""Means that round to their limit, covariates far from zero, and variances of 0."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import clsebayes as cb
from clsebayes.models.distributions import densities

DOSES = pd.DataFrame(
    {"dose": [0.5, 1, 2, 4, 8, 16, 100], "p": np.array([1, 4, 9, 14, 18, 20, 20]) / 20, "n": 20}
)
STEPS = np.arange(16.0)
NOISE = np.random.default_rng(0).normal(size=16)


def proportions(mean="expit(a + b*dose)", start=1.0):
    return cb.Model.from_formula(f"p ~ {mean}", {"a": start, "b": start}, variance="mu*(1-mu)/n")


@pytest.mark.parametrize("start", [0.0, 1.0, 20.0])
@pytest.mark.parametrize("mean", ["expit(a + b*dose)", "1 / (1 + exp(-a - b*dose))"])
def test_a_mean_that_rounds_to_one(mean, start):
    fit = cb.fit(proportions(mean, start), DOSES)
    assert_allclose(fit.params, [-1.92764, 0.61933], atol=1e-5)
    glm = sm.GLM(DOSES.p, sm.add_constant(DOSES.dose), sm.families.Binomial(), var_weights=DOSES.n)
    oracle = glm.fit(scale="X2", tol=1e-13)
    assert_allclose(fit.se(), oracle.bse, rtol=1e-5)
    assert np.isfinite(fit.residuals()).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "clse"}, {"divisor": "mu*(1-mu)"}],
)
def test_every_interval_is_that_of_a_dose_just_short_of_rounding(options):
    near = DOSES.replace({"dose": {100: 55}})
    fit, other = (cb.fit(proportions(), each, **options) for each in (DOSES, near))
    for kind in ("wald", "profile"):
        for cov in ("model", "hc3"):
            limits = fit.conf_int(kind=kind, cov=cov)
            assert np.isfinite(limits.loc["b", "lower"])
            assert_allclose(limits, other.conf_int(kind=kind, cov=cov), rtol=1e-2)
    assert np.isfinite(fit.conf_int(kind="bootstrap", replicates=39, seed=1)).all(axis=None)


def test_a_dose_that_kills_all_adds_nothing_to_a_profile_or_to_a_fit_with_a_fixed_slope():
    def results(data):
        fit = cb.fit(proportions(), data, dispersion=1)
        held = cb.fit(proportions(), data, dispersion=1, fixed={"b": 0.8})
        return [*fit.conf_int(kind="profile").to_numpy().ravel(), *held.params, *held.se()]

    assert_allclose(results(DOSES), results(DOSES[:6]), rtol=1e-4)


def test_two_step_weights_at_a_mean_that_rounds_to_one():
    fit, other = (cb.fit(proportions(), x, "clse", weights="two-step") for x in (DOSES, DOSES[:6]))
    assert_allclose(fit.params, other.params, rtol=1e-5)
    assert_allclose(fit.se("hc0"), other.se("hc0"), rtol=1e-5)


def test_a_mean_that_underflows_to_zero():
    data = {"x": [0, 1, 2, 3, 4, 5, 2000], "y": [95, 41, 12, 6, 1, 1, 0]}
    fit = cb.fit(cb.Model.from_formula("y ~ exp(a - b*x)", {"a": 1, "b": 1}, variance="mu"), data)
    oracle = sm.GLM(data["y"][:6], np.c_[np.ones(6), -STEPS[:6]], sm.families.Poisson()).fit()
    assert fit.nobs == 7
    assert_allclose(fit.params, oracle.params, rtol=1e-6)
    assert_allclose(cb.refit(fit, "poisson").se(), oracle.bse, rtol=1e-5)


def test_a_binomial_refit_of_a_mean_that_rounds_to_one():
    law = cb.Law("binomial", lambda z, p, d: densities.binomial(np.round(z * 20), 20, d.mu[0]))
    found = cb.refit(cb.fit(proportions(), DOSES), law)
    glm = sm.GLM(DOSES.p, sm.add_constant(DOSES.dose), sm.families.Binomial(), var_weights=DOSES.n)
    assert_allclose(found.params, glm.fit().params, rtol=1e-6)
    assert_allclose(found.se(), glm.fit().bse, rtol=1e-5)
    assert np.isfinite(found.conf_int(kind="profile")).all(axis=None)


def test_the_quasi_posterior_of_a_mean_that_rounds_to_one():
    fit = cb.fit(proportions(), DOSES, dispersion=1)
    model = cb.to_pymc(fit, "quasi", priors={"a": pm.Flat.dist(), "b": pm.Flat.dist()})
    outputs = [model.logp(), *model.replace_rvs_by_values([model["a"], model["b"]])]
    at = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    gaps = []
    for point in [(0.0, 0.0), (1.0, -2.0), (-1.0, 2.0)]:
        logp, a, b = at({each.name: x for each, x in zip(model.value_vars, point, strict=True)})
        odds = a + b * DOSES.dose
        gaps.append(logp - 20 * np.sum(DOSES.p * odds + special.log_expit(-odds)))
    assert np.ptp(gaps) < 1e-6


def test_a_variance_of_zero_is_blamed_on_its_value():
    data = {"x": [1, 2, 3, 4], "y": [1.1, 1.9, 3.2, 3.9], "sd": [0.1, 0.2, 0, 0.1]}
    model = cb.Model.from_formula("y ~ a + b*x", {"a": 1, "b": 1}, variance="sd^2")
    with pytest.raises(cb.ClseBayesError, match=r"variance is 0 at row 3, where sd = 0") as caught:
        cb.fit(model, data)
    assert "start" not in str(caught.value).lower()


def formula(mean, names, **statement):
    return cb.Model.from_formula(f"y ~ {mean}", dict.fromkeys(names, 1.0), **statement)


GROWTH = 10 * np.exp(0.2 * STEPS) * (1 + 0.03 * NOISE)


@pytest.mark.parametrize(
    ("model", "y", "origin", "name"),
    [
        (cb.models.Regression("exponential"), GROWTH, 2005, "rate"),
        (cb.models.Regression("exponential", variance_power=2), GROWTH[::-1], 2005, "rate"),
        (cb.models.Regression("logistic"), special.expit(STEPS - 7) + NOISE / 50, 1.7e9, "rate"),
        (formula("a*exp(b*x)", "ab"), GROWTH, 2005, "b"),
        (formula("exp(a + b*x)", "ab", variance="mu"), GROWTH, 1.7e9, "b"),
        (formula("expit(a + b*x)", "ab", variance="mu*(1-mu)"), GROWTH / 300, 2005, "b"),
        (formula("a + b*x + c*x^2 + g*x^3", "abcg"), GROWTH, 2005, "g"),
    ],
)
def test_a_covariate_far_from_zero_gives_the_slope_that_a_shifted_one_does(model, y, origin, name):
    def results(x):
        fit = cb.fit(model, {"x": x, "y": y})
        refit = cb.refit(fit, "normal")
        assert (fit.se() > 0).all()
        assert np.isfinite(fit.se()).all()
        return [
            *(fit.params[name], fit.se()[name], fit.se("hc3")[name]),
            *fit.conf_int(kind="profile").loc[name],
            *fit.conf_int(kind="bootstrap", replicates=39, seed=1).loc[name],
            *(refit.params[name], refit.se()[name]),
        ]

    assert_allclose(results(origin + STEPS), results(STEPS), rtol=1e-3)


@pytest.mark.parametrize("model", [cb.models.Regression(), formula("a*exp(b*x)", "ab")])
@pytest.mark.parametrize("x", [2005 + STEPS / 3, 1.7e9 + 86400 * STEPS])
def test_a_scale_that_no_float_holds_brings_advice_to_shift(model, x):
    with pytest.raises((cb.ClseBayesError, cb.ClseBayesWarning), match=r"[Ss]hift 'x'"):
        cb.fit(model, {"x": x, "y": GROWTH})


@pytest.mark.filterwarnings("ignore:The estimate of 'b' is on its upper bound")
def test_a_refit_on_a_bound_has_the_errors_of_the_others_given_it():
    model = cb.Model.from_formula("y ~ exp(a + b*x)", {"a": 1, "b": 0}, bounds={"b": (0, 0.19)})
    counts = np.round(GROWTH)
    found = cb.refit(cb.fit(model, {"x": STEPS, "y": counts}), "poisson")
    assert found.flags["b"] == "on upper bound"
    assert found.se()["a"] == pytest.approx(counts.sum() ** -0.5, rel=1e-6)
    assert found.conf_int().loc["b", "lower"] < 0.19


@pytest.mark.parametrize("law", [None, "normal"])
def test_the_profile_of_a_tiny_factor_is_that_of_its_logarithm(law):
    year = np.arange(1990.0, 2021)
    noise = 1 + 0.05 * np.random.default_rng(1).normal(size=len(year))
    data, limits = {"x": year, "y": 5 * np.exp(0.2 * (year - 1990)) * noise}, []
    for mean, start in (("a * exp(b * x)", 1e-172), ("exp(a + b * x)", -396)):
        fit = cb.fit(cb.Model.from_formula(f"y ~ {mean}", {"a": start, "b": 0.2}), data)
        limits.append((cb.refit(fit, law) if law else fit).conf_int(kind="profile").loc["a"])
    np.testing.assert_allclose(np.log(limits[0]), limits[1], rtol=1e-7)
