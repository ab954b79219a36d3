"""A posterior's compile cache, damaged or closed to writing, in processes of their own."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import errno, sys, warnings
import numpy as np, pytensor.tensor as pt
from clsebayes.bayes.internals.compiling import compile_density

def refuse(event, arguments):
    if event == "open" and ".nb" in str(arguments[0]) and "w" in (arguments[1] or ""):
        raise PermissionError(errno.EACCES, "Permission denied")

# File modes do not bind the superuser.
if "read-only" in sys.argv:
    sys.addaudithook(refuse)
warnings.filterwarnings("error", "This version of")
x = pt.dvector()
height, slopes = compile_density(-x[0] ** 2, x, [])([])(np.array([3.0]))
print(height, *slopes)
"""


def run(script, folder, *arguments):
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_damaged_files_in_a_read_only_cache_are_compiled_again(tmp_path):
    assert run(SCRIPT, tmp_path) == "-9.0 -6.0\n"
    files = sorted(tmp_path.rglob("*.nbc")) + sorted(tmp_path.rglob("*.nbi"))[::3]
    assert len(files) > 3
    for at, each in enumerate(files):
        content = each.read_bytes()
        holed = content[:300] + bytes(200) + content[500:]
        each.write_bytes([b"", holed, content[: len(content) // 2]][at % 3])
    assert run(SCRIPT, tmp_path, "read-only") == "-9.0 -6.0\n"


@pytest.mark.parametrize("usable", [True, False])
def test_pytensor_moves_to_a_temporary_folder_only_if_its_own_cannot_be_made(tmp_path, usable):
    (tmp_path / "file").touch()
    folder = tmp_path / ("folder" if usable else "file") / "cache"
    script = "import clsebayes.bayes, pytensor; print(pytensor.config.base_compiledir)"
    used = run(script, folder).strip()
    assert (used == str(folder)) == usable
    assert usable or not os.path.exists(used)
