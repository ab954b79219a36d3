"""An arithmetic that records what a model's NumPy functions do to the parameters.

Whatever involves only plain arrays is computed by NumPy on the spot. What remains is a short list
of steps and a list of arrays. The steps name a compiled function, and the arrays are its data.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.models.evaluation.dual import STEPWISE, Elementwise, is_truth, leading_index, plain
from clsebayes.models.evaluation.recursion import ArrayHistory
from clsebayes.models.evaluation.scope import Key
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Step

_SERIALS = count()
_ALONG_TIME = ("input", "shift", "average", "recurrence", "scan", "row", "take")
_GIVE_TRUTHS = STEPWISE - {np.sign, np.floor, np.ceil}
_KEEP_TRUTHS = frozenset({np.add, np.multiply, np.maximum, np.minimum, np.absolute, "where"})


class Symbol(Elementwise):
    """The result of `operation`, a ufunc or a name, on other symbols, arrays and numbers."""

    __slots__ = ("arguments", "detail", "operation", "serial", "truth")

    def __init__(self, operation: Any, *arguments: Any, detail: Hashable = None) -> None:
        self.operation = operation
        self.arguments = arguments
        self.detail = detail
        self.serial = next(_SERIALS)
        self.truth = operation in _GIVE_TRUTHS or (
            operation in _KEEP_TRUTHS and all(map(is_truth, arguments[operation == "where" :]))
        )

    def apply(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        return Symbol(ufunc, *map(plain, inputs))

    def choose(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return Symbol("where", *map(plain, (condition, then, otherwise)))

    def average(self) -> Any:
        return Symbol("average", self)

    def sum_over(self, term: Callable[[Any], Any], count: int) -> Any:
        return Symbol("sum", term(leading_index(count, 2)))


def ancestry(root: Symbol, stop: Collection[str] = ()) -> list[Symbol]:
    """Return the symbols behind `root`, each after its arguments, but not those behind `stop`."""
    found, waiting = {root.serial: root}, [root]
    while waiting:
        symbol = waiting.pop()
        for each in () if symbol.operation in stop else symbol.arguments:
            if isinstance(each, Symbol) and each.serial not in found:
                found[each.serial] = each
                waiting.append(each)
    return [found[serial] for serial in sorted(found)]


def select(root: Symbol, terms: NDArray[np.int64]) -> Symbol:
    """Return `root` at the given terms, evaluating nothing elsewhere that they do not need.

    A mask would not do: the gradient of an undefined term stays undefined when multiplied by 0.
    """
    done: dict[int, Any] = {}

    def chosen(value: Any) -> Any:
        if id(value) not in done and np.shape(value)[-1:] > (1,):
            done[id(value)] = value[..., terms]
        return done.get(id(value), value)

    for symbol in ancestry(root, _ALONG_TIME):
        done[id(symbol)] = (
            Symbol("take", symbol, terms)
            if symbol.operation in _ALONG_TIME
            else Symbol(symbol.operation, *map(chosen, symbol.arguments), detail=symbol.detail)
        )
    return done[id(root)]


Powers = dict[tuple[int, float], Any]
"""Coefficients by the position of a variable and its exponent."""

CONSTANT = (-1, 0.0)


def powers(root: Any, variables: Sequence[Symbol]) -> Powers | None:
    """Write `root` as a sum of powers of single `variables`, or return None if it is not one."""
    known: dict[int, Powers] = {id(each): {(i, 1.0): 1.0} for i, each in enumerate(variables)}
    for symbol in ancestry(root, _ALONG_TIME) if isinstance(root, Symbol) else ():
        if any(id(each) in known for each in symbol.arguments):
            parts = [known.get(id(each), {CONSTANT: each}) for each in symbol.arguments]
            if (combined := _combine(symbol.operation, parts)) is None:
                return None
            known[id(symbol)] = combined
    return known.get(id(root), {CONSTANT: root})


def _combine(operation: Any, parts: Sequence[Powers]) -> Powers | None:
    first, last = parts[0], parts[-1]
    if operation in (np.negative, np.positive):
        return {key: operation(each) for key, each in first.items()}
    if operation in (np.add, np.subtract):
        return {key: operation(first.get(key, 0.0), last.get(key, 0.0)) for key in first | last}
    if operation == "where" and list(first) == [CONSTANT]:
        return {
            key: np.where(first[CONSTANT], parts[1].get(key, 0.0), last.get(key, 0.0))
            for key in parts[1] | last
        }
    if operation in (np.multiply, np.square):
        return _product(first, last)
    if operation is np.divide:
        return _product(first, _raised(last, -1.0))
    if operation is np.sqrt:
        return _raised(first, 0.5)
    if operation is np.power and list(last) == [CONSTANT]:
        exponent = last[CONSTANT]
        if not isinstance(exponent, Symbol) and np.size(exponent) == 1:
            return _raised(first, float(np.ravel(exponent)[0]))
    return None


def _raised(base: Powers, exponent: float) -> Powers | None:
    if len(base) > 1:
        return _product(base, base) if exponent == 2 else None
    [((variable, degree), coefficient)] = base.items()
    key = (variable, degree * exponent) if degree * exponent else CONSTANT
    return {key: np.power(coefficient, exponent)}


def _product(first: Powers, second: Powers | None) -> Powers | None:
    if second is None:
        return None
    product: Powers = {}
    for (one, degree), left in first.items():
        for (other, more), right in second.items():
            if degree and more and one != other:
                return None
            key = (max(one, other), degree + more) if degree + more else CONSTANT
            product[key] = product[key] + left * right if key in product else left * right
    return product


@dataclass(frozen=True)
class SymbolicHistory:
    """Lags and recursions on symbols. One that is linear in its own past needs no general loop."""

    run: NDArray[np.int64]

    def lagged(self, value: Any, lag: int, fill: Any) -> Any:
        if not isinstance(value, Symbol):
            return ArrayHistory(self.run).lagged(value, lag, fill)
        return value.choose(self.run >= lag, Symbol("shift", value, detail=lag), fill)

    def take(self, value: Any, terms: NDArray[np.int64]) -> Any:
        if not isinstance(value, Symbol):
            return ArrayHistory(self.run).take(value, terms)
        return Symbol("take", value, terms)

    def along(self, run: NDArray[np.int64]) -> "SymbolicHistory":
        return SymbolicHistory(run)

    def solve(
        self, step: Step, inputs: Mapping[Any, Any], lags: Sequence[Key], fills: Mapping[str, Any]
    ) -> Mapping[str, Any]:
        if not any(isinstance(each, Symbol) for each in (*inputs.values(), *fills.values())):
            return ArrayHistory(self.run).solve(step, inputs, lags, fills)
        names = list(fills)
        variables = [Symbol("past", detail=lag) for _, lag in lags]
        past: dict[Key, Any] = dict(zip(lags, variables, strict=True))
        linear = powers(step(inputs, past)[names[0]], variables) if len(names) == 1 else None
        if linear is None or any(degree not in (0, 1) for _, degree in linear):
            filled = {
                (name, lag): np.where(self.run >= lag, each, fills[name])
                for (name, lag), each in past.items()
            }
            results = step(inputs, filled)
            taps = tuple((names.index(name), lag) for name, lag in lags)
            loop = Symbol("scan", *(results[name] for name in names), *variables, detail=taps)
            return {name: Symbol("row", loop, detail=index) for index, name in enumerate(names)}
        [(name, fill)] = fills.items()
        source, slopes = linear.get(CONSTANT, 0.0), []
        for index, (_, lag) in enumerate(lags):
            slope, inside = linear.get((index, 1.0), 0.0), self.run >= lag
            source = source + np.where(inside, 0.0, slope * fill)
            slopes.append(np.where(inside, slope, 0.0))
        return {name: Symbol("recurrence", source, *slopes, detail=tuple(lag for _, lag in lags))}


Reference = tuple[str, Any]
"""("step", position), ("array", position) or ("number", value)."""


class Instruction(NamedTuple):
    """One step of a recorded computation."""

    operation: Any
    detail: Any
    arguments: tuple[Reference, ...]


def flatten(root: Symbol) -> tuple[tuple[Instruction, ...], list[Array]]:
    """Return the steps that compute `root`, and the arrays they read, less the replicate axis."""
    places: dict[int, Reference] = {}
    steps: list[Instruction] = []
    arrays: list[Array] = []

    def refer(value: Any) -> Reference:
        if id(value) in places:
            return places[id(value)]
        if not np.ndim(value):
            return "number", float(value)
        array = np.asarray(value, dtype=float)
        places[id(value)] = "array", len(arrays)
        arrays.append(without_replicates(array))
        return places[id(value)]

    for symbol in ancestry(root):
        arguments = tuple(map(refer, symbol.arguments))
        places[id(symbol)] = "step", len(steps)
        steps.append(Instruction(symbol.operation, symbol.detail, arguments))
    return tuple(steps), arrays


def without_replicates(array: Array) -> Array:
    """Return the values of a batch of one: a number, or an array with the terms last."""
    if array.size == 1:
        return array.reshape(())
    return array[..., 0, :] if array.ndim > 1 else array
