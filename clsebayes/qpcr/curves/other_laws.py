"""How well each replication law fits a target's readings, and what efficiency it would give.

A small change in p(u) moves the mean curve linearly. With the wells' baselines, timings and scales
projected out, the sum of squares of the readings is then a quadratic in p at a set of knots. That
is cheap enough to search the whole range of every law, so no law is lost to a local minimum.
Readings tell laws apart far better than transitions, whose neighbours share their errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import softmax

from clsebayes.qpcr.curves.alternation import Wells
from clsebayes.qpcr.curves.laws import replication_law
from clsebayes.qpcr.pooling import ByWell, Flags, Floats

# On the scale of a likelihood-ratio statistic: the 95% and 99.9% points of chi-squared(1).
_CLEAR, _DECISIVE = 3.84, 10.83
# Prior odds. M2 and M3 share one idea, a threshold. A law that the user names is trusted more.
_PRIOR, _NAMED = {"plateau": 2.0, "M1": 1.0, "M2": 1.0, "M3": 1.0}, 20.0
# Real curves follow no law exactly, so the evidence against the fitted one is never taken as final.
_LEAST_WEIGHT = 0.25
# Another law that moves the efficiency by more rests on cycles that the windows do not show.
_LEAP = 0.25
# The linear step misses another law's refitted efficiency by about this share of its length.
_STEP_ERROR = 0.15
_KNOTS = np.geomspace(0.016, 4.0, 44)
_RUNG = 0.85
_ROWS, _STRIDE, _TENTHS = 48, 8, np.linspace(0.001, 0.999, 10)
_THRESHOLDS, _BENDS = np.geomspace(0.003, 2.0, _ROWS), np.linspace(0, 1, 8 * _STRIDE + 1)
# With K = 1, the first parameter sets the efficiency and the second how p falls from there.
# M1 is a special case of each.
_GRIDS = {
    "plateau": {"p0": np.linspace(0.2, 1, _ROWS), "shape": 1.3 - 4.3 * _BENDS**1.5},
    "M2": {"S": _THRESHOLDS, "C": 1e-3 * (5e4**_BENDS - 1)},
    "M3": {"S": _THRESHOLDS, "alpha": 0.1 * (101**_BENDS - 1)},
}


@dataclass(frozen=True, eq=False)
class OtherLaws(ByWell):
    """The laws other than the fitted one, on (well, law), the same for all wells of a target.

    Attributes
    ----------
    evidence
        Twice the log of the likelihood ratio to the fitted law, less 2 for each extra parameter.
    weight
        The probability of the law. What the others leave belongs to the fitted law.
    efficiency, variance
        The mean and the variance of the efficiency under the law's profile likelihood.
    """

    name: np.ndarray
    evidence: Floats
    weight: Floats
    efficiency: Floats
    variance: Floats

    def best(self, efficiency: Floats) -> tuple[np.ndarray, Flags]:
        """Name the law that fits clearly better, if any, and say if it should take over."""
        top = np.arange(len(efficiency)), self.evidence.argmax(axis=1)
        near = np.abs(self.efficiency[top] - efficiency) < _LEAP
        evidence = self.evidence[top]
        return np.where(evidence > _CLEAR, self.name[top], ""), (evidence > _DECISIVE) & near


def weigh_other_laws(wells: Wells, named: bool) -> OtherLaws:
    """Profile the likelihood of each target's readings over the efficiency, under every law."""
    pools, first = wells.pools, wells.pools.first
    grow = wells.law.step(wells.replication.params[first])
    # The linear step is sound only for laws of like scale, so all are made to pass through one
    # value of p at a signal in mid-window. The value is rounded, so that targets share tables.
    unit = wells.alignment.curves.unit[first, None]
    middle = (grow(unit / 2) / (unit / 2) - 1).clip(min=0.05)
    rungs = np.round(np.log(middle[:, 0]) / np.log(_RUNG))
    pin = _signal_at(grow, _RUNG ** rungs[:, None])
    fitted = np.log((grow(pin * _KNOTS) / (pin * _KNOTS)).clip(min=1))
    gram, score, own, freedom = _quadratic(wells, (pin / unit)[pools.member])

    def deviance(squares: Floats) -> Floats:
        # Misfit far below the noise, as in curves that have none, is no evidence.
        return freedom * np.log(np.maximum(squares, freedom / 10))

    profiled = {}
    for name in _GRIDS:
        change = np.empty((len(first), (_ROWS - 1) * len(_TENTHS)))
        for rung in np.unique(rungs):
            some, (efficiency, table) = rungs == rung, _family(name, _RUNG**rung)
            change[some] = _profile(table, fitted[some], gram[some], score[some])
        profile = deviance(own + change)
        least = profile.min(axis=1, keepdims=True)
        weights = np.exp((least - profile) / 2) * np.abs(np.gradient(efficiency))
        width = weights.sum(axis=1)
        weights /= width[:, None]
        mean = weights @ efficiency
        profiled[name] = least[:, 0], width, mean, (weights @ efficiency**2 - mean**2).clip(min=0)
    # M1 has two parameters fewer than the others, and all of its prior at one efficiency.
    single = deviance(own)[:, 0] - 4, np.ones(len(first))
    of_own_law = np.array(profiled.pop(wells.law.name, single)[:2])
    own_least, own_width = of_own_law[:, pools.member, None]
    by_target = np.array(list(profiled.values())).transpose(1, 2, 0)
    least, width, mean, variance = by_target[:, pools.member]
    variance += (_STEP_ERROR * (mean - wells.alignment.curves.efficiency[:, None])) ** 2
    evidence = own_least - least
    # Windows that stop before replication slows say nothing of the law's shape.
    evidence[wells.replication.short] = -np.inf
    # The likelihood is integrated over the efficiency: a law that needs one value counts less.
    odds = (
        np.array([_PRIOR[name] for name in profiled]) / _PRIOR[wells.law.name] * width / own_width
    )
    log_odds = evidence / 2 + np.log(odds / _NAMED if named else odds)
    weight = softmax(np.pad(log_odds, ((0, 0), (1, 0))), axis=1)[:, 1:]
    weight /= (weight.sum(axis=1, keepdims=True) / (1 - _LEAST_WEIGHT)).clip(min=1)
    return OtherLaws(np.tile(list(profiled), (len(least), 1)), evidence, weight, mean, variance)


def explains_misfit(refitted: Wells, fitted: Wells) -> bool:
    """Say whether a target's refit keeps its wells and halves the variance beyond their noise.

    With many wells, a law that is only a little less wrong wins any test.
    """
    noise = np.mean(refitted.noise.additive / refitted.alignment.scale[:, 0] ** 2)
    allowed = max(fitted.noise.relative[0] / 2, noise)
    return len(refitted.rows) == len(fitted.rows) and bool(refitted.noise.relative[0] <= allowed)


def _quadratic(wells: Wells, pin: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each target's G, s and S, and the degrees of freedom of S.

    Changing log(1 + p) by d at the knots changes the sum of squares from S to S - 2 s d + d G d.
    """
    alignment, ranges, first = wells.alignment, wells.ranges, wells.pools.first
    before = np.roll(alignment.signal, 1, axis=1) / pin
    before[:, 0] = 0
    used = (ranges.baseline | ranges.window) & (before < _KNOTS[-1])
    root = used / np.sqrt(wells.noise.variance(alignment))
    # What a cycle gains puts the curve ahead in time, and it stays ahead.
    lead = 1 / alignment.curves.rate(alignment.time).clip(min=1e-3)
    place = np.interp(np.log(before + 1e-300), np.log(_KNOTS), np.arange(len(_KNOTS)))
    left = place.astype(np.intp).clip(max=len(_KNOTS) - 2)
    columns = np.zeros((*before.shape, len(_KNOTS) + 1))
    for knot, share in ((left, left + 1 - place), (left + 1, place - left)):
        np.put_along_axis(columns, knot[..., None], (lead * share)[..., None], axis=2)
    np.cumsum(columns, axis=1, out=columns)
    columns *= (alignment.speed * root)[..., None]
    columns[..., -1] = alignment.residuals(wells.screen.readings) * root

    own = alignment.gradient * ranges.free[..., None] * root[:, None]
    own /= np.linalg.norm(own, axis=2, keepdims=True) + 1e-300
    inverse = np.linalg.inv(own @ own.swapaxes(1, 2) + 1e-12 * np.eye(4))
    columns -= own.swapaxes(1, 2) @ (inverse @ (own @ columns))
    stacked = (columns[part].reshape(-1, len(_KNOTS) + 1) for part in wells.pools.slices)
    products = np.array([each.T @ each for each in stacked])
    freedom = wells.pools.total(used.sum(axis=1) - ranges.free.sum(axis=1))[first, None] - 2
    return products[:, :-1, :-1], products[:, -1:, :-1], products[:, -1, -1:], freedom.clip(min=1)


@cache
def _family(name: str, level: float) -> tuple[Floats, Floats]:
    """Return a law's efficiencies, and log(1 + p) on (row, bend, knot), with p(1) = `level`."""
    law, grid = replication_law(name), _GRIDS[name]
    values = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
    ones = np.ones((_ROWS, len(_BENDS)))
    params = np.column_stack([values.get(each, ones).ravel() for each in law.model.names])
    grow = law.step(params)
    signal = _signal_at(grow, np.full((len(params), 1), level)) * _KNOTS
    table = np.log((grow(signal) / signal).clip(min=1)).reshape(*ones.shape, -1)
    return _between(law.efficiency(params).reshape(ones.shape)[:, 0]), table


def _signal_at(grow: Callable[[Floats], Floats], level: Floats) -> Floats:
    """Bisect for the signal at which p has fallen to `level`."""
    signal = np.ones_like(level)
    for step in 4.0 / 2.0 ** np.arange(15):
        signal *= np.exp(np.where(grow(signal) / signal > 1 + level, step, -step))
    return signal


def _profile(table: Floats, fitted: Floats, gram: Floats, score: Floats) -> Floats:
    """Return the least change in the sum of squares at each efficiency, on (target, efficiency)."""
    rows, slopes = np.arange(_ROWS), np.diff(table, axis=1)
    pull = score + fitted[:, None] @ gram
    # A row can have two minima, so a coarse scan comes before the bisection.
    coarse = table[:, ::_STRIDE].reshape(-1, len(_KNOTS))
    scanned = np.einsum("tck,ck->tc", coarse @ gram, coarse) - 2 * pull[:, 0] @ coarse.T
    best = _STRIDE * scanned.reshape(len(gram), _ROWS, -1).argmin(axis=2)
    bend, step = (best - _STRIDE).clip(0, slopes.shape[1] - 2 * _STRIDE), _STRIDE
    while step:
        gradient = table[rows, bend + step] @ gram - pull
        bend += step * (np.einsum("trk,trk->tr", gradient, slopes[rows, bend + step]) < 0)
        step //= 2
    change, slope = table[rows, bend] - fitted[:, None], slopes[rows, bend]
    fall = ((score - change @ gram) * slope).sum(axis=2)
    curvature = ((slope @ gram) * slope).sum(axis=2).clip(min=1e-12)
    change += (fall / curvature).clip(0, 1)[..., None] * slope
    pushed = change @ gram
    squares = ((pushed - 2 * score) * change).sum(axis=2)
    # Between two rows p is interpolated, unless their minima lie in different valleys.
    sag = (np.diff(pushed, axis=1) * np.diff(change, axis=1)).sum(axis=2)
    sag *= np.abs(np.diff(bend, axis=1)) < _STRIDE
    return _between(squares) - (sag[..., None] * _TENTHS * (1 - _TENTHS)).reshape(len(gram), -1)


def _between(values: Floats) -> Floats:
    """Interpolate linearly at ten places between each two rows, which are on the last axis."""
    fine = values[..., :-1, None] + np.diff(values)[..., None] * _TENTHS
    return fine.reshape(*values.shape[:-1], -1)
