"""Columns that tell the time, as numbers, dates or durations that can be sorted."""

import datetime
import re
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.spelling.dates import calendar_days, is_date, read_dates
from clsebayes.data.spelling.names import slug
from clsebayes.data.spelling.numerals import MISSING, as_numbers, is_number
from clsebayes.errors import DataError

_WORDS = {
    "year": "year yr yyyy jahr annee ano anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mois mes mese maand",
    "week": "week woche semaine semana epiweek",
    "day": "day jour dia giorno doy",
    "hour": "hour",
    "minute": "minute",
    "date": "date datum fecha datetime timestamp ds yearmonth yyyymm yyyymmdd",
    "time": "time t zeit temps tiempo timestep timepoint period step cycle generation",
}
_PARTS = {word: part for part, words in _WORDS.items() for word in words.split()}
_QUALIFIED = re.compile(
    r"(?:(?:obs|observation|census|survey|sample|calendar|fiscal|trade|report|pcr|iso)_)?([a-z]+)"
    r"(?:_(?:no|number|index|period|step|point|time|month|ending|of_year|utc|s|sec|min|h|hr|d"
    r"|seconds|minutes|hours|days|weeks|months|years))?"
)
_NUMBERED = re.compile(r"([^\W\d]+)[ _.#]*(-?\d+)")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
# These start again and again, so they give an order only beside a year or a date.
CYCLIC = ("quarter", "month", "week", "day", "hour", "minute")


def time_part(name: Hashable) -> str | None:
    """Return what a column's name says it holds, such as "year" or "date", if that is a time."""
    word = _QUALIFIED.fullmatch(slug(name))
    return _PARTS.get(word[1]) if word else None


def says_time(name: Hashable) -> bool:
    """Say whether a column's name plainly means time."""
    return time_part(name) is not None


def absent(column: pd.Series | pd.Index) -> NDArray[np.bool_]:
    """Return which times are missing."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return np.asarray(pd.isna(column.array))
    cells = np.asarray(column, dtype=object)
    marked = [isinstance(cell, str) and cell.strip().casefold() in MISSING for cell in cells]
    return pd.isna(cells) | np.array(marked)


def holds_dates(column: pd.Series | pd.Index) -> bool:
    """Say whether a column holds dates or periods, by its type or by its first cells."""
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    cells = list(pd.Series(column.array[:20]).dropna())
    return bool(cells) and all(
        isinstance(cell, datetime.date | pd.Period)
        or (isinstance(cell, str) and _is_calendar_text(cell.strip()))
        for cell in cells
    )


def holds_years(column: pd.Series) -> bool:
    """Say whether a column counts calendar years, mostly one by one, whatever its name."""
    if column.dtype != np.int64 or len(column) < 3:
        return False
    years = column.to_numpy()
    if years.min() < 1500 or years.max() > 2200:
        return False
    jumps = np.diff(years) * np.sign(years[-1] - years[0])
    return bool(jumps.min() == 1 and np.mean(jumps == 1) >= 0.5)


def _is_calendar_text(cell: str) -> bool:
    # Labels such as 1-2-3 or 2-10 are more often codes than dates.
    plain = re.search(
        r"(?:1[5-9]|20)\d\d|\d/\d\d?/\d|\d\d\.\d\d\.\d\d|[a-z]{3}", cell, re.IGNORECASE
    )
    return plain is not None and is_date(cell) and not is_number(cell)


def read_times(
    labels: pd.Index, describe: Callable[[int], str], decimal: str | None, dayfirst: bool | None
) -> list[pd.Index]:
    """Return the times in a column with none missing: two readings if day and month may swap."""
    name = labels.name
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), name=name)
    if isinstance(labels, pd.PeriodIndex):
        return [labels.to_timestamp()]
    if labels.dtype.kind in "mM":
        return [labels]
    if labels.dtype.kind == "O":
        if isinstance(labels[0], datetime.timedelta):
            return [pd.to_timedelta(labels)]
        cells = [str(cell).strip() for cell in labels.to_numpy(dtype=object)]
        sample = cells[:: len(cells) // 50 + 1]
        if (counts := _counts(cells)) is not None:
            return [counts]
        if 2 * sum(map(is_number, sample)) <= len(sample):
            return read_dates(cells, dayfirst, name, describe)
    if labels.dtype.kind == "i":
        return [_decoded(labels.to_numpy(np.int64), name)]
    return [_decoded(as_numbers(labels, name, describe, decimal), name)]


def either_day(readings: list[pd.Index], name: str, describe: Callable[[int], str]) -> DataError:
    """Return the error for dates whose day and month could be swapped."""
    row = int(np.argmax(readings[0] != readings[1]))
    return DataError(
        f"The date in {name} on {describe(row)} could be {readings[0][row]:%d %B %Y} or "
        f"{readings[1][row]:%d %B %Y}. Read the file with dayfirst=True / --dayfirst for the "
        "first, or dayfirst=False / --no-dayfirst for the second. Or write dates as 2024-01-31."
    )


def _counts(cells: list[str]) -> pd.Index | None:
    """Return the numbers of labels such as "Day 1", "Day 2"."""
    first = _NUMBERED.fullmatch(cells[0])
    if first is None or is_date(cells[0]):
        return None
    parts = [_NUMBERED.fullmatch(cell) for cell in cells]
    numbers = [float(part[2]) for part in parts if part and part[1].lower() == first[1].lower()]
    return pd.Index(numbers) if len(numbers) == len(cells) else None


def _decoded(values: NDArray[np.float64] | NDArray[np.int64], name: Hashable) -> pd.Index:
    """Return numbers as they are, or as dates if they are codes such as 202401 or 2024.01."""
    low, high = values.min(), values.max()
    if low < 1000 or high > 22001231:
        return pd.Index(values, copy=False)
    if 10_000 < low <= high < 80_000 and time_part(name) == "date" and (values % 10 > 4).any():
        seconds = np.rint(values * 86400.0).astype("timedelta64[s]")
        return pd.DatetimeIndex(_SPREADSHEET_EPOCH + seconds)
    whole = values.dtype.kind == "i" or (values == np.rint(values)).all()
    for scale in (10, 100, 10_000):
        scaled = values if whole else values * scale
        codes = np.rint(scaled).astype(np.int64)
        years, rest = np.divmod(codes, scale)
        if years.min() < 1500 or years.max() > 2200 or np.abs(scaled - codes).max() > 1e-6:
            continue
        if scale == 10_000:
            dates = calendar_days(years, rest // 100, rest % 100) if whole else None
        elif years.min() == years.max() or rest.min() < 1:
            continue
        elif scale == 100 and rest.max() in (52, 53) and whole:
            return pd.Index(_week_numbers(years, rest))
        else:
            months = rest if scale == 100 else 3 * rest - 2
            dates = calendar_days(years, months, np.ones_like(years))
        if dates is not None and not np.isnat(dates).any():
            return pd.DatetimeIndex(dates)
    return pd.Index(values, copy=False)


def _week_numbers(years: NDArray[np.int64], weeks: NDArray[np.int64]) -> NDArray[np.int64]:
    """Count weeks across years. Calendars disagree on which years have 53, so the data decide."""
    long_years = np.unique(years[weeks == 53])
    return 52 * years + np.searchsorted(long_years, years) + weeks


def parts_of(names: Sequence[Hashable], columns: Sequence[pd.Index]) -> list[str]:
    """Return the `time_part` of each of several columns, by its type, its name or its range."""
    kinds = {"M": "date", "m": "time"}
    parts = [
        kinds.get(column.dtype.kind) or time_part(name) or "year" * bool(column.min() > 999)
        for name, column in zip(names, columns, strict=True)
    ]
    unknown = [at for at, part in enumerate(parts) if not part]
    dated = "date" in parts
    for at in reversed(unknown) if parts[-1] == "year" else unknown:
        # A count that reaches 4, or 13 to 53, is of quarters or weeks only if it is on its own.
        alone = [("quarter", 4), ("month", 12), ("week", 53), ("day", 366)] * (len(parts) == 2)
        reach = [*(alone or [("month", 12), ("day", 31)]) * (not dated), ("hour", 24)]
        fitting = [part for part, most in [*reach, ("minute", 59)] if columns[at].max() <= most]
        parts[at] = next((part for part in fitting if part not in parts), "")
    return parts


def combine(parts: Mapping[str, pd.Index], describe: Callable[[int], str]) -> pd.Index:
    """Return the time that several columns tell together, given each by its `time_part`."""
    coarse = {part: each for part, each in parts.items() if part not in ("hour", "minute", "time")}
    fine = parts.keys() - coarse.keys()
    dates = coarse.get("date")
    if "" in coarse:
        dates = None
    elif "year" in coarse and all(each.dtype.kind in "iuf" for each in coarse.values()):
        whole = {part: np.asarray(each).astype(np.int64) for part, each in coarse.items()}
        years = whole["year"]
        if whole.keys() == {"year", "week"} and not fine:
            return pd.Index(_week_numbers(years, whole["week"]))
        if whole.keys() == {"year", "day"}:
            first = np.ones_like(years)
            dates = calendar_days(years, first, first) + (whole["day"] - 1).astype("timedelta64[D]")
        else:
            months = whole.get("month", 3 * whole.get("quarter", np.ones_like(years)) - 2)
            dates = calendar_days(years, months, whole.get("day", np.ones_like(years)))
        if np.isnat(dates).any():
            raise DataError(
                f"The {', '.join(coarse)} on {describe(int(np.isnat(dates).argmax()))} do not make "
                "a date. Correct them, or name one column of times with time= / --time."
            )
    if (
        dates is None
        or dates.dtype.kind != "M"
        or any(parts[part].dtype.kind == "M" for part in fine)
    ):
        raise DataError(
            "Several columns make one time only as a year with its quarter, month, week or day, or "
            "as a date with its time of day. Name one column with time= / --time."
        )
    stamps = pd.DatetimeIndex(dates)
    for part in fine:
        unit = "min" if part == "minute" else "h"
        each = parts[part]
        stamps += each if each.dtype.kind == "m" else pd.to_timedelta(each, unit=unit)
    return stamps
