"""A distribution's log density and its derivative in any direction, as outputs of a model."""

from dataclasses import dataclass
from typing import Any

from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, Node, as_node, leaf
from clsebayes.graph.program import substituted
from clsebayes.graph.scope import Past
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.trace import Trace


def response_of(law: Law, trace: Trace) -> Any:
    """Return what `law.logp` takes as z."""
    names = trace.structure.response
    z = [trace.read(name, 0) for name in names] if law.untransformed else trace.responses
    return z if len(z) > 1 else z[0]


def scaled_past(trace: Trace, factors: tuple[str, ...]) -> Past:
    """Return the past with the variance times one of the trace's values, or one a response."""

    def scaled(value: Any) -> Any:
        if isinstance(value, list):
            return [scaled(entry) for entry in value]
        each = [value * trace.p[name] for name in factors]
        return each if len(each) > 1 else each[0]

    def read(name: str, lag: int) -> Any:
        value = trace.read(name, lag)
        return scaled(value) if factors and (name, lag) == ("variance", 0) else value

    return Past(read)


@dataclass(frozen=True)
class LogDensity:
    """The log density of each observation, with its variance times the named `factors`."""

    law: Law
    factors: tuple[str, ...]

    def __call__(self, trace: Trace) -> Any:
        assert self.law.logp is not None
        z = response_of(self.law, trace)
        return self.law.logp(z, trace.p, scaled_past(trace, self.factors))


def direction_names(names: tuple[str, ...]) -> list[str]:
    """Return the names under which `Along` reads its direction, as it would parameters."""
    return [f"<along {name}>" for name in names]


@dataclass(frozen=True)
class Along:
    """The derivative of `density` along a direction in `names`.

    Its gradient is the Hessian times that direction, from a graph that grows with the number of
    parameters and not with its square. A batch of directions gives the whole Hessian.
    """

    density: LogDensity
    names: tuple[str, ...]

    def __call__(self, trace: Trace) -> Node:
        distance = leaf("slot", "distance")
        pairs = zip(self.names, direction_names(self.names), strict=True)
        line = {trace.p[name]: trace.p[name] + distance * trace.p[along] for name, along in pairs}
        [slopes] = derivatives(substituted([as_node(self.density(trace))], line), [distance])
        return substituted([slopes.get(distance, ZERO)], {distance: ZERO})[0]
