"""The place of each row in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import Groups
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time.calendars import Calendar
from clsebayes.data.time.spacing import Spacing, ticks_of

Rows = NDArray[np.int64]
STEPS_AHEAD = "steps ahead"
ONE_BY_ONE = Spacing()


@dataclass(frozen=True, eq=False)
class TimeIndex:
    """The rows of the data, sorted by path and then by time. No model has a say in it.

    Rows whose times repeat or cannot be read have no order in time, and keep that of the table.

    Attributes
    ----------
    step
        Each row's position in its path, from 0. On a grid it jumps at a gap; otherwise it counts
        the rows.
    path, path_labels
        Each row's path, numbered from 0, and the group that each path is, if the data have any.
    stamps
        Each row's time as the user gave it.
    times, spacing
        Each row's real time as a number, date or duration, however uneven; and how they go on.
    calendar
        How the user's columns tell the times. Without any, time is the order of the rows.
    order
        The user's position of each row, if they were sorted.
    table_order, table_index
        Whether results by row keep the table's order, as where no stated time tells the rows
        apart; and the labels that they then have, if not `labels`.
    notes, step_notes
        Sentences on how the times were read; and those that matter only where steps are counted.
    fault, uneven
        Say why the times give no order, or lie on no grid. Only a model that counts steps asks.
    """

    step: Rows
    path: Rows
    stamps: pd.Index
    path_labels: pd.Index | None = None
    times: pd.Index | None = None
    spacing: Spacing | None = None
    calendar: Calendar | None = None
    order: Rows | None = None
    table_order: bool = False
    table_index: pd.Index | None = None
    notes: tuple[str, ...] = ()
    step_notes: tuple[str, ...] = ()
    fault: Callable[[], str] | None = None
    uneven: Callable[[], str] | None = None

    @classmethod
    def of_rows(cls, count: int) -> "TimeIndex":
        """Return the index of one path, in which each row is one step after the last."""
        rows = pd.RangeIndex(count)
        return cls(np.arange(count), np.zeros(count, dtype=np.int64), rows, None, rows, ONE_BY_ONE)

    @cached_property
    def groups(self) -> Groups | None:
        return None if self.path_labels is None else Groups(self.path_labels, self.path)

    @property
    def numbers_rows(self) -> bool:
        """Whether the times were only guessed, and do no more than tell the table's rows apart."""
        return self.table_order and self.axis.is_unique and self.axis.dtype.kind in "iu"

    @cached_property
    def labels(self) -> pd.Index:
        """The `stamps`, with the group as a first level if there is one."""
        if self.path_labels is None:
            return self.stamps
        levels = map(self.stamps.get_level_values, range(self.stamps.nlevels))
        return joined([self.path_labels.take(self.path), *levels])

    @cached_property
    def pairs(self) -> Rows:
        """The rows that another of their path follows."""
        return np.flatnonzero(self.path[1:] == self.path[:-1])

    @cached_property
    def starts(self) -> Rows:
        """The first row of each path."""
        return np.flatnonzero(np.diff(self.path, prepend=-1))

    @cached_property
    def positions(self) -> Rows:
        """The user's position of each row."""
        return np.arange(len(self.path)) if self.order is None else self.order

    @cached_property
    def repeats(self) -> Rows:
        """The rows whose time the next row of their path has too."""
        ticks = self.step if self.times is None else ticks_of(self.times)
        return np.flatnonzero((ticks[1:] == ticks[:-1]) & (self.path[1:] == self.path[:-1]))

    @cached_property
    def axis(self) -> pd.Index:
        """One value a row against which to draw it: its real time, or else its label."""
        if self.calendar is None or self.times is None:
            return self.stamps.get_level_values(-1)
        names = self.calendar.names
        return self.times.rename(names[0] if len(names) == 1 else " and ".join(map(str, names)))

    @cached_property
    def unbroken(self) -> bool:
        """Whether the rows are one path with no gap."""
        return not self.path[-1] and self.step[-1] - self.step[0] == len(self.step) - 1

    def describe(self, frame: pd.DataFrame | None, row: int) -> str:
        """Name a row of the user's `frame` in a message, as in "line 5 (year 1941)"."""
        return RowNames(frame, self.order, self.labels)(row)

    def take(self, order: Rows) -> "TimeIndex":
        """Return the rows in an `order` that sorts the paths, with steps that count the rows."""
        path, stamps, given = self.path[order], self.stamps[order], self.positions[order]
        times = None if self.times is None else self.times[order]
        return replace(self, step=places(path), path=path, stamps=stamps, times=times, order=given)

    def earlier(self, lag: int) -> Rows:
        """Return for each row the row `lag` steps before it in its path, or -1 if there is none."""
        if self.unbroken:
            return np.maximum(np.arange(-lag, len(self.step) - lag), -1)
        # Paths are set further apart than the lag can reach.
        position = self.step + self.path * (self.step.max() + lag + 1)
        rows = np.searchsorted(position, position - lag)
        return np.where(position[rows] == position - lag, rows, -1)

    def run_lengths(self, rows: Rows) -> Rows:
        """Return for each of `rows` how many of them lead up to it, with no gap or new path."""
        place = np.arange(len(rows))
        if len(rows) and self.unbroken and rows[-1] - rows[0] == len(rows) - 1:
            return place
        step, path, first = self.step[rows], self.path[rows], place.copy()
        first[1:][(step[1:] == step[:-1] + 1) & (path[1:] == path[:-1])] = 0
        return place - np.maximum.accumulate(first)

    def shifted(self, rows: Rows, steps: Rows, times: pd.Index | None = None) -> "TimeIndex":
        """Return the index of the times so many `steps` after each of `rows`, or else of `times`.

        Where the times cannot be continued, the labels count the steps.
        """
        if times is None and self.times is not None and self.spacing is not None:
            times = self.spacing.after(self.times[rows], steps)
        if times is None:
            stamps = pd.Index(steps, name=STEPS_AHEAD)
        elif self.calendar is None:
            stamps = times.rename(self.stamps.names[-1])
        else:
            stamps = joined(self.calendar.write(times))
        step, path = self.step[rows] + steps, self.path[rows]
        return TimeIndex(step, path, stamps, self.path_labels, times, self.spacing, self.calendar)

    def reported(self, rows: Rows) -> tuple[Rows | slice, pd.Index]:
        """Return the order in which to show a result for each of `rows`, and its labels."""
        if not self.table_order:
            return slice(None), self.labels[rows]
        order = np.argsort(self.positions[rows])
        return order, (self.labels if self.table_index is None else self.table_index)[rows[order]]

    def between(self, first: object, last: object) -> NDArray[np.bool_]:
        """Mark the rows between two times like the data's own, inclusive. None is an open end."""
        times, inside = self.stamps.get_level_values(-1), np.ones(len(self.step), dtype=bool)
        spelt = self.stamps.nlevels > 1 or times.inferred_type == "string"
        if self.calendar and self.times is not None and spelt:
            times = self.times
            first, last = (None if x is None else self.calendar.time_of(x) for x in (first, last))
        inside = inside if first is None else inside & (times >= first)
        return inside if last is None else inside & (times <= last)


def places(path: Rows) -> Rows:
    """Count the rows of each path from 0."""
    return np.arange(len(path)) - np.searchsorted(path, path)


def joined(levels: Sequence[pd.Index]) -> pd.Index:
    """Return one level as it is, and several as a MultiIndex."""
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
