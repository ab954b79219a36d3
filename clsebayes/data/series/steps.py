"""Rows in order of time, with their steps and gaps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.clocks import CYCLIC, either_day, time_part
from clsebayes.data.series.frequency import find_spacing, ticks_of
from clsebayes.data.spelling.source import show
from clsebayes.errors import DataError
from clsebayes.reporting.text import counted

AS_THEY_STAND = (
    'If the rows run from oldest to newest, each one step after the last, use time="row" / '
    "--time row."
)


class RepeatedTimeError(DataError):
    """Two rows of one path have the same time. The caller adds the remedy."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The user's position of each row (None if unchanged), and its place in time."""

    order: NDArray[np.intp] | None
    step: NDArray[np.int64]
    path: NDArray[np.int64]
    labels: pd.Index
    notes: tuple[str, ...] = ()


def agree(first: Layout, second: Layout) -> bool:
    """Say whether two layouts have the same order and steps."""
    orders = [
        np.arange(len(each.step)) if each.order is None else each.order for each in (first, second)
    ]
    return np.array_equal(orders[0], orders[1]) and np.array_equal(first.step, second.step)


def in_order(
    readings: list[pd.Index],
    labels: pd.Index,
    path: NDArray[np.int64],
    name: str,
    describe: Callable[[int], str],
) -> Layout:
    """Sort rows by path and time and count their steps, or say why that cannot be done.

    Of the two readings of dates such as 01/02/2024, take one if the choice is idle or only one
    has no gaps.
    """
    if len(readings) == 1:
        return _in_order(readings[0], labels, path, name, describe)
    layouts = {}
    for first, times in zip(("day", "month"), readings, strict=True):
        try:
            layouts[first] = _in_order(times, labels, path, name, describe)
        except RepeatedTimeError:
            raise
        except DataError:
            continue
    if len(layouts) == 2 and agree(*layouts.values()):
        return layouts["day"]
    even = [first for first, each in layouts.items() if np.diff(each.step).max(initial=1) == 1]
    if len(even) == 1 and len(labels) > 12:
        note = (
            f"The dates in {name} were read with the {even[0]} first, the only reading that spaces "
            "them evenly; dayfirst= / --dayfirst changes this."
        )
        return replace(layouts[even[0]], notes=(note, *layouts[even[0]].notes))
    raise either_day(readings, name, describe)


def _in_order(
    times: pd.Index,
    labels: pd.Index,
    path: NDArray[np.int64],
    name: str,
    describe: Callable[[int], str],
) -> Layout:
    ticks = ticks_of(times)
    if (
        not path.any()
        and len(ticks) > 1
        and times.dtype.kind == "i"
        and (ticks[1:] - ticks[:-1] == 1).all()
    ):
        return Layout(None, np.arange(len(ticks)), path, labels)
    notes = []
    given = np.lexsort((ticks, path))
    order = None if (np.diff(given) == 1).all() else given
    if order is not None:
        times, ticks, path, labels = times[given], ticks[given], path[given], labels[given]
    pairs = np.flatnonzero(path[1:] == path[:-1])

    def at(row: int) -> str:
        label = labels[row]
        parts = label[1:] if path[-1] else label
        return " ".join(map(show, parts)) if isinstance(parts, tuple) else show(parts)

    for row in pairs[ticks[pairs] == ticks[pairs + 1]][:1]:
        raise RepeatedTimeError(
            f"The time {at(row)} in {name} is repeated, on {describe(given[row])} and "
            f"{describe(given[row + 1])}."
        )
    backwards = given[pairs + 1] < given[pairs]
    spacing = find_spacing(times, pairs)
    cyclic = times.dtype.kind == "m" or (
        time_part(labels.names[-1]) in (*CYCLIC, "year") and 0 <= ticks.min() <= ticks.max() <= 366
    )
    if cyclic and (first := _restart(given, path, pairs[backwards])) is not None:
        raise DataError(
            f"The time in {name} starts again on {describe(first)}. "
            f"Give the full year or date. {AS_THEY_STAND}"
        )
    if spacing.misfit is not None:
        row = pairs[spacing.misfit]
        remedy = "To take each row as one step, sort them by time first. " * bool(backwards.any())
        remedy += AS_THEY_STAND
        raise DataError(
            f"The times in {name} are not evenly spaced, and a model with lags needs whole steps: "
            f"from {at(row)} on {describe(given[row])} to {at(row + 1)} is no multiple of "
            f"{spacing.unit}. Correct the times. {remedy}"
        )
    if backwards.any():
        how = "ran from newest to oldest" if backwards.all() else "were out of order"
        notes.append(f"The rows {how} and were sorted by {name}.")
    notes += spacing.notes
    gaps = pairs[spacing.jumps > 1]
    if len(gaps):
        notes.append(
            f"At steps of {spacing.unit}, {name} has {counted(len(gaps), 'gap')}"
            f"{', the first' if len(gaps) > 1 else ''} between {at(gaps[0])} and {at(gaps[0] + 1)}."
        )
    elif spacing.unit != "1" and not spacing.notes:
        notes.append(f"One step of {name} is {spacing.unit}.")
    jumps = np.zeros(len(ticks), dtype=np.int64)
    jumps[pairs + 1] = spacing.jumps
    total = np.cumsum(jumps)
    step = total - total[np.searchsorted(path, path)] if path[-1] else total
    return Layout(order, step, path, labels, tuple(notes))


def _restart(
    given: NDArray[np.intp], path: NDArray[np.int64], backwards: NDArray[np.intp]
) -> int | None:
    """Return the user's row at which a path runs past the end of a cycle, as in 11, 12, 1, 2."""
    for number in np.flatnonzero(np.bincount(path[backwards]) == 1):
        start, end = np.searchsorted(path, [number, number + 1])
        if end - start > 2 and given[start] > given[end - 1]:
            return int(given[start])
    return None
