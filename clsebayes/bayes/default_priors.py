"""Weak default priors, in the units of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from clsebayes.bayes.likelihoods.summands import LogLikelihood
from clsebayes.bayes.priors import Prior
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.gaussian import Gaussian
from clsebayes.estimation.solution import Solution
from clsebayes.models.blocks import spread_name
from clsebayes.models.evaluation.terms import Array

_WIDTH = 10.0
_LOG_WIDTH = 15.0


@np.errstate(all="ignore")
def defaults(solution: Solution, likelihood: LogLikelihood) -> dict[str, Prior]:
    """Return a weak proper prior for each parameter that `likelihood` samples.

    A parameter's unit is the change in it that would move the mean by the size of the response.
    It involves neither the residuals nor the number of terms. The Cauchy tails keep even a unit
    that is far too small from moving a posterior that the data inform.
    """
    units = _units(solution, likelihood)
    priors = {}
    for each in likelihood.parameters:
        unit = units.get(each.name, 1.0)
        if not 0 < unit < np.inf:
            unit = abs(each.start or 1.0)
        if np.isfinite(each.upper - each.lower):
            prior = _named(pm.Uniform, each.lower, each.upper)
            prior = replace(prior, lower=each.lower, upper=each.upper)
        elif each.name.startswith("dispersion") and each.name not in solution.model.names:
            prior = replace(_named(pm.LogNormal, np.log(unit), _LOG_WIDTH), lower=0.0)
        else:
            bound = next(filter(np.isfinite, (each.lower, each.upper, 0.0)))
            prior = replace(_named(pm.Cauchy, bound, _WIDTH * unit), vague=True)
        priors[each.name] = prior.within(each)
    for smooth in solution.model._traits.smooths:
        own = [name for name in smooth.names if name in priors]
        priors |= dict.fromkeys(own, Prior(pm.Flat.dist, (), "Flat()"))
        if solution.problem.penalty:
            # The degrees of freedom go as the root of the spread, and so are about exponential.
            unit = sum(units[name] ** -2 for name in smooth.penalised) ** -0.5
            priors[spread_name(smooth.label)] = replace(
                _named(pm.Weibull, 0.5, _WIDTH * unit), lower=0.0
            )
    return priors


def _named(kind: Any, *numbers: float) -> Prior:
    label = f"{kind.__name__}({', '.join(f'{each:.4g}' for each in numbers)})"
    return Prior(kind.dist, tuple(map(float, numbers)), label)


def _units(solution: Solution, likelihood: LogLikelihood) -> dict[str, float]:
    problem, model = solution.problem, solution.model
    counted = likelihood.counted
    point = {equations.SCALE: np.ones((1, 1)), **solution.point}
    block = equations.mean_block(problem, point, problem.mean_names)
    size = _size(problem.response[0, counted])
    units = {
        name: 1 / np.max(_size(slopes[counted]) / size, initial=0, where=size > 0)
        for name, slopes in zip(problem.mean_names, block.gradient[0], strict=True)
    }
    if problem.gaussian:
        # The mean feels only the ratio of two variances, so each is measured by its own effect.
        both = Gaussian.block(problem, point, problem.mean_names)
        for name, slopes in zip(problem.mean_names, both.gradient[0], strict=True):
            if name in model._traits.rival_variances:
                units[name] = _size(both.size[0, counted])[1] / _size(slopes[counted])[1]
    if problem.variance_names:
        second = equations.variance_block(problem, point, problem.variance_names)
        for name, slopes in zip(problem.variance_names, second.gradient[0], strict=True):
            units[name] = 1 / np.max(_size(slopes[counted]) / _size(second.size[0, counted]))
    variance = whitening.diagonal_of(equations.stated_variance(problem, block.trace, 1))
    ratios = size**2 / _size(variance[0, counted])
    own = {"dispersion": np.mean(ratios)}
    for i, first in enumerate(model.response):
        own[f"dispersion_{first}"] = ratios[i]
        for j, second_name in enumerate(model.response):
            own[f"covariance_{first}_{second_name}"] = np.sqrt(ratios[i] * ratios[j])
    return own | units


def _size(values: Array) -> Array:
    """Return the root mean square over the terms, by response."""
    return np.sqrt(np.mean(np.square(values), axis=0))
