"""From a recorded graph to the text of a loop over replicates and observations.

Only numbers and names made here enter the text, and nothing that a user wrote.
"""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from clsebayes.models.evaluation.compiled import passes, scalars
from clsebayes.models.evaluation.compiled.graph import Graph, NotCompilable
from clsebayes.models.evaluation.symbols import Symbol

_MOST_LINES = 3_000
"""Past this, compiling takes longer than NumPy would."""

_ARITHMETIC: dict[Any, str] = {
    np.add: "{0} + {1}",
    np.subtract: "{0} - {1}",
    np.negative: "-{0}",
    np.positive: "{0}",
    np.multiply: "{0} * {1}",
    np.divide: "{0} / {1}",
    np.square: "{0} * {0}",
    np.absolute: "abs({0})",
    np.maximum: "select(({0} >= {1}) | ({0} != {0}), {0}, {1})",
    np.minimum: "select(({0} <= {1}) | ({0} != {0}), {0}, {1})",
    np.exp: "exp({0})",
    special.expit: "expit({0})",
    special.logit: "np.log({0} / (1.0 - {0}))",
    special.erf: "math.erf({0})",
    special.ndtr: "0.5 * math.erfc(-{0} * 0.7071067811865476)",
    special.gammaln: "math.lgamma({0})",
    special.digamma: "digamma({0})",
    "where": "select({0} != 0.0, {1}, {2})",
    "chain": "chain({0}, {1})",
    "power_slope": "power_slope({0}, {1}, {2})",
}
# Against a number, which cannot be NaN, each is one instruction.
_LIMITS: dict[Any, str] = {
    np.maximum: "select({1} > {0}, {1}, {0})",
    np.minimum: "select({1} < {0}, {1}, {0})",
}
_TRUTHS: dict[Any, str] = {
    np.less: "{0} < {1}",
    np.less_equal: "{0} <= {1}",
    np.greater: "{0} > {1}",
    np.greater_equal: "{0} >= {1}",
    np.equal: "{0} == {1}",
    np.not_equal: "{0} != {1}",
    np.isnan: "{0} != {0}",
    **dict.fromkeys((np.logical_and, np.bitwise_and), "({0} != 0.0) & ({1} != 0.0)"),
    **dict.fromkeys((np.logical_or, np.bitwise_or), "({0} != 0.0) | ({1} != 0.0)"),
    **dict.fromkeys((np.logical_not, np.invert), "{0} == 0.0"),
}
_POWERS = {
    "(0.5)": "np.sqrt({0})",
    **{f"({whole}.0)": f"{{0}} ** {whole}" for whole in range(1, 13)},
    **{f"(-{whole}.0)": f"1.0 / {{0}} ** {whole}" for whole in range(1, 13)},
}
_BY_LOGARITHM: dict[Any, str] = {
    np.log: "select({0} < 0.0, np.nan, {size})",
    np.power: "power({0}, {1}, {size})",
}
_VARYING = ("run", "past", "read")


def loop(
    graph: Graph,
    arguments: Sequence[str],
    before: Sequence[str],
    stores: Mapping[str, Any],
    repeatable: bool,
) -> str:
    """Return a module whose `kernel` gives each of `stores` its value at replicate r and term k.

    A symbol "given" or "read" holds the text that reads it, for a replicate or for a term. The
    kernel takes the replicates, `Terms.run`, and `arguments`. The lines `before` open each
    replicate. The stores are `repeatable` if nothing reads them.
    """
    writer = _Writer(graph)
    for symbol in graph.ordered(stores.values()):
        if symbol.operation == "average":
            writer.average(symbol)
    writer.sweep([(f"{target} = {{}}", value) for target, value in stores.items()], repeatable)
    body = [*before, *writer.lines]
    if len(body) > _MOST_LINES:
        raise NotCompilable("the expression is too long")
    text = "\n".join(
        [
            f"def kernel(replicates, run, {', '.join(arguments)}):",
            "    length = len(run)",
            *(f"    {name} = np.zeros(length + {lag})" for name, lag in writer.buffers.items()),
            # Over a range, LLVM would test whole arrays for overlap, and so never use vectors.
            "    for r in replicates:",
            *(f"        {line}" for line in body),
        ]
    )
    return "\n".join([*map(inspect.getsource, [scalars, *writer.functions]), text, ""])


class _Writer:
    """Names each distinct expression once, and keeps what no term changes outside the loops."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.lines: list[str] = []
        self.buffers: dict[str, int] = {}
        self.functions: dict[Any, None] = {}
        self.averages: dict[int, str] = {}
        self.constant: dict[str, str] = {}
        self.named = 0

    def average(self, symbol: Symbol) -> None:
        if symbol.serial not in self.averages:
            for each in self.graph.ordered(symbol.arguments):
                if each.operation == "average":
                    self.average(each)
            name = self.averages[symbol.serial] = f"a{len(self.averages)}"
            self.lines.append(f"{name} = 0.0")
            self.sweep([(f"{name} += {{}}", symbol.arguments[0])])
            self.lines.append(f"{name} /= length")

    def sweep(self, statements: Sequence[tuple[str, Any]], repeatable: bool = False) -> None:
        """Write one pass over the terms, which ends each with the `statements`.

        They are `repeatable` if doing a term's a second time changes nothing.
        """
        graph, names = self.graph, dict(self.averages)
        inner: dict[str, str] = {}
        varying: set[str] = set()
        symbols = graph.ordered([value for _, value in statements], "average")
        pasts = [each for each in symbols if each.operation == "past"]
        reach = max((int(str(each.detail)) for each in pasts), default=0)
        kept: dict[int, tuple[str, Any]] = {}
        for each in pasts:
            source = graph.sources[each.serial]
            buffer, _ = kept.setdefault(id(source), (f"h{len(self.buffers)}", source))
            self.buffers[buffer] = reach

        def name_of(value: Any) -> str:
            return names[value.serial] if isinstance(value, Symbol) else _number(value)

        def define(text: str, varies: bool) -> str:
            known = inner if varies else self.constant
            if text not in known:
                known[text], self.named = f"v{self.named}", self.named + 1
                if varies:
                    varying.add(known[text])
                else:
                    self.lines.append(f"{known[text]} = {text}")
            return known[text]

        for symbol in symbols:
            operation = symbol.operation
            if operation == "average":
                continue
            operands = [name_of(each) for each in graph.operands(symbol)]
            if operation == "later":
                names[symbol.serial] = operands[0]
                continue
            if operation is np.add and symbol.truth:
                operation = np.logical_or  # as NumPy adds truth values
            if operation == "past":
                buffer, _ = kept[id(graph.sources[symbol.serial])]
                text = f"{buffer}[k + {reach - int(str(symbol.detail))}]"
            elif operation is np.log or (operation is np.power and operands[1] not in _POWERS):
                size = define(f"log_size({operands[0]})", operands[0] in varying)
                text = _BY_LOGARITHM[operation].format(*operands, size=size)
            else:
                text = self._template(operation, symbol.detail, operands).format(*operands)
            varies = operation in _VARYING or not varying.isdisjoint(operands)
            names[symbol.serial] = define(text, varies)

        values = {name: text for text, name in inner.items()}
        ends = [f"{buffer}[k + {reach}] = {name_of(x)}" for buffer, x in kept.values()]
        ends += [text.format(name_of(value)) for text, value in statements]
        if repeatable and not pasts:
            lines, arrays = passes.in_any_order(values, ends)
            self.lines += lines
            self.buffers |= dict.fromkeys(arrays, 0)
        else:
            self.lines += passes.in_order(values, ends)

    def _template(self, operation: Any, detail: Any, operands: Sequence[str]) -> str:
        slots = ", ".join(f"{{{index}}}" for index in range(len(operands)))
        if operation in ("given", "read"):
            return str(detail)
        if operation == "run":
            return "float(run[k])"
        if operation == "call":
            self.functions[detail] = None
            return f"{detail.__name__}({slots})"
        if operation is np.power:
            return _POWERS[operands[1]]
        if operation in _TRUTHS:
            return f"({_TRUTHS[operation]}) * 1.0"
        if operation in _LIMITS and operands[1].startswith("("):
            return _LIMITS[operation]
        if operation in _ARITHMETIC:
            return _ARITHMETIC[operation]
        if isinstance(operation, np.ufunc):
            return f"np.{operation.__name__}({slots})"
        raise NotCompilable(f"{operation} has no compiled form")


def _number(value: Any) -> str:
    if np.size(value) != 1:
        raise NotCompilable("the expression holds an array")
    number = float(np.ravel(value)[0])
    if math.isfinite(number):
        return f"({number!r})"
    return "np.nan" if math.isnan(number) else "np.inf" if number > 0 else "(-np.inf)"
