"""From the option `random` to its criterion, once the data are known to support it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.errors import DataError, OptionError, suggestion
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.marginal import Linearised, Marginal
from clsebayes.estimation.criteria.two_stage import criterion_of
from clsebayes.estimation.estimate import solve_series
from clsebayes.estimation.groups import linear
from clsebayes.estimation.groups.baseline import Baseline, baseline_of
from clsebayes.estimation.precision.clusters import FEWEST_GROUPS
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.models import refusals, varying
from clsebayes.models.blocks import spread_name
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter
from clsebayes.reporting.text import counted


def check_random(problem: Problem, random: Any) -> dict[str, tuple[Parameter, ...]]:
    """Return the parameters that each name in `random` stands for, or say why it cannot vary."""
    model = problem.model
    if problem.terms.groups is None:
        raise OptionError(
            "random= needs the groups among which the parameters vary. Name their column with "
            "group= / --group."
        )
    members = {}
    for name in varying.random_names(random):
        if not (listed := varying.members_of(model, name)):
            raise OptionError(
                f"random names {name!r}, which is no parameter. "
                + suggestion(name, [*model._traits.by, *model.names])
            )
        if any(each.name not in problem.mean_names for each in listed):
            raise OptionError(
                f"{name!r} cannot vary at random: only an estimated parameter of the mean can, and "
                "not one that is fixed, is searched for, or is used by the variance alone."
            )
        if spread_name(name) in model.names:
            raise OptionError(
                f"The model already has a parameter {spread_name(name)!r}. Rename it."
            )
        members[name] = listed
    refusals.check([refusals.Feature.RANDOM, *criterion_of(problem).features])
    return members


@np.errstate(all="ignore")
def solve_random(problem: Problem, random: Any, start: Mapping[str, Any]) -> Solution:
    """Solve one grouped series in which the parameters named in `random` vary among the groups."""
    members = check_random(problem, random)
    pooled = solve_series(problem, start)
    problem, point = pooled.problem, _first_point(pooled, members)
    groups = problem.terms.observations.groups
    assert groups is not None
    own = np.zeros((len(groups.labels), len(members)))
    rows = groups.codes[problem.terms.rows].repeat(problem.response.shape[2])
    model, baseline = (
        varying.with_effects(problem.model, members),
        Baseline(own[..., None][..., :0], rows),
    )
    criterion = Marginal(
        problem, members, model, problem.mean_names, baseline, baseline.values[0], own
    )
    first = criterion.linearise(point)
    _check_design(criterion, first)
    baseline = baseline_of(problem, first.design, first.effects, len(own))
    criterion = replace(criterion, baseline=baseline, carry_over=0 * baseline.values[0])
    estimates = criterion.solve_from([point])
    estimates.start, estimates.evaluations = (
        pooled.start,
        estimates.evaluations + pooled.evaluations,
    )
    return Solution.of(estimates)


def _first_point(
    pooled: Solution, members: Mapping[str, tuple[Parameter, ...]]
) -> dict[str, Array]:
    """Return the pooled estimate, or its start if it failed, with no varying value on a bound."""
    point = {**pooled.point, **({} if pooled.converged else pooled.start)}
    errors = dict(zip(pooled.names, pooled.standard_errors("model"), strict=True))
    for each in (each for listed in members.values() for each in listed):
        margin = 0.1 * errors[each.name] if errors[each.name] > 0 else 1e-6
        margin = min(margin, 0.1 * (each.upper - each.lower))
        point[each.name] = np.clip(point[each.name], each.lower + margin, each.upper - margin)
    return point


def _check_design(criterion: Marginal, here: Linearised) -> None:
    """Raise an error unless the data and the weights can tell the effects from the noise."""
    problem = criterion.problem
    if not here.is_defined:
        raise DataError(
            "The model is undefined where the fit with common parameters ended, so random effects "
            "have no start. Give other starting values."
        )
    variance = whitening.diagonal_of(equations.stated_variance(problem, here.block.trace, 1))
    ratio = (variance * whitening.diagonal_of(here.block.whitener) ** 2)[problem.used]
    if not problem.estimator.by_variance and not np.allclose(ratio, 1.0):
        raise OptionError(
            "Random effects are told from the noise by its stated variance, so the weights must "
            "be 1 / variance. Use method='qle'."
        )
    data, sums = (
        criterion.rotate(here),
        linear.summing(criterion.baseline.groups, len(criterion.own)),
    )
    for name, sizes in zip(criterion.members, sums(here.effects**2).T, strict=True):
        if (count := int(np.count_nonzero(sizes))) < FEWEST_GROUPS:
            raise DataError(
                f"The spread of {name!r} needs at least {FEWEST_GROUPS} groups that inform it, but "
                f"the fit has {counted(count, 'such group')}. Give each its own value with by=."
            )
    if problem.estimator.dispersion is None and data.count <= data.reached:
        raise DataError(
            "No group has more observations than random effects, so these cannot be told from the "
            "noise. Let fewer parameters vary, or give the dispersion."
        )
    left = linear.left_over(data)
    if lost := [name for name, share in zip(criterion.members, left, strict=True) if not share]:
        raise OptionError(
            f"The model already gives each group its own {lost[0]!r}, so nothing is left to vary "
            "at random. Use either by= or random= for it."
        )
