"""A law for the steps of a forecast, with the fit's mean and its estimated variance."""

from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.estimation import residuals
from clsebayes.estimation.criteria.likelihood import Likelihood, law_start
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.forecasting import ranges
from clsebayes.graph.scope import Past, Values, present
from clsebayes.inference import resampling
from clsebayes.models.distributions.laws import Law, lower_root
from clsebayes.models.evaluation.terms import Array


@once_each
def dispersions(solution: Solution) -> Array:
    """Return the dispersion as a matrix on the responses."""
    return residuals.noise(solution)[1]


@once_each
def _own_scheme(solution: Solution) -> resampling.Scheme:
    return resampling.choose(solution, "model")


@once_each
def _law_start(solution: Solution) -> dict[str, Array]:
    return law_start(Likelihood(solution.problem, solution.model.law()), solution.point)


def noise_law(solution: Solution, scale: Array) -> tuple[Law, dict[str, Any]]:
    """Return the law that draws a step, and the values of its own parameters.

    A refit has its own law. Otherwise only two moments are known, the variance `scale` phi V_k:
    they are drawn within the response's range where `ranges` knows it, and else as normal. A
    model's own law serves where those would lose its form, as for the signs of returns.
    """
    if solution.law is not None and solution.law.draw is not None:
        return solution.law, {}
    model, problem = solution.model, solution.problem
    default = model.law()
    if default.untransformed:
        source = _own_scheme(solution)
        return source.law, dict(source.values)
    # These would not follow the estimated dispersion, or would leave the response's range.
    by_moments = default.name.partition("(")[0] in ("normal", "binomial-proportion")
    if model.given is not None or not (default.discrete or by_moments):
        return default, _law_values(solution, scale)

    positive, counts = ranges.kind_of(solution)
    marginal = ranges.marginal(solution)
    dispersion = dispersions(solution)
    mixing = lower_root(dispersion.tolist(), len(dispersion))

    def draw(p: Values, d: Past, rng: Generator) -> list[Any]:
        means = [d[name][0] for name in model._structure.means]
        variance = d.variance[0]
        if model.variance is None and problem.estimator.weights is not None:
            weights = present(problem.estimator.weights(d))
            variance = [1 / each for each in weights] if isinstance(weights, list) else 1 / weights
        root = lower_root(variance, len(means))
        if resampling.uncorrelated(model) and marginal:
            return [
                marginal(mean, scale * dispersion[0, 0] * row[-1] ** 2, p, d, rng)
                for mean, row in zip(means, root, strict=True)
            ]
        noise = [np.sqrt(scale) * rng.standard_normal(np.shape(each)) for each in means]
        for factor in (mixing, root):
            noise = [sum(a * b for a, b in zip(row, noise, strict=False)) for row in factor]
        drawn = [mean + each for mean, each in zip(means, noise, strict=True)]
        if counts:
            drawn = [np.floor(each + rng.random(each.shape)) for each in drawn]
        return [np.maximum(each, 0) for each in drawn] if counts or positive else drawn

    return Law("with the fitted moments", draw=draw, discrete=counts), {}


def _law_values(solution: Solution, scale: Array) -> dict[str, Any]:
    """Return moment estimates of the law's own parameters, and the fit's dispersion among them."""
    values = dict(_law_start(solution))
    if "dispersion" in values:
        values["dispersion"] = scale * solution.dispersion
    return values
