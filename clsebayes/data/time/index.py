"""The place of each row in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import Groups
from clsebayes.data.time.calendars import Calendar
from clsebayes.data.time.spacing import Spacing, ticks_of

Rows = NDArray[np.int64]
STEPS_AHEAD = "steps ahead"
_ONE_BY_ONE = Spacing()


@dataclass(frozen=True, eq=False)
class TimeIndex:
    """The rows of the data, sorted by path and then by time. No model has a say in it.

    Rows whose times repeat or cannot be read have no order in time, and keep that of the table.

    Attributes
    ----------
    step
        Each row's position in its path, from 0. On a grid it jumps at a gap; otherwise it counts
        the rows.
    path, groups
        Each row's path, numbered from 0, and their labels if the data have any.
    labels
        Each row's time as the user gave it, with the group as a first level if there is one.
    times, spacing
        Each row's real time as a number, date or duration, however uneven; and how they go on.
    calendar
        How the user's columns tell the times. Without any, time is the order of the rows.
    order
        The user's position of each row, if they were sorted.
    table_labels
        Where no time was stated that tells the rows apart, the labels of results by row.
    notes, step_notes
        Sentences on how the times were read; and those that matter only where steps are counted.
    fault, uneven
        Say why the times give no order, or lie on no grid. Only a model that counts steps asks.
    """

    step: Rows
    path: Rows
    labels: pd.Index
    groups: Groups | None = None
    times: pd.Index | None = None
    spacing: Spacing | None = None
    calendar: Calendar | None = None
    order: Rows | None = None
    table_labels: pd.Index | None = None
    notes: tuple[str, ...] = ()
    step_notes: tuple[str, ...] = ()
    fault: Callable[[], str] | None = None
    uneven: Callable[[], str] | None = None

    @classmethod
    def of_rows(cls, count: int) -> "TimeIndex":
        """Return the index of one path, in which each row is one step after the last."""
        rows = pd.RangeIndex(count)
        return cls(np.arange(count), np.zeros(count, dtype=np.int64), rows, None, rows, _ONE_BY_ONE)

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
            return self.labels.get_level_values(-1)
        names = self.calendar.names
        return self.times.rename(names[0] if len(names) == 1 else " and ".join(map(str, names)))

    @cached_property
    def unbroken(self) -> bool:
        """Whether the rows are one path with no gap."""
        return not self.path[-1] and self.step[-1] - self.step[0] == len(self.step) - 1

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
            levels = [pd.Index(steps, name=STEPS_AHEAD)]
        elif self.calendar is None:
            levels = [times.rename(self.labels.names[-1])]
        else:
            levels = self.calendar.write(times)
        groups = self.groups and Groups(self.groups.labels, self.groups.codes[rows])
        labels = joined([groups.labels.take(groups.codes), *levels] if groups else levels)
        step, path = self.step[rows] + steps, self.path[rows]
        return TimeIndex(step, path, labels, groups, times, self.spacing, self.calendar)

    def reported(self, rows: Rows) -> tuple[Rows | slice, pd.Index]:
        """Return the order in which to show a result for each of `rows`, and its labels."""
        if self.table_labels is None:
            return slice(None), self.labels[rows]
        order = np.argsort(self.positions[rows])
        return order, self.table_labels[rows[order]]

    def between(self, first: object, last: object) -> NDArray[np.bool_]:
        """Mark the rows between two times like the data's own, inclusive. None is an open end."""
        calendar, inside = self.calendar, np.ones(len(self.step), dtype=bool)
        times = self.labels.get_level_values(-1)
        if (
            calendar
            and self.times is not None
            and (calendar.parts or times.inferred_type == "string")
        ):
            times = self.times
            first, last = (None if end is None else calendar.time_of(end) for end in (first, last))
        inside = inside if first is None else inside & (times >= first)
        return inside if last is None else inside & (times <= last)


def places(path: Rows) -> Rows:
    """Count the rows of each path from 0."""
    return np.arange(len(path)) - np.searchsorted(path, path)


def joined(levels: Sequence[pd.Index]) -> pd.Index:
    """Return one level as it is, and several as a MultiIndex."""
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
