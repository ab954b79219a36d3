"""The place of each row in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import Groups

Rows = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class TimeIndex:
    """The rows of the data, sorted by path and then by time."""

    step: Rows
    path: Rows
    labels: pd.Index
    groups: Groups | None = None

    @classmethod
    def of_rows(cls, count: int) -> "TimeIndex":
        """Return the index of one path, in which each row is one step after the last."""
        return cls(np.arange(count), np.zeros(count, dtype=np.int64), pd.RangeIndex(count))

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
