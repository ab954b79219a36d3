"""One step of a model as a function of its hidden past, and where such a process starts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.analyse import CONSTANT, affine, powers
from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, Node, Value, as_node, leaf, leaves
from clsebayes.graph.operations import average
from clsebayes.graph.program import substituted
from clsebayes.graph.record import Recorded
from clsebayes.graph.scope import Key, Past, Values
from clsebayes.models.parts.autoregression import autocovariances, predictors
from clsebayes.models.structure import Structure

_HIDDEN = "<hidden>"
_WANDERING = 15.0  # n times von Neumann's ratio is about 9 for a random walk, and less for a trend
_OUTLYING = 12.0  # the square of three and a half standard deviations
_WIDEST = 10.0  # the most variance that the first state has, over that of the sample


@dataclass(frozen=True)
class OfHidden:
    """A function of ``p``, of ``d``, and of the hidden value so many steps back."""

    function: Recorded

    def __call__(self, p: Values, d: Past, lagged: Callable[[int], Value]) -> Value:
        past = Past(lambda name, lag: lagged(lag) if name == _HIDDEN else d[name][-lag])
        return self.function(p, past)


class HiddenStep(NamedTuple):
    """A model's step, with the past of its response taken as hidden, on the modelled scale."""

    mean: OfHidden
    variance: OfHidden
    slopes: tuple[OfHidden | None, ...]  # of the mean in each lag, at least one, with None for 0
    series: tuple[Key, ...]  # what else it reads: covariates, and states free of the response
    # Whether the mean is linear and the step the same at all times, with no level at which the
    # variance dies out. The stationary distribution, if there is one, then has a closed form.
    settles: bool
    scaled: bool  # whether the variance's own parameters already give it a free scale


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


def first_moments(step: HiddenStep, p: Values, d: Past, dispersion: Value, z: Value) -> list[Value]:
    """Return the mean of the first state, and then its autocovariances from lag 0 on.

    These are the stationary ones until the process is far wider than the sample `z`. From there
    they go over smoothly to a vague distribution about the sample's mean, so that the likelihood
    has no barrier at a unit root and an interval can reach across one.
    """
    slopes = [0.0 if slope is None else slope(p, d, lambda lag: 0.0) for slope in step.slopes]
    shorter = predictors(slopes, lambda last: 1.0 * (np.abs(last) < 1) * last)
    stationary = math.prod(1.0 * (np.abs(weights[-1]) < 1) for weights, _ in shorter)
    level = step.mean(p, d, lambda lag: 0.0) / (1 - stationary * sum(slopes))
    innovation = np.maximum(step.variance(p, d, lambda lag: level), 0.0)
    variance, *covariances = autocovariances(shorter, dispersion * innovation)
    widest = _WIDEST * spread(z)
    share = stationary * widest / np.maximum(variance, widest)
    return [
        average(z) + share * share * (level - average(z)),
        share * variance + (1 - stationary) * widest,
        *(share * share * covariance for covariance in covariances),
    ]


def spread(z: Value) -> Value:
    """Return the variance of the observations about their average."""
    return average((z - average(z)) ** 2)


def looks_stationary(z: Value, last: Value, seen: Value, first: Value) -> Value:
    """Return 1 unless the series drifts across its range, or begins far from where it settles.

    `last` is the observation before z where that was `seen`, and `first` marks the start of a run.
    """
    usual = average(first) * spread(z)
    returns = average(seen * (z - last) ** 2) >= _WANDERING * usual * average(seen)
    return 1.0 * returns * (average(first * (z - average(z)) ** 2) < _OUTLYING * usual)
