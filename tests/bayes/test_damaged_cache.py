"""A posterior's compile cache, shared, damaged or closed to writing, in processes of their own."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import warnings
import numpy as np, pytensor.tensor as pt
from clsebayes.bayes.internals.compiling import compile_density

warnings.filterwarnings("error", "This version of")
x = pt.dvector()
height, slopes = compile_density(-x[0] ** 2, x, [])([])(np.array([3.0]))
print(height, *slopes)
"""


def start(script, folder):
    env = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "CLSEBAYES_CACHE": str(folder / "ours")}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(command, env=os.environ | env, stdout=subprocess.PIPE, text=True)


def run(script, folder):
    return start(script, folder).communicate()[0]


@pytest.mark.slow
def test_two_processes_share_a_cache_and_damage_to_it_costs_only_a_compile(tmp_path):
    both = [start(SCRIPT, tmp_path) for _ in range(2)]
    assert [process.communicate()[0] for process in both] == ["-9.0 -6.0\n"] * 2
    # Zeros in the machine code leave a valid pickle, which would be loaded and run.
    [ours] = (tmp_path / "ours").rglob("*.nbc")
    ours.write_bytes(ours.read_bytes()[:300] + bytes(200) + ours.read_bytes()[500:])
    theirs = sorted((tmp_path / "numba").glob("*.nb[ci]"))
    assert len(theirs) > 3
    for at, file in enumerate(theirs):
        file.write_bytes(file.read_bytes()[: at % 2 * 100])
    assert run(SCRIPT, tmp_path) == "-9.0 -6.0\n"


@pytest.mark.parametrize("usable", [True, False])
def test_pytensor_moves_to_a_temporary_folder_only_if_its_own_cannot_be_made(tmp_path, usable):
    (tmp_path / "file").touch()
    folder = tmp_path / ("folder" if usable else "file") / "cache"
    script = "import clsebayes.bayes, pytensor; print(pytensor.config.base_compiledir)"
    used = run(script, folder).strip()
    assert (used == str(folder)) == usable
    assert usable or not os.path.exists(used)
