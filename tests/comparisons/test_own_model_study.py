"""The study of users' own PyMC models, and the rate of failed diagnostics, in short forms."""

import numpy as np
import pytest

from comparisons import diagnostics_rate, own_models


@pytest.mark.parametrize("name", list(own_models.CASES))
def test_each_case_has_a_fit(name):
    assert own_models.CASES[name]().fit().converged


@pytest.mark.slow
def test_we_agree_with_the_reference_and_a_shift_would_show():
    case = own_models.scales()
    long = own_models.reference(case, 2000)
    assert not own_models.measure(case, own_models.OURS, 1, long)["failed"]
    moved = long.copy(deep=True)
    moved["posterior"]["a"] = long["posterior"]["a"] + np.std(long["posterior"]["a"].values) / 2
    assert own_models.distance(moved, long) > own_models.AGREEMENT


def test_the_rate_of_failed_diagnostics(capsys):
    diagnostics_rate.main(["galton-watson", "--runs", "3"])
    assert "| galton-watson | 0 of 3 |" in capsys.readouterr().out
