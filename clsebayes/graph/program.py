"""A graph as a function: of arrays, which it computes with, or of nodes, which it builds on."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np

from clsebayes.graph.backends.arrays import function_of
from clsebayes.graph.nodes import Node, Operation, Value, as_node, node, ordered


def operate(operation: Operation, *values: Value, detail: Hashable = None) -> Value:
    """Return the node of an operation or, if none of `values` is a node, its value."""
    if any(type(value) is Node for value in values):
        return node(operation, *values, detail=detail)
    return function_of(operation, detail)(*values)


class Program:
    """Gives `outputs` from a value for each of `inputs`, which need not be leaves.

    Given some nodes and some arrays, it computes on the spot all that depends on arrays alone.
    A `careful` one takes zero times infinity as zero in a derivative.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], careful: bool = False
    ) -> None:
        self.inputs, self.outputs, self.careful = tuple(inputs), tuple(outputs), careful
        needed = ordered(outputs, inputs)
        places = {each: place for place, each in enumerate(inputs)}
        constants = [x for x in needed if x.operation in ("number", "array") and x not in places]
        places |= {each: place for place, each in enumerate(constants, len(inputs))}
        self._nodes = [each for each in needed if each not in places]
        self._constants = [each.detail for each in constants]
        # A result takes the place of one that is no longer needed, which frees that array.
        last_reader = {argument: each for each in self._nodes for argument in each.arguments}
        kept, spare = {*places, *outputs}, list[int]()
        self._steps: list[tuple[Callable[..., Value], Callable[..., Sequence[Value]], int]] = []
        for each in self._nodes:
            if not each.arguments:
                raise ValueError(f"no value is given for the {each.operation} {each.detail!r}")
            read = [places[argument] for argument in each.arguments]
            done = (x for x in dict.fromkeys(each.arguments) if last_reader[x] is each)
            spare += [places[argument] for argument in done if argument not in kept]
            if not spare:
                spare.append(len(inputs) + len(self._constants))
                self._constants.append(None)
            places[each] = spare.pop()
            function = function_of(each.operation, each.detail, careful)
            self._steps.append((function, _getter(read), places[each]))
        self._results = _getter([places[each] for each in outputs])

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.inputs, self.outputs, self.careful)

    def __call__(self, *given: Value) -> list[Value]:
        # Python's own numbers would raise an error where NumPy's give infinity or NaN.
        values = [np.float64(x) if type(x) in (float, int) else x for x in given] + self._constants
        if Node not in map(type, given):
            for function, arguments, place in self._steps:
                values[place] = function(*arguments(values))
            return list(self._results(values))
        for each, (function, arguments, place) in zip(self._nodes, self._steps, strict=True):
            operands = arguments(values)
            # A band's layout is NumPy's own, so other back ends must see its slopes.
            if Node in map(type, operands) or each.operation == "band":
                values[place] = node(each.operation, *operands, detail=each.detail)
            else:
                values[place] = function(*operands)
        return list(self._results(values))


def _getter(places: Sequence[int]) -> Callable[[list[Value]], Sequence[Value]]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


program_of = lru_cache(maxsize=512)(Program)
"""`Program`, for tuples of nodes that come again."""


def substituted(roots: Sequence[Node], values: dict[Node, Value]) -> list[Node]:
    """Return `roots` with other nodes, or constants, in place of some of their parts."""
    others = [x for x in ordered(roots, values) if not x.arguments and x not in values]
    given = map(as_node, (*values.values(), *others))
    return [as_node(each) for each in Program([*values, *others], roots)(*given)]


def evaluated(root: Value) -> Value:
    """Return the value of a graph whose leaves are all constants."""
    return Program((), [as_node(root)])()[0]
