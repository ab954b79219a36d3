"""Starting values for the PCR models, from the observed shares of molecules that were copied.

The mean has a corner wherever the threshold S passes an observed size, so the fit may have an
optimum between each two sizes. The share is constant below S, and the steps at which it most
clearly stops being so mark the few gaps worth trying. Each gets a few Gauss-Newton steps.
"""

from typing import Any

import numpy as np

from clsebayes.models.evaluation.terms import Array, Terms

_GAPS = 5
_SLOW_GAPS = 3
_STEPS = 6
_FINALISTS = 3
_TINY = 1e-300


def capacity_start(terms: Terms) -> dict[str, Array]:
    """Return the start of M1."""
    size = terms.past.y[-1]
    return {"K": _capacity(size, terms.responses[0] - size, size, size.max(axis=1)[:, None])[:, 0]}


def _capacity(reach: Array, copies: Array, saturated: Array, largest: Array) -> Array:
    """Solve copies (K + n) = reach K, which is linear in K."""
    weights = 1 / (saturated + largest / 100)
    spare = np.vecdot(reach - copies, weights)[..., None]
    used = np.vecdot(copies * saturated, weights)[..., None]
    capacity = np.where(spare > 0, used / spare, 100 * largest)
    return np.minimum(np.maximum(capacity, 1e-6 * largest), 1e6 * largest)


def threshold_start(terms: Terms, name: str) -> dict[str, Array]:
    """Return the start of M2, whose rate of loss has the `name` "C", or else of M3."""
    size, after = np.broadcast_arrays(terms.past.y[-1], terms.responses[0])
    rows, order = np.arange(len(size))[:, None], np.argsort(size, axis=1)
    largest = size.max(axis=1, keepdims=True) + _TINY
    copies, size = (after - size)[rows, order] / largest, size[rows, order] / largest
    size = np.maximum(size, 1e-30)
    # Fast loss is tried at the ends too. Slow loss halves K, which makes another optimum.
    likely, ends = _likely_gaps(size, copies), np.tile([0, 1, size.shape[1]], (len(size), 1))
    gaps = np.hstack([likely[:, :_SLOW_GAPS], likely, ends])
    rates = np.where(np.arange(gaps.shape[1]) < _SLOW_GAPS, 0.03, 0.5)
    edges = np.log(np.hstack([size[:, :1] / 100, size, size[:, -1:] * 100]))
    low, high = edges[rows, gaps, None], edges[rows, gaps + 1, None]
    # Stay off the corners, where the slope in S has two values.
    low, high = low + 1e-6 * (high - low), high - 1e-6 * (high - low)

    size, copies = size[:, None], copies[:, None]
    share, logs = copies / size, np.log(size)
    weights = np.sqrt(size / (np.minimum(np.abs(share * (1 - share)), 0.25) + 0.01))
    above = np.arange(size.shape[2]) >= gaps[..., None]
    point = np.zeros((*gaps.shape, 3))
    point[..., 1:2], point[..., 2] = (low + high) / 2, np.log(rates)
    for index in range(_STEPS + 1):
        threshold, rate = np.exp(point[..., 1:2]), np.exp(point[..., 2:])
        saturated = np.maximum(size, threshold)
        if name == "C":
            loss, pull = rate * (saturated / threshold - 1), rate * saturated / threshold
        else:
            loss, pull = rate * np.maximum(logs - point[..., 1:2], 0), rate
        fading = np.exp(-loss) / 2
        if not index:
            point[..., :1] = np.log(_capacity(size * (0.5 + fading), copies, saturated, np.ones(1)))
        capacity = np.exp(point[..., :1])
        free = capacity / (capacity + saturated)
        fitted = free * (0.5 + fading)
        residual = weights * (share - fitted)
        if index == _STEPS:
            break
        if index == _STEPS // 2:
            kept = (rows, _ranking(residual)[:, :_FINALISTS])
            point, low, high, above, residual, fitted, free, fading, pull, loss = (
                each[kept]
                for each in (point, low, high, above, residual, fitted, free, fading, pull, loss)
            )
        crowding, fading = weights * fitted * (1 - free), weights * free * fading
        slopes = np.stack([crowding, np.where(above, fading * pull, -crowding), -fading * loss], 2)
        point += _step(slopes, residual, low - point[..., 1:2], high - point[..., 1:2])
    best = _ranking(residual)[:, 0]
    capacity, threshold, rate = np.exp(point[rows[:, 0], best]).T
    return {"K": capacity * largest[:, 0], "S": threshold * largest[:, 0], name: rate}


def _ranking(residual: Array) -> Any:
    return np.argsort(np.vecdot(residual, residual), axis=1)


def _likely_gaps(size: Array, copies: Array) -> Any:
    """Return the numbers of steps below S after which a constant share most suddenly fails."""
    total, missed = np.cumsum(size, axis=1), size - copies
    earlier = np.cumsum(missed, axis=1)[:, :-1] / total[:, :-1]
    surprises = (missed[:, 1:] / size[:, 1:] - earlier) ** 2 * size[:, 1:] * total[:, :-1]
    squares = np.cumsum(surprises / total[:, 1:], axis=1) + 1e-26 * total[:, 1:]
    jumps = np.zeros((len(size), size.shape[1] + 1))
    jumps[:, 2:-1] = np.diff(np.log(squares), axis=1)
    # The share may fall too little to see in the first step past S.
    scores = np.maximum(jumps[:, :-1], 0.9 * jumps[:, 1:])
    return np.argsort(-scores, axis=1)[:, :_GAPS]


def _step(slopes: Array, residual: Array, down: Array, up: Array) -> Array:
    """Return a short Gauss-Newton step whose second entry lies between `down` and `up`."""
    gram = np.nan_to_num(slopes @ slopes.swapaxes(2, 3), posinf=0, neginf=0)
    gram = gram * (1 + 1e-9 * np.eye(3)) + 1e-100 * np.eye(3)
    inverse = np.linalg.inv(gram)
    step = np.matvec(inverse, np.matvec(slopes, residual))
    held = np.minimum(np.maximum(step[..., 1:2], down), up) - step[..., 1:2]
    step += inverse[..., 1] / inverse[..., 1, 1:2] * held
    return np.nan_to_num(np.minimum(np.maximum(step, -1.5), 1.5))
