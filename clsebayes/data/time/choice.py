"""Choosing the columns that tell the time and the path of each row."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, combinations

import numpy as np
import pandas as pd

from clsebayes.data.series.containers import REPLICATE, Table
from clsebayes.data.spelling.names import is_row_names
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time import names
from clsebayes.data.time.calendars import annual_rows, read_clock
from clsebayes.data.time.index import ONE_BY_ONE, Rows, TimeIndex, joined
from clsebayes.data.time.names import CYCLIC, absent, holds_dates, time_part
from clsebayes.data.time.spacing import Spacing, find_spacing, ticks_of
from clsebayes.data.time.steps import AS_THEY_STAND, agree, in_order, name_of
from clsebayes.errors import DataError
from clsebayes.reporting.text import counted

ROW_ORDER = "row"
_WITHIN_YEAR = ["month", "week", "quarter", "half"]
_CYCLES = {"quarter": (4,), "month": (12,), "week": (52, 53), "day": (5, 7), "hour": (24,)}
_NO_TIME = (
    "No column was recognised as time, so each row is one step after the last; time= / --time "
    "names one."
)
Columns = Sequence[int]


def index_of(
    table: Table,
    time: list[int] | None = None,
    group: Columns = (),
    responses: Columns = (),
    used: Columns = (),
) -> TimeIndex:
    """Return the order of the rows, their times and their steps.

    Columns go by position: `time` and `group` are those that the user named, and `used` all that
    the model reads. An empty `time` is the order of the rows. Times that cannot be used are no
    error here, since many models need none: the rows keep their order, and have the `fault`.
    """
    notes, guesses, own_index = [], [], table.frame.index
    clocks = _clocks(table, group, responses, used) if time is None else [time] if time else []
    if not group and len(table.levels) > 1:
        spare = [at for at in table.levels if at not in (clocks[0] if clocks else [])]
        replicate = [at for at in spare if table.names[at] == REPLICATE]
        if replicate or len(spare) == 1:
            group = (replicate or spare)[:1]
            notes.append(f"Each value of {table.names[group[0]]!r} is a path of its own.")
    paths = table.together(group) if group else None
    by_time = partial(_by_time, table, paths, group, responses)
    # A column that is only guessed to be the time does not displace the table's own index.
    guessed = False
    if clocks:
        indexes = [by_time([table.labels(at) for at in clock]) for clock in clocks]
        chosen, index = _best_clock(table, clocks, indexes)
        guessed = not time and not any(_labels_rows(table, at, used) for at in chosen)
        if not time and chosen[0] not in table.levels:
            name = name_of(index.stamps)
            guesses.append(f"Time is taken from {name}; time= / --time chooses another column.")
    elif time is None and (counter := _counter(table, paths)) is not None:
        index = by_time([counter])
        guessed = counter is not own_index
    else:
        index = _by_rows(own_index, paths)
        spare_columns = len(table.names) > len({*used, *group}) and not table.levels
        if time is None and spare_columns and isinstance(own_index, pd.RangeIndex):
            guesses.append(_NO_TIME)
    fault = index.fault
    if paths is not None and index.groups and index.groups.labels.hasnans:
        place = RowNames(table.frame)(int(paths.isna().argmax()))
        message = f"The group {paths.name!r} is missing on {place}. Fill it in on every row."
        fault = partial(str, message)
    return replace(
        index,
        table_order=bool(guessed or fault or not index.calendar),
        table_index=own_index[index.positions] if guessed and paths is None else None,
        notes=(*notes, *index.notes),
        step_notes=(*guesses, *index.step_notes),
        fault=fault,
    )


def _labels_rows(table: Table, at: int, used: Columns) -> bool:
    """Say whether a column plainly labels the rows: an index, a spare time, or dates in use."""
    if at in used and at not in table.levels:
        return table.column(at).dtype.kind == "M"
    return at in table.levels or time_part(table.names[at]) is not None


def _time_parts(table: Table, taken: Columns, used: Columns) -> dict[int, str]:
    """Return the `time_part` of each column that has one, by its name or by its cells."""
    parts, dtypes = {}, table.frame.dtypes.tolist()
    for at, name in enumerate(table.names):
        # A covariate T that goes up and down is a temperature.
        temperature = name == "T" and at in used and not table.column(at).is_monotonic_increasing
        if at in taken or temperature:
            continue
        part = time_part(name)
        if (at in table.levels or dtypes[at].kind in "MOU") and part in (None, *CYCLIC):
            part = "date" if holds_dates(table.column(at)) else part
        if part == "time" and "year" in map(time_part, table.names):
            part = names.lettered_part(table.column(at)) or part
        if part is not None:
            parts[at] = part
    return parts


def _clocks(table: Table, group: Columns, responses: Columns, used: Columns) -> list[list[int]]:
    """Return the columns, alone or together, that may tell the time, the likeliest first."""
    index, last, taken = table.frame.index, len(table.names) - 1, (*group, *responses)
    if last < 0 or (index.nlevels == 1 and holds_dates(index)):
        return [[last]] if table.levels else []
    parts = _time_parts(table, taken, used)
    if len(table.levels) == 1 and parts.get(last) not in (None, *CYCLIC) and index.is_unique:
        return [[last]]
    years = [at for at, part in parts.items() if part == "year"][:1]
    undated = years and len(parts) > 1 and "date" not in parts.values()
    if undated and joined([table.labels(at) for at in (*group, *years)]).is_unique:
        # With one row a year, the month and the day only say when the count was made.
        parts = {at: part for at, part in parts.items() if part not in CYCLIC}
    together = _date_in_parts(table, {part: at for at, part in reversed(parts.items())})
    clocks = [together] if together else []
    for at in sorted(parts, key=lambda at: parts[at] != "date"):
        # A season that the model reads, such as the month, comes round again.
        count = table.column(at).nunique() if at in used and parts[at] in _CYCLES else 0
        seasonal = count in _CYCLES.get(parts[at], ()) and count < len(index)
        if not seasonal and at not in together:
            clocks.append([at])
    if clocks:
        return clocks
    if table.levels and last not in (*group, *used) and table.column(last).dtype.kind in "iufm":
        return [[last]]
    return [[0]] if 0 not in taken and names.holds_years(table.column(0)) else []


def _date_in_parts(table: Table, column_of: dict[str, int]) -> list[int]:
    """Return the columns that make one time, if several do: a year or a date, and its parts."""
    within_year = [part for part in _WITHIN_YEAR if part in column_of][:1]
    if within_year != ["week"] and "day" in column_of:
        within_year.append("day")
    calendar = ["date"] if "date" in column_of else ["year", *within_year]
    clock: list[str] = [part for part in ("hour", "minute") if part in column_of]
    if not clock and {"date", "time"} <= column_of.keys():
        clock = ["time"] if table.column(column_of["time"]).dtype.kind in "Om" else []
    several = calendar[0] in column_of and len(calendar + clock) > 1
    return [column_of[part] for part in calendar + clock] if several else []


def _best_clock(
    table: Table, clocks: list[list[int]], indexes: list[TimeIndex]
) -> tuple[list[int], TimeIndex]:
    """Return the clock that has a grid, provided that any other that has one agrees with it."""
    regular = [index for index in indexes if not (index.fault or index.uneven)]
    for clock, index in zip(clocks, indexes, strict=True):
        if index in regular and (rivals := [x for x in regular[1:] if not agree(index, x)]):
            message = (
                f"Both {name_of(index.stamps)} and {name_of(rivals[0].stamps)} could be the time, "
                "and they differ in their order or their gaps. Choose with time= / --time."
            )
            return clock, replace(index, fault=partial(str, message))
        # A fault in the dates must not be hidden by a plain count of the rows beside them.
        if index in regular or time_part(table.names[clock[0]]) == "date":
            return clock, index
    return clocks[0], indexes[0]


def _counter(table: Table, paths: pd.Index | None) -> pd.Index | None:
    """Return an index without a name, or a first column of row names, if it looks like time."""
    labels = table.frame.index
    if labels.nlevels > 1:
        return None
    if holds_dates(labels) or labels.dtype.kind == "m":
        return labels
    if isinstance(labels, pd.RangeIndex) and labels.step == 1:
        if not (table.names and is_row_names(table.names[0])):
            return None
        labels = table.labels(0)
    interleaved = (np.diff(_unsorted(labels, paths).path) < 0).any()
    if labels.dtype.kind not in "iuf" or not labels.is_unique or interleaved:
        return None
    years = labels.is_monotonic_decreasing and labels[-1] > 1500 and len(labels) < labels[0] < 2200
    return labels if labels.is_monotonic_increasing or years else None


def _unsorted(stamps: pd.Index, paths: pd.Index | None, rows: Rows | None = None) -> TimeIndex:
    """Return the user's `rows`, or else all, with the paths numbered as they first appear."""
    stamps = stamps if rows is None else stamps[rows]
    step = np.arange(len(stamps))
    if paths is None:
        return TimeIndex(step, np.zeros_like(step), stamps, order=rows)
    path, labels = (paths if rows is None else paths[rows]).factorize(use_na_sentinel=False)
    return TimeIndex(step, path.astype(np.int64), stamps, labels.rename(paths.name), order=rows)


def _as_they_stand(stamps: pd.Index, paths: pd.Index | None) -> TimeIndex:
    """Return the rows of each path in the user's order."""
    index = _unsorted(stamps, paths)
    return index if paths is None else index.take(np.argsort(index.path, kind="stable"))


def _by_rows(labels: pd.Index, paths: pd.Index | None) -> TimeIndex:
    """Take each row as one step after the last. Labels that rise can still be continued."""
    index = _as_they_stand(labels, paths)
    if paths is not None:
        steps = pd.Index(index.step)
        return replace(index, stamps=steps, times=steps, spacing=ONE_BY_ONE)
    if isinstance(labels, pd.RangeIndex):
        return replace(index, times=labels, spacing=Spacing(size=labels.step))
    rising = labels.dtype.kind in "iufmM" and labels.is_monotonic_increasing and labels.is_unique
    if rising and len(labels) > 1:
        return replace(index, times=labels, spacing=find_spacing(labels, index.pairs))
    return index


def _by_time(
    table: Table, paths: pd.Index | None, group: Columns, responses: Columns, clock: list[pd.Index]
) -> TimeIndex:
    stamps = joined(clock)
    try:
        rows, notes = _timed_rows(table, clock, responses)
        kept = [column if rows is None else column[rows] for column in clock]
        readings = read_clock(kept, RowNames(table.frame, rows), table.decimal, table.dayfirst)
        index = in_order(_unsorted(stamps, paths, rows), readings, RowNames(table.frame))
    except DataError as error:
        return replace(_as_they_stand(stamps, paths), fault=partial(str, str(error)))
    notes += [
        f"{column.name!r} was read as the {part}."
        for column, part in zip(clock, readings[0].parts, strict=False)
        if part not in ("date", "time", time_part(column.name))
    ]
    if index.fault:
        fault = partial(_telling_apart, table, index, group, responses)
        index = replace(_in_table_order(index), fault=fault)
    return replace(index, notes=(*notes, *index.notes)) if notes else index


def _in_table_order(index: TimeIndex) -> TimeIndex:
    """Return rows whose times repeat in the table's order, or in its reverse if that is time's.

    They may be several series, one under another, whose neighbours a sort would part.
    """
    assert index.times is not None
    for direction in (1, -1):
        order = np.lexsort((direction * index.positions, index.path))
        if (np.diff(ticks_of(index.times)[order])[index.pairs] >= 0).all():
            return index.take(order)
    # A month or an hour that comes round again does not say what follows the last.
    cyclic = index.times.dtype.kind != "M" and time_part(index.stamps.names[-1]) in CYCLIC
    index = replace(index, times=None if cyclic else index.times, notes=())
    return index.take(np.lexsort((index.positions, index.path)))


def _timed_rows(
    table: Table, clock: list[pd.Index], responses: Columns
) -> tuple[Rows | None, list[str]]:
    """Return the rows that have a time, or None for all, with notes on the others."""
    timeless, annual = np.logical_or.reduce([absent(x) for x in clock]), annual_rows(clock)
    left_out = {}
    if timeless.any():
        empty = np.all([absent(table.column(at)) for at in responses] or [~timeless], axis=0)
        if (needed := timeless & (~empty | timeless.all())).any():
            raise DataError(
                f"The time in {name_of(joined(clock))} is missing on "
                f"{RowNames(table.frame)(int(needed.argmax()))}. Fill it in or remove the row. "
                f"{AS_THEY_STAND}"
            )
        left_out["no time and no response"] = timeless
    if annual.any() and not (timeless | annual).all():
        left_out["a figure for the whole year"] = annual
    notes = [f"Left out {counted(rows.sum(), 'row')} with {why}." for why, rows in left_out.items()]
    return (np.flatnonzero(~np.any([*left_out.values()], axis=0)) if notes else None), notes


def _telling_apart(table: Table, index: TimeIndex, group: Columns, used: Columns) -> str:
    """Say that times repeat, and name the fewest columns of labels that part the series."""
    assert index.fault is not None
    rows, keys = index.positions, pd.DataFrame({-1: pd.factorize(index.times)[0]})
    spare = []
    for at in [*group, *range(min(len(table.names), 30))]:
        column = table.column(at).iloc[rows]
        keys[at], levels = pd.factorize(column.to_numpy(object))
        whole = column.dtype.kind != "f" or (column % 1 == 0).all()
        label = whole and 1 < len(levels) <= len(rows) / 2 and not column.hasnans
        if label and at not in (*group, *used) and not time_part(table.names[at]):
            spare.append(at)
    spare = sorted(spare, key=lambda at: table.column(at).dtype.kind in "iuf")[:8]
    for more in chain.from_iterable(combinations(spare, size) for size in (1, 2, 3, 4)):
        chosen = [*group, *more]
        # A covariate can make the rows differ too, but it leaves many of them on their own.
        alone = (~keys.duplicated(chosen, keep=False)).mean()
        if alone < 0.1 and not keys.duplicated([-1, *chosen]).any():
            listed = ",".join(str(table.names[at]) for at in chosen)
            return (
                f"{index.fault()} If the rows are of several series, tell them apart with "
                f'group="{listed}" / --group {shlex.quote(listed)}.'
            )
    return (
        f"{index.fault()} Correct or remove one. If they are of different series, add a column "
        "that tells these apart, and name it with group= / --group."
    )
