"""Lists, arrays, mappings, frames and xarray objects as plain arrays or as one kind of table."""

import os
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import combined
from clsebayes.data.spelling.source import as_written, source_of
from clsebayes.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

REPLICATE = "replicate"
COMPONENT = "component"


class Table:
    """A frame whose index `levels`, if they are named or several, count as further columns.

    `decimal` and `dayfirst` are the conventions of its file, if it was read from one.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if isinstance(frame.index.dtype, pd.ArrowDtype):
            frame = frame.set_axis(numpy_backed(frame.index))
        self.frame = frame
        self.names: list[Hashable] = frame.columns.tolist()
        if frame.index.nlevels > 1 or frame.index.name is not None:
            for level, name in enumerate(frame.index.names):
                self.names.append(f"level {level}" if name is None or name in self.names else name)
        self.levels = range(frame.shape[1], len(self.names))
        self.source = source_of(frame)
        self.decimal = None if self.source is None else self.source.decimal
        self.dayfirst = None if self.source is None else self.source.dayfirst
        self._columns: dict[int, pd.Series] = {}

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


def as_series_array(data: Any) -> NDArray[Any]:
    """Return a list or an array on (time, component)."""
    array = as_array(data)
    if array.ndim not in (1, 2):
        what = f"have the shape {array.shape}" if array.ndim else f"are {data!r:.80}"
        raise DataError(
            f"The data {what}, but a series is a list, array or table with one row for each time."
        )
    return array[:, None] if array.ndim == 1 else array


def is_table(data: Any) -> bool:
    """Say whether `data` have named columns: a mapping, records, or any library's frame."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], Mapping)
    foreign = hasattr(type(data), "to_pandas") and hasattr(data, "columns")
    return foreign or isinstance(data, Mapping | pd.DataFrame)


def as_frame(data: Any, name: str) -> pd.DataFrame:
    """Return any container as a frame. A single series that has no name gets `name`."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame(name if data.name is None else data.name)
    if is_xarray(data, "DataArray"):
        data = _by_component(data, name)
    if is_xarray(data, "Dataset"):
        return _dataset_frame(data)
    if not is_table(data):
        return pd.DataFrame(as_series_array(data))
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        data = {key: x.to_pandas() if is_xarray(x, "DataArray") else x for key, x in data.items()}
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


def _by_component(array: "xr.DataArray", name: str) -> "xr.Dataset":
    dims = [dim for dim in array.dims if dim != REPLICATE]
    if len(dims) not in (1, 2):
        raise DataError(
            f"The data have the dimensions {array.dims}, but a series has (time) or "
            "(time, component). Select one series with .sel or .isel."
        )
    if len(dims) == 1:
        return array.to_dataset(name=name if array.name is None else array.name)
    across = COMPONENT if COMPONENT in dims else dims[0] if dims[1] == "time" else dims[1]
    return array.to_dataset(dim=across)


def _dataset_frame(dataset: "xr.Dataset") -> pd.DataFrame:
    if COMPONENT in dataset.dims:
        parts = [x.to_dataset(dim=COMPONENT) for x in dataset.values() if COMPONENT in x.dims]
        components = {name: values for part in parts for name, values in part.items()}
        dataset = dataset.drop_dims(COMPONENT).assign(components)
    if not dataset.dims:
        raise DataError("The data have no dimension. Pass a series of values.")
    scalars = [name for name, variable in dataset.variables.items() if not variable.ndim]
    frame = dataset.drop_vars(scalars).to_dataframe()
    if frame.index.nlevels == 1 and frame.index.name not in dataset.coords:
        return frame.reset_index(drop=True)
    return frame
