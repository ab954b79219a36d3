"""Many series of one length, to be fitted one by one."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.containers import COMPONENT, REPLICATE, Table, as_array, is_xarray
from clsebayes.data.series.covariates import days_note, in_days
from clsebayes.data.series.observations import STEP, Observations
from clsebayes.data.spelling.names import find_column, require_column
from clsebayes.data.spelling.numerals import as_numbers
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time.choice import index_of
from clsebayes.errors import DataError


def as_replicates(
    paths: Any, *, responses: Sequence[str], covariates: Sequence[str] = (), data: Any = None
) -> Observations:
    """Return a batch of series that share their times, given as to `fit_many`.

    `paths` is on (replicate, time) or (replicate, time, component), unless its dimensions have
    names. `data`, or else the coordinates, hold each covariate on (time,) or (replicate, time).
    """
    given = columns_of(paths, data) if covariates else {}
    if is_xarray(paths, "Dataset"):
        names = list(paths.data_vars)
        if len(names) > 1:
            names = [names[require_column(name, names, "the response")] for name in responses]
        paths = paths[names[0]] if len(names) == 1 else paths[names].to_dataarray(COMPONENT)
    paths = _in_standard_order(paths)
    components = is_xarray(paths, "DataArray") and paths.ndim == 3
    if components and set(paths.indexes.get(paths.dims[2], ())) == set(responses):
        paths = paths.sel({paths.dims[2]: list(responses)})
    array = as_array(paths)
    shape = array.shape
    array = array[..., None] if array.ndim == 2 else array
    if array.ndim != 3 or array.shape[2] != len(responses) or not array.size:
        wanted = "replicate, time" if len(responses) == 1 else f"replicate, time, {len(responses)}"
        raise DataError(f"paths must have the shape ({wanted}), but it has the shape {shape}.")
    count, rows = array.shape[:2]
    times = _times_of(paths)
    index = index_of(Table(pd.DataFrame(index=pd.RangeIndex(rows) if times is None else times)))
    notes = list(index.notes)

    columns = {name: _as_block(array[..., at], name) for at, name in enumerate(responses)}
    for name in covariates:
        if name == STEP and find_column(name, list(given)) is None:
            continue
        key = list(given)[require_column(name, list(given), "the model (pass it in data=)")]
        values = given[key]
        if days := in_days(values, key, RowNames()):
            values = days.values
            notes.append(days_note(key, days.origin))
        block = np.atleast_2d(as_array(values))
        if block.shape not in ((1, rows), (count, rows)):
            raise DataError(
                f"{key!r} must have the shape ({rows},) or ({count}, {rows}) to match paths, but "
                f"it has the shape {np.shape(values)}."
            )
        columns[name] = _as_block(block, key)
    if index.order is not None:
        columns = {name: block[:, index.order] for name, block in columns.items()}
    if STEP in covariates:
        columns.setdefault(STEP, index.step[None].astype(np.float64))
    sources = {name: name for name in columns}
    return Observations(columns, index, sources, partial(index.describe, None), tuple(notes))


def columns_of(paths: Any, covariates: Any) -> dict[Any, Any]:
    """Return all that stands beside `paths`, each in the order of its replicates and its times."""
    columns = {} if covariates is None else dict(covariates)
    if is_xarray(paths, "Dataset"):
        columns = {**paths.coords, **paths.data_vars, **columns}
        paths = max(paths.data_vars.values(), key=np.ndim)
    elif is_xarray(paths, "DataArray"):
        columns = {**paths.coords, **columns}
    times = _times_of(_in_standard_order(paths))
    return {name: _by_label(_in_standard_order(values), times) for name, values in columns.items()}


def _times_of(paths: Any) -> pd.Index | None:
    if is_xarray(paths, "DataArray") and paths.ndim > 1:
        return paths.indexes.get(paths.dims[1])
    return paths.columns if isinstance(paths, pd.DataFrame) else None


def _by_label(values: Any, times: pd.Index | None) -> Any:
    """Return values in the order of `times`, if their last axis has those labels in another."""
    if is_xarray(values, "DataArray") and values.ndim in (1, 2):
        values = values.to_pandas()
    if times is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = values.axes[-1]
    same = labels.is_unique and len(labels) == len(times) and labels.isin(times).all()
    return values.take(labels.get_indexer(times), axis=values.ndim - 1) if same else values


def _in_standard_order(array: Any) -> Any:
    """Return values with the replicate before the time, if their axes have names that tell."""
    if isinstance(array, pd.DataFrame):
        return array.T if array.columns.name == REPLICATE or array.index.name == "time" else array
    if not is_xarray(array, "DataArray"):
        return array
    first = [dim for dim in array.dims if dim == REPLICATE]
    if not first and array.dims[:1] == ("time",):
        first = [dim for dim in array.dims[1:2] if dim != COMPONENT]
    if first and "time" in array.dims:
        first.append("time")
    return array.transpose(*first, ..., *(dim for dim in array.dims if dim == COMPONENT))


def _as_block(values: NDArray[Any], name: object) -> NDArray[np.float64]:
    def describe(position: int) -> str:
        replicate, row = divmod(position, values.shape[1])
        return f"row {row + 1} of replicate {replicate}"

    return as_numbers(values.ravel(), name, describe).reshape(values.shape)
