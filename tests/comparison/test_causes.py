"""The rarer causes. A posterior here is a normal stand-in, so nothing is compiled or sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.comparison.outcome import Outcome
from clsebayes.comparison.runner import Runner

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1})
SLOPE = cb.Model.from_formula("y ~ b * x", {"b": 1})


def scores(n):
    """Return the quantiles of a normal law in a random order."""
    return stats.norm.ppf((np.random.default_rng(1).permutation(n) + 0.5) / n)


def line(n=400, spread=np.ones_like):
    x = np.linspace(-1, 1, n)
    return pd.DataFrame({"x": x, "y": 1 + x + spread(x) * scores(n)})


def leveraged(size, terms):
    """Return data in which `terms` rows inform the slope, with errors of `size` among unit ones."""
    x, errors = np.zeros(400), scores(400)
    rows = np.linspace(5, 395, terms).astype(int)
    x[rows], errors[rows] = np.resize([1, 1, -1, -1], terms), size * np.resize([1, -1], terms)
    return pd.DataFrame({"x": x, "y": x + errors})


def findings(result):
    return {each.cause: each for each in result.findings}


def believed(result):
    return set(result.intervals["recommended"].values)


@pytest.fixture
def posteriors(monkeypatch):
    """Make each posterior named a normal at its estimate, with its errors times a factor."""

    def use(factors):
        def posterior(runner, method, fit):
            centre = fit.params.to_numpy()
            se = factors[method.name] * fit.se("hc3" if method.robust else "model").to_numpy()
            lower, upper = stats.norm.interval(0.95, centre, se)
            return Outcome(runner.names, centre, se, lower, upper, ("",) * len(se))

        monkeypatch.setattr(Runner, "_posterior", posterior)

    return use


def test_a_robust_error_from_few_terms_is_put_down_to_chance():
    # Six errors of 0.6: chi-squared(6) falls below 6 * 0.6**2 one time in ten.
    result = cb.compare(SLOPE, leveraged(0.6, 6), "qle, qle+robust")
    assert result.pairs["disagree"].any()
    assert list(findings(result)) == ["noise"]
    assert not findings(result)["noise"].alarm
    assert believed(result) == {"qle"}


def test_a_variance_in_doubt_makes_the_robust_interval_the_safer():
    # Twenty errors of 1.3: chi-squared(20) passes 20 * 1.3**2 about 3% of the time.
    result = cb.compare(SLOPE, leveraged(1.3, 20), "qle, qle+robust")
    assert list(findings(result)) == ["doubtful variance"]
    assert findings(result)["doubtful variance"].methods == ("qle",)
    assert believed(result) == {"qle+robust"}


def test_estimators_that_differ_on_a_threshold_say_so():
    x = np.linspace(-1, 1, 400)
    model = cb.Model(
        lambda p, d: p.a + np.where(d.x > p.c, p.b, 0.0),
        variance=lambda p, d: 1.0,
        parameters=["a", "b", cb.Parameter("c", candidates=lambda _: x[100:300:2])],
    )
    # The CLSE gives almost no weight to the rows that locate the step.
    data = {"x": x, "y": 3 * (x > 0) + scores(400)}
    result = cb.compare(model, data, "qle, clse", weights="1e-4 + x**4", start={"a": 0, "b": 1})
    assert findings(result)["threshold"].parameters == ("c",)
    assert findings(result)["threshold"].methods == ("clse",)
    assert believed(result) == {"qle"}


def test_weights_that_are_no_inverse_variances_discredit_the_plain_posterior(posteriors):
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1}, variance="0.01 + x**4")
    data = line(spread=lambda x: np.sqrt(0.01 + x**4))
    # Under flat priors its spread is that of ordinary least squares.
    ratio = cb.fit(LINE, data).se() / cb.fit(model, data, "clse", weights="none").se()
    posteriors({"bayes-clse": ratio.to_numpy()})
    result = cb.compare(model, data, "clse, bayes-clse", weights="none")
    assert list(findings(result)) == ["weights"]
    assert findings(result)["weights"].parameters == ("b",)
    assert believed(result) == {"clse"}


def test_one_factor_for_every_parameter_is_blamed_on_the_calibration(posteriors):
    posteriors({"bayes-quasi+magnitude": np.array([1.4, 0.7]), "bayes-quasi+curvature": 1})
    result = cb.compare(LINE, line(), "bayes-quasi+magnitude, bayes-quasi+curvature")
    assert list(findings(result)) == ["magnitude"]
    assert findings(result)["magnitude"].methods == ("bayes-quasi+magnitude",)
    assert believed(result) == {"bayes-quasi+curvature"}


def test_a_nuisance_taken_first_is_no_alarm(posteriors):
    posteriors({"bayes-quasi": 0.7})
    result = cb.compare(LINE, line(), "qle, bayes-quasi", nuisance=cb.Nuisance("a", "final"))
    assert list(findings(result)) == ["nuisance"]
    assert result.verdict.startswith("Recommended: qle. The 2 methods agree, but for their")
    assert believed(result) == {"qle"}


@pytest.mark.parametrize(("factor", "wider"), [(0.6, "qle"), (1.6, "bayes-quasi")])
def test_where_nothing_explains_a_difference_the_wider_is_believed(posteriors, factor, wider):
    posteriors({"bayes-quasi": factor})
    result = cb.compare(LINE, line(), "qle, bayes-quasi")
    assert list(findings(result)) == ["unexplained"]
    assert findings(result)["unexplained"].alarm
    assert believed(result) == {wider}


def test_small_differences_that_add_up_are_no_alarm(posteriors):
    # Each is within a factor of 1.25 of the QLE, but they are further than that from each other.
    posteriors({"bayes-quasi": 1.13, "bayes-gaussian": 1 / 1.13})
    result = cb.compare(LINE, line(), "qle, bayes-quasi, bayes-gaussian")
    assert not result.pairs["disagree"].sel(reference="qle").any()
    assert list(findings(result)) == ["small effects"]
    assert not findings(result)["small effects"].alarm
    assert believed(result) == {"qle"}
