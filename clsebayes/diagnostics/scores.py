"""Score tests on the residuals of one response, cleared of the estimation of the parameters.

If the stated moments are right, r_k and r_k^2 - 1 are martingale differences, so their sum against
any function h_k of the past is centred. Each test is such a sum. Its variance comes from the data,
so it needs no distribution for the errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.diagnostics.innovations import Filter, innovations
from clsebayes.estimation import residuals
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.figures import drawable

FEWEST_SPARE_TERMS = 12
_LONGEST_MEMORY = 20
_CALENDAR = (1.0, 7.0, 365.25)
"""In days."""
_USUAL = (4.0, 7.0, 12.0, 24.0, 52.0)
"""In steps: the periods of quarters, days, months, hours and weeks, for a series without dates."""
# A slower wave cannot be told from a trend, or from the wandering of a persistent series.
_FEWEST_CYCLES, _FEWEST_SCANNED = 2, 4
_SPARSEST = 20


class Score(NamedTuple):
    """The outcome of a test."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False)
class Series:
    """One response of a fit. The last axis of an array runs over the terms that it used."""

    solution: Solution
    index: int
    standard: Array  # the standardised residuals of every term and response
    mean: Array
    spread: Array
    slopes: Array  # g'_k over the standard deviation
    relative: Array  # the gradient of log V_k
    forward: Filter | None = None  # with random effects

    @cached_property
    def used(self) -> Array:
        """Which terms have a residual."""
        return np.isfinite(self.standard[:, self.index])

    @cached_property
    def basis(self) -> Array:
        """Orthonormal rows that span `slopes`."""
        return orthonormal(self.slopes)

    @cached_property
    def residual(self) -> Array:
        """Those after a Gauss-Newton step to the QLE, which are the same for every estimator."""
        return cleared(self.standard[self.used, self.index], self.basis)

    def unforeseen(self, values: Array) -> Array:
        """Return `values` at the used terms, less what random effects would have foreseen."""
        if self.forward is None:
            return values
        every = np.zeros(self.standard.shape)
        every[self.used, self.index] = np.nan_to_num(values)
        return (
            self.forward(every.reshape(-1, 1)).reshape(every.shape)[self.used, self.index]
            + 0 * values
        )

    def lagged(self, values: Array, lag: int, fill: float = 0.0) -> Array:
        """Return what `values`, for every term or the used ones, were `lag` terms before."""
        every = values
        if len(values) < len(self.used):
            every = np.full(len(self.used), np.nan)
            every[self.used] = values
        shifted = residuals.lagged(self.solution.problem.terms, every, lag)
        return np.where(np.isfinite(shifted), shifted, fill)[self.used]


def series_of(solution: Solution) -> Iterator[Series]:
    """Yield each response that has enough terms to test."""
    standard, *known, forward = innovations(solution)
    for index in range(standard.shape[1]):
        used = np.isfinite(standard[:, index])
        mean, spread, slopes, relative = (values[..., used, index] for values in known)
        spent = len(orthonormal(np.vstack([slopes, relative[len(slopes) :]])))
        if used.sum() - spent >= FEWEST_SPARE_TERMS:
            yield Series(solution, index, standard, mean, spread, slopes, relative, forward)


def orthonormal(rows: Array, absorbed: Array | None = None) -> Array:
    """Return orthonormal rows that span `rows`, less what the orthonormal `absorbed` spans."""
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    lengths = steps.lengths(rows)
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    if absorbed is not None:
        rows = cleared(orthonormal(rows), absorbed)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    # A function that the parameters nearly absorb would test only the error of linearisation.
    kept = values > (1e-13 if absorbed is None else 0.02)
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def cleared(rows: Array, basis: Array) -> Array:
    """Return `rows` less their projection on an orthonormal basis."""
    return rows - (rows @ basis.T) @ basis


def ranks(values: Array) -> Array:
    """Return mid-ranks on (-1, 1), which no outlier can dominate."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((2 * np.cumsum(counts) - counts) / len(values) - 1)[place]


def _self_normalised(terms: Array) -> Score | None:
    """Test that each row of `terms` sums to 0, against its own sum of squares."""
    if not len(terms):
        return None
    statistic = float(np.sum(orthonormal(terms).sum(axis=1) ** 2))
    return Score(statistic, len(terms), special.chdtrc(len(terms), statistic))


def _lags(series: Series) -> range:
    return range(1, int(np.clip(len(series.residual) // 20, 1, 12)) + 1)


def against_fitted(series: Series) -> Score | None:
    """Test whether a cubic in the rank of the mean predicts the residual."""
    powers = ranks(series.mean) ** np.arange(4)[:, None]
    bends, residual = orthonormal(powers, series.basis), series.residual
    if not (count := len(bends)):
        return None
    spare = len(residual) - len(series.basis) - count
    statistic = float(np.sum((bends @ residual) ** 2) / noise_along(bends, residual, spare))
    return Score(statistic, count, special.fdtrc(count, spare, statistic / count))


def against_time(series: Series) -> Score | None:
    """Test for a trend in the level of the mean.

    A persistent lag wanders like a trend, and shifts the statistic by up to 2.2 times its
    correlation with time (Dickey and Fuller). That much is taken off.
    """
    basis, residual = series.basis, series.residual
    level = basis.T @ basis.sum(axis=1) if len(basis) else np.ones(len(residual))
    trend = cleared(level * ranks(_clock(series)[0]), orthonormal(level[None]))
    own, spare = cleared(trend, basis), len(residual) - len(basis) - 1
    if not own @ own > 1e-6 * (trend @ trend):
        return None
    unit = own / np.sqrt(own @ own)
    statistic = unit @ residual / np.sqrt(noise_along(unit[None], residual, spare))
    lagged = bool(residuals.own_lags(series.solution))
    wandering = 2.2 * lagged * np.sqrt(max(1 - own @ own / (trend @ trend), 0))
    p_value = 2 * special.stdtr(spare, -max(abs(statistic) - wandering, 0))
    return Score(float(statistic), spare, p_value)


def against_lags(series: Series) -> Score | None:
    """Test whether past residuals do, with the last of each other response."""
    bounded = np.clip(series.standard, -2.5, 2.5).T
    past = [series.lagged(bounded[series.index], lag) for lag in _lags(series)]
    past += [series.lagged(each, 1) for other, each in enumerate(bounded) if other != series.index]
    return _self_normalised(orthonormal(np.array(past), series.basis) * series.residual)


def noise_along(directions: Array, residual: Array, spare: int) -> float:
    """Return the variance of the residual along orthonormal `directions`, once they are fitted.

    It is the larger of the plain and the robust estimate: the first has the power in a short
    series, and the second keeps the level under a wrong variance.
    """
    left = cleared(residual, directions) ** 2
    robust = np.mean(directions**2 @ left) * len(left)
    return float(max(left.sum(), robust) / spare)


def rises_with(series: Series, predictor: Array) -> Score | None:
    """Test, on one side, whether the residual rises with a function of the past. NaN is unknown.

    The t statistic is centred. Estimation takes sum H_kj r_j from residual k, where H is the hat
    matrix, and the earlier of those errors are also in the predictor.
    """
    known = np.isfinite(predictor)
    basis = orthonormal(series.slopes * known)
    spare = int(known.sum()) - len(basis) - 1
    predictor = np.where(known, predictor, 0.0)
    own = cleared(cleared(predictor, basis), basis)
    if spare < FEWEST_SPARE_TERMS // 2 or not own @ own > 1e-12 * (predictor @ predictor):
        return None
    own = own / np.sqrt(own @ own)
    residual = cleared(series.residual * known, basis)
    taken = np.zeros((len(basis), len(series.used)))
    taken[:, series.used] = own * basis
    later = np.zeros_like(taken)
    for lag in range(1, min(int(np.ceil(np.sqrt(spare))), _LONGEST_MEMORY) + 1):
        later[:, :-lag] += (taken * (series.solution.problem.terms.run >= lag))[:, lag:]
    weights = cleared(own + np.sum(basis * later[:, series.used], axis=0), basis)
    noise = noise_along(own[None, known], residual[known], spare)
    statistic = weights @ residual / np.sqrt(noise * (weights @ weights))
    return Score(float(statistic), spare, special.stdtr(spare, -statistic))


def durbin_watson(series: Series) -> Score | None:
    """Test, on one side, the first autocorrelation of the residuals of a model without lags.

    The slopes are then fixed, so its mean and variance are exact for normal errors (Durbin and
    Watson). The variance is raised where neighbouring errors are large together, beyond chance.
    """
    residual, basis = series.residual, series.basis
    linked = np.isfinite(series.lagged(residual, 1, np.nan))[1:]
    spare = len(residual) - len(basis)
    if linked.sum() < FEWEST_SPARE_TERMS // 2:
        return None
    averaged = np.zeros_like(basis)
    averaged[:, 1:] += basis[:, :-1] * linked / 2
    averaged[:, :-1] += basis[:, 1:] * linked / 2
    inner = averaged @ basis.T
    trace, squares = -np.trace(inner), linked.sum() / 2 - 2 * np.sum(averaged**2) + np.sum(inner**2)
    variance = 2 * (spare * squares - trace**2) / (spare**2 * (spare + 2))
    before, after = residual[:-1][linked], residual[1:][linked]
    correlation = before @ after / (residual @ residual)
    sizes = before**2, (after - correlation * before) ** 2
    together = np.mean(sizes[0] * sizes[1]) / (sizes[0].mean() * sizes[1].mean())
    variance *= max(together - len(before) ** -0.5, 1.0)
    statistic = float((correlation - trace / spare) / np.sqrt(variance))
    return Score(statistic, spare, special.ndtr(-statistic))


def of_variance(series: Series) -> Iterator[tuple[str, Score | None]]:
    """Test what predicts the squared residual: the stated variance, past sizes, time, or phi."""
    slopes, relative = series.slopes, series.relative
    basis, residual = series.basis, series.residual
    split, terms = len(slopes), series.solution.problem.terms
    # The step to the QLE moves log V_k by moves^T (basis r).
    units = steps.lengths(slopes)[:, None] + 1e-300
    moves = np.linalg.pinv(slopes @ basis.T / units) @ (relative[:split] / units)
    step = basis @ series.standard[series.used, series.index]
    excess = residual**2 / np.mean(residual**2) - 1 - moves.T @ step
    absorbed = orthonormal(np.vstack([np.ones(len(residual)), relative[split:]]))
    sizes = ranks(np.abs(residual))
    varies = np.ptp(series.spread) > 1e-9 * series.spread.max()
    functions = {
        "fitted": [ranks(series.spread if varies else series.mean)],
        "lags": [series.lagged(sizes, 1), sum(series.lagged(sizes, x + 1) for x in _lags(series))],
        "time": [ranks(terms.observations.step[terms.rows][series.used])],
    }
    for label, rows in functions.items():
        free = orthonormal(np.array(rows), absorbed)
        carried = (free @ moves.T) @ (basis * residual)
        # The step has set the sum of `carried` to 0, so it adds only to the sum of squares.
        yield label, _self_normalised(free * excess - carried)
    if series.solution.problem.estimator.dispersion is not None:
        yield "dispersion", _of_dispersion(series)


def _of_dispersion(series: Series) -> Score:
    """Test that the squares average 1, by a chi-squared distribution matched to their kurtosis."""
    squares = series.standard[series.used, series.index] ** 2
    spare = len(squares) - len(series.slopes)
    degrees = 2 * spare / max(squares.var() / squares.mean() ** 2, 2.0)
    statistic = degrees * squares.sum() / spare
    tails = special.chdtr(degrees, statistic), special.chdtrc(degrees, statistic)
    return Score(statistic, round(degrees), 2 * min(tails))


def season(series: Series) -> tuple[Score, float] | None:
    """Return the F test of the clearest wave, with its period in steps.

    The p-value allows for the search. Half of it goes to the likely periods, and half to all the
    frequencies of the periodogram.
    """
    position, likely = _clock(series)
    span = np.ptp(position) + 1
    likely = [option for option in likely if 2 <= option <= span / _FEWEST_CYCLES]
    tried = dict.fromkeys(likely, len(likely))
    if peak := _peak(series, np.rint(position - position.min()).astype(np.int64)):
        tried.setdefault(*peak)
    tests = []
    for period, count in tried.items():
        angle = 2 * np.pi * position / period
        waves = orthonormal(np.round([np.cos(angle), np.sin(angle)], 9), series.basis)
        if size := len(waves):
            spare = len(position) - len(series.basis) - size
            explained = np.sum((waves @ series.residual) ** 2)
            ratio = float(explained / size / noise_along(waves, series.residual, spare))
            tries = count * (2 if likely and peak else 1)
            p_value = -np.expm1(tries * np.log1p(-special.fdtrc(size, spare, ratio)))
            tests.append((Score(ratio, size, p_value), period))
    return min(tests, key=lambda option: option[0].p_value, default=None)


def _clock(series: Series) -> tuple[Array, list[float]]:
    """Return each term's time in steps, on one clock for all groups, and the likely periods."""
    terms = series.solution.problem.terms
    observations, rows = terms.observations, terms.rows[series.used]
    step, labels = observations.step[rows], observations.time.axis[rows]
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        times = drawable(labels, step)
        days = (times - times.min()) / np.timedelta64(1, "D")
        follows = terms.run[series.used][1:] > 0
        count = np.diff(step)[follows].sum()
        if count and (length := np.diff(days)[follows].sum() / count) > 0:
            periods = np.array(_CALENDAR) / length
            whole = np.abs(periods - np.rint(periods)) < 0.002 * periods
            periods = np.where(whole & (periods < 30), np.rint(periods), periods)
            alone = observations.groups is None
            return step if alone else np.rint(days / length), periods.tolist()
    return step, list(_USUAL)


def _peak(series: Series, position: Array) -> tuple[float, int] | None:
    """Return the period at which a wave explains most, and the number of frequencies tried."""
    from scipy import fft

    span = int(position.max()) + 1
    if span > _SPARSEST * len(position) or span <= 2 * _FEWEST_SCANNED:
        return None
    size = 2 * fft.next_fast_len(span, real=True)

    def power(values: Array) -> Array:
        return np.abs(fft.rfft(np.bincount(position, values), size)) ** 2

    left = np.maximum(len(position) - sum(map(power, series.basis)), 0.05 * len(position))
    first = int(np.ceil(_FEWEST_SCANNED * size / span))
    heights = (power(series.residual) / left)[first:]
    return size / (first + int(heights.argmax())), len(heights)
