import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import clsebayes as cb

M3 = {"K": 1e8, "S": 1e6, "alpha": 0.3}
LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
LOG_LINE = cb.Model.from_formula("y ~ exp(a + b * x)", {"a": 0, "b": 0}, variance="mu")
MAY_WARN = pytest.mark.filterwarnings("ignore::clsebayes.errors.ClseBayesWarning")


def counts(size=None, n=300, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    mean = np.exp(1.5 + 0.5 * x)
    return pd.DataFrame({"x": x, "y": rng.poisson(rng.gamma(size, mean / size) if size else mean)})


def line(df=None, n=200, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + rng.standard_t(df or 1e9, n)})


def test_the_dem_gbp_benchmark(reference_data, reference_values):
    returns = pd.read_csv(reference_data / "garch" / "dem2gbp.csv")["ret"]
    fit = cb.fit(cb.models.GARCH(1, 1, mean="constant"), returns)
    with pytest.warns(cb.ClseBayesWarning, match="vary more than the law 'normal'"):
        result = cb.refit(fit)
    published = reference_values["dem2gbp"]["published"]
    assert_allclose(result.params, published["coef"], rtol=2e-5)
    for kind in ("hessian", "opg", "robust"):
        assert_allclose(result.se(kind), published[f"se_{kind}"], rtol=2e-5)


def test_student_garch_agrees_with_arch():
    from arch import arch_model

    model = cb.models.GARCH(1, 1)
    truth = {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75, "df": 6}
    returns = model.simulate(truth, 1500, law="student-t", seed=1)
    result = cb.refit(cb.fit(model, returns), "student-t")
    other = arch_model(returns, mean="Zero", dist="t").fit(
        disp="off", backcast=np.mean(returns**2), cov_type="classic", tol=1e-12
    )
    assert_allclose(result.params, other.params, rtol=1e-4)
    assert_allclose(result.se(), other.std_err, rtol=1e-3)
    assert result.loglik == pytest.approx(other.loglikelihood, abs=1e-6)


def test_poisson_regression_agrees_with_statsmodels():
    data = counts()
    result = cb.refit(cb.fit(LOG_LINE, data, "clse"), "poisson")
    other = sm.GLM(data.y, sm.add_constant(data.x), sm.families.Poisson())
    assert (result.method, result.law.name) == ("mle", "poisson")
    assert_allclose(result.params, other.fit().params, rtol=1e-8)
    assert result.loglik == pytest.approx(other.fit().llf, abs=1e-8)
    assert_allclose(result.cov(), other.fit(method="newton").cov_params(), rtol=1e-6)
    assert_allclose(result.se("robust"), other.fit(method="newton", cov_type="HC0").bse, rtol=1e-6)
    scores = other.score_obs(result.params.to_numpy())
    assert_allclose(result.cov("opg"), np.linalg.inv(scores.T @ scores), rtol=1e-6)


def test_negative_binomial_regression_agrees_with_statsmodels():
    data = counts(size=3)
    result = cb.refit(cb.fit(LOG_LINE, data), "negative-binomial")
    other = sm.NegativeBinomial(data.y, sm.add_constant(data.x)).fit(method="newton", disp=0)
    *slopes, alpha = other.params
    assert list(result.params.index) == ["a", "b", "size"]
    assert_allclose(result.params, [*slopes, 1 / alpha], rtol=1e-7)
    assert_allclose(result.se(), other.bse * [1, 1, alpha**-2], rtol=1e-5)


@pytest.mark.parametrize("kind", ["hc0", "hc2", "hc3"])
def test_normal_errors_give_weighted_least_squares(kind):
    data = line(n=40).assign(w=np.linspace(1, 3, 40))
    result = cb.refit(cb.fit(LINE, data, "clse", weights="w"), "normal")
    other = sm.WLS(data.y, sm.add_constant(data.x), data.w).fit(cov_type=kind.upper())
    assert result.loglik == pytest.approx(other.llf, abs=1e-9)
    assert result.dispersion == pytest.approx(other.ssr / 40)
    assert_allclose(result.se(kind)[:2], other.bse, rtol=1e-6)


def test_nearly_collinear_parameters_keep_their_errors():
    data = line(n=31).assign(x=np.arange(1990.0, 2021))
    model = cb.Model.from_formula("y ~ a + b * x + c * x**2", dict.fromkeys("abc", 0))
    result = cb.refit(cb.fit(model, data), "normal", start={"a": 0, "b": 0, "c": 0})
    other = sm.OLS(data.y, np.vander(data.x, 3, increasing=True)).fit(method="qr")
    assert_allclose(result.params[:3], other.params, rtol=1e-5)
    assert_allclose(result.se()[:3], other.bse * np.sqrt(28 / 31), rtol=1e-3)


def test_a_parameter_that_one_term_fixes_keeps_its_error():
    data = counts(n=50).assign(pulse=np.arange(50) == 7)
    model = cb.Model.from_formula("y ~ exp(a + c * pulse)", {"a": 0, "c": 0}, variance="mu")
    result = cb.refit(cb.fit(model, data.assign(y=data.y % 4 + 2)), "poisson")
    y = (data.y % 4 + 2).to_numpy()
    assert result.se()["c"] == pytest.approx(np.sqrt(1 / y[7] + 1 / (y.sum() - y[7])), rel=1e-6)
    assert result.se("hc3")["c"] > np.sqrt(1 / y[7])


@pytest.mark.parametrize("window", [None, 5, 1])
@MAY_WARN
def test_galton_watson_has_its_closed_form(window):
    path = cb.models.GaltonWatson().simulate({"m": 1.5}, 45, initial=20, seed=1).to_numpy()
    fit = cb.fit(cb.models.GaltonWatson(), path, window=window)
    result = cb.refit(fit, start={"m": 0.2})
    parents, children = path[:-1][-(window or 45) :], path[1:][-(window or 45) :]
    m = children.sum() / parents.sum()
    assert result.params["m"] == pytest.approx(m, rel=1e-12)
    assert result.se()["m"] == pytest.approx(np.sqrt(m / parents.sum()), rel=1e-5)
    assert result.loglik == pytest.approx(stats.poisson.logpmf(children, m * parents).sum(), 1e-5)
    assert fit.law is None
    assert np.isnan(fit.loglik)


@pytest.mark.parametrize("capacity", [1e8, 1e12])
@MAY_WARN
def test_pcr_reaches_the_qle_from_the_clse_and_from_far(capacity):
    # The binomial law is an exponential family, so its maximum is the QLE.
    model, truth = cb.models.PCR("M3"), {"K": capacity, "S": capacity / 10, "alpha": 0.3}
    for seed in range(4):
        path = model.simulate(truth, int(np.log2(capacity)) + 20, initial=100, seed=seed)
        qle, clse = cb.fit(model, path, dispersion=1), cb.fit(model, path, "clse")
        near = cb.refit(clse, start=clse.params)
        far = cb.refit(clse, start={"K": 3 * capacity, "S": capacity / 14, "alpha": 0.5})
        for result in (near, far, cb.refit(clse), cb.refit(clse, start="model")):
            assert result.converged
            assert (abs(result.params - qle.params) < 1e-4 * qle.se()).all()
            assert_allclose(result.se(), qle.se(), rtol=0.1)
        assert near.evaluations < far.evaluations


@MAY_WARN
def test_an_estimate_in_a_corner_of_the_mean_keeps_its_errors():
    model, corners = cb.models.PCR("M3"), 0
    for seed in range(12):
        path = model.simulate({"K": 1e4, "S": 744, "alpha": 0.3}, 30, initial=100, seed=seed)
        qle, result = cb.fit(model, path, dispersion=1), cb.refit(cb.fit(model, path, "clse"))
        corners += np.isclose(path, result.params["S"], rtol=1e-7).any()
        # The likelihood can peak on both sides of a data point, so the two need not coincide.
        for shift in (0.999, 1.001):
            assert cb.refit(result, fixed={"S": shift * result.params["S"]}).loglik < result.loglik
        assert (result.se() / qle.se()).between(0.5, 2).all()
    assert corners


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_results_convert_with_the_units(unit):
    data = line(df=4)
    plain = cb.refit(cb.fit(LINE, data), "student-t")
    scaled = cb.refit(cb.fit(LINE, data.assign(y=data.y * unit, x=data.x / unit)), "student-t")
    factors = [unit, unit**2, unit**2, 1]
    assert_allclose(scaled.params, plain.params * factors, rtol=1e-6)
    assert_allclose(scaled.se("robust"), plain.se("robust") * factors, rtol=1e-5)


def test_held_parameters_bounds_and_paths_are_honoured():
    model = cb.Model.from_formula(
        "y ~ a + b * y[-1]", {"a": 1, "b": 0.1}, variance="mu", bounds={"b": (0, 0.4)}
    )
    paths = [
        model.simulate({"a": 3, "b": 0.3}, 40, initial=4, law="poisson", seed=seed).to_numpy()
        for seed in (1, 2)
    ]
    past, now = (np.concatenate([each[part] for each in paths]) for part in np.s_[:-1, 1:])
    best = optimize.brentq(lambda b: np.sum(past * (now / (3 + b * past) - 1)), 0, 1, xtol=1e-14)
    result = cb.refit(cb.fit(model, paths, "clse", fixed={"a": 3}), "poisson")
    assert result.params.to_dict() == pytest.approx({"b": best})
    with pytest.warns(cb.ClseBayesWarning) as caught:
        result = cb.refit(cb.fit(model, paths), "poisson", fixed={"a": 1})
    assert "on its upper bound" in str(caught[0].message)
    assert result.params["b"] == 0.4


def test_a_known_dispersion_and_the_laws_own_parameters_can_be_held():
    data = line(df=5)
    result = cb.refit(cb.fit(LINE, data, dispersion=2), "student-t", fixed={"df": 5})
    errors = data.y - result.params["a"] - result.params["b"] * data.x
    assert result.fixed.to_dict() == {"dispersion": 2, "df": 5}
    assert result.loglik == pytest.approx(stats.t.logpdf(errors, 5, scale=np.sqrt(1.2)).sum())
    assert list(cb.refit(result, "normal").fixed.index) == ["dispersion"]


def test_a_law_that_tends_to_a_simpler_one_says_so():
    data = line().assign(y=lambda t: t.x + np.random.default_rng(2).uniform(-1, 1, len(t)))
    fit = cb.fit(LINE, data)
    with pytest.warns(cb.ClseBayesWarning, match="keeps rising as 'df' grows"):
        result = cb.refit(fit, "student-t")
    normal = cb.refit(fit, "normal")
    assert result.flags["df"] == "at infinity"
    assert result.loglik == pytest.approx(normal.loglik, abs=0.01)
    assert_allclose(result.se()[:3], normal.se(), rtol=1e-3)
    lower, upper = result.conf_int().loc["df"]
    assert upper == np.inf
    at_limit = cb.refit(fit, "student-t", fixed={"df": lower})
    assert 2 * (result.loglik - at_limit.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-4)


def test_undetermined_parameters_are_named():
    model = cb.Model.from_formula("y ~ c + a * b * x", {"c": 0, "a": 1, "b": 1})
    with pytest.warns(cb.ClseBayesWarning, match="do not determine 'a', 'b'"):
        result = cb.refit(cb.fit(model, line(df=4)), "student-t")
    plain = cb.refit(cb.fit(LINE, line(df=4)), "student-t")
    for kind in ("model", "opg", "hc3"):
        assert result.se(kind)[["a", "b"]].isna().all()
        assert result.se(kind)["c"] == pytest.approx(plain.se(kind)["a"], rel=1e-4)


@MAY_WARN
def test_a_likelihood_that_falls_straight_from_a_bound_sets_the_estimate_there():
    # The log-likelihood of no offspring from 5 parents is -5 m.
    result = cb.refit(cb.fit(cb.models.GaltonWatson(), [5, 0, 0], dispersion=1), "poisson")
    assert result.flags["m"] == "on lower bound"
    assert_allclose(result.conf_int().loc["m"], [0, stats.chi2.ppf(0.95, 1) / 10], rtol=1e-5)


@MAY_WARN
def test_a_group_of_zero_counts_has_a_profile_interval_and_its_forecast_warns():
    model = cb.Model.from_formula(
        "y ~ a * (1 - x) + b * x", {"a": 1, "b": 1}, bounds={"a": (0, None)}
    )
    data = {"x": [0, 0, 0, 1, 1, 1, 1], "y": [0, 0, 0, 3, 2, 4, 5]}
    result = cb.refit(cb.fit(model, data), "poisson")
    assert list(result.flags) == ["on lower bound", ""]
    assert_allclose(result.conf_int().loc["a"], [0, stats.chi2.ppf(0.95, 1) / 6], rtol=1e-5)
    assert result.se()["b"] == pytest.approx(np.sqrt(3.5 / 4), rel=1e-6)
    with pytest.warns(cb.ClseBayesWarning, match="takes 'a' as known"):
        result.forecast(covariates={"x": 0}, seed=1)


@MAY_WARN
def test_a_parameter_on_a_bound_that_another_can_replace_is_undetermined():
    model = cb.Model.from_formula("y ~ a + b", {"a": 1, "b": 1}, bounds={"a": (0, None)})
    y = counts().y
    result = cb.refit(cb.fit(model, y), "poisson", start={"a": 0, "b": y.mean()})
    assert set(result.flags) == {"undetermined"}


@MAY_WARN
def test_an_exact_fit_has_no_maximum():
    with pytest.raises(cb.ClseBayesError, match="fits every value exactly"):
        cb.refit(cb.fit(LINE, line().assign(y=lambda t: 2 * t.x)), "normal")
    late = line().assign(y=lambda t: np.where(t.index < 100, t.y, 2 * t.x))
    with pytest.raises(cb.ClseBayesError, match="fits every value exactly"):
        cb.refit(cb.fit(LINE, late, window=50), "normal")


def test_an_iteration_limit_is_no_result():
    with pytest.warns(cb.ClseBayesWarning, match="did not converge"):
        result = cb.refit(cb.fit(LINE, line(df=3)), "student-t", max_iter=1)
    assert np.isnan(result.loglik)
    assert result.conf_int(kind="profile").isna().all(axis=None)
    assert "NOT CONVERGED" in str(result.summary())


def test_a_threshold_is_searched_by_its_likelihood():
    model = cb.models.SETAR(1)
    truth = {"low_intercept": 1, "low_ar1": 0.5, "high_intercept": -1, "high_ar1": 0.1}
    fit = cb.fit(model, model.simulate({**truth, "threshold": 0}, 150, initial=0, seed=1))
    result = cb.refit(fit, "normal")
    assert_allclose(result.params[fit.params.index], fit.params, rtol=1e-7)
    assert_allclose(result.conf_int().loc["threshold"], fit.conf_int().loc["threshold"])


def test_overdispersion_under_the_poisson_law_is_warned_of():
    with pytest.warns(cb.ClseBayesWarning, match="vary more than the law 'poisson'"):
        cb.refit(cb.fit(LOG_LINE, counts(size=1)), "poisson")


@pytest.mark.parametrize(
    ("model", "data", "expected", "compared"),
    [
        (LINE, line(), "normal", {"normal", "student-t"}),
        (LINE, line(df=3), "student-t", {"normal", "student-t"}),
        (LINE, line().assign(y=lambda t: np.round(t.y + 500)), "normal", {"normal", "student-t"}),
        (LOG_LINE, counts(), "poisson", {"poisson", "negative-binomial"}),
        (LOG_LINE, counts(size=2), "negative-binomial", {"poisson", "negative-binomial"}),
    ],
)
def test_auto_finds_the_law_and_never_compares_a_density_with_a_mass(
    model, data, expected, compared
):
    fit = cb.fit(model, data)
    result = cb.refit(fit, "auto")
    evidence = result.law_evidence
    assert result.law.name == evidence.index[0] == expected
    assert set(evidence["bic"].dropna().index) == compared
    assert result.loglik == pytest.approx(cb.refit(fit, expected).loglik)
    size = len(result.params)
    assert evidence["bic"].iloc[0] == pytest.approx(size * np.log(len(data)) - 2 * result.loglik)
    assert f"The law {expected!r} was chosen over" in str(result.summary())


def test_data_that_a_law_rules_out_are_refused_with_the_row():
    model = cb.models.PCR("M1")
    path = model.simulate({"K": 1e4}, 20, initial=100, seed=1).astype(float)
    with pytest.raises(cb.ClseBayesError, match=r"is for counts.*\.5 at .*\b7\b"):
        cb.refit(cb.fit(model, path.mask(path.index == 7, path + 0.5)))
    with pytest.raises(cb.ClseBayesError, match=r"rules out the value at .*\b2\b.*y\[-1\] ="):
        cb.refit(cb.fit(model, path.mask(path.index == 2, 2 * path[1] + 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "lists no law"),
        ({"law": "norml"}, "Did you mean 'normal'"),
        ({"law": 3}, "law must be"),
        ({"law": cb.Law("mine")}, "no `logp`"),
        ({"law": cb.Law("mine", lambda z: z)}, "failed on a trial call"),
        ({"law": cb.Law("mine", lambda z, p, d: z - d.w)}, "which the model does not"),
        ({"law": cb.Law("mine", lambda z, p, d: z, parameters=(cb.Parameter("a"),))}, "Rename"),
        ({"law": "normal", "start": {"dispersoin": 1}}, "Did you mean 'dispersion'"),
        ({"law": "normal", "start": "default"}, "by name or 'model'"),
        ({"law": "normal", "fixed": {"a": 1, "b": 1, "dispersion": 1}}, "nothing to estimate"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.refit(cb.fit(LINE, line()), **options)


def test_a_law_that_the_user_writes():
    def logp(z, p, d):
        scaled = (z - d.mu) / p.scale
        return -scaled - 2 * np.logaddexp(0, -scaled) - np.log(p.scale)

    law = cb.Law("logistic", logp, parameters=(cb.Parameter("scale", 1.0, lower=0),))
    y = np.random.default_rng(1).logistic(3, 2, 200)
    result = cb.refit(cb.fit(cb.Model.from_formula("y ~ m", {"m": 0}), y), law)
    assert_allclose(result.params, stats.logistic.fit(y), rtol=1e-6)


def test_a_refit_from_an_inefficient_clse_does_not_stop_on_a_lower_peak():
    model = cb.models.PCR("M3")
    paths = model.simulate(
        {"K": 1e4, "S": 300, "alpha": 0.3}, 30, initial=100, replicates=40, seed=1
    )
    gains = []
    for path in paths.to_numpy():
        with warnings.catch_warnings(action="ignore"):
            fit = cb.fit(model, path, "clse")
            best = cb.refit(fit).loglik
            assert best > cb.refit(fit, start="model").loglik - 0.011
            gains.append(best - cb.refit(fit, start=fit.params).loglik)
    assert max(gains) > 2
