"""Cases built to have one cause each. They use few models, since each compiles once."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.comparison.priors import FAMILIES, as_prior

MODEL = cb.Model.from_formula(
    "y ~ a + x / b", {"a": 1, "b": 1}, bounds={"a": (0, None), "b": (0.05, 20)}
)
BOTH = ["qle", "bayes-quasi"]


def data(a=5.0, sd=0.3, n=200, spread=np.ones_like):
    """Return data whose least squares estimates are exactly `a` and b = 1."""
    x = np.linspace(-1, 1, n)
    noise = spread(x) * np.random.default_rng(1).normal(size=n)
    noise -= np.polyval(np.polyfit(x, noise, 1), x)
    return pd.DataFrame({"x": x, "y": a + x + sd * noise / noise.std()})


def alarms(result):
    return {each.cause: each for each in result.findings if each.alarm}


def believed(result):
    return result.intervals["recommended"].to_series().to_dict()


@pytest.fixture(scope="module")
def agreeing():
    return cb.compare(MODEL, data(), seed=1)


def test_the_defaults_agree_on_a_right_model_and_raise_no_alarm(agreeing):
    methods = ["clse", "qle", "qle+robust", "bayes-quasi", "bayes-quasi+curvature"]
    assert agreeing.intervals["method"].values.tolist() == methods
    assert agreeing.findings == ()
    assert agreeing.verdict.startswith("Recommended: qle. The 5 methods agree.")
    assert list(agreeing.posteriors) == methods[3:]
    assert agreeing.fits["bayes-quasi"] is agreeing.fits["qle"]
    assert agreeing.facts["Posteriors"].startswith("4 chains of 1,000 draws;")
    assert "a ~ Cauchy" in str(agreeing)


def test_a_posteriors_row_summarises_its_draws(agreeing):
    from arviz_stats.base import array_stats

    row = agreeing.intervals.sel(method="bayes-quasi")
    draws = agreeing.posteriors["bayes-quasi"]["posterior"]
    np.testing.assert_allclose(
        row["interval"].sel(parameter="b"), draws["b"].quantile([0.025, 0.975])
    )
    assert row["estimate"].sel(parameter="b") == draws["b"].median()
    # The two middle draws tie once folded, and rounding breaks the tie: so use the same units.
    scaled = [(x - np.median(x)) / np.ptp(x) for x in (draws[name].values for name in "ab")]
    worst = max(map(array_stats.rhat, scaled))
    assert row["r_hat"] == pytest.approx(worst)
    assert f"{worst:.3f}" in str(agreeing)
    # With 400 or more effective draws, a standard deviation is within 4 / sqrt(800) of its value.
    assert row["se"].sel(parameter="a") == pytest.approx(0.3 / np.sqrt(198), rel=0.14)


def test_a_posterior_is_the_same_alone_and_its_hdi_is_the_shortest(agreeing):
    name = "bayes-quasi+curvature"
    alone = cb.compare(MODEL, data(), name, seed=1, ci_kind="hdi")
    assert alone.posteriors[name]["posterior"]["b"].equals(
        agreeing.posteriors[name]["posterior"]["b"]
    )
    ordered = np.sort(alone.posteriors[name]["posterior"]["b"].values.ravel())
    first = np.argmin(ordered[3800:] - ordered[:200])
    limits = alone.intervals["interval"].sel(method=name, parameter="b")
    assert limits.values.tolist() == [ordered[first], ordered[first + 3800]]


def test_a_wrong_variance_discredits_the_uncalibrated_posterior():
    frame = data(spread=lambda x: x**4, n=600).sample(frac=1, random_state=0)  # not a series
    result = cb.compare(MODEL, frame, "bayes-quasi, bayes-quasi+curvature", seed=1)
    assert set(alarms(result)) == {"variance"}
    assert alarms(result)["variance"].methods == ("bayes-quasi",)
    assert set(believed(result).values()) == {"bayes-quasi+curvature"}


def test_skewness_is_named_and_the_posterior_believed():
    result = cb.compare(MODEL, data(sd=1.6), BOTH, seed=1, draws=2000)
    assert not alarms(result)
    assert [each.parameters for each in result.findings if each.cause == "skewness"] == [("b",)]
    assert believed(result) == {"a": "qle", "b": "bayes-quasi"}


def test_a_near_bound_is_named():
    result = cb.compare(MODEL, data(a=0.004), BOTH, seed=1)
    assert set(alarms(result)) == {"bound"}
    assert "'a' is 0.2 standard errors from its bound, 0" in alarms(result)["bound"].sentence


def test_with_few_terms_the_posterior_is_the_t_interval():
    result = cb.compare(MODEL, data(sd=0.02, n=6), BOTH, seed=1, draws=4000)
    ratio = result.pairs["width_ratio"].sel(method="bayes-quasi", reference="qle")
    np.testing.assert_allclose(ratio, 1, rtol=0.14)
    assert result.findings == ()
    assert set(believed(result).values()) == {"qle"}


def test_a_robust_variance_from_few_terms_widens_the_posterior():
    table = data(sd=0.02, n=40)
    table.loc[:2, ["x", "y"]] += 30
    methods = ["qle+robust", "bayes-quasi+curvature"]
    result = cb.compare(MODEL, table, methods, seed=1)
    ratio = result.pairs["width_ratio"].sel(method=methods[1], reference=methods[0], parameter="b")
    shares = (table.x - table.x.mean()) ** 2
    degrees = shares.sum() ** 2 / (shares**2).sum()
    assert ratio == pytest.approx(stats.t.ppf(0.975, degrees) / stats.t.ppf(0.975, 38), rel=0.14)
    assert [each.cause for each in result.findings] == ["few terms"]
    assert believed(result)["b"] == methods[1]


def test_weak_information_is_named_and_not_put_down_to_the_prior():
    result = cb.compare(MODEL, data(sd=4.0), [*BOTH, "qle+profile"], seed=1, draws=3000)
    assert set(alarms(result)) == {"weak information"}
    assert alarms(result)["weak information"].parameters == ("b",)
    assert set(alarms(result)["weak information"].methods) == {"bayes-quasi", "qle+profile"}
    assert believed(result)["b"] == "qle+profile"


def test_a_strong_prior_is_named_and_measured():
    error = 0.3 / np.sqrt(198)
    result = cb.compare(
        MODEL, data(), BOTH, seed=1, priors={"a": f"Normal({5 + 3 * error}, {error})"}
    )
    pair = result.pairs.sel(method="bayes-quasi", reference="qle", parameter="a")
    # Two equal precisions: the centre moves half way, and the spread falls by the root of 2.
    assert pair["shift"] == pytest.approx(1.5, abs=0.18)
    assert pair["width_ratio"] == pytest.approx(2**-0.5, rel=0.14)
    assert set(alarms(result)) == {"prior"}
    assert alarms(result)["prior"].parameters == ("a",)
    assert believed(result)["a"] == "qle"


def test_an_unsound_posterior_is_marked_everywhere(tmp_path):
    with pytest.warns(cb.ClseBayesWarning, match="Sampling trouble"):
        result = cb.compare(MODEL, data(), BOTH[::-1], seed=1, draws=20)
    result = cb.load(result.save(tmp_path / "saved.nc"))
    assert result.intervals["status"].values.tolist() == ["unsound", "ok"]
    assert set(alarms(result)) == {"sampling"}
    assert set(believed(result).values()) == {"qle"}
    rows = [line for line in str(result).splitlines() if line.lstrip().startswith("bayes-quasi ")]
    assert len(rows) == 3
    assert all("UNSOUND" in each for each in rows)
    assert result._repr_html_().count("UNSOUND") == 3
    assert result.to_html(tmp_path / "report.html").read_text().count('class="marked') >= 3
    table = pd.read_csv(result.to_csv(tmp_path / "table.csv"))
    assert table.query("method == 'bayes-quasi'")["status"].tolist() == ["unsound"] * 2
    for kind in ("forest", "density", "pairs"):
        texts = {
            each.get_text() for each in result.plot(kind).findobj(lambda x: hasattr(x, "get_text"))
        }
        assert "bayes-quasi (UNSOUND)" in texts
        assert "bayes-quasi" not in texts


def test_priors_in_text_are_pymcs_and_run_nothing():
    import pymc as pm

    density = pm.logp(as_prior("gamma(2, beta=4)"), 0.3).eval(mode="FAST_COMPILE")
    assert density == pytest.approx(stats.gamma.logpdf(0.3, 2, scale=1 / 4))
    for text, message in [
        ("Norml(0, 1)", "Did you mean 'Normal'"),
        ("sample(1)", "Unknown distribution"),
        ("Normal(os, 1)", "only numbers"),
        ("Normal(0, 1, 2, 3, 4)", "cannot take"),
    ]:
        with pytest.raises(cb.ClseBayesError, match=message):
            as_prior(text)
    with pytest.raises(cb.ClseBayesError, match="no parameter"):
        cb.compare(MODEL, data(), priors={"c": "Normal(0, 1)"})


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("StudentT(4, 1, 2)", stats.t(4, 1, 2)),
        ("half-normal(SIGMA=2)", stats.halfnorm(scale=2)),
        ("Normal(tau=4)", stats.norm(0, 0.5)),
        ("Gamma(mu=2, sigma=1)", stats.gamma(4, scale=0.5)),
        ("Laplace(1, 2)", stats.laplace(1, 2)),
        ("Logistic(1, 2)", stats.logistic(1, 2)),
        ("Weibull(2, 3)", stats.weibull_min(2, scale=3)),
        ("Uniform(0, 100000)", stats.uniform(0, 1e5)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_prior_takes_numbers_of_any_size_by_position_or_by_any_of_pymcs_names(text, same):
    import pymc as pm

    assert pm.logp(as_prior(text), 0.3).eval(mode="FAST_COMPILE") == pytest.approx(same.logpdf(0.3))


def test_every_family_takes_its_numbers_by_position():
    for family, names in FAMILIES.items():
        prior = as_prior(f"{family}({', '.join(str(at + 1) for at in range(len(names)))})")
        assert prior.ndim == 0
