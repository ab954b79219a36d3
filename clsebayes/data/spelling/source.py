"""Where the rows of a table came from, so that a message can point at one."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.errors import DataError

ATTRIBUTE = "source"


class Source(str):
    """A file's name, with what the reader knows about the table in it.

    It lives in `DataFrame.attrs`, which pandas copies deeply at each step and writes as JSON to
    Parquet files. So it is a string, and its own copy.
    """

    # Sentences on how the file was read.
    notes: tuple[str, ...] = ()
    # The table as it was read, and the line or sheet row (the unit) on which each row starts.
    table: pd.DataFrame
    lines: NDArray[np.int64]
    unit: str = "line"
    # Sentences that matter only if the column is used.
    column_notes: dict[str, list[str]]
    # What the notes say of other tables and other headers, which may explain an error.
    choice: tuple[str, ...] = ()
    # Whether the file has a header.
    named: bool = True
    # The file's conventions, for columns that were left as text. A decimal "?" is in doubt.
    decimal: str | None = None
    dayfirst: bool | None = None
    # For each column, a function that gives its cells as they were written.
    cells: dict[Hashable, Callable[[], NDArray[np.object_]]]

    def __deepcopy__(self, memo: dict[int, object]) -> "Source":
        return self

    def holds_rows_of(self, frame: pd.DataFrame) -> bool:
        """Say whether the index of `frame` still gives each row's place in the table read.

        Sorting and filtering keep a row's label, but `reset_index` gives it to another row.
        """
        if frame.index.dtype.kind != "i" or not frame.index.isin(self.table.index).all():
            return False
        in_place = []
        for name in frame.columns.drop_duplicates(keep=False).intersection(list(self.cells)):
            now, then = frame[name].dropna(), self.table[name]
            # A column with new values was edited, and says nothing of the rows.
            if now.isin(then).all():
                in_place.append((now.to_numpy() == then[now.index].to_numpy()).all())
        return bool(in_place) and all(in_place)


def source_of(frame: pd.DataFrame) -> Source | None:
    """Return what `read_table` recorded about a frame, if it came from there."""
    source = frame.attrs.get(ATTRIBUTE)
    return source if isinstance(source, Source) else None


def as_written(frame: pd.DataFrame, labels: pd.Index) -> pd.Index:
    """Return a column of `frame` that serves as labels, as its file spelt them.

    The subjects 1.1 and 1.10 are one number but two labels. Numbers with no spelling of their own,
    and those that the user has changed, stay as they are.
    """
    source, name = source_of(frame), labels.name
    if source is None or labels.dtype.kind not in "ifM" or name not in source.cells:
        return labels
    numbers = source.table[name]
    if not labels.dropna().isin(numbers).all():
        return labels
    texts = pd.Series(source.cells[name](), numbers.index)
    # Beside the doses 10 and 20, "none" is a level and no missing value.
    texts = texts.where(numbers.notna() | texts.isin(["none", "None", "nil"]))
    spellings = texts.set_axis(numbers).dropna().drop_duplicates().sort_index(kind="stable")
    merged = spellings[spellings.index.duplicated(keep=False) | spellings.index.isna()]
    if merged.empty:
        if all(_is_plain(text, value) for value, text in spellings.items()):
            return labels
        written = labels.map(spellings)
    elif source.holds_rows_of(frame):
        written = texts[frame.index].where(labels.notna() | numbers[frame.index].isna().to_numpy())
    else:
        lost = f"The column {name!r} does not keep the labels {', '.join(merged.iloc[:4])}"
        raise DataError(f"{lost} of {source}, as its index changed. Read it with text={name!r}.")
    return pd.CategoricalIndex(written, spellings.to_numpy(), ordered=True, name=name)


def _is_plain(text: str, value: object) -> bool:
    """Say whether a value serves as well as its spelling. 1.1.10 may be a code, and no date."""
    if isinstance(value, pd.Timestamp):
        return str(value.year) in text
    return text.replace(",", ".") in (show(value), repr(value))


def show(value: object) -> str:
    """Return a time or a label as a person would write it."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.12g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, eq=False)
class RowNames:
    """Names a row in a message: by its line in a file, or else by its position from 1.

    The `frame` is the user's table. If its rows were sorted, `order` has the user's position of
    each. The `labels` are the time and group of each row, after sorting.
    """

    frame: pd.DataFrame | None = None
    order: NDArray[np.intp] | None = None
    labels: pd.Index | None = None

    def __call__(self, row: int) -> str:
        given = int(row if self.order is None else self.order[row])
        place = f"row {given + 1}"
        frame = self.frame
        if frame is not None and (source := source_of(frame)) and source.holds_rows_of(frame):
            place = f"{source.unit} {source.lines[frame.index[given]]}"
        if self.labels is None:
            return place
        values = self.labels[row] if self.labels.nlevels > 1 else (self.labels[row],)
        pairs = zip(self.labels.names, values, strict=True)
        detail = ", ".join(f"{name} {show(value)}" for name, value in pairs if name is not None)
        return f"{place} ({detail})" if detail else place
