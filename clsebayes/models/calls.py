"""A model's name with plain arguments, as in ``garch(2, 1)``, read without evaluating anything."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError, suggestion

T = TypeVar("T")

_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[\w.+-]+|\S)""")
_WORD = re.compile(r"[\w.+-]+")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_CONSTANTS = {"true": True, "false": False, "none": None}
_CLOSERS = {"(": ")", "[": "]"}
_DEPTH = 4
_EXAMPLE = "'garch(2, 1)' or 'galton-watson(offspring=geometric)', and quote an expression"


class Call(NamedTuple):
    """A name, and the values given with it by position and by keyword."""

    name: str
    arguments: list[Any]
    options: dict[str, Any]

    def apply(self, function: Callable[..., T]) -> T:
        """Call `function` with the values, or say why they do not suit it."""
        signature = inspect.signature(function)
        known = {name.casefold(): name for name in signature.parameters}
        open_ended = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
        options = {known.get(name.casefold(), name): each for name, each in self.options.items()}
        for name in options:
            if name not in signature.parameters and not open_ended:
                raise OptionError(
                    f"{self.name} has no argument {name!r}. {suggestion(name, known.values())}"
                )
        try:
            signature.bind(*self.arguments, **options)
            return function(*self.arguments, **options)
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"{self.name} cannot take these arguments: {error}. "
                f"It takes {', '.join(known.values()) or 'none'}."
            ) from error


def parse_call(text: str, what: str = "model", example: str = _EXAMPLE) -> Call:
    """Read a name and its optional arguments: numbers, words, quoted text and lists of those."""
    if not isinstance(text, str):
        raise OptionError(f"A model's name must be text, as in 'inar(2)', but it is {text!r:.80}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise LimitError(
            f"The {what}'s name has {len(text):,} characters, past the limit of "
            f"{limits.FORMULA_CHARACTERS:,}."
        )
    name, bracket, rest = text.partition("(")
    if not bracket:
        return Call(name.strip(), [], {})
    tokens = _TOKEN.findall(rest.rstrip())[::-1]
    try:
        arguments, options = _items(tokens, ")", 0)
        if tokens:
            raise ValueError(f"{tokens[-1]!r:.40} follows the closing bracket")
    except (IndexError, ValueError) as error:
        cause = "a bracket is not closed" if isinstance(error, IndexError) else error
        raise OptionError(
            f"Cannot read the {what} {text!r:.200}: {cause}. Write plain values, as in {example}."
        ) from None
    return Call(name.strip(), arguments, options)


def _items(tokens: list[str], closer: str, depth: int) -> tuple[list[Any], dict[str, Any]]:
    """Take the values up to `closer` from the end of `tokens`."""
    arguments: list[Any] = []
    options: dict[str, Any] = {}
    while tokens[-1] != closer:
        if not depth and tokens[-2:-1] == ["="]:
            name, _ = tokens.pop(), tokens.pop()
            if name.casefold() in map(str.casefold, options):
                raise ValueError(f"{name!r:.40} is given twice")
            options[name] = _value(tokens, depth)
        elif options and len(tokens) > 1:
            raise ValueError("a value without a name follows one with a name")
        else:
            arguments.append(_value(tokens, depth))
        if tokens[-1] == ",":
            tokens.pop()
        elif tokens[-1] != closer:
            raise ValueError(f"{tokens[-1]!r:.40} stands where ',' or {closer!r} should")
    tokens.pop()
    return arguments, options


def _value(tokens: list[str], depth: int) -> Any:
    token = tokens.pop()
    if token in _CLOSERS:
        if depth == _DEPTH:
            raise ValueError("its lists nest too deeply")
        return _items(tokens, _CLOSERS[token], depth + 1)[0]
    if len(token) > 1 and token[0] in "'\"":
        return token[1:-1]
    if _NUMBER.fullmatch(token):
        if not math.isfinite(float(token)):
            raise ValueError(f"{token!r:.40} is too large")
        return int(token) if token.lstrip("+-").isdigit() else float(token)
    if not _WORD.fullmatch(token):
        raise ValueError(f"{token!r} stands where a value should")
    return _CONSTANTS.get(token.casefold(), token)
