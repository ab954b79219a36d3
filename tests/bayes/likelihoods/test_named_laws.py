"""The binomial, gamma and log-normal laws, against statsmodels and SciPy."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import clsebayes as cb

X = np.linspace(-1, 1, 40)
TRIALS = np.random.default_rng(0).integers(1, 30, 40)
COUNT = ("y ~ n * expit(a + b * x)", "mu * (1 - mu / n)", "binomial(n)")
SHARE = ("y ~ expit(a + b * x)", "mu * (1 - mu) / n", "binomial-proportion(n)")
GAMMA, LOG_NORMAL = (("y ~ exp(a + b * x)", "mu**2", each) for each in ("gamma", "log-normal"))


def model_of(text, variance, law):
    return cb.Model.from_formula(text, {"a": 0, "b": 0}, variance=variance, laws=law)


@pytest.mark.parametrize("stated", [COUNT, SHARE])
def test_a_binomial_refit_is_logistic_regression(stated):
    hits = np.random.default_rng(1).binomial(TRIALS, 1 / (1 + np.exp(-2 * X)))
    y = hits if stated is COUNT else np.round(hits / TRIALS, 3)
    refit = cb.refit(cb.fit(model_of(*stated), {"x": X, "n": TRIALS, "y": y}))
    both = np.column_stack([hits, TRIALS - hits])
    peer = sm.GLM(both, sm.add_constant(X), sm.families.Binomial()).fit()
    np.testing.assert_allclose([refit.params, refit.se()], [peer.params, peer.bse], rtol=1e-4)
    assert refit.loglik == pytest.approx(peer.llf)


def test_gamma_and_log_normal_refits():
    y = np.random.default_rng(1).gamma(4, np.exp(1 + X) / 4)
    fit, design = cb.fit(model_of(*GAMMA), {"x": X, "y": y}), sm.add_constant(X)
    refit = cb.refit(fit)
    peer = sm.GLM(y, design, sm.families.Gamma(sm.families.links.Log())).fit()
    np.testing.assert_allclose(refit.params[:2], peer.params, rtol=1e-5)
    phi = refit.params["dispersion"]
    assert refit.loglik == pytest.approx(stats.gamma.logpdf(y, 1 / phi, scale=phi * peer.mu).sum())
    refit, peer = cb.refit(fit, law="log-normal"), sm.OLS(np.log(y), design).fit()
    assert refit.loglik == pytest.approx(peer.llf - np.log(y).sum())
    assert refit.params["a"] == pytest.approx(peer.params[0] + peer.ssr / 80, rel=1e-5)


@pytest.mark.parametrize(
    ("stated", "peer"),
    [
        (COUNT, stats.binom(7, 0.5)),
        (SHARE, stats.rv_discrete(values=(np.arange(8) / 7, stats.binom.pmf(range(8), 7, 0.5)))),
        (GAMMA, stats.gamma(4, scale=0.25)),
        (LOG_NORMAL, stats.lognorm(np.sqrt(np.log(1.25)), scale=1.25**-0.5)),
    ],
)
def test_simulation(stated, peer):
    model = model_of(*stated)
    truth = {"a": 0, "b": 0} | ({"dispersion": 0.25} if model.law().parameters else {})
    given = {name: np.full(5000, 7) for name in model.covariates}
    y = model.simulate(truth, covariates=given, seed=1)["y"].to_numpy()
    cuts = np.quantile(y, [0.1, 0.3, 0.5, 0.7, 0.9], method="lower") + 1e-9
    np.testing.assert_allclose((y[:, None] <= cuts).mean(0), peer.cdf(cuts), atol=4 * 0.5 / 70)


@pytest.mark.parametrize("kind", ["binomial-proportion(n)", "gamma"])
def test_an_exact_posterior_is_the_conjugate_one(kind, assert_follows):
    rng = np.random.default_rng(1)
    if kind == "gamma":
        y, options = rng.gamma(4, 0.5, 40), {"variance": "mu**2", "dispersion": 0.25}
        prior, exact = pm.InverseGamma.dist(3, 2), stats.invgamma(163, scale=2 + 4 * y.sum())
    else:
        y, options = (hits := rng.binomial(TRIALS, 0.9)) / TRIALS, {"variance": SHARE[1]}
        prior, exact = pm.Beta.dist(2, 2), stats.beta(2 + hits.sum(), 2 + (TRIALS - hits).sum())
    model = cb.Model.from_formula("y ~ a", {"a": 0.5}, **options)
    fit = cb.fit(model, {"y": y, "n": TRIALS})
    tree = cb.sample(fit, "exact", law=kind, priors={"a": prior}, seed=1)
    assert_follows(tree, "a", exact)
    assert (
        fit.forecast(posterior=tree, covariates={"n": 5} if model.covariates else None, seed=1)[
            "lower"
        ].item()
        > 0
    )


def test_what_a_law_cannot_describe_is_refused():
    plain = cb.fit(cb.Model.from_formula("y ~ a", {"a": 1}), {"y": [3, 0, 4, 9], "n": [9] * 4})
    for law, cause in [
        ("binomial", "needs its trials"),
        ("binomial(n)", "State the variance with it"),
        ("binomial(8)", "rules out the value"),
        ("gamma", "rules out the value"),
        ("log-normal", "rules out the value"),
        ("gama", "'gamma'"),
    ]:
        with pytest.raises(cb.ClseBayesError, match=cause):
            cb.refit(plain, law=law)
    assert cb.refit(plain, law="binomial(9)").params["a"] == pytest.approx(4)
