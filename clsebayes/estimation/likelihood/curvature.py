"""Roots and inverses of the Hessian of a log-likelihood, from its exact products with directions.

Where the parameters are nearly collinear the matrix itself has lost its smallest curvatures to
rounding, so it is taken again along directions that the last pass whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.steps import RANK_TOLERANCE, finite, lengths, scales
from clsebayes.models.evaluation.terms import Array

Mask = NDArray[np.bool_]

_COLLINEAR = 1e-7
_FLOORS = (1e-12, 1e-9, 1e-7)
"""The least curvature that each pass believes, as a share of the largest."""
_HAIR = 1e-5
_PUSH = 1e-3
"""A score this large, in its own standard deviations, is more than the solver leaves behind."""


class Slope(NamedTuple):
    """A log-likelihood at one point for each replicate, with arrays on (replicate, parameter)."""

    height: Array
    point: Array
    score: Array
    size: Array  # the root of the sum of the terms' squared scores
    lower: Array
    upper: Array
    # From points, and directions on (replicate, direction, parameter), to -Hessian times each.
    bend: Callable[[Array, Array], Array]

    def hessian(self, point: Array) -> Array:
        """Return minus the Hessian at `point`, with 0 where it is undefined."""
        hessian = finite(self.bend(point, np.eye(point.shape[1]) + 0 * point[:, None]))
        return (hessian + hessian.mT) / 2


def _whiten(slope: Slope, hessian: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Return T, T^-T and the last curvatures, where T makes the Hessian along `basis` +-1.

    The directions are the rows of `basis`. One that is 0 has the curvature 1.
    """
    turn = back = np.eye(basis.shape[1])
    spare, inner = turn * ~basis.any(axis=2)[:, None], basis @ hessian @ basis.mT
    for floor in _FLOORS:
        values, vectors = np.linalg.eigh((inner + inner.mT) / 2 + turn @ spare @ turn.mT)
        spread = np.sqrt(np.maximum(np.abs(values), floor))[:, :, None]
        turn, back = vectors.mT / spread @ turn, spread * vectors.mT @ back
        if np.abs(values).min() > _COLLINEAR or floor == _FLOORS[-1]:
            break
        inner = finite(slope.bend(slope.point, turn @ basis) @ (turn @ basis).mT)
    return turn, back, values


def newton_system(slope: Slope, high: Mask) -> tuple[Array, Array]:
    """Return the solver's root and target, with each curvature taken as positive.

    A parameter that is pressed against its bound is cut loose from the others, so that they take
    Newton's own step whatever the likelihood does outside. `high` marks those on an upper bound.
    """
    hessian, low = slope.hessian(slope.point), slope.point <= slope.lower
    norms = np.sqrt(np.abs(hessian.diagonal(0, 1, 2)))
    moving = (norms > 0) & ~((low & (slope.score <= 0)) | (high & (slope.score >= 0)))
    turn, back, _ = _whiten(slope, hessian, scales(norms, moving)[:, None] * np.eye(low.shape[1]))
    # Where the likelihood is straight, the spread of the scores says how far a step may go.
    norms = np.where(norms > 0, norms, slope.size)
    return back * norms[:, None], np.matvec(turn, slope.score * scales(norms, norms > 0))


def invert(slope: Slope, sensitivities: Array, moving: Mask) -> tuple[Array, Mask, Mask, Rows]:
    """Return the last four fields of `ObservedInformation`, from H^-1 on.

    It inverts over the parameters that are `moving`, but for those that a bound holds.
    A direction is flat if none of the exact gradients `sensitivities` (replicate, parameter, row)
    feels it. The inverse is NaN where the point is no maximum.
    """
    room = np.minimum(slope.point - slope.lower, slope.upper - slope.point)
    # A likelihood that falls straight from a bound or a corner has a score at its maximum.
    straight = np.abs(slope.score) > _PUSH * slope.size
    hair = _HAIR * np.minimum(finite(1 / lengths(sensitivities)), room)
    # In a corner of the mean, the curvature is that of its two sides.
    sides = (slope.point + hair, slope.point - hair) if straight.any() else (slope.point,)
    hessian = np.mean([slope.hessian(side) for side in sides], axis=0)
    matrix, determined, rank = _inverse(slope, hessian, sensitivities, moving)
    # One that another can replace stays in, so that both show as undetermined.
    held = moving & (room <= 0) & (determined | straight | np.isnan(matrix).any(axis=2))
    if held.any():
        moving = moving & ~held
        matrix, determined, rank = _inverse(slope, hessian, sensitivities, moving)
    return matrix, determined | ~moving, determined & moving, rank


def _inverse(
    slope: Slope, hessian: Array, sensitivities: Array, moving: Mask
) -> tuple[Array, Mask, Rows]:
    norms = np.sqrt(np.abs(hessian.diagonal(0, 1, 2)))
    scale = scales(norms, moving & (norms > 0))
    felt = finite(sensitivities * scale[:, :, None])
    left, values, _ = np.linalg.svd(np.linalg.qr(felt.mT, mode="r").mT)
    kept = np.zeros(scale.shape, dtype=bool)
    kept[:, : values.shape[1]] = values > RANK_TOLERANCE * values[:, :1]
    basis = (left * kept[:, None]).mT * scale[:, None]
    turn, _, curvatures = _whiten(slope, hessian, basis)
    inverse = (turn @ basis).mT @ (turn @ basis)
    inverse[(curvatures <= 0).any(axis=1)] = np.nan
    return inverse, lengths(left * kept[:, None]) > 1 - 1e-9, kept.sum(axis=1)
