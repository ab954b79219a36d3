"""The likelihood of a batch of problems under a law, and its maximum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation import equations
from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Test
from clsebayes.estimation.criteria.two_stage import criterion_of
from clsebayes.estimation.likelihood import curvature, density
from clsebayes.estimation.likelihood.observed_information import ObservedInformation
from clsebayes.estimation.points import Point, as_point, as_table, rows_of
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import bounds_of
from clsebayes.estimation.solver.descent import Linear, Rows, System, rise_in_height
from clsebayes.estimation.solver.rescue import solve
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.solver.steps import finite, lengths
from clsebayes.estimation.starting import magnitudes
from clsebayes.graph.scope import Past
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.moments import differentiate
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.parameter import Parameter

_ROUNDING = 2e-8
_CEILING = 1e3
_HOPELESS = 50.0
"""A candidate threshold that starts this far above the best in deviance is not refined."""


@dataclass(frozen=True, eq=False)
class Likelihood(Criterion):
    """The sum of `law.logp` over the terms of `problem` that count.

    The problem may hold the distribution's own parameters, as it does the model's.
    """

    law: Law
    origin: Point | None = None  # the first start, which gives the usual size of those parameters
    unbounded: Array | None = None  # once solved, marks on (replicate, name) an infinite best value
    units: Array | None = None  # if any, tables and `bounds` are in coordinates of `magnitudes`

    @property
    def method(self) -> str:
        return "mle"

    @property
    def distribution(self) -> Law:
        return self.law

    @property
    def pilot(self) -> Criterion:
        return criterion_of(self.problem)

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        return self.law.parameters

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The free parameters that have a score, which a searched one has not."""
        return tuple(each.name for each in self.parameters if not each.candidates)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of `names`."""
        lower, upper = bounds_of([x for x in self.parameters if x.name in self.names])
        return magnitudes.inward(lower, self.units), magnitudes.inward(upper, self.units)

    def in_coordinates(self, point: Point, count: int) -> tuple["Likelihood", Array]:
        """Return the likelihood in coordinates that suit `point`, and that point in them."""
        values = as_table(point, self.names) + np.zeros((count, 1))
        units = magnitudes.units_at(self.problem, point, self.names, values)
        if units is None:
            return self, values
        least = np.where(units > 0, units, np.inf).min(axis=0)
        units = np.where(units.any(axis=0), least, 0.0)
        return replace(self, units=units), magnitudes.inward(values, units)

    @property
    def response(self) -> Any:
        """What `law.logp` takes as z."""
        return density.response_of(self.law, self.trace({}))

    @property
    def counted(self) -> NDArray[np.bool_]:
        """Which terms count, of shape (replicate or 1, term)."""
        active = self.problem.active
        return np.ones((1, len(self.problem.terms)), bool) if active is None else active.any(axis=2)

    @cached_property
    def factors(self) -> dict[str, Any]:
        """By response, what turns the model's variance into that of the fit's options."""
        problem, model, factors = self.problem, self.problem.model, [1.0]
        if model.variance is None and model.weights is None and problem.weights is not None:
            factors = list(np.moveaxis(1 / problem.weights, 2, 0))
        if model.dispersion is not None and problem.estimator.dispersion is not None:
            factors = [each * problem.estimator.dispersion / model.dispersion for each in factors]
        same = all(np.all(factor == 1) for factor in factors)
        return {} if same else {f"<factor {i}>": factor for i, factor in enumerate(factors)}

    def past(self, trace: Trace) -> Past:
        """Return the ``d`` of the law, with the fit's weights and dispersion as the model's."""
        return density.scaled_past(trace, tuple(self.factors))

    def trace(self, point: Mapping[str, Any]) -> Trace:
        """Return the model's series at `point`."""
        return self.problem.trace({**self.factors, **point})

    def terms(
        self, point: Point, names: tuple[str, ...] = (), *, along: bool = False
    ) -> tuple[Array, Array]:
        """Return logp on (replicate, term), and its scores on (replicate, name, term).

        With `along`, `point` also holds a direction, and logp gives way to its slope along that.
        """
        problem, logp = self.problem, density.LogDensity(self.law, tuple(self.factors))
        every = {**problem.fixed, **self.factors, **point}
        outputs = density.Along(logp, names) if along else logp
        values, scores, _ = differentiate(problem.structure, problem.terms, every, names, outputs)
        if problem.active is None:
            return values[..., 0], scores[..., 0]
        counted = self.counted
        return np.where(counted, values[..., 0], 0), np.where(counted[:, None], scores[..., 0], 0)

    def deviance(self, point: Point) -> Array:
        total = self.terms(point)[0].sum(axis=1)
        if penalty := self.problem.penalty:
            total -= penalty.at(point) / penalty.scale / 2
        return np.where(np.isfinite(total), -2 * total, np.inf)

    def named(self, table: Array) -> dict[str, Array]:
        """Return points of shape (replicate, name) as a `Point`."""
        return as_point(magnitudes.outward(table, self.units), self.names)

    def slope(self, table: Array, rows: Rows) -> curvature.Slope:
        """Return the log-likelihoods of the replicates `rows`, with their slopes, at `table`."""
        parts = []
        for part in self.batches(np.arange(len(rows))):
            values, scores = self.take(rows[part]).terms(self.named(table[part]), self.names)
            scores = scores * magnitudes.slopes(table[part], self.units)[..., None]
            parts.append((values.sum(axis=1), scores.sum(axis=2), lengths(scores)))
        height, score, size = map(np.concatenate, zip(*parts, strict=True))
        if self.problem.penalty:
            pulls = np.matvec(self._prior_precision(rows), table)
            height, score = height - np.vecdot(pulls, table) / 2, score - pulls
        bend = partial(self._bend, rows, score)
        return curvature.Slope(height, table, score, size, *self.bounds, bend)

    def _prior_precision(self, rows: Rows) -> Array:
        """Return the matrix of the penalty, which keeps the smoothness that the first fit chose."""
        assert self.problem.penalty is not None
        penalty = self.problem.penalty.take(rows)
        root = penalty.root(self.names)
        return root @ root / penalty.scale[:, None, None]

    def _bend(self, rows: Rows, score: Array, table: Array, directions: Array) -> Array:
        """Return minus the Hessian times `directions`, on (replicate, direction, name)."""
        names, point = self.names, self.named(table)
        slopes = magnitudes.slopes(table, self.units)[:, None]
        moves = (directions * slopes).reshape(-1, len(names))
        owners, products = np.arange(len(rows)).repeat(directions.shape[1]), np.empty(moves.shape)
        for part in self.batches(np.arange(len(moves))):
            # The directions of a single replicate share all that does not depend on them.
            own = owners[part] if len(rows) > 1 else owners[:1]
            values = rows_of(point, own) | as_point(moves[part], density.direction_names(names))
            products[part] = self.take(rows[own]).terms(values, names, along=True)[1].sum(axis=2)
        # The coordinates bend too: the slope of unit * sinh(u) grows by the share tanh(u).
        curved = 0.0 if self.units is None else (score * np.tanh(table) * (self.units > 0))[:, None]
        prior = directions @ self._prior_precision(rows) if self.problem.penalty else 0.0
        return prior - (products.reshape(directions.shape) * slopes + curved * directions)

    def solve_from(self, points: list[dict[str, Array]]) -> Estimates:
        """Climb by Newton's steps from the best of `points`.

        A distribution may tend to a simpler one as a parameter grows: Student's t to the normal,
        the negative binomial to Poisson's. Such a parameter is followed until nothing is left to
        gain, which is first checked at a thousand times its value in `origin`.
        """
        names, start = self.names, self.best_of(points) if self.names else {}
        count = len(start[names[0]]) if names else self.problem.replicates
        status, evaluations = np.zeros((2, count), int)
        if not names:
            status[np.isinf(self.deviance({}))] = Status.UNDEFINED_AT_START
            return Estimates(self, {}, {}, status, evaluations + 1)
        likelihood, table = self.in_coordinates(start, count)
        lower, upper = likelihood.bounds
        own = np.isin(names, [parameter.name for parameter in self.law.parameters])
        own &= np.isfinite(lower) & np.isinf(upper)
        first = as_table(self.origin or start, names)
        ceiling = np.where(own & (first > lower), lower + _CEILING * (first - lower), upper)
        ceiling = np.maximum(ceiling, table)
        limit, retry = self.problem.estimator.max_iter, self.problem.estimator.retry
        system, rows = _system(likelihood, ceiling), np.arange(count)
        for _ in range(8):
            descent = solve(system, table[rows], lower, ceiling[rows], rows, limit, retry)
            table[rows], status[rows] = descent.point, descent.status
            evaluations[rows] += descent.evaluations
            rising = own & (table >= ceiling)
            if rising.any():
                # What is left to gain, if the log-likelihood levels off as 1 / parameter.
                rising &= likelihood.slope(table, np.arange(count)).score * (table - lower) >= 0.01
            ceiling[rising] = (lower + _CEILING * (table - lower))[rising]
            rows = np.flatnonzero(rising.any(axis=1))
            if not len(rows):
                break
        status[rows] = Status.RUNAWAY
        solved = replace(self, unbounded=own & (table >= ceiling))
        return Estimates(solved, start, likelihood.named(table), status, evaluations)

    def over_candidates(
        self, start: Point, values: Sequence[Array] = ()
    ) -> tuple[dict[str, Array], Array]:
        """Refine by the likelihood those of the pilot's solutions that have a chance."""
        piloted, deviances = self.pilot.over_candidates(start, values)
        known, zeros = {**start, **piloted}, np.zeros((len(deviances), 1))
        points = {parameter.name: known[parameter.name] + zeros for parameter in self.parameters}
        for rows in self.batches(np.arange(len(deviances))):
            deviances[rows] = self.deviance(rows_of(points, rows))
        # Where least squares leaves the law's support, the smooth parameters go back to the start.
        lost = np.isinf(deviances)
        for name in self.names:
            points[name][lost] = start[name][0]
        rows = np.flatnonzero(lost | (deviances <= deviances.min() + _HOPELESS))
        hopeful = rows_of(points, rows)
        maxima = self.fix({name: hopeful[name] for name in self.problem.searched}).solve(hopeful)
        for name, refined in maxima.point.items():
            points[name][rows] = refined
        deviances[rows] = maxima.deviance
        return points, deviances

    @np.errstate(all="ignore")
    def precision(self, point: Point) -> ObservedInformation:
        likelihood = self.fix({name: point[name] for name in self.problem.searched})
        problem, names = likelihood.problem, self.names
        values, scores = likelihood.terms(point, names)
        standard, design = equations.standardised(problem, point, names)
        loglik, squares = values.sum(axis=1), np.sum(standard**2, axis=(1, 2))
        count = equations.term_counts(problem, len(values))
        likelihood, table = likelihood.in_coordinates(point, len(values))
        units = magnitudes.slopes(table, likelihood.units)
        design, scores = (finite(x) * units[..., None] for x in (equations.flat(design), scores))
        # In units of the scores' own size, so that neither kind of gradient drowns the other.
        weight = np.sqrt(np.where(squares > 0, squares / count, 1.0))[:, None, None]
        unbounded = np.zeros(units.shape, bool) if self.unbounded is None else self.unbounded
        inverse = (np.zeros((len(table), 0, 0)), unbounded, unbounded, 0 * count)
        if names:
            score, spans, rows = (
                scores.sum(axis=2),
                [scores, design / weight],
                np.arange(len(table)),
            )
            if problem.penalty:
                prior = likelihood._prior_precision(rows) + np.zeros((len(table), 1, 1))
                score = score - np.matvec(prior, table)
                spans.append(prior / np.sqrt(prior.diagonal(0, 1, 2)[:, None] + 1e-300))
            bend = partial(likelihood._bend, rows, score)
            slope = curvature.Slope(loglik, table, score, lengths(scores), *likelihood.bounds, bend)
            inverse = curvature.invert(slope, np.dstack(spans), ~unbounded)
        spent: Any = len(problem.free)
        if problem.penalty:
            shrunk = np.einsum("rij,rji->r", inverse[0], prior)
            inverse, spent = (*inverse[:3], inverse[3] - shrunk), spent - shrunk
        phi = problem.estimator.dispersion or squares / np.maximum(count - spent, 0)
        if any(parameter.name == "dispersion" for parameter in self.law.parameters):
            phi = {**problem.fixed, **point}["dispersion"][:, -1]
        phi = phi + 0 * count
        return ObservedInformation(
            problem, names, loglik, scores, design, phi, unbounded, units, *inverse
        )

    def statistic(self, cov: str) -> str:
        return "likelihood ratio" if cov in ("model", "hessian") else "scaled likelihood ratio"

    def test(self, point: Point, precision: Uncertainty, name: str, cov: str) -> Test:
        floor, covariance = self.deviance(point), precision.covariance("model")
        return Test(self, lambda held, rows: held.deviance - floor, self.names, covariance)


def _system(likelihood: Likelihood, ceiling: Array) -> System:
    """Return Newton's equations, with the log-likelihood as the gain."""

    def linearise(table: Array, rows: Rows) -> Linear:
        slope = likelihood.slope(table, rows)
        root, target = curvature.newton_system(slope, table >= ceiling[rows])
        defined = np.isfinite(slope.height + np.sum(root**2, axis=(1, 2)) + lengths(target))
        root[~defined], target[~defined] = 0.0, 0.0
        rounding = _ROUNDING + 1e-15 * np.abs(slope.height)
        return Linear(root, target, np.where(defined, 1.0, np.nan), rounding, (slope.height,))

    return System(linearise, rise_in_height)


def law_start(likelihood: Likelihood, point: Point) -> dict[str, Array]:
    """Return `point`, of one replicate, with moment estimates of the law's parameters it lacks."""
    law, counted, start = likelihood.law, likelihood.counted, dict(point)

    def only(value: Any) -> Any:
        if isinstance(value, list):
            return [only(entry) for entry in value]
        return np.broadcast_to(value, (1, counted.shape[1]))[:, counted[0]]

    wanted = [parameter for parameter in likelihood.parameters if parameter.name not in point]
    guesses: Mapping[str, float] = {}
    if wanted and law.start is not None:
        past = likelihood.past(likelihood.trace(point))
        z, d = only(likelihood.response), Past(lambda name, lag: only(past[name][-lag]))
        guesses = law.start(z, d)
    for own in wanted:
        value = float(guesses.get(own.name, np.nan))
        if not own.lower < value < own.upper:
            value = np.clip(1.0, own.lower, own.upper) if own.start is None else own.start
        start[own.name] = np.full((1, 1), value)
    return start
