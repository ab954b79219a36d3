"""Printing. Results go to standard output, and all else to standard error."""

import re
import shlex
import sys
from collections.abc import Callable, Container, Iterable

from clsebayes.reporting.text import printable


def _with_value(match: re.Match[str]) -> str:
    name, *parts = filter(None, match.groups())
    return f"--{name} {shlex.quote('='.join(parts))}"


# How the library's messages spell an argument, and how a command does.
_SPELLINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"""\b\w+=(?:"\w+"|\w+)? / (?=--)""": "",
    r"exact=True": "--exact",
    r"max_iter=(?!\S)|max_iter": "--max-iter",
    r"\b(prior)s=(?= would have no effect)|\b(instrument)s?=(?!\S)": r"--\1\2",
    r"\b(\w+)=(?= would have no effect)": lambda match: f"--{match[1].replace('_', '-')}",
    r"\b(random)=\['([^']+)'\]|\b(group|cov|method|kind|law)='([^']+)'": _with_value,
    r"\b(by)=\{'([^']+)': '([^']+)'\}|\b(start|initial)=\{'(\w+)': ([\d.]+)\}": _with_value,
    r"""\b(by|random)=(?![\w'"\[{])|\b(fixed|divisor)=(?!\S)""": r"--\1\2",
    r"\b(start|initial)=(?=\d)": r"--\1 ",
    r"\bcovariates=\{[^{}]*\}": "--covariates FILE",
}


def in_command_terms(text: str) -> str:
    """Return a message of the library with its keyword arguments spelt as options."""
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    return text


def respelt(sentences: Iterable[str], warned: Container[str] = ()) -> tuple[str, ...]:
    """Return notes in command terms. Those `warned` go to standard error, and so are left out."""
    return tuple(in_command_terms(sentence) for sentence in sentences if sentence not in warned)


def show(result: object) -> None:
    """Print a result as it is, with no markup."""
    print(printable(result), flush=True)


def tell(message: str) -> None:
    """Print a message on standard error."""
    print(printable(in_command_terms(message)), file=sys.stderr, flush=True)
