"""The maximum likelihood solution under one distribution, from an earlier solution."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.errors import ClseBayesError, DataError, ModelError, OptionError
from clsebayes.estimation.criteria.criterion import NEGLIGIBLE, Estimates
from clsebayes.estimation.criteria.likelihood import Likelihood, law_start
from clsebayes.estimation.flags import fits_exactly
from clsebayes.estimation.groups.random import refit_random
from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem, has_even_errors
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.starting import screening
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import spreads_of
from clsebayes.models.parameter import match_values
from clsebayes.reporting.text import counted


@np.errstate(all="ignore")
def refit_quietly(solution: Solution, law: Law, start: Any, fixed: Any, max_iter: int) -> Solution:
    """Do the work of `refit` for one law, without warnings."""
    problem = (solution.random or solution).problem
    likelihood = _pose_likelihood(problem.using(max_iter=int(max_iter), nuisance=None), law)
    every = (*problem.model.parameters, *law.parameters, *spreads_of(problem.estimator.random))
    likelihood = likelihood.fix(match_values(every, fixed, "fixed value"))
    if not likelihood.parameters:
        raise OptionError("Every parameter is fixed, so there is nothing to estimate.")
    used = problem.used[0]
    if "dispersion" in likelihood.names and fits_exactly(
        solution, np.where(used, solution.errors(), 0)
    ):
        raise DataError(
            "The model fits every value exactly, so the likelihood rises without end as the "
            "dispersion falls to 0. Check the data, or give the dispersion if it is known."
        )
    if solution.random:
        return refit_random(solution, likelihood, match_values(every, start, "starting value"))
    first = _first_point(solution, likelihood, start)
    likelihood = replace(likelihood, origin=first)
    maximum = likelihood.solve(first)
    with suppress(ClseBayesError):
        if second := _second_point(solution, maximum, likelihood, start):
            other = likelihood.solve(second)
            lead = (maximum.deviance - other.deviance) / 2
            if other.converged and lead > (0.01 if maximum.converged else -0.01):
                maximum, other = other, maximum
            maximum.evaluations += other.evaluations
    maximum.start = first
    return Solution.of(maximum)


def _second_point(
    solution: Solution, maximum: Estimates, likelihood: Likelihood, start: Any
) -> Point | None:
    """Return another start, where the first may have lain at the foot of a lower peak.

    An inefficient estimate can, and so does a given start that ends far below the fit itself.
    """
    if start is None:
        efficient = likelihood.problem.searched or has_even_errors(solution.problem)
        ruled = solution.model.start and not efficient
        return _first_point(solution, likelihood, "model") if ruled else None
    point = _first_point(solution, likelihood, None)
    return point if maximum.deviance > likelihood.deviance(point) + NEGLIGIBLE else None


def _pose_likelihood(problem: Problem, law: Law) -> Likelihood:
    """Return the likelihood of one series under `law`, or say why the law cannot describe it."""
    model, terms = problem.model, problem.terms
    if law.logp is None:
        raise OptionError(f"The law {law.name!r} has no `logp`. Give it one, or name another law.")
    if (partial := problem.used[0].any(axis=1) & ~problem.used[0].all(axis=1)).any() and model.odes:
        raise DataError(
            f"A distribution needs every response, but {terms.describe(int(partial.argmax()))} "
            "lacks one. Use the QLE and the quasi posterior, or leave such rows empty."
        )
    own = [item.name for item in law.parameters]
    if clash := [name for name in own if name in model.names]:
        raise ModelError(f"Rename {clash[0]!r}: the model and the law {law.name!r} both have it.")
    # What an earlier refit held for its own law has no meaning under this one.
    names = (*model.names, *own, *(x.name for x in spreads_of(problem.estimator.random)))
    kept = {name: value for name, value in problem.fixed.items() if name in names}
    likelihood = Likelihood(replace(problem, fixed=kept), law)
    if "dispersion" in own and problem.estimator.dispersion is not None:
        likelihood = likelihood.fix({"dispersion": problem.estimator.dispersion})
    if law.discrete:
        z = stack(likelihood.response, 1, len(terms))[0]
        wrong = ((z < 0) | (z != np.round(z))) & likelihood.counted[0, :, None]
        if wrong.any():
            term, response = np.argwhere(wrong)[0]
            source = terms.observations.sources[model.response[response]]
            raise DataError(
                f"The law {law.name!r} is for counts, but the response {source!r} is "
                f"{z[term, response]:.15g} at {terms.describe(term)}. Correct the value, or name "
                "a continuous law such as 'normal'."
            )
    return likelihood


def _first_point(solution: Solution, likelihood: Likelihood, start: Any) -> Point:
    """Return the start: the one given, else the fit, else a model's own that the law allows."""
    problem, law = likelihood.problem, likelihood.law
    free = [item.name for item in likelihood.parameters]
    estimate = {name: solution.point[name] for name in problem.free}
    if isinstance(start, str):
        if start != "model":
            raise OptionError(f"start must be values by name or 'model', but it is {start!r}.")
        points = [likelihood.pilot.best_of(likelihood.pilot.starts({}, 1))]
        points[0] |= {name: estimate[name] for name in problem.searched}
    else:
        given = match_values((*solution.model.parameters, *law.parameters), start, "starting value")
        points = [estimate | {n: np.full((1, 1), x) for n, x in given.items() if n in free}]
        if not given:
            earlier = {name: solution.start[name] for name in estimate}
            shares = (0.01, 0.1, 0.5, 1.0)
            points += [{n: x + k * (earlier[n] - x) for n, x in estimate.items()} for k in shares]
    try:
        points[0] = law_start(likelihood, points[0])
        for point in points:
            point = law_start(likelihood, point)
            if not _impossible(likelihood, point).any():
                return point
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ModelError(
            f"The law {law.name!r} failed on a trial call: {error!r}. Its `logp` must take the "
            "response, the parameters and the past, as in `lambda z, p, d: ...`, use elementwise "
            "NumPy, and read no series or lag which the model does not."
        ) from error
    raise _refusal(likelihood, points[0])


def _impossible(likelihood: Likelihood, point: Point) -> Array:
    """Mark the terms at which the law or its score is undefined, or a count comes from nothing."""
    values, scores = likelihood.terms(point, likelihood.names)
    wrong = ~np.isfinite(values + scores.sum(axis=1))
    if likelihood.law.discrete:
        means = stack(likelihood.trace(point).means(), 1, values.shape[1])
        unborn = (means == 0) & (likelihood.problem.response > 0)
        wrong |= unborn.any(axis=2) & likelihood.counted
    return wrong[0]


def _refusal(likelihood: Likelihood, point: Point) -> ClseBayesError:
    terms, wrong = likelihood.problem.terms, _impossible(likelihood, point)
    term = int(wrong.argmax())
    values = ", ".join(f"{name} = {item[0, 0]:.6g}" for name, item in point.items())
    return DataError(
        f"The law {likelihood.law.name!r} rules out the value at {terms.describe(term)} "
        f"({counted(wrong.sum(), 'row')} in all). There {screening.inputs_at(terms, term)}, with "
        f"{values}. Check that row, name another law, or give a start that allows it."
    )
