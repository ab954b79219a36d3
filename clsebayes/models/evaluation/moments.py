"""A model's conditional moments and their exact gradients, as arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, Node, Value, as_node, leaf, leaves, unmoved
from clsebayes.graph.program import Program
from clsebayes.graph.record import flattened
from clsebayes.graph.scope import Key, Moment, Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Crossings, Trace, crossings_of, fetch, symbolic
from clsebayes.models.structure import Structure

Outputs = Callable[[Trace], Any]
"""Gives a value or a list of them from a trace, and reads nothing else.

It is recorded when it is first met, so a caller in a loop passes the same function each time.
"""


@dataclass(frozen=True)
class Called:
    """The outputs of one function of ``p`` and ``d``."""

    function: Moment

    def __call__(self, traced: Trace) -> Any:
        return traced.call(self.function)


def trace(structure: Structure, terms: Terms, values: Mapping[str, Any]) -> Trace:
    """Return the model's series at `values`: numbers, or arrays of shape (replicate, 1 or term)."""
    return Trace(structure, Values(values), partial(fetch, terms), crossings_of(terms))


class Differentiated:
    """The graph of some outputs of a model, with their derivatives.

    `gradient` is by parameter and then by output. `series` has the model's own, met on the way.
    """

    def __init__(
        self, values: tuple[Node, ...], names: tuple[str, ...], series: tuple[tuple[Key, Node], ...]
    ) -> None:
        variables = [leaf("parameter", name) for name in names]
        partials = derivatives(values, variables)
        self.values, self.series = values, dict(series)
        self.gradient = [[each.get(variable, ZERO) for each in partials] for variable in variables]
        self._roots = [*values, *flattened(self.gradient), *self.series.values()]
        self._parameters = leaves(self._roots, "parameter")
        # What no parameter changes is computed once for each data set.
        self._steady = unmoved(self._roots, self._parameters)
        self._data = leaves(self._steady, "slot")
        self._kept: WeakKeyDictionary[Terms, list[Value]] = WeakKeyDictionary()

    def _programs(self, careful: bool) -> tuple[Program, Program]:
        first = Program(self._data, self._steady, careful)
        return first, Program([*self._parameters, *self._steady], self._roots, careful)

    _quick = cached_property(lambda self: self._programs(careful=False))
    _careful = cached_property(lambda self: self._programs(careful=True))

    def at(self, terms: Terms, p: Values, careful: bool) -> list[Value]:
        """Return the values, the gradient and the series, end to end."""
        first, second = self._careful if careful else self._quick
        steady = None if careful else self._kept.get(terms)
        if steady is None:
            steady = self._kept[terms] = first(*(fetch(terms, x.detail) for x in self._data))
        return second(*[p[each.detail] for each in self._parameters], *steady)


# A model that is stated again has the same nodes, and so is not differentiated again.
_differentiated = lru_cache(maxsize=256)(Differentiated)


@lru_cache(maxsize=256)
def differentiated(
    structure: Structure, crossings: Crossings, outputs: Outputs, names: tuple[str, ...]
) -> Differentiated:
    """Return the graph of `outputs` and of their gradient in `names`."""
    traced = symbolic(structure, crossings)
    values = tuple(map(as_node, flattened(outputs(traced))))
    series = tuple(
        ((name, lag), value)
        for (name, lag), value in traced.known.items()
        if name in structure.defined_by and not lag and isinstance(value, Node)
    )
    return _differentiated(values, names, series)


def differentiate(
    structure: Structure,
    terms: Terms,
    values: Mapping[str, Any],
    names: Sequence[str],
    outputs: Outputs = Trace.means,
) -> tuple[Array, Array, Trace]:
    """Evaluate `outputs`, by default the conditional means, with their gradient in `names`.

    The value is on (replicate, term, output), and the gradient on (replicate, parameter, term,
    output). The trace is the same evaluation without derivatives, from which to read the variance.
    """
    count = max([terms.replicates, *(len(x) for x in values.values() if getattr(x, "ndim", 0))])
    traced = trace(structure, terms, values)
    graph = differentiated(structure, traced.crossings, outputs, tuple(names))
    p, width = Values({**values, **{x: _scalar(values[x]) for x in names}}), len(graph.values)
    value = np.empty((count, len(terms.rows), width))
    gradient = np.empty((count, len(names), len(terms.rows), width))
    for careful in (False, True):
        results = iter(graph.at(terms, p, careful))
        for output in range(width):
            value[:, :, output] = next(results)
        for index in range(len(names)):
            for output in range(width):
                gradient[:, index, :, output] = next(results)
        if not math.isnan(np.vdot(gradient, gradient)):
            break
        if not (np.isnan(gradient).any(axis=(1, 2, 3)) & np.isfinite(value).all(axis=(1, 2))).any():
            break
    traced.known.update(zip(graph.series, results, strict=True))
    return value, gradient, traced


def _scalar(value: Any) -> Any:
    """Return one replicate's value as a scalar, which NumPy broadcasts twice as fast."""
    return value[0, 0] if getattr(value, "shape", ()) == (1, 1) else value


def stack(outputs: Any, count: int, length: int) -> Array:
    """Return one output, or a list or nested list of them, as (replicate, term, output, ...)."""
    outputs = outputs if isinstance(outputs, list) else [outputs]
    if isinstance(outputs[0], list):
        return np.stack([stack(row, count, length) for row in outputs], axis=2)
    if len(outputs) == 1 and getattr(outputs[0], "shape", ()) == (count, length):
        view = np.asarray(outputs[0], float)[:, :, None]
        view.setflags(write=False)
        return view
    stacked = np.empty((count, length, len(outputs)))
    for index, each in enumerate(outputs):
        stacked[:, :, index] = each
    return stacked
