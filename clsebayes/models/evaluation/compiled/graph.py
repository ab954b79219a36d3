"""A model recorded as the work of one observation, with the derivatives of that work."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from clsebayes.models.evaluation.dual import SLOPES
from clsebayes.models.evaluation.scope import Key
from clsebayes.models.evaluation.symbols import Symbol
from clsebayes.models.evaluation.trace import Step


class NotCompilable(Exception):
    """The expression has no compiled form, so NumPy must do the work."""


class Graph:
    """The `History` of a loop over time, in which a lag reads what an earlier pass left.

    The symbols "past" and "later" are made before their source, which closes a recursion. The first
    reads it so many observations back, and the second at the same observation.
    """

    def __init__(self) -> None:
        self.run: Any = Symbol("run")
        self.sources: dict[int, Any] = {}

    def bind(self, symbol: Symbol, source: Any) -> Symbol:
        """Give a "past" or a "later" its source, and return it."""
        self.sources[symbol.serial] = source
        return symbol

    def lagged(self, value: Any, lag: int, fill: Any) -> Any:
        return Symbol("where", self.run >= lag, self.bind(Symbol("past", detail=lag), value), fill)

    def solve(
        self, step: Step, inputs: Mapping[Any, Any], lags: Sequence[Key], fills: Mapping[str, Any]
    ) -> Mapping[str, Any]:
        values = {name: Symbol("later") for name in fills}
        past = {(name, lag): self.lagged(values[name], lag, fills[name]) for name, lag in lags}
        return {name: self.bind(values[name], each) for name, each in step(inputs, past).items()}

    def take(self, value: Any, terms: Any) -> Any:
        raise NotCompilable("one loop cannot follow series that cross different gaps")

    def along(self, run: Any) -> "Graph":
        raise NotCompilable("one loop cannot follow series that cross different gaps")

    def operands(self, symbol: Symbol) -> Sequence[Any]:
        """Return what must be known before `symbol`, at the same observation."""
        return [self.sources[symbol.serial]] if symbol.operation == "later" else symbol.arguments

    def ordered(self, roots: Iterable[Any], stop: str = "") -> list[Symbol]:
        """Return all that `roots` need, each after its operands, but none behind a `stop`."""
        found: dict[int, Symbol] = {}
        opened: set[int] = set()
        waiting = [each for each in roots if isinstance(each, Symbol)]
        while waiting:
            symbol = waiting[-1]
            if symbol.serial not in opened:
                opened.add(symbol.serial)
                operands = () if symbol.operation == stop else self.operands(symbol)
                waiting += [x for x in operands if isinstance(x, Symbol) and x.serial not in opened]
                continue
            waiting.pop()
            if symbol.serial not in found:
                found[symbol.serial] = symbol
                source = self.sources[symbol.serial] if symbol.operation == "past" else None
                if isinstance(source, Symbol):
                    waiting.insert(0, source)
        return list(found.values())

    def derivatives(self, outputs: Sequence[Any], variable: Symbol) -> list[Any]:
        """Return the derivative of each output in one variable, by the forward mode."""
        symbols = self.ordered(outputs)
        moving = self._moved_by(variable, symbols)
        found: dict[int, Any] = {variable.serial: 1.0}

        def of(value: Any) -> Any:
            return found.get(value.serial) if isinstance(value, Symbol) else None

        for symbol in symbols:
            if symbol.serial in moving and symbol is not variable:
                found[symbol.serial] = _derivative(symbol, [of(x) for x in self.operands(symbol)])
        for symbol in symbols:
            if symbol.serial in moving and symbol.operation == "past":
                self.bind(found[symbol.serial], of(self.sources[symbol.serial]))
        return [_or_zero(of(each)) for each in outputs]

    def _moved_by(self, variable: Symbol, symbols: Sequence[Symbol]) -> set[int]:
        """Return the serials of the symbols that have a slope in `variable`, through any lag."""
        moving, before = {variable.serial}, 0
        while len(moving) > before:
            before = len(moving)
            for symbol in symbols:
                operation = symbol.operation
                reads = symbol.arguments[operation == "where" :]
                if symbol.serial in self.sources:
                    reads = (self.sources[symbol.serial],)
                elif isinstance(operation, np.ufunc) and operation not in SLOPES:
                    reads = ()
                if any(isinstance(each, Symbol) and each.serial in moving for each in reads):
                    moving.add(symbol.serial)
        return moving


def _or_zero(value: Any) -> Any:
    return 0.0 if value is None else value


def _derivative(symbol: Symbol, partials: Sequence[Any]) -> Any:
    """Return the derivative of `symbol` from those of its operands, with None for 0."""
    operation, arguments = symbol.operation, symbol.arguments
    if operation == "past":
        return Symbol("past", detail=symbol.detail)
    if operation == "later":
        return partials[0]
    if operation == "average":
        return Symbol("average", partials[0])
    if operation == "where":
        return Symbol("where", arguments[0], *map(_or_zero, partials[1:]))
    if operation not in SLOPES:
        raise NotCompilable(f"{operation} has no compiled derivative")
    total = None
    for rule, partial in zip(_RULES.get(operation, SLOPES[operation]), partials, strict=True):
        if partial is None:
            continue
        if not callable(rule):
            term = partial if rule == 1 else -partial
        elif isinstance(partial, float) and partial == 1.0:
            term = rule(symbol, *arguments)
        else:
            slope = rule(symbol, *arguments)
            plain = any(isinstance(x, float) and 0 < abs(x) < np.inf for x in (slope, partial))
            term = Symbol(np.multiply if plain else "chain", slope, partial)
        total = term if total is None else total + term
    return total


# A power's slopes reuse its value and its logarithm, which are most of a kernel's time.
_RULES: dict[Any, tuple[Any, ...]] = {
    np.power: (
        lambda r, a, b: Symbol("power_slope", a, b, r),
        lambda r, a, b: Symbol("chain", r, Symbol(np.log, a)),
    ),
    special.gammaln: (lambda r, a: Symbol(special.digamma, a),),
}
