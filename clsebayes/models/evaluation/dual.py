"""Exact first derivatives of plain NumPy code, by forward-mode differentiation.

A complex step would need less code, but it is silently wrong for ``abs`` and hides the square
root of a negative number. Here a function either has a rule or is refused.
"""

import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from clsebayes.models.evaluation.scope import Column, present

_BOOL, _FLOATS = np.dtype(bool), (float, np.float64)


def is_truth(value: Any) -> bool:
    """Say whether `value` holds truth values, which NumPy adds by ``or``, or stands for them."""
    return getattr(value, "dtype", None) is _BOOL or getattr(value, "truth", False)


def as_number(value: Any) -> Any:
    """Return `value` with truth values as 0 and 1."""
    if type(value) is np.ndarray:
        return value.astype(float) if value.dtype is _BOOL else value
    return value * 1.0 if type(value) not in _FLOATS and is_truth(value) else value


# For each argument, the slope of the result given the result and the arguments.
SLOPES: dict[np.ufunc, tuple[Any, ...]] = {
    np.add: (1, 1),
    np.subtract: (1, -1),
    np.negative: (-1,),
    np.positive: (1,),
    np.multiply: (lambda r, a, b: as_number(b), lambda r, a, b: as_number(a)),
    np.divide: (lambda r, a, b: np.divide(1.0, b), lambda r, a, b: -r / b),
    np.power: (
        lambda r, a, b: b * np.power(a, b - 1.0),
        lambda r, a, b: r * np.log(a + as_number(a == 0.0)),
    ),
    np.square: (lambda r, a: 2 * a,),
    np.sqrt: (lambda r, a: 0.5 / r,),
    np.exp: (lambda r, a: r,),
    np.expm1: (lambda r, a: np.exp(a),),
    np.log: (lambda r, a: 1 / a,),
    np.log2: (lambda r, a: 1 / (a * np.log(2)),),
    np.log10: (lambda r, a: 1 / (a * np.log(10)),),
    np.log1p: (lambda r, a: 1 / (1 + a),),
    np.logaddexp: (lambda r, a, b: np.exp(a - r), lambda r, a, b: np.exp(b - r)),
    np.absolute: (lambda r, a: np.sign(a),),
    np.maximum: (lambda r, a, b: as_number(a >= b), lambda r, a, b: as_number(a < b)),
    np.minimum: (lambda r, a, b: as_number(a <= b), lambda r, a, b: as_number(a > b)),
    np.remainder: (1, lambda r, a, b: -np.floor(a / b)),
    np.sin: (lambda r, a: np.cos(a),),
    np.cos: (lambda r, a: -np.sin(a),),
    np.tan: (lambda r, a: 1 + r * r,),
    np.arcsin: (lambda r, a: 1 / np.sqrt(1 - a * a),),
    np.arccos: (lambda r, a: -1 / np.sqrt(1 - a * a),),
    np.arctan: (lambda r, a: 1 / (1 + a * a),),
    np.sinh: (lambda r, a: np.cosh(a),),
    np.cosh: (lambda r, a: np.sinh(a),),
    np.tanh: (lambda r, a: 1 - r * r,),
    special.expit: (lambda r, a: r * special.expit(-a),),
    special.logit: (lambda r, a: 1 / (a * (1 - a)),),
    special.erf: (lambda r, a: 2 / np.sqrt(np.pi) * np.exp(-a * a),),
    special.ndtr: (lambda r, a: np.exp(-a * a / 2) / np.sqrt(2 * np.pi),),
    special.gammaln: (lambda r, a: special.digamma(a),),
}

STEPWISE: frozenset[np.ufunc] = frozenset(
    {
        *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
        *(np.logical_and, np.logical_or, np.logical_not, np.bitwise_and, np.bitwise_or, np.invert),
        *(np.sign, np.floor, np.ceil, np.isnan),
    }
)
"""Functions that are flat wherever they have a slope."""


class Elementwise(NDArrayOperatorsMixin):
    """A value that NumPy's elementwise functions and `numpy.where` hand back to its class.

    Subclasses give `apply` and `choose`, and so run a model's functions in another arithmetic.
    """

    __slots__ = ()

    def apply(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        """Return ``ufunc(*inputs)``."""
        raise NotImplementedError

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        """Return ``numpy.where(condition, then, otherwise)``."""
        raise NotImplementedError

    def average(self) -> Any:
        """Return the mean over the terms, in a shape that broadcasts against them."""
        raise NotImplementedError

    def sum_over(self, term: Callable[[Any], Any], count: int) -> Any:
        """Return the sum of ``term(j)`` for j below `count`; each has the shape of this value.

        An arithmetic with arrays does better to give `term` every j at once, on a leading axis.
        """
        return sum(term(j) for j in range(count))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `total += term` gives a new value
        if method != "__call__" or options or not (ufunc in SLOPES or ufunc in STEPWISE):
            raise TypeError(f"{ufunc.__name__} is not among the functions that a model may use")
        return self.apply(ufunc, *present(inputs))

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.where and len(inputs) == 3:
            return self.choose(*present(inputs))
        if function is np.clip and len(inputs) == 3:
            value, low, high = inputs
            value = value if low is None else np.maximum(value, low)
            return value if high is None else np.minimum(value, high)
        raise TypeError(f"{function.__name__} is not among the functions that a model may use")


def _unary(ufunc: np.ufunc, rule: Any) -> Callable[..., Any]:
    def operation(a: "Dual") -> Any:
        result = ufunc(a.value)
        return type(a)(result, a.through(rule, result, a.value))

    return operation


def _binary(ufunc: np.ufunc, first: Any, second: Any) -> Callable[..., Any]:
    def operation(a: Any, b: Any) -> Any:
        if type(a) is Column or type(b) is Column:
            a, b = present((a, b))
        if not isinstance(a, Dual):
            result = ufunc(a, b.value)
            return type(b)(result, b.through(second, result, a, b.value))
        if not isinstance(b, Dual):
            result = ufunc(a.value, b)
            return type(a)(result, a.through(first, result, a.value, b))
        x, y = a.value, b.value
        result = ufunc(x, y)
        partials = a.through(first, result, x, y).copy()
        for key, term in b.through(second, result, x, y).items():
            partials[key] = partials[key] + term if key in partials else term
        return type(a)(result, partials)

    return operation


_OPERATIONS = {
    ufunc: (_unary if ufunc.nin == 1 else _binary)(ufunc, *rules) for ufunc, rules in SLOPES.items()
}


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the methods for ``a op b`` and ``b op a``, which skip NumPy's slower dispatch."""
    operation = _OPERATIONS[ufunc]
    return operation, lambda b, a: operation(a, b)


class Dual(Elementwise):
    """A value with its partial derivatives, kept only for the variables that it depends on.

    `partials` is never changed, so that two values may share it.
    """

    __slots__ = ("partials", "value")

    def __init__(self, value: Any, partials: dict[Hashable, Any]) -> None:
        self.value = value
        self.partials = partials

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __pow__, __rpow__ = _operators(np.power)

    chain: Callable[[Any, Any], Any] = staticmethod(operator.mul)
    """Multiplies a slope by a partial derivative."""

    def through(self, rule: Any, *values: Any) -> dict[Hashable, Any]:
        """Return the partials of a function of this, from its `rule` in `SLOPES`."""
        if rule == 1:
            return self.partials
        slope, chain, partials = -1.0 if rule == -1 else rule(*values), self.chain, {}
        for key, term in self.partials.items():
            partials[key] = slope if term is ONE else chain(slope, term)
        return partials

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and ufunc in _OPERATIONS:
            return _OPERATIONS[ufunc](*inputs)
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def apply(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        if ufunc in _OPERATIONS:
            return _OPERATIONS[ufunc](*inputs)
        return ufunc(*map(plain, inputs))

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        condition = plain(condition)
        first, second = partials_of(then), partials_of(otherwise)
        return type(self)(
            np.where(condition, plain(then), plain(otherwise)),
            {
                key: np.where(condition, first.get(key, 0.0), second.get(key, 0.0))
                for key in {**first, **second}
            },
        )

    def average(self) -> Any:
        return self.map(average)

    def sum_over(self, term: Callable[[Any], Any], count: int) -> Any:
        return term(leading_index(count, np.ndim(self.value))).map(lambda each: each.sum(axis=0))

    def map(self, linear: Callable[[Any], Any]) -> "Dual":
        """Apply a linear function of whole arrays, such as a shift or a sum."""
        shape = np.shape(self.value)
        return type(self)(
            linear(self.value),
            {key: linear(np.broadcast_to(each, shape)) for key, each in self.partials.items()},
        )


class CarefulDual(Dual):
    """A slower `Dual` for which zero times infinity is zero.

    That is the right slope of ``sqrt(a * x)`` at x = 0, and where a logistic's ``exp`` overflows.
    """

    __slots__ = ()

    @staticmethod
    def chain(slope: Any, partial: Any) -> Any:
        return np.where((slope == 0) | (partial == 0), 0.0, slope * partial)


ONE = np.float64(1.0)
"""The derivative of a variable with respect to itself."""


def plain(value: Any) -> Any:
    """Return `value`, which may be a nested list, without its derivatives."""
    if isinstance(value, Dual):
        return value.value
    return [plain(each) for each in value] if isinstance(value, list) else value


def partials_of(value: Any) -> dict[Hashable, Any]:
    """Return the partial derivatives of `value`, of which a constant has none."""
    return value.partials if isinstance(value, Dual) else {}


def leading_index(count: int, ndim: int) -> Any:
    """Return 0, 1, ... below `count`, on an axis before those of arrays with `ndim` axes."""
    return np.arange(count, dtype=float).reshape(-1, *[1] * ndim)


def sum_over(term: Callable[[Any], Any], count: int, like: Any) -> Any:
    """Return the sum of the elementwise ``term(j)`` for j below `count`.

    `like` is any value in the arithmetic and of the shape of one term.
    """
    if isinstance(like, Elementwise):
        return like.sum_over(term, count)
    return term(leading_index(count, np.ndim(like))).sum(axis=0)


def average(value: Any) -> Any:
    """Return a mean over the observations of the sample, for use in a pre-sample rule.

    Parameters
    ----------
    value
        An expression in the parameters and the data, such as ``d.y**2``.

    Returns
    -------
    array-like
        One mean for each series.
    """
    value = present(value)
    if isinstance(value, Elementwise):
        return value.average()
    if not np.ndim(value):
        return value
    return np.add.reduce(value, axis=-1, keepdims=True) / value.shape[-1]
