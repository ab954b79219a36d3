"""Sorting rows by path and time, and counting their steps and gaps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from clsebayes.data.series.categories import Groups, combined
from clsebayes.data.spelling.source import show
from clsebayes.data.time.calendars import Calendar, Describe, either_day
from clsebayes.data.time.index import Rows, TimeIndex, joined, places
from clsebayes.data.time.names import CYCLIC, time_part
from clsebayes.data.time.spacing import Spacing, find_spacing, ticks_of
from clsebayes.errors import DataError
from clsebayes.reporting.text import counted

AS_THEY_STAND = (
    'If the rows run from oldest to newest, each one step after the last, use time="row" / '
    "--time row."
)


def agree(first: TimeIndex, second: TimeIndex) -> bool:
    """Say whether two indexes have the same order and steps."""
    return np.array_equal(first.positions, second.positions) and (first.step == second.step).all()


def in_order(
    readings: list[Calendar], labels: pd.Index, path: Rows, describe: Describe
) -> TimeIndex:
    """Sort rows by path and time, and count their steps.

    Of the two readings of dates such as 01/02/2024, take one if the choice is idle or only one
    has no gaps.
    """
    indexes = [_in_order(reading, labels, path, describe) for reading in readings]
    if len(indexes) == 1:
        return indexes[0]
    regular = [index for index in indexes if not (index.fault or index.uneven)]
    if len(regular) == 2 and agree(*regular):
        return indexes[0]
    name = name_of(readings[0].columns)
    if all(len(index.repeats) for index in indexes) and agree(*indexes):
        return indexes[0]
    even = [index for index in regular if np.diff(index.step).max(initial=1) == 1]
    if len(even) == 1 and len(labels) > 12:
        note = (
            f"The dates in {name} were read with the {'day' if even[0] is indexes[0] else 'month'} "
            "first, the only reading that spaces them evenly; dayfirst= / --dayfirst changes this."
        )
        return replace(even[0], notes=(note, *even[0].notes))
    raise either_day(readings, name, describe)


def name_of(columns: Sequence[pd.Index]) -> str:
    """Return what messages call the columns of time."""
    return " and ".join(repr(each.name) for each in columns) if columns[0].name else "the index"


def _in_order(calendar: Calendar, labels: pd.Index, path: Rows, describe: Describe) -> TimeIndex:
    times, ticks, name = calendar.times, ticks_of(calendar.times), name_of(calendar.columns)
    index = TimeIndex(path, path, labels, None, times, None, calendar)
    if not path.any() and times.dtype.kind == "i" and (ticks[1:] - ticks[:-1] == 1).all():
        return replace(index, step=np.arange(len(path)), spacing=Spacing())
    given = np.lexsort((ticks, path))
    if (given[1:] > given[:-1]).all():
        return count_steps(index, describe)
    index = replace(index, path=path[given], labels=labels[given], times=times[given], order=given)
    pairs = np.flatnonzero(index.path[1:] == index.path[:-1])
    backwards = given[pairs + 1] < given[pairs]
    cyclic = times.dtype.kind == "m" or (
        time_part(labels.names[-1]) in (*CYCLIC, "year") and 0 <= ticks.min() <= ticks.max() <= 366
    )
    first = _restart(given, index.path, pairs[backwards]) if cyclic else None
    if first is not None and not len(index.repeats):
        raise DataError(
            f"The time in {name} starts again on {describe(first)}. "
            f"Give the full year or date. {AS_THEY_STAND}"
        )
    if backwards.any():
        how = "ran from newest to oldest" if backwards.all() else "were out of order"
        index = replace(index, notes=(f"The rows {how} and were sorted by {name}.",))
    return count_steps(index, describe)


def count_steps(index: TimeIndex, describe: Describe) -> TimeIndex:
    """Return sorted rows with their steps, or with the reason why they lie on no grid.

    `describe` names a row by the user's position.
    """
    assert index.times is not None
    pairs = np.flatnonzero(index.path[1:] == index.path[:-1])
    apart = np.setdiff1d(pairs, index.repeats, assume_unique=True) if len(index.repeats) else pairs
    spacing = find_spacing(index.times, apart) if len(apart) else None
    if spacing and spacing.misfit is None and not len(index.repeats):
        return _on_spacing(index, spacing)
    index = replace(index, step=places(index.path), spacing=spacing)
    if len(index.repeats):
        return replace(index, fault=partial(_repeated, index, describe))
    return replace(index, uneven=partial(_uneven, index, describe)) if spacing else index


def on_grid(index: TimeIndex, finest: bool) -> TimeIndex:
    """Return `index` for a model that counts steps, or refuse times that give none.

    A model that runs through gaps takes the `finest` step, of which each distance is a multiple.
    """
    if index.fault:
        raise DataError(index.fault())
    if finest and index.calendar and index.spacing and (finer := index.spacing.refined()):
        return _on_spacing(index, finer)
    if index.uneven:
        raise DataError(index.uneven())
    return index


def in_paths(parts: Sequence[TimeIndex], describe: Describe) -> TimeIndex:
    """Return one index for several series. Those whose times are of one kind share their step."""
    series = np.repeat(np.arange(len(parts)), [len(part.step) for part in parts])
    first_path = np.cumsum([0, *(part.path[-1] + 1 for part in parts)])
    keys = [pd.Index(series, name="path")]
    if own := [groups.labels.take(groups.codes) for part in parts if (groups := part.groups)]:
        keys += [own[0].append(own[1:])] * (len(own) == len(parts))
    labels = [part.labels.droplevel(0) if part.groups else part.labels for part in parts]
    if len({each.nlevels for each in labels}) > 1:
        labels = [each.to_flat_index() for each in labels]
    stacked, paths = labels[0].append(labels[1:]), combined(keys)
    step = np.concatenate([part.step for part in parts])
    index = TimeIndex(
        step=step,
        path=np.concatenate([part.path for part in parts]) + first_path[series],
        labels=joined([paths, *map(stacked.get_level_values, range(stacked.nlevels))]),
        groups=Groups.of(paths),
    )
    timed = [part.times for part in parts if part.times is not None and not part.fault]
    kinds = {(x.dtype.kind in "iuf" or x.dtype.kind, getattr(x, "tz", None)) for x in timed}
    calendars = [part.calendar for part in parts if part.calendar]
    if len(timed) == len(calendars) == len(parts) and len(kinds) == 1:
        index = replace(index, times=timed[0].append(timed[1:]), calendar=calendars[0])
        return count_steps(index, describe)
    fault = next((fault for part in parts if (fault := part.fault or part.uneven)), None)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.step_notes))
    return replace(index, times=pd.Index(step), spacing=Spacing(), step_notes=notes, fault=fault)


def _on_spacing(index: TimeIndex, spacing: Spacing) -> TimeIndex:
    """Return `index` with the steps of `spacing`, and with notes on their length and their gaps."""
    assert index.calendar is not None
    path, name = index.path, name_of(index.calendar.columns)
    pairs, notes = np.flatnonzero(path[1:] == path[:-1]), list(spacing.notes)
    if len(gaps := pairs[spacing.jumps > 1]):
        notes.append(
            f"At steps of {spacing.unit}, {name} has {counted(len(gaps), 'gap')}"
            f"{', the first' if len(gaps) > 1 else ''} between {_time_at(index, gaps[0])} and "
            f"{_time_at(index, gaps[0] + 1)}."
        )
    elif spacing.unit != "1" and not notes:
        notes.append(f"One step of {name} is {spacing.unit}.")
    jumps = np.zeros(len(path), dtype=np.int64)
    jumps[pairs + 1] = spacing.jumps
    total = np.cumsum(jumps)
    step = total - total[index.starts][path] if path[-1] else total
    return replace(index, step=step, spacing=spacing, step_notes=tuple(notes), uneven=None)


def _time_at(index: TimeIndex, row: int) -> str:
    label = index.labels[row]
    parts = label[1:] if index.path[-1] else label
    return " ".join(map(show, parts)) if isinstance(parts, tuple) else show(parts)


def _repeated(index: TimeIndex, describe: Describe) -> str:
    assert index.calendar is not None
    row, name, given = index.repeats[0], name_of(index.calendar.columns), index.positions
    return (
        f"The time {_time_at(index, row)} in {name} is repeated, on {describe(given[row])} and "
        f"{describe(given[row + 1])}."
    )


def _uneven(index: TimeIndex, describe: Describe) -> str:
    assert index.calendar is not None
    assert index.spacing is not None
    name, given, spacing = name_of(index.calendar.columns), index.positions, index.spacing
    pairs = np.flatnonzero(index.path[1:] == index.path[:-1])
    row = int(pairs[spacing.misfit])
    remedy = "To take each row as one step, sort them by time first. "
    remedy = remedy * bool((given[pairs + 1] < given[pairs]).any()) + AS_THEY_STAND
    if finer := spacing.refined():
        remedy = (
            "If they are right, cb.models.state_space(model) / --state-space runs through the gaps "
            f"at steps of {finer.unit}. {remedy}"
        )
    return (
        f"The times in {name} are not evenly spaced, and a model with lags needs whole steps: "
        f"from {_time_at(index, row)} on {describe(given[row])} to {_time_at(index, row + 1)} "
        f"is no multiple of {spacing.unit}. Correct the times. {remedy}"
    )


def _restart(given: Rows, path: Rows, backwards: Rows) -> int | None:
    """Return the user's row at which a path runs past the end of a cycle, as in 11, 12, 1, 2."""
    for number in np.flatnonzero(np.bincount(path[backwards]) == 1):
        start, end = np.searchsorted(path, [number, number + 1])
        if end - start > 2 and given[start] > given[end - 1]:
            return int(given[start])
    return None
