"""The marginal likelihood, integrated over the random effects.

Given the effects it is that of a distribution, or else Wedderburn's quasi-likelihood, which needs
only the two moments. The linearised fit gives the start, the scale of the search, and the degrees
of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from clsebayes.estimation.criteria.criterion import Estimates, Test
from clsebayes.estimation.criteria.likelihood import Likelihood
from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.groups import newton
from clsebayes.estimation.groups.approximation import Approximation
from clsebayes.estimation.groups.design import incidence_of
from clsebayes.estimation.groups.incidence import scaled
from clsebayes.estimation.groups.precision import (
    DISPERSION,
    MixedPrecision,
    SpreadTest,
    of_linear_model,
    spread_slopes,
)
from clsebayes.estimation.groups.quadrature import Integrand, Modes, Trials
from clsebayes.estimation.groups.spreads import Spreads
from clsebayes.estimation.likelihood.density import LogDensity
from clsebayes.estimation.likelihood.quasi import Wedderburn, least_dispersion, pearson, wedderburn
from clsebayes.estimation.points import Point, as_point
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.status import Status
from clsebayes.models import blocks
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter
from clsebayes.models.refusals import Feature

_DISPERSION_ROUNDS = 12
_FEW_EFFECTS = 0.03
"""With fewer effects for each observation, those of a factor are as good as known."""
_FURTHEST = np.log(1e4)
"""How far a distribution's parameter is followed on its log or logit scale, if it runs off."""


@dataclass(frozen=True, eq=False)
class Integrated(Marginal):
    """The integrated likelihood of `law`, or without one of the `quasi` likelihood.

    Attributes
    ----------
    floor
        See `quasi.least_dispersion`.
    loglik
        Its maximum, once it is solved.
    tolerance
        The step, in standard errors, below which a point is a solution.
    """

    law: Law | None
    quasi: Wedderburn | None
    floor: float
    loglik: float = np.nan
    tolerance: float = field(default=1e-4, kw_only=True)

    @classmethod
    def after(cls, linear: Marginal, point: Point, law: Law | None = None) -> Self:
        """Return the criterion that takes over from a linearised one at `point`."""
        problem, state = (
            linear.at_modes(),
            {x.name: getattr(linear, x.name) for x in fields(Marginal)},
        )
        trace = moments.trace(problem.structure, problem.terms, {**problem.fixed, **point})
        if law:
            return cls(**state, law=law, quasi=None, floor=0.0)
        floor = least_dispersion(problem, trace)
        return cls(**state, law=None, quasi=wedderburn(problem, trace), floor=floor)

    @property
    def method(self) -> str:
        return "mle" if self.law else super().method

    @property
    def distribution(self) -> Law | None:
        return self.law

    @property
    def features(self) -> set[Feature]:
        sizes = sorted(effects.size for effects in self.own)
        crowded = sum(sizes[:-1]) > _FEW_EFFECTS * self.problem.used.sum()
        return super().features | (
            {Feature.SMALL_LEVELS} if crowded and not self.integrand.is_normal else set()
        )

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        return (*(self.law.parameters if self.law else ()), *super().own_parameters)

    @property
    def integrand(self) -> Integrand:
        """What is integrated, at the present dispersion."""
        problem, design = self.problem, self.design
        if self.quasi:
            density: moments.Outputs = self.quasi.density
            constants = self.quasi.over(float(self.spreads.noise))
        else:
            assert self.law is not None
            constants = Likelihood(problem, self.law).factors
            density = LogDensity(self.law, tuple(constants))
        terms, varying = problem.terms, list(design.members)
        incidence = incidence_of(design.groupings, varying, terms.observations, terms.rows)
        return Integrand(problem, incidence, tuple(design.members.values()), density, constants)

    def solve_from(self, points: list[dict[str, Array]]) -> Estimates:
        """Climb to the maximum. A quasi-likelihood's dispersion is then found by the secant method.

        It makes the Pearson statistic, averaged over the effects, equal to its degrees of freedom.
        """
        now, point, evaluations, misses = self, {**points[-1]}, 0, list[tuple[float, float]]()
        for _ in range(_DISPERSION_ROUNDS):
            search = _Search(now, point)
            [coordinates], [status], [count] = newton.maximise(
                search.heights, search.region, self.tolerance
            )
            (now, point), evaluations = search.solved(coordinates), evaluations + count
            if status != Status.CONVERGED or not search.finds_dispersion:
                break
            noise = float(now.spreads.noise)
            misses.append((np.log(noise), np.log(search.pearson(coordinates) / noise)))
            (before, earlier), (last, miss) = misses[-2:] * (3 - len(misses[-2:]))
            slope = (
                np.clip((miss - earlier) / (last - before), -1, -0.1) if last != before else -0.7
            )
            better = max(np.exp(last - np.clip(miss / slope, -1, 1)), now.least_dispersion)
            if not abs(np.log(better / noise)) > 10 * self.tolerance:
                break
            now = now.at_dispersion(better)
        return Estimates(
            now, points[-1], now.reported(point), np.array([status]), np.array([evaluations])
        )

    @property
    def least_dispersion(self) -> float:
        """That of counts with zeros, whose quasi-likelihood gains without end from a lower one."""
        return self.floor * bool(np.mean(self.problem.response[self.problem.used] == 0) > 0.01)

    def at_dispersion(self, noise: float) -> Self:
        """Return the criterion with another dispersion, and the same covariance of the effects."""
        roots = [root / np.sqrt(noise) for root in self.spreads.absolute]
        return replace(self, spreads=Spreads(roots, np.asarray(noise), self.spreads.others))

    def repeat(self, problem: Problem, start: Point) -> Estimates:
        state = {x.name: getattr(self, x.name) for x in fields(Marginal)}
        first = Marginal(**state).hurried(2).repeat(problem.using(max_iter=2), start)
        assert isinstance(first.criterion, Marginal)
        criterion = self.after(first.criterion, first.point, self.law)
        if self.quasi and problem.estimator.dispersion is None:
            criterion = criterion.at_dispersion(float(self.spreads.noise))
        estimates = replace(criterion, tolerance=1e-3).solve({**start, **first.point})
        estimates.refused = first.refused
        return estimates

    def deviance(self, point: Point) -> Array:
        return np.array([-2 * self.loglik])

    def restricted(self, point: Point) -> tuple[Any, Approximation, Spreads]:
        here = self.linearise(point)
        return here, self.approximation(point, here), self.spreads

    @np.errstate(all="ignore")
    def precision(self, point: Point) -> MixedPrecision:
        """Return the inverse of the observed information, in place of the linear model's."""
        search, design, size = _Search(self, point), self.design, len(self.design.names)
        linear = of_linear_model(design, search.model, self.spreads, self.carry_over)
        _, scores, hessian = newton.slopes(search.logs, search.region, 3)
        values, vectors = newton.definite(-hessian.sum(axis=2))
        root = vectors / np.sqrt(values)
        centre, slopes, _ = newton.slopes(search.reported, search.region, 1)
        slopes, spreads = slopes.T @ root, slice(size + len(search.others), None)
        slopes[spreads] = spread_slopes(design, centre[spreads], slopes[spreads])
        every = (*design.names, *(x.name for x in search.others), *linear.own_errors)
        names = tuple(dict.fromkeys((*every, *linear.names)))
        rest = [name for name in linear.every if name not in every]
        model = block_diag(slopes @ slopes.T, linear.of(rest))
        # On a bound the likelihood is level in its coordinates, and says nothing of the error.
        stuck = [
            name
            for name, x in zip(every, centre, strict=True)
            if name in linear.own_errors and x in (-1, 0, 1)
        ]
        for name in stuck:
            model[every.index(name), every.index(name)] += linear.of([name]).item()
        if design.additive and search.integrand.is_normal and not design.lagged:
            model[:size], model[:, :size] = 0.0, 0.0
            model[:size, :size] = linear.of(design.names)
        pulls, count = slopes[:size] @ root.T @ scores, linear.sizes[0]
        known = replace(
            linear,
            names=names,
            every=(*every, *rest),
            model=model,
            sandwich=pulls @ pulls.T * count / (count - 1),
            loglik=np.array([self.loglik]) if self.law else None,
        )
        return self.finished(point, search.here, known)

    def height(self, point: Point, noise: float) -> float:
        """Return the log-likelihood of the solution at `point`, at another dispersion."""
        none = [np.zeros((1, *effects.shape)) for effects in self.own]
        means = self.design.with_carried(none, self.carry_over[None])
        trials = Trials(point, self.spreads.trial(None).absolute, means)
        return float(self.at_dispersion(noise).integrand.logs(trials, none).sum())

    def spread_test(self, point: Point, precision: MixedPrecision) -> SpreadTest:
        search = _Search(self, point)

        def rise(name: str, value: float) -> float:
            held = _Search(self, point, {name: value}, search)
            [best] = newton.maximise(held.heights, held.region, 1e-2).point
            if not search.finds_dispersion:
                return 2 * (self.loglik - float(held.heights(best[None])[0]))
            # The dispersion makes up for a spread. The score is integrated at the one half way.
            carried = self.design.carried_spreads(self.carry_over).get(name, 0.0)
            there, moved = held.solved(best)
            there = replace(
                there.fix({name: np.hypot(value, carried) if carried else value}), tolerance=1e-2
            )
            end = there.solve_from([{x: moved[x] for x in moved if x != name}])
            assert isinstance(end.criterion, Integrated)
            noise = float(np.sqrt(self.spreads.noise * end.criterion.spreads.noise))
            return 2 * (self.height(point, noise) - end.criterion.height(end.point, noise))

        return rise

    def statistic(self, cov: str) -> str:
        return "likelihood ratio" if cov == "model" else "scaled likelihood ratio"

    def test(self, point: Point, precision: Uncertainty, name: str, cov: str) -> Test | None:
        """Return the likelihood ratio, with a quasi-likelihood's variance held."""
        held = self.design.named(self.spreads.others) if self.quasi else {}
        if name in held:
            return None
        criterion = replace(self.fix(held), tolerance=1e-3)
        if self.quasi:
            criterion = criterion.on(criterion.problem.using(dispersion=float(self.spreads.noise)))
        floor, covariance = self.deviance(point), np.nan_to_num(precision.covariance("model"))
        return Test(
            criterion, lambda x, rows: x.deviance - floor, precision.names, covariance, 1e-3
        )


class _Search:
    """The coordinates of one climb: the coefficients, the other parameters, and the roots.

    It remembers the last modes, from which the next are a step or two away.
    """

    def __init__(
        self,
        criterion: Integrated,
        point: Point,
        spreads: dict[str, float] | None = None,
        like: "_Search | None" = None,
    ) -> None:
        self.criterion, self.point = criterion, {**criterion.problem.fixed, **point}
        self.here: Any = like.here if like else criterion.linearise(point)
        model = like.model if like else criterion.approximation(point, self.here, criterion.held)
        self.model: Approximation = replace(model, fixed={**model.fixed, **(spreads or {})})
        self.integrand: Integrand = like.integrand if like else criterion.integrand
        self.charts = self.model.charts(criterion.spreads)
        own = (*criterion.design.others, *criterion.law.parameters) if criterion.law else ()
        self.others = [x for x in own if x.name not in criterion.problem.fixed]
        self.standard = [
            (
                effects
                @ np.linalg.pinv(chart.at(chart.first[chart.free][None], self.noise)[0], 1e-9).T
            )[None]
            / np.sqrt(self.noise)
            for effects, chart in zip(criterion.own, self.charts, strict=True)
        ]

    @property
    def noise(self) -> Array:
        return self.criterion.spreads.noise[None]

    @property
    def finds_dispersion(self) -> bool:
        """Whether it is a quasi-likelihood's, unknown, and there are nodes to average over."""
        unknown = self.criterion.problem.estimator.dispersion is None and not self.criterion.law
        return unknown and len(self.integrand.nodes[1]) > 1

    @cached_property
    def region(self) -> newton.Region:
        criterion, design = self.criterion, self.criterion.design
        fit, held = self.model.fit(criterion.spreads), criterion.held
        root = np.where(held[:, None], 0.0, fit.data.basis @ fit.root[0] * np.sqrt(self.noise))
        values = [self.point[name][0, 0] for name in design.names]
        others = np.array([_inside(x, self.point[x.name][0, 0]) for x in self.others])
        roots = [chart.first[chart.free] for chart in self.charts]
        units = [0.3 if blocks.scale_name(x) else design.others.get(x, 0.1) for x in self.others]
        for levels, coordinates in zip(design.incidence.levels, roots, strict=True):
            units += [levels.size**-0.5] * len(coordinates)
        start = np.concatenate([values, criterion.carry_over.ravel(), others, *roots])
        lower, upper = np.full((2, len(start)), [[-np.inf], [np.inf]])
        lower[: len(held)], upper[: len(held)] = criterion.bounds
        reach = [_FURTHEST if blocks.scale_name(x) else np.inf for x in self.others]
        place = slice(len(held), len(held) + len(others))
        lower[place], upper[place] = others - reach, others + reach
        return newton.Region(start, block_diag(root, np.diag(units)), lower, upper)

    def _split(self, table: Array) -> tuple[dict[str, Array], Array, list[Array]]:
        """Return the parameters, the carry-over and each factor's coordinates."""
        names, shape = self.criterion.design.names, self.criterion.carry_over.shape
        sizes = [len(names), np.prod(shape), len(self.others), *(x.free.sum() for x in self.charts)]
        mean, carry_over, others, *roots = np.split(table, np.cumsum(sizes)[:-1], axis=1)
        values = as_point(mean, names)
        for parameter, column in zip(self.others, others.T, strict=True):
            values[parameter.name] = blocks.constrained(parameter, column[:, None])
        return values, carry_over.reshape(len(table), *shape), roots

    def _spreads(self, coordinates: Sequence[Array]) -> Spreads:
        noise = self.noise.repeat(len(coordinates[0]))
        roots = [chart.at(x, noise) for chart, x in zip(self.charts, coordinates, strict=True)]
        return Spreads(roots, noise, self.criterion.spreads.others)

    def trials(self, table: Array) -> Trials:
        (values, carry_over, roots), criterion = self._split(table), self.criterion
        held = criterion.design.named(criterion.spreads.others)
        values = {name: value.repeat(len(table), axis=0) for name, value in held.items()} | values
        none = [np.zeros((len(table), *effects.shape)) for effects in criterion.own]
        means = criterion.design.with_carried(none, carry_over)
        return Trials(values, self._spreads(roots).absolute, means)

    def modes(self, coordinates: Array) -> Modes:
        modes = self.integrand.modes(self.trials(coordinates[None]), self.standard)
        if np.isfinite(modes.height).all():
            self.standard = modes.standard
        return modes

    def logs(self, table: Array) -> Array:
        """Return the log-likelihood of each level, or of all, at points close to the first."""
        if not np.isfinite(self.modes(table[0]).height).all():
            return np.full((len(table), 1), np.nan)
        return self.integrand.logs(self.trials(table), self.standard)

    def heights(self, table: Array) -> Array:
        return self.logs(table).sum(axis=1)

    def reported(self, table: Array) -> Array:
        """Return the parameters, and then the effects' variances and correlations."""
        values, carry_over, roots = self._split(table)
        variances = self.criterion.design.variances(self._spreads(roots), carry_over)
        return np.hstack([*values.values(), variances])

    def pearson(self, coordinates: Array) -> float:
        criterion, trials = self.criterion, self.trials(coordinates[None])
        total = self.integrand.expected(trials, self.modes(coordinates), pearson)
        return total / (criterion.problem.used.sum() - len(criterion.design.names))

    def solved(self, coordinates: Array) -> tuple[Integrated, dict[str, Array]]:
        """Return the criterion and the point at the end of the climb."""
        criterion, design = self.criterion, self.criterion.design
        (values, [carry_over], parts), loglik = (
            self._split(coordinates[None]),
            self.heights(coordinates[None]),
        )
        own = scaled(self.trials(coordinates[None]).roots, self.standard)
        pairs = zip(self.charts, parts, strict=True)
        roots = [chart.settled(part[0], criterion.spreads.noise) for chart, part in pairs]
        point = self.point | values
        others = np.array([point[parameter.name][0, 0] for parameter in design.others])
        solved = replace(
            criterion,
            carry_over=carry_over,
            own=tuple(x[0] * root.any(axis=1) for x, root in zip(own, roots, strict=True)),
            spreads=Spreads(roots, criterion.spreads.noise, others),
            loglik=float(loglik[0]),
        )
        if any(parameter.name == DISPERSION for parameter in self.others):
            solved = solved.at_dispersion(point[DISPERSION][0, 0])
        return solved, point


def _inside(parameter: Parameter, value: float) -> float:
    """Return `value` on the whole line, from a little inside if it is on a bound."""
    coordinate = blocks.unconstrained(parameter, np.float64(value))
    return float(np.nan_to_num(coordinate, posinf=_FURTHEST / 2, neginf=-_FURTHEST / 2))
