"""The maximum of a marginal likelihood, which has few parameters and is quick to find in batches.

Its exact derivatives would need the inverse of a large sparse matrix, or the slopes of every mode.
So the solver gets central differences, along directions that are about one standard error long.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clsebayes.estimation.solver.descent import Descent, Linear, Rows, System, descend
from clsebayes.estimation.solver.descent import rise_in_height as rise
from clsebayes.models.evaluation.terms import Array

_STEP = 3e-3
_LEAST_CURVATURE = 1e-6
_NEAR = 0.2
"""Within so many standard errors, the last Hessian serves again."""


class Region(NamedTuple):
    """A point, directions from it as columns, and the bounds on its coordinates."""

    start: Array
    directions: Array
    lower: Array
    upper: Array


class Slopes(NamedTuple):
    """A function's value, with its gradient and Hessian along the directions as leading axes."""

    value: Array
    gradient: Array
    hessian: Array


def slopes(function: Callable[[Array], Array], region: Region, order: int) -> Slopes:
    """Differentiate a function of a table of points, a step inside the bounds.

    `order` is 1 for the gradient alone, 2 for the Hessian to three digits, or 3 for it to five.
    """
    size, margin = region.directions.shape[1], 2 * _STEP * np.abs(region.directions).sum(axis=1)
    centre = np.clip(region.start, region.lower + margin, region.upper - margin)
    units, (i, j) = np.eye(size), np.triu_indices(size * (order > 1), 1)
    pairs = units[i] + units[j]
    moves = np.vstack([np.zeros(size), units, -units, pairs, *[-pairs] * (order > 2)])
    values = function(centre + _STEP * moves @ region.directions.T)
    value, rises = values[0], values[1:] - values[0]
    up, down, both = rises[:size], rises[size : 2 * size], rises[2 * size :]
    hessian = np.zeros((size, *up.shape))
    hessian[range(size), range(size)] = bends = up + down
    if order > 2:
        hessian[i, j] = (both[: len(i)] + both[len(i) :] - bends[i] - bends[j]) / 2
    else:
        hessian[i, j] = both - up[i] - up[j]
    hessian[j, i] = hessian[i, j]
    return Slopes(value, (up - down) / (2 * _STEP), hessian / _STEP**2)


def definite(information: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, made positive, and the eigenvectors of minus a Hessian."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    return np.maximum(np.abs(values), _LEAST_CURVATURE), vectors


def maximise(heights: Callable[[Array], Array], region: Region, tolerance: float) -> Descent:
    """Climb a log-likelihood until a step is under `tolerance` standard errors."""
    size, norms = len(region.start), np.linalg.norm(region.directions, axis=1)
    norms = np.where(norms > 0, norms, 1.0)
    inverse = np.linalg.pinv(region.directions / norms[:, None]) / norms
    last: list[Array] = []

    def linearise(table: Array, rows: Rows) -> Linear:
        near = bool(last) and np.linalg.norm(last[1] @ (table[0] - last[0])) < _NEAR
        height, score, hessian = slopes(heights, region._replace(start=table[0]), 1 if near else 2)
        root, target = np.zeros((1, size, size)), np.zeros((1, size))
        if defined := np.isfinite(hessian).all():
            if not near:
                values, vectors = definite(-hessian)
                last[:] = table[0], (vectors * values**0.5).T @ inverse, (vectors / values**0.5).T
            root[0, : len(score)], target[0, : len(score)] = last[1], last[2] @ score
        spread, rounding = 1.0 if defined else np.nan, 1e-7 + 1e-14 * np.abs(height)
        return Linear(root, target, np.array([spread]), np.array([rounding]), (height[None],))

    start, _, lower, upper = (array[None] for array in region)
    system = System(linearise, rise, tolerance=tolerance)
    return descend(system, start, lower, upper, np.arange(1), 200, 1.0)
