"""Smooth terms carried beyond the range of the data.

A spline's last slope is its least certain, and to keep it would run off along a line. So in each
draw the differences of the B-splines' coefficients go on as an AR(1). So the slope returns to its
average, in about the time that it took to turn within the data, and varies as much as it did there.
Under a penalty on first differences, that average is taken as 0.
"""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from clsebayes.errors import LimitError
from clsebayes.estimation.solution import Solution
from clsebayes.graph.nodes import leaves
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.smooths import values_of

_SWINGS = 1.5
"""The most that a curve leaves its expected course by, in multiples of its past swings."""
_FURTHEST = 10
"""In lengths of the range."""


def levels_beyond(
    solution: Solution, terms: Terms, values: Mapping[str, Array], draws: int, rng: Generator
) -> dict[str, Array]:
    """Return each smooth's level, on (draw, term), as what its course adds to the basis' line."""
    levels: dict[str, Array] = {}
    for smooth in solution.model._traits.smooths:
        basis, x = smooth.basis, values_of(smooth.term, terms)[0]
        read = {each.detail[0] for each in leaves(smooth.term.arguments, "series")}
        if basis.periodic or not read.isdisjoint(solution.model.response):
            continue
        columns = np.hstack([values[name] + np.zeros((draws, 1)) for name in smooth.names])
        coefficients, level = columns @ basis.rotation.T, np.zeros((draws, len(x)))
        for ordered, beyond in (
            (coefficients, x - basis.high),
            (coefficients[:, ::-1], basis.low - x),
        ):
            if np.nanmax(beyond) > _FURTHEST * (basis.high - basis.low):
                raise LimitError(f"{smooth.label} is needed {_FURTHEST} times its range beyond it.")
            if (outside := beyond > 0).any():
                knots = beyond[outside] / (basis.knots[1] - basis.knots[0])
                level[:, outside] = _departures(np.diff(ordered), knots, basis.order > 1, rng)
        levels |= {smooth.level: level} if level.any() else {}
    return levels


def _departures(slopes: Array, distances: Array, drifts: bool, rng: Generator) -> Array:
    """Return how far each draw's curve is from its last tangent, so many knots beyond the end."""
    from scipy.interpolate import BSpline

    inner = slopes[:, 1:-1]  # the outermost B-splines hardly touch the data
    mean = inner.mean(axis=1) * drifts
    variance = np.median(np.mean((inner - mean[:, None]) ** 2, axis=1)) + 1e-300
    persistence = np.exp(-np.sqrt(np.median(np.mean(np.diff(inner) ** 2, axis=1)) / variance))
    noise, course = np.sqrt(variance * (1 - persistence**2)), [*slopes[:, -2:].T]
    for _ in range(int(distances.max()) + 1):
        change = persistence * (course[-1] - mean) + noise * rng.standard_normal(len(mean))
        course.append(mean + change)
    heights = np.cumsum([0 * mean, *course], axis=0)
    curve = BSpline(np.arange(-3.0, len(heights) + 1), heights, 3)
    drift = np.outer(mean, distances)
    moves, past = (curve(distances) - curve(0.0)).T - drift, (inner - mean[:, None]).cumsum(axis=1)
    # Under a link, the far tails of a few draws would be all of a forecast's mean.
    swing = np.ptp(past.mean(axis=0)) + np.median(past.std(axis=0)) + 1e-300
    reach, middle = _SWINGS * swing * np.sqrt(1 + distances / inner.shape[1]), moves.mean(axis=0)
    tangent = np.outer((course[0] + course[1]) / 2, distances)
    return drift + middle + reach * np.tanh((moves - middle) / reach) - tangent
