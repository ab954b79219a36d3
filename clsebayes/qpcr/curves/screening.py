"""A first look at each curve, with no model: its noise, its spikes and whether it rises."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from clsebayes.qpcr.pooling import ByWell, Flags, Floats, Rows

FEWEST_CYCLES = 10
# A rise must stand this many noise deviations clear of the baseline.
DETECTION = 10.0
# A rise under this share of its channel's largest is light from other wells or dyes, or too late.
FAINT = 0.03
BASELINE_CYCLES = 15


@dataclass(frozen=True, eq=False)
class Screen(ByWell):
    """Rough values for each well, from which the fit starts.

    Attributes
    ----------
    readings
        The fluorescence on (well, cycle), with NaN in place of each spike.
    spikes
        Where a reading was taken out.
    baseline
        A straight line through the cycles before the rise, on (well, cycle).
    signal
        The readings less the baseline, with gaps filled.
    noise
        The standard deviation of a reading.
    steepest
        The largest gain of signal in one cycle.
    growth
        The gain in a cycle as a share of the signal, on the way up to `steepest`.
    slowed
        Whether growth has slowed by the last cycle.
    status
        "ok", or why the well cannot be quantified.
    """

    readings: Floats
    spikes: Flags
    baseline: Floats
    signal: Floats
    noise: Floats
    steepest: Floats
    growth: Floats
    slowed: Flags
    status: NDArray[np.object_]


def screen(readings: Floats, channel: Rows) -> Screen:
    """Screen curves on (well, cycle). Wells with one `channel` share their units."""
    wells, cycles = readings.shape
    index, rows = np.arange(cycles), np.arange(wells)
    seen = np.isfinite(readings)
    empty = seen.sum(axis=1) < FEWEST_CYCLES
    first, last = seen.argmax(axis=1), cycles - 1 - seen[:, ::-1].argmax(axis=1)
    curves = _filled(np.where(empty[:, None], 0.0, readings))
    noise = _noise(curves, seen | empty[:, None])
    spikes = _spikes(curves, noise) & seen
    curves = _filled(np.where(spikes, np.nan, curves))

    # The first readings often settle, so the search for the steepest gain starts after them.
    gain = np.diff(curves, axis=1, prepend=curves[:, :1])
    gain = np.where(index < first[:, None] + 2, gain[rows, np.minimum(first + 2, last), None], gain)
    gain = np.where(index > last[:, None], gain[rows, last, None], gain)
    gain = median_filter(gain, size=(1, 3), mode="nearest")
    peak = np.where(index > last[:, None], -np.inf, gain).argmax(axis=1)
    before = index <= peak[:, None]
    halfway = (gain[rows, peak] + _quantile(gain, before, 0.1)) / 2
    knee = np.where(before & (gain <= halfway[:, None]), index, 0).max(axis=1)
    drift = _quantile(gain, index <= knee[:, None], 0.3)
    steepest = gain[rows, peak] - drift
    quiet = before & (gain - drift[:, None] <= 0.1 * steepest[:, None])
    foot = np.where(quiet, index, 0).max(axis=1)
    end = np.maximum(foot - np.maximum(knee - foot, 3), first + 2)[:, None]
    start = np.maximum(end - BASELINE_CYCLES + 1, first[:, None] + 1)
    baseline = _line(curves, (index >= start) & (index <= end))
    signal = curves - baseline

    # The rise must show in the readings themselves, or a baseline that stops falling would pass.
    top = np.minimum(knee + 5, last)
    rise = np.minimum(signal[rows, top], 1.5 * (curves[rows, top] - curves[rows, foot]))
    # Drift bends slowly, whereas amplification gathers speed within a few cycles.
    padded = np.pad(signal, ((0, 0), (4, 0)), mode="edge")
    bend = (padded[:, 8:] - 2 * padded[:, 4:-4] + padded[:, :-8]).max(axis=1) / 4
    sudden = bend > 0.25 * steepest + 1.5 * noise
    rises = (rise > DETECTION * noise) & sudden & ~empty
    height = np.where(rises, (curves[rows, last] - curves[rows, foot]).clip(min=rise), 0.0)
    tallest = np.zeros(channel.max() + 1)
    np.maximum.at(tallest, channel, height)
    # Gains that only ever fall belong to a curve that was rising before the first reading.
    span = curves[rows, last] - curves[rows, first]
    risen = (peak <= first + 4) & (span > 5 * DETECTION * noise) & (gain[rows, peak] > span / 12)
    early = ((rises & (foot <= first)) | (~rises & risen)) & (span > 0.2 * tallest[channel])

    status = np.full(wells, "ok", dtype=object)
    status[height < FAINT * tallest[channel]] = "faint"
    status[~rises] = "no_amplification"
    # A slow climb to a good part of the channel's height may be an inhibited reaction.
    slow = ~sudden & (rise > DETECTION * noise) & (tallest[channel] > 0)
    status[slow & (span > 0.15 * tallest[channel])] = "poor_fit"
    status[early] = "early"
    status[empty] = "no_data"
    slowed = (peak < last - 1) | (signal[rows, last] < 1.5 * signal[rows, last - 1])
    climbing = (signal > 0.15 * steepest[:, None]) & (signal < steepest[:, None])
    climbing &= (index >= end) & (index < peak[:, None])
    reached = (np.roll(signal, -1, axis=1) * climbing).sum(axis=1)
    growth = reached / (signal * climbing).sum(axis=1).clip(min=1e-300) - 1
    kept = np.where(spikes | ~seen, np.nan, readings)
    return Screen(kept, spikes, baseline, signal, noise, steepest, growth, slowed, status)


def _filled(curves: Floats) -> Floats:
    filled, index = curves.copy(), np.arange(curves.shape[1])
    for well in np.flatnonzero(~np.isfinite(curves).all(axis=1)):
        seen = np.isfinite(curves[well])
        filled[well] = np.interp(index, index[seen], curves[well, seen])
    return filled


def _quantile(values: Floats, mask: Flags, level: float) -> Floats:
    ordered = np.sort(np.where(mask, values, np.inf), axis=1)
    rank = (level * (mask.sum(axis=1) - 1)).round().astype(int).clip(min=0)
    return np.where(mask.any(axis=1), ordered[np.arange(len(values)), rank], 0.0)


def _noise(curves: Floats, seen: Flags) -> Floats:
    """Return the noise from third differences, which a smooth curve hardly enters."""
    whole = seen[:, 3:] & seen[:, 2:-1] & seen[:, 1:-2] & seen[:, :-3]
    whole |= ~whole.any(axis=1, keepdims=True)
    spread = _quantile(np.abs(np.diff(curves, 3, axis=1)), whole, 0.5) / (0.6745 * np.sqrt(20))
    # Readings rounded more coarsely than their noise repeat, and the rounding is then the noise.
    steps = np.abs(np.diff(curves, axis=1))
    repeats = (steps == 0).mean(axis=1) > 0.2
    rounding = np.where(repeats, _quantile(steps, steps > 0, 0.0) / np.sqrt(12), 0.0)
    floor = np.maximum(1e-6 * np.ptp(curves, axis=1), 1e-12 * np.abs(curves).max(axis=1))
    return np.maximum(np.maximum(spread, rounding), floor)


def _spikes(curves: Floats, noise: Floats) -> Flags:
    """Find single readings far from the cubic through their four neighbours.

    A spike of height h leaves h there and -2h/3 on each side, which tells it from a bend or a step.
    """
    miss = np.pad(np.diff(curves, 4, axis=1) / 6, ((0, 0), (2, 2)))
    left, right = np.roll(miss, 1, axis=1), np.roll(miss, -1, axis=1)
    slope = np.abs(np.roll(curves, -1, axis=1) - np.roll(curves, 1, axis=1)) / 2
    large = np.abs(miss) > 7 * noise[:, None] + 0.2 * slope
    inner = np.ones(curves.shape[1], dtype=bool)
    inner[[2, -3]] = False
    echoes = [
        (-side * miss > 0.4 * miss**2) & (np.abs(side) < np.abs(miss)) for side in (left, right)
    ]
    return large & np.where(inner, echoes[0] & echoes[1], echoes[0] | echoes[1])


def _line(curves: Floats, mask: Flags) -> Floats:
    index = np.arange(curves.shape[1])
    count = mask.sum(axis=1, keepdims=True).clip(min=1)
    offset = index - (index * mask).sum(axis=1, keepdims=True) / count
    level = (curves * mask).sum(axis=1, keepdims=True) / count
    spread = (offset**2 * mask).sum(axis=1, keepdims=True).clip(min=0.5)
    slope = (offset * (curves - level) * mask).sum(axis=1, keepdims=True) / spread
    return level + slope * offset
