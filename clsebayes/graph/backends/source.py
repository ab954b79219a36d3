"""From a recorded graph to the text of a loop over replicates and observations.

Only numbers and names made here enter the text, and nothing that a user wrote.
"""

import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from clsebayes.graph.backends import passes, scalars
from clsebayes.graph.nodes import Node, as_node, ordered
from clsebayes.graph.recursion import one_step


class NotCompilable(Exception):
    """The graph has no compiled form, so NumPy must do the work."""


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
    special.psi: "digamma({0})",
    "where": "select({0} != 0.0, {1}, {2})",
    "chain": "chain({0}, {1})",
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
    np.logical_and: "({0} != 0.0) & ({1} != 0.0)",
    np.logical_or: "({0} != 0.0) | ({1} != 0.0)",
    np.logical_not: "{0} == 0.0",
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


def loop(
    arguments: Sequence[str],
    length: str,
    reads: Mapping[Node, str | Node],
    stores: Mapping[str, Any],
    opening: Sequence[str] = (),
    repeatable: bool = False,
) -> str:
    """Return a module whose `kernel` gives each of `stores` its value at replicate r and step k.

    Parameters
    ----------
    arguments, length
        What the kernel takes after the numbers of the replicates, and the text of the steps' count.
    reads
        For each leaf the text that reads it, or a node that defines it, which may read its past.
    opening
        The first lines of each replicate.
    repeatable
        Whether nothing reads the stores, so that a step may be done twice.
    """
    writer = _Writer(reads)
    writer.sweep([(f"{target} = {{}}", as_node(x)) for target, x in stores.items()], repeatable)
    text = "\n".join(
        [
            f"def kernel(replicates, {', '.join(arguments)}):",
            f"    length = {length}",
            *(f"    {name} = np.zeros(length + {lag})" for name, lag in writer.buffers.items()),
            # Over a range, LLVM would test whole arrays for overlap, and so never use vectors.
            "    for r in replicates:",
            *(f"        {line}" for line in (*opening, *writer.lines)),
        ]
    )
    return "\n".join([*map(inspect.getsource, [scalars, *writer.functions]), text, ""])


def straight(
    name: str, arguments: Sequence[str], reads: Mapping[Node, str], stores: Mapping[str, Any]
) -> str:
    """Return a module whose function `name` gives each of `stores` its value, once."""
    writer = _Writer(reads)
    writer.sweep([(f"{target} = {{}}", as_node(x)) for target, x in stores.items()])
    lines = [
        f"def {name}({', '.join(arguments)}):",
        *(f"    {x}" for x in ["length = 1", *writer.lines]),
    ]
    return "\n".join([inspect.getsource(scalars), *lines, ""])


class _Writer:
    """Names each distinct expression once, and keeps what no step changes outside the loops."""

    def __init__(self, reads: Mapping[Node, str | Node]) -> None:
        self.texts = {leaf: text for leaf, text in reads.items() if isinstance(text, str)}
        self.definitions = {leaf: each for leaf, each in reads.items() if isinstance(each, Node)}
        self.steps: dict[Node, list[Node]] = {}
        self.lines: list[str] = []
        self.buffers: dict[str, int] = {}
        self.functions: dict[Any, None] = {}
        self.averages: dict[Node, str] = {}
        self.constant: dict[str, str] = {}
        self.named = 0

    def operands(self, each: Node) -> Sequence[Node]:
        """Return what must be known before a node, at the same step."""
        if each.operation == "row":
            [paths] = each.arguments
            if paths not in self.steps:
                self.steps[paths] = one_step(paths)
            return [self.steps[paths][each.detail]]
        if each in self.definitions:
            return [self.definitions[each]]
        return () if each.operation in ("shift", "average") else each.arguments

    def needed(self, roots: Iterable[Node]) -> list[Node]:
        """Return all that a pass computes: what `roots` need, and what later steps read back."""
        nodes = dict.fromkeys(ordered(roots, operands=self.operands))
        while later := [
            x.arguments[0] for x in nodes if x.operation == "shift" and x.arguments[0] not in nodes
        ]:
            nodes |= dict.fromkeys(ordered(later, nodes, self.operands))
        return list(nodes)

    def average(self, each: Node) -> None:
        if each not in self.averages:
            name = self.averages[each] = f"a{len(self.averages)}"
            self.lines.append(f"{name} = 0.0")
            self.sweep([(f"{name} += {{}}", each.arguments[0])])
            self.lines.append(f"{name} /= length")

    def sweep(self, statements: Sequence[tuple[str, Node]], repeatable: bool = False) -> None:
        """Write one pass over the steps, which ends each with the `statements`."""
        nodes = self.needed(value for _, value in statements)
        for each in nodes:
            if each.operation == "average":
                self.average(each)
        shifts = [each for each in nodes if each.operation == "shift"]
        reach, first = max((each.detail for each in shifts), default=0), len(self.buffers)
        sources = dict.fromkeys(each.arguments[0] for each in shifts)
        kept = {source: f"h{place}" for place, source in enumerate(sources, first)}
        self.buffers |= dict.fromkeys(kept.values(), reach)
        names, inner, varying = dict(self.averages), dict[str, str](), set[str]()

        def define(text: str, varies: bool) -> str:
            known = inner if varies else self.constant
            if text not in known:
                known[text], self.named = f"v{self.named}", self.named + 1
                if varies:
                    varying.add(known[text])
                else:
                    self.lines.append(f"{known[text]} = {text}")
            return known[text]

        for each in (each for each in nodes if each not in self.averages):
            operation, operands = each.operation, [names[x] for x in self.operands(each)]
            varies = not varying.isdisjoint(operands)
            if operation == "number":
                names[each] = _number(float(each.detail))
            elif operation == "row" or each in self.definitions:
                names[each] = operands[0]
            elif each in self.texts:
                names[each] = define(self.texts[each], "k]" in self.texts[each])
            elif operation == "shift":
                names[each] = define(f"{kept[each.arguments[0]]}[k + {reach - each.detail}]", True)
            elif operation is np.log or (operation is np.power and operands[1] not in _POWERS):
                size = define(f"log_size({operands[0]})", operands[0] in varying)
                names[each] = define(_BY_LOGARITHM[operation].format(*operands, size=size), varies)
            else:
                template = self._template(operation, each.detail, operands)
                names[each] = define(template.format(*operands), varies)

        values = {name: text for text, name in inner.items()}
        ends = [f"{buffer}[k + {reach}] = {names[source]}" for source, buffer in kept.items()]
        ends += [text.format(names[value]) for text, value in statements]
        if repeatable and not shifts:
            lines, arrays = passes.in_any_order(values, ends)
            self.lines += lines
            self.buffers |= dict.fromkeys(arrays, 0)
        else:
            self.lines += passes.in_order(values, ends)

    def _template(self, operation: Any, detail: Any, operands: Sequence[str]) -> str:
        slots = ", ".join(f"{{{index}}}" for index in range(len(operands)))
        if operation == "pick":
            return " + ".join(
                f"select({{0}} == {place - 1}.0, {{{place}}}, 0.0)"
                for place in range(1, len(operands))
            )
        if operation == "call" and inspect.isfunction(detail):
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


def _number(number: float) -> str:
    if math.isfinite(number):
        return f"({number!r})"
    return "np.nan" if math.isnan(number) else "np.inf" if number > 0 else "(-np.inf)"
