"""From the recorded steps of a model's functions to a PyTensor graph."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from clsebayes.bayes.internals import recurrence
from clsebayes.bayes.internals.detached import detached
from clsebayes.models.evaluation.dual import STEPWISE
from clsebayes.models.evaluation.symbols import Instruction, Reference


def _power(base: Any, exponent: Any) -> Any:
    """Return a power whose slope at a base of 0 is 0, as `CarefulDual` has it for sqrt(a * x)."""
    if isinstance(exponent, pt.TensorConstant) and not 0 < exponent.data < 1:
        return base**exponent
    zero = pt.eq(base, 0) & (exponent > 0)
    return pt.switch(zero, 0.0, pt.switch(zero, 1.0, base) ** exponent)


def _logaddexp(first: Any, second: Any) -> Any:
    larger = first > second
    high, low = pt.switch(larger, first, second), pt.switch(larger, second, first)
    return high + pt.softplus(low - high)


# A ufunc that is not listed has the same name in PyTensor. Truth values are the numbers 0 and 1.
_FUNCTIONS: dict[Any, Any] = {
    "where": lambda condition, then, otherwise: pt.switch(pt.neq(condition, 0), then, otherwise),
    "sum": lambda terms: terms.sum(axis=0),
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
    **dict.fromkeys((np.logical_and, np.bitwise_and), lambda a, b: pt.neq(a, 0) & pt.neq(b, 0)),
    **dict.fromkeys((np.logical_or, np.bitwise_or), lambda a, b: pt.neq(a, 0) | pt.neq(b, 0)),
    **dict.fromkeys((np.logical_not, np.invert), lambda value: pt.eq(value, 0)),
}
_ARITHMETIC = {
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.sqrt, np.square, np.reciprocal),
    *(np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p, np.sinh, np.cosh),
    special.logit,
}


def translate(
    steps: Sequence[Instruction],
    inputs: Mapping[Any, Any],
    arrays: Sequence[Any],
    careful: bool = False,
) -> Any:
    """Return the result of the last step, given a tensor for each named input and each array.

    `careful` gives no slope to arithmetic on infinite values, where it would be undefined.
    """
    apply = _apply_carefully if careful else _apply
    known: dict[Reference, Any] = {("array", i): each for i, each in enumerate(arrays)}
    for index, step in enumerate(steps):
        for kind, value in step.arguments:
            if kind == "number":
                known[kind, value] = pt.constant(np.float64(value))
        if step.operation == "input":
            known["step", index] = inputs[step.detail]
        elif step.operation == "scan":
            known["step", index] = _scan(steps, step, known, apply)
        elif step.operation != "past" and all(each in known for each in step.arguments):
            known["step", index] = apply(step, [known[each] for each in step.arguments])
    return known["step", len(steps) - 1]


def _apply(step: Instruction, arguments: Sequence[Any]) -> Any:
    operation = step.operation
    if operation == "shift":
        return recurrence.shift(arguments[0], step.detail) if arguments[0].ndim else arguments[0]
    if operation == "row":
        return arguments[0][step.detail]
    if operation == "recurrence":
        return recurrence.solve(arguments[0], pt.stack(arguments[1:]), step.detail)
    function = _FUNCTIONS.get(operation) or getattr(pt, operation.__name__)
    if operation in STEPWISE:
        return disconnected_grad(function(*arguments).astype("float64"))
    return function(*arguments)


def _apply_carefully(step: Instruction, arguments: Sequence[Any]) -> Any:
    value = _apply(step, arguments)
    if step.operation not in _ARITHMETIC:
        return value
    # The other branch gets harmless arguments, since zero times its slope must be zero too.
    value = detached(value)
    lost = reduce(or_, (pt.isinf(detached(each)) for each in (value, *arguments)))
    tame, mask = [], lost.astype("float64")
    for each in arguments:
        mask = detached(mask)  # switches on one condition would be merged, and the care undone
        number = isinstance(each, pt.TensorConstant) and not each.ndim
        tame.append(each if number else pt.switch(mask, 0.5, each))
    return pt.switch(lost, value, _apply(step, tame))


def _scan(
    steps: Sequence[Instruction], loop: Instruction, known: Mapping[Reference, Any], apply: Any
) -> Any:
    """Run in a loop the steps that wait for the recursion's own past; the rest are known."""
    results, past = loop.arguments[: -len(loop.detail)], loop.arguments[-len(loop.detail) :]
    inside, outside, waiting = set(), {}, list(results)
    while waiting:
        reference = waiting.pop()
        if reference in known:
            outside[reference] = known[reference]
        elif reference not in inside and reference not in past:
            inside.add(reference)
            waiting += steps[reference[1]].arguments
    series = [key for key, each in outside.items() if each.ndim]
    fixed = [key for key, each in outside.items() if not each.ndim and key[0] != "number"]

    # `scan` hands over the past by series, the oldest first.
    taps = sorted(zip(((index, -lag) for index, lag in loop.detail), past, strict=True))

    def body(*given: Any) -> Any:
        local = outside | dict(zip([*series, *(x for _, x in taps), *fixed], given, strict=True))
        for reference in sorted(inside):
            step = steps[reference[1]]
            local[reference] = apply(step, [local[each] for each in step.arguments])
        return [local[each] for each in results]

    offsets = [[back for (own, back), _ in taps if own == index] for index in range(len(results))]
    paths = pytensor.scan(
        body,
        sequences=[outside[key] for key in series],
        outputs_info=[
            {"initial": pt.zeros(-each[0] if each[0] < -1 else (), dtype="float64"), "taps": each}
            for each in offsets
        ],
        non_sequences=[outside[key] for key in fixed],
        return_updates=False,
    )
    return paths if isinstance(paths, list) else [paths]
