"""Choosing the columns that tell the time and the path of each row."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, combinations

import numpy as np
import pandas as pd

from clsebayes.data.series.categories import Groups
from clsebayes.data.series.containers import REPLICATE
from clsebayes.data.series.table import Table
from clsebayes.data.spelling.names import is_row_names
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time.calendars import annual_rows, read_clock
from clsebayes.data.time.index import Rows, TimeIndex, joined, places
from clsebayes.data.time.names import (
    CYCLIC,
    absent,
    holds_dates,
    holds_years,
    lettered_part,
    time_part,
)
from clsebayes.data.time.spacing import Spacing, find_spacing, ticks_of
from clsebayes.data.time.steps import AS_THEY_STAND, agree, in_order, name_of
from clsebayes.errors import DataError
from clsebayes.reporting.text import counted

ROW_ORDER = "row"
_WITHIN_YEAR = ["month", "week", "quarter", "half"]


def index_of(
    table: Table,
    time: list[int] | None = None,
    group: Sequence[int] = (),
    responses: Sequence[int] = (),
    used: Sequence[int] = (),
) -> TimeIndex:
    """Return the order of the rows, their times and their steps.

    Times that cannot be used are no error here, since many models do not need them. The rows of
    each path then keep their order, and the index has the `fault`.

    Parameters
    ----------
    table
        The user's data.
    time, group
        The positions of the columns that the user named. An empty `time` is the order of rows.
    responses, used
        The positions of the responses, and of all the columns that are read.
    """
    notes, guess, chosen = [], [], time or []
    clocks = [time] if time else [] if time == [] else _clocks(table, group, responses, used)
    if not group and len(table.levels) > 1:
        spare = [at for at in table.levels if at not in (clocks[0] if clocks else [])]
        replicate = [at for at in spare if table.names[at] == REPLICATE]
        if replicate or len(spare) == 1:
            group = (replicate or spare)[:1]
            notes.append(f"Each value of {table.names[group[0]]!r} is a path of its own.")
    paths = table.together(group) if group else None
    by_time = partial(_by_time, table, paths, group, responses)
    if time:
        index = by_time([table.labels(at) for at in time])
    elif clocks:
        chosen, index = _best_clock(table, clocks, by_time)
        if chosen[0] not in table.levels:
            listed = " and ".join(repr(table.names[at]) for at in chosen)
            guess.append(f"Time is taken from {listed}; time= / --time chooses another column.")
    elif time is None and (counter := _counter(table, paths)) is not None:
        chosen = [] if counter is table.frame.index else [0]
        index = by_time([counter])
    else:
        index = _by_rows(table.frame.index, paths)
        spare_columns = len(table.names) > len({*used, *group})
        if time is None and spare_columns and isinstance(table.frame.index, pd.RangeIndex):
            guess += [
                "No column was recognised as time, so each row is one step after the last; "
                "time= / --time names one."
            ] * (index.labels.name is None)
    groups, fault = None, index.fault
    if paths is not None:
        groups = Groups(paths[index.positions[index.starts]], index.path)
        if groups.labels.hasnans:
            place = RowNames(table.frame)(int(paths.isna().argmax()))
            message = f"The group {paths.name!r} is missing on {place}. Fill it in on every row."
            fault = partial(str, message)
    # A column that was only guessed to be the time does not displace the table's own index.
    guessed = not time and bool(chosen) and not any(_labels_rows(table, at, used) for at in chosen)
    table_labels = index.labels if guessed or fault or not index.calendar else None
    if guessed and paths is None:
        table_labels = table.frame.index[index.positions]
    return replace(
        index,
        groups=groups,
        table_labels=table_labels,
        notes=(*notes, *index.notes),
        step_notes=(*guess, *index.step_notes),
        fault=fault,
    )


def _labels_rows(table: Table, at: int, used: Sequence[int]) -> bool:
    """Say whether a column plainly labels the rows: an index, a spare time, or dates in use."""
    if at in used and at not in table.levels:
        return table.column(at).dtype.kind == "M"
    return at in table.levels or time_part(table.names[at]) is not None


def _clocks(
    table: Table, group: Sequence[int], responses: Sequence[int], used: Sequence[int]
) -> list[list[int]]:
    """Return the columns, alone or together, that may tell the time, the likeliest first."""
    index = table.frame.index
    if index.nlevels == 1 and holds_dates(index):
        return [list(table.levels)] if table.levels else []
    parts: dict[int, str] = {}
    kinds = table.frame.dtypes.tolist()
    for at, name in enumerate(table.names):
        if at in group or at in responses:
            continue
        part = time_part(name)
        if (at in table.levels or kinds[at].kind in "MOU") and part in (None, *CYCLIC):
            part = "date" if holds_dates(table.column(at)) else part
        if part == "time" and any(time_part(other) == "year" for other in table.names):
            part = lettered_part(table.column(at)) or part
        # A covariate T that goes up and down is a temperature.
        if name == "T" and at in used and not table.column(at).is_monotonic_increasing:
            continue
        if part is not None:
            parts[at] = part
    if (
        len(table.levels) == 1
        and table.levels[0] in parts
        and parts[table.levels[0]] not in CYCLIC
        and index.is_unique
    ):
        return [list(table.levels)]
    years = [at for at, part in parts.items() if part == "year"][:1]
    if years and "date" not in parts.values() and len(parts) > 1:
        keys = [table.labels(at) for at in (*group, *years)]
        if joined(keys).is_unique:
            # With one row a year, the month and the day only say when the count was made.
            parts = {at: part for at, part in parts.items() if part not in CYCLIC}
    at_part = {part: at for at, part in reversed(parts.items())}
    within_year = [part for part in _WITHIN_YEAR if part in at_part][:1]
    if within_year != ["week"]:
        within_year += ["day"] * ("day" in at_part)
    calendar = ["date"] if "date" in at_part else ["year", *within_year]
    clock: list[str] = [part for part in ("hour", "minute") if part in at_part]
    if not clock and calendar == ["date"] and "time" in at_part:
        clock = ["time"] * (table.column(at_part["time"]).dtype.kind in "Om")
    clocks = []
    if calendar[0] in at_part and len(calendar + clock) > 1:
        clocks.append([at_part[part] for part in calendar + clock])
    for at in sorted(parts, key=lambda at: parts[at] != "date"):
        # A season that the model reads, such as the month, comes round again.
        seasonal = (
            parts[at] in CYCLIC and at in used and _repeats_in_turn(table.column(at), parts[at])
        )
        if not (seasonal or (clocks and at in clocks[0] and len(clocks[0]) > 1)):
            clocks.append([at])
    if (
        not clocks
        and table.levels
        and (last := table.levels[-1]) not in group
        and table.column(last).dtype.kind in "iufm"
        and last not in used
    ):
        clocks.append([last])
    if (
        not clocks
        and table.names
        and 0 not in (*group, *responses)
        and holds_years(table.column(0))
    ):
        clocks.append([0])
    return clocks


def _repeats_in_turn(column: pd.Series, part: str) -> bool:
    lengths = {"quarter": (4,), "month": (12,), "week": (52, 53), "day": (5, 7), "hour": (24,)}
    return not column.is_unique and column.nunique() in lengths.get(part, ())


def _best_clock(
    table: Table, clocks: list[list[int]], by_time: Callable[[list[pd.Index]], TimeIndex]
) -> tuple[list[int], TimeIndex]:
    """Return the clock that has a grid, provided that any other that has one agrees with it."""
    tried = [(clock, by_time([table.labels(at) for at in clock])) for clock in clocks]
    for place, (clock, index) in enumerate(tried):
        # A fault in the dates must not be hidden by a plain count of the rows beside them.
        if (index.fault or index.uneven) and time_part(table.names[clock[0]]) != "date":
            continue
        for other, rival in tried[place + 1 :]:
            faulty = index.fault or index.uneven or rival.fault or rival.uneven
            if not (faulty or agree(index, rival)):
                message = (
                    f"Both {table.names[clock[0]]!r} and {table.names[other[0]]!r} could be the "
                    "time, and they differ in their order or their gaps. Choose with time= / "
                    "--time."
                )
                return clock, replace(index, fault=partial(str, message))
        return clock, index
    return tried[0]


def _codes(paths: pd.Index | None, rows: int) -> Rows:
    if paths is None:
        return np.zeros(rows, dtype=np.int64)
    return pd.factorize(paths, use_na_sentinel=False)[0].astype(np.int64)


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
    interleaved = (np.diff(_codes(paths, len(labels))) < 0).any()
    if labels.dtype.kind not in "iuf" or not labels.is_unique or interleaved:
        return None
    years = labels.is_monotonic_decreasing and labels[-1] > 1500 and len(labels) < labels[0] < 2200
    return labels if labels.is_monotonic_increasing or years else None


def _as_they_stand(
    paths: pd.Index | None, columns: list[pd.Index], fault: Callable[[], str] | None
) -> TimeIndex:
    """Return the rows of each path in the user's order, labelled by `columns`."""
    path = _codes(paths, len(columns[0]))
    if paths is None:
        return TimeIndex(np.arange(len(path)), path, joined(columns), fault=fault)
    order = np.argsort(path, kind="stable")
    labels = joined([paths, *columns])[order]
    return TimeIndex(places(path[order]), path[order], labels, order=order, fault=fault)


def _by_rows(labels: pd.Index, paths: pd.Index | None) -> TimeIndex:
    """Take each row as one step after the last. Labels that rise can still be continued."""
    if paths is not None:
        labels = pd.Index(pd.Series(paths).groupby(_codes(paths, len(paths))).cumcount().to_numpy())
    index = _as_they_stand(paths, [labels], None)
    if paths is not None:
        return replace(index, times=pd.Index(index.step), spacing=Spacing())
    if isinstance(labels, pd.RangeIndex):
        return replace(index, times=labels, spacing=Spacing(size=labels.step))
    rising = labels.dtype.kind in "iufmM" and labels.is_monotonic_increasing and labels.is_unique
    if rising and len(labels) > 1:
        return replace(index, times=labels, spacing=find_spacing(labels, index.step[:-1]))
    return index


def _by_time(
    table: Table,
    paths: pd.Index | None,
    group: Sequence[int],
    responses: Sequence[int],
    columns: list[pd.Index],
) -> TimeIndex:
    try:
        rows, notes = _timed_rows(table, columns, responses)
        describe, given = RowNames(table.frame, rows), [] if paths is None else [paths]
        kept = [x if rows is None else x[rows] for x in (*given, *columns)]
        readings = read_clock(kept[len(given) :], describe, table.decimal, table.dayfirst)
        path = _codes(kept[0] if given else None, len(kept[0]))
        index = in_order(readings, joined(kept), path, describe)
    except DataError as error:
        return _as_they_stand(paths, columns, partial(str, str(error)))
    notes += [
        f"{column.name!r} was read as the {part}."
        for column, part in zip(columns, readings[0].parts, strict=False)
        if part not in ("date", "time", time_part(column.name))
    ]
    if rows is not None:
        index = replace(index, order=rows[index.positions])
    if len(index.repeats):
        fault = partial(_telling_apart, table, index, group, responses)
        index = replace(_in_table_order(index), fault=fault)
    return replace(index, notes=(*notes, *index.notes)) if notes else index


def _in_table_order(index: TimeIndex) -> TimeIndex:
    """Return rows whose times repeat in the table's order, or in its reverse if that is time's.

    They may be several series, one under another, whose neighbours a sort would part.
    """
    assert index.times is not None
    ticks, within = ticks_of(index.times), np.diff(index.path) == 0
    for direction in (1, -1):
        order = np.lexsort((direction * index.positions, index.path))
        if (np.diff(ticks[order])[within] >= 0).all():
            times, notes = index.times[order], index.notes
            break
    else:
        order, notes = np.lexsort((index.positions, index.path)), ()
        # A month or an hour that comes round again does not say what follows the last.
        cyclic = index.times.dtype.kind != "M" and time_part(index.labels.names[-1]) in CYCLIC
        times = None if cyclic else index.times[order]
    labels, positions = index.labels[order], index.positions[order]
    return replace(index, labels=labels, times=times, order=positions, notes=notes)


def _timed_rows(
    table: Table, columns: list[pd.Index], responses: Sequence[int]
) -> tuple[Rows | None, list[str]]:
    """Return the rows that have a time, or None for all, with notes on the others."""
    timeless, annual = np.logical_or.reduce([absent(x) for x in columns]), annual_rows(columns)
    notes = []
    if timeless.any():
        empty = [absent(table.column(at)) for at in responses] or [~timeless]
        for row in np.flatnonzero(timeless & (~np.logical_and.reduce(empty) | timeless.all()))[:1]:
            raise DataError(
                f"The time in {name_of(columns)} is missing on {RowNames(table.frame)(row)}. Fill "
                f"it in or remove the row. {AS_THEY_STAND}"
            )
        notes.append(
            f"Left out {counted(int(timeless.sum()), 'row')} with no time and no response."
        )
    if annual.any() and not (timeless | annual).all():
        notes.append(
            f"Left out {counted(int(annual.sum()), 'row')} with a figure for the whole year."
        )
        timeless |= annual
    return (np.flatnonzero(~timeless) if notes else None), notes


def _telling_apart(
    table: Table, index: TimeIndex, group: Sequence[int], used: Sequence[int]
) -> str:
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
            names = ",".join(str(table.names[at]) for at in chosen)
            return (
                f"{index.fault()} If the rows are of several series, tell them apart with "
                f'group="{names}" / --group {shlex.quote(names)}.'
            )
    return (
        f"{index.fault()} Correct or remove one. If they are of different series, add a column "
        "that tells these apart, and name it with group= / --group."
    )
