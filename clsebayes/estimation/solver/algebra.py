"""The linear algebra of a batch of small matrices, by NumPy or by compiled loops.

LAPACK takes a microsecond or more to set up each matrix, which is most of a compiled fit. Only
these primitives have two forms: every decision of the solver is written once, above them.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from clsebayes.estimation.solver import loops
from clsebayes.models.evaluation.compiled.cache import compiled
from clsebayes.models.evaluation.terms import Array


class Algebra:
    """The reference forms. Every array has the replicates along its first axis."""

    def gram(self, rows: Array) -> Array:
        """Return the products of each pair of `rows` (replicate, row, entry)."""
        return rows @ rows.mT

    def combine(self, factors: Array, rows: Array) -> Array:
        """Return the square matrices `factors` times `rows`."""
        return factors @ rows

    def reduce(self, gradient: Array, residual: Array) -> tuple[Array, Array, Array]:
        """Return the upper Cholesky factor for the rows of `gradient` and then `residual`.

        Also returns the length of `residual`, and the determinant for rows of length 1, which is 0
        or NaN where there is no factor. The last pivot is arbitrary.
        """
        joined = np.concatenate([gradient, residual[:, None]], axis=1)
        gram = joined @ joined.mT
        squares = gram.diagonal(0, 1, 2)
        length = np.sqrt(squares[:, -1])
        gram[:, -1, -1] += squares[:, -1] + 1.0  # only the last pivot depends on it
        try:
            reduced = np.linalg.cholesky(gram, upper=True)
        except np.linalg.LinAlgError:
            return gram, length, np.zeros(len(gram))
        pivots = reduced.diagonal(0, 1, 2)
        return reduced, length, np.multiply.reduce(pivots * pivots / squares, 1)

    def solve(self, matrix: Array, right: Array, least: float) -> tuple[Array, Array]:
        """Return matrix^-1 right, and mark where it holds: the determinant is above `least`."""
        sound = np.abs(np.linalg.det(matrix)) > least
        if np.count_nonzero(sound) == len(sound):
            return np.linalg.solve(matrix, right), sound
        solved = np.empty(right.shape)
        solved[sound] = np.linalg.solve(matrix[sound], right[sound])
        return solved, sound

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Return the singular value decomposition of square matrices, as NumPy does."""
        return np.linalg.svd(matrix)


class CompiledAlgebra(Algebra):
    """The same by the functions in `loops`."""

    def __init__(self) -> None:
        _loop(loops.reduce, "f3 f2 o3 o1 o1")  # a compiler that fails does so here

    def gram(self, rows: Array) -> Array:
        gram = np.empty((len(rows), rows.shape[1], rows.shape[1]))
        _loop(loops.gram, "f3 o3")(np.ascontiguousarray(rows), gram)
        return gram

    def combine(self, factors: Array, rows: Array) -> Array:
        combined = np.empty(rows.shape)
        _loop(loops.combine, "f3 f3 o3")(*map(np.ascontiguousarray, (factors, rows)), combined)
        return combined

    def reduce(self, gradient: Array, residual: Array) -> tuple[Array, Array, Array]:
        count, size = len(gradient), gradient.shape[1] + 1
        found = np.zeros((count, size, size)), np.empty(count), np.empty(count)
        given = map(np.ascontiguousarray, (gradient, residual))
        _loop(loops.reduce, "f3 f2 o3 o1 o1")(*given, *found)
        return found

    def solve(self, matrix: Array, right: Array, least: float) -> tuple[Array, Array]:
        solved, determinant = right.copy(), np.empty(len(matrix))
        _loop(loops.solve, "o3 o3 o1")(matrix.copy(), solved, determinant)
        return solved, np.abs(determinant) > least

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        left, values, right = matrix.mT.copy(), np.empty(matrix.shape[:2]), np.zeros(matrix.shape)
        _loop(loops.svd, "o3 o2 o3")(left, values, right)
        return left.mT, values, right


NUMPY = Algebra()


@cache
def _loop(function: Callable[..., None], signature: str) -> Callable[..., Any]:
    source = "\n".join([inspect.getsource(loops.dot), inspect.getsource(function)])
    return compiled(source, signature)
