"""One step of a model as a function of its hidden past: the mean, its slopes and the variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from clsebayes.errors import ModelError
from clsebayes.models.evaluation.dual import SLOPES
from clsebayes.models.evaluation.scope import Key, Past, Values, present
from clsebayes.models.evaluation.symbols import (
    CONSTANT,
    Instruction,
    Symbol,
    ancestry,
    flatten,
    powers,
)
from clsebayes.models.structure import Structure

Lagged = Callable[[int], Any]
"""Gives the hidden value so many steps back, on the scale of the modelled response."""

# The usual rule needs a function that a model may not use.
_SLOPES: dict[Any, tuple[Any, ...]] = SLOPES | {
    special.gammaln: (
        lambda r, a: (special.gammaln(1.0001 * a) - special.gammaln(0.9999 * a)) / (0.0002 * a),
    ),
}


@dataclass(frozen=True)
class Recorded:
    """An expression that runs in any arithmetic, and reads only what its value depends on."""

    steps: tuple[Instruction, ...]

    def __call__(self, p: Values, d: Past, lagged: Lagged) -> Any:
        values: list[Any] = []
        for operation, detail, arguments in self.steps:
            given = [values[each] if kind == "step" else each for kind, each in arguments]
            if operation == "parameter":
                values.append(p[detail])
            elif operation == "series":
                values.append(d[detail[0]][-detail[1]])
            elif operation == "hidden":
                values.append(lagged(detail))
            else:
                values.append((np.where if operation == "where" else operation)(*given))
        return values[-1]


class HiddenStep(NamedTuple):
    """A model's step, with the past of its response taken as hidden.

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

    mean: Recorded
    variance: Recorded
    slopes: tuple[Recorded | None, ...]
    series: tuple[Key, ...]
    settles: bool
    scaled: bool


class _Untransformed(Symbol):
    """The inverse transform of a hidden value, from which the transform gives that value back."""

    __slots__ = ("hidden", "transform")
    hidden: Symbol
    transform: Any

    def apply(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        return self.hidden if ufunc is self.transform else super().apply(ufunc, *inputs)


def reads_response(structure: Structure, equation: str) -> bool:
    """Say whether an equation depends on the response, or on the mean or variance."""
    behind = structure.upstream[equation] | {equation}
    own = (*structure.response, *structure.means, *structure.errors, "variance")
    return any(name in own for each in behind for name, _ in structure.reads[each].series)


def record_step(structure: Structure) -> HiddenStep:
    """Return the step of a model of one response that has no recursion through the response."""
    hidden: dict[int, Any] = {}
    mean, variance = _moments(structure, hidden, floored=False)
    linear = powers(mean, list(hidden.values()))
    is_linear = linear is not None and all(degree in (0, 1) for _, degree in linear)
    if structure.nonnegative:
        # A filtered count can fall below 0, where only a linear mean keeps its meaning.
        floored = _moments(structure, hidden, floored=True)
        mean, variance = mean if is_linear else floored[0], floored[1]
    in_mean, in_variance = ancestry(mean), ancestry(variance)
    if any(each.operation == "sum" for each in (*in_mean, *in_variance)):
        raise ModelError(f"{structure.name} sums over counts, so it has no slope to filter with.")
    series = [each.detail for each in (*in_mean, *in_variance) if each.operation == "series"]
    dies_out = CONSTANT not in (linear or {}) and any(x.operation == "hidden" for x in in_variance)
    own = structure.in_variance - structure.in_mean
    scales = powers(variance, [x for x in in_variance if x.detail in own])
    slopes = [_slope(mean, hidden.get(lag)) for lag in range(1, max(hidden, default=1) + 1)]
    return HiddenStep(
        mean=_recorded(mean),
        variance=_recorded(variance),
        slopes=tuple(None if each is None else _recorded(each) for each in slopes),
        series=tuple(dict.fromkeys(series)),  # type: ignore[arg-type]
        settles=is_linear and not series and not dies_out and not _wanders(slopes),
        scaled=scales is not None and CONSTANT not in scales,
    )


def _wanders(slopes: Sequence[Any]) -> bool:
    """Say whether the slopes are plain numbers that give a unit root or worse, as in a walk."""
    if any(isinstance(each, Symbol) for each in slopes):
        return False
    return bool((np.abs(np.roots([-1.0, *(each or 0.0 for each in slopes)])) > 1 - 1e-9).any())


def _moments(structure: Structure, hidden: dict[int, Any], *, floored: bool) -> Sequence[Symbol]:
    """Record the mean and the variance, and put the symbol of each hidden lag in `hidden`."""
    p = Values({name: Symbol("parameter", detail=name) for name in structure.names})

    def value(lag: int) -> Any:
        symbol = hidden.setdefault(lag, Symbol("hidden", detail=lag))
        return np.maximum(symbol, 0.0) if floored else symbol

    def read(name: str, lag: int) -> Any:
        if name in structure.response:
            return _untransformed(structure, value(lag))
        if name in structure.errors:
            return value(lag) - read("mu", lag)
        if name in structure.states and not reads_response(structure, name):
            return Symbol("series", detail=(name, lag))
        if name not in structure.equations:
            return Symbol("series", detail=(name, lag))
        earlier = Past(lambda series, back: read(series, back + lag))
        if name == "variance" and structure.variance is None and structure.weights is not None:
            return 1 / present(structure.weights(earlier))
        return present(structure.equations[name](p, earlier))

    return [_symbol(read(name, 0)) for name in ("mu", "variance")]


def _untransformed(structure: Structure, value: Symbol) -> Any:
    if structure.transform is None or structure.inverse is None:
        return value
    level: Any = 2.0**value if structure.inverse is np.exp2 else structure.inverse(value)
    again = present(structure.transform(Past(lambda name, lag: level)))
    if len(again.arguments) != 1 or again.arguments[0] is not level:
        return level
    marked = _Untransformed(level.operation, *level.arguments)
    marked.hidden, marked.transform = value, again.operation
    return marked


def _slope(root: Symbol, variable: Symbol | None) -> Any:
    """Return the derivative of `root` in `variable`, or None where it is 0."""
    found: dict[int, Any] = {id(variable): 1.0}
    for symbol in ancestry(root):
        partials = [found.get(id(each)) for each in symbol.arguments]
        if symbol.operation == "where" and any(each is not None for each in partials[1:]):
            branches = [0.0 if each is None else each for each in partials[1:]]
            found[id(symbol)] = Symbol("where", symbol.arguments[0], *branches)
        terms = []
        for rule, partial in zip(_SLOPES.get(symbol.operation, ()), partials, strict=False):
            if partial is not None and not callable(rule):
                terms.append(partial if rule == 1 else -partial)
            elif partial is not None:
                slope = rule(symbol, *symbol.arguments)
                terms.append(
                    slope if isinstance(partial, float) and partial == 1 else slope * partial
                )
        if terms:
            found[id(symbol)] = sum(terms[1:], terms[0])
    return found.get(id(root))


def _symbol(value: Any) -> Symbol:
    return value if isinstance(value, Symbol) else Symbol(np.positive, value)


def _recorded(value: Any) -> Recorded:
    return Recorded(flatten(_symbol(value))[0])
