"""An option or a label is used, or is refused, in a comparison and in a study alike."""

import inspect
import json

import numpy as np
import pytest

import clsebayes as cb
from clsebayes.estimation.specification import Specification

MODEL = cb.models.GaltonWatson()
COUNTS = np.array([20, 26, 29, 41, 50, 58, 77, 90, 121, 140])
STUDY = {"model": MODEL, "truth": {"m": 1.3}, "n": 9, "initial": 20, "seed": 1, "workers": 1}


def slope(counts, power):
    """Return the estimate of m that solves sum y[-1] ** power (y - m y[-1]) = 0."""
    past, present = np.asarray(counts, float)[:-1], np.asarray(counts, float)[1:]
    return (past**power * present).sum() / (past ** (power + 1)).sum()


def compared(methods, **options):
    return cb.compare(MODEL, COUNTS, methods, seed=1, sensitivity=False, **options)


def studied(methods, **options):
    return cb.run_study(**STUDY, methods=methods, options=options, replicates=2)


def test_the_specification_has_the_options_and_defaults_of_fit():
    keywords = inspect.signature(cb.fit).parameters.values()
    assert {x.name: x.default for x in keywords if x.kind is x.KEYWORD_ONLY} == vars(
        Specification()
    )


def test_labels_name_the_methods_that_they_map_to(tmp_path):
    result = compared({"qle": "clse+robust", "mine": "qle"}, weights="none")
    for shown in (result, cb.load(result.save(tmp_path / "saved.nc"))):
        intervals = shown.intervals.sel(parameter="m")
        assert intervals["method"].values.tolist() == ["qle", "mine"]
        np.testing.assert_allclose(intervals["estimate"], [slope(COUNTS, 1), slope(COUNTS, 0)])
        assert intervals["recommended"] == "mine"
        assert "clse+robust is 'qle' and qle is 'mine'" in shown.verdict
        assert shown.summary().answer().loc["m", "method"] == "mine"
        assert [x.get_text() for x in shown.plot("forest").axes[0].get_yticklabels()] == [
            "qle",
            "mine",
        ]
    assert result.fits["qle"].method == "clse"


OWN = {
    "all": ("qle", lambda y: slope(y[-4:], 0)),
    "again": ("qle", lambda y: slope(y[-4:], 0)),
    "recent": ({"method": "qle", "window": 2}, lambda y: slope(y[-3:], 0)),
    "default": ({"method": "qle", "window": None}, lambda y: slope(y, 0)),
    "clse": ({"weights": "none"}, lambda y: slope(y[-4:], 1)),
    "divisor": ({"method": "qle", "divisor": "y[-1] ** 2"}, lambda y: slope(y[-4:], -1)),
    "cubes": (
        {"method": "clse+robust", "instruments": {"m": "y[-1] ** 3"}},
        lambda y: slope(y[-4:], 3),
    ),
}


def test_a_method_uses_the_options_of_its_own(tmp_path):
    methods = {label: method for label, (method, _) in OWN.items()}
    result, study = compared(methods, window=3), studied(methods, window=3)
    for label, (_, expected) in OWN.items():
        assert result.intervals["estimate"].sel(method=label) == pytest.approx(expected(COUNTS))
        estimate = study.replicates["estimate"].sel(method=label, replicate=1)
        assert estimate.item() == pytest.approx(expected(study.data(1).to_numpy()))
    assert "not judged: 'again', 'recent'" in result.verdict
    assert "cubes" in result.to_html(tmp_path / "report.html").read_text()


def test_methods_of_a_comparison_may_estimate_different_parameters():
    model = cb.models.GaltonWatson(immigration=True)
    methods = {
        "none": {"method": "qle", "fixed": {"immigration": 0}},
        "some": {"method": "qle", "window": 8},
    }
    result = cb.compare(model, COUNTS + 5, methods, sensitivity=False)
    np.testing.assert_allclose(
        result.intervals["estimate"],
        [[slope(COUNTS + 5, 0), np.nan], cb.fit(model, COUNTS + 5, window=8).params],
    )
    assert "absent" in str(result)


@pytest.mark.parametrize("run", [compared, studied])
@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("qle", {"weights": "none"}),
        ("mle", {"divisor": "y[-1]"}),
        ("qle", {"law": "poisson"}),
        ("qle+robust", {"priors": {"m": "Normal(1, 1)"}}),
        ("qle", {"draws": 100}),
        ("clse", {"ci_kind": "hdi"}),
        ("qle+profile", {"replicates": 99}),
    ],
)
def test_an_option_that_nothing_uses_is_an_error(run, method, option):
    if run is studied and "replicates" in option:
        option = {"bootstrap": 99}
    with pytest.raises(cb.ClseBayesError, match=f"{min(option)}= would have no effect"):
        run(method, **option)
    with pytest.raises(cb.ClseBayesError, match="no effect on the method 'mine'"):
        run({"mine": {"method": method, **option}, "other": "clse"})


def test_options_that_have_no_place_are_refused_with_the_reason():
    with pytest.raises(cb.ClseBayesError, match="serves only built-in methods"):
        studied([lambda y: 1.0], window=3)
    with pytest.raises(cb.ClseBayesError, match="take no time=: the study lays out"):
        studied("qle", time="year")
    with pytest.raises(cb.ClseBayesError, match="only in a study"):
        compared({"mine": len})
    with pytest.raises(cb.ClseBayesError, match="fitted already"):
        cb.compare_models(dict.fromkeys("ab", cb.fit(MODEL, COUNTS)), window=3)


def test_a_study_saved_with_an_unused_option_resumes_without_it(tmp_path):
    cb.run_study(**STUDY, methods="qle", replicates=2, out=tmp_path)
    header = json.loads((tmp_path / "study.json").read_text())
    header["layout"]["methods"][0]["about"] += "; weights = none"
    header["fingerprints"]["the methods or their options"] = "0"
    (tmp_path / "study.json").write_text(json.dumps(header | {"installation": "earlier"}))
    study = cb.run_study(**STUDY, methods="qle", replicates=3, out=tmp_path)
    assert study.measures["usable"] == 3
