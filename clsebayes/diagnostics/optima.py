"""Looking for other solutions, which neither a Wald interval nor a chain started here can see."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from clsebayes.estimation import equations
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.likelihood.maximum import Likelihood, maximise
from clsebayes.estimation.problem import BATCH_VALUES, Problem
from clsebayes.estimation.repeating import smooth_problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import starts
from clsebayes.models.evaluation.terms import Array

_DEVIANCE_LIMIT = 14.0
"""A solution with a thousandth of the likelihood, or less, is no rival."""

_CLIMBS = 4
_FOUND: "WeakKeyDictionary[Solution, pd.DataFrame]" = WeakKeyDictionary()


def other_optima(solution: Solution) -> pd.DataFrame:
    """Do the work of `Fit.rivals`, once for each solution."""
    if solution not in _FOUND:
        _FOUND[solution] = _search(solution)
    return _FOUND[solution].copy()


@np.errstate(all="ignore")
def _search(solution: Solution) -> pd.DataFrame:
    require_convergence(solution, "search for rival solutions")
    solution.refuse_random("A search for other optima", "Search the fit with common parameters.")
    problem = smooth_problem(solution)
    problem = replace(problem, estimator=replace(problem.estimator, max_iter=60, retry=False))
    names = list(problem.free)
    if not names:
        return pd.DataFrame(columns=["deviance"], dtype=float)
    errors = dict(zip(solution.names, solution.standard_errors("model"), strict=True))
    here = np.array([solution.values[name] for name in names])
    apart = np.array([errors[name] for name in names]) + 1e-6 * np.abs(here)
    trials = _trial_starts(solution, names, here)
    points, criteria = _solutions(problem, trials)
    if solution.law is None:
        # The estimate itself went first, as the solution that the others are measured against.
        here, deviances = points[0], criteria - criteria[0]
    else:
        roots = points[_distinct(points, criteria, [here], apart, np.inf)[:_CLIMBS]]
        points, deviances = _maxima(
            solution, Likelihood(problem, solution.law), roots, trials[1:], apart
        )
    rows = _distinct(points, deviances, [here], apart, _DEVIANCE_LIMIT)
    return pd.DataFrame(np.column_stack([points, deviances])[rows], columns=[*names, "deviance"])


def _solutions(problem: Problem, trials: Array) -> tuple[Array, Array]:
    """Solve the estimating equations from each trial start; the criterion is infinite if not."""
    names, points, criteria = problem.free, [], []
    size = max(1, 5 * BATCH_VALUES // (problem.response.size * len(names)))
    for first in range(0, len(trials), size):
        found = estimate(problem, dict(zip(names, trials[first : first + size].T, strict=True)))
        criterion = equations.criterion(found.problem, found.point)
        points.append(np.concatenate([found.point[name] for name in names], axis=1))
        criteria.append(np.where(found.status == Status.CONVERGED, criterion, np.inf))
    return np.concatenate(points), np.concatenate(criteria)


def _maxima(
    solution: Solution, likelihood: Likelihood, roots: Array, trials: Array, apart: Array
) -> tuple[Array, Array]:
    """Climb a refit's likelihood, and return the maxima with their deviances from its own.

    A climb costs a Hessian at each step. So it starts only from the other `roots` of the equations,
    and from the best few trials that a fall in the likelihood separates from the estimate.
    """
    names = likelihood.problem.free

    def named(points: Array) -> dict[str, Array]:
        return {**solution.point, **{name: points[:, [i]] for i, name in enumerate(names)}}

    def heights(points: Array) -> Array:
        parts = np.array_split(
            points, -(-len(points) * len(solution.problem.terms) // BATCH_VALUES)
        )
        return np.concatenate([likelihood.total(named(each)) for each in parts if len(each)])

    points = roots
    if len(trials):
        here, there = np.array([solution.values[name] for name in names]), heights(trials)
        between = [heights(here + share * (trials - here)) for share in (0.25, 0.5, 0.75)]
        depths = np.where(np.min(between, axis=0) < there, -there, np.inf)
        points = np.vstack([roots, trials[_distinct(trials, depths, [], apart, np.inf)[:_CLIMBS]]])
    if not len(points):
        return points, np.empty(0)
    found = maximise(likelihood, named(points), solution.start)
    deviances = np.where(
        found.status == Status.CONVERGED, 2 * (solution.loglik - found.loglik), np.inf
    )
    return np.concatenate([found.point[name] for name in names], axis=1), deviances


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
    own = starts.candidates(
        solution.problem, {} if solution.model.start else _first_start(solution), 1
    )
    mirrors = here * (1 - 2 * np.eye(len(here)))[:12]
    scatter = here * np.exp(np.random.default_rng(0).normal(size=(12, len(here))))
    trials = np.vstack(
        [here, -here, mirrors, scatter, *([each[name][0, 0] for name in names] for each in own)]
    )
    lower, upper = solution.problem.bounds(names)
    return trials[((trials >= lower) & (trials <= upper)).all(axis=1)]


def _first_start(solution: Solution) -> dict[str, float]:
    return {name: float(solution.start[name][0, 0]) for name in solution.problem.free}


def sentences(rivals: pd.DataFrame) -> list[str]:
    """Describe the best few of `Fit.rivals`."""
    found = []
    for *values, deviance in rivals.to_numpy()[:3]:
        where = ", ".join(
            f"{name} = {value:.5g}" for name, value in zip(rivals.columns, values, strict=False)
        )
        how = "as well" if abs(deviance) < 0.01 else "better" if deviance < 0 else "nearly as well"
        found.append(
            f"Another solution fits {how} (deviance {deviance:+.2f}): {where}. The intervals and "
            "the chains describe only the one at the estimate."
        )
    return found
