"""Columns that tell the time, read as numbers, dates or durations, and written again."""

import datetime
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.spelling.dates import calendar_days, is_date, read_dates
from clsebayes.data.spelling.numerals import as_numbers, is_number
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time.names import lettered_part, time_part
from clsebayes.errors import DataError

Describe = Callable[[int], str]

_NUMBERED = re.compile(r"([^\W\d]+)[ _.#]*(-?\d+)")
_YEAR_WEEK = re.compile(r"\d{4}\W?[Ww]\d\d?")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_WEEK = np.timedelta64(7, "D")
_YEARS_AHEAD = 500
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}
# Statistical offices list a year's average or total as one more month, quarter or half.
_ANNUAL = re.compile(r"(?:\d{4}\W?)?(?:M13|Q0?5|S03|ann(?:ual\b.*)?)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Weeks:
    """A numbering of weeks: the day on which week 1 `starts`, in each year from the `first`."""

    first: int
    starts: NDArray[np.datetime64]

    @classmethod
    def of(cls, years: NDArray[np.int64], weeks: NDArray[np.int64], name: str) -> "Weeks":
        """Return the numbering that the data follow: ISO's, the CDC's (MMWR), or their own.

        Week 1 has the 4th of January, and begins on Monday for ISO and on Sunday for MMWR. So the
        two give 53 weeks to different years. If both fit, the columns' `name` decides.
        """
        first = int(years.min())
        span = np.arange(first, years.max() + _YEARS_AHEAD)
        fourths = (span - 1970).astype("datetime64[Y]") + np.timedelta64(3, "D")
        days = ("Sun", "Mon") if "mmwr" in name or "epi" in name else ("Mon", "Sun")
        standards = [np.busday_offset(fourths, 0, "backward", weekmask=day) for day in days]
        long = np.isin(span[:-1], years[weeks == 53])
        turns = np.isin(span[:-1], years[weeks == 52]) & np.isin(span[1:], years[weeks == 1])

        def skipped(starts: NDArray[np.datetime64]) -> float:
            """Count the weeks 53 that the data would lack, if they have none that cannot be."""
            expected = np.diff(starts) > 52 * _WEEK
            return np.inf if (long & ~expected).any() else int((expected & turns & ~long).sum())

        starts = min(standards, key=skipped)
        # Data that skip week 53 wherever it is due give 52 weeks to every year.
        if skipped(starts) > (len(span) if long.any() else 0):
            starts = starts[0] + _WEEK * np.append(0, np.cumsum(52 + long))
        return cls(first, starts)

    def dates(self, years: NDArray[np.int64], weeks: NDArray[np.int64]) -> NDArray[np.datetime64]:
        """Return the first day of each week, with NaT where there is no such week."""
        dates = self.starts[years - self.first] + _WEEK * (weeks - 1)
        return np.where((weeks >= 0) & (weeks <= 53), dates, np.datetime64("NaT", "D"))

    def numbers(self, dates: pd.DatetimeIndex) -> dict[str, NDArray[np.int64]]:
        """Return the "year" and the "week" of each date."""
        days = dates.to_numpy().astype("datetime64[D]")
        year = np.maximum(np.searchsorted(self.starts, days, side="right") - 1, 0)
        return {"year": self.first + year, "week": (days - self.starts[year]) // _WEEK + 1}


@dataclass(frozen=True, eq=False)
class Calendar:
    """The user's columns of time, and the times that they tell.

    Attributes
    ----------
    parts
        What each of several columns holds, such as "year" and "month".
    weeks
        The numbering of the weeks, if the columns count any.
    encode
        Turns times into the periods or codes of a single column.
    """

    columns: Sequence[pd.Index]
    times: pd.Index
    parts: Sequence[str] = ()
    weeks: Weeks | None = None
    encode: Callable[[pd.Index], object] | None = None

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    def part(self, times: pd.DatetimeIndex, part: str) -> pd.Index:
        """Return the year, the month or another `time_part` of each of `times`."""
        if self.weeks and part in ("year", "week"):
            return pd.Index(self.weeks.numbers(times)[part])
        if part in ("date", "time"):
            return times.normalize() if part == "date" else times - times.normalize()
        if part in _MONTHS_IN:
            numbers = (times.month - 1) // _MONTHS_IN[part] + 1
        elif part == "day" and "day" in self.parts and "month" not in self.parts:
            numbers = times.day_of_year
        else:
            numbers = times.isocalendar().week if part == "week" else getattr(times, part)
        return pd.Index(np.asarray(numbers, dtype=np.int64))

    def write(self, times: pd.Index) -> list[pd.Index]:
        """Return `times` in the user's columns. Dates that were text stay dates."""
        if not self.parts:
            return [pd.Index(self.encode(times) if self.encode else times, name=self.names[0])]
        written = []
        for own, part in zip(self.columns, self.parts, strict=True):
            column = self.part(times, part)
            if own.dtype.kind == "O" and part != "date":
                texts = dict(zip(self.part(self.times, part), own, strict=True))
                column = pd.Index([texts.get(value, value) for value in column])
            written.append(column.rename(own.name))
        return written

    def time_of(self, label: object) -> object:
        """Return the time of one label, which is a tuple if it has several parts."""
        parts = label if isinstance(label, tuple | list) else [label]
        return self.read([pd.Index([part]) for part in parts])[0]

    def read(self, columns: Sequence[pd.Index]) -> pd.Index:
        """Return the times that further labels tell: dates, or columns like the user's own."""
        own, kind = self.columns[0], self.times.dtype.kind
        unlike = DataError(f"{columns[0][0]} is no time like the data's, such as {own[0]}.")
        spelt = own.dtype == columns[0].dtype and (own.dtype.kind == "O" or self.encode)
        if len(columns) == 1 and (self.parts or not spelt):
            times = read_clock(columns, RowNames())[0].times
            if times.dtype.kind == "M" != kind and time_part(own.name) == "year":
                return times.year
            if times.dtype.kind != kind and {times.dtype.kind, kind} & {"m", "M"}:
                raise unlike
            if kind == "M":
                zone = self.times.tz
                times = times.tz_convert(zone) if times.tz and zone else in_zone(times, zone)
            if self.weeks:
                return pd.DatetimeIndex(self.weeks.dates(*self.weeks.numbers(times).values()))
            return times
        if len(columns) != len(self.columns):
            raise DataError(f"A time like the data's has {len(self.columns)} parts.")
        # Read after the data's own labels, they follow the same conventions.
        joined = [x.append(y).rename(x.name) for x, y in zip(self.columns, columns, strict=True)]
        for reading in read_clock(joined, lambda row: f"its row {row + 1 - len(own)}"):
            shifts = reading.times[: len(own)] - self.times
            if shifts.nunique() == 1:
                return reading.times[len(own) :] - shifts[0]
        raise unlike


def in_zone(local: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Return the same times on the wall clock of `zone`, also where that skips or repeats them."""
    summer = np.ones(len(local), dtype=bool)
    return local.tz_localize(None).tz_localize(zone, summer, nonexistent="shift_forward")


def annual_rows(columns: Sequence[pd.Index]) -> NDArray[np.bool_]:
    """Mark the rows that sum up a year among its periods, as M13 and 201913 do."""
    first = columns[0]
    if len(columns) == 1 and first.dtype.kind == "i" and time_part(first.name) == "date":
        years, months = np.divmod(first.to_numpy(), 100)
        return (months == 13) & (months.max() == 13 and 1500 < years.min() < years.max() < 2200)
    annual = np.zeros(len(first), dtype=bool)
    for column in columns:
        if column.inferred_type in ("string", "categorical", "mixed"):
            totals = [x for x in column.unique() if _ANNUAL.fullmatch(str(x).strip())]
            # Q5 and S03 may also be among many that are simply numbered.
            if len(columns) > 1 or all(str(label)[:4].isdecimal() for label in totals):
                annual |= column.isin(totals)
    return annual


def read_clock(
    columns: Sequence[pd.Index],
    describe: Describe,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> list[Calendar]:
    """Read one or several columns with no time missing: in two ways if day and month may swap."""
    readings = [_read_column(column, describe, decimal, dayfirst) for column in columns]
    if len(columns) == 1:
        return readings[0]
    parts = _parts_of(columns, [reading[0].times for reading in readings])
    name, calendars = " ".join(str(column.name).lower() for column in columns), []
    for choice in [0, -1][: max(map(len, readings))]:
        told = {part: each[choice].times for part, each in zip(parts, readings, strict=True)}
        times, weeks = _combine(told, name, describe)
        calendars.append(Calendar(columns, times, parts, weeks))
    return calendars


def _read_column(
    labels: pd.Index, describe: Describe, decimal: str | None, dayfirst: bool | None
) -> list[Calendar]:
    name = labels.name
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), name=name)
    plain = Calendar([labels], labels)
    if isinstance(labels, pd.PeriodIndex):
        encode = partial(pd.PeriodIndex, freq=labels.freq)
        return [replace(plain, times=labels.to_timestamp(), encode=encode)]
    if labels.dtype.kind in "mM":
        return [plain]
    if labels.dtype.kind == "O":
        if isinstance(labels[0], datetime.timedelta):
            return [replace(plain, times=pd.to_timedelta(labels))]
        cells = [str(cell).strip() for cell in labels.to_numpy(dtype=object)]
        sample = cells[:: len(cells) // 50 + 1]
        if (counts := _counts(cells)) is not None:
            return [replace(plain, times=counts)]
        if all(map(_YEAR_WEEK.fullmatch, cells)):
            years, numbers = np.array([re.findall(r"\d+", cell) for cell in cells], np.int64).T
            weeks = Weeks.of(years, numbers, str(name).lower())
            if not np.isnat(dates := weeks.dates(years, numbers)).any():
                return [replace(plain, times=pd.DatetimeIndex(dates), weeks=weeks)]
        if 2 * sum(map(is_number, sample)) <= len(sample):
            return [replace(plain, times=x) for x in read_dates(cells, dayfirst, name, describe)]
    if labels.dtype.kind == "i":
        return [_decoded(labels, labels.to_numpy(np.int64))]
    return [_decoded(labels, as_numbers(labels, name, describe, decimal))]


def either_day(readings: list[Calendar], name: str, describe: Describe) -> DataError:
    """Return the error for dates whose day and month could be swapped."""
    first, second = (reading.times for reading in readings)
    row = int(np.argmax(first != second))
    return DataError(
        f"The date in {name} on {describe(row)} could be {first[row]:%d %B %Y} or "
        f"{second[row]:%d %B %Y}. Read the file with dayfirst=True / --dayfirst for the "
        "first, or dayfirst=False / --no-dayfirst for the second. Or write dates as 2024-01-31."
    )


def _counts(cells: list[str]) -> pd.Index | None:
    """Return the numbers of labels such as "Day 1", "Day 2"."""
    first = _NUMBERED.fullmatch(cells[0])
    if first is None or is_date(cells[0]):
        return None
    parts = [_NUMBERED.fullmatch(cell) for cell in cells]
    numbers = [int(part[2]) for part in parts if part and part[1].lower() == first[1].lower()]
    return pd.Index(numbers) if len(numbers) == len(cells) else None


def _decoded(labels: pd.Index, values: NDArray[np.float64] | NDArray[np.int64]) -> Calendar:
    """Read numbers as they are, or as dates if they are codes such as 202401 or 2024.01."""
    low, high, name = values.min(), values.max(), labels.name
    if 10_000 < low <= high < 80_000 and time_part(name) == "date" and (values % 10 > 4).any():
        seconds = np.rint(values * 86400.0).astype("timedelta64[s]")
        return Calendar([labels], pd.DatetimeIndex(_SPREADSHEET_EPOCH + seconds), encode=_serials)
    whole = values.dtype.kind == "i" or bool((values == np.rint(values)).all())
    for scale in (10, 100, 10_000) if 1000 <= low <= high <= 22001231 else ():
        scaled = values if whole else values * scale
        codes, weeks = np.rint(scaled).astype(np.int64), None
        years, rest = np.divmod(codes, scale)
        if years.min() < 1500 or years.max() > 2200 or np.abs(scaled - codes).max() > 1e-6:
            continue
        if scale == 10_000:
            dates = calendar_days(years, rest // 100, rest % 100) if whole else None
        elif years.min() == years.max() or rest.min() < 1:
            continue
        elif scale == 100 and rest.max() in (52, 53) and whole:
            weeks = Weeks.of(years, rest, str(name).lower())
            dates = weeks.dates(years, rest)
        else:
            months = rest if scale == 100 else 3 * rest - 2
            dates = calendar_days(years, months, np.ones_like(years))
        if dates is not None and not np.isnat(dates).any():
            encode = partial(_codes, scale, whole, weeks)
            return Calendar([labels], pd.DatetimeIndex(dates), weeks=weeks, encode=encode)
    return Calendar([labels], pd.Index(values, copy=False))


def _serials(dates: pd.DatetimeIndex) -> pd.Index:
    return (dates - _SPREADSHEET_EPOCH) / pd.Timedelta(days=1)


def _codes(scale: int, whole: bool, weeks: Weeks | None, dates: pd.DatetimeIndex) -> pd.Index:
    rest = {10: dates.quarter, 100: dates.month, 10_000: 100 * dates.month + dates.day}[scale]
    years, rest = weeks.numbers(dates).values() if weeks else (dates.year, rest)
    codes = pd.Index(scale * years + rest, dtype=np.int64)
    return codes if whole else codes / scale


def _parts_of(labels: Sequence[pd.Index], columns: Sequence[pd.Index]) -> list[str]:
    """Return the `time_part` of each of several columns, by its type, letter, name or range."""
    kinds = {"M": "date", "m": "time"}
    parts = [
        kinds.get(column.dtype.kind)
        or lettered_part(given)
        or time_part(given.name)
        or "year" * bool(column.min() > 999)
        for given, column in zip(labels, columns, strict=True)
    ]
    dated = "date" in parts
    # A "period" beside a year is a part of it, where a "time" beside a day is the time of day.
    if sorted(parts) == ["time", "year"] and columns[parts.index("time")].dtype.kind != "m":
        parts[parts.index("time")] = ""
    unknown = [at for at, part in enumerate(parts) if not part]
    for at in reversed(unknown) if parts[-1] == "year" else unknown:
        # A count that reaches 4, or 13 to 53, is of quarters or weeks only if it is on its own.
        alone = [("quarter", 4), ("month", 12), ("week", 53), ("day", 366)] * (len(parts) == 2)
        reach = [*(alone or [("month", 12), ("day", 31)]) * (not dated), ("hour", 24)]
        fitting = [part for part, most in [*reach, ("minute", 59)] if columns[at].max() <= most]
        parts[at] = next((part for part in fitting if part not in parts), "")
    return parts


def _combine(
    parts: Mapping[str, pd.Index], name: str, describe: Describe
) -> tuple[pd.Index, Weeks | None]:
    """Return the time that several columns tell together, given each by its `time_part`."""
    coarse = {part: each for part, each in parts.items() if part not in ("hour", "minute", "time")}
    fine = {part: each for part, each in parts.items() if part not in coarse}
    dates, weeks = coarse.get("date", pd.Index([])), None
    if "year" in coarse and all(each.dtype.kind in "iuf" for each in coarse.values()):
        whole = {part: np.asarray(each).astype(np.int64) for part, each in coarse.items()}
        years, first = whole["year"], np.ones_like(whole["year"])
        if whole.keys() == {"year", "week"}:
            weeks = Weeks.of(years, whole["week"], name)
            dates = weeks.dates(years, whole["week"])
        elif whole.keys() == {"year", "day"}:
            dates = calendar_days(years, first, first) + (whole["day"] - 1).astype("timedelta64[D]")
        else:
            starts = (size * (whole[x] - 1) + 1 for x, size in _MONTHS_IN.items() if x in whole)
            dates = calendar_days(years, next(starts, first), whole.get("day", first))
    if "" in coarse or dates.dtype.kind != "M" or any(x.dtype.kind == "M" for x in fine.values()):
        raise DataError(
            "Several columns make one time only as a year with its quarter, month, week or day, or "
            "as a date with its time of day. Name one column with time= / --time."
        )
    if pd.isna(dates).any():
        raise DataError(
            f"The {', '.join(coarse)} on {describe(int(pd.isna(dates).argmax()))} do not make a "
            "date. Correct them, or name one column of times with time= / --time."
        )
    stamps = pd.DatetimeIndex(dates)
    for part, each in fine.items():
        unit = "min" if part == "minute" else "h"
        stamps += each if each.dtype.kind == "m" else pd.to_timedelta(each, unit=unit)
    return stamps, weeks
