"""A law for the steps of a forecast, with the fit's mean and its estimated variance."""

from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.estimation import residuals
from clsebayes.estimation.likelihood.maximum import Likelihood, law_start
from clsebayes.estimation.solution import Solution
from clsebayes.inference import resampling
from clsebayes.models.distributions.laws import Law, lower_root
from clsebayes.models.evaluation.scope import Past, Values, present
from clsebayes.models.evaluation.terms import Array


def noise_law(solution: Solution, scale: Array) -> tuple[Law, dict[str, Any]]:
    """Return the law that draws a step, and the values of its own parameters.

    A refit has its own law. Otherwise only two moments are known, the variance `scale` phi V_k:
    counts follow the binomial, Poisson or negative binomial law that has them, positive values
    whose variance depends on their level the gamma law, and others the normal law. A model's own
    law serves where those would lose its form, as for the signs of returns.
    """
    if solution.law is not None and solution.law.draw is not None:
        return solution.law, {}
    model, problem = solution.model, solution.problem
    default = model.law()
    if default.untransformed:
        source = resampling.choose(solution, "model")
        return source.law, dict(source.values)
    if model.given is not None or not (default.discrete or default.name == "normal"):
        return default, _law_values(solution, default, scale)

    response, read = problem.response, model._structure.reads["variance"].series
    by_level = any(name in (*model._structure.means, *model.response) for name, _ in read)
    positive = model.nonnegative or (by_level and not model.laws and bool((response >= 0).all()))
    positive &= model.transform is None
    counts = (default.discrete or positive) and not (response % 1).any()
    dispersion = residuals.noise(solution)[1]
    mixing = lower_root(dispersion.tolist(), len(dispersion))

    def draw(p: Values, d: Past, rng: Generator) -> list[Any]:
        means = [d[name][0] for name in model._structure.means]
        variance = d.variance[0]
        if model.variance is None and problem.estimator.weights is not None:
            weights = present(problem.estimator.weights(d))
            variance = [1 / each for each in weights] if isinstance(weights, list) else 1 / weights
        root = lower_root(variance, len(means))
        if resampling.uncorrelated(model) and (counts or positive):
            marginal = resampling.draw_count if counts else _draw_gamma
            return [
                marginal(mean, scale * dispersion[0, 0] * row[-1] ** 2, rng)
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


def _draw_gamma(mean: Array, variance: Array, rng: Generator) -> Array:
    varies = (mean > 0) & (variance > 0)
    spread = np.where(varies, variance / mean, 1.0)
    return np.where(varies, rng.gamma(np.maximum(mean, 0) / spread, spread), np.maximum(mean, 0))


def _law_values(solution: Solution, law: Law, scale: Array) -> dict[str, Any]:
    """Return moment estimates of the law's own parameters, and the fit's dispersion among them."""
    values = law_start(Likelihood(solution.problem, law), solution.point)
    if "dispersion" in values:
        values["dispersion"] = scale * solution.dispersion
    return values
