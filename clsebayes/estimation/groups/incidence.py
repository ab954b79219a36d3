"""Which random effects reach each row, and how the effects are distributed given the data.

The effects b of a factor are its root times standard normal ones, b = root u, which holds also
where a spread is 0. Arrays of effects are on (trial, level, effect), one for each factor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from clsebayes.models.evaluation.terms import Array

Effects = Sequence[Array]

_LEAST_PRECISION = 0.01
"""In place of a smaller one, far from a mode. The prior's own is 1."""


@dataclass(frozen=True, eq=False)
class Levels:
    """The level of one factor at each row, and the number of its levels."""

    codes: NDArray[np.int64]
    size: int

    @cached_property
    def _runs(self) -> tuple[Array | None, Array, Array]:
        order = np.argsort(self.codes, kind="stable")
        present, starts = np.unique(self.codes[order], return_index=True)
        return None if (np.diff(self.codes) >= 0).all() else order, present, starts

    def sums(self, values: Array, axis: int = 0) -> Array:
        """Return the sum of `values` within each level, along their `axis` of rows."""
        order, present, starts = self._runs
        sums = np.add.reduceat(values if order is None else values.take(order, axis), starts, axis)
        if len(present) == self.size:
            return sums
        every = np.zeros((*sums.shape[:axis], self.size, *sums.shape[axis + 1 :]))
        every.swapaxes(0, axis)[present] = sums.swapaxes(0, axis)
        return every


@dataclass(frozen=True, eq=False)
class Incidence:
    """Each factor's levels by row, and the `places` of its effects among the varying parameters."""

    levels: tuple[Levels, ...]
    places: tuple[list[int], ...]

    def repeated(self, count: int) -> "Incidence":
        """Return the incidence of `count` responses at each row."""
        levels = tuple(Levels(x.codes.repeat(count), x.size) for x in self.levels)
        return self if count == 1 else replace(self, levels=levels)

    @property
    def factors(self) -> list[tuple[Levels, list[int]]]:
        """The levels and the places of each factor."""
        return list(zip(self.levels, self.places, strict=True))

    @cached_property
    def width(self) -> int:
        """The number of parameters that vary."""
        return 1 + max(map(max, self.places))

    def by_row(self, effects: Effects) -> Array:
        """Return the sum of the factors' effects, on (..., row, varying parameter)."""
        if len(effects) == 1:
            return effects[0].take(self.levels[0].codes, axis=-2)
        total = np.zeros((*effects[0].shape[:-2], len(self.levels[0].codes), self.width))
        for levels, places, values in zip(self.levels, self.places, effects, strict=True):
            total[..., places] += values.take(levels.codes, axis=-2)
        return total

    def by_level(self, values: Array) -> list[Array]:
        """Return each factor's sums of `values`, which are on (trial, row, varying parameter)."""
        pairs = zip(self.levels, self.places, strict=True)
        return [levels.sums(values[..., places], axis=1) for levels, places in pairs]

    def matrix(self, loadings: Array, factors: Sequence[int]) -> Any:
        """Return the sparse matrix from the effects of some `factors` to rows with `loadings`.

        Those are on (row, line, varying parameter), and give each row so many lines.
        """
        from scipy import sparse

        columns = []
        for levels, places in ((self.levels[i], self.places[i]) for i in factors):
            shape = loadings[..., 0].size, levels.size * len(places)
            entries = loadings[..., places], levels.codes, np.arange(len(loadings) + 1)
            columns.append(sparse.bsr_array(entries, shape).tocsr())
        return sparse.hstack(columns, format="csr")


def scaled(roots: Sequence[Array], standard: Effects) -> list[Array]:
    """Return the effects that standard ones stand for."""
    return [values @ root.mT for root, values in zip(roots, standard, strict=True)]


def repeated_roots(roots: Sequence[Array], sizes: Sequence[int]) -> Any:
    """Return the sparse matrix that does `scaled`, for one trial's effects laid end to end."""
    from scipy import sparse

    pairs = zip(roots, sizes, strict=True)
    return sparse.block_diag([diagonal(np.tile(root, (size, 1, 1))) for root, size in pairs], "csr")


def diagonal(blocks: Array) -> Any:
    """Return the sparse matrix with a stack of `blocks` on its diagonal."""
    from scipy import sparse

    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def factorised(matrix: Any) -> tuple[Callable[[Array], Array], float]:
    """Return the solver and the log determinant of the identity plus a sparse symmetric matrix."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    matrix = matrix + sparse.eye_array(size)
    try:
        # Crossed factors fill the whole triangle in, which LAPACK then does ten times as fast.
        if size < 200 or (matrix.nnz > 20 * size and size < 8000):
            root = linalg.cho_factor(matrix.toarray(order="F"), overwrite_a=True)
            return lambda x: linalg.cho_solve(root, x, False, False), _log_size(root[0]) * 2
        parts = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (ValueError, RuntimeError):
        return lambda x: np.nan * x, np.nan
    return parts.solve, _log_size(parts.U)


def _log_size(triangle: Any) -> float:
    return float(np.log(np.abs(triangle.diagonal())).sum())


class OneFactor:
    """The precision of standard effects given the data, where each level stands alone.

    Attributes
    ----------
    root, logs
        The symmetric root of its inverse, and its log determinant, by trial and level.
    """

    def __init__(self, levels: Levels, root: Array, curvatures: Array) -> None:
        root = root[:, None]
        added = np.nan_to_num(root.mT @ levels.sums(curvatures, axis=1) @ root, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(added) if added.shape[3] > 1 else (added[..., 0], None)
        values = np.maximum(np.abs(1 + values), _LEAST_PRECISION)[..., None, :]
        self.root = values**-0.5 if vectors is None else vectors * values**-0.5 @ vectors.mT
        self.logs = np.log(values).sum(axis=(2, 3))

    def solve(self, vectors: Effects) -> list[Array]:
        """Return the inverse times `vectors`."""
        return [np.matvec(self.root, np.matvec(self.root, vectors[0]))]


class SeveralFactors:
    """The same where levels share rows, as one sparse matrix for each trial."""

    def __init__(self, incidence: Incidence, roots: Sequence[Array], curvatures: Array) -> None:
        every = np.tile(np.eye(incidence.width), (curvatures.shape[1], 1, 1))
        reach = incidence.matrix(every, range(len(roots)))
        parts = []
        for trial, own in enumerate(curvatures):
            root = repeated_roots([x[trial] for x in roots], [x.size for x in incidence.levels])
            parts.append(factorised(root.T @ (reach.T @ diagonal(own) @ reach) @ root))
        self._solvers = [solver for solver, _ in parts]
        self.logs = np.array([[logs] for _, logs in parts])

    def solve(self, vectors: Effects) -> list[Array]:
        """Return the inverse times `vectors`, of which a single trial's may be many."""
        table = np.hstack([values.reshape(len(values), -1) for values in vectors])
        if len(self._solvers) == 1:
            table = self._solvers[0](table.T).T
        else:
            table = np.array([solve(row) for solve, row in zip(self._solvers, table, strict=True)])
        parts = np.split(table, np.cumsum([values[0].size for values in vectors])[:-1], axis=1)
        return [part.reshape(like.shape) for part, like in zip(parts, vectors, strict=True)]


Conditional = OneFactor | SeveralFactors


def conditional(incidence: Incidence, roots: Sequence[Array], curvatures: Array) -> Conditional:
    """Return the precision of the standard effects, given minus each row's Hessian in its effects.

    `curvatures` are on (trial, row, varying parameter, varying parameter).
    """
    if len(roots) == 1:
        return OneFactor(incidence.levels[0], roots[0], curvatures)
    return SeveralFactors(incidence, roots, curvatures)
