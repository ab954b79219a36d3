"""What the second release saved opens whole, its studies resume, and its seeds hold."""

import json
import runpy
import shutil
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import clsebayes as cb

SAVED = Path(__file__).parent / "second_release"
SIMULATIONS, STUDIES, COMPARISONS = (
    json.loads((SAVED / f"{name}.json").read_text())
    for name in ("simulations", "studies", "comparisons")
)
# Another path to the same optimum may end this many standard errors away.
CLOSE = 0.002


@pytest.fixture(scope="module")
def today():
    """The functions that recorded the release, to be called on today's code."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parent / "record_second.py")))


@pytest.fixture(scope="module")
def simulations(today):
    return today.simulations()


def assert_same_data(now, before):
    assert list(now) == list(before)
    np.testing.assert_allclose(list(now.values()), list(before.values()), rtol=1e-9)


@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_seed_gives_the_same_data(name, today, simulations):
    assert_same_data(today.simulated(*simulations[name]), SIMULATIONS[name])


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_saved_comparison_opens_whole(name, today, tmp_path):
    comparison = cb.load(SAVED / "comparisons" / f"{name}.nc")
    again = cb.load(comparison.save(tmp_path / "again.nc"))
    for contents in map(today.contents, (comparison, again)):
        for part, before in COMPARISONS[name].items():
            np.testing.assert_equal(contents[part], before, err_msg=part)
    assert all(method in str(comparison) for method in comparison.intervals["method"].values)
    assert comparison.plot("fit").axes


def test_a_saved_comparison_with_groups_and_a_posterior_gives_its_report(tmp_path):
    comparison = cb.load(SAVED / "comparisons" / "random.nc")
    report = comparison.to_html(tmp_path / "report.html").read_text()
    assert "sd_a" in report
    assert "bayes-quasi" in report


@pytest.mark.parametrize("name", STUDIES)
def test_an_unfinished_study_opens_whole(name, today):
    study, saved = cb.load(SAVED / "studies" / name), today.SAVED_REPLICATES
    stored = study.replicates.isel(replicate=slice(saved))
    for each in today.RESULTS:
        axis = stored[each].dims.index("replicate")
        before = np.take(STUDIES[name][each], range(saved), axis)
        np.testing.assert_allclose(stored[each], before, rtol=1e-12)
    assert (stored["status"] == "ok").all()
    assert (study.replicates["status"][..., saved:] == "pending").all()
    assert "coverage" in str(study).lower()


@pytest.mark.parametrize("name", STUDIES)
def test_an_unfinished_study_resumes_on_the_same_data(name, today, tmp_path):
    folder = shutil.copytree(SAVED / "studies" / name, tmp_path / name)
    corrected = pytest.warns(cb.ClseBayesWarning, match="other results for 'mixed'")
    with corrected if name == "random" else nullcontext():
        study = today.run_study(name, replicates=today.ALL_REPLICATES, out=folder)
    before = STUDIES[name]
    for number, data in enumerate(before["data"]):
        assert_same_data(today.digest(study.data(number)), data)
    results = study.replicates
    assert (results["status"] == "ok").all()
    np.testing.assert_allclose(results["truth"], before["truth"], rtol=1e-9)
    # That release took the spreads from the likelihood, and today they are the restricted ones.
    exempt = np.where(results["method"] == "mixed", 1e300, 0.0)[:, None, None]
    allowed = 3 * CLOSE * np.nan_to_num(before["se"]) + 1e-9 + exempt
    for each in ("estimate", "se"):
        assert np.isclose(results[each], before[each], 0, allowed, equal_nan=True).all(), each
    limits = np.isclose(results["interval"], before["interval"], 0, allowed[..., None], True)
    assert limits.all()
    np.testing.assert_array_equal(cb.load(folder).replicates["estimate"], results["estimate"])
