"""Where the rows of a table came from, so that a message can point at one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

ATTRIBUTE = "source"


class Source(str):
    """A file's name, with what the reader knows about the table in it.

    It lives in `DataFrame.attrs`, which pandas copies deeply at each step and writes as JSON to
    Parquet files. So it is a string, and its own copy.

    Attributes
    ----------
    notes
        Sentences on how the file was read.
    """

    notes: tuple[str, ...] = ()
    # The table as it was read, and the line or sheet row (the unit) on which each row starts.
    table: pd.DataFrame
    lines: NDArray[np.int64]
    unit: str = "line"
    # Sentences that matter only if the column is used.
    column_notes: dict[str, list[str]]
    # What the notes say of the other tables in the file, which may explain an error.
    choice: tuple[str, ...] = ()
    # Whether the file has a header.
    named: bool = True
    # The file's conventions, for columns that were left as text. A decimal "?" is in doubt.
    decimal: str | None = None
    dayfirst: bool | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        return self

    def _locate(self, frame: pd.DataFrame, row: int) -> str | None:
        """Return the line of a row of `frame`, unless the row is no longer the one read.

        Sorting and filtering keep a row's label, but `reset_index` gives it to another row.
        """
        label = frame.index[row]
        if not isinstance(label, int | np.integer) or not 0 <= label < len(self.lines):
            return None
        now, then = dict(frame.iloc[row].items()), dict(self.table.iloc[label].items())
        shared = now.keys() & then.keys()
        if shared and all(_same(now[name], then[name]) for name in shared):
            return f"{self.unit} {self.lines[label]}"
        return None


def _same(first: Any, second: Any) -> bool:
    missing = [np.all(pd.isna(first)), np.all(pd.isna(second))]
    return all(missing) if any(missing) else bool(np.all(first == second))


def source_of(frame: pd.DataFrame) -> Source | None:
    """Return what `read_table` recorded about a frame, if it came from there."""
    source = frame.attrs.get(ATTRIBUTE)
    return source if isinstance(source, Source) else None


def show(value: Any) -> str:
    """Return a time or a label as a person would write it."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value)


@dataclass(frozen=True, eq=False)
class RowNames:
    """Names a row in a message: by its line in a file, or else by its position from 1.

    Attributes
    ----------
    frame
        The user's table, if there is one.
    order
        The user's position of each row, if the rows were sorted.
    labels
        The time and group of each row, after sorting.
    """

    frame: pd.DataFrame | None = None
    order: NDArray[np.intp] | None = None
    labels: pd.Index | None = None

    def __call__(self, row: int) -> str:
        given = int(row if self.order is None else self.order[row])
        place = f"row {given + 1}"
        if self.frame is not None and (source := source_of(self.frame)) is not None:
            place = source._locate(self.frame, given) or place
        if self.labels is None:
            return place
        values = self.labels[row] if self.labels.nlevels > 1 else (self.labels[row],)
        pairs = zip(self.labels.names, values, strict=True)
        detail = ", ".join(f"{name} {show(value)}" for name, value in pairs if name is not None)
        return f"{place} ({detail})" if detail else place
