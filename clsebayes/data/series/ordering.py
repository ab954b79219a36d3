"""Choosing the time of each row, and sorting rows by path and time."""

import shlex
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import combined
from clsebayes.data.series.clocks import (
    CYCLIC,
    absent,
    combine,
    holds_dates,
    holds_years,
    parts_of,
    read_times,
    time_part,
)
from clsebayes.data.series.containers import REPLICATE, numpy_backed
from clsebayes.data.series.steps import AS_THEY_STAND, Layout, RepeatedTimeError, agree, in_order
from clsebayes.data.spelling.names import is_row_names
from clsebayes.data.spelling.source import RowNames, Source, as_written, source_of
from clsebayes.errors import DataError
from clsebayes.reporting.text import counted

ROW_ORDER = "row"
_WITHIN_YEAR = ["month", "week", "quarter"]


@dataclass(frozen=True, eq=False)
class Table:
    """A frame whose index levels, if they are named or several, count as further columns."""

    frame: pd.DataFrame
    names: list[Hashable]
    levels: range
    source: Source | None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        if isinstance(frame.index.dtype, pd.ArrowDtype):
            frame = frame.set_axis(numpy_backed(frame.index))
        names, index = frame.columns.tolist(), frame.index
        first = len(names)
        if index.nlevels > 1 or index.name is not None:
            for level, name in enumerate(index.names):
                names.append(f"level {level}" if name is None or name in names else name)
        return cls(frame, names, range(first, len(names)), source_of(frame))

    def column(self, at: int) -> pd.Series:
        if at in self.levels:
            column = pd.Series(self.frame.index.get_level_values(at - self.levels.start))
        else:
            unique = self.frame.columns.is_unique
            column = self.frame[self.names[at]] if unique else self.frame.iloc[:, at]
        return numpy_backed(column)

    def labels(self, at: int) -> pd.Index:
        return pd.Index(self.column(at), name=self.names[at])

    def together(self, columns: Sequence[int]) -> pd.Index:
        return combined([as_written(self.frame, self.labels(at)) for at in columns])


@dataclass(frozen=True, eq=False)
class _Paths:
    codes: NDArray[np.int64]
    labels: pd.Index | None
    columns: Sequence[int] = ()


def arrange(
    table: Table,
    time: list[int] | None,
    group: Sequence[int],
    responses: Sequence[int],
    used: Sequence[int],
    ordered: bool,
) -> Layout:
    """Return the order of the rows and their steps.

    Parameters
    ----------
    table
        The user's data.
    time, group
        The positions of the columns that the user named. An empty `time` is the order of rows.
    responses, used
        The positions of the responses, and of all the columns that the model reads.
    ordered
        Whether to sort the rows and find their gaps.
    """
    rows, index = len(table.frame), table.frame.index
    if not ordered:
        taken = {*used, *group}
        named = [at for at, name in enumerate(table.names) if time_part(name) and at not in taken]
        named += [at for at in used if table.column(at).dtype.kind == "M"]
        shown = [table.together(group)] if group else []
        shown += [table.labels(at) for at in (named[:1] if time is None else time)]
        labels = _joined(shown) if shown else index
        return Layout(None, np.arange(rows), np.zeros(rows, dtype=np.int64), labels)

    notes = []
    clocks = [time] if time else [] if time == [] else _clocks(table, group, responses, used)
    if not group and len(table.levels) > 1:
        spare = [at for at in table.levels if at not in (clocks[0] if clocks else [])]
        replicate = [at for at in spare if table.names[at] == REPLICATE]
        if replicate or len(spare) == 1:
            group = (replicate or spare)[:1]
            notes.append(f"Each value of {table.names[group[0]]!r} is a path of its own.")
    paths = _paths(table, group)
    if not clocks:
        layout = _by_index(table, paths, time is None)
        spare_columns = len(table.names) > len({*used, *group})
        if (
            time is None
            and spare_columns
            and isinstance(index, pd.RangeIndex)
            and layout.labels.name is None
        ):
            notes.append(
                "No column was recognised as time, so each row is one step after the last; "
                "time= / --time names one."
            )
    elif time:
        layout = _by_time(table, [table.labels(at) for at in time], paths, responses)
    else:
        chosen, layout = _best_clock(table, clocks, paths, responses)
        if chosen[0] not in table.levels:
            listed = " and ".join(repr(table.names[at]) for at in chosen)
            notes.append(f"Time is taken from {listed}; time= / --time chooses another column.")
    return replace(layout, notes=(*notes, *layout.notes)) if notes else layout


def _joined(levels: Sequence[pd.Index]) -> pd.Index:
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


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
        if _joined(keys).is_unique:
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
    table: Table, clocks: list[list[int]], paths: _Paths, responses: Sequence[int]
) -> tuple[list[int], Layout]:
    """Return the clock that works, provided that any other that works agrees with it."""
    working, failure = [], None
    for clock in clocks:
        try:
            columns = [table.labels(at) for at in clock]
            working.append((clock, _by_time(table, columns, paths, responses)))
        except DataError as error:
            failure = failure or error
            # A fault in the dates must not be hidden by a plain count of the rows beside them.
            if not working and time_part(table.names[clock[0]]) == "date":
                raise
    if not working:
        assert failure is not None
        raise failure
    (clock, layout), *others = working
    for other, rival in others:
        if not agree(layout, rival):
            raise DataError(
                f"Both {table.names[clock[0]]!r} and {table.names[other[0]]!r} could be the time, "
                "and they differ in their order or their gaps. Choose with time= / --time."
            )
    return clock, layout


def _paths(table: Table, group: Sequence[int]) -> _Paths:
    if not group:
        return _Paths(np.zeros(len(table.frame), dtype=np.int64), None)
    labels = table.together(group)
    codes = pd.factorize(labels)[0].astype(np.int64)
    if codes.min() < 0:
        place = RowNames(table.frame)(int(codes.argmin()))
        raise DataError(
            f"The group {labels.name!r} is missing on {place}. Fill it in on every row."
        )
    return _Paths(codes, labels, group)


def _by_index(table: Table, paths: _Paths, search: bool) -> Layout:
    """Take time from an index without a name if it looks like one, else from the rows' order."""
    index, rows = table.frame.index, len(table.frame)
    if search and index.nlevels == 1:
        if holds_dates(index) or index.dtype.kind == "m":
            return _by_time(table, [index], paths, [])
        if not (isinstance(index, pd.RangeIndex) and index.step == 1):
            if _counts_rows(index, paths):
                return _by_time(table, [index], paths, [])
        elif table.names and is_row_names(table.names[0]) and _counts_rows(table.labels(0), paths):
            return _by_time(table, [table.labels(0)], paths, [])
    if paths.labels is None:
        return Layout(
            None, np.arange(rows), paths.codes, index if index.nlevels == 1 else pd.RangeIndex(rows)
        )
    order = np.argsort(paths.codes, kind="stable")
    path = paths.codes[order]
    step = np.arange(rows) - np.searchsorted(path, path)
    return Layout(order, step, path, _joined([paths.labels[order], pd.Index(step)]))


def _counts_rows(labels: pd.Index, paths: _Paths) -> bool:
    if labels.dtype.kind not in "iuf" or not labels.is_unique or (np.diff(paths.codes) < 0).any():
        return False
    years = labels.is_monotonic_decreasing and labels[-1] > 1500 and len(labels) < labels[0] < 2200
    return labels.is_monotonic_increasing or years


def _by_time(
    table: Table, columns: list[pd.Index], paths: _Paths, responses: Sequence[int]
) -> Layout:
    rows = np.arange(len(table.frame))
    notes: list[str] = []
    name = " and ".join(repr(each.name) for each in columns) if columns[0].name else "the index"
    timeless = np.logical_or.reduce([absent(each) for each in columns])
    if timeless.any():
        empty = [absent(table.column(at)) for at in responses] or [~timeless]
        for row in np.flatnonzero(timeless & (~np.logical_and.reduce(empty) | timeless.all()))[:1]:
            raise DataError(
                f"The time in {name} is missing on {RowNames(table.frame)(row)}. Fill it in or "
                f"remove the row. {AS_THEY_STAND}"
            )
        notes.append(f"Left out {counted(timeless.sum(), 'row')} with no time and no response.")
        rows = rows[~timeless]
        columns = [each[rows] for each in columns]
        kept = None if paths.labels is None else paths.labels[rows]
        paths = _Paths(pd.factorize(paths.codes[rows])[0], kept, paths.columns)
    describe = RowNames(table.frame, rows)
    source = table.source
    conventions = (None, None) if source is None else (source.decimal, source.dayfirst)
    readings = [read_times(each, describe, *conventions) for each in columns]
    if len(columns) > 1:
        parts = parts_of([each.name for each in columns], [each[0] for each in readings])
        notes += [
            f"{each.name!r} was read as the {part}."
            for each, part, times in zip(columns, parts, readings, strict=True)
            if part and not time_part(each.name) and times[0].dtype.kind in "iuf"
        ]
        choices = [0, -1][: max(map(len, readings))]
        readings = [
            [
                combine(
                    {part: each[choice] for part, each in zip(parts, readings, strict=True)},
                    describe,
                )
                for choice in choices
            ]
        ]
    labels = _joined(columns if paths.labels is None else [paths.labels, *columns])
    try:
        layout = in_order(readings[0], labels, paths.codes, name, describe)
    except RepeatedTimeError as error:
        apart = _telling_apart(table, rows, readings[0][0], paths.columns, responses)
        raise DataError(f"{error} {apart}") from None
    if timeless.any():
        layout = replace(layout, order=rows if layout.order is None else rows[layout.order])
    return replace(layout, notes=(*notes, *layout.notes))


def _telling_apart(
    table: Table, rows: NDArray[np.intp], times: pd.Index, group: Sequence[int], used: Sequence[int]
) -> str:
    """Return the remedy for repeated times: the fewest columns of labels that part the series."""
    keys = pd.DataFrame({-1: pd.factorize(times)[0]})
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
                f'If the rows are of several series, tell them apart with group="{names}" / '
                f"--group {shlex.quote(names)}."
            )
    return (
        "Correct or remove one. If they are of different series, add a column that tells these "
        "apart, and name it with group= / --group."
    )
