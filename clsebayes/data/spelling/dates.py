"""Dates, periods and times of day in their usual spellings."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from clsebayes.data.spelling.names import slug
from clsebayes.errors import DataError

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|of|de|er"
)
_CLOCK = re.compile(
    r"(?:^|[T\s,]+)(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_TOKENS = re.compile(r"[0-9]+|[^\W\d_]+")
# Numbers set apart by a delimiter are cells of a row, and those with a sign or unit are amounts.
# No year has a single digit, so 1.2.3 is a label.
_NOT_A_DATE = re.compile(
    r"[;|\t<>=~%$]|^[-+]|^[^a-zA-Z]*\d\s*[, ]\s*-?\d[^a-zA-Z]*$|^\d\d?\W\d\d?\W\d$"
)
_CJK_UNITS = str.maketrans("年月日년월일", "      ")
_SEASON = re.compile(r"(\d{4})\s?[-/\u2013]\s?(\d\d|\d{4})")
# Each layout names its tokens: Y is a year of four digits, n a shorter number, b a month's name.
_DAY_LAYOUTS = {
    "Ynn": "ymd", "Ybn": "ymd", "nbY": "dmy", "nbn": "dmy", "bnY": "mdy", "bnn": "mdy",
    "nnY": "", "nnn": "",
}  # fmt: skip
_MONTH_LAYOUTS = {"Yn": "ym", "Yb": "ym", "bY": "my", "nY": "my", "bn": "my", "nb": "ym"}
_PERIOD_LETTERS = {"q": 3, "qtr": 3, "t": 3, "m": 1, "h": 6, "s": 6}


@lru_cache(maxsize=4096)
def _tokens(text: str) -> tuple[str, tuple[int, ...]]:
    """Return the layout of a date and its numbers. A period's letter becomes its first month."""
    layout, numbers, letter = "", [], ""
    if len(text) > 40 or _NOT_A_DATE.search(text):
        return "?", ()
    if re.fullmatch("[0-9]{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    for token in _TOKENS.findall(text.translate(_CJK_UNITS)):
        word = slug(token)
        if token.isdecimal():
            layout += "Y" if len(token) == 4 else "n" if len(token) <= 2 else "?"
            numbers.append(int(token))
        elif word in _MONTHS:
            layout += "b"
            numbers.append(_MONTHS[word])
        elif not letter and (word in _PERIOD_LETTERS or word == "w"):
            letter = word
        elif not _FILLER.fullmatch(word):
            return "?", ()
    if not letter:
        return layout, tuple(numbers)
    if layout not in ("Yn", "nY"):
        return "?", ()
    year, number = numbers if layout == "Yn" else numbers[::-1]
    if letter != "w":
        return "Yb", (year, (number - 1) * _PERIOD_LETTERS[letter] + 1)
    try:
        return "Ynn", datetime.date.fromisocalendar(year, number, 1).timetuple()[:3]
    except ValueError:
        return "?", ()


def _without_clock(text: str) -> tuple[str, float, float]:
    """Return the date part of a text, its time of day and its offset from UTC, in seconds."""
    clock = _CLOCK.search(text) if ":" in text and len(text) < 80 else None
    if clock is None:
        return text, 0.0, 0.0
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = clock.groups()
    hour = int(hours) if half is None else int(hours) % 12 + 12 * (half[0] in "pP")
    offset = 0 if sign is None else 3600 * int(zone_hours) + 60 * int(zone_minutes or 0)
    elapsed = 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    return text[: clock.start()], elapsed, -offset if sign == "-" else offset


def is_date(text: str, *, with_day: bool = False) -> bool:
    """Say whether a cell is shaped like a date, or unless `with_day` a period or time of day."""
    date = _without_clock(text)[0]
    layout = _tokens(date)[0]
    if with_day:
        return layout in _DAY_LAYOUTS and "w" not in date.lower().replace("wed", "")
    return layout in _DAY_LAYOUTS or layout in _MONTH_LAYOUTS or date == "" != text


def is_month(text: str) -> bool:
    """Say whether a cell is the name of a month."""
    return _tokens(text)[0] == "b"


def is_year(text: str) -> bool:
    """Say whether a cell could be a calendar year."""
    return len(text) == 4 and text.isdecimal() and 1500 <= int(text) <= 2200


def read_dates(
    cells: Sequence[str], dayfirst: bool | None, name: object, describe: Callable[[int], str]
) -> list[pd.Index]:
    """Return the readings of text as times: day first, then month first, if both are possible."""
    if all(map(_ISO.fullmatch, cells)):
        stamps = pd.to_datetime(np.asarray(cells, dtype=object), format="ISO8601", errors="coerce")
        if not stamps.hasnans:
            return [stamps]
    if all(" days " in cell for cell in cells):
        durations = pd.to_timedelta(list(cells), errors="coerce")
        if not durations.hasnans:
            return [durations]
    if all(map(_is_season, cells)):
        return [pd.Index([int(cell[:4]) for cell in cells])]
    parts, seconds, offsets = zip(*map(_without_clock, cells), strict=True)
    clock = np.array(seconds)
    # Daily data stay on their local dates when summer time moves the offset.
    elapsed = clock - np.array(offsets) if np.ptp(clock) and np.ptp(offsets) else clock
    since_midnight = np.rint(elapsed * 1e6).astype("timedelta64[us]")
    codes, texts = pd.factorize(np.array(parts, dtype=object))
    if list(texts) == [""]:
        return [pd.TimedeltaIndex(since_midnight)]
    tokens = [_tokens(text) for text in texts]
    if all(layout == "b" for layout, _ in tokens):
        return [pd.Index(np.array([numbers[0] for _, numbers in tokens])[codes])]

    swappable = any(_DAY_LAYOUTS.get(layout) == "" for layout, _ in tokens)
    if dayfirst is None and all("." in text for text in texts):
        dayfirst = True
    orders = ["dmy", "mdy"] if dayfirst is None and swappable else ["dmy" if dayfirst else "mdy"]
    readings = [_calendar_days(tokens, order)[codes] for order in orders]
    valid = [days for days in readings if not np.isnat(days).any()]
    if not valid:
        row = int(min(map(np.isnat, readings), key=np.sum).argmax())
        raise DataError(
            f"Column {name!r} holds {cells[row]!r:.60} on {describe(row)}, which is not a time "
            "like the others. Write dates as 2024-01-31, or check dayfirst= / --dayfirst. If the "
            'rows run from oldest to newest, each one step after the last, use time="row" / '
            "--time row."
        )
    disordered = all(layout == "nnn" for layout, _ in tokens) and not any(map(_in_order, valid))
    if disordered and _in_order(_calendar_days(tokens, "ymd")[codes]):
        raise DataError(f"Column {name!r} may have its year first. Write years with four digits.")
    if len(valid) == 2 and (valid[0] == valid[1]).all():
        valid.pop()
    return [pd.DatetimeIndex(days + since_midnight) for days in valid]


def _in_order(days: np.ndarray) -> bool:
    return bool((days[1:] >= days[:-1]).all() or (days[1:] <= days[:-1]).all())


def _is_season(cell: str) -> bool:
    """Say whether a cell is like 1990/91."""
    years = _SEASON.fullmatch(cell)
    return years is not None and (int(years[1]) + 1 - int(years[2])) % 100 == 0


def _calendar_days(tokens: Sequence[tuple[str, tuple[int, ...]]], order: str) -> np.ndarray:
    fields, layouts = np.zeros((len(tokens), 3), dtype=np.int64), _DAY_LAYOUTS | _MONTH_LAYOUTS
    for at, (layout, numbers) in enumerate(tokens):
        if layout in layouts:
            given = dict(zip(layouts[layout] or order, numbers, strict=True))
            fields[at] = given["y"], given["m"], given.get("d", 1)
    if any(short := [layout in layouts and "Y" not in layout for layout, _ in tokens]):
        # Two-digit years lie in the shortest span, which ends in 1969 to 2068 as in POSIX.
        seen = np.unique(years := fields[short, 0])
        last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
        fields[short, 0] = last + (1900 if last > 68 else 2000) - (last - years) % 100
    return calendar_days(*fields.T)


def calendar_days(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return the dates of whole years, months and days, with NaT where there is no such date."""
    month = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = month.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
    real = (months >= 1) & (months <= 12) & (dates.astype("datetime64[M]") == month)
    return np.where(real & (years >= 1) & (years <= 9999), dates, np.datetime64("NaT", "D"))
