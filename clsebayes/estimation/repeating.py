"""A fit's own estimation, repeated on a batch of other problems."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation.equations import Point
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.likelihood.maximum import Likelihood, maximise
from clsebayes.estimation.likelihood.observed_information import inform
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import screening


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


def smooth_problem(solution: Solution) -> Problem:
    """Return the fit's problem with each searched parameter held at its estimate.

    A threshold converges faster than the other parameters, so their limit law takes it as known.
    """
    solution.refuse_random("Solving the fit again, as this needs,")
    return solution.problem.fix({name: solution.point[name] for name in solution.problem.searched})


def repeat(solution: Solution, problem: Problem, count: int) -> Repeated:
    """Solve `count` problems from the fit's estimate, by its equations or by its likelihood."""
    solution.refuse_random("Solving the fit again, as this needs,")
    start = {
        name: np.repeat(solution.point[name], count, axis=0)
        for name in solution.names
        if name not in problem.fixed
    }
    if solution.law is None:
        found = estimate(problem, start)
        converged = found.status == Status.CONVERGED
        return Repeated(
            found.problem, found.point, converged, np.zeros_like(converged), found.influence()
        )
    screened, status = screening.screen(problem, start)
    likelihood = Likelihood(screened, solution.law)
    maxima = maximise(likelihood, start, solution.start)
    converged, refused = maxima.status == Status.CONVERGED, status != Status.CONVERGED
    return Repeated(screened, maxima.point, converged, refused, inform(likelihood, maxima))
