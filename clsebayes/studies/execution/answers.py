"""Calling a method that the user wrote, and reading what it returns."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.bayes.diagnostics import credible_interval, diagnose, draws_of
from clsebayes.comparison.methods import DIAGNOSTICS, FAILED, OK, UNSOUND
from clsebayes.errors import OptionError, suggestion
from clsebayes.estimation import findings
from clsebayes.estimation.flags import flags_of
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.inference.wald import critical_value
from clsebayes.studies.records import RANK_DRAWS

Answer = dict[str, Any]
"""One method's result on one replicate, by the names of `Records`. Mappings are by parameter."""

OFFERED = ("model", "rng", "prob")
_COLUMNS = ("estimate", "se", "lower", "upper")
_NUMBERS = ("evaluations", "degrees_of_freedom", *DIAGNOSTICS)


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


def read(given: Any, names: Sequence[str], truth: Mapping[str, float], prob: float) -> Answer:
    """Return a fit, a posterior, a table or numbers by name as an `Answer`."""
    if isinstance(given, Fit):
        return _from_fit(given, prob)
    if hasattr(given, "posterior"):
        return _from_posterior(given, names, truth, prob)
    if not hasattr(given, "items") or not set(given.keys()) & set(_COLUMNS):
        rows = dict(given.items()) if hasattr(given, "items") else {}
        nested = rows and all(isinstance(each, Mapping) for each in rows.values())
        given = pd.DataFrame(rows).T if nested else {"estimate": given}
    answer: Answer = {"status": OK}
    for key, value in given.items():
        if key in _COLUMNS:
            answer[key] = _by_parameter(key, value, names)
        elif key in _NUMBERS:
            answer[key] = float(np.max(value))
        elif not isinstance(given, pd.DataFrame):
            known = (*_COLUMNS, *_NUMBERS)
            raise OptionError(f"The method returned {key!r:.80}. {suggestion(key, known)}")
    if ("lower" in answer) != ("upper" in answer):
        raise OptionError("The method must return both 'lower' and 'upper', or neither.")
    estimate = answer.get("estimate", {})
    if not np.isfinite(list(estimate.values())).any():
        return {"status": FAILED, "reason": "The method returned no finite estimate."}
    if "lower" not in answer:
        factor = float(critical_value(prob, answer.get("degrees_of_freedom", np.inf)))
        for side, sign in (("lower", -factor), ("upper", factor)):
            errors = answer.get("se", {}).items()
            answer[side] = {name: estimate.get(name, np.nan) + sign * x for name, x in errors}
    if any(x > answer["upper"].get(name, np.inf) for name, x in answer["lower"].items()):
        raise OptionError("The method returned a lower limit above its upper limit.")
    return answer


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


def _from_fit(fit: Fit, prob: float) -> Answer:
    if not fit.converged:
        reason = findings.warnings(solution_of(fit))[0]
        return {"status": FAILED, "reason": reason, "evaluations": fit.evaluations}
    limits = fit.conf_int(prob)
    return {
        "status": OK,
        "estimate": fit.params.to_dict(),
        "se": fit.se().to_dict(),
        **limits.to_dict(),
        "flag": flags_of(solution_of(fit)),
        "evaluations": fit.evaluations,
        "degrees_of_freedom": fit.degrees_of_freedom("model"),
    }


def _from_posterior(
    tree: Any, names: Sequence[str], truth: Mapping[str, float], prob: float
) -> Answer:
    import xarray as xr

    tree = tree if isinstance(tree, xr.DataTree) else tree.to_datatree()
    every = draws_of(tree)
    draws = {name: every[name] for name in names if name in every}
    if not draws:
        raise OptionError(f"The posterior holds none of the parameters {', '.join(names)}.")
    health = diagnose(tree, list(draws))
    return {
        "status": OK if health.sound else UNSOUND,
        "reason": health.reason,
        "estimate": {name: np.median(each) for name, each in draws.items()},
        "se": {name: each.std(ddof=1) for name, each in draws.items()},
        **credible_interval(tree, list(draws), prob).to_dict(),
        "rank": ranks(tree, truth),
        "r_hat": health.table["r_hat"].max(skipna=False),
        "ess_bulk": health.table["ess_bulk"].min(skipna=False),
        "ess_tail": health.table["ess_tail"].min(skipna=False),
        "divergences": health.divergences,
    }


def ranks(tree: Any, truth: Mapping[str, float]) -> dict[str, float]:
    """Count the draws below each true value, among `RANK_DRAWS` evenly spaced ones."""
    found, every = {}, draws_of(tree)
    for name, value in truth.items():
        if name in every and np.isfinite(value):
            draws = every[name].ravel()
            if len(draws) >= RANK_DRAWS:
                thinned = draws[np.linspace(0, len(draws) - 1, RANK_DRAWS).astype(int)]
                found[name] = float((thinned < value).sum())
    return found
