"""Looking for other solutions, which neither a Wald interval nor a chain started here can see."""

import numpy as np
import pandas as pd

from clsebayes.estimation import equations, residuals, whitening
from clsebayes.estimation.criteria.criterion import NEGLIGIBLE, Criterion
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.points import Point, as_point, as_table
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.refusals import Feature

_CLIMBS = 4


def other_optima(solution: Solution) -> pd.DataFrame:
    """Do the work of `Fit.rivals`."""
    return _search(solution).copy()


@once_each
@np.errstate(all="ignore")
def _search(solution: Solution) -> pd.DataFrame:
    require_convergence(solution, "search for rival solutions")
    solution.require(Feature.OTHER_OPTIMA)
    criterion = solution.smooth.hurried(60, retry=False)
    names = list(criterion.problem.free)
    if not names:
        return pd.DataFrame(columns=["deviance"], dtype=float)
    errors = dict(zip(solution.names, solution.standard_errors("model"), strict=True))
    here = np.array([solution.values[name] for name in names])
    apart = np.array([errors[name] for name in names]) + 1e-6 * np.abs(here)
    trials = _trial_starts(solution, names, here)
    points, deviances = _solutions(criterion.pilot, trials, {})
    if criterion.pilot is criterion:
        # The estimate itself went first, as the solution that the others are measured against.
        here, deviances = points[0], deviances - deviances[0]
    else:
        # A climb costs a Hessian at each step, so only the pilot's best solutions start one.
        roots = points[_distinct(points, deviances, [here], apart, np.inf)[:_CLIMBS]]
        starts = np.vstack([roots, _separated(criterion, solution, trials[1:], apart)])
        points, deviances = _solutions(criterion, starts, solution.point)
        deviances = deviances - criterion.deviance(solution.point)
    rows = _distinct(points, deviances, [here], apart, NEGLIGIBLE)
    return pd.DataFrame(np.column_stack([points, deviances])[rows], columns=[*names, "deviance"])


def _solutions(criterion: Criterion, trials: Array, others: Point) -> tuple[Array, Array]:
    """Solve from each trial of the model's parameters. A failure has an infinite deviance."""
    names, points, deviances = criterion.problem.free, trials.copy(), np.empty(len(trials))
    for rows in criterion.batches(np.arange(len(trials))):
        estimates = criterion.solve({**others, **as_point(trials[rows], names)})
        points[rows] = as_table(estimates.point, names)
        deviances[rows] = np.where(estimates.converged, estimates.deviance, np.inf)
    return points, deviances


def _separated(criterion: Criterion, solution: Solution, trials: Array, apart: Array) -> Array:
    """Return the best few `trials` that a rise in the deviance separates from the estimate."""
    names, depths = criterion.problem.free, np.empty(len(trials))
    here = as_table(solution.point, names)
    for rows in criterion.batches(np.arange(len(trials))):
        line = (here + share * (trials[rows] - here) for share in (0.25, 0.5, 0.75, 1.0))
        points = ({**solution.point, **as_point(table, names)} for table in line)
        *between, there = map(criterion.deviance, points)
        depths[rows] = np.where(np.max(between, axis=0) > there, there, np.inf)
    return trials[_distinct(trials, depths, [], apart, np.inf)[:_CLIMBS]]


def _distinct(
    points: Array, losses: Array, known: list[Array], apart: Array, limit: float
) -> list[int]:
    """Return the rows with a loss below `limit`, best first, without repeats or `known` points."""
    rows: list[int] = []
    for index in np.argsort(losses):
        others = (*known, *points[rows])
        if losses[index] < limit and all((np.abs(points[index] - x) > apart).any() for x in others):
            rows.append(int(index))
    return rows


def _trial_starts(solution: Solution, names: list[str], here: Array) -> Array:
    """Return the estimate, its mirror images, the model's own starts and a fixed scatter."""
    own = solution.smooth.pilot.starts({} if solution.model.start else solution.start, 1)
    mirrors = here * (1 - 2 * np.eye(len(here)))[:12]
    scatter = here * np.exp(np.random.default_rng(0).normal(size=(12, len(here))))
    trials = np.vstack([here, -here, mirrors, scatter, *(as_table(start, names) for start in own)])
    lower, upper = solution.problem.bounds(names)
    return trials[((trials >= lower) & (trials <= upper)).all(axis=1)]


@np.errstate(all="ignore")
def other_curves(solution: Solution) -> pd.DataFrame:
    """Return the `other_optima` but for mirror images, which have the very same moments."""
    rivals, problem = other_optima(solution), solution.problem
    names = list(rivals.columns[:-1])
    table = np.vstack([as_table(solution.point, names), rivals[names]]) if len(rivals) else None
    if table is None:
        return rivals
    trace = problem.trace({**solution.point, **as_point(table, names)})
    means = stack(trace.means(), len(table), len(problem.terms))
    variances = whitening.diagonal_of(equations.stated_variance(problem, trace, len(table)))
    apart = np.abs(means[1:] - means[0]) / residuals.spread(solution)
    apart = np.fmax(apart, np.abs(variances[1:] / variances[0] - 1))
    same = (np.nanmax(apart, axis=(1, 2)) < 1e-2) & (rivals["deviance"].abs() < 1e-3)
    return rivals[~same].reset_index(drop=True)


def sentences(rivals: pd.DataFrame) -> list[str]:
    """Describe the best few of `Fit.rivals`."""
    described = []
    for *values, deviance in rivals.to_numpy()[:3]:
        where = ", ".join(map("{} = {:.5g}".format, rivals.columns, values))
        how = "as well" if abs(deviance) < 0.01 else "better" if deviance < 0 else "nearly as well"
        described.append(
            f"Another solution fits {how} (deviance {deviance:+.2f}): {where}. The intervals and "
            "the chains describe only the one at the estimate."
        )
    return described
