"""The small least squares problems against NumPy's, on both sides of each shortcut."""

import numpy as np
import pytest

from clsebayes.estimation.solver import steps


@pytest.mark.parametrize("unit", [1e-155, 1e-154, 1e-149, 1.0, 1e150])
def test_the_pseudo_inverse_holds_in_any_unit_and_beside_faulty_replicates(unit):
    x, w = np.random.default_rng(0).normal(size=(2, 80))
    gaps = [1.0, 1e-2, 4e-3, 2e-3, 1e-6, 0.0, np.nan]
    gradient = np.array([[np.ones(80), x, x + gap * w] for gap in gaps])
    with np.errstate(all="ignore"):
        inverse, determined, rank = steps.pseudo_inverse(gradient * unit)
    expected = np.linalg.pinv(gradient[:-1], 1e-12).mT
    misses = np.abs(inverse[:-1] * unit - expected).max(axis=2) / np.abs(expected).max(axis=2)
    np.testing.assert_array_less(misses, 1e-8)
    assert rank.tolist() == [3, 3, 3, 3, 3, 2, 0]
    assert determined[-3:].tolist() == [[True] * 3, [True, False, False], [False] * 3]
