"""Generalised least squares for y = X beta + Z b + e, at a batch of covariances of the effects.

Each level of the factor with most effects is rotated, so that they reach only as many rows as it
has effects. A trial then costs a few small matrices a level, and a spread that dwarfs the noise
loses no digits. What the other factors add is one sparse system.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.estimation.groups.incidence import (
    Incidence,
    Levels,
    diagonal,
    factorised,
    repeated_roots,
)
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array


class Others(NamedTuple):
    """The other factors' Z in the rows `between`, and the rest of it times itself and (X, y)."""

    factors: list[int]
    between: Any
    within: Any
    mixed: Array


@dataclass(frozen=True, eq=False)
class Rotated:
    """The data, with X in an orthonormal basis and y as a last column beside it.

    Attributes
    ----------
    lead
        The factor whose levels were rotated.
    effects, between
        Its Z, and (X, y), in the rows that its effects reach, on (row, column, level).
    within
        What is left of (X, y), on (observation, column).
    basis, volume
        Takes coefficients in the orthonormal basis to beta; and the log determinant of X^T X.
    determined
        Whether the data tell each entry of beta apart.
    count, logs
        The number of observations, and the sum of the logarithms of their stated variances.
    """

    incidence: Incidence
    lead: int
    effects: Array
    between: Array
    within: Array
    others: Others | None
    basis: Array
    volume: float
    determined: NDArray[np.bool_]
    count: int
    logs: float

    @cached_property
    def triangle(self) -> Array:
        """A few rows with the same sums of squares and products as `within`."""
        return np.linalg.qr(self.within, mode="r")

    @property
    def reached(self) -> int:
        """The number of rows that the leading factor's effects reach."""
        return int(self.effects.any(axis=1).sum())


def rotate(
    design: Array, effects: Array, response: Array, incidence: Incidence, count: int, logs: float
) -> Rotated:
    """Rotate X, the gradient in the varying parameters and y, of which `count` rows are not 0."""
    norms = steps.lengths(design.T)
    norms = np.where(norms > 0, norms, 1.0)
    left, values, right = np.linalg.svd(design / norms, full_matrices=False)
    kept = values > steps.RANK_TOLERANCE * values[:1]
    sizes = [x.size * len(y) for x, y in zip(incidence.levels, incidence.places, strict=True)]
    lead = int(np.argmax(sizes))
    levels, own = incidence.levels[lead], effects[:, incidence.places[lead]]
    width, rest = own.shape[1], np.column_stack([own, left[:, kept], response])
    rows, lengths = np.zeros((levels.size, width, rest.shape[1])), np.sqrt(levels.sums(own**2))
    units = np.empty(own.shape)
    for at in range(width):
        length = np.sqrt(levels.sums(rest[:, at] ** 2))
        length = np.where(length > 1e-10 * lengths[:, at], length, np.inf)
        units[:, at] = rest[:, at] / length[levels.codes]
        rows[:, at] = levels.sums(units[:, at, None] * rest)
        rest -= units[:, at, None] * rows[levels.codes, at]
    # Predictors of the levels get columns of their own, which a large spread makes tiny.
    within, turn = rest[:, width:], np.eye(rest.shape[1] - width)
    turn[:-1, :-1] = np.linalg.eigh(within[:, :-1].T @ within[:, :-1])[1]
    within, others = within @ turn, None
    within[:, :-1] *= steps.lengths(within[:, :-1].T) > 1e-9
    if factors := [factor for factor in range(len(sizes)) if factor != lead]:
        reach = incidence.matrix(effects[:, None], factors)
        rotation = Incidence((levels,), (list(range(width)),)).matrix(units[:, None], [0])
        between = (rotation.T @ reach).tocsr()
        others = Others(factors, between, reach.T @ reach - between.T @ between, reach.T @ within)
    return Rotated(
        incidence,
        lead,
        np.triu(rows[:, :, :width]).transpose(1, 2, 0).copy(),
        (rows[:, :, width:] @ turn).transpose(1, 2, 0).copy(),
        within,
        others,
        (right[kept] / norms).T / values[kept] @ turn[:-1, :-1],
        2 * (np.log(values[kept]).sum() + np.log(norms).sum()),
        (right[kept] ** 2).sum(axis=0) > 1 - 1e-9,
        count,
        logs,
    )


def left_over(design: Array, effects: Array, levels: Levels) -> NDArray[np.bool_]:
    """Say for each effect whether X leaves any difference between the levels for it to explain."""
    left, values, _ = np.linalg.svd(design / (steps.lengths(design.T) + 1e-300), False)
    basis = left[:, values > steps.RANK_TOLERANCE * values[:1]]
    explained = [np.sum(levels.sums(basis * effect[:, None]) ** 2) for effect in effects.T]
    return explained < (1 - 1e-8) * np.sum(effects**2, axis=0)


class Weighted:
    """The fit at each of a batch of `roots` of the effects' covariances, for noise of variance 1.

    Attributes
    ----------
    between
        `data.between`, whitened for the leading factor.
    logs
        The log determinant of the covariance V of the observations.
    root
        A root of (X^T V^-1 X)^-1, in the orthonormal basis.
    standardised, squares
        The coefficients in the coordinates of that root, and the residuals' sum of squares.
    """

    def __init__(self, data: Rotated, roots: Sequence[Array]) -> None:
        self.data = data
        self.between, self.logs = _whitened(data, roots[data.lead], data.between)
        rows = self.between.transpose(0, 2, 1, 3).reshape(len(self.logs), data.within.shape[1], -1)
        explained = np.zeros((len(rows), 1, 1))
        if data.others:
            logs, explained = _of_others(data, data.others, roots)
            self.logs += logs
        products = data.triangle.T @ data.triangle + rows @ rows.mT - explained
        try:
            self.root = np.linalg.inv(np.linalg.cholesky(products[:, :-1, :-1])).mT
        except np.linalg.LinAlgError:
            self.root = np.nan * products[:, :-1, :-1]
        self.standardised = np.vecmat(products[:, :-1, -1], self.root)
        # The difference of two sums of squares would lose the digits that these keep.
        residual = np.ones(products.shape[:2])
        residual[:, :-1] = -np.matvec(self.root, self.standardised)
        self.squares = np.sum((residual @ data.triangle.T) ** 2, axis=1)
        self.squares += np.sum(np.vecmat(residual, rows) ** 2, axis=1)
        if data.others:
            self.squares -= np.vecdot(residual, np.matvec(explained, residual))

    @property
    def coefficients(self) -> Array:
        """The estimates of beta."""
        return np.matvec(self.root, self.standardised) @ self.data.basis.T

    def determinants(self, noise: Array, *, restricted: bool) -> Array:
        """Return the part of `deviance` that the response has no say in."""
        data = self.data
        logs = self.logs + data.logs + data.count * np.log(noise)
        if restricted:
            spent = np.log(self.root.diagonal(0, 1, 2) ** 2 * noise[:, None]).sum(axis=1)
            logs += data.volume - spent
        return logs

    def deviance(self, noise: Array, *, restricted: bool) -> Array:
        """Return minus twice the log-likelihood, less a constant, at these variances of the noise.

        `restricted` chooses that of the residuals (REML), which allows for estimating beta.
        """
        return self.determinants(noise, restricted=restricted) + self.squares / noise


def _whitened(data: Rotated, roots: Array, rows: Array) -> tuple[Array, Array]:
    """Return `rows` over a root of each level's covariance, and the sum of its log determinants.

    Cholesky's steps are written out, since LAPACK is slow to call on so many small matrices.
    """
    reach = roots.mT[:, None] @ data.effects
    covariance = np.einsum("tikg,tjkg->tijg", reach, reach)
    rows, logs = np.repeat(rows[None], len(roots), axis=0), np.zeros(len(roots))
    for at in range(len(data.effects)):
        pivot = np.sqrt(1 + covariance[:, at, at, None])
        rows[:, at] /= pivot
        logs += 2 * np.log(pivot).sum(axis=(1, 2))
        if at + 1 < len(data.effects):
            column = covariance[:, at + 1 :, at] / pivot
            rows[:, at + 1 :] -= column[:, :, None] * rows[:, at, None]
            covariance[:, at + 1 :, at + 1 :] -= column[:, :, None] * column[:, None]
    return rows, logs


def _of_others(data: Rotated, others: Others, roots: Sequence[Array]) -> tuple[Array, Array]:
    """Return what the other factors add to `logs`, and take from the products of (X, y)."""
    width, _, size = data.effects.shape
    sizes = [data.incidence.levels[factor].size for factor in others.factors]
    between = data.between.transpose(2, 0, 1).reshape(width * size, -1)
    leading: dict[bytes, tuple[Any, Array]] = {}
    known: dict[bytes, tuple[float, Array]] = {}
    keys = [b"".join(root.tobytes() for root in trial) for trial in zip(*roots, strict=True)]
    for key, *trial in zip(keys, *roots, strict=True):
        if (first := trial[data.lead].tobytes()) not in leading:
            identity = np.eye(width)[:, :, None].repeat(size, axis=2)
            blocks = _whitened(data, trial[data.lead][None], identity)[0][0].transpose(2, 0, 1)
            weighted = others.between.T @ diagonal(blocks.mT @ blocks)
            leading[first] = (
                others.within + weighted @ others.between,
                others.mixed + weighted @ between,
            )
        if key not in known:
            root = repeated_roots([trial[factor] for factor in others.factors], sizes)
            products, mixed = leading[first]
            (solve, logs), mixed = factorised(root.T @ products @ root), root.T @ mixed
            known[key] = logs, mixed.T @ solve(mixed)
    return np.array([known[key][0] for key in keys]), np.array([known[key][1] for key in keys])
