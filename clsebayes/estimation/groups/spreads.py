"""The covariances of random effects: their values, and the coordinates in which they are sought.

Coordinates are relative to the covariance so far, plus the error of one level's own estimate. So
they are the same whatever the units and the origins of the covariates, and a spread may reach 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clsebayes.estimation.groups.incidence import Incidence, Levels
from clsebayes.estimation.solver.steps import lengths
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping

_NEGLIGIBLE = 1e-3
"""A spread that is this small beside the error of a level's own estimate is 0."""


class Spreads(NamedTuple):
    """The variances of a mixed model, singly or along a first axis of trials.

    Attributes
    ----------
    roots
        For each factor, a root of its effects' covariance over `noise`.
    noise
        The dispersion.
    others
        Further parameters of the covariance of the observations, such as that of AR errors.
    """

    roots: Sequence[Array]
    noise: Array
    others: Array

    def trial(self, index: int | Array | None) -> "Spreads":
        """Return some of the trials, or with None a batch of this one."""
        roots = [root[index] for root in self.roots]
        return Spreads(roots, np.asarray(self.noise)[index], self.others[index])

    @property
    def absolute(self) -> list[Array]:
        """The roots in the units of the effects."""
        return [root * np.sqrt(self.noise)[..., None, None] for root in self.roots]


def lower_root(*roots: Array) -> Array:
    """Return the triangular root of the sum of the covariances that have these `roots`."""
    triangle = np.linalg.qr(np.hstack(roots).T, mode="r").T
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)


def symmetric_root(covariances: Array) -> Array:
    """Return the symmetric roots, or NaN where a matrix is no covariance."""
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    values = np.where(values > -1e-12, np.abs(values), np.nan)
    return vectors * np.sqrt(values)[..., None, :] @ vectors.mT


def floors_of(groupings: Sequence[Grouping], incidence: Incidence, effects: Array) -> list[Array]:
    """Return by factor a root of the covariance of a typical level's own estimates."""
    floors = []
    for grouping, levels, places in zip(groupings, incidence.levels, incidence.places, strict=True):
        floor = np.zeros(grouping.pattern.shape)
        for block in grouping.masks:
            triangle = np.linalg.qr(effects[:, np.array(places)[block]], mode="r")
            floor[np.ix_(block, block)] = np.linalg.inv(triangle) * np.sqrt(levels.size)
        floors.append(floor)
    return floors


def by_moments(
    grouping: Grouping, levels: Levels, floor: Array, effects: Array, residual: Array
) -> Array:
    """Return a first root for one factor, from residuals whose noise has variance 1."""
    white = effects @ floor
    scores = levels.sums(white * residual[:, None])
    unevenness = np.sum(levels.sums(white[:, :, None] * white[:, None]) ** 2) / scores.size
    excess = (scores.T @ scores / len(scores) - np.eye(len(floor))) * grouping.pattern
    values, vectors = np.linalg.eigh(excess / unevenness)
    return lower_root(floor @ vectors * np.sqrt(np.maximum(values, 0.2))) * grouping.pattern


def described(groupings: Sequence[Grouping], roots: Sequence[Array]) -> Array:
    """Return each factor's variances and then its correlations, along a last axis.

    The correlation of an effect that does not vary is given as 0.
    """
    columns = []
    for grouping, root in zip(groupings, roots, strict=True):
        sizes = lengths(root)
        unit = root / np.where(sizes > 0, sizes, 1.0)[..., None]
        columns += [*np.moveaxis(sizes**2, -1, 0)]
        for i, j in grouping.correlations.values():
            columns.append(np.clip(np.vecdot(unit[..., i, :], unit[..., j, :]), -1, 1))
    return np.stack(columns, axis=-1)


@dataclass(frozen=True, eq=False)
class Factorwise:
    """Coordinates for one factor's root: the free entries of a triangle, which `scale` multiplies.

    A `fixed` spread or correlation takes the place of one entry.
    """

    grouping: Grouping
    root: Array
    floor: Array
    fixed: Mapping[str, float]

    @cached_property
    def _held(self) -> list[tuple[int, int]]:
        """The places of what is fixed, in the matrix of covariances."""
        places = {name: (at, at) for at, name in enumerate(self.grouping.spreads)}
        return [
            x for name, x in (places | self.grouping.correlations).items() if name in self.fixed
        ]

    @cached_property
    def _lone(self) -> int | None:
        """The one effect whose spread is fixed, if nothing else is. It comes first in its block."""
        return self._held[0][0] if [i == j for i, j in self._held] == [True] else None

    @cached_property
    def _order(self) -> Array:
        return np.argsort(np.arange(len(self.root)) != self._lone, kind="stable")

    @cached_property
    def pattern(self) -> Array:
        """Which entries of the triangle may differ from 0."""
        return np.tril(self.grouping.pattern[np.ix_(self._order, self._order)])

    @cached_property
    def free(self) -> Array:
        """Which entries of the triangle are coordinates."""
        free = self.pattern.copy()
        for i, j in self._held if self._lone is None else [(0, 0)]:
            free[j, i] = False
        return free

    @cached_property
    def scale(self) -> Array:
        """A root of the covariance plus the floor's, whose axes are the largest first.

        After a small one, the others could turn without a change in the covariance.
        """
        scale = lower_root(self.root[self._order], self.floor[self._order]) * self.pattern
        for block in () if self._held else self.grouping.masks:
            if block.sum() > 1:
                own = scale[np.ix_(block, block)]
                turn = np.linalg.svd(np.linalg.solve(own, np.nan_to_num(self.root[block])))[0]
                scale[np.ix_(block, block)] = own @ turn
        plain = self._held and self._lone is None
        return np.diag(lengths(scale)) if plain else scale[np.argsort(self._order)]

    @cached_property
    def triangle(self) -> Array:
        """The triangle that gives `root`."""
        return lower_root(np.linalg.solve(self.scale, self.root)) * self.pattern

    @cached_property
    def first(self) -> Array:
        """Where a search starts. At 0 the likelihood is always level, even if it is lowest."""
        first = self.triangle.copy()
        for i, j in (place for place in self._held if place[0] != place[1]):
            first[j, j], first[j, i] = np.hypot(first[j, j], first[j, i]), 0.0
        return first + np.diag(np.maximum(0.02 - first.diagonal(), 0.0))

    def at(self, table: Array, noise: Array) -> Array:
        """Return the root for each row of coordinates."""
        triangles = np.repeat(self.first[None], len(table), axis=0)
        triangles[:, self.free] = table
        if self._lone is not None:
            spread = self.fixed[self.grouping.spreads[self._lone]]
            triangles[:, 0, 0] = spread / np.sqrt(noise) / self.scale[self._lone, 0]
        roots = self.scale @ triangles
        return self._with_fixed(roots, noise) if self._held and self._lone is None else roots

    def _with_fixed(self, roots: Array, noise: Array) -> Array:
        sizes = lengths(roots)
        unit = np.where(sizes[..., None] > 0, roots / sizes[..., None], np.eye(len(self.root)))
        if pairs := {x: y for x, y in self.grouping.correlations.items() if x in self.fixed}:
            correlations = unit @ unit.mT
            for name, (i, j) in pairs.items():
                correlations[:, i, j] = correlations[:, j, i] = self.fixed[name]
            unit = symmetric_root(correlations)
        for at, name in enumerate(self.grouping.spreads):
            if name in self.fixed:
                sizes[:, at] = self.fixed[name] / np.sqrt(noise)
        return sizes[..., None] * unit

    def settled(self, coordinates: Array, noise: Array) -> Array:
        """Return the root at the end of a search, with a plain 0 for what tends to 0."""
        on_diagonal = np.eye(len(self.root), dtype=bool)[self.free]
        vanishing = on_diagonal & (np.abs(coordinates) < _NEGLIGIBLE)
        [root] = self.at(np.where(vanishing, 0.0, coordinates)[None], noise[None])
        return root * (lengths(root) > _NEGLIGIBLE * lengths(self.floor))[:, None]

    def widened(self, table: Array) -> Array:
        """Return roots of covariances that are linear in `table`, whose entries are at least 0."""
        identity = np.eye(len(self.root))
        i, j = self.pattern.nonzero()
        vectors = np.maximum(identity[i], identity[j])
        added = vectors.T * table[:, None] @ vectors
        return self.scale @ symmetric_root(self.triangle @ self.triangle.T + added)
