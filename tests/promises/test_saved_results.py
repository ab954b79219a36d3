"""What release 0.1 saved opens whole, and its studies resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import clsebayes as cb

SAVED = Path(__file__).parent / "release_0_1"
STUDIES = json.loads((SAVED / "studies.json").read_text())


def test_a_saved_comparison_opens_whole(today, tmp_path):
    comparison = cb.load(SAVED / "comparison.nc")
    again = cb.load(comparison.save(tmp_path / "again.nc"))
    for found in map(today.contents, (comparison, again)):
        for name, before in json.loads((SAVED / "comparison.json").read_text()).items():
            np.testing.assert_equal(found[name], before, err_msg=name)
    assert "bayes-quasi" in str(comparison)
    assert "bayes-quasi" in comparison.to_html(tmp_path / "report.html").read_text()
    for kind in ("overview", "pairs", "fit", "residuals", "conditions"):
        assert comparison.plot(kind).axes


@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_study_opens_whole(name, today):
    study = cb.load(SAVED / "studies" / name)
    before = np.array(STUDIES[name])[..., : today.SAVED_REPLICATES]
    np.testing.assert_allclose(study.replicates["estimate"], before, rtol=1e-12)
    assert (study.replicates["status"] == "ok").all()
    assert "coverage" in str(study).lower()


@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_study_extends_to_the_numbers_of_one_run(name, today, tmp_path):
    folder = shutil.copytree(SAVED / "studies" / name, tmp_path / name)
    replicates = 2 * today.SAVED_REPLICATES
    extended = today.run_study(name, replicates=replicates, out=folder).replicates
    whole = today.run_study(name, replicates=replicates).replicates
    np.testing.assert_allclose(extended["estimate"], STUDIES[name], rtol=1e-4, atol=1e-5)
    for each in ("truth", "estimate", "se", "interval"):
        np.testing.assert_allclose(extended[each], whole[each], rtol=1e-4, atol=1e-5)
    np.testing.assert_array_equal(cb.load(folder).replicates["estimate"], extended["estimate"])
    with pytest.raises(cb.ClseBayesError, match="another design"):
        today.run_study(name, replicates=replicates, out=folder, initial=21)
