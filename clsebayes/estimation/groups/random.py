"""Parameters that vary at random among groups, estimated from the two moments alone.

As Lindstrom and Bates (1990) do, each round linearises the mean about every group's own
parameters, fits the linear mixed model, and moves towards its solution.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from clsebayes.errors import DataError, OptionError, suggestion
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import SCALE, Block, Point, flat
from clsebayes.estimation.estimate import solve_series
from clsebayes.estimation.groups import linear
from clsebayes.estimation.groups.baseline import Baseline, baseline_of
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.groups.linear import Rotated, Weighted
from clsebayes.estimation.groups.precision import MixedPrecision
from clsebayes.estimation.precision.clusters import FEWEST_GROUPS
from clsebayes.estimation.precision.influence import expand
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.stage import solve_stage
from clsebayes.models import blocks, varying
from clsebayes.models.blocks import spread_name
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter
from clsebayes.reporting.text import counted

_TOLERANCE = 1e-5
"""A round that moves nothing by more than so many standard errors is the last."""
_HALVINGS = 25
_LONGEST = 2.0
"""The longest step on a log or logit scale."""


class _State(NamedTuple):
    """The parameters, and the two parts of the effects: see `RandomEffects`."""

    point: Point
    carry_over: Array
    own: Array


class _Layout(NamedTuple):
    """What every round shares. `problem` reads the effects as covariates."""

    problem: Problem
    members: Mapping[str, tuple[Parameter, ...]]
    groups: Array
    size: int
    baseline: Array

    def effects(self, state: _State) -> Array:
        return state.own + np.vecdot(self.baseline, state.carry_over)

    def at(self, state: _State) -> Problem:
        """Return the problem in which each group has the effects of `state`."""
        terms = self.problem.terms
        observations = terms.observations
        assert observations.groups is not None
        columns = {
            blocks.effect_covariate(name): each[observations.groups.codes][None]
            for name, each in zip(self.members, self.effects(state).T, strict=True)
        }
        sources = dict.fromkeys(columns, str(observations.groups.labels.name))
        terms = replace(
            terms,
            observations=replace(
                observations,
                columns={**observations.columns, **columns},
                sources={**observations.sources, **sources},
            ),
            inputs={**terms.inputs, **{(name, 0): x[:, terms.rows] for name, x in columns.items()}},
        )
        return replace(self.problem, terms=terms)


class _Linearised(NamedTuple):
    """The whitened gradients in the mean's parameters and in the effects, and the residuals."""

    block: Block
    design: Array
    effects: Array
    residual: Array


def check_random(problem: Problem, random: Any) -> dict[str, tuple[Parameter, ...]]:
    """Return the parameters that each name in `random` stands for, or say why it cannot vary."""
    model, estimator = problem.model, problem.estimator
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
    refused = {
        "a filtered process": problem.gaussian,
        "a nuisance": estimator.nuisance,
        "divisor= or instruments=": estimator.method == "ee",
        "two-step weights": estimator.two_step,
        "a dispersion matrix": model.correlated,
        f"a search for {', '.join(map(repr, problem.searched))}": problem.searched,
    }
    if found := next((what for what, given in refused.items() if given), None):
        raise OptionError(f"random= cannot be combined with {found}. Use cov='cluster' or by=.")
    return members


@np.errstate(all="ignore")
def solve_random(problem: Problem, random: Any, start: Mapping[str, Any]) -> Solution:
    """Solve one grouped series in which the parameters named in `random` vary among the groups."""
    members = check_random(problem, random)
    pooled = solve_series(problem, start)
    problem, groups = pooled.problem, pooled.problem.terms.observations.groups
    assert groups is not None
    codes, size = groups.codes[problem.terms.rows], len(groups.labels)
    layout = _Layout(
        replace(problem, model=varying.with_effects(problem.model, members)),
        members,
        codes.repeat(problem.response.shape[2]),
        size,
        np.zeros((size, len(members), 0)),
    )
    state = _State(
        _first_point(pooled, members), np.zeros((len(members), 0)), np.zeros((size, len(members)))
    )
    first = _linearise(layout, state)
    _check_design(layout, state, first)
    baseline = baseline_of(problem, first.design, first.effects, size)
    layout = layout._replace(baseline=baseline.values)
    state = state._replace(carry_over=np.zeros(baseline.values.shape[1:]))
    state, fit, status, rounds = _iterate(layout, state)
    precision, effects = _describe(problem, layout, state, fit, baseline)
    spreads = np.sqrt(effects.spreads**2 + (state.carry_over**2).sum(axis=1))
    added = {
        name: np.full((1, 1), x) for name, x in zip(effects.spread_names, spreads, strict=True)
    }
    return Solution(
        method=pooled.method,
        evaluations=pooled.evaluations + rounds,
        problem=layout.at(state),
        parameters=(*pooled.parameters, *varying.spreads_of(random)),
        start=pooled.start,
        point={**state.point, **added},
        status=status,
        precision=precision,
        random=effects,
    )


def _first_point(pooled: Solution, members: Mapping[str, tuple[Parameter, ...]]) -> Point:
    """Return the pooled estimate, or its start if it failed, with no varying value on a bound."""
    point = {**pooled.point, **({} if pooled.converged else pooled.start)}
    errors = dict(zip(pooled.names, pooled.standard_errors("model"), strict=True))
    for each in (each for listed in members.values() for each in listed):
        margin = 0.1 * errors[each.name] if errors[each.name] > 0 else 1e-6
        margin = min(margin, 0.1 * (each.upper - each.lower))
        point[each.name] = np.clip(point[each.name], each.lower + margin, each.upper - margin)
    return point


def _linearise(layout: _Layout, state: _State) -> _Linearised:
    names = layout.problem.mean_names
    block = equations.mean_block(layout.at(state), state.point, names)
    design = flat(whitening.apply(block.whitener, block.gradient))[0].T
    effects = [
        sum(
            design[:, names.index(x.name)] * blocks.slope(x, state.point[x.name][0, 0])
            for x in listed
        )
        for listed in layout.members.values()
    ]
    residual = flat(whitening.apply(block.whitener, block.residual))[0]
    return _Linearised(block, design, np.column_stack(effects), residual)


def _is_defined(here: _Linearised) -> bool:
    return bool(np.isfinite(np.sum(here.design**2) + here.residual @ here.residual))


def _rotate(layout: _Layout, state: _State, here: _Linearised, held: Any = False) -> Rotated:
    """Return the mixed model whose coefficients are changes from `state`, but for those `held`."""
    carried = here.effects[:, :, None] * layout.baseline[layout.groups]
    return linear.rotate(
        np.column_stack([np.where(held, 0.0, here.design), flat(carried)]),
        here.effects,
        here.residual + np.vecdot(here.effects, state.own[layout.groups]),
        layout.groups,
        layout.size,
        int(layout.problem.used.sum()),
    )


def _check_design(layout: _Layout, state: _State, here: _Linearised) -> None:
    """Raise an error unless the data and the weights can tell the effects from the noise."""
    problem = layout.problem
    if not _is_defined(here):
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
    data, sums = _rotate(layout, state, here), linear.summing(layout.groups, layout.size)
    for name, sizes in zip(layout.members, sums(here.effects**2).T, strict=True):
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
    if lost := [name for name, share in zip(layout.members, left, strict=True) if not share]:
        raise OptionError(
            f"The model already gives each group its own {lost[0]!r}, so nothing is left to vary "
            "at random. Use either by= or random= for it."
        )


def _iterate(layout: _Layout, state: _State) -> tuple[_State, Weighted, Status, int]:
    """Alternate between the variances and a step in the parameters, until neither moves."""
    problem, here = layout.problem, _linearise(layout, state)
    names, known = problem.mean_names, problem.estimator.dispersion
    lower, upper = problem.bounds(names)
    free = np.append(np.ones(len(layout.members), dtype=bool), known is None)
    variances, last, share = None, np.zeros(len(layout.groups)), 1.0
    for rounds in range(1, problem.estimator.max_iter + 1):
        values = np.array([state.point[name][0, 0] for name in names])
        held = np.zeros(len(names), dtype=bool)
        while True:
            data = _rotate(layout, state, here, held)
            variances = linear.first_variances(data, known) if variances is None else variances
            fit = linear.maximise(data, variances, free, restricted=False)
            step = np.where(held, 0.0, (data.basis @ fit.coefficients)[: len(names)])
            if not (
                out := ((values <= lower) & (step < 0)) | ((values >= upper) & (step > 0))
            ).any():
                break
            held |= out
        variances = fit.variances
        carried = (data.basis @ fit.coefficients)[len(names) :].reshape(state.carry_over.shape)
        own = fit.modes - state.own
        shift = (own + np.vecdot(layout.baseline, carried))[layout.groups]
        change = (here.design @ step + np.vecdot(here.effects, shift)) / np.sqrt(variances[-1])
        size = max(np.linalg.norm(change), np.linalg.norm(fit.standardised))
        floor = 1e-13 * np.linalg.norm(whitening.apply(here.block.whitener, here.block.size))
        if size < _TOLERANCE + floor / np.sqrt(variances[-1]) and rounds > 1:
            return state, fit, Status.CONVERGED, rounds
        # The variances and the weights move with the point, so full steps can go to and fro.
        share = share / 2 if change @ last < -0.5 * (last @ last) else min(1.0, 1.25 * share)
        last = change
        found = _descend(
            layout, state, here, variances, (share * step, share * carried, share * own)
        )
        if found is None:
            return state, fit, Status.CONVERGED if size < 0.01 else Status.STALLED, rounds
        state, here = found
        if problem.variance_names:
            state = _variance_step(layout, state, here, fit)
            here = _linearise(layout, state)
    return state, fit, Status.ITERATION_LIMIT, rounds


def _descend(
    layout: _Layout, state: _State, here: _Linearised, variances: Array, steps: tuple[Array, ...]
) -> tuple[_State, _Linearised] | None:
    """Halve a step until the penalised sum of squares falls, with the weights of its start."""
    problem, (step, carried, own) = layout.problem, steps
    varies = {each.name: each for listed in layout.members.values() for each in listed}
    parameters = {each.name: each for each in problem.model.parameters}
    moves = {
        name: each
        / (blocks.slope(varies[name], state.point[name][0, 0]) if name in varies else 1.0)
        for name, each in zip(problem.mean_names, step, strict=True)
    }
    bounded = [bool(blocks.scale_name(listed[0])) for listed in layout.members.values()]
    longest = max(
        np.abs(own[:, bounded]).max(initial=0.0),
        *(abs(moves[name]) for name, each in varies.items() if blocks.scale_name(each)),
        _LONGEST,
    )

    def merit(at: _State, block: Block) -> float:
        penalty = np.where(at.own == 0, 0.0, at.own**2 / variances[:-1])
        errors = whitening.apply(here.block.whitener, block.residual)
        # An effect whose spread has fallen to 0 is on its way there, and must not block the rest.
        return np.sum(errors**2) / variances[-1] + penalty.sum(where=variances[:-1] > 0)

    before, vanishing = merit(state, here.block), state.own[:, variances[:-1] == 0].any()
    for share in _LONGEST / longest * 0.5 ** np.arange(_HALVINGS):
        point = dict(state.point)
        for name, move in moves.items():
            each = parameters[name]
            if name in varies:
                moved = blocks.unconstrained(each, point[name]) + share * move
                point[name] = blocks.constrained(each, moved)
            else:
                point[name] = np.clip(point[name] + share * move, each.lower, each.upper)
        effects = np.where(variances[:-1] > 0, state.own + share * own, 0.0)
        trial = _State(point, state.carry_over + share * carried, effects)
        there = _linearise(layout, trial)
        if _is_defined(there) and (vanishing or merit(trial, there.block) <= before):
            return trial, there
    return None


def _variance_step(layout: _Layout, state: _State, here: _Linearised, fit: Weighted) -> _State:
    """Solve for the variance's own parameters, from residuals freed of their effects' pull."""
    problem = layout.at(state)
    pull = np.vecdot(np.matvec(fit.conditional[layout.groups], here.effects), here.effects)
    left = np.maximum(1 - pull / fit.variances[-1], 0.01).reshape(problem.response.shape)
    response = problem.response + here.block.residual * (left**-0.5 - 1)
    terms = replace(problem.terms, responses=tuple(np.moveaxis(response, 2, 0)))
    held = replace(problem, terms=terms).fix(
        {name: state.point[name] for name in problem.mean_names}
    )
    found = solve_stage(held, {name: state.point[name] for name in held.free})
    if found.status[0] != Status.CONVERGED:
        return state
    return state._replace(point={**state.point, **found.point})


def _describe(
    problem: Problem, layout: _Layout, state: _State, fit: Weighted, baseline: Baseline
) -> tuple[MixedPrecision, RandomEffects]:
    """Return the precision of the estimates, and the record of the groups."""
    here, names = _linearise(layout, state), problem.mean_names
    data = _rotate(layout, state, here)
    free = np.append(np.ones(len(layout.members), bool), problem.estimator.dispersion is None)
    best = Weighted(data, fit.variances, restricted=False)
    others = np.zeros((0, 0))
    if problem.variance_names:
        point = {SCALE: fit.variances[None, -1:], **state.point} if free[-1] else state.point
        others = expand(layout.at(state), point).covariance("model")[0, len(names) :, len(names) :]
    precision = MixedPrecision(
        (*names, *problem.variance_names, *map(spread_name, layout.members)),
        fit.variances[-1:],
        linear.maximise(data, fit.variances, free, restricted=True),
        free,
        layout.groups,
        state.carry_over,
        baseline.sampling(here.design, here.effects, state.carry_over),
        others,
    )
    sums = linear.summing(layout.groups, layout.size)
    crossed = sums(here.effects[:, :, None] * np.column_stack([here.effects, here.design])[:, None])
    information, mixed = np.split(crossed / fit.variances[-1], [len(layout.members)], axis=2)
    groups = problem.terms.observations.groups
    assert groups is not None
    return precision, RandomEffects(
        problem=problem,
        members=layout.members,
        labels=groups.labels,
        groups=groups.codes[problem.terms.rows],
        spreads=np.sqrt(fit.variances[:-1]),
        carry_over=state.carry_over,
        spread_errors=precision.spread_errors,
        carry_over_errors=precision.carry_over_errors,
        baseline=layout.baseline,
        modes=layout.effects(state),
        covariances=best.conditional,
        information=information,
        slopes=-best.conditional @ mixed,
    )
