"""Saving under real limits of the system, in a process of its own."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import clsebayes as cb

SAVED = Path(__file__).parents[1] / "promises/release_0_1/comparison.nc"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's resource limits")

SCRIPT = """
import gc, resource, sys
from dataclasses import replace
import numpy as np, psutil, xarray as xr
import clsebayes as cb

def under(kind, limit, work):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (limit, before[1]))
    try:
        work()
        print("written")
    except cb.ClseBayesError as error:
        print(error)
    resource.setrlimit(kind, before)
    gc.collect()

path = sys.argv[1]
result = cb.load(path)
for size in (0, 500, 5000, 30_000):
    under(resource.RLIMIT_FSIZE, size, lambda: result.save(path))
under(resource.RLIMIT_FSIZE, 50, lambda: result.to_csv(path))

draws = xr.Dataset({"a": (("chain", "draw"), np.ones((4, 2_000_000)))})
large = replace(result, posteriors={"bayes-quasi": xr.DataTree.from_dict({"posterior": draws})})
for room in (5, 30, 70):
    used = psutil.Process().memory_info().vms
    under(resource.RLIMIT_AS, used + room * 10**6, lambda: large.save(path))
"""


def test_a_write_past_a_limit_is_an_error_and_the_earlier_file_stands(tmp_path):
    path = Path(shutil.copy(SAVED, tmp_path))
    # Without -B, Python would leave bytecode that the limit has cut short.
    command = [sys.executable, "-B", "-c", SCRIPT, path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    said = done.stdout.splitlines()
    assert ["File too large" in each for each in said] == [True] * 5 + [False] * 3
    assert all("not enough memory" in each for each in said[5:])
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == SAVED.read_bytes()


def test_a_file_whose_checksum_is_cut_or_spoilt_is_refused(tmp_path):
    content = cb.load(SAVED).save(path := tmp_path / "saved.nc").read_bytes()
    for whole in (content, SAVED.read_bytes()):
        cut = [whole[:-count] for count in (*range(1, 82, 7), 81, 83, 200)]
        spoilt = [whole[:-at] + b"?" + whole[-at:][1:] for at in (1, 64, 65, 70, 82)]
        for each in (*cut, *spoilt, whole[:-82] + bytes(82), whole + b"\n"):
            path.write_bytes(each)
            with pytest.raises(cb.ClseBayesError, match="is damaged"):
                cb.load(path)
    # Less exactly its checksum, it is a whole NetCDF file, as another program would write.
    path.write_bytes(content[:-82])
    assert str(cb.load(path)) == str(cb.load(SAVED))
