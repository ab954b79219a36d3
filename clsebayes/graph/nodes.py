"""The graph: immutable nodes, of which equal ones are the same object.

NumPy's elementwise functions make new nodes from old, so plain NumPy code records itself, and a
subexpression that is written twice is computed once. Besides a ufunc, an operation is one of these
names. `backends.arrays` says what each computes.

Leaves
    "number" and "array" hold their value. "parameter", "series" and "slot" are given one later.
Elementwise
    "where", "pick", "call", and "chain", a product in a derivative.
Along the observations
    "shift", "take" and "average"; "linear" with its "band", or "loop", for a recursion; and "row",
    for one series of a recursion.
Along an index of their own
    "index" and "sum".
Differential equations
    "flow", with its "path" and that one's "tangent", which is "by state"; see `flows`.
Smooth terms
    "smooth" as stated; and once there are data a "spline" of its "basis", which has each "column".
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from clsebayes.graph.functions import ON_TRUTHS, SLOPES, STEPWISE, SYNONYMS, TESTS

Operation = np.ufunc | str

Value = Any
"""A node, an array on (replicate or 1, observation or 1), or a number."""


class Arithmetic(NDArrayOperatorsMixin):
    """Operators by way of NumPy, where ``total += term`` gives a new value, as for a number."""

    __slots__ = ()

    __iadd__, __isub__ = NDArrayOperatorsMixin.__add__, NDArrayOperatorsMixin.__sub__
    __imul__, __itruediv__ = NDArrayOperatorsMixin.__mul__, NDArrayOperatorsMixin.__truediv__
    __ipow__, __imod__ = NDArrayOperatorsMixin.__pow__, NDArrayOperatorsMixin.__mod__
    __iand__, __ior__ = NDArrayOperatorsMixin.__and__, NDArrayOperatorsMixin.__or__


class Node(Arithmetic):
    """The result of an `operation` on `arguments`. Make one with `node`, `leaf` or `as_node`.

    Since ``==`` records a comparison, compare nodes with ``is``, and look them up in sets.

    Attributes
    ----------
    detail
        What else the operation needs, such as the name of a parameter or the length of a shift.
    truth
        Whether the values are true or false.
    """

    __slots__ = ("__weakref__", "arguments", "detail", "operation", "truth")

    def __init__(
        self, operation: Operation, arguments: tuple["Node", ...], detail: Any, truth: bool
    ) -> None:
        self.operation, self.arguments, self.detail = operation, arguments, detail
        self.truth = truth

    __hash__ = object.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_listing, (listing([self]),)  # a long sum is too deep to pickle node by node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Arithmetic) for target in options.pop("out", ())):
            raise TypeError("it writes into its data with out=; assign the result to a name")
        ufunc = SYNONYMS.get(ufunc, ufunc)
        if _has_column(inputs):
            return NotImplemented
        if method == "__call__" and not options and (ufunc in SLOPES or ufunc in STEPWISE):
            return node(ufunc, *inputs)
        return _on_data(ufunc, inputs, options, allowed=method == "__call__")

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if _has_column(inputs):
            return NotImplemented
        if function is np.where and len(inputs) == 3:
            return node("where", *inputs)
        if function is np.clip and len(inputs) == 3:
            value, low, high = inputs
            value = value if low is None else np.maximum(value, low)
            return value if high is None else np.minimum(value, high)
        return _on_data(function, inputs, options)

    def __bool__(self) -> bool:
        raise TypeError(
            "`if`, `max` and `min` need one value; use np.where, np.maximum, np.minimum"
        )

    def __float__(self) -> float:
        raise TypeError("it needs one plain number; use NumPy's functions, not the math module's")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        raise TypeError("it builds an array; use elementwise functions, and return a list")

    def __getitem__(self, index: Any) -> Any:
        raise TypeError("only a series can be lagged: write np.log(d.y[-1]), not np.log(d.y)[-1]")

    def __setitem__(self, index: Any, value: Any) -> None:
        raise TypeError("it assigns to part of an array; use np.where")


def _on_data(
    function: Callable[..., Any], inputs: Sequence[Any], options: Any, allowed: bool = True
) -> Node:
    """Return the call of a function that has no slope here. Only data, in slots, need none."""
    given = [value for value in inputs if type(value) is Node]
    if not allowed or not given or leaves(given, "parameter", "series"):
        raise TypeError(f"{function.__name__} is not among the functions that a model may use")
    others = [None if type(value) is Node else (value,) for value in inputs]

    return node("call", *given, detail=partial(_call, function, others, options))


def _call(function: Callable[..., Any], others: Sequence[Any], options: Any, *given: Any) -> Any:
    values = iter(given)
    return function(*(other[0] if other else next(values) for other in others), **options)


def _has_column(inputs: Iterable[Any]) -> bool:
    """Say whether a series is among `inputs`. It must first put its present value in its place."""
    return any(isinstance(value, Arithmetic) and type(value) is not Node for value in inputs)


_NODES: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()


def _shared(
    key: Hashable, operation: Operation, arguments: tuple[Node, ...], detail: Any, truth: bool
) -> Node:
    known = _NODES.get(key)
    if known is None:
        known = _NODES[key] = Node(operation, arguments, detail, truth)
    return known


def leaf(kind: str, name: Hashable) -> Node:
    """Return the "parameter", "series" or "slot" of that name."""
    return _shared((kind, name), kind, (), name, False)


def as_node(value: Value) -> Node:
    """Return a number or an array as a constant, and a node as it is."""
    if type(value) is Node:
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"it has {value!r:.80}, which is no number")
    truth = array.dtype.kind == "b"
    if array.ndim:
        return _shared(("array", id(array)), "array", (), array, truth)
    number = np.bool_(value) if truth else float(value)
    return _shared(("number", repr(number)), "number", (), number, truth)


ZERO, ONE = as_node(0.0), as_node(1.0)

# By operation and position, the argument that leaves the other one as it is.
_NEUTRAL: dict[Operation, tuple[Node | None, Node]] = {
    np.add: (ZERO, ZERO),
    np.subtract: (None, ZERO),
    np.multiply: (ONE, ONE),
    np.divide: (None, ONE),
    np.power: (None, ONE),
}


def node(operation: Operation, *values: Value, detail: Hashable = None) -> Node:
    """Return the node of an operation. It is simplified only where that changes no digit."""
    arguments = tuple(map(as_node, values))
    if operation in SLOPES and all(argument.truth for argument in arguments):
        operation = ON_TRUTHS.get(operation, operation)  # type: ignore[arg-type]
        arguments = arguments if operation in TESTS else tuple(map(as_number, arguments))
    if isinstance(operation, np.ufunc) and all(x.operation == "number" for x in arguments):
        with np.errstate(all="ignore"):
            return as_node(operation(*(argument.detail for argument in arguments)))
    for place, neutral in enumerate(_NEUTRAL.get(operation, ())):
        if arguments[place] is neutral and not arguments[1 - place].truth:
            return arguments[1 - place]
    truth = operation in TESTS or (operation == "where" and all(x.truth for x in arguments[1:]))
    return _shared((operation, detail, *arguments), operation, arguments, detail, truth)


def as_number(value: Value) -> Node:
    """Return the node of `value`, with 0 and 1 for truth values."""
    value = as_node(value)
    return node(np.multiply, value, ONE) if value.truth else value


def ordered(
    roots: Iterable[Node],
    stop: Collection[Node] = (),
    operands: Callable[[Node], Sequence[Node]] = lambda parent: parent.arguments,
) -> list[Node]:
    """Return all that `roots` need, each after its operands, but nothing behind a `stop`."""
    stop, opened, done = set(stop), set(), dict[Node, None]()
    waiting = list(roots)[::-1]
    while waiting:
        last = waiting[-1]
        if last in opened or last in stop:
            done[waiting.pop()] = None
        else:
            opened.add(last)
            waiting += [operand for operand in operands(last)[::-1] if operand not in opened]
    return list(done)


def leaves(roots: Iterable[Node], *kinds: str) -> list[Node]:
    """Return the nodes of the given kinds that `roots` depend on."""
    return [each for each in ordered(roots) if each.operation in kinds]


def unmoved(roots: Sequence[Node], variables: Collection[Node]) -> list[Node]:
    """Return the largest parts of `roots`, other than numbers, that are free of `variables`."""
    moving, parts = set(variables), list[Node]()
    for each in ordered(roots, variables):
        if each not in moving and not moving.isdisjoint(each.arguments):
            moving.add(each)
            parts += each.arguments
    return [
        x for x in dict.fromkeys((*parts, *roots)) if x not in moving and x.operation != "number"
    ]


Listing = list[tuple[Operation, Any, tuple[int, ...]]]
"""The operation, the detail and the places of the arguments of each node, in order."""


def listing(roots: Iterable[Node]) -> Listing:
    """Return the graph as plain values, which are the same in any process."""
    places = {each: place for place, each in enumerate(ordered(roots))}
    return [(x.operation, x.detail, tuple(places[y] for y in x.arguments)) for x in places]


def _from_listing(steps: Listing) -> Node:
    built: list[Node] = []
    for operation, detail, places in steps:
        if places:
            built.append(node(operation, *(built[place] for place in places), detail=detail))
        elif operation in ("number", "array"):
            built.append(as_node(detail))
        else:
            built.append(leaf(str(operation), detail))
    return built[-1]
