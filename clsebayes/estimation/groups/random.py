"""From the option `random` to its criterion, once the data are known to support it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.errors import DataError, OptionError, suggestion
from clsebayes.estimation import equations, smoothness, whitening
from clsebayes.estimation.criteria.criterion import Estimates
from clsebayes.estimation.criteria.integrated import Integrated
from clsebayes.estimation.criteria.likelihood import Likelihood, law_start
from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.criteria.two_stage import criterion_of
from clsebayes.estimation.estimate import solve_series
from clsebayes.estimation.groups.baseline import (
    Baseline,
    baseline_of,
    reads_its_past,
    without_short_runs,
)
from clsebayes.estimation.groups.design import Design, Linearised, incidence_of
from clsebayes.estimation.groups.linear import left_over
from clsebayes.estimation.groups.spreads import Spreads
from clsebayes.estimation.likelihood import quasi
from clsebayes.estimation.points import Point
from clsebayes.estimation.precision.clusters import FEWEST_GROUPS
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.starting.roles import roles_of
from clsebayes.graph.nodes import leaves
from clsebayes.graph.record import flattened
from clsebayes.models import blocks, refusals, varying
from clsebayes.models.evaluation.moments import differentiated
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.groupings import random_names, spreads_of
from clsebayes.models.parameter import Parameter
from clsebayes.reporting.text import counted

_NEGLIGIBLE_BIAS = 0.02
"""In standard errors, about. Linearising is then as good, and allows better for few levels."""


def check_random(problem: Problem) -> dict[str, tuple[Parameter, ...]]:
    """Return the parameters that each name in `random` stands for, or say why it cannot vary."""
    model, groupings = problem.model, problem.estimator.random
    if problem.terms.groups is None and not groupings[0].columns:
        raise OptionError(
            "random= needs the groups among which the parameters vary. Name their column with "
            "group= / --group."
        )
    members = {}
    for name in random_names(groupings):
        if not (listed := varying.members_of(model, name)):
            raise OptionError(
                f"random names {name!r}, which is no parameter. "
                + suggestion(name, [*model._traits.by, *model.names])
            )
        if any(x.name not in problem.mean_names or x.name in _of_errors(problem) for x in listed):
            raise OptionError(
                f"{name!r} cannot vary at random: only an estimated parameter of the mean can, and "
                "not one that is fixed, is searched for, or is of the errors or the variance alone."
            )
        members[name] = listed
    for parameter in spreads_of(groupings):
        if parameter.name in model.names:
            raise OptionError(f"The model already has a parameter {parameter.name!r}. Rename it.")
    refusals.check([refusals.Feature.RANDOM, *criterion_of(problem).features])
    return members


def _of_errors(problem: Problem) -> list[str]:
    errors = problem.model._traits.parts.errors
    return [name for name in (errors.names if errors else ()) if name in problem.free]


@np.errstate(all="ignore")
def solve_random(problem: Problem, start: Mapping[str, Any]) -> Solution:
    """Solve one series with the random effects of its estimator."""
    if not problem.model._traits.smooths:
        return _solve_unpenalised(problem, start)
    # Each smooth keeps the columns that REML would not shrink away, beside the effects so far.
    check_random(problem)
    within = problem
    for _ in range(2):
        plain = replace(
            within, estimator=replace(problem.estimator, random=()), fixed=problem.fixed
        )
        pilot = solve_series(plain, start)
        dropped = dict.fromkeys(smoothness.negligible(pilot.problem, pilot.point), 0.0)
        solution = _solve_unpenalised(problem.fix(dropped), {**pilot.values, **start})
        within = solution.problem
    return solution


def _solve_unpenalised(problem: Problem, start: Mapping[str, Any]) -> Solution:
    members = check_random(problem)
    if reads_its_past(problem.model) and problem.terms.groups is not None and len(problem.terms):
        problem = without_short_runs(problem)
    # Errors that are free to persist would take up the differences between the levels.
    errors = {name: np.full((1, 1), start.get(name, 0.0)) for name in _of_errors(problem)}
    pooled = solve_series(problem.fix(errors).using(tolerance=1e-3), start)
    problem, point = (
        replace(pooled.problem, fixed=problem.fixed, estimator=problem.estimator),
        _first_point(pooled, members) | errors,
    )
    design = _design(problem, members, pooled, point)
    own = tuple(np.zeros((levels.size, len(places))) for levels, places in design.incidence.factors)
    others = np.array([point[parameter.name][0, 0] for parameter in design.others])
    criterion = Marginal(
        problem, design, design.baseline.values[0], own, Spreads([], np.ones(()), others)
    )
    here = criterion.linearise(point)
    criterion = _checked(criterion, here)
    if design.lagged and _is_path(problem, design, design.carrier):
        gradients = here.columns, here.effects[:, design.carried_places]
        baseline = baseline_of(problem, *gradients, design.baseline.levels)
        spreads = design.groupings[design.carrier].spreads
        baseline.values[
            :, [name in problem.fixed and not problem.fixed[name] for name in spreads]
        ] = 0
        design, carry_over = replace(design, baseline=baseline), 0 * baseline.values[0]
        criterion = replace(criterion, design=design, carry_over=carry_over)
    estimates = _solve(criterion.started(point), point)
    estimates.start = {**pooled.start, **errors}
    estimates.evaluations = estimates.evaluations + pooled.evaluations
    return Solution.of(estimates)


def _solve(criterion: Marginal, point: dict[str, Array]) -> Estimates:
    """Linearise and, where that would be biased, integrate instead."""
    if not quasi.follows_mean(criterion.problem):
        return criterion.solve_from([point])
    first = criterion.hurried(1).solve_from([point])
    assert isinstance(first.criterion, Marginal)
    linear, point = first.criterion.on(criterion.problem), {**first.point}
    if not _bias(linear, point) > _NEGLIGIBLE_BIAS:
        return linear.solve_from([point])
    integrated = Integrated.after(linear, point)
    # One node gives no dispersion, and the quasi-likelihood never gives a variance's parameters.
    if linear.design.others or (
        len(integrated.integrand.nodes[1]) == 1 and linear.problem.estimator.dispersion is None
    ):
        first = linear.hurried(20).solve_from([point])
        assert isinstance(first.criterion, Marginal)
        point = {**first.point}
        integrated = Integrated.after(first.criterion.on(criterion.problem), point)
    if integrated.problem.estimator.dispersion is None:
        noise = max(float(integrated.spreads.noise), integrated.least_dispersion)
        integrated = integrated.at_dispersion(noise)
    return integrated.solve_from([point])


def _bias(criterion: Marginal, point: Point) -> float:
    """Return the order of the bias of linearising, in standard errors.

    It comes from the change in an observation's variance over the range in which its effects
    could lie. That does not shrink as levels are added, and the errors do.
    """
    design, here, spreads = criterion.design, criterion.linearise(point), criterion.spreads
    centre, worst = np.log(whitening.diagonal_of(here.block.whitener)), 0.0
    for at, (levels, places) in enumerate(design.incidence.factors):
        information = levels.sums(here.effects[:, places] ** 2) / spreads.noise
        errors = np.where(information > 0, information, np.inf) ** -0.5
        effects = [np.repeat(modes[None], len(places), axis=0) for modes in criterion.modes]
        effects[at] += 1e-4 * errors * np.eye(len(places))[:, None]
        block = equations.mean_block(design.given(criterion.problem, effects), point, ())
        changes = 2e4 * (np.log(whitening.diagonal_of(block.whitener)) - centre)
        squares = np.nan_to_num(changes**2).sum(axis=0)[criterion.problem.used[0]]
        worst = max(worst, squares.mean() * np.sqrt(levels.size))
    return worst


def _design(
    problem: Problem, members: Mapping[str, tuple[Parameter, ...]], pooled: Solution, point: Point
) -> Design:
    groupings, terms, model = problem.estimator.random, problem.terms, problem.model
    incidence = incidence_of(groupings, list(members), terms.observations, terms.rows)
    errors = dict(zip(pooled.names, pooled.standard_errors("model"), strict=True))
    errors |= dict.fromkeys(_of_errors(problem), len(terms) ** -0.5)
    others = {
        x: errors[x.name] if errors[x.name] > 0 else 0.1 * abs(point[x.name][0, 0]) or 0.1
        for x in model.parameters
        if x.name in (*problem.variance_names, *_of_errors(problem))
    }
    held = problem.fix({parameter.name: 0.0 for parameter in others})
    dynamics = (model._traits.parts.dynamics or model)._structure
    moved = [member for listed in members.values() for member in listed]
    whole = {name.partition("[")[0] for name in held.mean_names}
    varied = tuple(dict.fromkeys(name.partition("[")[0] for name in members))
    gradient = differentiated(dynamics, (), Trace.means, varied).gradient
    bends = {leaf.detail for leaf in leaves(flattened(gradient), "parameter")} & whole
    additive = not (whole & dynamics.in_variance or bends or any(map(blocks.scale_name, moved)))
    design = Design(
        groupings=groupings,
        members=members,
        model=varying.with_effects(model, members),
        incidence=incidence.repeated(problem.response.shape[2]),
        names=held.mean_names,
        others=others,
        additive=additive,
        linear=additive and not roles_of(held).nonlinear,
        lagged=reads_its_past(model),
        carrier=0,
        baseline=Baseline(np.zeros((0, 0, 0)), incidence.levels[0]),
    )
    paths = [at for at in range(len(groupings)) if _is_path(problem, design, at)]
    carrier, path = min(paths, default=0), terms.observations.path[terms.rows]
    for grouping, levels in zip(groupings, incidence.levels, strict=True):
        changes = (np.diff(levels.codes) != 0) & (np.diff(path) == 0)
        if changes.any() and set(problem.structure.remembered) & set(problem.structure.defined_by):
            raise OptionError(
                f"{grouping.title!r} changes along a series, and the model carries a recursion or "
                "its errors from one row to the next. Name the series with group= / --group, and "
                "let only factors vary that are the same throughout each."
            )
    levels = design.incidence.levels[carrier]
    none = np.zeros((levels.size, len(incidence.places[carrier]), 0))
    return replace(design, carrier=carrier, baseline=Baseline(none, levels))


def _is_path(problem: Problem, design: Design, factor: int) -> bool:
    """Say whether each level of a factor is one path."""
    if not design.groupings[factor].columns:
        return True
    terms, codes = (
        problem.terms,
        design.incidence.levels[factor].codes[:: problem.response.shape[2]],
    )
    path = terms.observations.path[terms.rows]
    return len(np.unique(np.stack([codes, path]), axis=1).T) == len(set(codes)) == len(set(path))


def _first_point(
    pooled: Solution, members: Mapping[str, tuple[Parameter, ...]]
) -> dict[str, Array]:
    """Return the pooled estimate, or its start if it failed, with no varying value on a bound."""
    point = {**pooled.point, **({} if pooled.converged else pooled.start)}
    errors = dict(zip(pooled.names, pooled.standard_errors("model"), strict=True))
    for member in (member for listed in members.values() for member in listed):
        name, lower, upper = member.name, member.lower, member.upper
        margin = min(0.1 * errors[name] if errors[name] > 0 else 1e-6, 0.1 * (upper - lower))
        point[name] = np.clip(point[name], lower + margin, upper - margin)
    return point


def _checked(criterion: Marginal, here: Linearised) -> Marginal:
    """Raise an error unless the data and the weights can tell the effects from the noise.

    The criterion comes back with the least dispersion where the data allow, or show, no other.
    """
    problem, design = criterion.problem, criterion.design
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
    for grouping, (levels, places) in zip(design.groupings, design.incidence.factors, strict=True):
        effects = here.effects[:, places]
        informed = np.count_nonzero(levels.sums(effects**2), axis=0)
        left = left_over(here.columns, effects, levels)
        pivots = np.abs(np.linalg.qr(effects, mode="r").diagonal()) / np.linalg.norm(
            effects, axis=0
        )
        for name, count, is_left, pivot in zip(
            grouping.names, informed, left, pivots, strict=False
        ):
            if count < FEWEST_GROUPS:
                raise DataError(
                    f"The spread of {name!r} needs at least {FEWEST_GROUPS} groups that inform it, "
                    f"but the fit has {counted(count, 'such group')}. Give each its own value with "
                    "by=."
                )
            if not is_left:
                raise OptionError(
                    f"The model already gives each group its own {name!r}, so nothing is left to "
                    "vary at random. Use either by= or random= for it."
                )
            if pivot < 1e-10:
                raise OptionError(f"{name!r} acts just as the others in random= do. Leave it out.")
    if problem.estimator.dispersion is not None:
        return criterion
    data, response = criterion.rotate(here), problem.response[problem.used]
    least = quasi.least_dispersion(problem, here.block.trace)
    if least and (response.max() <= 1 or data.count <= data.reached):
        return criterion.on(problem.using(dispersion=least))
    if data.count <= data.reached:
        raise DataError(
            "No group has more observations than random effects, so these cannot be told from the "
            "noise. Let fewer parameters vary, or give the dispersion."
        )
    return criterion


@np.errstate(all="ignore")
def refit_random(
    solution: Solution, likelihood: Likelihood, start: Mapping[str, float]
) -> Solution:
    """Maximise the marginal likelihood, given that of the model without its effects."""
    linear, law, problem = solution.criterion, likelihood.law, likelihood.problem
    assert isinstance(linear, Marginal)
    given = {"dispersion": solution.dispersion, **start}
    point = {**solution.point, **{name: np.full((1, 1), value) for name, value in given.items()}}
    linear = linear.on(problem)
    point = law_start(Likelihood(linear.at_modes(), law), point)
    criterion = Integrated.after(linear, point, law)
    estimates = criterion.solve_from([{x.name: point[x.name] for x in criterion.parameters}])
    if not np.isfinite(estimates.deviance):
        raise DataError(
            f"The law {law.name!r} rules out some value of the data where the fit ended. Refit the "
            "model without random= to see the row, or name another law."
        )
    return Solution.of(estimates)
