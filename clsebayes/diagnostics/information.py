"""The sums along a path on which the conditions of Jacob (2010) turn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes.diagnostics import growth
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.two_stage import criterion_of
from clsebayes.estimation.equations import SCALE, Block, flat
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter


@dataclass(frozen=True, eq=False)
class NormalisedRegression:
    """The normalised regression (1.5) of the response, or that of section 7, along a whole path.

    Its arrays have the terms in order of time, with several paths interleaved, and ignore a window.
    The weights stay as they are at the estimate, and a term that holds no information is 0.

    Attributes
    ----------
    names
        The parameters that this regression estimates.
    smooth
        Those among them that have a derivative.
    """

    problem: Problem
    point: Mapping[str, Array]
    equations: Any
    names: tuple[str, ...]
    smooth: tuple[str, ...]
    order: NDArray[np.int64] | slice

    @cached_property
    def block(self) -> Block:
        return self.equations(self.problem, self.point, self.smooth)

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """Which terms and responses have a weight, in the order of the problem."""
        weight = whitening.diagonal_of(self.block.whitener)
        return np.isfinite(weight + self.block.residual)[0]

    @cached_property
    def residual(self) -> Array:
        """eta_k, of shape (term, response)."""
        return self._normalised(self.block.residual)

    @cached_property
    def gradient(self) -> Array:
        """f'_k, of shape (parameter, term, response)."""
        return self._normalised(self.block.gradient)

    @cached_property
    def ends(self) -> NDArray[np.int64]:
        return growth.block_ends(len(self.residual))

    @cached_property
    def own(self) -> Array:
        """The squared gradient by parameter and term: the information if the others were known."""
        return np.vecdot(self.gradient, self.gradient)

    @cached_property
    def partial(self) -> Array:
        """1 / M_n[j, j] by parameter at the end of each block: the information net of the rest."""
        count = len(self.smooth)
        roots, gradient = [np.zeros((count, count))], np.nan_to_num(self.gradient, posinf=0)
        for first, last in zip(np.append(0, self.ends[:-1]), self.ends, strict=True):
            rows = np.vstack([roots[-1], flat(gradient[:, first:last]).T])
            roots.append(np.linalg.qr(rows, mode="r"))
        return np.maximum.accumulate(partial_information(np.array(roots[1:])).T, axis=1)

    def moved(self, values: Mapping[str, float], names: Sequence[str] = ()) -> tuple[Array, Array]:
        """Return d_k = f_k(values) - f_k(estimate) of (1.8), and the gradient in `names` there."""
        point = {**self.point, **{name: np.full((1, 1), each) for name, each in values.items()}}
        there = self.equations(replace(self.problem, whitener=self.block.whitener), point, names)
        return self._normalised(there.size - self.block.size), self._normalised(there.gradient)

    def distances(self, parameter: Parameter, error: float) -> Iterator[Array]:
        """Yield d_k^2 by term at values of one parameter far from its estimate, where defined."""
        value = float(self.point[parameter.name][0, 0])
        if parameter.name in self.smooth:
            reach = np.fmax(abs(value), error)
            values = [
                max(value - 3 * reach, value - 0.75 * (value - parameter.lower)),
                min(value + 3 * reach, value + 0.75 * (parameter.upper - value)),
            ]
        else:
            assert parameter.candidates is not None
            offered = np.unique(parameter.candidates(self.problem.terms))
            values = [
                offered[np.abs(np.arange(len(offered)) - offered.searchsorted(value)).argmax()]
            ]
        for each in values:
            if abs(each - value) > 1e-6 * abs(value):
                difference = self.moved({parameter.name: each})[0]
                squares = np.vecdot(difference, difference)
                if 0 < squares.sum() < np.inf:
                    yield squares

    def _normalised(self, values: Array) -> Array:
        white = whitening.apply(self.block.whitener, values)[0]
        if not self.usable.all():
            white = np.where(self.usable, white, 0.0)
        return white[..., self.order, :]


def regressions(solution: Solution) -> list[NormalisedRegression]:
    """Return the regression for the mean and, if there are any, for the variance parameters."""
    solved = solution.problem
    estimator, whitener = solved.estimator, solved.whitener
    if solution.method == "mle" or (whitener is not None and estimator.window is not None):
        estimator, whitener = replace(estimator, by_variance=True, divisor=None), None
    problem = replace(solved, estimator=estimator, active=None, whitener=whitener)
    terms = problem.terms
    order: Any = slice(None)
    if terms.observations.path[-1]:
        order = np.argsort(terms.observations.step[terms.rows], kind="stable")
    if isinstance(estimator.window, tuple | list) and solved.active is not None:
        last = np.flatnonzero(solved.active[0].any(axis=1)[order])[-1]
        order = np.arange(len(terms))[order][: last + 1]
    point = {SCALE: np.full((1, 1), estimator.dispersion or 1.0), **solution.point}
    first = criterion_of(problem).block
    parts = (
        (first, (*problem.mean_names, *problem.searched), problem.mean_names),
        (equations.variance_block, problem.variance_names, problem.variance_names),
    )
    return [NormalisedRegression(problem, point, *part, order) for part in parts if part[1]]


def partial_information(roots: Array) -> Array:
    """Return 1 / diag((R^T R)^-1) for a stack of square R, and 0 for an undetermined parameter."""
    lengths = steps.lengths(roots.mT)
    _, values, right = np.linalg.svd(roots / np.where(lengths > 0, lengths, 1.0)[:, None])
    inflation = ((right / np.maximum(values, steps.RANK_TOLERANCE)[:, :, None]) ** 2).sum(axis=1)
    return np.where(inflation < 1e20, lengths**2 / inflation, 0.0)
