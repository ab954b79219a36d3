"""From the graph of a model to PyTensor's."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from clsebayes.bayes.internals import flowing, recurrence
from clsebayes.bayes.internals.detached import detached
from clsebayes.graph.functions import STEPWISE
from clsebayes.graph.nodes import Node, Operation, leaf, leaves, ordered
from clsebayes.graph.program import substituted
from clsebayes.models.evaluation.terms import Array


def _power(base: Any, exponent: Any) -> Any:
    """Return a power whose slope at a base of 0 is 0, as that of sqrt(a * x) is at x = 0."""
    if isinstance(exponent, pt.TensorConstant) and not 0 < exponent.data < 1:
        return base**exponent
    zero = pt.eq(base, 0) & (exponent > 0)
    return pt.switch(zero, 0.0, pt.switch(zero, 1.0, base) ** exponent)


def _logaddexp(first: Any, second: Any) -> Any:
    larger = first > second
    high, low = pt.switch(larger, first, second), pt.switch(larger, second, first)
    return high + pt.softplus(low - high)


def _pick(index: Any, *values: Any) -> Any:
    if any(value.ndim for value in values):
        return sum(pt.switch(pt.eq(index, at), value, 0.0) for at, value in enumerate(values))
    known = (index >= 0) & (index < len(values))
    return pt.stack([*values, 0.0])[pt.switch(known, index, len(values)).astype("int64")]


# A ufunc that is not listed has the same name in PyTensor. Truth values are the numbers 0 and 1.
_FUNCTIONS: dict[Operation, Any] = {
    "where": lambda condition, then, otherwise: pt.switch(pt.neq(condition, 0), then, otherwise),
    "pick": _pick,
    "chain": pt.mul,
    "sum": lambda terms, index: terms.sum(axis=0),
    "average": lambda values: values.mean() if values.ndim else values,
    "take": lambda values, terms: values[terms.astype("int64")] if values.ndim else values,
    np.subtract: pt.sub,
    np.negative: pt.neg,
    np.positive: lambda value: value,
    np.multiply: pt.mul,
    np.divide: pt.true_div,
    np.power: _power,
    np.sqrt: lambda value: _power(value, pt.constant(np.float64(0.5))),
    np.logaddexp: _logaddexp,
    np.absolute: pt.abs,
    np.maximum: lambda first, second: pt.switch(first < second, second, first),
    np.minimum: lambda first, second: pt.switch(first > second, second, first),
    np.remainder: lambda value, by: value - by * disconnected_grad(pt.floor(value / by)),
    special.expit: pt.sigmoid,
    special.logit: lambda value: pt.log(value) - pt.log1p(-value),
    special.ndtr: lambda value: pt.erfc(-value / np.sqrt(2)) / 2,
    np.less: pt.lt,
    np.less_equal: pt.le,
    np.greater: pt.gt,
    np.greater_equal: pt.ge,
    np.equal: pt.eq,
    np.not_equal: pt.neq,
    np.logical_and: lambda a, b: pt.neq(a, 0) & pt.neq(b, 0),
    np.logical_or: lambda a, b: pt.neq(a, 0) | pt.neq(b, 0),
    np.logical_not: lambda value: pt.eq(value, 0),
}
_ARITHMETIC = {
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.sqrt, np.square, "chain"),
    *(np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p, np.sinh, np.cosh),
    special.logit,
}


def without_arrays(root: Node) -> tuple[Node, list[Array]]:
    """Return the graph with a numbered "slot" for each array, and those arrays.

    Data sets that differ only in their arrays thus have the same node.
    """
    arrays = leaves([root], "array")
    [form] = substituted([root], {each: leaf("slot", place) for place, each in enumerate(arrays)})
    return form, [without_replicates(np.asarray(each.detail, dtype=float)) for each in arrays]


def without_replicates(array: Array) -> Array:
    """Return the values of a batch of one: a number, or an array with the observations last."""
    if array.size == 1:
        return array.reshape(())
    return array[..., 0, :] if array.ndim > 1 else array


def translate(
    root: Node,
    parameters: Mapping[str, Any],
    arrays: Sequence[Any],
    careful: bool = False,
    stiff: bool = False,
) -> Any:
    """Return `root` as a tensor, given one for each parameter by name and for each slot.

    `careful` gives no slope to arithmetic on infinite values, where it would be undefined.
    Differential equations that are `stiff` are left to SciPy.
    """
    apply = _apply_carefully if careful else _apply
    tensors: dict[Node, Any] = {}
    for each in ordered(
        [root], operands=lambda x: x.arguments[: 1 if x.operation == "spline" else None]
    ):
        if each.operation == "number":
            tensors[each] = pt.constant(np.float64(each.detail))
        elif each.operation == "spline":
            # Its free coefficients come as one vector, and any others are 0.
            vector = parameters[each.detail]
            tensors[each] = (
                vector[:, None] * tensors[each.arguments[0]][1:][: vector.type.shape[0]]
            ).sum(axis=0)
        elif each.operation == "flow":
            tensors[each] = flowing.states(each.detail, [tensors[x] for x in each.arguments], stiff)
        elif not each.arguments:
            tensors[each] = (arrays if each.operation == "slot" else parameters)[each.detail]
        else:
            tensors[each] = apply(each, [tensors[argument] for argument in each.arguments])
    return tensors[root]


def _apply(each: Node, arguments: Sequence[Any]) -> Any:
    operation, first = each.operation, arguments[0]
    if isinstance(operation, np.ufunc):
        value = (_FUNCTIONS.get(operation) or getattr(pt, operation.__name__))(*arguments)
        return disconnected_grad(value.astype("float64")) if operation in STEPWISE else value
    match operation:
        case "shift":
            return recurrence.shift(first, each.detail) if first.ndim else first
        case "index":
            return pt.constant(np.arange(each.detail, dtype=float)[:, None])
        case "band":
            return arguments
        case "linear":
            return recurrence.linear(each.arguments[0].detail, first, arguments[1:])
        case "loop":
            return recurrence.loop(each, arguments)
        case "path":
            return first
        case "row":
            return first[each.detail]
    return _FUNCTIONS[operation](*arguments)


def _apply_carefully(each: Node, arguments: Sequence[Any]) -> Any:
    value = _apply(each, arguments)
    if each.operation not in _ARITHMETIC:
        return value
    # The other branch gets harmless arguments, since zero times its slope must be zero too.
    value = detached(value)
    lost = reduce(or_, (pt.isinf(detached(x)) for x in (value, *arguments)))
    tame, mask = [], lost.astype("float64")
    for argument in arguments:
        mask = detached(mask)  # switches on one condition would be merged, and the care undone
        number = isinstance(argument, pt.TensorConstant) and not argument.ndim
        tame.append(argument if number else pt.switch(mask, 0.5, argument))
    return pt.switch(lost, value, _apply(each, tame))
