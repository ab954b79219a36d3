"""The linear mixed model that approximates a fit: its best variances, and their errors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from clsebayes.estimation.groups import newton
from clsebayes.estimation.groups.linear import Rotated, Weighted
from clsebayes.estimation.groups.newton import Region
from clsebayes.estimation.groups.spreads import Factorwise, Spreads, by_moments, described
from clsebayes.estimation.problem import bounds_of
from clsebayes.estimation.solver.status import Status
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping
from clsebayes.models.parameter import Parameter


class Best(NamedTuple):
    """Where a search for the variances ended."""

    spreads: Spreads
    converged: bool


class Sensitivity(NamedTuple):
    """How a fit depends on its variances, in coordinates in which their covariance is the identity.

    Every array has those coordinates along its first axis.

    Attributes
    ----------
    coefficients, covariance
        The slopes of the estimates of beta, and of their covariance.
    centre
        That covariance, where its slopes were taken.
    variances
        The slopes of `Spreads.others`, of what `described` gives, and of the noise.
    restriction
        How far the restricted likelihood's maximum lies from the likelihood's.
    """

    coefficients: Array
    covariance: Array
    centre: Array
    variances: Array
    restriction: Array


@dataclass(frozen=True, eq=False)
class Approximation:
    """A linear mixed model whose data may depend on further parameters of its covariance.

    Attributes
    ----------
    data
        Gives the data at values of those parameters.
    floors
        See `spreads.floors_of`.
    estimated
        Whether the variance of the noise is.
    others
        The further parameters, each with about its standard error.
    fixed
        Standard deviations and correlations that are held, by name.
    """

    data: Callable[[tuple[float, ...]], Rotated]
    groupings: Sequence[Grouping]
    floors: Sequence[Array]
    estimated: bool
    others: Mapping[Parameter, float] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    def fit(self, spreads: Spreads) -> Weighted:
        """Return the fit, as a batch of one, at `spreads`."""
        return Weighted(self.data(tuple(spreads.others)), spreads.trial(None).roots)

    def deviance(self, spreads: Spreads, *, restricted: bool) -> float:
        """Return minus twice the log-likelihood, less a constant."""
        return float(self.fit(spreads).deviance(spreads.noise[None], restricted=restricted)[0])

    def charts(self, spreads: Spreads) -> list[Factorwise]:
        """Return each factor's coordinates near `spreads`."""
        parts = zip(self.groupings, spreads.roots, self.floors, strict=True)
        return [Factorwise(*part, self.fixed) for part in parts]

    def first(
        self, columns: Array, effects: Array, response: Array, others: Array, noise: float | None
    ) -> Spreads:
        """Return a start, from the fit that gives each level of the leading factor its own values.

        A pooled fit would not do, since a lag in it takes up the differences between the levels.
        """
        data = self.data(tuple(others))
        roots = [1e9 * (at == data.lead) * floor for at, floor in enumerate(self.floors)]
        fit = self.fit(Spreads(roots, np.ones(()), others))
        if noise is None:
            within = fit.squares[0] / max(data.count - data.reached, 1)
            noise = float(np.max([within, 1e-28 * response @ response, 1e-280]))
        residual = (response - columns @ np.nan_to_num(fit.coefficients[0])) / np.sqrt(noise)
        incidence = data.incidence
        parts = zip(self.groupings, self.floors, incidence.levels, incidence.places, strict=True)
        roots = [
            by_moments(grouping, levels, floor, effects[:, places], residual)
            for grouping, floor, levels, places in parts
        ]
        return Spreads(roots, np.asarray(noise), others)

    def maximise(self, spreads: Spreads, *, restricted: bool, tolerance: float = 1e-5) -> Best:
        """Return the variances with the highest likelihood, starting from `spreads`."""
        charts = self.charts(spreads)
        starts = [chart.first[chart.free] for chart in charts]

        def at(table: Array) -> tuple[list[Array], Array, Array]:
            *parts, logs, others = self._split(table, map(len, starts))
            return parts, spreads.noise * np.exp(logs.sum(axis=1)), others

        def heights(table: Array) -> Array:
            parts, noise, others = at(table)
            roots = [chart.at(part, noise) for chart, part in zip(charts, parts, strict=True)]
            return self._measure(
                Spreads(roots, noise, others),
                lambda fit, noise: -fit.deviance(noise, restricted=restricted) / 2,
            )

        region = self._region(spreads, starts, -np.inf)
        point, status = region.start[None], Status.CONVERGED
        if point.size:
            point, [status], _ = newton.maximise(heights, region, tolerance)
        parts, [noise], [others] = at(point)
        roots = [chart.settled(part[0], noise) for chart, part in zip(charts, parts, strict=True)]
        return Best(Spreads(roots, noise, others), status == Status.CONVERGED)

    def sensitivity(self, spreads: Spreads) -> Sensitivity:
        """Return how the fit at `spreads` would change within their errors.

        The covariance V is linear in the coordinates used here, so their expected information is
        the curvature of log |V| alone. Unlike the observed one, it holds up at a spread of 0.
        """
        charts, size = self.charts(spreads), len(self.data(tuple(spreads.others)).basis)
        starts = [np.zeros(np.tril(grouping.pattern).sum()) for grouping in self.groupings]

        def of_fit(fit: Weighted, noise: Array) -> Array:
            root = fit.data.basis @ fit.root
            logs = [fit.determinants(noise, restricted=choice) for choice in (True, False)]
            covariance = (root @ root.mT).reshape(len(noise), -1) * noise[:, None]
            return np.column_stack([*logs, fit.squares / noise, fit.coefficients, covariance])

        def measured(table: Array) -> Array:
            *parts, growth, others = self._split(table, map(len, starts))
            ratio = 1 + growth.sum(axis=1)
            pairs = zip(charts, parts, strict=True)
            roots = [chart.widened(part) / np.sqrt(ratio)[:, None, None] for chart, part in pairs]
            trials = Spreads(roots, spreads.noise * ratio, others)
            variances = others, described(self.groupings, trials.absolute), trials.noise
            return np.column_stack([self._measure(trials, of_fit), *variances])

        value, gradient, hessian = newton.slopes(measured, self._region(spreads, starts, 0.0), 3)
        information = -hessian[..., 0] / 2
        if self.others:
            linear, observed = slice(-len(self.others)), (hessian[..., 0] + hessian[..., 2]) / 2
            values, vectors = np.linalg.eigh(np.nan_to_num(information - observed)[linear, linear])
            observed[linear, linear] += vectors * np.maximum(values, 0) @ vectors.T
            information = observed
        values, vectors = newton.definite(information)
        gradient = (vectors / np.sqrt(values)).T @ np.nan_to_num(gradient)
        ends = np.cumsum([3, size, size**2])
        names = [x.name for grouping in self.groupings for x in grouping.parameters]
        held = gradient[:, ends[2] + len(self.others) : -1][:, np.isin(names, list(self.fixed))]
        held /= np.linalg.norm(held, axis=0) + 1e-300
        gradient -= held @ np.linalg.pinv(held) @ gradient
        logs, coefficients, covariance, variances = np.split(gradient, ends, axis=1)
        return Sensitivity(
            coefficients,
            covariance.reshape(len(gradient), size, size),
            value[ends[1] : ends[2]].reshape(size, size),
            variances,
            (logs[:, 1] - logs[:, 0]) / 2,
        )

    def _split(self, table: Array, sizes: Iterable[int]) -> list[Array]:
        """Return the coordinates of each factor, those of the noise, and the other parameters."""
        return np.split(table, np.cumsum([*sizes, self.estimated]), axis=1)

    def _region(self, spreads: Spreads, starts: Sequence[Array], least: float) -> Region:
        data = self.data(tuple(spreads.others))
        pairs = zip(data.incidence.levels, starts, strict=True)
        counts = [float(levels.size) for levels, start in pairs for _ in start]
        counts += [data.count / 2] * self.estimated
        start = np.concatenate([*starts, [0.0] * self.estimated, spreads.others])
        lower, upper = bounds_of(list(self.others))
        return Region(
            start,
            np.diag([*np.power(counts, -0.5), *self.others.values()]),
            np.append(np.full(len(counts), least), lower),
            np.append(np.full(len(counts), np.inf), upper),
        )

    def _measure(self, trials: Spreads, measure: Callable[[Weighted, Array], Array]) -> Array:
        """Return a `measure` of the fit at each trial. Those that share their data go together."""
        batches: dict[tuple[float, ...], list[int]] = {}
        for row, others in enumerate(trials.others.tolist()):
            batches.setdefault(tuple(others), []).append(row)
        parts = []
        for others, rows in batches.items():
            batch = trials.trial(np.array(rows))
            parts.append(measure(Weighted(self.data(others), batch.roots), batch.noise))
        return np.concatenate(parts)[np.argsort(np.concatenate(list(batches.values())))]
