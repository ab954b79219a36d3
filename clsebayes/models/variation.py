"""The covariates of a simulation that sort its rows into levels and groups."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.series.categories import Factor, combined, levels_of
from clsebayes.errors import OptionError
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.simulation import GROUP


def for_groups(covariates: Any, groups: int | None) -> Any:
    """Return the covariates of each group's path."""
    if not (groups and hasattr(covariates, "keys")):
        return covariates
    return {name: dealt(name, covariates[name], groups) for name in covariates}


def with_group(covariates: Any, groups: int | None) -> dict[str, Any]:
    """Return all that may label levels: the covariates, and the number of each group."""
    given = dict(covariates) if hasattr(covariates, "keys") else {}
    return given | ({GROUP: np.arange(groups)[:, None]} if groups else {})


def dealt(name: str, given: Any, groups: int) -> Any:
    """Return a covariate with its rows, if it has several, given to the groups in turn."""
    try:
        if callable(given) or np.ndim(given) != 2:
            return given
    except ValueError:
        raise OptionError(f"The rows of the covariate {name!r} must have one length.") from None
    if not len(given) or groups % len(given):
        raise OptionError(
            f"The covariate {name!r} has {len(given):,} rows, which cannot be dealt evenly to "
            f"{groups:,} groups."
        )
    return np.tile(given, (groups // len(given), 1))


def labels_in(covariates: Mapping[str, Any], columns: Sequence[str]) -> list[Array]:
    """Return the covariates that make a factor, in one shape."""
    for name in columns:
        if name not in covariates or callable(covariates[name]):
            raise OptionError(
                f"A parameter has a value for each level of {name!r}, so list the level of each "
                f"row: covariates={{{name!r}: [...]}}."
            )
    try:
        return list(np.broadcast_arrays(*(np.asarray(covariates[x], object) for x in columns)))
    except ValueError:
        raise OptionError(f"The covariates {', '.join(columns)} must have one shape.") from None


def _by_entry(parts: Sequence[Array]) -> pd.Index:
    return combined([pd.Index(each.ravel()) for each in parts])


def codes_in(covariates: Any, columns: Sequence[str], groups: int | None) -> Array:
    """Return the number of the level that `columns` make, on (group or 1, row or 1)."""
    parts = labels_in(with_group(covariates, groups), columns)
    codes = _by_entry(parts).factorize(use_na_sentinel=False)[0]
    return np.atleast_2d(codes.reshape(parts[0].shape))


def factor_in(tables: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> Factor:
    """Return the factor that `columns` make, with every level that a table of covariates has."""
    return Factor(tuple(columns), levels_of(_by_entry(labels_in(x, columns)) for x in tables))


def with_positions(covariates: Any, factors: Iterable[Factor]) -> Any:
    """Return `covariates` with the position among its levels of each label of `factors`."""
    for factor in factors:
        covariates = dict(covariates) if hasattr(covariates, "keys") else {}
        if factor.covariate not in covariates:
            parts = labels_in(covariates, factor.columns)
            places = factor.positions(_by_entry(parts), lambda at: f"its entry {at + 1}")
            covariates[factor.covariate] = places.reshape(parts[0].shape)
    return covariates


def with_labels(table: Any, covariates: Any, factors: Iterable[Factor]) -> Any:
    """Return a simulated table with the columns of `factors` in place of their positions."""
    for factor in dict.fromkeys(factors):
        if all(name in covariates for name in factor.columns):
            places, first = np.unique(covariates[factor.covariate], return_index=True)
            drawn = table.pop(factor.covariate)
            parts = labels_in(covariates, factor.columns)
            for name, each in zip(factor.columns, parts, strict=True):
                table[name] = drawn.map(dict(zip(places, each.ravel()[first], strict=True)))
    return table


def label_columns(
    covariates: Any, columns: Iterable[str], shape: tuple[int, ...]
) -> dict[str, Array]:
    """Return labels on (path, row). Initial rows that have none take the first."""
    laid = {}
    for name in set(columns) - {GROUP}:
        labels = np.atleast_2d(covariates[name])[:, : shape[1]]
        labels = np.pad(labels, ((0, 0), (shape[1] - labels.shape[1], 0)), mode="edge")
        laid[name] = np.broadcast_to(labels, shape)
    return dict(sorted(laid.items()))
