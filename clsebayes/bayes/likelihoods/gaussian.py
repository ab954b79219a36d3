"""The Gaussian quasi-likelihood of a model that every estimator fits by it, such as a filter."""

from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.bayes.likelihoods.summands import LogLikelihood, Part
from clsebayes.estimation.criteria.gaussian import Gaussian, under_normal_errors
from clsebayes.estimation.solution import Solution
from clsebayes.models.distributions import densities
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace


def gaussian_likelihood(name: str, solution: Solution) -> LogLikelihood:
    """Return Normal(g_k, V_k) at each term, whose mode is the estimate in `solution`."""
    problem, counted = solution.problem, solution.problem.used[0, :, 0]

    def logp(trace: Trace) -> Any:
        return densities.normal(trace.read("e", 0), trace.read("variance", 0))

    def predict(trace: Trace, count: int, rng: Generator) -> Array:
        mean, variance = (
            moments.stack(trace.read(each, 0), count, len(counted))[:, counted]
            for each in ("mu", "variance")
        )
        return rng.normal(mean, np.sqrt(variance))

    parameters = tuple(each for each in solution.parameters if not each.candidates)
    return LogLikelihood(
        name,
        solution,
        parameters,
        {each.name: solution.values[each.name] for each in parameters},
        (Part(logp, {}),),
        normalised=True,
        predict=predict,
        spread=lambda: under_normal_errors(Gaussian(problem).precision(solution.point))[0],
    )
