"""Lists, arrays, mappings and xarray objects as plain arrays or data frames."""

import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.errors import DataError

REPLICATE = "replicate"
COMPONENT = "component"


def is_xarray(data: object, kind: str) -> bool:
    """Say whether `data` is an xarray `kind`, without paying for the import."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, getattr(xarray, kind))


def as_array(data: Any) -> NDArray[Any]:
    """Return a plain array, in which masked entries are missing. It may share memory."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float if data.dtype.kind in "fiub" else object), np.nan)
    if isinstance(data, str | bytes | os.PathLike):
        raise DataError(
            f"The data are the text {data!r:.80}, not numbers. Read a file with read_table first."
        )
    if isinstance(data, Iterable) and not hasattr(data, "__array__"):
        if isinstance(data, set | frozenset):
            raise DataError("The data are a set, which has no order. Pass a list or an array.")
        data = list(data)
        if data and isinstance(data[0], np.ma.MaskedArray):
            data = [as_array(each) for each in data]
    try:
        array = np.asarray(data)
    except ValueError:
        raise DataError(
            "The rows of the data differ in length. Pad the short ones with NaN."
        ) from None
    return np.asarray(data, dtype=object) if array.dtype.kind == "U" else array


def as_frame(data: Any) -> pd.DataFrame:
    """Return a mapping of columns, a list of records or a foreign table as a data frame."""
    if is_xarray(data, "Dataset"):
        return _dataset_frame(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        lengths = {
            name: len(column)
            for name, column in data.items()
            if hasattr(column, "__len__")
            and not isinstance(column, str | pd.Series)
            and getattr(column, "ndim", 1) > 0
        }
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name!r} has {count}" for name, count in lengths.items())
            raise DataError(f"The columns must have equally many values, but {listed}.")
        data = {
            name: column.to_pandas() if is_xarray(column, "DataArray") else column
            for name, column in data.items()
        }
    try:
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"The data do not form a table ({error}). Give each column as a list of values."
        ) from None


def numpy_backed(column: Any) -> Any:
    """Return a Series or an Index that Arrow holds with pandas' own types, such as its dates."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    values = column.array.__arrow_array__().to_pandas(date_as_object=False).array
    if isinstance(column, pd.Index):
        return pd.Index(values, name=column.name)
    return pd.Series(values, column.index, name=column.name)


def labelled_frame(array: Any, name: str) -> pd.DataFrame:
    """Return a DataArray as a frame, with a column for each component and each coordinate."""
    dims = [dim for dim in array.dims if dim != REPLICATE]
    if len(dims) not in (1, 2):
        raise DataError(
            f"The data have the dimensions {array.dims}, but a series has (time) or "
            "(time, component). Select one series with .sel or .isel."
        )
    if len(dims) == 1:
        return _dataset_frame(array.to_dataset(name=name if array.name is None else array.name))
    across = COMPONENT if COMPONENT in dims else dims[0] if dims[1] == "time" else dims[1]
    return _dataset_frame(array.to_dataset(dim=across))


def _dataset_frame(dataset: Any) -> pd.DataFrame:
    if COMPONENT in dataset.dims:
        parts = [
            each.to_dataset(dim=COMPONENT) for each in dataset.values() if COMPONENT in each.dims
        ]
        dataset = dataset.drop_dims(COMPONENT)
        for part in parts:
            dataset = dataset.assign(part)
    scalars = [name for name, each in dataset.variables.items() if not each.ndim]
    if not dataset.dims:
        raise DataError("The data have no dimension. Pass a series of values.")
    frame = dataset.drop_vars(scalars).to_dataframe()
    if frame.index.nlevels == 1 and frame.index.name not in dataset.coords:
        return frame.reset_index(drop=True)
    return frame
