import io
import json
import tarfile

import pandas as pd
import pytest

from comparisons import reference_data as script

PROBLEM = """Data:          1 Response
Model:         2 Parameters (b1 and b2)

               log[y] = b1 * exp[-b2*x]
                        + 1  +  e

  b1 =    2     2.5      2.59E+00  1.9E-02
  b2 =   -0.01  -0.05   -5.77E-02  3.9E-03

Residual Sum of Squares:    3.79E+00

Data:   y         x
      15.00E0    1E0
      17.00E0    2E0
"""


def test_without_r_it_builds_what_it_can_and_names_the_rest(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with tarfile.open(archive := tmp_path / "lmfit.tar.gz", "w:gz") as members:
        member = tarfile.TarInfo("lmfit-1/NIST_STRD/Made.dat")
        member.size = len(PROBLEM)
        members.addfile(member, io.BytesIO(PROBLEM.encode()))
    folder = tmp_path / "data"
    (folder / "counts").mkdir(parents=True)
    (folder / "counts/polio.csv").write_text("mine")
    missing = script.build(folder, archive)
    assert "tscount" in missing["counts/campy.csv"]
    assert not {"counts/polio.csv", "nist/certified.json", "timeseries/lynx.csv"} & set(missing)
    assert (folder / "counts/polio.csv").read_text() == "mine"
    assert pd.read_csv(folder / "timeseries/lynx.csv").iloc[0].tolist() == [1821, 269]
    assert pd.read_csv(folder / "nist/Made.csv").to_dict("list") == {"y": [15, 17], "x": [1, 2]}
    problem = json.loads((folder / "nist/certified.json").read_text())["Made"]
    assert (problem["response"], problem["formula"]) == ("log(y)", "b1*exp(-b2*x)+1")
    assert (problem["start2"], problem["certified_sd"]) == ([2.5, -0.05], [0.019, 0.0039])


@pytest.mark.parametrize("name", ["vermeulen2", "reps", "batsch1"])
def test_the_curves_names_give_their_amounts(reference_data, name):
    expected = pd.read_csv(reference_data / f"qpcr/{name}_design.csv")
    pd.testing.assert_frame_equal(script.design(name, list(expected["curve"])), expected)
