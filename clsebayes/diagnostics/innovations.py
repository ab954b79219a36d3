"""The residuals that the checks test, each against what the earlier observations predicted.

Residuals about a level's fitted effects are too small and depend on each other, since the effects
were fitted to them. So the effects are predicted from the level's earlier rows alone, which leaves
residuals that are uncorrelated with unit variance, as any other fit's are. That is done for the
factor with most effects, with any others at their estimates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.estimation import residuals
from clsebayes.estimation.criteria.integrated import Integrated
from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.problem import in_parts
from clsebayes.estimation.solution import Solution
from clsebayes.models import blocks
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace

_SHARES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1])
"""Nodes lie where the effects would, given each of these shares of a level's data."""
_WIDER, _NODES = 2.0, 32


@dataclass(frozen=True, eq=False)
class Filter:
    """The prediction of each row from the earlier rows of its level, in a linear mixed model.

    `loadings` are the whitened gradient in the standard effects, on (row, effect).
    """

    codes: Array
    loadings: Array

    @cached_property
    def _covariances(self) -> Array:
        outer = self.loadings[..., None] * self.loadings[:, None]
        return np.linalg.inv(np.eye(outer.shape[1]) + _before(self.codes, outer))

    def effects(self, values: Array) -> Array:
        """Return the standard effects that the earlier `values` imply, on (row, effect, column)."""
        return self._covariances @ _before(self.codes, self.loadings[..., None] * values[:, None])

    @property
    def variance(self) -> Array:
        """That of each innovation, over that of the noise."""
        return 1 + np.vecdot(np.matvec(self._covariances, self.loadings), self.loadings)

    def __call__(self, values: Array) -> Array:
        """Return the standardised innovations of `values`, which are on (row, column)."""
        predicted = np.vecmat(self.loadings, self.effects(values))
        return (values - predicted) / np.sqrt(self.variance)[:, None]


class Innovations(NamedTuple):
    """Standardised residuals and what was known before each, with (term, response) as last axes.

    Attributes
    ----------
    slopes, relative
        The gradient of the mean over the standard deviation; and that of the log of the variance,
        in the same parameters and then in the variance's own.
    """

    standard: Array
    mean: Array
    spread: Array
    slopes: Array
    relative: Array
    forward: Filter | None = None


def _moments(trace: Trace) -> list[Any]:
    """Return the mean of each response, and then its variance."""
    means, variance = trace.means(), trace.read("variance", 0)
    rows = variance if isinstance(variance, list) else [variance] * len(means)
    return [*means, *(row[i] if isinstance(row, list) else row for i, row in enumerate(rows))]


def innovations(solution: Solution) -> Innovations:
    """Return those of any fit."""
    problem, count = solution.problem, len(solution.model.response)
    names, split = (*problem.mean_names, *problem.variance_names), len(problem.mean_names)
    if not isinstance(criterion := solution.criterion, Marginal):
        [both], [gradient], _ = problem.differentiate(solution.point, names, _moments)
        spread, relative = residuals.spread(solution), gradient[..., count:] / both[:, count:]
        slopes = gradient[:split, :, :count] / spread
        return Innovations(
            residuals.standardised(solution), both[:, :count], spread, slopes, relative
        )

    levels = _Levels(solution, criterion, int(np.argmax([own.size for own in criterion.own])))
    integrated = isinstance(criterion, Integrated) and not criterion.integrand.is_normal
    standard, foreseen = levels.by_quadrature() if integrated else levels.by_linearising()
    point = levels.values(foreseen[None])
    [both], [gradient], _ = criterion.problem.differentiate(point, names, _moments)
    spread, used = np.sqrt(criterion.spreads.noise * both[:, count:]), problem.used[0]
    slopes = np.where(used, gradient[:split, :, :count] / spread, 0.0)
    effects = []
    for members in criterion.design.members.values():
        places = [names.index(member.name) for member in members]
        slopes[places] *= [blocks.slope(x, point[x.name].T) * used for x in members]
        effects.append(slopes[places].sum(axis=0).ravel())
    carried = criterion.design.carried_columns(np.transpose(effects))
    forward = levels.filter(np.transpose(effects))
    white = forward(np.hstack([slopes.reshape(split, -1).T, carried])).T.reshape(-1, *used.shape)
    of_mean, own = np.split(gradient[..., count:] / both[:, count:], [split])
    relative = [*of_mean, *0 * white[split:], *own, 1 / forward.variance.reshape(used.shape)]
    standard = np.where(used, standard, np.nan)
    return Innovations(standard, both[:, :count], spread, white, np.array(relative), forward)


@dataclass(frozen=True, eq=False)
class _Levels:
    """One factor of a fit. Each way of predicting gives the residuals and the standard effects."""

    solution: Solution
    criterion: Marginal
    factor: int

    @property
    def root(self) -> Array:
        return self.criterion.spreads.absolute[self.factor]

    @property
    def codes(self) -> Array:
        """The level of each term."""
        responses = self.solution.problem.response.shape[2]
        return self.criterion.design.incidence.levels[self.factor].codes[::responses]

    def filter(self, effects: Array) -> Filter:
        """Return that of a whitened gradient in all the varying parameters."""
        levels, places = self.criterion.design.incidence.factors[self.factor]
        return Filter(levels.codes, effects[:, places] @ self.root)

    def values(self, standard: Array) -> dict[str, Array]:
        """Return the parameters at the factor's `standard` effects, on (trial, term, effect)."""
        criterion, design, values = self.criterion, self.criterion.design, {**self.solution.point}
        others = criterion.modes
        others[self.factor] = others[self.factor] - criterion.own[self.factor]
        effects = design.incidence.by_row(others)[:: self.solution.problem.response.shape[2]]
        effects = np.repeat(effects[None], len(standard), axis=0)
        effects[..., design.incidence.places[self.factor]] += standard @ self.root.T
        for at, members in enumerate(design.members.values()):
            values |= {
                x.name: blocks.shifted(x, self.solution.values[x.name], effects[..., at])
                for x in members
            }
        return values

    def by_linearising(self) -> tuple[Array, Array]:
        criterion, shape = self.criterion, self.solution.problem.response.shape[1:]
        here, scale = criterion.linearise(self.solution.point), np.sqrt(criterion.spreads.noise)
        forward, places = self.filter(here.effects / scale), criterion.design.incidence.places
        own = np.vecdot(
            here.effects[:, places[self.factor]], criterion.own[self.factor][forward.codes]
        )
        response = (here.residual + own)[:, None] / scale
        return forward(response).reshape(shape), forward.effects(response)[:: shape[1], :, 0]

    def by_quadrature(self) -> tuple[Array, Array]:
        criterion, codes = self.criterion, self.codes
        assert isinstance(criterion, Integrated)
        problem, integrand = criterion.problem, criterion.integrand
        (nodes, log_weights), used = self._nodes(), problem.used[0].any(axis=1)
        totals: list[Any] = [0.0] * 4
        reference = None
        for rows in in_parts(np.arange(len(nodes)), 8 * problem.response.size):
            standard = nodes[rows][:, codes]
            values = {**problem.fixed, **integrand.constants, **self.values(standard)}
            trace = moments.trace(problem.structure, problem.terms, values)
            mean, variance = np.split(moments.stack(_moments(trace), len(rows), len(codes)), 2, 2)
            logs = np.nan_to_num(
                np.where(used, integrand.density(trace), 0.0), nan=-1e10, neginf=-1e10
            )
            logs = _before(codes, logs.T).T + log_weights[rows][:, codes]
            reference = logs[0] if reference is None else reference
            weights = np.exp(np.minimum(logs - reference, 600))[..., None]
            error = problem.response - mean
            parts = 1, error, error**2 + criterion.spreads.noise * variance, standard
            totals = [
                x + np.nansum(weights * y, axis=0) for x, y in zip(totals, parts, strict=True)
            ]
        error, squares, foreseen = (total / totals[0] for total in totals[1:])
        return error / np.sqrt(squares - error**2), foreseen

    def _nodes(self) -> tuple[Array, Array]:
        """Return standard effects on (node, level, effect), from the mode on, and their weights."""
        from scipy.stats import qmc

        assert self.solution.random is not None
        root, information = self.root, self.solution.random.factors[self.factor].information
        added, identity = root.T @ information @ root, np.eye(len(root))
        modes = self.criterion.own[self.factor] @ np.linalg.pinv(root).T
        shares = _SHARES[::-1, None, None, None]
        precisions = identity + shares * added
        centres = np.linalg.solve(precisions, shares * (identity + added) @ modes[..., None])[
            ..., 0
        ]
        count = _NODES * 2 ** min(len(root) - 1, 2)
        points = (qmc.Sobol(len(root), scramble=False).random(count) + 0.5 / count)[
            np.r_[1, 0, 2:count]
        ]
        halves = np.linalg.cholesky(precisions) / _WIDER
        steps = np.linalg.solve(halves.mT, special.ndtri(points).T)
        nodes = (centres[:, None] + np.moveaxis(steps, 3, 1)).reshape(-1, *modes.shape)
        heights = [
            np.linalg.slogdet(half)[1] - np.sum(np.vecmat(nodes - centre, half) ** 2, axis=2) / 2
            for centre, half in zip(centres, halves, strict=True)
        ]
        return nodes, -np.vecdot(nodes, nodes) / 2 - special.logsumexp(heights, axis=0)


def _before(codes: Array, values: Array) -> Array:
    """Return the sum of `values` over the earlier rows of each row's level."""
    table = pd.DataFrame(values.reshape(len(values), -1)).groupby(codes).shift(fill_value=0.0)
    return table.groupby(codes).cumsum().to_numpy().reshape(values.shape)
