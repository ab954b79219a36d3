"""The one solver: trust-region scoring for a batch of estimating equations, within bounds.

Each step solves the linearised problem with the weights held at the present point. It is judged by
the quasi-score integrated along it, with the weights taken at both ends. With fixed weights that
is exactly the fall in the sum of squares (1.1), so the CLSE and the QLE share every line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clsebayes.estimation import steps
from clsebayes.estimation.status import Status
from clsebayes.estimation.steps import lengths
from clsebayes.models.terms import Array

Rows = Array

TOLERANCE = 1e-8
"""A point is a solution when the step from it is below this many standard errors."""

_CREEPING_STEPS = 20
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
    last_decrement: Array


class _Plan(NamedTuple):
    """The full step from a point, its length in the information's metric, and what it rests on."""

    newton: Array
    decrement: Array
    free: Array
    norms: Array
    noise: Array


def descend(
    system: System, start: Array, lower: Array, upper: Array, rows: Rows, limit: int, reach: float
) -> Solution:
    """Iterate from `start` for the replicates `rows`, until each has converged or stopped.

    The first step may move the parameters by `reach` times their own size, or further if the
    model proves linear along it. Short first steps keep to the valley that the start is in.
    """
    solution = Solution(start.copy(), np.zeros(len(rows), int), np.ones(len(rows), int))
    here = system.linearise(start, rows)
    metric = lengths(here.root.mT)
    radius = reach * np.maximum(lengths(metric * start), 0.01 * lengths(here.target))
    nowhere = start * np.nan
    walk = _Walk(
        np.arange(len(rows)), start, lower, upper, metric, radius, nowhere, nowhere, nowhere[:, 0]
    )
    creeping = np.zeros(len(rows), int)
    for iteration in range(limit + 1):
        plan = _plan(walk, here)
        negligible = TOLERANCE * here.spread + plan.noise
        # The last step needs no check if the rate so far says that the next would be negligible.
        rate = np.fmin(np.maximum(plan.decrement / walk.last_decrement, 0.03), 1.0)
        converged = plan.decrement * rate <= negligible
        going = ~converged & (walk.radius > 0.01 * negligible)
        if iteration > 5:
            # Along a corner the steps zigzag, and stay tiny without ever vanishing.
            creeping[walk.rows] += walk.radius < 1e-4 * np.minimum(plan.decrement * 10, here.spread)
            going &= creeping[walk.rows] < _CREEPING_STEPS
        if iteration == limit or not going.all():
            status = np.where(going, Status.ITERATION_LIMIT, Status.STALLED)
            status[converged] = Status.CONVERGED
            status[_ran_away(walk, here, plan, start)] = Status.RUNAWAY
            status[np.isnan(here.spread)] = Status.UNDEFINED_AT_START
            last = walk.point + plan.newton
            inside = converged & ((last > walk.lower) & (last < walk.upper) | ~plan.free).all(
                axis=1
            )
            solution.point[walk.rows] = np.where(inside[:, None], last, walk.point)
            solution.status[walk.rows] = status
            if iteration == limit or not going.any():
                break
            keep = going.nonzero()[0]
            walk, plan = (
                _Walk(*(each[keep] for each in walk)),
                _Plan(*(each[keep] for each in plan)),
            )
            here = _select(here, keep)
        walk, here, evaluations = _advance(
            system, rows[walk.rows], walk, here, plan, iteration == 0
        )
        solution.evaluations[walk.rows] += evaluations
    return solution


def _ran_away(walk: _Walk, here: Linear, plan: _Plan, start: Array) -> Array:
    """Mark the replicates in which a parameter has grown until the equations no longer feel it."""
    size = np.abs(walk.point)
    flat = (plan.norms * size < 1e-5 * here.spread[:, None]) & (plan.norms < 1e-5 * walk.metric)
    inside = (walk.point > walk.lower) & (walk.point < walk.upper)
    return (flat & inside & (size > 5 * np.abs(start[walk.rows]))).any(axis=1)


def _plan(walk: _Walk, here: Linear) -> _Plan:
    norms = lengths(here.root.mT)
    noise = here.rounding + _EPSILON * lengths(norms * walk.point)
    low, high = walk.point <= walk.lower, walk.point >= walk.upper
    free, touching = norms > 0, (low | high).any()
    if touching:
        score = np.vecmat(here.target, here.root)
        free &= ~((low & (score <= 0)) | (high & (score >= 0)))
    newton, decrement = steps.gauss_newton(here.root, here.target, np.where(free, 1 / norms, 0.0))
    # A parameter on a bound also stays there while the full step would take it outside.
    while touching and (blocked := free & ((low & (newton < 0)) | (high & (newton > 0)))).any():
        free = free & ~blocked
        newton, _ = steps.gauss_newton(here.root, here.target, np.where(free, 1 / norms, 0.0))
    return _Plan(newton, decrement, free, norms, noise)


def _advance(
    system: System, rows: Rows, walk: _Walk, here: Linear, plan: _Plan, first: bool
) -> tuple[_Walk, Linear, Array | int]:
    """Try one step; return the new state and how many evaluations it took."""
    metric = np.maximum(walk.metric, plan.norms)
    step = plan.newton.copy() if first else _accelerated(walk, here, plan)
    full = (lengths(metric * step) <= walk.radius) | first
    if not full.all():
        short = (~full).nonzero()[0]
        step[short] = _damped(here, plan, metric, short, walk.radius)
    trial = steps.within(walk.point, step, walk.lower, walk.upper)
    step = trial - walk.point
    length = lengths(metric * step)
    there = system.linearise(trial, rows)
    quality = _quality(system, here, there, step, step, plan.noise)
    if first:
        quality[(length > walk.radius) & (np.abs(quality - 1) > 0.02)] = -np.inf
    radius = np.maximum(walk.radius, 2 * length)
    evaluations: Array | int = 1

    poor = quality < 0.5
    if poor.any():
        # A straight step climbs the wall of a curved valley; a short second one comes back down.
        curved = poor & (quality > -np.inf) & (plan.decrement > 1e-3 * here.spread)
        if curved.any():
            bent, evaluations = curved.nonzero()[0], 1 + curved
            back = _damped(there, plan, metric, bent, 0.2 * length)
            second = steps.within(trial[bent], back, walk.lower[bent], walk.upper[bent])
            beyond, whole = system.linearise(second, rows[bent]), second - walk.point[bent]
            revised = _quality(
                system, _select(here, bent), beyond, step[bent], whole, plan.noise[bent]
            )
            better = (revised > quality[bent]).nonzero()[0]
            bent = bent[better]
            trial[bent], quality[bent], full[bent] = second[better], revised[better], False
            there = _put(there, bent, _select(beyond, better))
        accepted = quality > 1e-4
        shrunk = np.minimum(walk.radius, np.where(accepted, 0.5, 0.25) * length)
        radius = np.where(quality > 0.5, radius, np.where(quality > 0.1, walk.radius, shrunk))
        rejected = (~accepted).nonzero()[0]
        trial[rejected], full[rejected] = walk.point[rejected], False
        there = _put(there, rejected, _select(here, rejected))
    steady = np.where(full, 1.0, np.nan)
    moved = (metric, radius, step * steady[:, None], plan.newton, plan.decrement * steady)
    return _Walk(walk.rows, trial, walk.lower, walk.upper, *moved), there, evaluations


def _damped(linear: Linear, plan: _Plan, metric: Array, rows: Rows, radius: Array) -> Array:
    scale = np.where(plan.free, 1 / metric, 0.0)
    return steps.damped(linear.root[rows], linear.target[rows], scale[rows], radius[rows])


def _accelerated(walk: _Walk, here: Linear, plan: _Plan) -> Array:
    """Return the step after one-term Anderson mixing, which makes up for the missing curvature.

    Scoring converges only linearly where the residuals are large, as they are for GARCH.
    """
    slow = (plan.decrement < here.spread) & (plan.decrement > 0.01 * walk.last_decrement)
    if not slow.any():
        return plan.newton.copy()
    change = plan.newton - walk.last_newton
    moved, aim = np.matvec(here.root, change), np.matvec(here.root, plan.newton)
    share = np.vecdot(moved, aim) / np.vecdot(moved, moved)
    mixed = plan.newton - share[:, None] * (walk.last_step + change)
    headway = np.vecdot(np.matvec(here.root, mixed), aim) / plan.decrement**2
    return np.where((slow & (headway > 0.1) & (headway < 20))[:, None], mixed, plan.newton)


def _quality(
    system: System, here: Linear, there: Linear, planned: Array, step: Array, noise: Array
) -> Array:
    """Return the gain of `step` as a share of that expected from the `planned` one."""
    moved = np.matvec(here.root, planned)
    first_order = np.vecdot(moved, here.target)
    expected = first_order - 0.5 * np.minimum(np.vecdot(moved, moved), first_order)
    gain = system.gain(here, there)
    # Close to a solution the gain drowns in rounding, but the scores at the two ends do not.
    drowned = expected < 1e3 * noise * here.spread
    if drowned.any():
        ends = [np.vecdot(np.matvec(end.root, step), end.target) for end in (here, there)]
        gain = np.where(drowned, (ends[0] + ends[1]) / 2, gain)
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
