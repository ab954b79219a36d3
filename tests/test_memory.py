"""Compiling and sampling under a real limit on memory, in a process of its own."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, warnings, psutil
import clsebayes as cb

def within(room, work):
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + room, hard))
    try:
        print(work())
    except cb.ClseBayesError as error:
        print(error)

warnings.simplefilter("ignore")
counts = [20, 25, 33, 41, 50, 66, 80, 101]
fit = cb.fit(cb.models.GaltonWatson(), counts)
cb.sample(fit, draws=50, seed=1, groups=(), rivals=False)
within(600 * 10**6, lambda: cb.sample(fit, draws=10**8, groups=(), rivals=False))
within(20 * 10**6, lambda: cb.sample(fit, "clse", groups=(), rivals=False))
within(20 * 10**6, lambda: cb.fit(fit.model, counts, backend="numba").params["m"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's resource limits")
def test_too_little_memory_is_an_error_or_a_slower_route_and_never_a_crash():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    sampling, compiling, estimate = done.stdout.splitlines()
    assert "not enough memory to sample" in sampling
    assert "not enough memory to compile" in compiling
    assert float(estimate) == pytest.approx(396 / 315)
