import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.comparison.pairs import Interval, measure
from clsebayes.comparison.verdict.causes import variance_test

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1})
BRANCHING = cb.models.GaltonWatson()
COUNTS = BRANCHING.simulate({"m": 1.05}, n=60, initial=200, seed=1)


def line(n, noise, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=n)
    return pd.DataFrame({"x": x, "y": 1 + x + noise(x) * rng.normal(size=n)})


def causes(result, alarm=True):
    return {each.cause: each for each in result.findings if each.alarm == alarm}


def believed(result):
    return result.intervals["recommended"].to_series().to_dict()


def test_the_dataset_holds_the_closed_form():
    result = cb.compare(BRANCHING, COUNTS, ["clse", "mle"], prob=0.9, seed=1)
    past, present = COUNTS.to_numpy()[:-1], COUNTS.to_numpy()[1:]
    m = present.sum() / past.sum()
    phi = np.sum((present - m * past) ** 2 / past) / 59
    halves = np.sqrt(np.array([phi, m]) / past.sum()) * [
        stats.t.ppf(0.95, 59),
        stats.norm.ppf(0.95),
    ]
    intervals = result.intervals
    assert intervals["estimate"].dims == ("method", "parameter")
    assert intervals["interval"].dims == ("method", "parameter", "ci_bound")
    np.testing.assert_allclose(intervals["estimate"], m)
    np.testing.assert_allclose(
        intervals["interval"].sel(parameter="m", ci_bound="upper"), m + halves
    )
    ratio = result.pairs["width_ratio"].sel(method="clse", reference="mle").item()
    assert ratio == pytest.approx(halves[0] / halves[1])
    assert result.fits["mle"].law.name == "poisson"
    assert result.fits["clse"].params["m"] == pytest.approx(m)


@pytest.mark.parametrize(
    ("one", "expected", "disagree"),
    [
        ((0, 1, -2, 2), (0, 1, 1), False),
        ((1, 1, -1, 3), (1, 1, 3 / 5), True),
        ((0, 0.5, -1, 1), (0, 0.5, 0.5), True),
        ((9, 1, 7, 11), (9, 1, 0), True),
        ((0, 1, -1, 3), (0, 1, 3 / 5), True),
        ((0, 1, -2, np.inf), (0, np.inf, 0), True),
        ((0.2, 1.1, -2, 2.4), (0.2, 1.1, 4 / 4.4), False),
        ((np.nan,) * 4, (np.nan,) * 3, False),
    ],
)
def test_the_measures_of_a_pair(one, expected, disagree):
    gap = measure(Interval(*one), Interval(0, 1, -2, 2), 0.95)
    np.testing.assert_allclose(gap[:3], expected)
    assert (
        (gap.size > 1)
        == disagree
        == (measure(Interval(0, 1, -2, 2), Interval(*one), 0.95).size > 1)
    )


def test_selecting_by_the_keyword_method_selects():
    intervals = cb.compare(LINE, line(30, np.ones_like), "qle, qle+robust", seed=1).intervals
    expected = intervals["se"].values[1]
    for found in (
        intervals.sel(method="qle+robust")["se"],
        intervals.se.sel(method="qle+robust"),
        intervals.sel(ci_bound="lower")["se"].sel(method=["qle+robust"]).squeeze(),
        (1 * intervals["se"]).sel({"method": "qle+robust"}),
        pickle.loads(pickle.dumps(intervals))["se"].loc["qle+robust"],
    ):
        assert found.values.tolist() == expected.tolist()
    assert intervals["se"].name == "se"
    with pytest.raises(KeyError):
        intervals.sel(method="mle")


def test_one_failure_leaves_the_others_standing():
    with pytest.warns(cb.ClseBayesWarning, match="No result from mle.*is for counts"):
        result = cb.compare(BRANCHING, COUNTS + 0.5, ["mle", "qle", "clse"])
    assert result.intervals["status"].values.tolist() == ["failed", "ok", "ok"]
    assert "FAILED" in str(result)
    assert "1 of 3 gave no result" in result.verdict
    assert believed(result) == {"m": "qle"}


def test_when_nothing_converges_nothing_is_believed(tmp_path):
    model = cb.Model.from_formula("y ~ a * exp(b * x)", {"a": 50, "b": -3})
    with pytest.warns(cb.ClseBayesWarning, match="did not converge"):
        result = cb.compare(model, line(30, np.ones_like), max_iter=1)
    assert result.verdict == "No method gave a sound interval."
    assert result.intervals["estimate"].isnull().all()
    assert (
        "did not converge"
        in cb.load(result.save(tmp_path / "r.nc")).to_html(tmp_path / "r.html").read_text()
    )
    assert len(result.plot().axes) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": [3, -1, 4, 5]}, "negative"),
        ({"windw": 5}, "Did you mean 'window'"),
        ({"method": "qle"}, "Did you mean 'methods'"),
        ({"prob": 95}, "between 0 and 1"),
        ({"seed": -1}, "seed must be"),
        ({"draws": 0}, "draws must be"),
        ({"law": "poison"}, "Did you mean 'poisson'"),
        ({"fixed": {"n": 1}}, "no parameter"),
        ({"fixed": 3}, "by name"),
        ({"ci_kind": "hpd"}, "Unknown ci_kind"),
        ({"model": "galton-watson"}, "must be a Model"),
    ],
)
def test_bad_input_is_refused_before_any_sampling(options, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.compare(**{"model": BRANCHING, "data": COUNTS} | options)


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    options = {"methods": "qle+bootstrap", "replicates": 99}
    first = cb.compare(BRANCHING, COUNTS, **options)
    again = cb.compare(BRANCHING, COUNTS, **options, seed=first.intervals.attrs["seed"])
    assert first.intervals["interval"].equals(again.intervals["interval"])


def test_a_right_model_seldom_raises_an_alarm():
    # The tests of the mean and variance, and the doubt, have levels that add to about 6%.
    results = [
        cb.compare(LINE, line(150, np.ones_like, seed), "clse, qle, qle+robust", seed=1)
        for seed in range(30)
    ]
    assert sum(bool(causes(each)) for each in results) <= stats.binom.ppf(0.999, 30, 0.06)
    agreeing = [each for each in results if not each.pairs["disagree"].any() and not each.findings]
    assert {x.verdict.partition(" Checked")[0] for x in agreeing} == {
        "Recommended: qle. The 3 methods agree."
    }


def test_the_test_of_the_variance_holds_its_level_under_heavy_tails():
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 60) ** 3
    fits = [cb.fit(LINE, {"x": x, "y": x + rng.standard_t(5, 60)}) for _ in range(200)]
    rejected = sum(variance_test(each._solution, "b")[1] < 0.05 for each in fits)
    assert rejected <= stats.binom.ppf(0.999, 200, 0.05)


def test_a_wrong_variance_is_named_and_the_robust_interval_believed():
    result = cb.compare(LINE, line(400, lambda x: x), "qle, qle+robust")
    finding = causes(result)["variance"]
    assert finding.methods == ("qle",)
    assert "b" in finding.parameters
    assert "stated variance does not fit" in finding.sentence
    assert believed(result) == {"a": "qle+robust", "b": "qle+robust"}


def test_methods_that_share_a_wrong_variance_are_not_believed_for_agreeing():
    result = cb.compare(LINE, line(400, lambda x: x), "qle, clse")
    assert not result.pairs["disagree"].any()
    assert set(causes(result)) == {"variance"}
    assert believed(result) == {"a": "", "b": ""}
    assert "Add the method qle+robust" in result.verdict


def test_a_law_with_too_little_variance_is_blamed_and_not_the_qle():
    # Families of four: the variance is four times the mean.
    data = 4 * BRANCHING.simulate({"m": 1.0}, n=150, initial=2000, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ClseBayesWarning)
        result = cb.compare(BRANCHING, data, "qle, mle")
    assert causes(result)["variance"].methods == ("mle",)
    assert "law 'poisson'" in causes(result)["variance"].sentence
    assert believed(result) == {"m": "qle"}


def test_unequal_efficiency_is_no_alarm():
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1}, variance="(0.1 + x) ** 2")
    result = cb.compare(model, line(400, lambda x: 0.1 + x), "clse, qle", weights="none")
    assert result.pairs["width_ratio"].sel(method="clse", reference="qle").min() > 1.25
    assert not causes(result)
    assert causes(result, alarm=False)["efficiency"].methods == ("clse",)
    assert believed(result) == {"a": "qle", "b": "qle"}


def test_a_wrong_mean_shows_in_the_checks_and_between_estimators():
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 1}, variance="(0.1 + x) ** 2")
    data = line(2000, lambda x: 0.05 * (0.1 + x))
    result = cb.compare(
        model, data.assign(y=data["y"] + np.sqrt(data["x"])), "clse, qle", weights="none"
    )
    assert {"mean", "misfit"} <= set(causes(result))
    assert believed(result) == {"a": "", "b": ""}


def test_a_skewed_profile_is_believed_over_the_wald_interval():
    model = cb.Model.from_formula("y ~ x / b", {"b": 1})
    x = np.ones(50)
    data = {
        "x": x,
        "y": 1 + 1.6 * stats.norm.ppf((np.random.default_rng(1).permutation(50) + 0.5) / 50),
    }
    result = cb.compare(model, data, "qle, qle+profile")
    assert "as far above" in causes(result, alarm=False)["skewness"].sentence
    assert believed(result) == {"b": "qle+profile"}


def test_undetermined_parameters_have_no_interval_to_believe():
    model = cb.Model.from_formula("y ~ c + a * b * x", {"c": 1, "a": 1, "b": 2})
    with pytest.warns(cb.ClseBayesWarning, match="do not determine"):
        result = cb.compare(model, line(100, np.ones_like), "qle, clse")
    assert causes(result)["weak information"].parameters == ("a", "b")
    assert believed(result) == {"c": "qle", "a": "", "b": ""}
    assert "agree" not in result.verdict


def test_a_mirror_image_of_the_same_curve_is_no_rival():
    model = cb.Model.from_formula("y ~ c + a**2 * x", {"c": 1, "a": 3})
    result = cb.compare(model, line(100, np.ones_like), "qle, clse")
    assert len(result.fits["qle"].rivals()) == 1
    assert "rival" not in causes(result)


def test_a_second_optimum_is_reported():
    model = cb.Model.from_formula("y ~ c + a**2 * x + 0.02 * a * sin(40 * x)", {"c": 1, "a": 3})
    result = cb.compare(model, line(100, np.ones_like), "qle, clse")
    assert "a = " in causes(result)["rival"].sentence
    assert "in doubt" in result.verdict


def test_the_table_resolves_a_small_error_on_a_large_value():
    model = cb.models.PCR("M3")
    data = model.simulate({"K": 1e8, "S": 1e6, "alpha": 0.3}, n=45, initial=100, seed=1)
    result = cb.compare(model, data, "qle, clse")
    summary, fit = result.summary(reference="clse"), result.fits["qle"]
    assert f"{fit.params['K']:,.0f}" in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 100
    shift = (fit.params - result.fits["clse"].params) / result.fits["clse"].se()
    np.testing.assert_allclose(summary.table.xs("qle", level="method")["shift"], shift)


def test_advice_names_methods_and_not_the_options_of_a_single_fit():
    data = line(60, lambda x: 3)
    with pytest.warns(cb.ClseBayesWarning, match=r"estimate it, or use a \+robust method"):
        result = cb.compare(LINE, data, ["qle"], dispersion=1, seed=1)
    assert any("a +robust method" in each for each in result.notes)
    assert not any("cov=" in each for each in result.notes)
