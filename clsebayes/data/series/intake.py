"""The door through which all data in memory enter."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.series.across import as_series
from clsebayes.data.series.categories import Factor, levels_of, listed_columns
from clsebayes.data.series.containers import Table, as_array, as_frame, as_series_array, is_table
from clsebayes.data.series.covariates import days_note, in_days
from clsebayes.data.series.observations import STEP, TIME, Observations
from clsebayes.data.spelling.names import find_column, is_row_names, require_column, slug
from clsebayes.data.spelling.numerals import as_numbers, holds_numbers
from clsebayes.data.spelling.source import RowNames, source_of
from clsebayes.data.time.calendars import Describe
from clsebayes.data.time.choice import ROW_ORDER, index_of
from clsebayes.data.time.index import Rows, TimeIndex
from clsebayes.data.time.names import holds_years, time_part
from clsebayes.data.time.steps import in_paths
from clsebayes.errors import DataError, OptionError
from clsebayes.reporting.text import counted, listed


@dataclass(frozen=True)
class _Request:
    """What a model reads, and the `response`, `time` and `group` that the user gave to `fit`.

    Attributes
    ----------
    responses, covariates, factors
        The model's names for what it reads. A covariate "step" that the data lack is each row's
        position in time.
    strict
        Whether a table must have columns named as `responses`, none being guessed.
    reserved
        Names that the model reads but not from the data, such as "e". Such a column gets a note.
    clocked
        Whether the covariate "t" is the time itself, in days if that is dates.
    origins
        The date from which a covariate counts days, if not its own first.
    """

    responses: Sequence[str]
    covariates: Sequence[str] = ()
    factors: Sequence[Factor] = ()
    response: Sequence[Hashable] | None = None
    time: str | Sequence[str] | None = None
    group: str | Sequence[str] | None = None
    strict: bool = False
    reserved: Sequence[str] = ()
    clocked: bool = False
    origins: Mapping[str, pd.Timestamp] = field(default_factory=dict)


def as_observations(data: Any, *, response: Any = None, **wanted: Any) -> Observations:
    """Return the columns of `fit`'s data that a `_Request` wants, checked and sorted."""
    if response is not None:
        response = [response] if np.isscalar(response) else list(response)
    request = _Request(response=response, **wanted)
    if response is not None and len(response) != len(request.responses):
        raise OptionError(
            f"response= / --response names {counted(len(response), 'column')}, but the model has "
            f"{counted(len(request.responses), 'response')}: {', '.join(request.responses)}."
        )
    return _read(data, request)


def find_factor(data: Any, columns: Any) -> Factor:
    """Return the factor that one or several `columns` make in `data`, with its levels."""
    labels = []
    for series in data if _are_paths(data, 1) else [data]:
        table = Table(as_frame(series, "y"))
        places = _named_columns(columns, table.names, "by= or random=")
        labels.append(table.together(places))
    factor = Factor(tuple(str(table.names[at]) for at in places), levels_of(labels))
    if not factor.levels:
        raise DataError(f"{factor.name!r} is missing on every row, so it has no levels.")
    return factor


def _read(data: Any, request: _Request) -> Observations:
    responses = request.responses
    if _are_paths(data, len(responses)):
        return _join_paths(data, request)
    if isinstance(data, dict) and data and _is_series_by_time(data):
        data = pd.Series(data, dtype=object).rename_axis("time")
    bare = request.group is None and request.time in (None, ROW_ORDER)
    if isinstance(data, pd.Series) and len(responses) == 1:
        name, index = responses[0] if data.name is None else data.name, data.index
        counts = isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1
        if bare and counts and index.name is None:
            return _from_columns([data], [name], request)
        request = replace(request, response=[name])
    elif not (is_table(data) or isinstance(data, pd.Series) or hasattr(data, "coords")):
        data = as_series_array(data)
        if bare and data.shape[1] == len(responses) and len(request.response or ()) < 2:
            return _from_columns(list(data.T), responses, request)
        if request.response is request.time is request.group is None:
            raise DataError(
                f"The data have {data.shape[1]} columns, but the model has {len(responses)} "
                f"({', '.join(responses)}). An array is read as (time, component). Pass a "
                "DataFrame to name the columns, or a list of series for several paths."
            )
    frame = as_frame(data, responses[0] if responses else "y")
    if not is_table(data):
        request = replace(request, strict=False)
        own = [name for name in frame.columns if name not in getattr(data, "coords", frame)]
        if len(own) == len(responses) and set(own) != set(responses):
            request = replace(request, response=request.response or own)
    try:
        return _from_table(Table(frame), request)
    except DataError as error:
        if (source := source_of(frame)) is None or not source.choice:
            raise
        raise DataError(" ".join([str(error), *source.choice])) from None


def _is_series_by_time(data: Mapping[Any, Any]) -> bool:
    return not any(isinstance(key, str) or hasattr(x, "__len__") for key, x in data.items())


def _are_paths(data: Any, components: int) -> bool:
    """Say whether `data` are a list of series, and not a list of one series' rows."""
    first = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(first, Mapping):
        return all(np.ndim(column) for column in first.values())
    if isinstance(first, str | bytes) or not hasattr(first, "__len__"):
        return False
    depth = as_array(first).ndim
    if components > 1 or depth != 1:
        return depth > 1
    return any(not hasattr(series, "__len__") or len(series) != 1 for series in data)


def _from_columns(values: list[Any], names: Sequence[Hashable], request: _Request) -> Observations:
    """Read responses that come with nothing else, without the cost of a table."""
    if not len(values[0]):
        raise DataError("The data have no rows.")
    time, describe = TimeIndex.of_rows(len(values[0])), RowNames()
    columns, sources = {}, {}
    for role, name, column in zip(request.responses, names, values, strict=True):
        columns[role], sources[role] = as_numbers(column, name, describe)[None], str(name)
    for role in request.covariates:
        if role != STEP and not (role == TIME and request.clocked):
            raise DataError(
                f"The model reads {role!r}, but the data hold only the response. Pass a DataFrame "
                f"or a dict with a column {role!r}, or give {role!r} a starting value if it is a "
                "parameter."
            )
        columns[role], sources[role] = time.step[None].astype(np.float64), role
    return Observations(columns, time, sources, describe)


def _from_table(table: Table, request: _Request) -> Observations:
    if not len(table.frame):
        raise DataError("The data have no rows.")
    notes = [] if table.source is None else list(table.source.notes)
    wanted, stated = request.response or request.responses, request.response is not None
    lacking = wanted and all(find_column(name, table.names) is None for name in wanted)
    if lacking and (turned := as_series(table, wanted, request.covariates, request.time, stated)):
        table, request = Table(turned[0]), replace(request, response=wanted)
        notes += turned[1]
    names = table.names
    by = {x.covariate: _named_columns(x.columns, names, "by= / --by") for x in request.factors}
    places = {
        role: require_column(role, names, "the model")
        for role in request.covariates
        if role not in by and (role != STEP or find_column(STEP, names) is not None)
        if role != TIME or TIME in names or not request.clocked
    }
    used = [*places.values(), *(at for factor in by.values() for at in factor)]
    group = _named_columns(request.group, names, "group= / --group")
    time = _time_columns(request.time, names)
    responses = _response_columns(table, request, {*used, *group, *(time or ())}, notes)
    places = dict(zip(request.responses, responses, strict=True)) | places
    notes += [
        f"The model's {word!r} is its own quantity, and not the column {name!r}. If you meant the "
        "column, rename it."
        for word in request.reserved
        for at, name in enumerate(names)
        if slug(name) == slug(word) and at not in places.values()
    ]

    index = index_of(table, time, group, responses, [*responses, *used])
    describe = partial(index.describe, table.frame)
    columns, sources = {}, {}
    origins: dict[str, pd.Timestamp] = {}
    for role, at in places.items():
        values = table.column(at) if index.order is None else table.column(at).take(index.order)
        given = values, names[at], describe, table.dayfirst, request.origins.get(role)
        if role not in request.responses and (days := in_days(*given)):
            values = days.values
            origins |= {} if days.origin is None else {role: days.origin}
            notes.append(days_note(names[at], days.origin))
        columns[role] = as_numbers(values, names[at], describe, table.decimal)[None]
        sources[role] = str(names[at])
        notes += [] if table.source is None else table.source.column_notes.get(sources[role], [])
    for factor in request.factors:
        labels = table.together(by[factor.covariate]).take(index.positions)
        columns[factor.covariate] = factor.positions(labels, describe)[None]
        sources[factor.covariate] = factor.name
    if index.groups and index.groups.labels.hasnans:
        notes.append(f"The rows on which {index.groups.labels.name!r} is missing make one group.")
    if STEP in request.covariates and STEP not in places:
        columns[STEP], sources[STEP] = index.step[None].astype(np.float64), STEP
    if request.clocked:
        times = _clock(table, index, request, {*places.values(), *group}, columns.get(TIME))
        if times is not None:
            sources[TIME] = str(index.axis.name or TIME)
            days = in_days(times, sources[TIME], describe, None, request.origins.get(TIME))
            columns[TIME] = np.array(days.values if days else times, dtype=np.float64, ndmin=2)
            origins |= {TIME: days.origin} if days and days.origin is not None else {}
            notes += [days_note(sources[TIME], days.origin)] if days else []
    return Observations(columns, index, sources, describe, (*notes, *index.notes), origins)


def _clock(
    table: Table, index: TimeIndex, request: _Request, used: set[int], column: Any
) -> pd.Index | None:
    """Return the times for differential equations, or None if the `column` "t" holds them."""
    if index.fault and index.axis.dtype.kind not in "iufmM":  # times may repeat, but must be read
        raise DataError(index.fault())
    if column is not None:
        if request.time not in (None, ROW_ORDER) and index.axis.name != TIME:
            raise DataError(
                f"The equations call the time 't', but the time is {index.axis.name!r} and there "
                "is a column 't' as well. Rename that column."
            )
        return None
    spare = [x for at, x in enumerate(table.frame) if at not in used and not is_row_names(x)]
    if (index.calendar is None or index.axis.name == STEP) and request.time is None and spare:
        raise DataError(
            f"Differential equations need the times. Name their column, such as {spare[0]!r}, with "
            "time= / --time, or give time='row' if each row is one unit."
        )
    times = index.axis if index.calendar or request.time is None else None
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    return pd.Index(index.step) if times is None else times


def _named_columns(given: Any, names: Sequence[Hashable], option: str) -> list[int]:
    """Return the positions of a column, of a list of them, or of several with commas between."""
    if given is None:
        return []
    if isinstance(given, str | tuple) and (at := find_column(given, names)) is not None:
        return [at]
    several = given.split(",") if isinstance(given, str) else listed_columns(given, option)
    return list(dict.fromkeys(require_column(name, names, option) for name in several))


def _time_columns(time: Any, names: Sequence[Hashable]) -> list[int] | None:
    """Return the positions of the time columns: none for row order, None if not stated."""
    if isinstance(time, str) and time == ROW_ORDER and find_column(time, names) is None:
        return []
    return None if time is None else _named_columns(time, names, "time= / --time")


def _response_columns(
    table: Table, request: _Request, taken: set[int], notes: list[str]
) -> list[int]:
    """Return the responses' columns: as chosen, by name, or the only numbers with no other use."""
    names, source, count = table.names, table.source, len(request.responses)
    own = names[: table.frame.shape[1]]
    if request.response is not None:
        return [require_column(name, names, "response= / --response") for name in request.response]
    if request.strict and (source is None or source.named or len(own) > count):
        return [require_column(name, names, "the response") for name in request.responses]
    named = [find_column(name, own) for name in request.responses]
    if None not in named:
        return [at for at in named if at is not None]
    free = [at for at in range(len(own)) if at not in taken and holds_numbers(table.column(at))]
    if len(free) > count and free[0] == 0 and holds_years(table.column(0)):
        free.pop(0)
    free = [at for at in free if not (at in named or time_part(own[at]) or is_row_names(own[at]))]
    if len(free) != named.count(None):
        raise DataError(
            f"The model needs {counted(named.count(None), 'column')} of numbers for its response, "
            f"but the data have {len(free)} to spare (columns: "
            f"{listed([repr(own[at]) for at in free or range(len(own))], 20)}). Choose with "
            "response= / --response. If the columns are the times of a series, give that time a "
            "name with time= / --time."
        )
    chosen = [free.pop(0) if at is None else at for at in named]
    if len(own) > count + len(taken):
        notes.append(f"The response is {', '.join(repr(own[at]) for at in chosen)}.")
    return chosen


def _describe_in_series(describers: Sequence[Describe], starts: Rows, row: int) -> str:
    number = int(np.searchsorted(starts, row, side="right")) - 1
    return f"{describers[number](row - starts[number])} of series {number + 1}"


def _join_paths(data: Sequence[Any], request: _Request) -> Observations:
    parts = []
    for number, series in enumerate(data, 1):
        try:
            parts.append(_read(series, request))
        except DataError as error:
            raise DataError(f"In series {number} of {len(data)}: {error}") from None
    if len(parts) == 1:
        return parts[0]
    dated = {role for part in parts for role in part.origins}
    if dated and not request.origins:
        # Dates count from the first of all the series.
        first = {x: min(part.origins[x] for part in parts if x in part.origins) for x in dated}
        return _join_paths(data, replace(request, origins=first))
    starts = np.cumsum([0, *(len(part.step) for part in parts)])
    describe = partial(_describe_in_series, [part.describe for part in parts], starts)
    time = in_paths([part.time for part in parts], describe)
    columns = {name: np.hstack([part.columns[name] for part in parts]) for name in parts[0].columns}
    if all(part.counts_rows for part in parts):
        columns[STEP] = time.step[None].astype(np.float64)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return Observations(columns, time, parts[0].sources, describe, notes, request.origins)
