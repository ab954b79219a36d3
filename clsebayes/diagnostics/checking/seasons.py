"""Whether the residuals have a season: at a calendar's period, or at the periodogram's peak."""

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.diagnostics.checking.scores import Score, Series, noise_along, orthonormal
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.figures import drawable

_CALENDAR = (1.0, 7.0, 365.25)
"""In days."""
_USUAL = (4.0, 7.0, 12.0, 24.0, 52.0)
"""In steps: the periods of quarters, days, months, hours and weeks, for a series without dates."""
# A slower wave cannot be told from a trend, or from the wandering of a persistent series.
_FEWEST_CYCLES, _FEWEST_SCANNED = 2, 4
_SPARSEST = 20


def season(series: Series) -> tuple[Score, float] | None:
    """Return the F test of the clearest wave, with its period in steps.

    The p-value allows for the search. Half of it goes to the likely periods, and half to all the
    frequencies of the periodogram.
    """
    position, likely = _clock(series)
    span = np.ptp(position) + 1
    likely = [each for each in likely if 2 <= each <= span / _FEWEST_CYCLES]
    tried = dict.fromkeys(likely, len(likely))
    if peak := _peak(series, np.rint(position - position.min()).astype(np.int64)):
        tried.setdefault(*peak)
    found = []
    for period, count in tried.items():
        angle = 2 * np.pi * position / period
        waves = orthonormal(np.round([np.cos(angle), np.sin(angle)], 9), series.basis)
        if size := len(waves):
            spare = len(position) - len(series.basis) - size
            explained = np.sum((waves @ series.residual) ** 2)
            ratio = float(explained / size / noise_along(waves, series.residual, spare))
            tries = count * (2 if likely and peak else 1)
            p_value = -np.expm1(tries * np.log1p(-special.fdtrc(size, spare, ratio)))
            found.append((Score(ratio, size, p_value), period))
    return min(found, key=lambda each: each[0].p_value, default=None)


def _clock(series: Series) -> tuple[Array, list[float]]:
    """Return each term's time in steps, on one clock for all groups, and the likely periods."""
    terms = series.solution.problem.terms
    observations, rows = terms.observations, terms.rows[series.used]
    step, labels = observations.step[rows], observations.time.axis[rows]
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        times = drawable(labels, step)
        days = (times - times.min()) / np.timedelta64(1, "D")
        follows = series.run[series.used][1:] > 0
        steps = np.diff(step)[follows].sum()
        if steps and (length := np.diff(days)[follows].sum() / steps) > 0:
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
