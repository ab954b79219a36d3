"""The model that the options under "Model" name or state."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from clsebayes.cli.commands import Given
from clsebayes.errors import OptionError, check_choice
from clsebayes.models import catalogue
from clsebayes.models.model import Model

_OF_FORMULAS = {
    "variance",
    "state",
    "presample",
    "correlated",
    "ode",
    "initial_state",
    "t0",
    "jump",
}


def build(statement: Given, also: Mapping[str, float] | None = None) -> Model:
    """Return the model. The names in `also` are parameters of a formula too."""
    wrapping = {name: statement[name] for name in catalogue.WRAPPING if name in statement}
    added = ["rho[0-9]+"] * ("ar_errors" in wrapping)
    added += ["process_dispersion", "observation_variance"] * (len(wrapping) > len(added))

    def own(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: x for name, x in values.items() if not re.fullmatch("|".join(added), name)}

    start, bounds = _whole(statement.get("start", {})), statement.get("bound", {})
    more = {name: value for name, value in _whole(also or {}).items() if name not in start}
    # A name that no formula reads, such as that of a spread, is not the model's.
    words = set(re.findall(r"\w+", str({**statement, "start": None})))
    start |= {x: value for x, value in more.items() if x in words or not re.match("sd_|corr_", x)}
    model = _plain(statement, own(start), own(bounds))
    return _with_bounds(catalogue.wrapped(model, wrapping), bounds) if wrapping else model


def example(name: str) -> catalogue.Entry:
    """Return the entry of a built-in model, whatever arguments follow its name."""
    return catalogue.CATALOGUE[catalogue.find(name)[0]]


def _plain(statement: Given, start: dict[str, float], bounds: dict[str, Any]) -> Model:
    if ("model" in statement) == ("formula" in statement):
        raise OptionError(
            "Give either --model NAME (clsebayes models lists them), or a --formula with a "
            "--start for each of its parameters."
        )
    if "model" in statement:
        for name in statement.keys() & _OF_FORMULAS:
            raise OptionError(
                f"--{name.replace('_', '-')} goes with --formula: a built-in model has its own."
            )
        return _with_bounds(catalogue.build(statement["model"]), bounds)
    if not start:
        raise OptionError("Name each parameter of the formula with a value, as in --start r=1.2.")
    return Model.from_formula(
        statement["formula"],
        start,
        variance=statement.get("variance"),
        bounds=bounds,
        states=statement.get("state"),
        presample=statement.get("presample"),
        odes=statement.get("ode"),
        initial=statement.get("initial_state"),
        t0=statement.get("t0"),
        jumps=statement.get("jump"),
        correlated="correlated" in statement,
    )


def _whole(values: Mapping[str, float]) -> dict[str, float]:
    """Return `values` with one for a level, as in Vm[treated], under the parameter's own name."""
    whole = {name.partition("[")[0]: value for name, value in values.items()}
    return whole | {name: value for name, value in values.items() if name in whole}


def _with_bounds(model: Model, bounds: dict[str, Any]) -> Model:
    """Return a built-in model with other bounds. An end that is left out stays the model's own."""
    parameters = dict(zip(model.names, model.parameters, strict=True))
    for name, (low, high) in bounds.items():
        check_choice("parameter in --bound", name, parameters)
        own = parameters[name]
        low, high = own.lower if low is None else low, own.upper if high is None else high
        start = None if own.start is None else min(max(own.start, low), high)
        parameters[name] = replace(own, start=start, lower=low, upper=high)
    return replace(model, parameters=tuple(parameters.values())) if bounds else model
