"""Starting values for the PCR models, from the observed shares of molecules that were copied.

The mean has a corner wherever the threshold S passes an observed size, so the fit may have an
optimum between each two sizes. The share is constant below S, and the steps at which it most
clearly stops being so mark the few gaps worth trying. Each gets a few Gauss-Newton steps, unless
one of the two likeliest already gives a clear optimum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from clsebayes.models.evaluation.terms import Array, Terms

_GAPS, _SLOW_GAPS = 5, 3  # how many are tried with a fast loss, and with a slow one
_STEPS, _FIRST_STEPS = 3, 2  # in each round of the search, and in a quick trial
_FINALISTS = 3
_BEYOND = math.log(100)
_UNIT = np.eye(3)[..., None, None, None]
_RIDGE, _FLOOR = 1 + 1e-9 * _UNIT, 1e-100 * _UNIT
# The rows and columns of the four entries behind each cofactor of a 3 by 3 matrix.
_NEXT = (np.arange(3) + np.array([[1], [2]])) % 3
_MINORS = 3 * _NEXT[[0, 1, 0, 1], :, None] + _NEXT[[0, 1, 1, 0], None]


def capacity_start(terms: Terms) -> dict[str, Array]:
    """Return the start of M1."""
    size = terms.past.y[-1]
    return {"K": _capacity(size, terms.responses[0] - size, size, size.max(axis=1)[:, None])[:, 0]}


def _capacity(reach: Array, copies: Array, saturated: Array, largest: Any) -> Array:
    """Solve copies (K + n) = reach K, which is linear in K."""
    weights = 1 / (saturated + largest / 100)
    spare = np.vecdot(reach - copies, weights)[..., None]
    used = np.vecdot(copies * saturated, weights)[..., None]
    capacity = np.where(spare > 0, used / spare, 100 * largest)
    return np.minimum(np.maximum(capacity, 1e-6 * largest), 1e6 * largest)


def threshold_start(terms: Terms, name: str) -> dict[str, Array]:
    """Return the start of M2, whose rate of loss has the `name` "C", or else of M3."""
    size, after = terms.past.y[-1], terms.responses[0]
    if (size[:, 1:] < size[:, :-1]).any():
        order = np.argsort(size, axis=1)
        size, after = (np.take_along_axis(each, order, axis=1) for each in (size, after))
    largest = size[:, -1:] + 1e-300
    copies, size = (after - size) / largest, np.maximum(size / largest, 1e-30)
    scores = _gap_scores(size, copies)
    likely = scores.argmax(axis=1)
    point, clear = _quickly(name, size, copies, likely, largest)
    if len(rows := (~clear).nonzero()[0]):
        # The first steps may miss so few molecules that the next seems a sudden change.
        apart = np.abs(np.arange(scores.shape[1]) - likely[rows, None]) > 1
        given = (size[rows], copies[rows], (scores[rows] * apart).argmax(axis=1), largest[rows])
        point[:, rows], clear = _quickly(name, *given)
        if len(rows := rows[~clear]):
            point[:, rows] = _search(name, size[rows], copies[rows], scores[rows])
    capacity, threshold, rate = np.exp(point)
    return {"K": capacity * largest[:, 0], "S": threshold * largest[:, 0], name: rate}


def _quickly(
    name: str, size: Array, copies: Array, gap: Array, largest: Array
) -> tuple[Array, Array]:
    """Return where a few steps from one gap lead, and whether that is a clear optimum."""
    # Single precision halves the time. Data too exact for it are not found clear.
    trials = _Trials(name, size.astype("f4"), copies.astype("f4"), gap[:, None], 0.5)
    trials.low, trials.high = trials.logs[..., :1], trials.logs[..., -1:]  # free to change its gap
    for _ in range(_FIRST_STEPS):
        step = trials.advance()
    # A clear optimum leaves no room for another. It fits within the binomial noise, fixes each
    # parameter to a tenth, and puts S four errors away from both corners.
    largest, count = largest[..., None], size.shape[1]
    errors = np.sqrt(step.inverse.reshape(9, *largest.shape)[::4] / largest)
    room = np.abs(trials.logs - trials.point[1]).min(axis=2, keepdims=True)
    settled = np.maximum(errors, 2 * np.abs(step.move)).max(axis=0) < 0.1
    fits = step.squares * largest < count + 4 * (2 * count) ** 0.5
    return trials.point[:, :, 0, 0].astype(float), (settled & fits & (room > 4 * errors[1])).ravel()


def _search(name: str, size: Array, copies: Array, scores: Array) -> Array:
    """Return the best point over several gaps and rates."""
    likely = np.argsort(-scores, axis=1)[:, :_GAPS]
    # Fast loss is tried at the ends too. Slow loss halves K, which makes another optimum.
    ends = np.tile([0, 1, size.shape[1]], (len(size), 1))
    gaps = np.hstack([likely[:, :_SLOW_GAPS], likely, ends])
    rates = np.where(np.arange(gaps.shape[1]) < _SLOW_GAPS, 0.03, 0.5)
    trials = _Trials(name, size, copies, gaps, rates)
    for finalists in (_FINALISTS, 1):
        for _ in range(_STEPS):
            trials.advance()
        trials.keep_best(finalists)
    return trials.point[:, :, 0, 0]


class _Step(NamedTuple):
    """A move, the inverse of the normal equations, and the sum of squares that it should leave."""

    move: Array
    inverse: Array
    squares: Array


class _Trials:
    """The logarithms of K, S and the rate on (3, replicate, trial, 1). Each S keeps to its gap."""

    def __init__(self, name: str, size: Array, copies: Array, gaps: Array, rates: Any) -> None:
        self.name, self.size, self.logs = name, size[:, None], np.log(size)[:, None]
        share = (copies / size)[:, None]
        spread = np.minimum(np.abs(share * (1 - share)), 0.25) + 0.01
        self.weights = np.sqrt(self.size / spread)
        self.share = self.weights * share
        self.rows, logs = np.arange(len(size))[:, None], self.logs[:, 0]
        corners = np.concatenate([logs[:, :1] - _BEYOND, logs, logs[:, -1:] + _BEYOND], axis=1)
        low, high = corners[self.rows, gaps, None], corners[self.rows, gaps + 1, None]
        # Stay off the corners, where the slope in S has two values.
        margin = 1e-6 * (high - low)
        self.low, self.high = low + margin, high - margin
        self.point = np.zeros((3, *gaps.shape, 1), size.dtype)
        self.point[1], self.point[2, ..., 0] = (low + high) / 2, np.log(rates)
        saturated, _, fading = self._loss(*np.exp(self.point[1:]))
        capacity = _capacity(self.size * (0.5 + fading), copies[:, None], saturated, 1.0)
        self.point[0] = np.log(capacity)

    def _loss(self, threshold: Array, rate: Array) -> tuple[Array, Array, Array]:
        """Return max(N, S), the exponent of the loss, and the part of the share that it leaves."""
        saturated = np.maximum(self.size, threshold)
        if self.name == "C":
            loss = rate * (1.0 - saturated / threshold)
        else:
            loss = rate * np.minimum(self.point[1] - self.logs, 0.0)
        return saturated, loss, 0.5 * np.exp(loss)

    def _linearised(self) -> Array:
        """Return the three weighted slopes and the residual, on (4, replicate, trial, term)."""
        capacity, threshold, rate = np.exp(self.point)
        saturated, loss, fading = self._loss(threshold, rate)
        free = capacity / (capacity + saturated)
        weighted, rows = self.weights * free, np.empty((4, *free.shape), free.dtype)
        fitted = weighted * (0.5 + fading)
        np.multiply(fitted, 1.0 - free, out=rows[0])
        fading *= weighted
        pull = rate - loss if self.name == "C" else rate
        rows[1] = np.where(loss < 0.0, fading * pull, -rows[0])
        np.multiply(fading, loss, out=rows[2])
        np.subtract(self.share, fitted, out=rows[3])
        return rows

    def advance(self) -> _Step:
        """Take a short Gauss-Newton step."""
        rows = self._linearised()
        products = np.vecdot(rows[:, None], rows)[..., None].astype(float)
        inverse = _inverse(products[:3, :3] * _RIDGE + _FLOOR)
        move = np.add.reduce(inverse * products[3, :3], 1)
        squares = products[3, 3] - np.add.reduce(move * products[3, :3])
        aim = self.point[1] + move[1]
        held = np.minimum(np.maximum(aim, self.low), self.high) - aim
        move += inverse[1] * (held / inverse[1, 1])
        move[np.isnan(move)] = 0.0
        self.point += np.minimum(np.maximum(move, -1.5), 1.5)
        return _Step(move, inverse, squares)

    def keep_best(self, count: int) -> None:
        residual = self._linearised()[3]
        kept = self.rows, np.argsort(np.vecdot(residual, residual), axis=1)[:, :count]
        self.point, self.low, self.high = self.point[:, *kept], self.low[kept], self.high[kept]


def _inverse(matrices: Array) -> Array:
    """Invert symmetric 3 by 3 matrices on the first two axes, ten times as fast as LAPACK."""
    entries = matrices.reshape(9, *matrices.shape[2:]).take(_MINORS, axis=0)
    cofactors = entries[0] * entries[1] - entries[2] * entries[3]
    return cofactors / np.add.reduce(matrices[0] * cofactors[0])


def _gap_scores(size: Array, copies: Array) -> Array:
    """Return, by the number of steps below S, how suddenly a constant share fails after them."""
    total, missed = size.cumsum(1), size - copies
    before, now, after = total[:, :-1], size[:, 1:], total[:, 1:]
    surprises = (missed[:, 1:] / now - missed.cumsum(1)[:, :-1] / before) ** 2 * now * before
    logs = np.log((surprises / after).cumsum(1) + 1e-26 * after)
    jumps = np.zeros((len(size), size.shape[1] + 1))
    jumps[:, 2:-1] = logs[:, 1:] - logs[:, :-1]
    # The share may fall too little to see in the first step past S.
    return np.maximum(jumps[:, :-1], 0.9 * jumps[:, 1:])
