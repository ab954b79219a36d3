"""The study of serial errors runs, and its data are what it says."""

import numpy as np
import pytest

from comparisons import serial_errors


@pytest.mark.slow
def test_the_quick_form_gives_every_interval(capsys):
    serial_errors.main(["--quick", "--only", "ar-0.5"])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ar-0.5")]
    assert len(rows) == 2 * len(serial_errors.METHODS)
    assert all(row.endswith("| 0 |") for row in rows)


@pytest.mark.parametrize(("errors", "rho"), [("ar-0.5", 0.5), ("moving-average", 2 / 3)])
def test_the_errors_have_unit_variance_and_the_stated_correlation(errors, rho):
    count = 100_000
    found = serial_errors.ERRORS[errors](np.random.default_rng(1), count)
    assert found.var() == pytest.approx(1, abs=4 * np.sqrt(11 / count))
    assert np.corrcoef(found[1:], found[:-1])[0, 1] == pytest.approx(rho, abs=4 / np.sqrt(count))
