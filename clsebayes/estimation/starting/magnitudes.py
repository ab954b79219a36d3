"""Coordinates for a parameter of extreme size, such as a in ``a * exp(b * year)``.

The squares of its gradient overflow, and it must change by powers of ten as the others move. So
the solver works on u in ``unit * sinh(u)``, which is a logarithm that can still cross zero.
"""

from collections.abc import Sequence

import numpy as np

from clsebayes.estimation import equations
from clsebayes.estimation.equations import flat
from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem
from clsebayes.models.evaluation.terms import Array

_EXTREME = 128
"""A binary exponent beyond this, about 1e38, is far outside any system of units."""


def units_at(problem: Problem, point: Point, names: Sequence[str], values: Array) -> Array | None:
    """Return the units of `values` (replicate, name): 0 for an ordinary one, None if all are.

    One that the mean hardly feels is only a rounded 0, and is ordinary.
    """
    if not np.count_nonzero(far := np.abs(np.frexp(values)[1]) > _EXTREME):
        return None
    block = equations.mean_block(problem, point, names)
    effects = np.abs(flat(block.gradient)).max(axis=2) * np.abs(values)
    far &= effects > 1e-8 * np.abs(flat(block.size)).max(axis=1, keepdims=True)
    return far * np.maximum(1e-8 * np.abs(values), 1e-307) if far.any() else None


def inward(values: Array, units: Array | None) -> Array:
    """Return the coordinates of `values`."""
    return values if units is None else np.where(units, np.arcsinh(values / units), values)


def outward(points: Array, units: Array | None) -> Array:
    """Return the values at the coordinates `points`."""
    return points if units is None else np.where(units, units * np.sinh(points), points)


def slopes(points: Array, units: Array | None) -> Array:
    """Return the derivative of `outward`."""
    return np.ones(points.shape) if units is None else np.where(units, units * np.cosh(points), 1.0)
