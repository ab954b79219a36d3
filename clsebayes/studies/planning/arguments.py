"""The plain arguments of a study, checked: models, counts, mappings, lists and covariates."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.comparison.priors import read_family
from clsebayes.data.series.covariates import in_days
from clsebayes.errors import LimitError, ModelError, OptionError, check_choice
from clsebayes.models import catalogue
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.models.variation import dealt

# The covariates that text may name, as in "uniform(0, 3)", each with the names of NumPy's numbers.
_RULES = {
    "binomial": ("n", "p"),
    "exponential": ("scale",),
    "gamma": ("shape", "scale"),
    "linspace": ("start", "stop"),
    "lognormal": ("mean", "sigma"),
    "normal": ("loc", "scale"),
    "poisson": ("lam",),
    "uniform": ("low", "high"),
}


def as_model(given: object) -> Model:
    """Return a model as it is, or the built-in one that a text names."""
    if not isinstance(given, Model | str):
        raise ModelError(f"Expected a Model or the name of a built-in one, not {given!r:.80}.")
    return catalogue.build(given) if isinstance(given, str) else given


def as_whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return a whole number, which may be written as 1e4."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise OptionError(f"{name} must be a whole number from {least} up, not {value!r:.80}.")
    if value > most:
        raise LimitError(f"{name} is {int(value):,}, past the limit of {most:,}.")
    return int(value)


def by_name(what: str, given: Any) -> dict[str, Any]:
    """Return a mapping, Series or DataFrame as a dictionary, and None as an empty one."""
    if given is not None and not hasattr(given, "items"):
        raise OptionError(f"Give {what} by name, not as {given!r:.80}.")
    return {} if given is None else {str(name): value for name, value in given.items()}


def is_list(given: Any) -> bool:
    """Say whether a setting lists values."""
    listed = isinstance(given, list | tuple | range | pd.Index | np.ndarray)
    return listed and getattr(given, "ndim", 1) > 0


def levels(what: str, given: Any) -> Sequence[Any]:
    """Return the values that a setting takes in a grid."""
    if is_list(given) and not len(given):
        raise OptionError(f"The list for {what} is empty. Give at least one value.")
    return given if is_list(given) else [given]


def as_covariate(name: str, given: Any, groups: int | None) -> Any:
    """Return a function of (rng, rows), or an array of numbers or of labels, perhaps by group."""
    if isinstance(given, str):
        return _rule(given)
    if callable(given):
        return given
    dated = getattr(getattr(given, "dtype", None), "kind", "O") in "mM"
    if dated and (days := in_days(given, name, str)):
        given = days.values
    values = np.array(given, dtype=object)
    texts = {cell for cell in values.flat if isinstance(cell, str)}
    with suppress(TypeError, ValueError):
        # The labels 1.1 and 1.10 would be one number.
        if len(set(map(float, texts))) == len(texts):
            values = np.array(given, dtype=float)
    if (is_text(values) and not texts) or values.ndim > (2 if groups else 1):
        raise OptionError(
            f"The covariate {name!r} must have one number or label a row. For new values in each "
            "replicate, give a function (rng, rows) -> array."
        )
    return dealt(name, values, groups) if groups else values


def is_text(covariate: object) -> bool:
    """Say whether a scenario's covariate holds labels, and not numbers."""
    return isinstance(covariate, np.ndarray) and covariate.dtype.hasobject


def _rule(text: str) -> partial[Array]:
    family, _, numbers = read_family(text, _RULES, "rule for a covariate")
    with suppress(ValueError, TypeError, OverflowError):
        if set(numbers) == set(_RULES[family]):
            _column(family, numbers, np.random.default_rng(0), 1)
            return partial(_column, family, numbers)
    raise OptionError(
        f"Write {text!r:.80} as {family}({', '.join(_RULES[family])}), with each number in range."
    )


def _column(family: str, numbers: Mapping[str, Any], rng: np.random.Generator, rows: int) -> Array:
    if family == "linspace":
        return np.linspace(numbers["start"], numbers["stop"], rows)
    return getattr(rng, family)(**numbers, size=rows)


def as_null(given: Any, parameters: Sequence[str]) -> dict[str, float]:
    """Return by parameter the value that its intervals test."""
    values = by_name("the null values", given)
    for name, value in values.items():
        check_choice("parameter", name, parameters)
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise OptionError(f"The null value of {name!r} must be a number, not {value!r:.80}.")
    return {name: float(value) for name, value in values.items()}
