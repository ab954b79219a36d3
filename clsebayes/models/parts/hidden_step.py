"""One step of a model as a function of its hidden past: the mean, its slopes and the variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.analyse import CONSTANT, affine, powers
from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, Node, Value, as_node, leaf, leaves
from clsebayes.graph.program import substituted
from clsebayes.graph.record import Recorded
from clsebayes.graph.scope import Key, Past, Values
from clsebayes.models.structure import Structure

_HIDDEN = "<hidden>"


@dataclass(frozen=True)
class OfHidden:
    """A function of ``p``, of ``d``, and of the hidden value so many steps back."""

    function: Recorded

    def __call__(self, p: Values, d: Past, lagged: Callable[[int], Value]) -> Value:
        past = Past(lambda name, lag: lagged(lag) if name == _HIDDEN else d[name][-lag])
        return self.function(p, past)


class HiddenStep(NamedTuple):
    """A model's step, with the past of its response taken as hidden, on the modelled scale.

    Attributes
    ----------
    mean, variance
        g_k and V_k.
    slopes
        Those of the mean in each lag from 1 on, with None for 0. There is at least one.
    series
        What else the step reads: covariates, and states that do not depend on the response.
    settles
        Whether the mean is linear and the step the same at all times, with no level at which the
        variance dies out. The stationary distribution, if there is one, then has a closed form.
    scaled
        Whether the variance's own parameters already give it a free scale.
    """

    mean: OfHidden
    variance: OfHidden
    slopes: tuple[OfHidden | None, ...]
    series: tuple[Key, ...]
    settles: bool
    scaled: bool


def reads_response(structure: Structure, equation: str) -> bool:
    """Say whether an equation depends on the response, or on the mean or variance."""
    behind = structure.upstream[equation] | {equation}
    own = (*structure.response, *structure.means, *structure.errors, "variance")
    return any(name in own for each in behind for name, _ in structure.reads[each].series)


def record_step(structure: Structure) -> HiddenStep:
    """Return the step of a model of one response that has no recursion through the response."""
    (mean, variance), order = _moments(structure)
    if leaves([mean, variance], "sum"):
        raise ModelError(f"{structure.name} sums over counts, so it has no slope to filter with.")
    hidden = [leaf("series", (_HIDDEN, lag)) for lag in range(1, order + 1)]
    linear = affine(mean, hidden)
    if structure.nonnegative:
        # A filtered count can fall below 0, where only a linear mean keeps its meaning.
        floored = substituted([mean, variance], {x: np.maximum(x, 0.0) for x in hidden})
        mean, variance = floored[0] if linear is None else mean, floored[1]
    [partials] = derivatives([mean], hidden)
    slopes = [partials.get(value, ZERO) for value in hidden]
    series = tuple(x.detail for x in leaves([mean, variance], "series") if x.detail[0] != _HIDDEN)
    follows_level = any(name == _HIDDEN for name, _ in Recorded.of(variance).series)
    dies_out = follows_level and CONSTANT not in (linear or {})
    own = sorted(structure.in_variance - structure.in_mean)
    scales = powers(variance, [leaf("parameter", name) for name in own])
    return HiddenStep(
        mean=OfHidden(Recorded.of(mean)),
        variance=OfHidden(Recorded.of(variance)),
        slopes=tuple(None if x is ZERO else OfHidden(Recorded.of(x)) for x in slopes),
        series=series,
        settles=linear is not None and not series and not dies_out and not _wanders(slopes),
        scaled=scales is not None and CONSTANT not in scales,
    )


def _wanders(slopes: Sequence[Node]) -> bool:
    """Say whether the slopes are plain numbers that give a unit root or worse, as in a walk."""
    if any(slope.operation != "number" for slope in slopes):
        return False
    return bool((np.abs(np.roots([-1.0, *(slope.detail for slope in slopes)])) > 1 - 1e-9).any())


def _moments(structure: Structure) -> tuple[list[Node], int]:
    """Return the mean and the variance in terms of the hidden lags, and the longest of those."""
    p = Values({name: leaf("parameter", name) for name in structure.names})
    lags, round_trips = {1}, dict[Node, Node]()

    def hidden(lag: int) -> Node:
        lags.add(lag)
        return leaf("series", (_HIDDEN, lag))

    def response(value: Node) -> Value:
        if structure.transform is None or structure.inverse is None:
            return value
        level = structure.inverse(value)
        # The log of the exponential of a hidden value is that value, and linear in it.
        round_trips[structure.transform(Past(lambda name, lag: level))] = value
        return level

    def read(name: str, lag: int) -> Value:
        if name in structure.response:
            return response(hidden(lag))
        if name in structure.errors:
            return hidden(lag) - read("mu", lag)
        apart = name in structure.states and not reads_response(structure, name)
        if apart or name not in structure.equations:
            return leaf("series", (name, lag))
        earlier = Past(lambda series, back: read(series, back + lag))
        if name == "variance" and structure.variance is None and structure.weights is not None:
            return 1 / structure.weights(earlier)
        return structure.equations[name](p, earlier)

    moments = [as_node(read(name, 0)) for name in ("mu", "variance")]
    return substituted(moments, round_trips), max(lags)
