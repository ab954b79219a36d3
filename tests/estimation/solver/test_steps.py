"""The small least squares problems against NumPy's, on both sides of each shortcut."""

import numpy as np
import pytest

from clsebayes.estimation.solver import steps
from clsebayes.estimation.solver.algebra import NUMPY, CompiledAlgebra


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


@pytest.mark.parametrize("count", [1, 7, 203])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 13])
@pytest.mark.parametrize("compiled", [False, True])
def test_each_form_of_the_algebra_gives_the_least_squares_step(compiled, size, count):
    algebra, rng = CompiledAlgebra() if compiled else NUMPY, np.random.default_rng(size)
    gradient, (residual, scale) = rng.normal(size=(count, size, 41)), rng.random((2, count, 41))
    root, target, length = steps.triangle(gradient, residual, algebra)
    step, _ = steps.gauss_newton(root, target, 1 / steps.lengths(root.mT), algebra)
    expected = [np.linalg.lstsq(x.T, y)[0] for x, y in zip(gradient, residual, strict=True)]
    np.testing.assert_allclose(step, expected, atol=1e-13)
    np.testing.assert_allclose(length, np.linalg.norm(residual, axis=1))
    products = np.einsum("rik,rjk,rk->rij", gradient, gradient, scale**2)
    np.testing.assert_allclose(algebra.gram(gradient, scale), products, atol=1e-13)

    # Reversed rows need pivots, and a repeated row has no solution.
    matrix = root[:, ::-1].copy()
    matrix[-1, 0] = matrix[-1, -1] * (size > 1)
    with np.errstate(all="ignore"):
        solved, sound = algebra.solve(matrix, target[:, ::-1, None], 1e-3)
    assert sound.tolist() == [True] * (count - 1) + [False]
    np.testing.assert_allclose(solved[:-1, :, 0], step[:-1], atol=1e-13)
