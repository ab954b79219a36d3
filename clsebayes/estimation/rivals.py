"""Looking for other solutions, which neither a Wald interval nor a chain started here can see."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clsebayes.estimation import equations, starts
from clsebayes.estimation.estimate import BATCH_VALUES, estimate
from clsebayes.estimation.likelihood import Likelihood, maximise
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.repeating import smooth_problem
from clsebayes.estimation.status import Status
from clsebayes.models.terms import Array

if TYPE_CHECKING:
    from clsebayes.estimation.result import Fit

_DEVIANCE_LIMIT = 14.0
"""A solution with a thousandth of the likelihood, or less, is no rival."""

_CLIMBS = 4


@np.errstate(all="ignore")
def find(fit: "Fit") -> pd.DataFrame:
    """Do the work of `Fit.rivals`."""
    fit._require_convergence("search for rival solutions")
    problem = smooth_problem(fit)
    problem = replace(problem, estimator=replace(problem.estimator, max_iter=60, retry=False))
    names = list(problem.free)
    if not names:
        return pd.DataFrame(columns=["deviance"], dtype=float)
    errors = dict(zip(fit.names, fit._standard_errors("model"), strict=True))
    here = np.array([fit._values[name] for name in names])
    apart = np.array([errors[name] for name in names]) + 1e-6 * np.abs(here)
    trials = _trial_starts(fit, names, here)
    points, criteria = _solutions(problem, trials)
    if fit.law is None:
        # The estimate itself went first, as the solution that the others are measured against.
        here, deviances = points[0], criteria - criteria[0]
    else:
        roots = points[_distinct(points, criteria, [here], apart, np.inf)[:_CLIMBS]]
        points, deviances = _maxima(fit, Likelihood(problem, fit.law), roots, trials[1:], apart)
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
    fit: "Fit", likelihood: Likelihood, roots: Array, trials: Array, apart: Array
) -> tuple[Array, Array]:
    """Climb a refit's likelihood, and return the maxima with their deviances from its own.

    A climb costs a Hessian at each step. So it starts only from the other `roots` of the equations,
    and from the best few trials that a fall in the likelihood separates from the estimate.
    """
    names = likelihood.problem.free

    def named(points: Array) -> dict[str, Array]:
        return {**fit._point, **{name: points[:, [i]] for i, name in enumerate(names)}}

    def heights(points: Array) -> Array:
        parts = np.array_split(points, -(-len(points) * len(fit._problem.terms) // BATCH_VALUES))
        return np.concatenate([likelihood.total(named(each)) for each in parts if len(each)])

    points = roots
    if len(trials):
        here, there = np.array([fit._values[name] for name in names]), heights(trials)
        between = [heights(here + share * (trials - here)) for share in (0.25, 0.5, 0.75)]
        depths = np.where(np.min(between, axis=0) < there, -there, np.inf)
        points = np.vstack([roots, trials[_distinct(trials, depths, [], apart, np.inf)[:_CLIMBS]]])
    if not len(points):
        return points, np.empty(0)
    found = maximise(likelihood, named(points), fit._start)
    deviances = np.where(found.status == Status.CONVERGED, 2 * (fit.loglik - found.loglik), np.inf)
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


def _trial_starts(fit: "Fit", names: list[str], here: Array) -> Array:
    """Return the estimate, its mirror images, the model's own starts and a fixed scatter."""
    own = starts.candidates(fit._problem, {} if fit.model.start else _first_start(fit), 1)
    mirrors = here * (1 - 2 * np.eye(len(here)))[:12]
    scatter = here * np.exp(np.random.default_rng(0).normal(size=(12, len(here))))
    trials = np.vstack(
        [here, -here, mirrors, scatter, *([each[name][0, 0] for name in names] for each in own)]
    )
    lower, upper = fit._problem.bounds(names)
    return trials[((trials >= lower) & (trials <= upper)).all(axis=1)]


def _first_start(fit: "Fit") -> dict[str, float]:
    return {name: float(fit._start[name][0, 0]) for name in fit._problem.free}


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
