"""Solving again from other starts, for the replicates whose first solution is suspect.

Each round scans trials of the nonlinear parameters, and descends from the best of each group of
them. The best points of all rounds then start the problem's own estimator.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from clsebayes.errors import ClseBayesError
from clsebayes.estimation import equations
from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Search, Start
from clsebayes.estimation.points import Point, as_point, as_table, rows_of
from clsebayes.estimation.precision.influence import Influence
from clsebayes.estimation.problem import BATCH_VALUES, Problem
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import health, separable, trials
from clsebayes.estimation.starting.roles import Roles, roles_of
from clsebayes.estimation.starting.separable import Separable
from clsebayes.models.evaluation.terms import Array

_STEPS = 40
_ROUNDS = 8
_FINALISTS = 3
_WORK = 2e7
"""The most observations times parameters squared, over all the descents of one round."""

_TIE = 0.01
"""Fits whose deviances differ by less are equally good."""


class _Effort(NamedTuple):
    """The size of a search: groups in a round, trials in a group, and the most rounds."""

    groups: int
    trials: int
    rounds: int


class _Explored(NamedTuple):
    """The ends of all descents and their deviances from the best, on (replicate, descent)."""

    points: Array
    deviances: Array
    starts: Rows
    evaluations: Rows


def influence_of(estimates: Estimates) -> Influence:
    """Return the precision of solutions of estimating equations."""
    assert isinstance(estimates.precision, Influence)
    return estimates.precision


@np.errstate(all="ignore")
def solve_widely(criterion: Criterion, start: Start) -> Estimates:
    """Solve each problem of the batch, and search for a better optimum where it is suspect.

    A model's own rule already follows the data, so only a plain failure casts doubt on it.
    """
    problem, fits = criterion.problem, criterion.solve(start)
    if not problem.free:
        return fits
    ruled = problem.model.start is not None and not any(name in start for name in problem.free)
    rows = _suspects(fits, ruled)
    if len(rows) and problem.model.start is not None and not ruled:
        rows = rows[~_confirmed(criterion, fits, rows)]
    if not len(rows):
        return fits
    count = len(fits.status)
    search = fits.search = Search(np.zeros(count, int), *np.zeros((2, count), bool))
    effort = _effort(problem, ruled)
    size = 10 * BATCH_VALUES // (problem.response[0].size * len(problem.free) * effort.groups * 4)
    if len(problem.terms) > separable.rows_kept(problem):
        size = 1
    for part in np.array_split(rows, -(-len(rows) // max(size, 1))):
        fits = _search(criterion, fits, part, effort, ruled)
    if search.doubtful.any():
        # A best point that only one start reached is in doubt if it still looks wrong.
        search.doubtful[:] &= np.isin(np.arange(count), _suspects(fits, ruled))
    return fits


def _suspects(fits: Estimates, ruled: bool) -> Rows:
    problem, influence, status = fits.problem, influence_of(fits), fits.status
    if ruled and not np.count_nonzero(status) and influence.determined.all():
        return status[:0]
    failed = (status > Status.CONVERGED) & (status <= Status.UNDEFINED_AT_START)
    if problem.estimator.max_iter < _STEPS:  # so low a limit asks for an early stop
        failed &= status != Status.ITERATION_LIMIT
    odd = ~influence.determined.all(axis=1)
    if problem.mean_names and not ruled:
        degenerate, unexplained = health.symptoms(problem, fits.start, fits.point, influence)
        # Among very many parameters a weak signal is usual, and a few more starts prove nothing.
        odd |= degenerate | (unexplained & (_affordable(problem) > 0))
    odd &= status == Status.CONVERGED
    # A linear mean has one optimum.
    if np.count_nonzero(odd) and roles_of(problem).nonlinear:
        failed |= odd
    return failed.nonzero()[0]


def _confirmed(whole: Criterion, fits: Estimates, rows: Rows) -> Array:
    """Mark the solutions among `rows` that the model's own rule leads to as well."""
    sound = (fits.converged & fits.precision.determined.all(axis=1))[rows]
    if not sound.any():
        return sound
    try:
        own = whole.take(rows).solve({})
    except ClseBayesError:
        return np.zeros_like(sound)
    return sound & (np.abs(_losses(own) - _losses(fits, rows)) < _TIE)


def _affordable(problem: Problem) -> int:
    """Return how many groups of starts the allowance of work pays for."""
    rows = min(len(problem.terms), separable.rows_kept(problem))
    return int(_WORK / (rows * len(problem.model.response) * len(problem.free) ** 2))


def _effort(problem: Problem, ruled: bool) -> _Effort:
    size = len(roles_of(problem).nonlinear)
    affordable = _affordable(problem)
    if ruled or affordable < 4:
        return _Effort(min(max(affordable, 1), 4), 16, 1)
    return _Effort(min(4 + 4 * size, 24, affordable), 48, _ROUNDS)


def _search(
    criterion: Criterion, fits: Estimates, rows: Rows, effort: _Effort, ruled: bool
) -> Estimates:
    """Search for the replicates `rows`, and return `fits` with whatever was better in place."""
    assert fits.search is not None
    whole, suspect = criterion.problem, criterion.take(rows)
    start = {name: fits.start[name][rows] for name in whole.free}
    point = {name: fits.point[name][rows] for name in whole.free}
    problem = suspect.problem
    small = separable.thinned(problem.fix({name: point[name] for name in whole.searched}))
    roles = roles_of(whole)
    reduced = Separable(separable.with_fixed_weights(small, start), roles)
    own = [] if ruled else _own_starts(suspect, len(rows))
    explored = _explore(reduced, [start, point, *own], effort)
    count = _FINALISTS if small.terms is problem.terms and not ruled else 1
    finalists = [*_finalists(reduced, explored, start, count), *own]
    if roles.linear and whole.structure.in_variance and not ruled:
        finalists.append(_levelled(reduced, finalists[0]))
    others = [start | each for each in finalists]
    if whole.variance_names:
        others += [_with_variance(criterion.on(small), roles, each) for each in others[:2]]

    # Replicate r has its finalists in the rows r * len(others) onwards.
    owners = np.arange(len(rows)).repeat(len(others))
    again = criterion.on(problem.using(retry=False).take(owners)).solve(
        {name: np.hstack([each[name] for each in others]).ravel() for name in whole.free}
    )
    solved = again.converged.reshape(len(rows), -1)
    losses, before = _losses(again).reshape(solved.shape), _losses(fits, rows)
    failed = ~fits.converged[rows]

    ranks = np.where(solved, losses, np.inf)
    best = (ranks <= ranks.min(axis=1, keepdims=True) + _TIE).argmax(axis=1)
    lowest = np.minimum(losses.min(axis=1), before)
    # A solution is no answer if a point that the solver could not finish fits far better.
    accepted = ranks.min(axis=1) < np.where(failed, lowest + 4.0, before - _TIE)
    closer = failed & ~accepted & (losses.min(axis=1) < before - 4.0)
    best = np.where(closer, losses.argmin(axis=1), best)
    moved = accepted | closer

    after = np.where(moved, losses[np.arange(len(rows)), best], before)
    lone = (explored.deviances < 0.1).sum(axis=1) < 2
    fits.search.starts[rows] = explored.starts + len(others)
    fits.search.moved[rows] = moved
    lone &= bool(roles.nonlinear) and not ruled
    fits.search.doubtful[rows] = lone | (after > lowest + 4)
    fits.evaluations[rows] += explored.evaluations + again.evaluations.reshape(solved.shape).sum(1)
    return adopt(fits, rows[moved], again, (np.arange(len(rows)) * len(others) + best)[moved])


def _own_starts(criterion: Criterion, count: int) -> list[dict[str, Array]]:
    """Return the start that the model would have chosen, had the user given none."""
    try:
        return [criterion.best_of(criterion.starts({}, count))]
    except ClseBayesError:
        return []


def _losses(fits: Estimates, rows: Rows | None = None) -> Array:
    rows = np.arange(len(fits.status)) if rows is None else rows
    losses = fits.criterion.take(rows).deviance(rows_of(fits.point, rows))
    return np.where(fits.status[rows] < Status.UNDEFINED_AT_START, losses, np.inf)


def _explore(reduced: Separable, known: list[dict[str, Array]], effort: _Effort) -> _Explored:
    """Run rounds for each replicate until they stop improving on its best point."""
    names, start = reduced.roles.nonlinear, known[0]
    count = len(next(iter(start.values())))
    tried, evaluations = np.zeros(count, int), np.zeros(count, int)
    if not names:
        return _Explored(np.zeros((count, 1, 0)), np.zeros((count, 1)), tried, evaluations)
    given = np.stack([as_table(each, names) for each in known], axis=1)
    # At 0 a link such as exp or expit is far from its limits, whatever the covariates.
    origin = np.clip(0 * given[:, :1], *reduced.problem.bounds(names))
    given = np.hstack([given, origin])
    width, per_round = given.shape[1] + effort.groups * effort.rounds, effort.groups * effort.trials
    points, deviances = given[:, :1].repeat(width, axis=1), np.full((count, width), np.inf)
    sizes = equations.term_counts(reduced.problem, count)[:, None]
    rows, stale, filled = np.arange(count), np.zeros(count, int), 0
    for index in range(effort.rounds):
        part, before = reduced.take(rows), deviances[rows].min(axis=1)
        first = {name: start[name][rows] for name in names}
        pool = trials.draw(part.problem, part.roles, names, first, per_round, index)
        if index:
            pool = _crossed(pool, points[rows, deviances[rows].argmin(axis=1)], effort, index)
        grouped = (len(rows), effort.groups, effort.trials)
        picks = part.complete(pool)[1].reshape(grouped).argmin(axis=2)
        chosen = np.take_along_axis(pool.reshape(*grouped, -1), picks[..., None, None], 2)[:, :, 0]
        ends, spent = part.improve(chosen if index else np.hstack([given, chosen]), _STEPS)
        new = slice(filled, filled := filled + ends.shape[1])
        points[rows, new], deviances[rows, new] = ends, sizes[rows] * part.complete(ends)[1]
        tried[rows] += effort.groups
        evaluations[rows] += spent

        best = deviances[rows].min(axis=1)
        stale[rows] = np.where(best < before - 0.1, 0, stale[rows] + 1)
        hits = (deviances[rows] < best[:, None] + 0.1).sum(axis=1)
        agreed = hits >= 0.4 * filled
        patience = np.where(hits >= 3, min(len(names), 2), 3)
        rows = rows[(stale[rows] < patience) & ~agreed]
        if not len(rows):
            break
    deviances = deviances - deviances.min(axis=1, keepdims=True)
    return _Explored(points, np.where(np.isnan(deviances), np.inf, deviances), tried, evaluations)


def _crossed(pool: Array, best: Array, effort: _Effort, seed: int) -> Array:
    """In half the groups, keep the best point so far in all but one to three parameters."""
    rng, size = np.random.default_rng([1, seed]), pool.shape[2]
    ranks = rng.random((effort.groups, size)).argsort(axis=1)
    kept = ranks >= rng.integers(1, min(size, 3) + 1, (effort.groups, 1))
    kept[::2] = False
    return np.where(kept.repeat(effort.trials, axis=0), best[:, None], pool)


def _finalists(
    reduced: Separable, explored: _Explored, start: Point, count: int
) -> list[dict[str, Array]]:
    """Return the best `count` different points, with all the parameters of the mean.

    Among equally good ones, such as mirror images, the first has the most signs of the start.
    """
    roles, points, deviances = reduced.roles, explored.points, explored.deviances
    every, chosen = np.arange(len(points)), []
    origin = np.hstack([points[:, 0, :0], *(start[name] for name in roles.nonlinear)])[:, None]
    distance = np.abs(np.log(np.abs(points / np.where(origin, origin, 1.0)))).clip(max=50)
    distance = np.nan_to_num(distance + 100 * (points * origin < 0), nan=200).sum(axis=2)
    for _ in range(min(count, points.shape[1])):
        tied = deviances <= deviances.min(axis=1, keepdims=True) + _TIE
        chosen.append(points[every, np.where(tied, distance, np.inf).argmin(axis=1)])
        deviances = np.where(tied, np.inf, deviances)
    best = np.stack(chosen, axis=1)
    lower, upper = reduced.problem.bounds(roles.nonlinear)
    linear, losses = reduced.complete(best)
    for index in np.flatnonzero((best * origin < 0).any(axis=(0, 1)))[:12]:
        mirror = best.copy()
        mirror[..., index] = np.copysign(best[..., index], origin[..., index])
        mirror = mirror.clip(lower, upper)
        other, loss = reduced.complete(mirror)
        same = (loss <= losses + 1e-9)[..., None]
        best, linear = np.where(same, mirror, best), np.where(same, other, linear)
    values = np.concatenate([linear, best], axis=2)
    return [as_point(table, roles.linear + roles.nonlinear) for table in values.swapaxes(0, 1)]


def _levelled(reduced: Separable, point: Point) -> dict[str, Array]:
    """Return `point` with the linear parameters that come nearest to a constant mean.

    The least squares mean may leave the range in which the variance is positive. This one seldom.
    """
    problem, roles = reduced.problem, reduced.roles
    levels = (problem.response * problem.used).sum(axis=1) / problem.used.sum(axis=1)
    level = tuple(each[:, None].repeat(len(problem.terms), axis=1) for each in levels.T)
    flattened = Separable(replace(problem, terms=replace(problem.terms, responses=level)), roles)
    held = np.hstack([point[roles.linear[0]][:, :0], *(point[name] for name in roles.nonlinear)])
    linear = flattened.complete(held[:, None])[0]
    return {**point, **as_point(linear[:, 0], roles.linear)}


def _with_variance(criterion: Criterion, roles: Roles, point: Point) -> dict[str, Array]:
    """Return `point` with the trial of the variance's parameters that is most likely there."""
    problem, names, width = criterion.problem, criterion.problem.variance_names, 64
    pool = trials.draw(problem, roles, names, point, width, 0)
    owners = np.arange(len(pool)).repeat(width)
    values = rows_of(point, owners) | as_point(pool.reshape(len(owners), -1), names)
    weighted = problem.using(by_variance=True, divisor=None, instruments=None)
    losses = criterion.on(weighted.take(owners)).deviance(values)
    best = pool[np.arange(len(pool)), losses.reshape(-1, width).argmin(axis=1)]
    return {**point, **as_point(best, names)}


def adopt(fits: Estimates, rows: Rows, other: Estimates, picks: Rows) -> Estimates:
    """Return `fits` with the replicates `picks` of `other` in place of its `rows`."""
    if not len(rows):
        return fits

    def put(whole: Array, part: Array) -> Array:
        whole = np.array(np.broadcast_to(whole, (len(fits.status), *whole.shape[1:])))
        whole[rows] = part[picks] if len(part) > 1 else part
        return whole

    old, new = fits.problem, other.problem
    changes: dict[str, Any] = {
        name: put(getattr(new, name)[:1] if held is None else held, getattr(new, name))
        for name, held in (("whitener", old.whitener), ("correlation", old.correlation))
        if getattr(new, name) is not None
    }
    if old.active is not None or new.active is not None:
        changes["active"] = put(old.used, new.used)
    start = {name: put(values, other.start[name]) for name, values in fits.start.items()}
    point = {name: put(values, other.point[name]) for name, values in fits.point.items()}
    criterion, status = fits.criterion.on(replace(old, **changes)), put(fits.status, other.status)
    return replace(fits, criterion=criterion, start=start, point=point, status=status)
