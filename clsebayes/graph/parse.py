"""Arithmetic in text, parsed against a list of allowed syntax and never run as Python."""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain
from typing import Any

import numpy as np
from scipy import special

from clsebayes import limits
from clsebayes.errors import LimitError, ModelError, suggestion
from clsebayes.graph.functions import SLOPES
from clsebayes.graph.operations import average, lagsum, s
from clsebayes.graph.record import Recorded, record
from clsebayes.graph.scope import Past, Values
from clsebayes.reporting.text import counted

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: lambda a, b: a + b,
    ast.Sub: lambda a, b: a - b,
    ast.Mult: lambda a, b: a * b,
    ast.Div: lambda a, b: a / b,
    ast.Pow: lambda a, b: a**b,
    ast.Mod: lambda a, b: a % b,
    ast.USub: lambda a: -a,
    ast.UAdd: lambda a: a,
    ast.Lt: lambda a, b: (a < b) * 1.0,
    ast.LtE: lambda a, b: (a <= b) * 1.0,
    ast.Gt: lambda a, b: (a > b) * 1.0,
    ast.GtE: lambda a, b: (a >= b) * 1.0,
    ast.Eq: lambda a, b: (a == b) * 1.0,
    ast.NotEq: lambda a, b: (a != b) * 1.0,
}
_UNNAMED = (np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, special.psi)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{each.__name__: (each, each.nin) for each in SLOPES if each not in _UNNAMED},
    **{each.__name__: (each, 1) for each in (np.sign, np.floor, np.ceil)},
    "abs": (np.absolute, 1),
    "ln": (np.log, 1),
    "atan": (np.arctan, 1),
    "max": (np.maximum, 2),
    "min": (np.minimum, 2),
    "logistic": (special.expit, 1),
    "where": (lambda condition, a, b: np.where(condition != 0, a, b), 3),
    "average": (average, 1),
}
_FORMS = {
    "s": "s(x), s(x, k=40) or s(x, period=365.25)",
    "lagsum": "a column and its weights by lag, as in lagsum(y, {1: 0.6, 2: 0.4})",
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d]\w*)|(?P<space>\s+)"
    r"|(?P<operator>\*\*|[<>=!]=|[-+*/%^<>(),\[\]{}:=])|(?P<other>.)",
    re.DOTALL,
)
_LEVELLED = re.compile(r"`[^`]*`|(?P<name>[^\W\d]\w*)\[(?P<level>[^\]]*\]?)\]")


_Step = tuple[str, Any, int]
"""("number", value, 0), ("parameter", name, 0), ("series", name, lag), ("column", name, 0), or
("call", function, number of arguments)."""


def parse(text: str, parameters: Collection[str]) -> Recorded:
    """Parse `text`, in which `parameters` are parameters and other names are series."""
    check_length(text)
    source, words = _disguise(quote_levels(text, parameters))
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        raise _refusal(
            text, "an operator, a bracket or a term is missing or out of place"
        ) from None
    except (RecursionError, MemoryError):
        raise LimitError("The formula chains too many operations. Split it into states.") from None
    steps = []
    waiting = [tree]
    while waiting:
        step, operands = _step(waiting.pop(), text, words, parameters)
        steps.append(step)
        waiting += operands
    recorded = record("formula", partial(_in_postfix, steps[::-1]), parameters)
    return replace(recorded, constants=("pi",) * (("number", np.pi, 0) in steps))


def _in_postfix(steps: Sequence[_Step], p: Values, d: Past) -> Any:
    stack: list[Any] = []
    for kind, what, count in steps:
        if kind == "call":
            stack[-count:] = [what(*stack[-count:])]
        elif kind == "column":
            stack.append(d[what])
        elif kind == "series":
            stack.append(d[what][-count])
        else:
            stack.append(p[what] if kind == "parameter" else what)
    return stack[0]


def _with_keywords(function: Callable[..., Any], names: Sequence[str], x: Any, *rest: Any) -> Any:
    return function(x, **dict(zip(names, rest, strict=True)))


def _lagsum(series: Any, *pairs: Any) -> Any:
    return lagsum(series, dict(zip(pairs[::2], pairs[1::2], strict=True)))


def quote_levels(text: str, parameters: Collection[str]) -> str:
    """Put backticks around each parameter in `text` that has a level, as ``Vm[treated]`` has."""
    levelled = {name.partition("[")[0] for name in parameters if name.endswith("]")}

    def quoted(found: re.Match[str]) -> str:
        if found["name"] not in levelled:
            return found[0]
        spellings = (found["level"], found["level"].strip().strip("'\""))
        names = [f"{found['name']}[{each}]" for each in spellings if found["level"]]
        if known := next((name for name in names if name in parameters), None):
            return f"`{known}`"
        own = [name for name in parameters if name.startswith(f"{found['name']}[")]
        raise _refusal(text, f"{found[0]!r} is no parameter", suggestion(found[0], own))

    return _LEVELLED.sub(quoted, text) if levelled else text


def check_length(text: str) -> None:
    """Refuse what is no text, or is too long a text, to be a formula."""
    if not isinstance(text, str):
        raise ModelError(f"A formula or expression must be text, but it is {text!r}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise LimitError(
            f"The formula has {len(text):,} characters, past the limit of "
            f"{limits.FORMULA_CHARACTERS:,}. State the model with Python functions."
        )


def _disguise(text: str) -> tuple[str, dict[str, Any]]:
    """Put a placeholder for each name and number, so that Python's keywords are plain names."""
    pieces: list[str] = []
    words: dict[str, Any] = {}
    for token in _TOKEN.finditer(text):
        kind = token.lastgroup or "other"
        if kind == "other":
            raise _refusal(
                text,
                f"{token[0]!r} at position {token.start() + 1} is not allowed (write functions "
                "as exp(x), and put backticks around an unusual column name)",
            )
        if kind == "operator":
            pieces.append("**" if token[0] == "^" else token[0])
        elif kind != "space":
            pieces.append(f"w{len(words)}")
            words[pieces[-1]] = np.float64(token[kind]) if kind == "number" else token[kind]
    depth = max(accumulate((each in "([{") - (each in ")]}") for each in pieces), default=0)
    if depth > limits.FORMULA_NESTING:
        raise LimitError(
            f"The formula nests brackets {depth} deep, past the limit of {limits.FORMULA_NESTING}."
        )
    return " ".join(pieces), words


def _step(
    node: ast.expr, text: str, words: dict[str, Any], parameters: Collection[str]
) -> tuple[_Step, list[ast.expr]]:
    """Return the step for one node of the tree, and the nodes that it takes as operands."""
    match node:
        case ast.Name(id=word):
            name = words[word]
            if name in parameters:
                return ("parameter", name, 0), []
            if isinstance(name, str) and name != "pi":
                return ("series", name, 0), []
            return ("number", np.float64(np.pi) if name == "pi" else name, 0), []
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return ("call", _OPERATORS[type(op)], 2), [left, right]
        case ast.UnaryOp(sign, operand):
            return ("call", _OPERATORS[type(sign)], 1), [operand]
        case ast.Call(ast.Name(id=word), [x], options) if words[word] == "s":
            names = [words[str(option.arg)] if option.arg else "**" for option in options]
            if not {*names} <= {"k", "period"}:
                raise _refusal(text, f"write {_FORMS['s']}")
            smooth = partial(_with_keywords, s, names)
            return ("call", smooth, 1 + len(names)), [x, *(option.value for option in options)]
        case ast.Call(ast.Name(id=word), [ast.Name(id=column), ast.Dict(lags, weights)], []) if (
            words[word] == "lagsum" and None not in lags and words[column] not in parameters
        ):
            pairs: Any = chain.from_iterable(zip(lags, weights, strict=True))
            return ("call", _lagsum, 1 + 2 * len(lags)), [ast.Constant(words[column]), *pairs]
        case ast.Constant(value=column):
            return ("column", column, 0), []
        case ast.Call(ast.Name(id=word)) if words[word] in _FORMS:
            raise _refusal(text, f"write {_FORMS[words[word]]}")
        case ast.Call(ast.Name(id=word), arguments, []) if isinstance(words[word], str):
            name = words[word]
            if name not in FUNCTIONS:
                raise _refusal(text, f"{name!r} is no known function", suggestion(name, FUNCTIONS))
            function, count = FUNCTIONS[name]
            if len(arguments) != count:
                raise _refusal(
                    text, f"{name} takes {counted(count, 'argument')}, not {len(arguments)}"
                )
            return ("call", function, count), arguments
        case ast.Subscript(ast.Name(id=word), ast.UnaryOp(ast.USub(), ast.Name(id=back))):
            name, lag = words[word], words[back]
            if name in parameters:
                raise _refusal(text, f"{name!r} is a parameter, which has no past")
            if isinstance(name, str) and not isinstance(lag, str) and lag.is_integer():
                return ("series", name, int(lag)), []
    if isinstance(node, ast.Subscript):
        raise _refusal(text, "a lag is a name and a negative whole number, as in y[-1]")
    raise _refusal(
        text,
        "only numbers, names, lags, + - * / ** %, single comparisons and functions are allowed",
    )


def _refusal(text: str, cause: str, remedy: str = "") -> ModelError:
    shown = text.strip() if len(text) <= 200 else text[:200] + "..."
    return ModelError(f"Cannot read the expression {shown!r}: {cause}. {remedy}".rstrip())
