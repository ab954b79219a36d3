"""Printing. Results go to standard output, and all else to standard error."""

import re
import shlex
import sys

from clsebayes.reporting.text import printable

_BOTH_SPELLINGS = re.compile(r"""\b\w+=(?:"\w+"|\w+)? / (?=--)""")
_KEYWORD = re.compile(r"\b(cov|method|kind|law)='([\w+-]+)'|\b(fixed|divisor|instrument)s?=(?!\S)")
_VALUE = re.compile(r"\b(start|initial)=(?:\{'(\w+)': ([\d.]+)\}|(?=\d))")
_GROUPS = re.compile(
    r"""\b(random)=\['([^']+)'\]|\b(group)='([^']+)'|\b(by)=\{'([^']+)': '([^']+)'\}"""
    r"""|\b(by|random)=(?![\w'"\[{])"""
)
_UNUSED = re.compile(r"(?!instruments)\b(\w+)=(?= would have no effect)")
_COVARIATES = re.compile(r"\bcovariates=\{[^{}]*\}")


def in_command_terms(text: str) -> str:
    """Return a message of the library with its keyword arguments spelt as options."""
    text = _BOTH_SPELLINGS.sub("", text).replace("max_iter", "--max-iter")
    text = _UNUSED.sub(lambda at: f"--{at[1].replace('_', '-').replace('priors', 'prior')}", text)
    text = _GROUPS.sub(_as_option, text)
    text = _COVARIATES.sub("--covariates FILE", text)
    text = _VALUE.sub(lambda at: f"--{at[1]} {at[2]}={at[3]}" if at[2] else f"--{at[1]} ", text)
    return _KEYWORD.sub(lambda at: f"--{at[3]}" if at[3] else f"--{at[1]} {at[2]}", text)


def _as_option(found: re.Match[str]) -> str:
    name, *parts = filter(None, found.groups())
    return f"--{name}" + f" {shlex.quote('='.join(parts))}" * bool(parts)


def show(result: object) -> None:
    """Print a result as it is, with no markup."""
    print(printable(result), flush=True)


def tell(message: str) -> None:
    """Print a message on standard error."""
    print(printable(in_command_terms(message)), file=sys.stderr, flush=True)
