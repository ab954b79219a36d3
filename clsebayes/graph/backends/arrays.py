"""What each operation of a graph computes, on arrays of shape (replicate or 1, observation)."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from clsebayes.errors import ModelError
from clsebayes.graph.backends import recursions
from clsebayes.graph.nodes import Operation, Value


def _pick(index: Value, *values: Value) -> Value:
    count = len(values)
    if np.ndim(index) != 2 or any(np.shape(value)[-1:] > (1,) for value in values):
        return sum(np.where(index == place, value, 0.0) for place, value in enumerate(values))
    table = np.zeros((max(map(np.size, values)), count + 1))
    for place, value in enumerate(values):
        table[:, place, None] = value
    places = np.where((index >= 0) & (index < count), index, count).astype(int)
    return np.take_along_axis(table, places, axis=1)


def _take(value: Value, places: Value) -> Value:
    return value[..., places] if recursions.varies(value) else value


def _average(value: Value) -> Value:
    if not np.ndim(value):
        return value
    return np.add.reduce(value, axis=-1, keepdims=True, dtype=float) / value.shape[-1]


def _index(like: Value, detail: int) -> Value:
    return np.arange(detail, dtype=float).reshape(-1, *[1] * np.ndim(like))


def _sum(term: Value, index: Value) -> Value:
    return np.broadcast_arrays(term, index)[0].sum(axis=0)


def _spline(basis: Value, *coefficients: Value, detail: str) -> Value:
    if basis.shape[1:-1] == (1,) and not any(map(recursions.varies, coefficients)):
        table = np.empty((max(map(np.size, coefficients)), len(basis)))
        for place, value in enumerate(coefficients):
            table[:, place, None] = value
        return table @ basis[:, 0]
    return sum(column * value for column, value in zip(basis, coefficients, strict=True))


def _unfitted(x: Value, detail: Any) -> Value:
    raise ModelError(
        "A smooth term has no values until it is fitted. To simulate, state its true curve in a "
        "model of its own, as in sin(day / 50)."
    )


def _careful_product(slope: Value, partial: Value) -> Value:
    """Take zero times infinity as zero.

    That is the right slope of ``sqrt(a * x)`` at x = 0, and where a logistic's ``exp`` overflows.
    """
    return np.where((slope == 0) | (partial == 0), 0.0, slope * partial)


# On single numbers an operator takes a tenth of its ufunc's time.
_PLAIN: dict[Operation, Callable[..., Value]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    "chain": operator.mul,
    "where": np.where,
    "pick": _pick,
    "take": _take,
    "average": _average,
    "sum": _sum,
    "linear": recursions.linear,
    "by state": lambda value: np.expand_dims(value, -1),
    "path": lambda flow: flow[1][..., 0],
}
_WITH_DETAIL: dict[Operation, Callable[..., Value]] = {
    "call": lambda *values, detail: detail(*values),
    "row": lambda paths, detail: paths[..., detail],
    "index": _index,
    "smooth": _unfitted,
    "basis": lambda x, detail: detail(x),
    "column": lambda basis, detail: basis[detail],
    "spline": _spline,
    "flow": lambda *values, detail: detail(*values),
    "tangent": lambda flow, *moves, detail: detail[0].tangent(flow, moves, detail[1]),
    "shift": recursions.shift,
    "band": recursions.band,
    "loop": recursions.loop,
}


def function_of(operation: Operation, detail: Any, careful: bool = False) -> Callable[..., Value]:
    """Return what computes an operation. A `careful` "chain" is slower, and defined more often."""
    if operation in _WITH_DETAIL:
        return partial(_WITH_DETAIL[operation], detail=detail)
    if careful and operation == "chain":
        return _careful_product
    return _PLAIN.get(operation, operation)  # type: ignore[arg-type]
