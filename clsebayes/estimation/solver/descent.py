"""The one solver: trust-region scoring for a batch of estimating equations, within bounds.

Each step solves the linearised problem with the weights held at the present point. It is judged by
the quasi-score integrated along it, with the weights taken at both ends. With fixed weights that
is exactly the fall in the sum of squares (1.1), so the CLSE and the QLE share every line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clsebayes.estimation.solver import steps
from clsebayes.estimation.solver.algebra import NUMPY, Algebra
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.solver.steps import across, dots, lengths, select, times
from clsebayes.models.evaluation.terms import Array

Rows = Array

TOLERANCE = 1e-8
"""A point is a solution when the step from it is below this many standard errors."""

_CREEPING_STEPS = 20
_EPSILON = float(np.finfo(float).eps)


class Linear(NamedTuple):
    """The equations near one point for each replicate, reduced to min ||target - root step||."""

    root: Array  # root^T root is the information
    target: Array  # root^T target is the score
    spread: Array  # of a normalised residual, which scales the errors; NaN at an undefined point
    rounding: Array  # the size of the rounding error in `target`
    memory: tuple[Array, ...]  # what the system needs to judge a step between two points


class System(NamedTuple):
    """Equations to solve: their linearisation for some replicates, and the gain of a step."""

    linearise: Callable[[Array, Rows], Linear]
    gain: Callable[[Linear, Linear], Array]
    algebra: Algebra = NUMPY
    tolerance: float = TOLERANCE


def rise_in_height(here: Linear, there: Linear) -> Array:
    """Return the gain of a system whose only memory is the height of what it maximises."""
    return there.memory[0] - here.memory[0]


class Descent(NamedTuple):
    """Where the solver stopped, why, and after how many evaluations, by replicate."""

    point: Array
    status: Rows
    evaluations: Rows


class _Running(NamedTuple):
    """The state of the replicates that are still running: their `places` in the solution, first."""

    places: Rows
    rows: Rows
    point: Array
    lower: Array
    upper: Array
    metric: Array
    radius: Array
    last_step: Array
    last_newton: Array
    last_decrement: Array
    correction: Array


class _Plan(NamedTuple):
    """The full step from a point, its length in the information's metric, and what it rests on."""

    newton: Array
    decrement: Array
    free: Array
    norms: Array
    noise: Array


def descend(
    system: System, start: Array, lower: Array, upper: Array, rows: Rows, limit: int, reach: float
) -> Descent:
    """Iterate from `start` for the replicates `rows`, until each has converged or stopped.

    The first step may move the parameters by `reach` times their own size, or further if the
    model proves linear along it. Short first steps keep to the valley that the start is in.
    """
    count, (start, lower, upper) = len(rows), map(across, (start, lower, upper))
    descent = Descent(start.copy(), np.zeros(count, int), np.zeros(count, int))
    here = system.linearise(start, rows)
    metric = lengths(here.root.mT)
    radius = reach * np.maximum(lengths(metric * start), 0.01 * lengths(here.target))
    unknown = start * np.nan
    history = (unknown, unknown, unknown[:, 0], across(np.zeros(here.root.shape)))
    walk = _Running(np.arange(count), rows, start, lower, upper, metric, radius, *history)
    creeping, touching = np.zeros(count, int), not ((start > lower) & (start < upper)).all()
    for iteration in range(limit + 1):
        plan = _plan(walk, here, touching, system.algebra)
        negligible = system.tolerance * here.spread + plan.noise
        # The last step needs no check if the rate so far says that the next would be negligible.
        rate = plan.decrement / walk.last_decrement
        converged = plan.decrement * np.fmin(np.maximum(rate, 0.03), 1.0) <= negligible
        going = (walk.radius > 0.01 * negligible) & ~converged
        if iteration > 5:
            # Along a corner the steps zigzag, and stay tiny without ever vanishing.
            tiny = walk.radius < 1e-4 * np.minimum(plan.decrement * 10, here.spread)
            creeping[walk.places] += tiny
            going &= creeping[walk.places] < _CREEPING_STEPS
        if iteration == limit or not going.all():
            descent.point[walk.places] = _last_point(walk, plan, converged)
            status = np.where(going, int(Status.ITERATION_LIMIT), int(Status.STALLED)) * ~converged
            status[_run_away(walk, here, plan, start[walk.places])] = Status.RUNAWAY
            status[np.isnan(here.spread)] = Status.UNDEFINED_AT_START
            descent.status[walk.places] = status
            descent.evaluations[walk.places] += (iteration + 1) * (~going | (iteration == limit))
            if iteration == limit or not going.any():
                break
            keep = going.nonzero()[0]
            walk = _Running(*(select(values, keep) for values in walk))
            plan = _Plan(*(select(values, keep) for values in plan))
            here, rate = _select(here, keep), rate[keep]
        step = _accelerated(walk, here, plan, rate) if iteration else plan.newton
        walk, here, touching, twice = _advance(system, walk, here, plan, step, not iteration)
        descent.evaluations[twice] += 1
    return descent


def _last_point(walk: _Running, plan: _Plan, converged: Array) -> Array:
    """Return the points after the unchecked last step, where that stays inside the bounds."""
    last = walk.point + plan.newton + times(walk.correction, plan.newton) * plan.free
    inside = ((last > walk.lower) & (last < walk.upper) | ~plan.free).all(axis=1)
    return np.where((converged & inside)[:, None], last, walk.point)


def _run_away(walk: _Running, here: Linear, plan: _Plan, start: Array) -> Array:
    """Mark the replicates in which a parameter has grown until the equations no longer feel it."""
    if (faded := plan.norms < 1e-5 * walk.metric).any():
        size = np.abs(walk.point)
        faded &= (plan.norms * size < 1e-5 * here.spread[:, None]) & (size > 5 * np.abs(start))
        faded &= (walk.point > walk.lower) & (walk.point < walk.upper)
    return faded.any(axis=1)


def _plan(walk: _Running, here: Linear, touching: bool, algebra: Algebra) -> _Plan:
    """Plan the next step. Unless `touching`, no parameter is on a bound."""
    root, target, norms = here.root, here.target, lengths(here.root.mT)
    noise = here.rounding + _EPSILON * lengths(norms * walk.point)
    free = norms > 0.0
    if touching:
        low, high = walk.point <= walk.lower, walk.point >= walk.upper
        score = times(root.mT, target)
        free &= ~((low & (score <= 0)) | (high & (score >= 0)))
    newton, decrement = steps.gauss_newton(root, target, steps.scales(norms, free), algebra)
    # A parameter on a bound also stays there while the full step would take it outside.
    while touching and (blocked := free & ((low & (newton < 0)) | (high & (newton > 0)))).any():
        free = free & ~blocked
        newton, _ = steps.gauss_newton(root, target, steps.scales(norms, free), algebra)
    return _Plan(newton, decrement, free, norms, noise)


def _advance(
    system: System, walk: _Running, here: Linear, plan: _Plan, step: Array, first: bool
) -> tuple[_Running, Linear, bool, Rows]:
    """Try `step`, or a shorter one.

    Returns the new state, whether it may touch a bound, and the places that took a second try.
    """
    twice = walk.places[:0]
    metric = np.maximum(walk.metric, plan.norms)
    length = lengths(metric * step)
    full = length <= (np.inf if first else walk.radius)
    if not (plain := bool(full.all())):
        short, step = (~full).nonzero()[0], step.copy("K")
        step[short] = _damped(here, plan, metric, short, walk.radius)
    trial = walk.point + step
    if touching := not ((trial > walk.lower) & (trial < walk.upper)).all():
        trial = steps.within(walk.point, step, walk.lower, walk.upper)
    step = trial - walk.point
    if touching or not plain:
        length = lengths(metric * step)
    there = system.linearise(trial, walk.rows)
    quality = _quality(system, here, there, step, step, plan.noise)
    good = quality > 0.5
    if first:
        quality[(length > walk.radius) & (np.abs(quality - 1.0) > 0.02)] = -np.inf
    radius = np.maximum(walk.radius, length + length)

    if (poor := quality < 0.5).any():
        # A straight step climbs the wall of a curved valley; a short second one comes back down.
        bent = (poor & (quality > -np.inf) & (plan.decrement > 1e-3 * here.spread)).nonzero()[0]
        if len(bent):
            twice = walk.places[bent]
            back = _damped(there, plan, metric, bent, 0.2 * length)
            second = steps.within(trial[bent], back, walk.lower[bent], walk.upper[bent])
            beyond, whole = system.linearise(second, walk.rows[bent]), second - walk.point[bent]
            before = _select(here, bent)
            revised = _quality(system, before, beyond, step[bent], whole, plan.noise[bent])
            better = (revised > quality[bent]).nonzero()[0]
            bent = bent[better]
            trial[bent], quality[bent], full[bent] = second[better], revised[better], False
            there = _put(there, bent, _select(beyond, better))
        accepted = quality > 1e-4
        shrunk = np.minimum(walk.radius, np.where(accepted, 0.5, 0.25) * length)
        # A good first step that only went too far is no reason to shrink.
        kept = np.where(good | (quality > 0.1), walk.radius, shrunk)
        radius = np.where(quality > 0.5, radius, kept)
        rejected = (~accepted).nonzero()[0]
        trial[rejected], full[rejected] = walk.point[rejected], False
        there = _put(there, rejected, _select(here, rejected))
        plain, touching = False, True
    decrement = plan.decrement
    if not plain:  # only a full step tells the rate of convergence
        step, decrement = np.where(full[:, None], step, np.nan), np.where(full, decrement, np.nan)
    state = (trial, walk.lower, walk.upper, metric, radius, step, plan.newton, decrement)
    return _Running(walk.places, walk.rows, *state, walk.correction), there, touching, twice


def _damped(linear: Linear, plan: _Plan, metric: Array, rows: Rows, radius: Array) -> Array:
    scale = steps.scales(metric, plan.free)
    return steps.damped(linear.root[rows], linear.target[rows], scale[rows], radius[rows])


def _accelerated(walk: _Running, here: Linear, plan: _Plan, rate: Array) -> Array:
    """Return the step that allows for the missing curvature, and update `walk.correction`.

    Scoring converges only linearly where the residuals are large, as they are for GARCH. Within a
    standard error of the solution, the changes in its steps show what the information leaves out.
    The correction C learns that by symmetric rank-one updates, and the step is (I + C) newton.
    """
    correction, newton = walk.correction, plan.newton
    distance = plan.decrement / here.spread
    # Under quadratic convergence the rate falls with the distance, and there is nothing to learn.
    slow = (near := distance < 1.0) & (rate > np.minimum(0.01 + 3.0 * distance, 0.5))
    if not (slow.any() or np.count_nonzero(correction)):
        return newton
    if not slow.all():
        slow |= near & correction.any(axis=(1, 2))
    change = walk.last_newton - newton
    miss = walk.last_step - change - times(correction, change)
    missed, moved = times(here.root, miss), times(here.root, change)
    overlap = dots(missed, moved)
    clear = overlap * overlap > 1e-4 * dots(missed, missed) * dots(moved, moved)
    weights = times(here.root.mT, missed) * np.where(clear, 1.0 / overlap, 0.0)[:, None]
    correction += miss[:, :, None] * weights[:, None]
    step = newton + times(correction, newton) * plan.free
    headway = dots(times(here.root, step), here.target) / plan.decrement**2
    if (sound := slow & (headway > 0.1) & (headway < 20)).all():
        return step
    correction[~sound] = 0.0
    return np.where(sound[:, None], step, newton)


def _quality(
    system: System, here: Linear, there: Linear, planned: Array, step: Array, noise: Array
) -> Array:
    """Return the gain of `step` as a share of that expected from the `planned` one."""
    moved = times(here.root, planned)
    first_order = dots(moved, here.target)
    expected = first_order - 0.5 * np.minimum(dots(moved, moved), first_order)
    gain = system.gain(here, there)
    # Close to a solution the gain drowns in rounding, but the scores at the two ends do not.
    if (drowned := expected < 1e3 * noise * here.spread).any():
        ends = [dots(times(end.root, step), end.target) for end in (here, there)]
        gain = np.where(drowned, (ends[0] + ends[1]) / 2, gain)
    return np.where((expected > 0.0) & np.isfinite(there.spread + gain), gain / expected, -np.inf)


def _select(linear: Linear, rows: Rows) -> Linear:
    root, target, spread, rounding, memory = linear
    memory = tuple(select(each, rows) if len(each) == len(root) else each for each in memory)
    return Linear(select(root, rows), select(target, rows), spread[rows], rounding[rows], memory)


def _put(linear: Linear, rows: Rows, part: Linear) -> Linear:
    """Return `linear` with `part` in place of its `rows`."""
    count = len(linear.root)
    if len(rows) in (0, count):
        return part if len(rows) else linear

    def put(whole: Array, values: Array) -> Array:
        if len(whole) == count:  # otherwise all replicates share it, and it never changes
            whole = whole.copy("K")
            whole[rows] = values
        return whole

    root, target, spread, rounding = map(put, linear[:4], part[:4])
    return Linear(root, target, spread, rounding, tuple(map(put, linear.memory, part.memory)))
