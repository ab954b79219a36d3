"""The linear algebra of a batch of small matrices, by NumPy or by compiled loops.

LAPACK takes a microsecond or more to set up each matrix, which is most of a compiled fit. Only
these primitives have two forms: every decision of the solver is written once, above them.
"""

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from clsebayes.estimation.solver import loops
from clsebayes.graph.backends.cache import compiled
from clsebayes.models.evaluation.terms import Array

_MOST_ROWS = 12


class Algebra:
    """The reference forms. Every array has the replicates along its first axis.

    One small matrix goes straight to LAPACK, since NumPy's wrappers take four times its work.
    """

    def gram(self, rows: Array, scale: Array | None = None) -> Array:
        """Return the products of each pair of `rows` (replicate, row, entry).

        They are first multiplied by `scale` (replicate or 1, entry).
        """
        rows = rows if scale is None else rows * scale[:, None]
        return rows @ rows.mT

    def reduce(self, gradient: Array, residual: Array) -> tuple[Array, Array, Array]:
        """Return the upper Cholesky factor for the rows of `gradient` and then `residual`.

        Also returns the length of `residual`, and the determinant for rows of length 1, which is 0
        or NaN where there is no factor. The last pivot is arbitrary. The determinant of many rows
        is tiny even if they are far from dependent, so there the least eigenvalue stands for it.
        """
        joined = np.concatenate([gradient, residual[:, None]], axis=1)
        gram = joined @ joined.mT
        squares = gram.diagonal(0, 1, 2)
        length = np.sqrt(squares[:, -1])
        if _is_small(gram):
            gram[0, -1, -1] += gram[0, -1, -1] + 1.0  # only the last pivot depends on it
            root, failed = lapack.dpotrf(gram[0])
            shares = (root.diagonal() ** 2 / squares[0]).tolist()
            return root[None], length, np.array([0.0 if failed else math.prod(shares)])
        gram[:, -1, -1] += squares[:, -1] + 1.0
        try:
            reduced = np.linalg.cholesky(gram, upper=True)
        except np.linalg.LinAlgError:
            return gram, length, np.zeros(len(gram))
        if gram.shape[1] > _MOST_ROWS + 1:
            unit = reduced / np.sqrt(squares)[:, None]
            least = np.array([lapack.dpocon(each[:-1, :-1], 1.0)[0] for each in unit])
            return reduced, length, least + 0 * unit.sum(axis=(1, 2))
        pivots = reduced.diagonal(0, 1, 2)
        return reduced, length, np.multiply.reduce(pivots * pivots / squares, 1)

    def solve(self, matrix: Array, right: Array, least: float) -> tuple[Array, Array]:
        """Return matrix^-1 right, and mark where it holds: the determinant is above `least`.

        For a large matrix the least singular value stands for the determinant.
        """
        if matrix.shape[1] > _MOST_ROWS:
            solved, sound = np.empty(right.shape), np.isfinite(matrix).all(axis=(1, 2))
            for row in np.flatnonzero(sound):
                factors, _, solved[row], singular = lapack.dgesv(matrix[row], right[row])
                sound[row] = not singular and lapack.dgecon(factors, 1.0)[0] > least
            return solved, sound
        if _is_small(matrix):
            factors, _, solved, _ = lapack.dgesv(matrix[0], right[0])
            return solved[None], np.array([abs(math.prod(factors.diagonal().tolist())) > least])
        sound = np.abs(np.linalg.det(matrix)) > least
        if np.count_nonzero(sound) == len(sound):
            return np.linalg.solve(matrix, right), sound
        solved = np.empty(right.shape)
        solved[sound] = np.linalg.solve(matrix[sound], right[sound])
        return solved, sound


def _is_small(matrices: Array) -> bool:
    return len(matrices) == 1 and 0 < matrices.shape[1] <= _MOST_ROWS


class CompiledAlgebra(Algebra):
    """The same by the functions in `loops`, but for matrices large enough to suit LAPACK."""

    def __init__(self) -> None:
        _loop(loops.factor, "f3 o3 o1")  # a compiler that fails does so here

    def gram(self, rows: Array, scale: Array | None = None) -> Array:
        if not 0 < rows.shape[1] <= _MOST_ROWS:
            return super().gram(rows, scale)
        return _products(rows, None, scale).T

    def reduce(self, gradient: Array, residual: Array) -> tuple[Array, Array, Array]:
        if not 0 < gradient.shape[1] <= _MOST_ROWS:
            return super().reduce(gradient, residual)
        products = _products(gradient, residual, None)
        root, volume = np.zeros(products.shape), np.empty(len(gradient))
        _loop(loops.factor, "f3 o3 o1")(products, root, volume)
        return root.T, np.sqrt(products[-1, -1]), volume

    def solve(self, matrix: Array, right: Array, least: float) -> tuple[Array, Array]:
        count, size, width = right.shape
        if size > _MOST_ROWS:
            return super().solve(matrix, right, least)
        both, determinant = np.empty((size + width, size, count)), np.empty(count)
        both[:size], both[size:] = matrix.T, right.T
        _loop(loops.solve, "o3 o1")(both, determinant)
        return both[size:].T, np.abs(determinant) > least


NUMPY = Algebra()


def _products(rows: Array, extra: Array | None, scale: Array | None) -> Array:
    """Return `Algebra.gram` of `rows` and then `extra`, on (row, row, replicate)."""
    count, size, length = rows.shape
    products = np.empty((size + (extra is not None),) * 2 + (count,))
    ones = np.ones((1, length))
    given = (rows, ones if extra is None else extra, ones if scale is None else scale)
    gram = _loop(loops.gram, "f3 f2 f2 o3", loops.scaled, loops.dots)
    gram(*map(np.ascontiguousarray, given), products)
    return products


@cache
def _loop(function: Callable[..., None], signature: str, *helpers: Any) -> Callable[..., Any]:
    return compiled("\n".join(map(inspect.getsource, (*helpers, function))), signature)
