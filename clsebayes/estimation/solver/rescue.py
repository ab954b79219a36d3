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

    def attempt(start: Array, lower: Array, upper: Array, rows: Rows, reach: float) -> Descent:
        descent = descend(system, start, lower, upper, rows, limit, reach)
        for _ in range(3):
            if not len(at := np.flatnonzero(descent.status == Status.STALLED)):
                break
            after = _along_corners(system, descent.point[at], lower[at], upper[at], rows[at], limit)
            descent.point[at], descent.status[at] = after.point, after.status
            descent.evaluations[at] += after.evaluations
        return descent

    descent = attempt(start, lower, upper, rows, _REACHES[0])
    for reach in _REACHES[1:] if retry and descent.status.any() else ():
        failed = np.flatnonzero((descent.status > 0) & (descent.status <= Status.RUNAWAY))
        if not len(failed):
            break
        again = attempt(start[failed], lower[failed], upper[failed], rows[failed], reach)
        here = system.linearise(descent.point[failed], rows[failed])
        there = system.linearise(again.point, rows[failed])
        no_worse = system.gain(here, there) > -1e-6 * there.spread**2
        better = (again.status == Status.CONVERGED) & no_worse
        descent.evaluations[failed] += again.evaluations
        descent.point[failed[better]] = again.point[better]
        descent.status[failed[better]] = Status.CONVERGED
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
    descent = holding(held, point, 0.1)
    released = (held & ~_corners(system, descent.point, rows, 1e-7)).any(axis=1)
    descent.status[released & (descent.status == Status.CONVERGED)] = Status.STALLED
    return descent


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
