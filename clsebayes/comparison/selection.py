"""Datasets in which ``sel(method="qle")`` selects a method.

xarray's own `sel` takes ``method`` for its way of matching inexact labels. Given the name of a
method it would select nothing, without a word, and return the numbers of every method.
"""

from typing import Any

import xarray as xr
from pandas.api.types import is_list_like

from clsebayes.errors import check_choice

_MATCHING = ("nearest", "pad", "ffill", "backfill", "bfill")


class _SelectsMethod:
    """Goes before a DataArray or a Dataset among the bases of a class."""

    __slots__ = ()

    def sel(self: Any, indexers: Any = None, method: Any = None, *rest: Any, **named: Any) -> Any:
        """As xarray's, but `method` may be a label or labels."""
        options = {name: named.pop(name) for name in named.keys() & {"tolerance", "drop"}}
        indexers = {**(indexers or {}), **named}
        matching = method is None or (isinstance(method, str) and method in _MATCHING)
        if not matching and "method" in self.coords:
            indexers["method"], method = method, None
        return super().sel(indexers, method, *rest, **options)  # type: ignore[misc]


class MethodArray(_SelectsMethod, xr.DataArray):
    """A DataArray with a dimension named "method"."""

    __slots__ = ()


class MethodDataset(_SelectsMethod, xr.Dataset):
    """A Dataset with a dimension named "method", whose variables select in the same way."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        variable = super().__getitem__(key)
        if isinstance(variable, xr.DataArray) and "method" in variable.dims:
            # With no coordinates given, the new array shares the variable's, and its data.
            return MethodArray(variable)
        return variable


def by_method(dataset: xr.Dataset) -> MethodDataset:
    """Return `dataset` in a form that selects by ``method=``."""
    return MethodDataset(dataset.data_vars, dataset.coords, dataset.attrs)


def choose(dataset: xr.Dataset, **asked: Any) -> dict[str, list[Any]]:
    """Return by dimension the labels that a user asks for: one, several, or for None all."""
    chosen = {}
    for dimension, given in asked.items():
        known = dataset[dimension].values.tolist()
        labels = [] if given is None else list(given) if is_list_like(given) else [given]
        for label in labels:
            check_choice(dimension, label, known)
        chosen[dimension] = list(dict.fromkeys(labels)) or known
    return chosen
