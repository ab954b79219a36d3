"""Covariates that are given as dates or durations, which a model reads as days."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like

from clsebayes.data.series.containers import numpy_backed
from clsebayes.data.spelling.source import show
from clsebayes.data.time.calendars import Describe, either_day, read_clock
from clsebayes.data.time.names import absent, holds_dates

_DAY = pd.Timedelta(days=1)


class Days(NamedTuple):
    """A column in days, and the date from which it counts unless it held durations."""

    values: NDArray[np.float64]
    origin: pd.Timestamp | None


def in_days(
    values: Any,
    name: Hashable,
    describe: Describe,
    dayfirst: bool | None = None,
    origin: pd.Timestamp | None = None,
) -> Days | None:
    """Return durations in days, dates as days since `origin` or their first, or else None."""
    listed = isinstance(values, list | tuple) and not any(map(is_list_like, values))
    if not listed and (getattr(values, "ndim", 0) != 1 or values.dtype.kind not in "mMOU"):
        return None
    column = numpy_backed(pd.Index(values, name=name))
    if column.dtype.kind == "m":
        return Days((column / _DAY).to_numpy(float), None)
    if column.dtype.kind != "M":
        rows = np.flatnonzero(~absent(column))
        if not holds_dates(column[rows]):
            return None
        readings = read_clock([column[rows]], lambda at: describe(rows[at]), None, dayfirst)
        if len(readings) > 1:
            raise either_day(readings, repr(name), lambda at: describe(rows[at]))
        column = pd.Index(pd.Series(readings[0].times, rows).reindex(range(len(column))))
    if column.dtype.kind != "M" or column.isna().all():
        return None
    origin = column.min() if origin is None else origin
    return Days(days_since(column, origin), origin)


def days_since(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> NDArray[np.float64]:
    """Return the days from `origin`: whole ones if all share its time of day, as clocks change."""
    if dates.tz is not None and origin.tz is not None:
        dates = dates.tz_convert(origin.tz)
    days = ((dates.tz_localize(None) - origin.tz_localize(None)) / _DAY).to_numpy(float)
    if dates.tz is None or origin.tz is None or not np.nansum(days % 1):
        return days
    return ((dates - origin) / _DAY).to_numpy(float)


def days_note(name: Hashable, origin: pd.Timestamp | None) -> str:
    """Say what a model reads for a column of dates or durations."""
    since = "" if origin is None else f" since its first date, {show(origin.tz_localize(None))}"
    return f"The model reads {name!r} as days{since}."
