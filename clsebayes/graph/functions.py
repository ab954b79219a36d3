"""The elementwise functions that a graph may hold, with their slopes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Slope = Callable[..., Any] | float
"""A number, or a function of the result and then of the arguments."""


def _slope_in_base(result: Any, base: Any, exponent: Any) -> Any:
    if exponent.operation == "number":
        return exponent * base ** (exponent - 1.0)
    # Dividing spares a second power, which is most of the work.
    zero = base == 0.0
    at_zero = np.where(exponent * (1.0 - exponent) > 0, np.inf, exponent == 1.0)
    return np.where(zero, at_zero, exponent * result / (base + zero))


def _trigamma(a: Any) -> Any:
    """Return it by its recurrence and asymptotic series, since SciPy's is not elementwise."""
    w = 1 / (a + 8)
    tail = w * (1 + w / 2 + w * w * (1 / 6 - w * w * (1 / 30 - w * w / 42)))
    return sum((1 / np.square(a + k) for k in range(8)), tail)


SLOPES: dict[np.ufunc, tuple[Slope, ...]] = {
    np.add: (1.0, 1.0),
    np.subtract: (1.0, -1.0),
    np.negative: (-1.0,),
    np.positive: (1.0,),
    np.multiply: (lambda r, a, b: b, lambda r, a, b: a),
    np.divide: (lambda r, a, b: 1.0 / b, lambda r, a, b: -r / b),
    np.power: (_slope_in_base, lambda r, a, b: np.where(a == 0.0, 0.0, r * np.log(a))),
    np.square: (lambda r, a: 2 * a,),
    np.sqrt: (lambda r, a: 0.5 / r,),
    np.exp: (lambda r, a: r,),
    np.exp2: (lambda r, a: r * np.log(2),),
    np.expm1: (lambda r, a: np.exp(a),),
    np.log: (lambda r, a: 1 / a,),
    np.log2: (lambda r, a: 1 / (a * np.log(2)),),
    np.log10: (lambda r, a: 1 / (a * np.log(10)),),
    np.log1p: (lambda r, a: 1 / (1 + a),),
    np.logaddexp: (lambda r, a, b: np.exp(a - r), lambda r, a, b: np.exp(b - r)),
    np.absolute: (lambda r, a: np.sign(a),),
    np.maximum: (lambda r, a, b: a >= b, lambda r, a, b: a < b),
    np.minimum: (lambda r, a, b: a <= b, lambda r, a, b: a > b),
    np.remainder: (1.0, lambda r, a, b: -np.floor(a / b)),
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
    special.gammaln: (lambda r, a: special.psi(a),),
    special.psi: (lambda r, a: _trigamma(a),),
}
"""The slope of each function in each of its arguments."""

TESTS: frozenset[np.ufunc] = frozenset(
    {
        *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
        *(np.logical_and, np.logical_or, np.logical_not, np.isnan),
    }
)
"""Functions that give truth values."""

STEPWISE = TESTS | {np.sign, np.floor, np.ceil}
"""Functions that are flat wherever they have a slope."""

SYNONYMS: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.invert: np.logical_not,
}
"""What the operators ``&``, ``|`` and ``~`` stand for."""

ON_TRUTHS: dict[np.ufunc, np.ufunc] = {
    **dict.fromkeys((np.add, np.maximum), np.logical_or),
    **dict.fromkeys((np.multiply, np.minimum), np.logical_and),
}
"""What NumPy makes of arithmetic on two truth values."""
