"""Laying out one pass over the terms, so that a processor works on many of them at once."""

import re
from collections.abc import Iterable, Mapping, Sequence

_COSTLY = ("exp(", "expit(", "log_size(", "power(")
_MOST_LOOPS = 3  # each takes its own time to compile
_NAME = re.compile(r"\bv\d+")

# Four terms left over from the vectors of eight would take as long as the fifty before them.
# So the last eight are done as one more vector, some of them for the second time.
_IN_VECTORS = (
    "for tail in range(1 + (length % 8 > 0)):",
    "    first, last = tail * max(length - 8, 0), length if tail else length // 8 * 8",
    "    for k in range(np.uint64(first), np.uint64(last)):",
)


def in_order(values: Mapping[str, str], ends: Sequence[str]) -> list[str]:
    """Return a loop that gives each name in `values` its expression, and then runs the `ends`."""
    body = [*(f"{name} = {text}" for name, text in values.items()), *ends]
    return ["for k in range(length):", *(f"    {line}" for line in body)]


def in_any_order(values: Mapping[str, str], ends: Sequence[str]) -> tuple[list[str], list[str]]:
    """Do the same for terms that do not read each other, and that may be done twice.

    One exponential or logarithm of another is too long a chain for the processor to overlap with
    the next term's. So the inner ones get earlier loops. Also returns the arrays that those fill.
    """
    depths: dict[str, int] = {}
    for name, text in values.items():
        behind = (depths.get(each, 0) for each in _NAME.findall(text))
        depths[name] = max(behind, default=0) + text.startswith(_COSTLY)
    deepest = max(depths.values(), default=0)
    if not deepest:
        return in_order(values, ends), []
    known, lines, arrays = dict(values), [], []
    for depth in range(1, deepest if deepest <= _MOST_LOOPS else 0):
        inner = [x for x, text in values.items() if depths[x] == depth and text.startswith(_COSTLY)]
        lines += _in_vectors(known, [f"kept_{name}[k] = {name}" for name in inner])
        known |= {name: f"kept_{name}[k]" for name in inner}
        arrays += [f"kept_{name}" for name in inner]
    return lines + _in_vectors(known, ends), arrays


def _in_vectors(values: Mapping[str, str], ends: Sequence[str]) -> list[str]:
    needed = _names(ends)
    for name, text in reversed(list(values.items())):
        needed |= _names([text] * (name in needed))
    body = [*(f"{name} = {text}" for name, text in values.items() if name in needed), *ends]
    return [*_IN_VECTORS, *(f"        {line}" for line in body)]


def _names(lines: Iterable[str]) -> set[str]:
    return {name for line in lines for name in _NAME.findall(line)}
