"""The Hessian of a log-likelihood, from differences of its exact scores.

Steps are set by each parameter's own size and precision, so nothing depends on units. Where the
parameters are nearly collinear, further passes step along directions that the last one whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.steps import RANK_TOLERANCE, lengths, scales
from clsebayes.models.evaluation.terms import Array

Mask = NDArray[np.bool_]

_STEP = 1e-5
_COLLINEAR = 1e-3
_FLAT = 1e-12
_PASSES = 4


class Slope(NamedTuple):
    """The score at one point for each replicate, and the means to find it elsewhere.

    Attributes
    ----------
    point, score, size
        Shape (replicate, parameter). `size` is the root of the sum of the terms' squared scores.
    score_at
        From points (point, parameter) and the replicate of each, to their scores.
    """

    point: Array
    rows: Rows
    score: Array
    size: Array
    lower: Array
    upper: Array
    score_at: Callable[[Array, Rows], Array]

    def take(self, which: Rows) -> "Slope":
        """Return the slopes of some of the replicates."""
        return self._replace(**{name: getattr(self, name)[which] for name in self._fields[:4]})

    def falls(self, moves: Array) -> Array:
        """Return the fall in the score along each of `moves` (replicate, move, parameter)."""
        points = (self.point[:, None] + moves).reshape(-1, moves.shape[2])
        moved = self.score_at(points, np.repeat(self.rows, moves.shape[1]))
        return self.score[:, None] - moved.reshape(moves.shape)


def finite(values: Array) -> Array:
    """Return `values` with 0 for each that is undefined or infinite."""
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def _along_axes(slope: Slope, side: float = 1.0) -> tuple[Array, Array]:
    """Return minus the Hessian by one-sided differences, a row for each step, and the steps."""
    point, error = slope.point, np.where(slope.size > 0, 1 / slope.size, np.inf)
    room = np.minimum(point - slope.lower, slope.upper - point)
    fallback = _STEP * np.where(np.isfinite(error), error, np.abs(point) + (point == 0))
    step = np.minimum(_STEP * np.minimum(np.abs(point), room), 100 * fallback)
    step = np.where(step > 0, step, np.minimum(fallback, _STEP * (slope.upper - slope.lower)))
    step = np.maximum(step, 1e-13 * np.abs(point))
    side_of = np.where(point >= slope.upper, -1.0, np.where(point <= slope.lower, 1.0, side))
    step, hessian = step * side_of, np.zeros((*point.shape, point.shape[1]))
    which = np.arange(len(point))
    for last in (False, False, True):
        step[which] = (point[which] + step[which]) - point[which]
        moves = step[which, :, None] * np.eye(point.shape[1])
        hessian[which] = slope.take(which).falls(moves) / step[which, :, None]
        # The square of the step in standard errors: too small is rounding, too large is no slope.
        reach = np.abs(np.diagonal(hessian, axis1=1, axis2=2)) * step**2
        short = (reach < 1e-15) & (np.abs(step) < 0.5 * fallback) & (room > 10 * fallback)
        long, undefined = reach > 1e-4, ~np.isfinite(hessian).all(axis=2)
        which = np.flatnonzero((short | long | undefined).any(axis=1))
        if last or not len(which):
            break
        step = np.where(short, fallback * side_of, step)
        step = np.where(long, step * _STEP / np.sqrt(reach), step)
        step = np.where(undefined, np.where(room > 0, -0.01, 0.01) * step, step)
    return hessian, step


def _whitening(hessian: Array, moving: Mask) -> tuple[Array, Array, Array]:
    """Return the scales, and the eigenvalues and vectors of the Hessian with a unit diagonal."""
    hessian = finite(hessian)
    norms = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
    scale = scales(norms, moving & (norms > 0))
    scaled = (hessian + hessian.mT) / 2 * scale[:, None] * scale[:, :, None]
    values, vectors = np.linalg.eigh(scaled + (scale == 0)[:, None] * np.eye(scale.shape[1]))
    return norms, values, vectors


def _along(slope: Slope, basis: Array, side: float) -> Array:
    """Return minus the Hessian in the coordinates whose directions are the rows of `basis`."""
    # Parameters that are many standard errors from 0 would lose a short step to rounding.
    rounding = np.finfo(float).eps * lengths(slope.point * slope.size)
    step = side * np.clip(1e4 * rounding, _STEP, 0.03)[:, None, None]
    inner = slope.falls(step * basis) @ basis.mT / step
    return (inner + inner.mT) / 2


def _unresolved(values: Array) -> Mask:
    """Mark the eigenvalues of a pass that show the one before it to have been far off."""
    return np.abs(values).min(axis=1, initial=1.0) < 0.01


def newton_system(slope: Slope, high: Mask) -> tuple[Array, Array]:
    """Return the solver's root and target, with each curvature taken as positive.

    A parameter that is pressed against its bound is cut loose from the others, so that they take
    Newton's own step whatever the likelihood does outside. `high` marks those on an upper bound.
    """
    hessian, _ = _along_axes(slope)
    low = slope.point <= slope.lower
    moving = ~((low & (slope.score <= 0)) | (high & (slope.score >= 0)))
    norms, values, vectors = _whitening(hessian, moving)
    # Where the likelihood is straight, the spread of the scores says how far a step may go.
    norms = np.where(norms > 0, norms, slope.size)
    scale = scales(norms, norms > 0)
    spread = np.sqrt(np.maximum(np.abs(values), _FLAT))[:, :, None]
    root, basis = spread * vectors.mT * norms[:, None], vectors.mT / spread * scale[:, None]
    again = np.flatnonzero(np.abs(values).min(axis=1) < _COLLINEAR)
    for _ in range(_PASSES):
        if not len(again):
            break
        inner = _along(slope.take(again), basis[again] * moving[again, None], 1.0)
        held = basis[again] * (norms * ~moving)[again, None]
        inner, defined = inner + held @ held.mT, np.isfinite(inner).all(axis=(1, 2))
        again = again[defined]
        values, vectors = np.linalg.eigh(inner[defined])
        spread = np.sqrt(np.maximum(np.abs(values), 1e-6))[:, :, None]
        root[again] = spread * vectors.mT @ root[again]
        basis[again] = vectors.mT / spread @ basis[again]
        again = again[_unresolved(values)]
    return root, np.matvec(basis, slope.score)


def inverse_hessian(slope: Slope, sensitivities: Array, moving: Mask) -> tuple[Array, Mask, Rows]:
    """Return the inverse of minus the Hessian, which parameters it determines, and its rank.

    Parameters
    ----------
    sensitivities
        Exact gradients (replicate, parameter, row). A direction that none of them feels is flat.
    moving
        The parameters to invert over. The inverse is NaN where the point is no maximum in them.
    """
    (forward, step), (backward, _) = _along_axes(slope), _along_axes(slope, -1.0)
    ahead, behind = (np.diagonal(each, axis1=1, axis2=2) for each in (forward, backward))
    corner = np.abs(ahead - behind) > 0.5 * np.maximum(np.abs(ahead), np.abs(behind))
    corner &= np.abs(ahead - behind) * np.abs(step) > 1e-3 * slope.size
    hessian, cornered = (forward + backward) / 2, np.flatnonzero(corner.any(axis=1))
    if len(cornered):
        # The score jumps at a corner of the mean, so the curvature is taken to either side of it.
        part, hessian[cornered] = slope.take(cornered), 0.0
        for side in (1.0, -1.0):
            point = part.point + 3 * side * (step * corner)[cornered]
            beside = part._replace(point=point, score=slope.score_at(point, part.rows))
            hessian[cornered] += _along_axes(beside, side)[0] / 2

    hessian = finite((hessian + hessian.mT) / 2)
    norms = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
    scale = scales(norms, moving & (norms > 0))
    felt = finite(sensitivities * scale[:, :, None])
    left, values, _ = np.linalg.svd(np.linalg.qr(felt.mT, mode="r").mT)
    kept = np.zeros(scale.shape, dtype=bool)
    kept[:, : values.shape[1]] = values > RANK_TOLERANCE * values[:, :1]
    determined = lengths(left * kept[:, None]) > 1 - 1e-9
    basis = (left * kept[:, None]).mT * scale[:, None]
    spare = ~kept[:, None] * np.eye(scale.shape[1])
    values, vectors = np.linalg.eigh(basis @ hessian @ basis.mT + spare)
    basis = vectors.mT / np.sqrt(np.maximum(np.abs(values), _FLAT))[:, :, None] @ basis

    again = np.flatnonzero((np.abs(values).min(axis=1) < _COLLINEAR) & ~corner.any(axis=1))
    for _ in range(_PASSES):
        if not len(again):
            break
        spare[again] = vectors[again].mT @ spare[again] @ vectors[again]
        part = slope.take(again)
        inner = (_along(part, basis[again], 1.0) + _along(part, basis[again], -1.0)) / 2
        inner += spare[again]
        defined = np.isfinite(inner).all(axis=(1, 2))
        again = again[defined]
        values[again], vectors[again] = np.linalg.eigh(inner[defined])
        spread = np.sqrt(np.maximum(np.abs(values[again]), _FLAT))[:, :, None]
        basis[again] = vectors[again].mT / spread @ basis[again]
        again = again[_unresolved(values[again])]
    inverse = np.where((values > 0).all(axis=1)[:, None, None], basis.mT @ basis, np.nan)
    return inverse, determined, kept.sum(axis=1)
