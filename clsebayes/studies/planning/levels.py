"""The labels of a study's rows, and its models with a parameter for each level of them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from clsebayes.data.series.categories import listed_columns
from clsebayes.models.model import Model
from clsebayes.models.simulation import GROUP
from clsebayes.models.variation import factor_in
from clsebayes.models.varying import split


def is_text(covariate: Any) -> bool:
    """Say whether a scenario's covariate holds labels, and not numbers."""
    return isinstance(covariate, np.ndarray) and covariate.dtype.hasobject


def with_group(covariates: Mapping[str, Any], groups: int | None) -> dict[str, Any]:
    """Return all that `by` may name: the covariates, and the number of each group."""
    return {**covariates, **({GROUP: np.arange(groups)[:, None]} if groups else {})}


def by_levels(model: Model, by: Any, tables: Iterable[Mapping[str, Any]]) -> Model:
    """Return `model` with a parameter for each level that the columns in `by` have in `tables`."""
    listed = list(tables)
    return split(model, by, lambda columns: factor_in(listed, listed_columns(columns, "by")))
