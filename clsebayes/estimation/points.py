"""Values of the parameters by name, for a batch of replicates."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from clsebayes.models.evaluation.terms import Array

Point = Mapping[str, Array]
"""Parameter values by name, each of shape (replicate, 1)."""


def as_table(point: Point, names: Iterable[str]) -> Array:
    """Return the values of `names` on (replicate, name)."""
    return np.concatenate([point[name] for name in names] or [np.empty((1, 0))], axis=1)


def as_point(table: Array, names: Iterable[str]) -> dict[str, Array]:
    """Return values on (replicate, name) by name."""
    return {name: table[:, index, None] for index, name in enumerate(names)}


def rows_of(point: Point, rows: Array) -> dict[str, Array]:
    """Return the values of some of the replicates, which may repeat."""
    return {name: values[rows] for name, values in point.items()}


def joined(points: Sequence[Point]) -> dict[str, Array]:
    """Return the replicates of several points as one batch."""
    return {name: np.concatenate([point[name] for point in points]) for name in points[0]}
