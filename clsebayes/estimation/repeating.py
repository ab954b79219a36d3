"""A fit's own estimation, repeated on a batch of other problems."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation import screening
from clsebayes.estimation.equations import Point
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.likelihood import Likelihood, maximise
from clsebayes.estimation.observed_information import inform
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.status import Status
from clsebayes.estimation.uncertainty import Uncertainty

if TYPE_CHECKING:
    from clsebayes.estimation.result import Fit


class Repeated(NamedTuple):
    """The solutions of a batch: `problem` and `point` are as in `Estimates`.

    `refused` marks a series that has a maximum of its likelihood although `fit` would not take it,
    such as a constant one.
    """

    problem: Problem
    point: Point
    converged: NDArray[np.bool_]
    refused: NDArray[np.bool_]
    uncertainty: Uncertainty


def smooth_problem(fit: "Fit") -> Problem:
    """Return the fit's problem with each searched parameter held at its estimate.

    A threshold converges faster than the other parameters, so their limit law takes it as known.
    """
    return fit._problem.fix({name: fit._point[name] for name in fit._problem.searched})


def without_nuisance(problem: Problem) -> Problem:
    """Return the problem of estimating all the parameters at once."""
    return replace(problem, estimator=replace(problem.estimator, nuisance=None))


def repeat(fit: "Fit", problem: Problem, count: int) -> Repeated:
    """Solve `count` problems from the fit's estimate, by its equations or by its likelihood."""
    start = {
        name: np.repeat(fit._point[name], count, axis=0)
        for name in fit.names
        if name not in problem.fixed
    }
    if fit.law is None:
        found = estimate(problem, start)
        converged = found.status == Status.CONVERGED
        return Repeated(
            found.problem, found.point, converged, np.zeros_like(converged), found.influence()
        )
    screened, status = screening.screen(problem, start)
    likelihood = Likelihood(screened, fit.law)
    maxima = maximise(likelihood, start, fit._start)
    converged, refused = maxima.status == Status.CONVERGED, status != Status.CONVERGED
    return Repeated(screened, maxima.point, converged, refused, inform(likelihood, maxima))
