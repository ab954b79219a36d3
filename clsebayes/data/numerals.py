"""Columns of any type as float64."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.errors import DataError


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column is one of numbers."""
    if column.dtype.kind in "fiub":
        return bool(column.notna().any())
    return column.dtype.kind == "O" and pd.to_numeric(column, errors="coerce").notna().mean() > 0.5


def as_numbers(
    values: Any, name: object, describe: Callable[[int], str], decimal: str | None = None
) -> NDArray[np.float64]:
    """Return a new one-dimensional float64 array, with NaN for what is missing."""
    if values.dtype.kind in "fiub":
        if isinstance(values, np.ndarray):
            numbers = values.astype(np.float64)
        else:
            numbers = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        column = pd.Series(np.asarray(values, dtype=object))
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        for row in np.flatnonzero(np.isnan(numbers) & column.notna())[:1]:
            raise DataError(f"Column {name!r} holds {column[row]!r} on {describe(row)}.")
    if np.isinf(numbers).any():
        raise DataError(
            f"Column {name!r} is infinite on {describe(int(np.isinf(numbers).argmax()))}."
        )
    return numbers
