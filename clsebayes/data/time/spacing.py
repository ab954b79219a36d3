"""A series' own frequency, and the number of steps between its times."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.time.calendars import in_zone
from clsebayes.reporting.text import counted

# Months of 28 to 31 days and weeks of 6 to 8 days lie within this share of one step.
TOLERANCE = 0.15
# Weekdays in a row that a holiday may close, and the share of all weekdays that holidays take.
LONGEST_HOLIDAY = 4
HOLIDAY_SHARE = 0.1
# The most steps into which the usual distance between uneven times is divided.
_FINEST = 31
_DAY = 86400.0
_ONE_DAY, _ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_DURATIONS = {"week": 7 * _DAY, "day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = {"year": 12.0, "quarter": 3.0, "month": 1.0}
_UNITS = {"second": _DURATIONS, "day": _DURATIONS, "month": _MONTHS}


@dataclass(frozen=True, eq=False)
class Spacing:
    """The length of one step, and the steps from each row to the next in its path.

    Attributes
    ----------
    scale, size
        One step is `size` of a "number", "second", "day", "month" or "trading day". Where the times
        fit no grid it is their mean distance.
    distances, jumps
        For each pair of neighbours, their distance on that scale and in steps. Over 1 is a gap.
    misfit
        The first pair that is not a whole number of steps apart, if there is one.
    unit
        One step in words.
    midnights, month_ends
        Whether the times stand for the nearest midnight, and whether each ends its month.
    week, holidays
        The days of the week that trade, from Monday, and the future dates that do not.
    """

    scale: str = "number"
    size: float = 1.0
    distances: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    jumps: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    misfit: int | None = None
    unit: str = "1"
    notes: tuple[str, ...] = ()
    midnights: bool = False
    month_ends: bool = False
    week: tuple[bool, ...] = ()
    holidays: tuple[np.datetime64, ...] = ()

    def after(self, times: pd.Index, steps: NDArray[np.int64]) -> pd.Index:
        """Return the time that lies so many `steps` after each of `times`."""
        if self.scale == "number" and times.dtype.kind == "f":
            return times + self.size * steps
        if self.scale == "second":
            unit, ticks = ("ns", 1e9) if times.unit == "ns" else ("us", 1e6)
            return times + np.rint(ticks * self.size * steps).astype(f"timedelta64[{unit}]")
        ahead = np.rint(self.size * steps).astype(np.int64)
        if self.scale == "number":
            return times + ahead
        dates = _dates(times, self.midnights)
        later, months = dates + ahead * _ONE_DAY, dates.astype("datetime64[M]")
        if self.scale == "month":
            starts = months + ahead * _ONE_MONTH
            ends = starts + _ONE_MONTH - _ONE_DAY
            later = ends if self.month_ends else np.minimum(starts + (dates - months), ends)
        elif self.week:
            later = np.busday_offset(dates, ahead, "backward", self.week, list(self.holidays))
        return in_zone(times.tz_localize(None) + (later - dates), times.tz)

    def position(self, times: pd.Index) -> NDArray[np.float64]:
        """Return `times` in steps. Those of one day or month are within the tolerance."""
        if self.scale in ("number", "second"):
            return ticks_of(times) / _TICKS.get(getattr(times, "unit", ""), 1) / self.size
        dates = _dates(times, self.midnights)
        whole = dates.astype("datetime64[M]") if self.scale == "month" else dates
        length = np.timedelta64(31 if self.scale == "month" else 1, "D")
        within = (times.tz_localize(None).to_numpy() - whole) / length
        return (whole.astype(np.int64) + 0.1 * within) / self.size

    def trading_on(self, times: pd.DatetimeIndex) -> "Spacing":
        """Return trading days with the few weekdays that are absent among `times` as holidays."""
        dates = _dates(times, self.midnights)
        absent = np.setdiff1d(np.arange(dates.min(), dates.max(), _ONE_DAY), dates)
        absent = absent[np.is_busday(absent, self.week)]
        return replace(self, holidays=tuple(absent)) if _few(len(absent), len(dates)) else self

    def refined(self) -> "Spacing | None":
        """Return the longest step that divides every distance, where one step does so only roughly.

        Surveys 2, 3 and 5 years apart lie on a grid of years, though no two are neighbours on it.
        """
        scale, distances = self.scale, self.distances
        exact = np.allclose(distances, self.size * self.jumps, rtol=1e-9, atol=0)
        if (exact and self.misfit is None) or self.week or distances.max() > 1e12:
            return None
        years = distances / {"day": 365.25, "month": 12}.get(scale, np.inf)
        if years.min() > 0.5 and np.abs(years - np.rint(years)).max() <= TOLERANCE:
            scale, distances = "month", 12 * np.rint(years)
        size = np.gcd.reduce(np.rint(distances * 1e6).astype(np.int64)) / 1e6
        if self.misfit is not None:
            usable = np.median(distances) <= _FINEST * size
        else:  # What lies within the tolerance of a step is only jitter.
            usable = scale != "second" and TOLERANCE * self.size < size and scale == self.scale
        if not usable:
            return None
        jumps, unit = np.rint(distances / size).astype(np.int64), _in_words(size, scale)
        grid = Spacing(scale, size, distances, jumps, unit=unit)
        return replace(grid, midnights=self.midnights, month_ends=self.month_ends)


def ticks_of(times: pd.Index) -> np.ndarray:
    """Return numbers that sort and subtract as the times do."""
    return times.asi8 if times.dtype.kind in "mM" else times.to_numpy()


def _dates(times: pd.DatetimeIndex, midnights: bool) -> NDArray[np.datetime64]:
    local = times.tz_localize(None)
    return (local.round("D") if midnights else local).to_numpy().astype("datetime64[D]")


def find_spacing(times: pd.Index, pairs: NDArray[np.intp]) -> Spacing:
    """Return the spacing of rising times, between each row in `pairs` and the next."""

    def apart(values: np.ndarray) -> np.ndarray:
        return values[pairs + 1] - values[pairs]

    if times.dtype.kind not in "mM":
        return _on_grid(apart(times.to_numpy()), "number")
    seconds = apart(times.asi8) / _TICKS[times.unit]
    if times.dtype.kind == "m":
        return _on_grid(seconds, "second")
    if seconds.min() < 0.8 * _DAY:
        return _across_clock_changes(seconds, times[pairs])

    ticks = times.tz_localize(None).asi8 % (int(_DAY) * _TICKS[times.unit])
    hours = ticks / (3600 * _TICKS[times.unit])
    # In UTC, London's midnights of the summer fall on the day before.
    midnights = bool(np.ptp(hours) > 12 and np.ptp((hours + 12) % 24) <= 3)
    dates = _dates(times, midnights)
    days = apart(dates.astype(np.int64))
    if days.min() == 0 or (seconds.min() > 1.2 * _DAY and np.ptp(hours) > 6 and not midnights):
        return _on_grid(seconds, "second")
    spacing = _trading_days(dates, pairs) if days.min() == 1 else None
    if days.min() >= 25 and (days % 28).any():
        months = dates.astype("datetime64[M]")
        distances = apart(months.astype(np.int64))
        if np.ptp((dates - months).astype(np.int64)) <= 7 and distances.min() > 0:
            ends = bool((dates + _ONE_DAY == months + _ONE_MONTH).all())
            spacing = replace(_on_grid(distances, "month"), month_ends=ends)
    return replace(spacing or _on_grid(days, "day"), midnights=midnights)


def _across_clock_changes(seconds: np.ndarray, starts: pd.DatetimeIndex) -> Spacing:
    """Count steps of some hours, of which one in spring or autumn may be an hour longer or less."""
    usual = np.median(seconds)
    off = np.abs(seconds - usual) == 3600
    days = _dates(starts[off], midnights=False)
    rare = (np.diff(np.unique(days)) > 100 * _ONE_DAY).all()
    in_season = starts[off].month.isin([3, 4, 9, 10, 11]).all()
    if not (usual >= 2 * 3600 and off.any() and rare and in_season):
        return _on_grid(seconds, "second")
    spacing = _on_grid(np.where(off, usual, seconds), "second")
    note = f"A step on {days[0]} differs by an hour, which was taken as a change of clocks."
    return replace(spacing, notes=(*spacing.notes, note))


def _on_grid(distances: np.ndarray, scale: str) -> Spacing:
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
            f"Neighbouring times are {_in_words(shortest, scale)} to {_in_words(longest, scale)} "
            "apart, and were taken as evenly spaced."
        )
    misfit = None
    if off.any():
        usual = np.median(distances)
        misfit = int(np.argmax(np.abs(distances / usual - np.rint(distances / usual)) * off + off))
    elif 4 * len(single) < len(distances):
        # One stray time would otherwise shorten the step and turn all the rest into gaps.
        misfit, step = int(distances.argmin()), float(np.median(distances))
    size, unit = step if misfit is None else float(distances.mean()), _in_words(step, scale)
    return Spacing(scale, size, distances, jumps.astype(np.int64), misfit, unit, tuple(notes))


def _in_words(distance: float, scale: str) -> str:
    units = _UNITS.get(scale, {})
    distance *= _DAY if scale == "day" else 1
    for word, length in units.items():
        count = distance / length
        if count >= 1 and count == round(count):
            return counted(round(count), word)
    for word, length in units.items():
        if word != "week" and (distance >= length or length == 1):
            return f"{distance / length:.4g} {word}s"
    return f"{distance:.6g}"


def _few(holidays: int, days: int) -> bool:
    return 0 < holidays <= max(HOLIDAY_SHARE * days, 2)


def _trading_days(dates: np.ndarray, pairs: NDArray[np.intp]) -> Spacing | None:
    """Count in trading days if the same one or two days of the week never occur."""
    is_open = np.bincount((dates.astype(np.int64) + 3) % 7, minlength=7) > 0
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
    note = "The dates are trading days: each follows the last across a weekend"
    if _few(closed, len(dates)):
        first = np.busday_offset(start[holidays.argmax()], 1, weekmask=is_open)
        note += (
            f", and across {counted(closed, 'absent weekday')} taken as holidays (the first is "
            f"{first}). To make such a day a gap, give it a row with no value"
        )
        jumps[holidays] = 1
    steps = Spacing("trading day", 1, jumps.astype(float), jumps, unit="1 trading day")
    return replace(steps, notes=(f"{note}.",), week=tuple(is_open.tolist()))
