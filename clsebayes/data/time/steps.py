"""Sorting rows by path and time, and counting their steps and gaps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from clsebayes.data.series.categories import combined
from clsebayes.data.spelling.source import show
from clsebayes.data.time.calendars import Calendar, Describe, either_day
from clsebayes.data.time.index import ONE_BY_ONE, Rows, TimeIndex, places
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


def name_of(stamps: pd.Index) -> str:
    """Return what messages call the columns of time."""
    return " and ".join(map(repr, stamps.names)) if stamps.names[0] else "the index"


def in_order(rows: TimeIndex, readings: list[Calendar], describe: Describe) -> TimeIndex:
    """Sort `rows` by path and time, and count their steps. `describe` takes the user's positions.

    Of the two readings of dates such as 01/02/2024, take one if the choice is idle or only one
    has no gaps.
    """
    indexes = [_sorted(replace(rows, times=x.times, calendar=x), describe) for x in readings]
    regular = [index for index in indexes if not (index.fault or index.uneven)]
    alike = len(regular) == 2 or all(index.fault for index in indexes)
    if len(indexes) == 1 or (alike and agree(*indexes)):
        return indexes[0]
    name = name_of(rows.stamps)
    even = [index for index in regular if np.diff(index.step).max(initial=1) == 1]
    if len(even) != 1 or len(rows.path) <= 12:
        raise either_day(readings, name, lambda row: describe(rows.positions[row]))
    note = (
        f"The dates in {name} were read with the {'day' if even[0] is indexes[0] else 'month'} "
        "first, the only reading that spaces them evenly; dayfirst= / --dayfirst changes this."
    )
    return replace(even[0], notes=(note, *even[0].notes))


def _sorted(index: TimeIndex, describe: Describe) -> TimeIndex:
    assert index.times is not None
    ticks, kind, name = ticks_of(index.times), index.times.dtype.kind, name_of(index.stamps)
    if not index.path.any() and kind == "i" and (ticks[1:] - ticks[:-1] == 1).all():
        return replace(index, step=np.arange(len(ticks)), spacing=ONE_BY_ONE)
    order = np.lexsort((ticks, index.path))
    if (order[1:] > order[:-1]).all():
        return _with_steps(index, describe)
    index = index.take(order)
    backwards = order[index.pairs + 1] < order[index.pairs]
    cyclic = time_part(index.stamps.names[-1]) in (*CYCLIC, "year") and ticks.min() >= 0
    if (kind == "m" or (cyclic and ticks.max() <= 366)) and not len(index.repeats):
        _refuse_restart(index, index.pairs[backwards], describe)
    if backwards.any():
        how = "ran from newest to oldest" if backwards.all() else "were out of order"
        index = replace(index, notes=(f"The rows {how} and were sorted by {name}.",))
    return _with_steps(index, describe)


def _refuse_restart(index: TimeIndex, backwards: Rows, describe: Describe) -> None:
    """Refuse a path that runs past the end of a cycle, as in 11, 12, 1, 2."""
    for path in np.flatnonzero(np.bincount(index.path[backwards]) == 1):
        given = index.positions[index.path == path]
        if len(given) > 2 and given[0] > given[-1]:
            raise DataError(
                f"The time in {name_of(index.stamps)} starts again on {describe(given[0])}. "
                f"Give the full year or date. {AS_THEY_STAND}"
            )


def _with_steps(index: TimeIndex, describe: Describe) -> TimeIndex:
    """Return sorted rows with their steps, or with the reason why they lie on no grid."""
    assert index.times is not None
    pairs, repeats = index.pairs, index.repeats
    apart = np.setdiff1d(pairs, repeats, assume_unique=True) if len(repeats) else pairs
    spacing = find_spacing(index.times, apart) if len(apart) else None
    if spacing and spacing.misfit is None and not len(repeats):
        return on_spacing(index, spacing)
    index = replace(index, step=places(index.path), spacing=spacing)
    if len(repeats):
        return replace(index, fault=partial(_repeated, index, describe))
    return replace(index, uneven=partial(_uneven, index, spacing, describe)) if spacing else index


def on_spacing(index: TimeIndex, spacing: Spacing) -> TimeIndex:
    """Return `index` with the steps of `spacing`, and with notes on their length and their gaps."""
    name, notes = name_of(index.stamps), list(spacing.notes)
    if len(gaps := index.pairs[spacing.jumps > 1]):
        notes.append(
            f"At steps of {spacing.unit}, {name} has {counted(len(gaps), 'gap')}"
            f"{', the first' if len(gaps) > 1 else ''} between {spelt(index.stamps[gaps[0]])} and "
            f"{spelt(index.stamps[gaps[0] + 1])}."
        )
    elif spacing.unit != "1" and not notes:
        notes.append(f"One step of {name} is {spacing.unit}.")
    jumps = np.zeros(len(index.path), dtype=np.int64)
    jumps[index.pairs + 1] = spacing.jumps
    total = np.cumsum(jumps)
    step = total - total[index.starts][index.path] if index.path[-1] else total
    return replace(index, step=step, spacing=spacing, step_notes=tuple(notes), uneven=None)


def in_paths(parts: Sequence[TimeIndex], describe: Describe) -> TimeIndex:
    """Return one index for several series. Those whose times are of one kind share their step."""
    counts = [part.path[-1] + 1 for part in parts]
    keys = [pd.Index(np.repeat(np.arange(len(parts)), counts), name="path")]
    if any(part.groups for part in parts):
        own = [part.groups.labels if part.groups else pd.Index([""]) for part in parts]
        keys.append(own[0].append(own[1:]))
    stamps = [part.stamps for part in parts]
    if len({each.nlevels for each in stamps}) > 1:
        stamps = [each.to_flat_index() for each in stamps]
    step = np.concatenate([part.step for part in parts])
    path = np.cumsum(np.concatenate([np.diff(part.path, prepend=-1) for part in parts])) - 1
    index = TimeIndex(step, path, stamps[0].append(stamps[1:]), combined(keys))
    timed = [x.times for x in parts if x.times is not None and x.calendar and not x.fault]
    kinds = {(x.dtype.kind in "iuf" or x.dtype.kind, getattr(x, "tz", None)) for x in timed}
    if len(timed) == len(parts) and len(kinds) == 1:
        index = replace(index, times=timed[0].append(timed[1:]), calendar=parts[0].calendar)
        return _with_steps(index, describe)
    fault = next((fault for part in parts if (fault := part.fault or part.uneven)), None)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.step_notes))
    return replace(index, times=pd.Index(step), spacing=ONE_BY_ONE, step_notes=notes, fault=fault)


def spelt(label: object) -> str:
    """Return a label, which may have several parts, as a person would write it."""
    return " ".join(map(show, label)) if isinstance(label, tuple) else show(label)


def _repeated(index: TimeIndex, describe: Describe) -> str:
    row, given = index.repeats[0], index.positions
    return (
        f"The time {spelt(index.stamps[row])} in {name_of(index.stamps)} is repeated, on "
        f"{describe(given[row])} and {describe(given[row + 1])}."
    )


def _uneven(index: TimeIndex, spacing: Spacing, describe: Describe) -> str:
    row, stamps, remedy = int(index.pairs[spacing.misfit]), index.stamps, AS_THEY_STAND
    if (np.diff(index.positions)[index.pairs] < 0).any():
        remedy = f"To take each row as one step, sort them by time first. {remedy}"
    if finer := spacing.refined():
        remedy = (
            "If they are right, cb.models.state_space(model) / --state-space runs through the gaps "
            f"at steps of {finer.unit}. {remedy}"
        )
    return (
        f"The times in {name_of(stamps)} are not evenly spaced, and a model with lags needs whole "
        f"steps: from {spelt(stamps[row])} on {describe(index.positions[row])} to "
        f"{spelt(stamps[row + 1])} is no multiple of {spacing.unit}. Correct the times. {remedy}"
    )
