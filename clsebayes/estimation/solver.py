"""The one solver: trust-region scoring for a batch of estimating equations, within bounds.

Each step solves the linearised problem with the weights held at the present point. It is judged by
the quasi-score integrated along it, with the weights taken at both ends. With fixed weights that
is exactly the fall in the sum of squares (1.1), so the CLSE and the QLE share every line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation import steps
from clsebayes.estimation.status import Status
from clsebayes.estimation.steps import lengths
from clsebayes.models.terms import Array

Rows = Array

TOLERANCE = 1e-8
"""A point is a solution when the step from it is below this many standard errors."""

_EPSILON = float(np.finfo(float).eps)


class Linear(NamedTuple):
    """The equations near one point for each replicate, reduced to min ||target - root step||.

    Attributes
    ----------
    root, target
        root^T root is the information, and root^T target is the score.
    spread
        The size of one normalised residual, which sets the scale of a standard error. NaN marks a
        point where the model is undefined.
    rounding
        The size of the rounding error in `target`.
    memory
        What the system needs to judge a step between two points.
    """

    root: Array
    target: Array
    spread: Array
    rounding: Array
    memory: tuple[Array, ...]


class System(NamedTuple):
    """Equations to solve: their linearisation for some replicates, and the gain of a step."""

    linearise: Callable[[Array, Rows], Linear]
    gain: Callable[[Linear, Linear], Array]


class Solution(NamedTuple):
    """Where the solver stopped, why, and after how many evaluations, by replicate."""

    point: Array
    status: Rows
    evaluations: Rows


class _Walk(NamedTuple):
    """The state of the replicates that are still running."""

    rows: Rows
    point: Array
    lower: Array
    upper: Array
    metric: Array
    radius: Array
    last_step: Array
    last_newton: Array


def descend(
    system: System, start: Array, lower: Array, upper: Array, rows: Rows, limit: int, reach: float
) -> Solution:
    """Iterate from `start` for the replicates `rows`, until each has converged or stopped.

    The first step may move the parameters by `reach` times their own size, or further if the
    model proves linear along it. Short first steps keep to the valley that the start is in.
    """
    solution = Solution(start.copy(), np.zeros(len(rows), int), np.ones(len(rows), int))
    here = system.linearise(start, rows)
    metric = lengths(here.root.swapaxes(1, 2))
    radius = reach * np.maximum(lengths(metric * start), 0.01 * lengths(here.target))
    nowhere = np.full(start.shape, np.nan)
    walk = _Walk(np.arange(len(rows)), start, lower, upper, metric, radius, nowhere, nowhere)
    for iteration in range(limit + 1):
        norms = lengths(here.root.swapaxes(1, 2))
        score = np.einsum("rij,ri->rj", here.root, here.target)
        newton, decrement, free = _newton(walk, here, score, norms)
        noise = here.rounding + _EPSILON * lengths(norms * walk.point)
        converged = decrement <= TOLERANCE * here.spread + noise
        going = ~converged & (walk.radius > 0.01 * (TOLERANCE * here.spread + noise))
        if iteration == limit or not going.all():
            status = np.where(going, Status.ITERATION_LIMIT, Status.STALLED)
            status[converged] = Status.CONVERGED
            status[np.isnan(here.spread)] = Status.UNDEFINED_AT_START
            solution.point[walk.rows], solution.status[walk.rows] = walk.point, status
            if iteration == limit or not going.any():
                break
            walk, here = (
                _Walk(*(each[going] for each in walk)),
                _select(here, np.flatnonzero(going)),
            )
            norms, score, newton, decrement, free, noise = (
                each[going] for each in (norms, score, newton, decrement, free, noise)
            )

        metric = np.maximum(walk.metric, norms)
        step = _accelerated(walk, here, newton, decrement)
        full = (lengths(metric * step) <= walk.radius) | (iteration == 0)
        scale = np.where(free & (metric > 0), 1 / metric, 0.0)
        if not full.all():
            step[~full] = steps.damped(
                here.root[~full], here.target[~full], scale[~full], walk.radius[~full]
            )
        trial = steps.within(walk.point, step, walk.lower, walk.upper)
        step = trial - walk.point
        length = lengths(metric * step)
        there = system.linearise(trial, rows[walk.rows])
        quality = _quality(system, here, there, step, step, noise)
        solution.evaluations[walk.rows] += 1
        if iteration == 0:
            quality[(length > walk.radius) & (np.abs(quality - 1) > 0.02)] = -np.inf

        # A straight step climbs the wall of a curved valley; a short second one comes back down.
        bent = np.flatnonzero(
            (quality < 0.5) & (quality > -np.inf) & (decrement > 1e-3 * here.spread)
        )
        if len(bent):
            back = steps.damped(
                there.root[bent], there.target[bent], scale[bent], 0.2 * length[bent]
            )
            second = steps.within(trial[bent], back, walk.lower[bent], walk.upper[bent])
            beyond = system.linearise(second, rows[walk.rows[bent]])
            whole = second - walk.point[bent]
            revised = _quality(system, _select(here, bent), beyond, step[bent], whole, noise[bent])
            solution.evaluations[walk.rows[bent]] += 1
            better = np.flatnonzero(revised > quality[bent])
            bent = bent[better]
            trial[bent], quality[bent], full[bent] = second[better], revised[better], False
            there = _put(there, bent, _select(beyond, better))

        accepted = quality > 1e-4
        radius = np.where(quality > 0.5, np.maximum(walk.radius, 2 * length), walk.radius)
        radius = np.where(
            quality > 0.1, radius, np.minimum(walk.radius, np.where(accepted, 0.5, 0.25) * length)
        )
        steady = (accepted & full)[:, None]
        walk = walk._replace(
            point=np.where(accepted[:, None], trial, walk.point),
            metric=metric,
            radius=radius,
            last_step=np.where(steady, step, np.nan),
            last_newton=newton,
        )
        rejected = np.flatnonzero(~accepted)
        here = _put(there, rejected, _select(here, rejected)) if len(rejected) else there
    return solution


def _newton(
    walk: _Walk, here: Linear, score: Array, norms: Array
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return the full step, its length in the information's metric, and which parameters move."""
    low, high = walk.point <= walk.lower, walk.point >= walk.upper
    free = (norms > 0) & ~((low & (score <= 0)) | (high & (score >= 0)))
    newton, decrement = steps.gauss_newton(here.root, here.target, np.where(free, 1 / norms, 0.0))
    # A parameter on a bound also stays there while the full step would take it outside.
    while (blocked := free & ((low & (newton < 0)) | (high & (newton > 0)))).any():
        free = free & ~blocked
        newton, _ = steps.gauss_newton(here.root, here.target, np.where(free, 1 / norms, 0.0))
    return newton, decrement, free


def _accelerated(walk: _Walk, here: Linear, newton: Array, decrement: Array) -> Array:
    """Return the step after one-term Anderson mixing, which makes up for the missing curvature.

    Scoring converges only linearly where the residuals are large, as they are for GARCH.
    """
    change = newton - walk.last_newton
    moved = np.einsum("rij,rj->ri", here.root, change)
    aim = np.einsum("rij,rj->ri", here.root, newton)
    share = np.einsum("ri,ri->r", moved, aim) / np.einsum("ri,ri->r", moved, moved)
    mixed = newton - share[:, None] * (walk.last_step + change)
    headway = np.einsum("rij,rj,ri->r", here.root, mixed, aim) / decrement**2
    trusted = (decrement < here.spread) & (headway > 0.1) & (headway < 20)
    return np.where(trusted[:, None], mixed, newton)


def _quality(
    system: System, here: Linear, there: Linear, planned: Array, step: Array, noise: Array
) -> Array:
    """Return the gain of `step` as a share of that expected from the `planned` one."""
    moved = np.einsum("rij,rj->ri", here.root, planned)
    first_order = np.einsum("ri,ri->r", moved, here.target)
    expected = first_order - 0.5 * np.minimum(np.einsum("ri,ri->r", moved, moved), first_order)
    # Close to a solution the gain drowns in rounding, but the scores at the two ends do not.
    by_scores = (
        sum(np.einsum("rij,rj,ri->r", end.root, step, end.target) for end in (here, there)) / 2
    )
    drowned = expected < 1e3 * noise * here.spread
    gain = by_scores if drowned.all() else np.where(drowned, by_scores, system.gain(here, there))
    return np.where((expected > 0) & np.isfinite(there.spread + gain), gain / expected, -np.inf)


def _select(linear: Linear, rows: Rows) -> Linear:
    root, target, spread, rounding, memory = linear
    memory = tuple(each[rows] if len(each) == len(root) else each for each in memory)
    return Linear(root[rows], target[rows], spread[rows], rounding[rows], memory)


def _put(linear: Linear, rows: Rows, part: Linear) -> Linear:
    """Return `linear` with `part` in place of its `rows`."""
    count = len(linear.root)
    if len(rows) in (0, count):
        return part if len(rows) else linear

    def put(whole: Array, values: Array) -> Array:
        if len(whole) == count:  # otherwise all replicates share it, and it never changes
            whole = whole.copy()
            whole[rows] = values
        return whole

    root, target, spread, rounding = map(put, linear[:4], part[:4])
    return Linear(root, target, spread, rounding, tuple(map(put, linear.memory, part.memory)))
