"""The covariates that are known at times without a row, in a gap or in the future."""

from collections.abc import Container

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.covariates import days_since
from clsebayes.data.series.observations import STEP, Observations
from clsebayes.data.time.index import TimeIndex
from clsebayes.data.time.names import CYCLIC, time_part

_Values = NDArray[np.float64]


def foreseen(
    observations: Observations, time: TimeIndex, responses: Container[str], constants: bool = True
) -> dict[str, _Values]:
    """Return, on (replicate or 1, row of `time`), each covariate that its path and time settle.

    Those are the step, the time and its parts, and with `constants` what never changes in a path.
    """
    known, columns = {}, observations.columns
    blank = np.all([np.isnan(columns[x]).all(axis=0) for x in columns if x in responses], axis=0)
    for name, values in columns.items():
        if name in responses:
            continue
        if name == STEP and observations.counts_rows:
            known[name] = time.step[None].astype(np.float64)
        elif len(values) == 1 and (told := _from_time(observations, name, time)) is not None:
            known[name] = told[None]
        elif constants and (by_path := _by_path(values, observations.time, blank)) is not None:
            known[name] = by_path[:, time.path]
    return known


def _by_path(values: _Values, time: TimeIndex, blank: NDArray[np.bool_]) -> _Values | None:
    """Return the one value that a column has in each path, on all but the `blank` rows."""
    first = np.fmax.reduceat(values, time.starts, axis=1)
    return first if ((values == first[:, time.path]) | (np.isnan(values) & blank)).all() else None


def _from_time(observations: Observations, name: str, time: TimeIndex) -> _Values | None:
    """Return a column at other times, if in the data it is their time or follows a part of it."""
    own, source = observations.time, observations.sources[name]
    values = observations.columns[name][0]
    if own.times is None or time.times is None:
        return None
    calendar, dated, given = own.calendar, own.times.dtype.kind == "M", ~np.isnan(values)
    names = list(map(str, calendar.names if calendar else own.stamps.names[-1:]))
    part = time_part(source)
    if calendar and calendar.parts and source in names:
        part = calendar.parts[names.index(source)]

    def number(times: pd.Index) -> _Values | None:
        if dated and name in observations.origins:
            return days_since(times, observations.origins[name])
        if names == [source]:
            written = calendar.write(times)[0] if calendar else times
            if written.dtype.kind == "m":
                return (written / pd.Timedelta(days=1)).to_numpy(float)
            return written.to_numpy(float) if written.dtype.kind in "iuf" else None
        if calendar and dated and part in ("year", *CYCLIC):
            return calendar.part(times, part).to_numpy(float)
        return None

    if (past := number(own.times)) is None:
        return None
    # A day that has not yet come round again may be a count of days, and not the day of the month.
    if part in CYCLIC and source not in names and not (np.diff(past) < 0).any():
        return None
    if np.allclose(past[given], values[given], rtol=1e-12, atol=1e-9):
        return number(time.times)
    # The levels of a factor, or months that are counted from 0.
    by_part = pd.Series(values[given]).groupby(past[given])
    if part not in CYCLIC or by_part.nunique().max() != 1 or by_part.size().max() == 1:
        return None
    return by_part.first().reindex(number(time.times)).to_numpy(float)
