"""A simulation's request for data whose parameters vary among levels and groups."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from clsebayes import limits
from clsebayes.data.series.categories import Factor, combined, levels_of
from clsebayes.errors import LimitError, ModelError, OptionError
from clsebayes.models.blocks import Members, shifted
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.simulation import Request


def own_values(
    common: Mapping[str, float], spreads: Members, groups: int, rng: Generator
) -> dict[str, Any]:
    """Return the values, with a draw on (group, 1) for each parameter that has a spread."""
    if groups > limits.SIMULATED_GROUPS:
        raise LimitError(f"{groups:,} groups are past the limit of {limits.SIMULATED_GROUPS:,}.")
    values: dict[str, Any] = dict(common)
    for name, listed in spreads.items():
        if name not in values:
            continue
        effects = values[name] * rng.standard_normal((groups, 1))
        for each in listed if values[name] else ():
            if np.isin(values[each.name], (each.lower, each.upper)).any():
                raise ModelError(
                    f"{each.name!r} is on a bound, so it cannot vary. Give a value inside its "
                    f"bounds, or leave out {name!r}."
                )
            values[each.name] = shifted(each, values[each.name], effects)
    return values


def for_groups(request: Request, spreads: Members, groups: int) -> Request:
    """Return the request for a path in each group, with its own values and covariates."""
    values, covariates = (
        own_values(request.values, spreads, groups, request.rng),
        request.covariates,
    )
    if hasattr(covariates, "keys"):
        covariates = {name: dealt(name, covariates[name], groups) for name in covariates}
    return replace(request, values=values, covariates=covariates, replicates=groups)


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
