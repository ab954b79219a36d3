"""Choosing the time of each row, and sorting rows by path and time."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.names import slug
from clsebayes.errors import DataError

ROW_ORDER = "row"


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of the rows (None if unchanged) and, in that order, their place in time."""

    order: NDArray[np.intp] | None
    step: NDArray[np.int64]
    path: NDArray[np.int64]
    labels: pd.Index
    notes: tuple[str, ...] = ()


def says_time(name: Hashable) -> bool:
    """Say whether a column's name plainly means time."""
    return slug(name) in {"year", "date", "time", "t", "month", "cycle", "generation"}


def arrange(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    column: Callable[[int], pd.Series],
    time: list[int] | None,
    group: int | None,
    responses: Sequence[int],
    ordered: bool,
) -> Layout:
    """Return the order of the rows and their steps."""
    rows = len(frame)
    if time is None:
        time = [at for at, name in enumerate(names) if says_time(name) and at not in responses]
    labels = pd.Index(column(time[0])) if time else frame.index
    path = np.zeros(rows, np.int64) if group is None else pd.factorize(column(group))[0]
    if not ordered:
        return Layout(None, np.arange(rows), path, labels)
    ticks = labels.to_numpy() if labels.dtype.kind in "iuf" else np.arange(rows)
    order = np.lexsort((ticks, path))
    path, ticks = path[order], ticks[order]
    jumps = np.diff(ticks)[np.diff(path) == 0]
    if (jumps == 0).any():
        raise DataError("A time is repeated. Tell the paths apart with group= / --group.")
    step = np.rint((ticks - ticks[np.searchsorted(path, path)]) / min(jumps, default=1))
    return Layout(order, step.astype(np.int64), path, labels[order])
