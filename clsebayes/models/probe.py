"""Learning what a function reads, by calling it once on stand-ins."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.errors import ClseBayesError, LimitError, ModelError
from clsebayes.models.evaluation.dual import CarefulDual, Dual, Elementwise
from clsebayes.models.evaluation.scope import Key, Moment, Past, Values, present


@dataclass(frozen=True)
class Reads:
    """The parameters and series that a function uses, and the shape of what it returns."""

    parameters: frozenset[str]
    series: tuple[Key, ...]
    shape: tuple[int, ...]
    averages: bool = False
    writes: bool = False


class _StandIn(Elementwise):
    """Accepts what every arithmetic supports, and explains why it refuses the rest."""

    def __init__(self) -> None:
        self.averaged = self.written = False

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        self.written |= "out" in options
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def apply(self, ufunc: Any, *inputs: Any) -> Any:
        if any(not isinstance(each, _StandIn) and np.size(each) > 1 for each in inputs):
            raise TypeError("it uses an array from outside; put that in the data and read d.name")
        return self

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return self.apply(None, condition, then, otherwise)

    def average(self) -> Any:
        self.averaged = True
        return self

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


def probe(role: str, function: Callable[[Values, Past], Any], names: Iterable[str]) -> Reads:
    """Call `function` on stand-ins for the parameters `names` and for the data."""
    stand_in = _StandIn()
    known = Values(dict.fromkeys(names, stand_in))
    parameters: set[str] = set()
    series: dict[Key, None] = {}

    class Recorder(Values):
        def __getattr__(self, name: str) -> Any:
            value = getattr(known, name)
            parameters.add(name)
            return value

    def read(name: str, lag: int) -> Any:
        if lag > limits.LAG:
            raise LimitError(f"The lag {name}[-{lag}] is past the limit of {limits.LAG:,} steps.")
        series[name, lag] = None
        return stand_in

    try:
        with np.errstate(all="ignore"):
            shape = _shape(present(function(Recorder({}), Past(read))))
    except ClseBayesError:
        raise
    except Exception as error:
        raise ModelError(
            f"The {role} failed on a trial call: {error}. It must take the parameters and the "
            "past, as in `lambda p, d: p.m * d.y[-1]`, and use elementwise NumPy."
        ) from error
    return Reads(frozenset(parameters), tuple(series), shape, stand_in.averaged, stand_in.written)


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("it returns an array; return one value, or a list for several responses")
    if not isinstance(value, list):
        if not isinstance(value, _StandIn | int | float | np.number | np.ndarray):
            raise TypeError(f"it returns {value!r}, which is no number")
        return ()
    inner = {_shape(each) for each in value}
    if len(inner) != 1:
        raise TypeError("it returns a ragged or empty list")
    return (len(value), *inner.pop())


def without_writes(function: Moment, reads: Reads) -> Moment:
    """Return `function`, such that ``total += term`` in it gives a new value, as for a number.

    On an array it would overwrite the data or the estimates.
    """
    if not reads.writes:
        return function

    def shielded(p: Values, d: Past) -> Any:
        values = Values({name: _shield(p[name]) for name in reads.parameters})
        return _bare(present(function(values, Past(lambda name, lag: _shield(d[name][-lag])))))

    return shielded


def _shield(value: Any) -> Any:
    return CarefulDual(value, {}) if isinstance(value, np.ndarray) else value


def _bare(value: Any) -> Any:
    if isinstance(value, list):
        return [_bare(each) for each in value]
    return value.value if isinstance(value, Dual) and not value.partials else value
