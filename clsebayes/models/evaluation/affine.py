"""Values that are linear in the past of a recursion, which one call of its step then solves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from clsebayes.models.evaluation.dual import Dual, Elementwise, as_number
from clsebayes.models.evaluation.scope import Key, present


class Affine(Elementwise):
    """`constant` + the sum of `slopes[key]` times the series and lag `key`, whose path is unknown.

    A constant of None is 0. Any other function of it raises a TypeError. It may be the value
    or a partial of a `Dual`.
    """

    __slots__ = ("constant", "slopes")

    def __init__(self, constant: Any, slopes: Mapping[Key, Any]) -> None:
        self.constant = constant
        self.slopes = slopes

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # The model's trial call has already refused whatever else is no elementwise function.
        return self.apply(ufunc, *present(inputs))

    def apply(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        a, b = inputs[0], inputs[-1]
        if isinstance(a, Dual) or isinstance(b, Dual):
            return (a if isinstance(a, Dual) else b).apply(ufunc, *inputs)
        if ufunc is np.add:
            return _sum(a, b)
        if ufunc is np.subtract:
            return _sum(a, -1.0 * b)
        if ufunc is np.negative:
            return self._times(-1.0)
        if ufunc is np.multiply and type(a) is not type(b):
            return self._times(b if a is self else a)
        if ufunc is np.divide and not isinstance(b, Affine):
            return self._times(np.divide(1.0, b))
        raise TypeError(f"{ufunc.__name__} is not linear")

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        raise TypeError("a choice may not be linear")

    def _times(self, factor: Any) -> "Affine":
        slopes = {key: factor * each for key, each in self.slopes.items()}
        return Affine(None if self.constant is None else factor * self.constant, slopes)


def _sum(a: Any, b: Any) -> Affine:
    a, b = as_affine(a), as_affine(b)
    slopes = dict(a.slopes)
    for key, each in b.slopes.items():
        slopes[key] = slopes[key] + each if key in slopes else each
    if a.constant is None or b.constant is None:
        return Affine(b.constant if a.constant is None else a.constant, slopes)
    return Affine(a.constant + b.constant, slopes)


def as_affine(value: Any) -> Affine:
    """Return `value`, which may not depend on the past at all, as an `Affine`."""
    return value if isinstance(value, Affine) else Affine(as_number(value), {})


def value_at(value: Any, past: Mapping[Key, Any]) -> Any:
    """Return the number that `value` stands for, once the `past` is known."""
    if not isinstance(value, Affine):
        return value
    total = value.constant
    for key, slope in value.slopes.items():
        total = slope * past[key] if total is None else total + slope * past[key]
    return total
