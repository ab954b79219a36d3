"""A function of the parameters and the past, called once and kept as a graph.

So it cannot change afterwards, whatever becomes of the variables that it reads, and it never
touches the data: ``v *= 2`` in it makes a new node.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.errors import ClseBayesError, LimitError, ModelError
from clsebayes.graph.nodes import Node, Value, as_node, leaf, leaves, listing
from clsebayes.graph.program import Program, program_of, substituted
from clsebayes.graph.scope import Computed, Key, Moment, Past, Values, present


@dataclass(frozen=True, eq=False, repr=False)
class Recorded:
    """A function of ``p`` and ``d``, which runs on arrays and on nodes.

    Attributes
    ----------
    read
        The parameters and the series that it read, in order, whether or not it used them.
    outputs, shape
        What it returns: one value, or a list or nested list of that shape, here laid end to end.
    constants
        The names in its text that stand for numbers.
    """

    read: tuple[Node, ...]
    outputs: tuple[Node, ...]
    shape: tuple[int, ...] = ()
    constants: tuple[str, ...] = ()

    @classmethod
    def of(cls, output: Node) -> "Recorded":
        """Return the function whose value is `output`."""
        return cls(tuple(leaves([output], "parameter", "series")), (output,))

    @cached_property
    def parameters(self) -> frozenset[str]:
        """The names of the parameters that it reads."""
        return frozenset(each.detail for each in self.read if each.operation == "parameter")

    @cached_property
    def series(self) -> tuple[Key, ...]:
        """The series and the lags that it reads."""
        return tuple(each.detail for each in self.read if each.operation == "series")

    @property
    def averages(self) -> bool:
        """Whether it takes a mean over the sample."""
        return bool(leaves(self.outputs, "average"))

    @property
    def digest(self) -> str:
        """A text that is the same, in any process, for functions that do the same."""
        places = [listing([output]) for output in self.outputs]
        return hashlib.sha256(ascii([self.series, self.shape, places]).encode()).hexdigest()

    @cached_property
    def _program(self) -> Program:
        return program_of(self.read, self.outputs)

    def __call__(self, p: Values, d: Past) -> Any:
        given = [
            p[x.detail] if x.operation == "parameter" else d[x.detail[0]][-x.detail[1]]
            for x in self.read
        ]
        return _nested(iter(self._program(*given)), self.shape)


class OfData(Recorded):
    """A recorded function of ``d`` alone."""

    def __call__(self, d: Past) -> Any:  # type: ignore[override]
        return super().__call__(Values({}), d)


def record(role: str, function: Moment, names: Collection[str]) -> Recorded:
    """Record `function`, which may read the parameters `names`. Errors call it by its `role`."""
    if type(function) is Recorded and function.parameters.issubset(names):
        return function
    known = Values(dict.fromkeys(names))
    read: dict[Node, None] = {}

    def noted(kind: str, name: Any) -> Node:
        read[given := leaf(kind, name)] = None
        return given

    def parameter(name: str) -> Node:
        getattr(known, name)  # refuses an unknown name
        return noted("parameter", name)

    def series(name: str, lag: int) -> Node:
        if lag > limits.LAG:
            raise LimitError(f"The lag {name}[-{lag}] is past the limit of {limits.LAG:,} steps.")
        return noted("series", (name, lag))

    try:
        with np.errstate(all="ignore"):
            result = present(function(Computed(parameter), Past(series)))
        shape, outputs = _shape(result), _without_arrays([*map(as_node, flattened(result))])
    except ClseBayesError:
        raise
    except Exception as error:
        raise ModelError(
            f"The {role} failed on a trial call: {error}. It must take the parameters and the "
            "past, as in `lambda p, d: p.m * d.y[-1]`, and use elementwise NumPy."
        ) from error
    # A value that the function kept from an earlier recording is read too.
    read |= dict.fromkeys(leaves(outputs, "parameter", "series"))
    return Recorded(tuple(read), tuple(outputs), shape)


def record_of_data(role: str, function: Callable[[Past], Any]) -> OfData:
    """Record a function of ``d`` alone."""
    if isinstance(function, OfData):
        return function
    return of_data(record(role, lambda p, d: function(d), ()))


def of_data(function: Recorded) -> OfData:
    """Return `function`, which must use no parameter, as a function of the past alone."""
    if function.parameters:
        raise ModelError(
            "Weights and the left side of a formula may use the data alone, but "
            f"{min(function.parameters)!r} is a parameter. Put what depends on parameters in the "
            "mean or the variance."
        )
    return OfData(function.read, function.outputs, function.shape)


def record_each(
    role: str, function: Callable[[Values, Past], Mapping[str, Any]], names: Collection[str]
) -> dict[str, Recorded]:
    """Record a function that returns several values by name, as a function for each."""
    results: dict[str, Any] = {}

    def listed(p: Values, d: Past) -> list[Value]:
        results.update((key, present(value)) for key, value in function(p, d).items())
        return flattened(list(results.values()))

    whole = record(role, listed, names)
    outputs = iter(whole.outputs)
    return {
        key: Recorded(whole.read, tuple(next(outputs) for _ in flattened(value)), _shape(value))
        for key, value in results.items()
    }


def flattened(value: Any) -> list[Value]:
    """Return the entries of one value, a list or a nested list, in order."""
    return [x for each in value for x in flattened(each)] if isinstance(value, list) else [value]


def _nested(values: Iterator[Value], shape: Sequence[int]) -> Any:
    return [_nested(values, shape[1:]) for _ in range(shape[0])] if shape else next(values)


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("it returns an array; return one value, or a list for several responses")
    if not isinstance(value, list):
        if not isinstance(value, Node | int | float | np.number | np.bool_ | np.ndarray):
            raise TypeError(f"it returns {value!r}, which is no number")
        return ()
    inner = {_shape(each) for each in value}
    if len(inner) != 1:
        raise TypeError("it returns a ragged or empty list")
    return (len(value), *inner.pop())


def _without_arrays(outputs: list[Node]) -> list[Node]:
    arrays = leaves(outputs, "array")
    if any(each.detail.size > 1 for each in arrays):
        raise TypeError("it uses an array from outside; put that in the data and read d.name")
    return substituted(outputs, {x: x.detail.item() for x in arrays}) if arrays else outputs
