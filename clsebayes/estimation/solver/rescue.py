"""Solving with second tries: along a corner of the mean, and again with shorter first steps."""

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation.solver.descent import Descent, Rows, System, descend
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.solver.steps import lengths
from clsebayes.models.evaluation.terms import Array

_REACHES = (0.1, 1.0, 0.003, 100.0)


def solve(
    system: System, start: Array, lower: Array, upper: Array, rows: Rows, limit: int, retry: bool
) -> Descent:
    """Solve `system` from `start` (replicate, parameter), with at most `limit` steps a try."""
    lower, upper = np.full(start.shape, lower), np.full(start.shape, upper)
    descent = _attempt(system, start, lower, upper, rows, limit, _REACHES[0])
    for reach in _REACHES[1:] if retry and (descent.status > 0).any() else ():
        failed = np.flatnonzero((descent.status > 0) & (descent.status <= Status.RUNAWAY))
        if not len(failed):
            break
        again = _attempt(
            system, start[failed], lower[failed], upper[failed], rows[failed], limit, reach
        )
        gain = system.gain(
            system.linearise(descent.point[failed], rows[failed]),
            there := system.linearise(again.point, rows[failed]),
        )
        better = (again.status == Status.CONVERGED) & (gain > -1e-6 * there.spread**2)
        descent.evaluations[failed] += again.evaluations
        descent.point[failed[better]] = again.point[better]
        descent.status[failed[better]] = Status.CONVERGED
    return descent


def _attempt(
    system: System, start: Array, lower: Array, upper: Array, rows: Rows, limit: int, reach: float
) -> Descent:
    descent = descend(system, start, lower, upper, rows, limit, reach)
    for _ in range(3 * (descent.status > 0).any()):
        stalled = np.flatnonzero(descent.status == Status.STALLED)
        if not len(stalled):
            break
        found = _along_corners(
            system, descent.point[stalled], lower[stalled], upper[stalled], rows[stalled], limit
        )
        descent.point[stalled], descent.status[stalled] = found.point, found.status
        descent.evaluations[stalled] += found.evaluations
    return descent


def _along_corners(
    system: System, point: Array, lower: Array, upper: Array, rows: Rows, limit: int
) -> Descent:
    """Go on from a stall with the parameters that sit in a corner held there.

    A mean such as max(N, S) has a corner wherever S meets a data point. An optimum may lie in one,
    and there the score jumps past zero instead of reaching it.
    """

    def holding(held: NDArray[np.bool_], at: Array, reach: float) -> Descent:
        low, high = np.where(held, at, lower), np.where(held, at, upper)
        return descend(system, at, low, high, rows, limit, reach)

    held = _corners(system, point, rows, 1e-3) | _corners(system, point, rows, 1e-5)
    point = holding(~held, point, 1e-4).point
    held = _corners(system, point, rows, 1e-7)
    found = holding(held, point, 0.1)
    released = (held & ~_corners(system, found.point, rows, 1e-7)).any(axis=1)
    found.status[released & (found.status == Status.CONVERGED)] = Status.STALLED
    return found


def _corners(system: System, point: Array, rows: Rows, width: float) -> NDArray[np.bool_]:
    """Mark the parameters whose score, `width` standard errors to each side, points well back."""
    here = system.linearise(point, rows)
    norms = lengths(here.root.swapaxes(1, 2))
    hair = width * here.spread[:, None] / norms + 1e-14 * np.abs(point)
    held = norms > 0
    for index in range(point.shape[1]):
        for side in (-1, 1):
            moved = point.copy()
            moved[:, index] += side * np.where(held[:, index], hair[:, index], 0.0)
            there = system.linearise(moved, rows)
            score = np.einsum("ri,ri->r", there.root[:, :, index], there.target)
            held[:, index] &= -side * score > 10 * hair[:, index] * norms[:, index] ** 2
    return held
