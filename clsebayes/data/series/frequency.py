"""A series' own frequency, and the number of steps between its times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.reporting.text import counted

# Months of 28 to 31 days and weeks of 6 to 8 days lie within this share of one step.
TOLERANCE = 0.15
# Weekdays in a row that a holiday may close, and the share of all weekdays that holidays take.
LONGEST_HOLIDAY = 4
HOLIDAY_SHARE = 0.1
_DAY = 86400.0
_DURATIONS = {"week": 7 * _DAY, "day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}


@dataclass(frozen=True, eq=False)
class Spacing:
    """The steps from each row to the next in its path.

    Attributes
    ----------
    jumps
        The number of steps for each pair of neighbours. More than 1 is a gap.
    unit
        One step in words.
    misfit
        The first pair that is not a whole number of steps apart, if there is one.
    """

    jumps: NDArray[np.int64]
    unit: str
    misfit: int | None = None
    notes: tuple[str, ...] = ()


def ticks_of(times: pd.Index) -> np.ndarray:
    """Return numbers that sort and subtract as the times do."""
    return times.asi8 if times.dtype.kind in "mM" else times.to_numpy()


def find_spacing(times: pd.Index, pairs: NDArray[np.intp]) -> Spacing:
    """Return the spacing of rising times, between each row in `pairs` and the next."""
    if not len(pairs):
        return Spacing(np.zeros(0, dtype=np.int64), "1")

    def apart(values: np.ndarray) -> np.ndarray:
        return values[pairs + 1] - values[pairs]

    if times.dtype.kind not in "mM":
        return _on_grid(apart(times.to_numpy()), None)
    seconds = apart(times.asi8) / (np.timedelta64(1, "s") / np.timedelta64(1, times.unit))
    if times.dtype.kind == "m":
        return _on_grid(seconds, _DURATIONS)
    if seconds.min() < 0.8 * _DAY:
        return _across_clock_changes(seconds, times[pairs])

    local = on_calendar(times).to_numpy()
    dates = local.astype("datetime64[D]")
    days = apart(dates).astype(np.int64)
    if days.min() == 0 or (
        seconds.min() > 1.2 * _DAY and np.ptp(local - dates) > np.timedelta64(6, "h")
    ):
        return _on_grid(seconds, _DURATIONS)
    months = dates.astype("datetime64[M]")
    if (
        days.min() >= 25
        and np.ptp((dates - months).astype(np.int64)) <= 7
        and apart(months).min() > np.timedelta64(0, "M")
        and (days % 28).any()
    ):
        return _on_grid(apart(months).astype(np.int64), {"year": 12, "quarter": 3, "month": 1})
    if days.min() == 1 and (trading := _trading_days(dates, pairs)) is not None:
        return trading
    return _on_grid(days * _DAY, _DURATIONS)


def on_calendar(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return times without their zone, and as midnights if they lie on both sides of midnight.

    London's midnights do so in UTC, where those of the summer fall on the day before.
    """
    local = times.tz_localize(None)
    hours = ((local - local.normalize()) / pd.Timedelta(hours=1)).to_numpy()
    return local.round("D") if np.ptp(hours) > 12 and np.ptp((hours + 12) % 24) <= 3 else local


def _across_clock_changes(seconds: np.ndarray, starts: pd.DatetimeIndex) -> Spacing:
    """Count steps of some hours, of which one in spring or autumn may be an hour longer or less."""
    usual = np.median(seconds)
    off = np.abs(seconds - usual) == 3600
    if usual < 2 * 3600 or not off.any():
        return _on_grid(seconds, _DURATIONS)
    days = starts[off].tz_localize(None).to_numpy().astype("datetime64[D]")
    apart = np.diff(np.unique(days)) > np.timedelta64(100, "D")
    if not (apart.all() and starts[off].month.isin([3, 4, 9, 10, 11]).all()):
        return _on_grid(seconds, _DURATIONS)
    spacing = _on_grid(np.where(off, usual, seconds), _DURATIONS)
    note = f"A step on {days[0]} differs by an hour, which was taken as a change of clocks."
    return replace(spacing, notes=(*spacing.notes, note))


def _on_grid(distances: np.ndarray, units: dict[str, float] | None) -> Spacing:
    """Take the shortest distances as one step, allowing for rounding, and count the others."""
    shortest = distances.min()
    single = distances[distances < 1.5 * shortest]
    longest = single.max()
    step = float(shortest if longest == shortest else single.mean())
    ratios = distances / step
    jumps = np.rint(np.minimum(ratios, 2.0**40))
    # A long gap is a gap whatever its length, so it need not end on the grid.
    off = (np.abs(ratios - jumps) > TOLERANCE) & (jumps <= 3)
    notes = []
    if longest > 1.02 * shortest:
        notes.append(
            f"Neighbouring times are {_in_words(shortest, units)} to {_in_words(longest, units)} "
            "apart, and were taken as evenly spaced."
        )
    misfit = None
    if off.any():
        usual = np.median(distances)
        misfit = int(np.argmax(np.abs(distances / usual - np.rint(distances / usual)) * off + off))
    elif 4 * len(single) < len(distances):
        # One stray time would otherwise shorten the step and turn all the rest into gaps.
        misfit, step = int(distances.argmin()), float(np.median(distances))
    return Spacing(jumps.astype(np.int64), _in_words(step, units), misfit, tuple(notes))


def _in_words(distance: float, units: dict[str, float] | None) -> str:
    for word, length in (units or {}).items():
        count = distance / length
        if count >= 1 and count == round(count):
            return counted(round(count), word)
    for word, length in (units or {}).items():
        if word != "week" and (distance >= length or length == 1):
            return f"{distance / length:.4g} {word}s"
    return f"{distance:.6g}"


def open_days(dates: np.ndarray) -> NDArray[np.bool_]:
    """Return which days of the week occur among `dates`, from Monday."""
    return np.bincount((dates.astype("datetime64[D]").astype(np.int64) + 3) % 7, minlength=7) > 0


def _trading_days(dates: np.ndarray, pairs: NDArray[np.intp]) -> Spacing | None:
    """Count in trading days if the same one or two days of the week never occur."""
    is_open = open_days(dates)
    if is_open.sum() not in (5, 6):
        return None
    start, end = dates[pairs], dates[pairs + 1]
    jumps = np.busday_count(start, end, weekmask=is_open)
    weekends = ((end - start).astype(np.int64) > jumps).sum()
    # One absent Saturday and Sunday speak for a weekend; any other pattern must repeat.
    usual = is_open[:5].all() and not is_open[5:].any()
    if weekends < (1 if usual else 4):
        return None
    holidays = (jumps > 1) & (jumps <= LONGEST_HOLIDAY + 1)
    closed = int((jumps[holidays] - 1).sum())
    note = "The dates are trading days: each follows the last across a weekend."
    if 0 < closed <= max(HOLIDAY_SHARE * len(dates), 2):
        first = np.busday_offset(start[holidays.argmax()], 1, weekmask=is_open)
        note = (
            "The dates are trading days: each follows the last across a weekend, and across "
            f"{counted(closed, 'absent weekday')} taken as holidays (the first is {first}). To "
            "make such a day a gap, give it a row with no value."
        )
        jumps[holidays] = 1
    return Spacing(jumps, "1 trading day", notes=(note,))
