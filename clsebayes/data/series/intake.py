"""The door through which all data in memory enter."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.across import as_series
from clsebayes.data.series.categories import Factor, levels_of, listed_columns
from clsebayes.data.series.containers import as_array, as_frame, is_xarray, labelled_frame
from clsebayes.data.series.covariates import days_note, days_since, read_covariate
from clsebayes.data.series.observations import STEP, Observations
from clsebayes.data.series.replicates import as_replicates
from clsebayes.data.series.table import Table
from clsebayes.data.spelling.names import find_column, is_row_names, require_column, slug
from clsebayes.data.spelling.numerals import as_numbers, holds_numbers
from clsebayes.data.spelling.source import RowNames, source_of
from clsebayes.data.time.choice import ROW_ORDER, index_of
from clsebayes.data.time.index import TimeIndex
from clsebayes.data.time.names import holds_years, time_part
from clsebayes.data.time.steps import in_paths
from clsebayes.errors import DataError, OptionError
from clsebayes.reporting.text import counted

__all__ = ["STEP", "as_observations", "as_replicates", "find_factor"]

_BY_POSITION = RowNames()


def as_observations(
    data: Any,
    *,
    responses: Sequence[str],
    covariates: Sequence[str] = (),
    response: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    strict: bool = False,
    reserved: Sequence[str] = (),
    factors: Sequence[Factor] = (),
) -> Observations:
    """Return the columns that a model reads, checked and sorted by path and time.

    Parameters
    ----------
    data
        A list, array, Series, DataFrame, mapping of columns, DataArray or Dataset. A list of
        series, or a dimension named "replicate", gives several independent paths.
    responses, covariates
        The model's names for what it reads. A covariate "step" that the data lack is each
        row's position in time.
    response
        The user's column for each of `responses`. By default the column of that name, or else
        the only numeric column that has no other part.
    time
        The column of times, several that make a date together, or "row" for the order of the
        rows. By default the index, a column whose name says time, or the order of the rows.
    group
        The column that tells independent paths apart, or several that do so together.
    strict
        Whether a table must have columns named as `responses`, none being guessed.
    reserved
        Names that the model reads but does not take from the data, such as "e" for its errors. A
        column of such a name gets a note.
    factors
        The covariates that are positions among the levels of a column.
    """
    chosen = _chosen_columns(response, responses)
    if isinstance(data, list | tuple) and data and _are_paths(data, len(responses)):
        options: dict[str, Any] = {"response": response, "strict": strict}
        options |= {"responses": responses, "covariates": covariates, "time": time, "group": group}
        return _join_paths(data, options | {"reserved": reserved, "factors": factors})

    if isinstance(data, dict) and data and _is_series_by_time(data):
        data = pd.Series(data, dtype=object).rename_axis("time")

    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, pd.Series):
        name = responses[0] if data.name is None else data.name
        if len(responses) == 1 and time is None and group is None and _is_positional(data.index):
            return _from_columns([data], [name], responses, covariates)
        frame, strict = data.to_frame(name), False
        chosen = [name] if len(responses) == 1 else chosen
    elif is_xarray(data, "DataArray"):
        frame, strict = labelled_frame(data, responses[0]), False
        own = [name for name in frame.columns if name not in data.coords]
        if len(own) == len(responses) and set(own) != set(responses):
            chosen = chosen or own
    elif _is_table(data):
        frame = as_frame(data)
    else:
        array = _series_array(data)
        if array.shape[1] == len(responses) and group is None and time in (None, ROW_ORDER):
            if chosen is None or len(responses) == 1:
                return _from_columns(list(array.T), responses, responses, covariates)
        elif chosen is None and time is None and group is None:
            raise DataError(
                f"The data have {array.shape[1]} columns, but the model has {len(responses)} "
                f"({', '.join(responses)}). An array is read as (time, component). Pass a "
                "DataFrame to name the columns, or a list of series for several paths."
            )
        frame, strict = pd.DataFrame(array), False
    try:
        return _from_frame(
            frame, responses, covariates, chosen, time, group, strict, reserved, factors
        )
    except DataError as error:
        if (source := source_of(frame)) is None or not source.choice:
            raise
        raise DataError(" ".join([str(error), *source.choice])) from None


def find_factor(data: Any, columns: Any) -> Factor:
    """Return the factor that one or several `columns` make in `data`, with its levels."""
    several = isinstance(data, list | tuple) and data and _are_paths(data, 1)
    found = []
    for each in data if several else [data]:
        if isinstance(each, pd.Series):
            each = each.to_frame()
        elif is_xarray(each, "DataArray"):
            each = labelled_frame(each, "y")
        elif not isinstance(each, pd.DataFrame):
            each = as_frame(each) if _is_table(each) else pd.DataFrame(_series_array(each))
        table = Table.of(each)
        places = _named_columns(columns, table.names, "by= / --by")
        found.append(table.together(places))
    factor = Factor(tuple(str(table.names[at]) for at in places), levels_of(found))
    if not factor.levels:
        raise DataError(f"{factor.name!r} is missing on every row, so it has no levels for by=.")
    return factor


def _named_columns(given: Any, names: Sequence[Hashable], option: str) -> list[int]:
    """Return the positions of a column, of a list of them, or of several with commas between."""
    if isinstance(given, str | tuple) and (at := find_column(given, names)) is not None:
        return [at]
    listed = given.split(",") if isinstance(given, str) else listed_columns(given, option)
    return list(dict.fromkeys(require_column(name, names, option) for name in listed))


def _chosen_columns(response: Any, responses: Sequence[str]) -> list[Hashable] | None:
    if response is None:
        return None
    chosen = [response] if np.isscalar(response) else list(response)
    if len(chosen) != len(responses):
        raise OptionError(
            f"response= / --response names {counted(len(chosen), 'column')}, but the model has "
            f"{counted(len(responses), 'response')}: {', '.join(responses)}."
        )
    return chosen


def _is_positional(index: pd.Index) -> bool:
    plain = isinstance(index, pd.RangeIndex) and index.name is None
    return plain and index.start == 0 and index.step == 1


def _is_series_by_time(data: Mapping[Any, Any]) -> bool:
    return not any(isinstance(key, str) or hasattr(each, "__len__") for key, each in data.items())


def _is_table(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], Mapping)
    return isinstance(data, Mapping) or (hasattr(data, "to_pandas") and hasattr(data, "columns"))


def _are_paths(data: Sequence[Any], components: int) -> bool:
    first = data[0]
    if isinstance(first, Mapping):
        return all(np.ndim(column) for column in first.values())
    if isinstance(first, str | bytes) or not hasattr(first, "__len__"):
        return False
    depth = as_array(first).ndim
    if components > 1 or depth != 1:
        return depth > 1
    return any(not hasattr(each, "__len__") or len(each) != 1 for each in data)


def _series_array(data: Any) -> NDArray[Any]:
    array = as_array(data)
    if array.ndim not in (1, 2):
        what = f"have the shape {array.shape}" if array.ndim else f"are {data!r:.80}"
        raise DataError(
            f"The data {what}, but a series is a list, array or table with one row for each time."
        )
    return array[:, None] if array.ndim == 1 else array


def _check_rows(rows: int) -> None:
    if not rows:
        raise DataError("The data have no rows.")


def _from_columns(
    values: Sequence[Any],
    names: Sequence[Hashable],
    responses: Sequence[str],
    covariates: Sequence[str],
) -> Observations:
    rows = len(values[0])
    _check_rows(rows)
    step = np.arange(rows, dtype=np.int64)
    columns, sources = {}, {}
    for role, name, column in zip(responses, names, values, strict=True):
        columns[role] = as_numbers(column, name, _BY_POSITION)[None]
        sources[role] = str(name)
    for role in covariates:
        if role != STEP:
            raise DataError(
                f"The model reads {role!r}, but the data hold only the response. Pass a DataFrame "
                f"or a dict with a column {role!r}, or give {role!r} a starting value if it is a "
                "parameter."
            )
        columns[role], sources[role] = step[None].astype(np.float64), STEP
    return Observations(columns, TimeIndex.of_rows(rows), sources, _BY_POSITION)


def _from_frame(
    frame: pd.DataFrame,
    responses: Sequence[str],
    covariates: Sequence[str],
    chosen: Sequence[Hashable] | None,
    time: str | Sequence[str] | None,
    group: str | Sequence[str] | None,
    strict: bool,
    reserved: Sequence[str],
    factors: Sequence[Factor],
) -> Observations:
    _check_rows(len(frame))
    table, wanted = Table.of(frame), chosen or responses
    turned: list[str] = []
    lacking = wanted and all(find_column(name, table.names) is None for name in wanted)
    if lacking and (series := as_series(table, wanted, covariates, time, bool(chosen))):
        (frame, turned), chosen = series, wanted
        table = Table.of(frame)
    names, column, source = table.names, table.column, table.source
    own = names[: frame.shape[1]]
    by = {each.covariate: _named_columns(each.columns, names, "by= / --by") for each in factors}
    found = {
        role: require_column(role, names, "the model")
        for role in covariates
        if role not in by and (role != STEP or find_column(STEP, names) is not None)
    }
    sorting = [at for each in by.values() for at in each]
    group_at = [] if group is None else _named_columns(group, names, "group= / --group")
    time_at = _time_columns(time, names)
    notes = [*(() if source is None else source.notes), *turned]

    if chosen is not None:
        used = [require_column(name, names, "response= / --response") for name in chosen]
    elif strict and (source is None or source.named or len(own) > len(responses)):
        used = [require_column(name, names, "the response") for name in responses]
    else:
        named = [find_column(name, own) for name in responses]
        used = [at for at in named if at is not None]
        if len(used) < len(responses):
            taken = {*found.values(), *(time_at or ()), *group_at, *sorting}
            free = [at for at in range(len(own)) if at not in taken and holds_numbers(column(at))]
            if len(free) > len(responses) and free[0] == 0 and holds_years(column(0)):
                free.pop(0)
            guessed = _guess_responses(
                [at for at in free if at not in used], own, named.count(None)
            )
            used = [guessed.pop(0) if at is None else at for at in named]
            if len(own) > len(responses) + len(taken):
                notes.append(f"The response is {', '.join(repr(own[at]) for at in used)}.")
    found = dict(zip(responses, used, strict=True)) | found
    notes += [
        f"The model's {word!r} is its own quantity, and not the column {name!r}. If you meant the "
        "column, rename it."
        for word in reserved
        for at, name in enumerate(names)
        if slug(name) == slug(word) and at not in found.values()
    ]

    index = index_of(table, time_at, group_at, used, [*found.values(), *sorting])
    describe = RowNames(frame, index.order, index.labels)
    columns = {}
    origins: dict[str, pd.Timestamp] = {}
    for role, at in found.items():
        values = column(at) if index.order is None else column(at).take(index.order)
        if role in responses:
            columns[role] = as_numbers(values, names[at], describe, table.decimal)[None]
            continue
        numbers, days = read_covariate(values, names[at], describe, table.decimal, table.dayfirst)
        columns[role] = numbers[None]
        if days:
            origins |= {} if days.origin is None else {role: days.origin}
            notes.append(days_note(names[at], days.origin))
    sources = {role: str(names[at]) for role, at in found.items()}
    if source is not None:
        notes += [note for name in sources.values() for note in source.column_notes.get(name, ())]
    for factor in factors:
        labels = table.together(by[factor.covariate]).take(index.positions)
        columns[factor.covariate] = factor.positions(labels, describe)[None]
        sources[factor.covariate] = factor.name
    if index.groups and index.groups.labels.hasnans:
        notes.append(f"The rows on which {index.groups.labels.name!r} is missing make one group.")
    if STEP in covariates and STEP not in found:
        columns[STEP], sources[STEP] = index.step[None].astype(np.float64), STEP
    return Observations(columns, index, sources, describe, (*notes, *index.notes), origins)


def _time_columns(time: Any, names: Sequence[Hashable]) -> list[int] | None:
    """Return the positions of the time columns: none for row order, None if not stated."""
    if time is None:
        return None
    if np.isscalar(time):
        if (at := find_column(time, names)) is not None:
            return [at]
        if time == ROW_ORDER:
            return []
        time = str(time).split(",")
    return [require_column(name, names, "time= / --time") for name in time]


def _guess_responses(numeric: list[int], names: Sequence[Hashable], wanted: int) -> list[int]:
    free = [at for at in numeric if not time_part(names[at]) and not is_row_names(names[at])]
    if len(free) == wanted:
        return free
    shown = free or range(len(names))
    listed = ", ".join(repr(names[at]) for at in shown[:20]) + (", ..." if len(shown) > 20 else "")
    if len(free) > wanted:
        cause = f"The response could be any of the columns {listed}"
    else:
        cause = (
            f"The model needs {counted(wanted, 'column')} of numbers for its response, but the "
            f"data have {len(free)} to spare (columns: {listed})"
        )
    raise DataError(
        f"{cause}. Choose with response= / --response. If the columns are the times of a "
        "series, give that time a name with time= / --time."
    )


def _describe_in_series(
    describers: Sequence[Callable[[int], str]], starts: NDArray[np.int64], row: int
) -> str:
    number = int(np.searchsorted(starts, row, side="right")) - 1
    return f"{describers[number](row - starts[number])} of series {number + 1}"


def _counted_from(part: Observations, role: str, first: pd.Timestamp) -> Observations:
    """Return a series whose dates count from the `first` of all the series."""
    own = part.origins.get(role, first)
    days = part.columns[role] + days_since(pd.DatetimeIndex([own]), first)
    said, now = (days_note(part.sources[role], each) for each in (own, first))
    notes = tuple(now if note == said else note for note in part.notes)
    columns, origins = {**part.columns, role: days}, {**part.origins, role: first}
    return replace(part, columns=columns, origins=origins, notes=notes)


def _join_paths(data: Sequence[Any], options: Mapping[str, Any]) -> Observations:
    parts = []
    for number, each in enumerate(data):
        try:
            parts.append(as_observations(each, **options))
        except DataError as error:
            raise DataError(f"In series {number + 1} of {len(data)}: {error}") from None
    if len(parts) == 1:
        return parts[0]
    for role in {role for part in parts for role in part.origins}:
        first = min(part.origins[role] for part in parts if role in part.origins)
        parts = [_counted_from(part, role, first) for part in parts]
    starts = np.cumsum([0, *(len(part.step) for part in parts)])
    describe = partial(_describe_in_series, [part.describe for part in parts], starts)
    time = in_paths([part.time for part in parts], describe)
    columns = {
        name: np.concatenate([part.columns[name] for part in parts], axis=1)
        for name in parts[0].columns
    }
    if all(part.counts_rows for part in parts):
        columns[STEP] = time.step[None].astype(np.float64)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(parts[0], columns=columns, time=time, describe=describe, notes=notes)
