"""The linear mixed model y = X beta + Z_g b_g + e, with independent effects and errors.

The variances s are those of the effects and then that of the errors. Each group is rotated so that
its effects reach only as many rows as there are effects. The other rows of all groups make one
triangle, so a trial of s costs a few small matrices a group, and a spread that dwarfs the noise
loses no digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation.solver import steps
from clsebayes.estimation.solver.descent import Linear, Rows, System, descend, rise_in_height
from clsebayes.models.evaluation.terms import Array

_ROUNDS = 200


def summing(groups: NDArray[np.int64], count: int) -> Callable[[Array], Array]:
    """Return the function that sums the rows of an array within each of `count` groups."""
    order = np.argsort(groups, kind="stable")
    present, starts = np.unique(groups[order], return_index=True)

    def sums(values: Array) -> Array:
        total = np.zeros((count, *values.shape[1:]))
        total[present] = np.add.reduceat(values[order], starts)
        return total

    return sums


@dataclass(frozen=True, eq=False)
class Rotated:
    """The data, with X in an orthonormal basis and y as a last column beside it.

    Attributes
    ----------
    effects, between
        Z and (X, y) in the rows that the effects reach, on (group, row, column).
    within
        What is left of (X, y), on (observation, column).
    basis
        Takes coefficients in the orthonormal basis to beta.
    determined
        Whether the data tell each entry of beta apart.
    count
        The number of observations.
    """

    effects: Array
    between: Array
    within: Array
    basis: Array
    determined: NDArray[np.bool_]
    count: int

    @cached_property
    def triangle(self) -> Array:
        """A few rows with the same sums of squares and products as `within`."""
        return np.linalg.qr(self.within, mode="r")

    @property
    def reached(self) -> int:
        """The number of rows that the effects reach."""
        return int(self.effects.any(axis=2).sum())


def rotate(
    design: Array, effects: Array, response: Array, groups: Array, size: int, count: int
) -> Rotated:
    """Rotate X, Z and y, whose rows belong to `size` groups; only `count` rows are not 0."""
    norms = steps.lengths(design.T)
    norms = np.where(norms > 0, norms, 1.0)
    left, values, right = np.linalg.svd(design / norms, full_matrices=False)
    kept = values > steps.RANK_TOLERANCE * values[:1]
    width, sums = effects.shape[1], summing(groups, size)
    rest = np.column_stack([effects, left[:, kept], response])
    rows, sizes = np.zeros((size, width, rest.shape[1])), np.sqrt(sums(effects**2))
    for at in range(width):
        length = np.sqrt(sums(rest[:, at] ** 2))
        length = np.where(length > 1e-10 * sizes[:, at], length, np.inf)
        unit = (rest[:, at] / length[groups])[:, None]
        rows[:, at] = sums(unit * rest)
        rest = rest - unit * rows[groups, at]
    return Rotated(
        np.triu(rows[:, :, :width]),
        rows[:, :, width:],
        rest[:, width:],
        (right[kept] / norms).T / values[kept],
        (right[kept] ** 2).sum(axis=0) > 1 - 1e-9,
        count,
    )


class Scoring(NamedTuple):
    """The derivatives of a log-likelihood in the variances, which come first on every axis.

    Attributes
    ----------
    score, information
        The gradient, and the expected information.
    shares
        The derivative of the covariance of beta, in coordinates where that is the identity.
    pulls
        Minus the derivative of its estimate, likewise.
    """

    score: Array
    information: Array
    shares: Array
    pulls: Array


@dataclass(frozen=True, eq=False)
class Weighted:
    """Generalised least squares at given variances, and the Gaussian likelihood there.

    `restricted` chooses the likelihood of the residuals (REML), which allows for estimating beta.
    """

    data: Rotated
    variances: Array
    restricted: bool

    @cached_property
    def whitener(self) -> Array:
        """The inverse root of the covariance of each group's rows in `data.between`."""
        effects = self.data.effects
        noise = np.broadcast_to(np.eye(effects.shape[1]), effects.shape)
        roots = np.sqrt(self.variances)
        stacked = np.concatenate([(effects * roots[:-1]).mT, roots[-1] * noise], axis=1)
        return np.linalg.inv(np.linalg.qr(stacked, mode="r").mT)

    @cached_property
    def between(self) -> Array:
        """`data.between`, whitened."""
        return self.whitener @ self.data.between

    @cached_property
    def root(self) -> Array:
        """A root of the covariance of the coefficients in the orthonormal basis."""
        return np.linalg.inv(self._triangle[:-1, :-1])

    @cached_property
    def coefficients(self) -> Array:
        """The estimate of beta, in the orthonormal basis."""
        return self.root @ self.standardised

    @property
    def standardised(self) -> Array:
        """`coefficients` in coordinates where their covariance is the identity."""
        return self._triangle[:-1, -1]

    @property
    def squares(self) -> float:
        """The weighted sum of squared residuals."""
        return float(self._triangle[-1, -1] ** 2)

    @cached_property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, up to a constant."""
        logs = -2 * np.log(np.abs(np.diagonal(self.whitener, axis1=1, axis2=2))).sum()
        logs += self._spare * np.log(self.variances[-1])
        if self.restricted:
            logs += 2 * np.log(np.abs(np.diagonal(self._triangle)[:-1])).sum()
        return float(logs + self.squares)

    @cached_property
    def gain(self) -> Array:
        """What takes a group's whitened residuals to the conditional mean of its effects."""
        return self.variances[:-1, None] * (self.whitener @ self.data.effects).mT

    @property
    def modes(self) -> Array:
        """The conditional means of the effects, on (group, effect)."""
        return np.matvec(self.gain, self.between @ np.append(-self.coefficients, 1.0))

    @property
    def conditional(self) -> Array:
        """The covariance of each group's effects, given its data and beta."""
        roots = np.sqrt(self.variances[:-1])
        scaled = self.data.effects * roots / np.sqrt(self.variances[-1])
        return roots[:, None] * np.linalg.inv(np.eye(len(roots)) + scaled.mT @ scaled) * roots

    @cached_property
    def scoring(self) -> Scoring:
        """The derivatives of the log-likelihood."""
        noise, size = self.variances[-1], len(self.variances)
        columns = np.moveaxis(self.whitener @ self.data.effects, 2, 0)
        slopes = np.stack(
            [*(columns[..., None] * columns[:, :, None]), self.whitener @ self.whitener.mT]
        )
        # The whitened design made orthonormal, with the residuals as its last column.
        turn = np.zeros((len(self.root) + 1,) * 2)
        turn[:-1, :-1], turn[:, -1] = self.root, np.append(-self.coefficients, 1.0)
        between, within = self.between @ turn, self.data.triangle @ turn / np.sqrt(noise)
        moved = np.concatenate(
            [(slopes @ between).reshape(size, -1, len(turn)), np.zeros((size, *within.shape))], 1
        )
        moved[-1, -len(within) :] = within / noise
        forms = np.vstack([between.reshape(-1, len(turn)), within]).T @ moved
        shares = forms[:, :-1, :-1]
        score = forms[:, -1, -1] - np.trace(slopes, axis1=2, axis2=3).sum(axis=1)
        information = _products(slopes)
        score[-1] -= self._spare / noise
        information[-1, -1] += self._spare / noise**2
        if self.restricted:
            score += np.trace(shares, axis1=1, axis2=2)
            information += _products(shares) - 2 * _products(moved[:, :, :-1])
        return Scoring(score / 2, information / 2, shares, forms[:, :-1, -1])

    @property
    def _spare(self) -> int:
        return self.data.count - self.data.effects[:, :, 0].size

    @cached_property
    def _triangle(self) -> Array:
        width = self.between.shape[2]
        rows = [self.data.triangle / np.sqrt(self.variances[-1]), self.between.reshape(-1, width)]
        return np.linalg.qr(np.vstack(rows), mode="r")


def _products(arrays: Array) -> Array:
    flat = arrays.reshape(len(arrays), -1)
    return flat @ flat.T


def inverse(information: Array, free: NDArray[np.bool_]) -> Array:
    """Return the inverse of the `free` part of a matrix, in any units, and 0 elsewhere."""
    diagonal = np.diagonal(information)
    scale = np.where(free & (diagonal > 0), np.abs(diagonal), np.inf) ** -0.5
    units = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(information * units)
    return vectors / np.where(values > 1e-10, values, np.inf) @ vectors.T * units


def first_variances(data: Rotated, noise: float | None) -> Array:
    """Return a start: the variance within groups, and effects that explain all between them."""
    total = np.sum(data.triangle[:, -1] ** 2) + np.sum(data.between[:, :, -1] ** 2)
    if noise is None:
        noise = np.sum(data.triangle[:, -1] ** 2) / max(data.count - data.reached, 1)
        noise = max(noise, 1e-28 * total, 1e-280)
    sizes = (data.effects**2).sum(axis=1).mean(axis=0)
    between = np.mean(data.between[:, :, -1] ** 2)
    return np.append((noise + between) / np.where(sizes > 0, sizes, np.inf), noise)


def left_over(data: Rotated) -> NDArray[np.bool_]:
    """Say for each effect whether X leaves any difference between the groups for it to explain."""
    variances = np.append(np.zeros(data.effects.shape[2]), 1.0)
    rest, whole = (
        np.diagonal(Weighted(data, variances, restricted).scoring.information)[:-1]
        for restricted in (True, False)
    )
    return rest > 1e-8 * whole


@np.errstate(all="ignore")
def maximise(
    data: Rotated, start: Array, free: NDArray[np.bool_], *, restricted: bool, slack: float = 1e-13
) -> Weighted:
    """Return the fit at the best values of the `free` variances, found by Fisher scoring.

    It stops when the deviance is within about `slack` of its least value.
    """

    def fit_at(values: Array) -> Weighted:
        variances = start.copy()
        variances[free] = values[0]
        return Weighted(data, variances, restricted)

    def linearise(values: Array, rows: Rows) -> Linear:
        fit = fit_at(values)
        score, information, *_ = fit.scoring
        root, basis = steps.roots(information[None, free][..., free], 1e-10)
        rounding, heights = np.array([1e-15 * abs(fit.deviance)]), (np.array([-fit.deviance / 2]),)
        return Linear(root, basis @ score[free], np.ones(1), rounding, heights)

    if not free.any():
        return Weighted(data, start, restricted)
    lower = np.append(np.zeros(len(start) - 1), 1e-30 * start[-1])[None, free]
    system = System(linearise, rise_in_height, tolerance=slack**0.5)
    return fit_at(
        descend(
            system, start[None, free], lower, lower + np.inf, np.arange(1), _ROUNDS, 100.0
        ).point
    )
