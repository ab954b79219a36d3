"""Blocks of parameters that are read by index, and the scale on which a bounded one varies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from clsebayes.data.series.categories import Factor
from clsebayes.graph.nodes import Value
from clsebayes.graph.operations import pick
from clsebayes.graph.scope import Past, Values
from clsebayes.models.odes.statement import EFFECT
from clsebayes.models.parameter import Parameter

Members = Mapping[str, Sequence[Parameter]]
"""By the name of a random effect or of its spread, the parameters that the effect moves."""


@dataclass(frozen=True)
class Block:
    """A parameter with a value for each level of a factor. A row reads the one of its own level."""

    name: str
    factor: Factor

    @cached_property
    def names(self) -> list[str]:
        """What results call the values."""
        return level_names(self.name, self.factor)

    def members(self, parameter: Parameter) -> list[Parameter]:
        """Return the values as parameters, each with the start and the bounds of `parameter`."""
        return [replace(parameter, name=name) for name in self.names]

    def pick(self, p: Values, index: Value) -> Value:
        """Return the value at each `index` among the levels."""
        return pick(index, [p[name] for name in self.names])

    def read(self, p: Values, d: Past) -> Value:
        """Return the value at the present step."""
        return self.pick(p, d[self.factor.covariate][0])


def level_names(name: str, factor: Factor) -> list[str]:
    """Return the names of a parameter's values at the levels of `factor`, as "Vm[treated]"."""
    return [f"{name}[{level}]" for level in factor.levels]


def for_each_level(values: Any, factors: Mapping[str, Factor]) -> Any:
    """Return `values` by name, with one for "Vm" given to each level that has none of its own."""
    if not factors or not hasattr(values, "items"):
        return values
    shared = {
        each: value
        for name, value in values.items()
        if name in factors
        for each in level_names(name, factors[name])
    }
    return shared | {name: value for name, value in values.items() if name not in factors}


def effect_covariate(name: str) -> str:
    """Return the name under which a model reads the effect on a parameter."""
    return f"{EFFECT}{name}"


def spread_name(name: str) -> str:
    """Return the name of the standard deviation of a parameter among the groups."""
    return f"sd_{name}"


def unconstrained(parameter: Parameter, value: Any) -> Any:
    """Return `value` on the whole line: itself, the log of its distance to a bound, or a logit."""
    lower, upper = parameter.lower, parameter.upper
    if np.isfinite(lower) and np.isfinite(upper):
        return special.logit((value - lower) / (upper - lower))
    if np.isfinite(lower):
        return np.log(value - lower)
    return -np.log(upper - value) if np.isfinite(upper) else value


def constrained(parameter: Parameter, value: Any) -> Any:
    """Return the inverse of `unconstrained`, in any arithmetic that a model may use."""
    lower, upper = parameter.lower, parameter.upper
    if np.isfinite(lower) and np.isfinite(upper):
        return lower + (upper - lower) * special.expit(value)
    if np.isfinite(lower):
        return lower + np.exp(value)
    return upper - np.exp(-value) if np.isfinite(upper) else value


def shifted(parameter: Parameter, value: Any, effect: Any) -> Any:
    """Return `value` with an effect added on the scale of `unconstrained`."""
    return constrained(parameter, unconstrained(parameter, value) + effect)


def slope(parameter: Parameter, value: Any) -> Any:
    """Return the derivative of `constrained` where it gives `value`."""
    lower, upper = parameter.lower, parameter.upper
    if np.isfinite(lower) and np.isfinite(upper):
        return (value - lower) * (upper - value) / (upper - lower)
    if np.isfinite(lower):
        return value - lower
    return upper - value if np.isfinite(upper) else 1.0


def scale_name(parameter: Parameter) -> str:
    """Return what the scale of `unconstrained` is called, or "" for a parameter without bounds."""
    return ("", "log", "logit")[int(np.isfinite([parameter.lower, parameter.upper]).sum())]
