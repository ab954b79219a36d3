"""The errors and the warning that clsebayes raises."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class ClseBayesError(Exception):
    """A fault that the user can mend. The message names the cause and the remedy."""


class DataError(ClseBayesError):
    """The data cannot be read, or cannot support the model."""


class ModelError(ClseBayesError):
    """The statement of a model is wrong, or fails at the values given."""


class OptionError(ClseBayesError):
    """An argument has a value that is unknown, or undefined for this model or fit."""


class LimitError(ClseBayesError):
    """An input or a result is past one of the stated limits."""


class ClseBayesWarning(UserWarning):
    """A result was returned, but it cannot be taken at face value."""


def warn(sentence: str) -> None:
    """Issue a `ClseBayesWarning` at the line from which the package was called."""
    level, frame = 1, inspect.currentframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("clsebayes", "contextlib", "functools", "numpy"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(sentence, ClseBayesWarning, stacklevel=level)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or else lists them."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    close = get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    if not names:
        return "There are none to choose from."
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"Choose from {', '.join(map(repr, names[:20]))}{more}."


def check_choice(what: str, name: object, known: Iterable[object]) -> None:
    """Raise an `OptionError` with a suggestion unless `name` is one of `known`."""
    names = list(known)
    if name not in names:
        raise OptionError(f"Unknown {what} {name!r}. {suggestion(name, names)}")


def check_count(name: str, value: object) -> None:
    """Raise an `OptionError` unless `value` is a whole number above 0."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and int(value) > 0):
        raise OptionError(f"{name} must be a whole number above 0, but it is {value!r:.80}.")


def check_prob(prob: float) -> None:
    """Raise an `OptionError` unless `prob` is the probability of an interval."""
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise OptionError(f"prob must lie between 0 and 1, as in 0.95, but it is {prob!r}.")
