"""Parameters that vary at random, estimated from the two moments by linearising the mean.

As Lindstrom and Bates (1990) do, each round linearises the mean about every level's own parameters,
fits the linear mixed model, and moves towards its solution. Its variances come from restricted
maximum likelihood (REML) where the effects are additive, as in lme4, and otherwise from maximum
likelihood, as in nlme.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.random import Generator

from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Test
from clsebayes.estimation.equations import Block, flat
from clsebayes.estimation.groups import linear
from clsebayes.estimation.groups.approximation import Approximation
from clsebayes.estimation.groups.design import Design, Linearised
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.groups.incidence import conditional, scaled
from clsebayes.estimation.groups.precision import MixedPrecision, SpreadTest, of_linear_model
from clsebayes.estimation.groups.short_panels import score_bias
from clsebayes.estimation.groups.spreads import Spreads, floors_of, lower_root
from clsebayes.estimation.points import Point, as_point
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.models import blocks
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import spreads_of
from clsebayes.models.parameter import Parameter
from clsebayes.models.refusals import Feature

_TOLERANCE = 1e-5
"""A round that moves nothing by more than so many standard errors is the last."""
_HALVINGS = 25
_LONGEST = 2.0
"""The longest step on a log or logit scale."""


@dataclass(frozen=True, eq=False)
class Marginal(Criterion):
    """The linearised marginal likelihood of one series, with what is known so far of its effects.

    Attributes
    ----------
    carry_over, own
        The two parts of the effects: see `FactorEffects`.
    spreads
        The variances. With `known` they are held.
    """

    design: Design
    carry_over: Array
    own: tuple[Array, ...]
    spreads: Spreads
    known: bool = field(default=False, kw_only=True)

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        return () if self.known else spreads_of(self.design.groupings)

    @property
    def features(self) -> set[Feature]:
        return {*super().features, Feature.RANDOM, *self.design.features}

    @property
    def modes(self) -> list[Array]:
        """The effects so far: for each factor, on (level, effect)."""
        return self.design.with_carried(self.own, self.carry_over)

    def batches(self, rows: Rows) -> list[Rows]:
        return list(rows[:, None])

    def at_modes(self) -> Problem:
        """Return the problem in which each level has its effects so far."""
        return self.design.given(self.problem, [modes[None] for modes in self.modes])

    def linearise(self, point: Point) -> Linearised:
        """Return the linear mixed model about `point` and the effects so far."""
        design, values = self.design, {**self.problem.fixed, **point}
        block = equations.mean_block(self.at_modes(), point, design.names)
        gradient = flat(whitening.apply(block.whitener, block.gradient))[0]
        slopes = dict(zip(design.names, gradient, strict=True))
        effects = np.column_stack(
            [
                sum(slopes[x.name] * blocks.slope(x, values[x.name][0, 0]) for x in members)
                for members in design.members.values()
            ]
        )
        residual = flat(whitening.apply(block.whitener, block.residual))[0]
        columns = np.column_stack([gradient.T, design.carried_columns(effects)])
        response = residual + np.vecdot(effects, design.incidence.by_row(self.own))
        return Linearised(block, columns, effects, residual, response)

    def rotate(self, here: Linearised, held: Array | bool = False) -> linear.Rotated:
        """Return that model with changes as its coefficients, but for those that are `held`."""
        used = self.problem.used
        whitener = np.broadcast_to(whitening.diagonal_of(here.block.whitener), used.shape)
        return linear.rotate(
            np.where(held, 0.0, here.columns),
            here.effects,
            here.response,
            self.design.incidence,
            int(used.sum()),
            -2 * np.log(whitener[used]).sum(),
        )

    def approximation(
        self, point: Point, here: Linearised, held: Array | bool = False
    ) -> Approximation:
        """Return the same model as a function of its variances. `here` is that at `point`."""
        design, known = self.design, dict[tuple[float, ...], linear.Rotated]()

        def data(others: tuple[float, ...]) -> linear.Rotated:
            if others not in known:
                moved = {**point, **design.named(np.array(others))}
                there = here if others == tuple(self.spreads.others) else self.linearise(moved)
                if len(known) > 8:
                    known.clear()
                known[others] = self.rotate(there, held)
            return known[others]

        fixed = {name: float(value[0, 0]) for name, value in self.problem.fixed.items()}
        carried = design.carried_spreads(self.carry_over)
        for name in carried.keys() & fixed:
            fixed[name] = np.sqrt(max(fixed[name] ** 2 - carried[name] ** 2, 0.0))
        floors = floors_of(design.groupings, design.incidence, here.effects)
        estimated = self.problem.estimator.dispersion is None
        return Approximation(data, design.groupings, floors, estimated, design.others, fixed)

    def started(self, point: Point) -> Self:
        """Return the criterion with first variances for the linear model about `point`."""
        here, others = self.linearise(point), self.spreads.others
        if not here.is_defined:
            return self
        noise = self.problem.estimator.dispersion
        first = self.approximation(point, here).first
        return replace(
            self, spreads=first(here.columns, here.effects, here.response, others, noise)
        )

    def solve_from(self, points: list[dict[str, Array]]) -> Estimates:
        """Alternate between the variances and a step in the parameters, until neither moves."""
        problem, design = self.problem, self.design
        point = {name: points[-1][name] for name in problem.free} | design.named(
            self.spreads.others
        )
        now, here = self, self.linearise(point)
        status, rounds, last, share = Status.UNDEFINED_AT_START, 0, 0 * here.residual, 1.0
        for rounds in range(1, 1 + problem.estimator.max_iter * here.is_defined):
            now, here, step, size, settled = now._plan(point, here)
            point |= design.named(now.spreads.others)
            noise, own = np.sqrt(now.spreads.noise), now._towards(here, step)
            change = here.columns @ step + np.vecdot(here.effects, design.incidence.by_row(own))
            size = float(np.maximum(np.linalg.norm(change), size) / noise)
            floor = 1e-13 * np.linalg.norm(whitening.apply(here.block.whitener, here.block.size))
            status = Status.CONVERGED if settled else Status.STALLED
            if size < _TOLERANCE + floor / noise and rounds > 1:
                break
            # The variances and the weights move with the point, so full steps can go to and fro.
            share = share / 2 if change @ last < -0.5 * (last @ last) else min(1.0, 1.25 * share)
            moved = now._move(point, here, share * step, [share * effects for effects in own])
            if moved is None:
                status = status if size < 0.01 else Status.STALLED
                break
            (now, point, here), last = moved, change
            if design.is_solved_at_once(problem):
                break
            status = Status.ITERATION_LIMIT
        return Estimates(
            now, points[-1], now.reported(point), np.array([status]), np.array([rounds])
        )

    def reported(self, point: Point) -> dict[str, Array]:
        """Return `point` with the standard deviations and the correlations."""
        names = [parameter.name for parameter in spreads_of(self.design.groupings)]
        values = self.design.spreads(self.spreads.trial(None), self.carry_over[None])
        named = {**point, **as_point(values, names)}
        return {name: value for name, value in named.items() if name not in self.problem.fixed}

    def _plan(self, point: Point, here: Linearised) -> tuple[Self, Linearised, Array, float, bool]:
        """Find the best variances, and the step that they call for from `point`.

        With the step come its length in standard errors times the noise's, and whether the search
        for the variances converged.
        """
        problem, design = self.problem, self.design
        values = [{**problem.fixed, **point}[name][0, 0] for name in design.names]
        now, (lower, upper), held = np.append(values, self.carry_over), self.bounds, self.held
        while True:
            model, spreads, settled = self.approximation(point, here, held), self.spreads, True
            if not self.known:
                spreads, settled = model.maximise(spreads, restricted=design.additive)
            fit = model.fit(spreads)
            step = np.where(held, 0.0, fit.coefficients[0])
            out = ((now <= lower) & (step < 0)) | ((now >= upper) & (step > 0))
            if not out.any():
                break
            held = held | out
        if design.others:
            here = self.linearise({**point, **design.named(spreads.others)})
        size = float(np.linalg.norm(fit.standardised))
        return replace(self, spreads=spreads), here, step, size, settled

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Those of the linear model's coefficients. A fixed spread limits its carry-over."""
        fixed, (lower, upper) = self.problem.fixed, self.problem.bounds(self.design.names)
        spreads = self.design.groupings[self.design.carrier].spreads
        reach = [fixed[name].item() if name in fixed else np.inf for name in spreads]
        reach = np.repeat(reach, count := self.carry_over.shape[1]) / np.sqrt(max(count, 1))
        return np.append(lower, -reach), np.append(upper, reach)

    @property
    def held(self) -> Array:
        """Which coefficients of the linear model are fixed, as a profile fixes one."""
        fixed = [name in self.problem.fixed for name in self.design.names]
        return np.array(fixed + [False] * self.carry_over.size)

    def _towards(self, here: Linearised, step: Array) -> list[Array]:
        """Return the change in the levels' own effects that goes with a `step`."""
        incidence, roots = self.design.incidence, self.spreads.trial(None).roots
        known = conditional(
            incidence, roots, (here.effects[:, :, None] * here.effects[:, None])[None]
        )
        scores = incidence.by_level(
            (here.effects * (here.response - here.columns @ step)[:, None])[None]
        )
        standard = known.solve([values @ root for values, root in zip(scores, roots, strict=True)])
        return [best[0] - own for best, own in zip(scaled(roots, standard), self.own, strict=True)]

    def _move(
        self, point: Point, here: Linearised, step: Array, own: list[Array]
    ) -> tuple[Self, dict[str, Array], Linearised] | None:
        """Halve a step until the penalised sum of squares falls, with the weights of its start.

        The solver's own steps need a dense matrix, with a row and a column for each effect.
        """
        design, count = self.design, len(self.design.names)
        varies = {x.name for members in design.members.values() for x in members}
        steps = dict(zip(design.names, step[:count], strict=True))
        moves = {
            x: steps[x.name] / (blocks.slope(x, point[x.name][0, 0]) if x.name in varies else 1.0)
            for x in self.parameters
            if x.name in steps
        }
        bounded = [bool(blocks.scale_name(members[0])) for members in design.members.values()]
        scaled = (
            abs(move) for x, move in moves.items() if x.name in varies and blocks.scale_name(x)
        )
        furthest = np.abs(design.incidence.by_row(own)[:, bounded]).max(initial=0.0)
        # An effect whose spread has fallen to 0 gains so much by going there that it blocks none.
        floors = floors_of(design.groupings, design.incidence, here.effects)
        pairs = zip(self.spreads.roots, floors, strict=True)
        whiteners = [np.linalg.inv(lower_root(root, 1e-6 * floor)) for root, floor in pairs]

        def merit(state: "Marginal", block: Block) -> float:
            penalties = (np.sum((x @ y.T) ** 2) for x, y in zip(state.own, whiteners, strict=True))
            return np.sum(whitening.apply(here.block.whitener, block.residual) ** 2) + sum(
                penalties
            )

        before, ends = merit(self, here.block), [end[count:] for end in self.bounds]
        for share in _LONGEST / max(furthest, *scaled, _LONGEST) * 0.5 ** np.arange(_HALVINGS):
            trial = dict(point)
            for x, move in moves.items():
                if x.name in varies:
                    trial[x.name] = blocks.shifted(x, point[x.name], share * move)
                else:
                    trial[x.name] = np.clip(point[x.name] + share * move, x.lower, x.upper)
            carry_over = np.clip(self.carry_over.ravel() + share * step[count:], *ends)
            then = replace(
                self,
                carry_over=carry_over.reshape(self.carry_over.shape),
                own=tuple(x + share * y for x, y in zip(self.own, own, strict=True)),
            )
            there = then.linearise(trial)
            if there.is_defined and merit(then, there.block) <= before * (1 + 1e-12):
                return then, trial, there
        return None

    def repeat(self, problem: Problem, start: Point) -> Estimates:
        afresh = replace(self, own=tuple(0 * effects for effects in self.own))
        return Criterion.repeat(afresh, problem, start)

    def deviance(self, point: Point) -> Array:
        raise NotImplementedError("The linearised likelihood does not compare distant points.")

    def restricted(self, point: Point) -> tuple[Linearised, Approximation, Spreads]:
        """Return the linear model at a solution, and its restricted (REML) variances.

        Maximum likelihood puts a spread too low when the levels are few, so no interval uses it.
        """
        here = self.linearise(point)
        model, spreads = self.approximation(point, here), self.spreads
        if not self.design.additive:
            spreads = model.maximise(spreads, restricted=True).spreads
        return here, model, spreads

    @np.errstate(all="ignore")
    def precision(self, point: Point) -> MixedPrecision:
        here, model, spreads = self.restricted(point)
        known = of_linear_model(self.design, model, spreads, self.carry_over)
        return self.finished(point, here, known)

    def finished(self, point: Point, here: Linearised, known: MixedPrecision) -> MixedPrecision:
        """Return `known` for the free parameters, with what lags add to their errors."""
        design, noise, gradients = self.design, self.spreads.noise, (here.columns, here.effects)
        score = score_bias(design, self.at_modes(), point, *gradients, float(noise))
        bias = np.nan_to_num(known.of(design.names)) @ score
        return replace(
            known,
            names=tuple(name for name in known.names if name not in self.problem.fixed),
            dispersion=noise[None],
            sampling=design.sampling(*gradients, self.carry_over),
            bias=bias,
        )

    def spread_test(self, point: Point, precision: MixedPrecision) -> SpreadTest:
        """Return the likelihood ratio for a standard deviation or a correlation, as a function."""
        model, best = precision.approximation, precision.spreads
        least = model.deviance(best, restricted=True)

        def rise(name: str, value: float) -> float:
            held = replace(model, fixed={**model.fixed, name: value})
            spreads = held.maximise(best, restricted=True, tolerance=1e-3).spreads
            return held.deviance(spreads, restricted=True) - least

        return rise

    @np.errstate(all="ignore")
    def effects(self, point: Point, precision: Uncertainty) -> tuple[Problem, RandomEffects]:
        assert isinstance(precision, MixedPrecision)
        return self.at_modes(), RandomEffects(
            self.problem,
            self.design,
            self.spreads,
            self.modes,
            self.carry_over,
            precision,
            partial(self._gradients, point),
        )

    def _gradients(self, point: Point) -> tuple[Array, Array]:
        here = self.linearise(point)
        return here.columns[:, : len(self.design.names)], here.effects

    def population(
        self, point: Point, precision: Uncertainty, rng: Generator, count: int
    ) -> Problem:
        """Return the problem with new effects for each replicate, of the restricted spreads."""
        assert isinstance(precision, MixedPrecision)
        here, design = self.linearise(point), self.design
        standard = [rng.normal(size=(count, *effects.shape)) for effects in self.own]
        effects, noise = scaled(precision.spreads.absolute, standard), standard[design.carrier]
        gradient = here.columns[:, : len(design.names)], here.effects[:, design.carried_places]
        noise = rng.normal(size=noise.shape)
        effects[design.carrier] += design.baseline.redrawn(*gradient, self.carry_over, noise)
        return design.given(self.problem, effects)

    def statistic(self, cov: str) -> str:
        return "score"

    def test(self, point: Point, precision: Uncertainty, name: str, cov: str) -> Test | None:
        """Return the squared score of a parameter of the mean, with every variance held.

        Estimated at each value, they would take up the misfit, and few groups would cap it.
        """
        names, spreads = self.design.names, self.spreads
        if name not in names:
            return None

        def scoring(criterion: Criterion, there: Point) -> tuple[Array, Array]:
            assert isinstance(criterion, Marginal)
            data = criterion.rotate(criterion.linearise(there))
            fit = linear.Weighted(data, spreads.trial(None).roots)
            root = (data.basis @ fit.root[0])[: len(names)]
            own = root[names.index(name)]
            return (fit.standardised @ own) ** 2 / (own @ own * spreads.noise), root

        def rise(held: Estimates, rows: Rows) -> Array:
            there = {**others, **held.point}
            return scoring(held.criterion, there)[0] - floor if held.converged else np.nan * rows

        others: Mapping[str, Array] = self.design.named(spreads.others)
        floor, root = scoring(self, point)
        covariance = spreads.noise * (root @ root.T)[None]
        return Test(replace(self, known=True).fix(others), rise, names, covariance, 10 * _TOLERANCE)
