"""Looking for other solutions, which neither a Wald interval nor a chain started here can see."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clsebayes.estimation import equations, starts
from clsebayes.estimation.estimate import BATCH_VALUES, estimate
from clsebayes.estimation.status import Status
from clsebayes.models.terms import Array

if TYPE_CHECKING:
    from clsebayes.estimation.result import Fit

DEVIANCE_LIMIT = 14.0
"""A solution with a thousandth of the likelihood, or less, is no rival."""


@np.errstate(all="ignore")
def find(fit: "Fit") -> pd.DataFrame:
    """Do the work of `Fit.rivals`."""
    fit.require_convergence("search for rival solutions")
    problem = fit.problem.fix({name: fit.point[name] for name in fit.problem.searched})
    problem = replace(problem, estimator=replace(problem.estimator, max_iter=60))
    names = list(problem.free)
    here = np.array([fit.values[name] for name in names])
    points, criteria = [], []
    trials = _trial_starts(fit, names, here) if names else np.empty((0, 0))
    size = max(1, 5 * BATCH_VALUES // (problem.response.size * max(len(names), 1)))
    # The estimate itself goes first, as the solution that the others are measured against.
    for first in range(0, len(trials), size):
        found = estimate(problem, dict(zip(names, trials[first : first + size].T, strict=True)))
        criterion = equations.criterion(found.problem, found.point)
        points += list(np.concatenate([found.point[name] for name in names], axis=1))
        criteria += list(np.where(found.status == Status.CONVERGED, criterion, np.inf))
    errors = dict(zip(fit.names, fit.standard_errors("model"), strict=True))
    apart = np.array([errors[name] for name in names]) + 1e-6 * np.abs(here)
    seen, rows = points[:1], []
    for index in np.argsort(criteria):
        deviance = criteria[index] - criteria[0]
        if deviance < DEVIANCE_LIMIT and all(
            (np.abs(points[index] - each) > apart).any() for each in seen
        ):
            seen.append(points[index])
            rows.append([*points[index], deviance])
    return pd.DataFrame(rows, columns=[*names, "deviance"], dtype=float)


def _trial_starts(fit: "Fit", names: list[str], here: Array) -> Array:
    """Return the estimate, its mirror images, the model's own starts and a fixed scatter."""
    own = starts.candidates(fit.problem, {} if fit.model.start else _first_start(fit), 1)
    mirrors = here * (1 - 2 * np.eye(len(here)))[:12]
    scatter = here * np.exp(np.random.default_rng(0).normal(size=(12, len(here))))
    trials = np.vstack(
        [here, -here, mirrors, scatter, *([each[name][0, 0] for name in names] for each in own)]
    )
    lower, upper = fit.problem.bounds(names)
    return trials[((trials >= lower) & (trials <= upper)).all(axis=1)]


def _first_start(fit: "Fit") -> dict[str, float]:
    return {name: float(fit.start[name][0, 0]) for name in fit.problem.free}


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
