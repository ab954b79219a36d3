"""One stage of estimation: a batch of problems solved for all their free parameters together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from clsebayes.errors import DataError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import SCALE, Block, Point
from clsebayes.estimation.precision.influence import Influence, expand
from clsebayes.estimation.problem import BATCH_VALUES, Problem
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.rescue import solve
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import magnitudes, screening, starts
from clsebayes.estimation.starting.record import Search
from clsebayes.models.evaluation.moments import trace
from clsebayes.models.evaluation.terms import Array

_ROUNDS = 200


class Stages(NamedTuple):
    """What a nuisance part adds to a batch of solutions.

    Attributes
    ----------
    influence
        The expansion of both stages together.
    given
        The second stage, with the nuisance held.
    settled
        Whether each replicate gave a first estimate of the nuisance.
    """

    influence: Influence
    given: "Estimates"
    settled: Array


class Estimates(NamedTuple):
    """The solutions of a batch.

    Attributes
    ----------
    problem
        The problem as it was solved: without terms after extinction, and with its last weights.
    start, point
        The free parameters by name, each of shape (replicate, 1).
    status, evaluations
        A `Status` and the number of evaluations of the gradient, by replicate.
    expansion
        The result of `influence`, once it is known.
    search
        What came of trying other starts, if any replicate called for them.
    """

    problem: Problem
    start: Point
    point: Point
    status: Rows
    evaluations: Rows
    stages: Stages | None = None
    expansion: Influence | None = None
    search: Search | None = None

    def influence(self) -> Influence:
        """Return the expansion of the estimator about these solutions."""
        if self.stages:
            return self.stages.influence
        return self.expansion or expand(self.problem, self.point)


def solve_stage(problem: Problem, start: Mapping[str, Any] | None = None) -> Estimates:
    """Solve each problem of the batch, from the values in `start` and otherwise the model's own.

    The batch has as many replicates as the problem or, if that is more, as `start`.
    """
    start = start or {}
    count = max([problem.replicates, *(len(each) for each in start.values() if np.ndim(each))])
    if not problem.free:
        return Estimates(problem, {}, {}, np.zeros(count, int), np.zeros(count, int))
    with np.errstate(all="ignore"):
        points = starts.candidates(problem, start, count)
        if problem.searched:
            return _search(problem, points[0])
        ahead = len(points) == 1 and not problem.gaussian
        problem, status = screening.screen(problem, points[0], ahead=ahead)
        if problem.gaussian and len(points) > 1:
            return highest_maximum(problem, points, status)[0]
        return _from_point(problem, starts.best_of(problem, points), status)


def highest_maximum(
    problem: Problem, points: Sequence[Point], status: Rows
) -> tuple[Estimates, Array]:
    """Climb a Gaussian problem from all `points` at once, and keep each replicate's best.

    Also returns its `equations.criterion`.
    """
    count = len(status)
    owners = np.tile(np.arange(count), len(points))
    start = {name: np.concatenate([each[name] for each in points]) for name in points[0]}
    found = _from_point(problem.take(owners), start, status[owners])
    losses = equations.criterion(found.problem, found.point)
    # A climb that stopped short is kept only if it is clearly above the others.
    ranks = (losses + 0.1 * (found.status > 0)).reshape(-1, count)
    best = ranks.argmin(axis=0) * count + np.arange(count)
    start, point = ({name: x[best] for name, x in each.items()} for each in (start, found.point))
    evaluations = found.evaluations.reshape(-1, count).sum(axis=0)
    return Estimates(problem, start, point, found.status[best], evaluations), losses[best]


def _from_point(problem: Problem, start: Point, status: Rows) -> Estimates:
    if problem.variance_names and problem.estimator.dispersion is None:
        start = {**start, SCALE: np.ones((len(status), 1))}
    point = {name: each.copy() for name, each in start.items()}
    found = _alternate(Estimates(problem, start, point, status, np.zeros(len(status), int)))
    if problem.estimator.two_step and problem.whitener is None:
        weighted = replace(found.problem, estimator=replace(problem.estimator, by_variance=True))
        if problem.model.correlated:
            weighted = replace(weighted, correlation=_correlation(found))
        traced = trace(problem.structure, problem.terms, {**problem.fixed, **point})
        whitener = equations.whitener_at(weighted, traced, len(status))
        found = _alternate(found._replace(problem=replace(found.problem, whitener=whitener)))
    return found


def _alternate(found: Estimates) -> Estimates:
    """Solve for the mean and for the variance in turn, until neither moves the other."""
    problem = found.problem
    estimator = problem.estimator
    coupled = problem.whitener is None and estimator.method != "clse"
    (rows,) = (found.status == Status.CONVERGED).nonzero()
    first = equations.gaussian_block if problem.gaussian else equations.mean_block
    for index in range(_ROUNDS):
        moved = _solve_block(found, first, problem.mean_names, rows)
        if index:
            rows = rows[moved]
        if problem.variance_names:
            names = (*problem.variance_names, *([SCALE] if SCALE in found.point else []))
            rows = rows[found.status[rows] == Status.CONVERGED]
            if SCALE in found.point and not index:
                found.point[SCALE][rows] = _pearson(found)[rows]
            _solve_block(found, equations.variance_block, names, rows)
        if not (coupled and (problem.variance_names or problem.model.correlated)):
            return found
        rows = rows[found.status[rows] == Status.CONVERGED]
        if not len(rows):
            return found
        if problem.model.correlated:
            found = found._replace(problem=replace(problem, correlation=_correlation(found)))
    found.status[rows] = Status.ITERATION_LIMIT
    return found


def _solve_block(
    found: Estimates,
    block: Callable[[Problem, Point, Sequence[str]], Block],
    names: Sequence[str],
    rows: Rows,
) -> Any:
    """Solve one block in place for the replicates `rows`, and mark those that had to move."""
    if not (names and len(rows)):
        return np.zeros(len(rows), dtype=bool)
    problem, point, estimator = found.problem, found.point, found.problem.estimator
    others = {name: each for name, each in point.items() if name not in names}
    lower, upper = problem.bounds([name for name in names if name != SCALE])
    if SCALE in names:
        lower, upper = np.append(lower, 0.0), np.append(upper, np.inf)
    start = np.concatenate([point[name] for name in names], axis=1)
    if (units := magnitudes.units_at(problem, point, names, start)) is not None:
        others[magnitudes.UNITS] = units
        block, units = magnitudes.in_coordinates(block), units[rows]
    system = equations.system(problem, block, names, others, len(found.status))
    start, lower, upper = (magnitudes.inward(each, units) for each in (start[rows], lower, upper))
    solution = solve(system, start, lower, upper, rows, estimator.max_iter, estimator.retry)
    for name, values in zip(names, magnitudes.outward(solution.point, units).T, strict=True):
        point[name][rows, 0] = values
    found.status[rows] = solution.status
    found.evaluations[rows] += solution.evaluations
    return solution.evaluations > 1


def _standardised(found: Estimates) -> Array:
    problem = found.problem
    block = equations.mean_block(problem, found.point, ())
    variance = equations.stated_variance(problem, block.trace, len(found.status))
    return whitening.apply(
        whitening.inverse_of(whitening.root_of(variance, problem.active)), block.residual
    )


def _pearson(found: Estimates) -> Array:
    squares = np.sum(_standardised(found) ** 2, axis=(1, 2))
    return (squares / equations.term_counts(found.problem, len(squares)))[:, None]


def _correlation(found: Estimates) -> Array:
    standard = _standardised(found)
    return whitening.root_of((standard.swapaxes(1, 2) @ standard / standard.shape[1])[:, None])[
        :, 0
    ]


def grid_profile(problem: Problem, start: Point) -> tuple[dict[str, Array], Array]:
    """Solve one series at every combination of the candidates of its searched parameters.

    Returns all the free parameters, each of shape (combination, 1), and `equations.criterion`,
    which is infinite where a combination has no solution.
    """
    terms, active = problem.terms, problem.active
    counted = terms if active is None else terms.where(active[0].any(axis=1))
    values = [
        np.asarray(each.candidates(counted), dtype=float).ravel()
        for each in problem.model.parameters
        if each.candidates and each.name in problem.searched
    ]
    grid = np.array(list(product(*values)))
    if not len(grid):
        raise DataError(
            "The series is too short, or has too few distinct values, to search for "
            f"{', '.join(problem.searched)}. Give a longer one, or hold the value with fixed=."
        )
    smooth = {name: each for name, each in start.items() if name not in problem.searched}
    size = max(1, 5 * BATCH_VALUES // (problem.response.size * len(problem.free)))
    points, criteria = [], []
    for part in np.array_split(grid, -(-len(grid) // size)):
        held = {name: part[:, index, None] for index, name in enumerate(problem.searched)}
        found = solve_stage(problem.fix(held), smooth)
        with np.errstate(all="ignore"):
            criterion = equations.criterion(found.problem, found.point)
        points.append({**found.point, **held})
        criteria.append(np.where(found.status == Status.CONVERGED, criterion, np.inf))
    return {
        name: np.concatenate([each[name] for each in points]) for name in points[0]
    }, np.concatenate(criteria)


def _search(problem: Problem, start: Point) -> Estimates:
    """Find the best combination for each replicate, and solve the batch there."""
    count = len(next(iter(start.values())))
    best = {name: np.empty((count, 1)) for name in problem.free}
    for replicate in range(count):
        row = np.array([replicate])
        points, criterion = grid_profile(
            problem.take(row), {name: each[row] for name, each in start.items()}
        )
        for name, each in best.items():
            each[replicate] = points[name][criterion.argmin()]
    held = {name: best[name] for name in problem.searched}
    found = solve_stage(
        problem.fix(held), {name: each for name, each in best.items() if name not in held}
    )
    return found._replace(
        problem=replace(found.problem, fixed=problem.fixed),
        start={**start, **held},
        point={**found.point, **held},
    )


def covariances(found: Estimates, kind: str) -> tuple[Array, Array, Array]:
    """Return the covariance of the free parameters, its degrees of freedom, and the dispersion.

    Entries are NaN for a searched or undetermined parameter, and for a replicate that failed.
    """
    influence = found.influence()
    free = found.problem.free
    order = np.array([free.index(name) for name in influence.names], dtype=int)
    covariance = np.full((len(found.status), len(free), len(free)), np.nan)
    covariance[:, order[:, None], order] = influence.covariance(kind)
    covariance[found.status != Status.CONVERGED] = np.nan
    return covariance, influence.degrees_of_freedom(kind), influence.dispersion
