"""Telling a column of times by its name or its first cells."""

import datetime
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.spelling.dates import is_date
from clsebayes.data.spelling.names import slug
from clsebayes.data.spelling.numerals import MISSING, is_number

_WORDS = {
    "year": "year yr yyyy jahr annee ano anno jaar isoyear mmwryear epiyear",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mois mes mese maand",
    "week": "week woche semaine semana epiweek isoweek mmwrweek",
    "day": "day jour dia giorno doy",
    "hour": "hour",
    "minute": "minute",
    "date": "date datum fecha datetime timestamp ds yearmonth yyyymm yyyymmdd",
    "time": "time t zeit temps tiempo timestep timepoint period step cycle generation",
}
_PARTS = {word: part for part, words in _WORDS.items() for word in words.split()}
_QUALIFIED = re.compile(
    r"(?:(?:obs|observation|census|survey|sample|calendar|fiscal|trade|report|pcr|iso|mmwr|epi)_)?([a-z]+)"
    r"(?:_(?:no|number|index|period|step|point|time|month|ending|of_year|utc|s|sec|min|h|hr|d"
    r"|seconds|minutes|hours|days|weeks|months|years))?"
)
_LETTERS = {"M": "month", "Q": "quarter", "W": "week", "S": "half"}
# These start again and again, so they give an order only beside a year or a date.
CYCLIC = ("half", "quarter", "month", "week", "day", "hour", "minute")


def time_part(name: Hashable) -> str | None:
    """Return what a column's name says it holds, such as "year" or "date", if that is a time."""
    word = _QUALIFIED.fullmatch(slug(name))
    return _PARTS.get(word[1]) if word else None


def lettered_part(column: pd.Series | pd.Index) -> str | None:
    """Return the part of a year that labels such as M01 or Q1 count."""
    letter = re.fullmatch(r"([MQWS])\d\d?", str(column.array[0]).strip())
    return _LETTERS[letter[1]] if letter else None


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
