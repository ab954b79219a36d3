"""A user's frame, with its index among its columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from clsebayes.data.series.categories import combined
from clsebayes.data.series.containers import numpy_backed
from clsebayes.data.spelling.source import Source, as_written, source_of


@dataclass(frozen=True, eq=False)
class Table:
    """A frame whose index levels, if they are named or several, count as further columns."""

    frame: pd.DataFrame
    names: list[Hashable]
    levels: range
    source: Source | None
    _columns: dict[int, pd.Series] = field(default_factory=dict)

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

    @property
    def decimal(self) -> str | None:
        """The decimal mark of the file, if the table was read from one."""
        return None if self.source is None else self.source.decimal

    @property
    def dayfirst(self) -> bool | None:
        """Whether the file writes the day before the month."""
        return None if self.source is None else self.source.dayfirst

    def column(self, at: int) -> pd.Series:
        if at in self._columns:
            return self._columns[at]
        if at in self.levels:
            column = pd.Series(self.frame.index.get_level_values(at - self.levels.start))
        else:
            unique = self.frame.columns.is_unique
            column = self.frame[self.names[at]] if unique else self.frame.iloc[:, at]
        return self._columns.setdefault(at, numpy_backed(column))

    def labels(self, at: int) -> pd.Index:
        return pd.Index(self.column(at), name=self.names[at], copy=True)

    def together(self, columns: Sequence[int]) -> pd.Index:
        return combined([as_written(self.frame, self.labels(at)) for at in columns])
