"""Calling a method that the user wrote, and reading what it returns."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.bayes.diagnostics import diagnose
from clsebayes.comparison.methods import DIAGNOSTICS, Method
from clsebayes.comparison.outcome import NUMBERS, Outcome, of_failure, of_fit, of_posterior
from clsebayes.errors import OptionError, suggestion
from clsebayes.fitting.result import Fit
from clsebayes.inference.draws import draws_of
from clsebayes.inference.wald import critical_value

OFFERED = ("model", "rng", "prob")
_OF_METHOD = ("evaluations", "degrees_of_freedom", *DIAGNOSTICS)


def wanted_by(function: Callable[..., Any], label: str) -> list[str]:
    """Return which of `OFFERED` a function takes after the data."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return []
    names = [name for name in list(signature.parameters)[1:] if name in OFFERED]
    try:
        signature.bind(None, **dict.fromkeys(names))
    except TypeError as error:
        raise OptionError(
            f"The method {label!r:.80} cannot be called ({error}). It must take the data first, "
            f"and then any of {', '.join(OFFERED)} by name."
        ) from None
    return names


def read(given: Any, names: Sequence[str], prob: float) -> Outcome:
    """Return a fit, a posterior, a table or numbers by name as an `Outcome`."""
    if isinstance(given, Fit):
        return of_fit(given, Method("qle"), prob)
    if hasattr(given, "posterior"):
        tree = given.to_datatree() if hasattr(given, "to_datatree") else given
        if not (sampled := [name for name in draws_of(tree) if name in names]):
            raise OptionError(f"The posterior holds none of the parameters {', '.join(names)}.")
        return of_posterior(tree, sampled, diagnose(tree, sampled), prob)
    if not hasattr(given, "items") or not set(given.keys()) & set(NUMBERS):
        rows = dict(given.items()) if hasattr(given, "items") else {}
        nested = rows and all(isinstance(each, Mapping) for each in rows.values())
        given = pd.DataFrame(rows).T if nested else {"estimate": given}
    columns, diagnostics = {}, {}
    for key, value in given.items():
        if key in NUMBERS:
            by_name = _by_parameter(key, value, names)
            columns[key] = np.array([by_name.get(name, np.nan) for name in names])
        elif key in _OF_METHOD:
            diagnostics[key] = float(np.max(value))
        elif not isinstance(given, pd.DataFrame):
            known = (*NUMBERS, *_OF_METHOD)
            raise OptionError(f"The method returned {key!r:.80}. {suggestion(key, known)}")
    if ("lower" in columns) != ("upper" in columns):
        raise OptionError("The method must return both 'lower' and 'upper', or neither.")
    estimate, se, lower, upper = (columns.get(key, np.full(len(names), np.nan)) for key in NUMBERS)
    if not np.isfinite(estimate).any():
        return of_failure("The method returned no finite estimate.")
    if "lower" not in columns:
        half = critical_value(prob, diagnostics.get("degrees_of_freedom", np.inf)) * se
        lower, upper = estimate - half, estimate + half
    if (lower > upper).any():
        raise OptionError("The method returned a lower limit above its upper limit.")
    flags = ("",) * len(names)
    return Outcome(tuple(names), estimate, se, lower, upper, flags, diagnostics=diagnostics)


def _by_parameter(key: str, value: Any, names: Sequence[str]) -> dict[str, float]:
    if hasattr(value, "items"):
        found = {name: float(each) for name, each in value.items() if name in names}
        if found or not len(value):
            return found
        first = next(iter(value.keys()))
        raise OptionError(
            f"The method returned {first!r:.80}, which has no true value. "
            f"{suggestion(first, names)}"
        )
    numbers = np.ravel(value).tolist()
    if len(numbers) != len(names) or not all(isinstance(each, Real) for each in numbers):
        raise OptionError(
            f"The method must return its {key} by parameter ({', '.join(names)}), but it returned "
            f"{value!r:.80}."
        )
    return dict(zip(names, numbers, strict=True))
