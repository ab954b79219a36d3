"""Parameters that vary at random among groups, estimated from the two moments alone.

As Lindstrom and Bates (1990) do, each round linearises the mean about every group's own
parameters, fits the linear mixed model, and moves towards its solution. A criterion that
integrates over the effects would replace `solve_from` and `deviance`, and keep the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Test
from clsebayes.estimation.criteria.estimating import EstimatingEquations
from clsebayes.estimation.equations import SCALE, Block, flat
from clsebayes.estimation.groups import linear
from clsebayes.estimation.groups.baseline import Baseline
from clsebayes.estimation.groups.effects import RandomEffects, with_effects
from clsebayes.estimation.groups.linear import Rotated, Weighted
from clsebayes.estimation.groups.precision import MixedPrecision
from clsebayes.estimation.points import Point, as_point
from clsebayes.estimation.precision.influence import expand
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.models import blocks, varying
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.refusals import Feature

_TOLERANCE = 1e-5
"""A round that moves nothing by more than so many standard errors is the last."""
_HALVINGS = 25
_LONGEST = 2.0
"""The longest step on a log or logit scale."""


class Linearised(NamedTuple):
    """The whitened gradients in the mean's parameters and in the effects, and the residuals."""

    block: Block
    design: Array
    effects: Array
    residual: Array

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(np.sum(self.design**2) + self.residual @ self.residual))


@dataclass(frozen=True, eq=False)
class Marginal(Criterion):
    """The linearised marginal likelihood of one grouped series.

    Attributes
    ----------
    members
        By effect, the parameters that it moves.
    varying_model
        The problem's model, reading the effects as covariates.
    names
        The parameters of the mean that the fit estimates, also while a profile holds one.
    baseline, carry_over, own
        The first values, and the two parts of the effects so far: see `RandomEffects`.
    variances
        Those of the effects and then of the noise, so far. With `known` they are held.
    """

    members: Mapping[str, tuple[Parameter, ...]]
    varying_model: Model
    names: tuple[str, ...]
    baseline: Baseline
    carry_over: Array
    own: Array
    variances: Array | None = None
    known: bool = False

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        return () if self.known else varying.spreads_of(list(self.members))

    @property
    def features(self) -> set[Feature]:
        return {*super().features, Feature.RANDOM}

    @property
    def modes(self) -> Array:
        """The effects so far, on (group, effect)."""
        return self.own + np.vecdot(self.baseline.values, self.carry_over)

    @property
    def _free(self) -> Array:
        """Which of the `variances` are estimated."""
        estimated = [*[True] * len(self.members), self.problem.estimator.dispersion is None]
        return np.array(estimated) & (not self.known)

    def batches(self, rows: Rows) -> list[Rows]:
        return list(rows[:, None])

    def given(self, effects: Array) -> Problem:
        """Return the problem in which the groups have `effects`, on (replicate, group, effect)."""
        names = [blocks.effect_covariate(name) for name in self.members]
        terms = with_effects(
            self.problem.terms, dict(zip(names, np.moveaxis(effects, 2, 0), strict=True))
        )
        return replace(self.problem, model=self.varying_model, terms=terms)

    def linearise(self, point: Point) -> Linearised:
        """Return the linear mixed model about `point` and the effects so far."""
        values = {**self.problem.fixed, **point}
        block = equations.mean_block(self.given(self.modes[None]), point, self.names)
        design = flat(whitening.apply(block.whitener, block.gradient))[0].T
        columns = dict(zip(self.names, design.T, strict=True))
        effects = [
            sum(columns[x.name] * blocks.slope(x, values[x.name][0, 0]) for x in listed)
            for listed in self.members.values()
        ]
        residual = flat(whitening.apply(block.whitener, block.residual))[0]
        return Linearised(block, design, np.column_stack(effects), residual)

    def rotate(self, here: Linearised, held: Array | bool = False) -> Rotated:
        """Return that model with changes as its coefficients, but for the parameters `held`."""
        first, groups = self.baseline
        return linear.rotate(
            np.column_stack(
                [np.where(held, 0.0, here.design), flat(here.effects[:, :, None] * first[groups])]
            ),
            here.effects,
            here.residual + np.vecdot(here.effects, self.own[groups]),
            groups,
            len(first),
            int(self.problem.used.sum()),
        )

    def repeat(self, problem: Problem, start: Point) -> Estimates:
        afresh = replace(self, own=0 * self.own, variances=None)
        return Criterion.repeat(afresh, problem, start)

    def solve_from(self, points: list[dict[str, Array]]) -> Estimates:
        """Alternate between the variances and a step in the parameters, until neither moves."""
        problem, names, groups = self.problem, self.names, self.baseline.groups
        now, point = self, {name: points[-1][name] for name in problem.free}
        here, (lower, upper) = self.linearise(point), problem.bounds(names)
        status, rounds, last, share = Status.UNDEFINED_AT_START, 0, np.zeros(len(groups)), 1.0
        for rounds in range(1, 1 + problem.estimator.max_iter * here.is_defined):
            values = np.array([{**problem.fixed, **point}[name][0, 0] for name in names])
            held = np.isin(names, list(problem.fixed))
            while True:
                data = now.rotate(here, held)
                fit = linear.maximise(
                    data, now._first_variances(data), self._free, restricted=False
                )
                step, carried = np.split(data.basis @ fit.coefficients, [len(names)])
                out = ((values <= lower) & (step < 0)) | ((values >= upper) & (step > 0))
                if not (out & ~held).any():
                    break
                held |= out
            now, step = replace(now, variances=fit.variances), np.where(held, 0.0, step)
            carried, own = carried.reshape(self.carry_over.shape), fit.modes - now.own
            shift = (own + np.vecdot(self.baseline.values, carried))[groups]
            noise = np.sqrt(fit.variances[-1])
            change = (here.design @ step + np.vecdot(here.effects, shift)) / noise
            size = max(np.linalg.norm(change), np.linalg.norm(fit.standardised))
            floor = 1e-13 * np.linalg.norm(whitening.apply(here.block.whitener, here.block.size))
            if size < _TOLERANCE + floor / noise and rounds > 1:
                status = Status.CONVERGED
                break
            # The variances and the weights move with the point, so full steps can go to and fro.
            share = share / 2 if change @ last < -0.5 * (last @ last) else min(1.0, 1.25 * share)
            moved = now._move(point, here, share * step, share * carried, share * own)
            if moved is None:
                status = Status.CONVERGED if size < 0.01 else Status.STALLED
                break
            (now, point, here), last, status = moved, change, Status.ITERATION_LIMIT
            if problem.variance_names:
                point |= now._variance_parameters(point, here, fit)
                here = now.linearise(point)
        spreads = (
            np.full(len(self.members), np.nan) if now.variances is None else now.variances[:-1]
        )
        spreads = np.sqrt(spreads + (now.carry_over**2).sum(axis=1))
        point |= as_point(spreads[None], map(blocks.spread_name, self.members))
        return Estimates(now, points[-1], point, np.array([status]), np.array([rounds]))

    def _first_variances(self, data: Rotated) -> Array:
        if self.variances is not None:
            return self.variances
        return linear.first_variances(data, self.problem.estimator.dispersion)

    def _move(
        self, point: Point, here: Linearised, step: Array, carried: Array, own: Array
    ) -> tuple["Marginal", dict[str, Array], Linearised] | None:
        """Halve a step until the penalised sum of squares falls, with the weights of its start.

        The solver's own steps need a dense matrix, with a row and a column for each effect.
        """
        assert self.variances is not None
        spreads, noise = self.variances[:-1], self.variances[-1]
        varies = {x.name for listed in self.members.values() for x in listed}
        steps = dict(zip(self.names, step, strict=True))
        moves = {
            x: steps[x.name] / (blocks.slope(x, point[x.name][0, 0]) if x.name in varies else 1.0)
            for x in self.parameters
            if x.name in steps
        }
        bounded = [bool(blocks.scale_name(listed[0])) for listed in self.members.values()]
        scaled = (
            abs(move) for x, move in moves.items() if x.name in varies and blocks.scale_name(x)
        )
        longest = max(np.abs(own[:, bounded]).max(initial=0.0), *scaled, _LONGEST)

        def merit(effects: Array, block: Block) -> float:
            errors = whitening.apply(here.block.whitener, block.residual)
            return np.sum(errors**2) / noise + np.sum(effects**2 / spreads, where=spreads > 0)

        # An effect whose spread has fallen to 0 is on its way there, and must not block the rest.
        before, vanishing = merit(self.own, here.block), self.own[:, spreads == 0].any()
        for share in _LONGEST / longest * 0.5 ** np.arange(_HALVINGS):
            trial = dict(point)
            for x, move in moves.items():
                if x.name in varies:
                    moved = blocks.unconstrained(x, point[x.name]) + share * move
                    trial[x.name] = blocks.constrained(x, moved)
                else:
                    trial[x.name] = np.clip(point[x.name] + share * move, x.lower, x.upper)
            effects = np.where(spreads > 0, self.own + share * own, 0.0)
            then = replace(self, carry_over=self.carry_over + share * carried, own=effects)
            there = then.linearise(trial)
            if there.is_defined and (vanishing or merit(effects, there.block) <= before):
                return then, trial, there
        return None

    def _variance_parameters(self, point: Point, here: Linearised, fit: Weighted) -> Point:
        """Solve for the variance's own parameters, from residuals freed of their effects' pull."""
        problem, conditional = self.given(self.modes[None]), fit.conditional[self.baseline.groups]
        pull = np.vecdot(np.matvec(conditional, here.effects), here.effects)
        left = np.maximum(1 - pull / fit.variances[-1], 0.01).reshape(problem.response.shape)
        response = problem.response + here.block.residual * (left**-0.5 - 1)
        terms = replace(problem.terms, responses=tuple(np.moveaxis(response, 2, 0)))
        held = replace(problem, terms=terms).fix({name: point[name] for name in problem.mean_names})
        estimates = EstimatingEquations(held).solve(point)
        return estimates.point if estimates.converged[0] else {}

    def deviance(self, point: Point) -> Array:
        raise NotImplementedError("The linearised likelihood does not compare distant points.")

    @np.errstate(all="ignore")
    def precision(self, point: Point) -> MixedPrecision:
        assert self.variances is not None
        here, size, others = self.linearise(point), len(self.names), np.zeros((0, 0))
        if self.problem.variance_names:
            scaled = {SCALE: self.variances[None, -1:], **point} if self._free[-1] else point
            others = expand(self.given(self.modes[None]), scaled).covariance("model")[
                0, size:, size:
            ]
        return MixedPrecision(
            (*self.names, *self.problem.variance_names, *map(blocks.spread_name, self.members)),
            self.variances[-1:],
            linear.maximise(self.rotate(here), self.variances, self._free, restricted=True),
            self._free,
            self.baseline.groups,
            self.carry_over,
            self.baseline.sampling(here.design, here.effects, self.carry_over),
            others,
        )

    @np.errstate(all="ignore")
    def effects(self, point: Point, precision: Uncertainty) -> tuple[Problem, RandomEffects]:
        terms, variances = self.problem.terms, self.variances
        assert isinstance(precision, MixedPrecision)
        assert variances is not None
        assert terms.observations.groups is not None
        here, sums = self.linearise(point), linear.summing(self.baseline.groups, len(self.own))
        crossed = sums(here.effects[:, :, None] * np.hstack([here.effects, here.design])[:, None])
        information, mixed = np.split(crossed / variances[-1], [len(self.members)], axis=2)
        conditional = Weighted(precision.fit.data, variances, restricted=False).conditional
        return self.given(self.modes[None]), RandomEffects(
            problem=self.problem,
            members=self.members,
            labels=terms.observations.groups.labels,
            groups=terms.observations.groups.codes[terms.rows],
            spreads=np.sqrt(variances[:-1]),
            carry_over=self.carry_over,
            spread_errors=precision.spread_errors,
            carry_over_errors=precision.carry_over_errors,
            baseline=self.baseline.values,
            modes=self.modes,
            covariances=conditional,
            information=information,
            slopes=-conditional @ mixed,
        )

    def population(
        self, point: Point, precision: Uncertainty, rng: Generator, count: int
    ) -> Problem:
        """Return the problem with new effects for each replicate, of the restricted spreads."""
        assert isinstance(precision, MixedPrecision)
        here, (own, noise) = self.linearise(point), rng.normal(size=(2, count, *self.own.shape))
        carried = self.baseline.redrawn(here.design, here.effects, self.carry_over, noise)
        return self.given(own * np.sqrt(precision.fit.variances[:-1]) + carried)

    def statistic(self, cov: str) -> str:
        return "score"

    def test(self, point: Point, precision: Uncertainty, name: str, cov: str) -> Test | None:
        """Return the squared score of a parameter of the mean, with every variance held.

        Estimated at each value, they would take up the misfit, and few groups would cap it.
        """
        if name not in self.names:
            return None
        variances, size, index = self.variances, len(self.names), self.names.index(name)
        assert variances is not None

        def scoring(criterion: Criterion, there: Point) -> tuple[Array, Array]:
            assert isinstance(criterion, Marginal)
            fit = Weighted(criterion.rotate(criterion.linearise(there)), variances, False)
            root = (fit.data.basis @ fit.root)[:size]
            return (root[[index]] @ fit.standardised) ** 2 / (root[index] @ root[index]), root

        def rise(held: Estimates, rows: Rows) -> Array:
            return (
                scoring(held.criterion, held.point)[0] - floor if held.converged else np.nan * rows
            )

        floor, root = scoring(self, point)
        others = {other: point[other] for other in self.problem.variance_names}
        return Test(
            replace(self, known=True).fix(others),
            rise,
            self.names,
            (root @ root.T)[None],
            10 * _TOLERANCE,
        )
