"""The Gaussian quasi-likelihood, for a model that its mean does not identify, such as a filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clsebayes.estimation import equations
from clsebayes.estimation.criteria.criterion import Estimates, Start, Test
from clsebayes.estimation.criteria.estimating import EstimatingEquations
from clsebayes.estimation.equations import Block
from clsebayes.estimation.points import Point, joined, rows_of
from clsebayes.estimation.precision.influence import Hat, Influence, mean_loadings
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.descent import Linear
from clsebayes.estimation.starting import screening
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace

_HEIGHT_ONLY = 1e-3
"""This many standard errors from a maximum, its height is right to the square of that."""


def _moments(trace: Trace) -> list[Any]:
    return [*trace.means(), trace.read("variance", 0)]


@dataclass(frozen=True, eq=False)
class Gaussian(EstimatingEquations):
    """The equations sum g'_k e_k / V_k + sum V'_k (e_k^2 - V_k) / (2 V_k^2) = 0.

    They are the QLE's (1.2) and those of section 7, added up where both are in the same parameters.
    """

    @staticmethod
    def block(problem: Problem, point: Point, names: Sequence[str]) -> Block:
        """Return the score as a regression of two components: the error, and its square."""
        fitted, gradient, trace = problem.differentiate(point, names, _moments)
        residual, whitener = np.empty(fitted.shape), np.empty(fitted.shape)
        variance = fitted[..., 1]
        residual[..., 0] = problem.response[..., 0] - fitted[..., 0]
        residual[..., 1] = residual[..., 0] ** 2 - variance
        whitener[..., 0], whitener[..., 1] = variance**-0.5, 0.5**0.5 / variance
        if problem.active is not None:
            whitener = np.where(problem.active, whitener, 1.0)
        return equations.masked(problem, Block(residual, gradient, whitener, None, fitted, trace))

    @staticmethod
    def gain(here: Linear, there: Linear) -> Array:
        """Return the rise in the log-likelihood from `here` to `there`."""
        (before, first), (after, second) = ((x[..., 0] for x in y.memory) for y in (here, there))
        squares = (before * first) ** 2 - (after * second) ** 2
        return (0.5 * squares + np.log(second / first)).sum(axis=1)

    def misfit(self, squares: Array) -> Array:
        """Return `squares`, as the variances have no further scale."""
        return squares

    def solve_from(self, points: list[dict[str, Array]]) -> Estimates:
        """Climb from all `points` at once, and keep each replicate's highest maximum."""
        if len(points) == 1 or self.problem.is_penalised:
            return super().solve_from(points)
        problem, status = screening.screen(self.problem, points[0])
        count, start = len(status), joined(points)
        owners = np.tile(np.arange(count), len(points))
        climbs = self.on(problem.take(owners)).solve_screened(start, status[owners])
        # A climb that stopped short is kept only if it is clearly above the others.
        ranks = (climbs.deviance + 0.1 * ~climbs.converged).reshape(-1, count)
        best = ranks.argmin(axis=0) * count + np.arange(count)
        evaluations = climbs.evaluations.reshape(-1, count).sum(axis=0)
        start, point = rows_of(start, best), rows_of(climbs.point, best)
        highest = Estimates(self.on(problem), start, point, climbs.status[best], evaluations)
        highest.deviance = climbs.deviance[best]
        return highest

    def solve_widely(self, start: Start) -> Estimates:
        """Do `solve`: least squares on the mean, by which a search scans, says little here."""
        return self.solve(start)

    @np.errstate(all="ignore")
    def precision(self, point: Point) -> Influence:
        """Expand the score, allowing for the skewness and kurtosis of the errors.

        A short series understates the kurtosis, so it is never taken below the normal one.
        """
        problem = self.problem
        block = self.block(problem, point, problem.mean_names)
        loadings, determined, rank, pulls = mean_loadings(problem, block)
        standard = block.whitener * block.residual
        count = equations.term_counts(problem, len(rank))
        products = standard.mT @ standard / count[:, None, None]
        return Influence(
            problem,
            problem.mean_names,
            loadings,
            block.residual,
            tuple(Hat(block.gradient[..., [i]], loadings[..., [i]]) for i in range(2)),
            1 / block.whitener,
            moments=np.where(np.eye(2, dtype=bool), np.maximum(products, 1.0), products),
            dispersion=np.ones(len(rank)),
            pearson=products[:, 0, 0] * count / np.where(count > rank, count - rank, np.nan),
            rank=rank,
            determined=determined,
            pulls=pulls,
        )

    def statistic(self, cov: str) -> str:
        return "Gaussian quasi-likelihood"

    def test(self, point: Point, precision: Uncertainty, name: str, cov: str) -> Test:
        floor = self.deviance(point)
        rough = self.on(self.problem.using(tolerance=_HEIGHT_ONLY, retry=False))
        names, covariance = precision.names, under_normal_errors(precision)
        return Test(
            rough, lambda held, rows: held.deviance - floor[rows], names, covariance, _HEIGHT_ONLY
        )


def under_normal_errors(precision: Uncertainty) -> Array:
    """Return the inverse of the information, from `Gaussian.precision`."""
    assert isinstance(precision, Influence)
    return replace(precision, moments=np.eye(2) + 0 * precision.moments).covariance("model")
