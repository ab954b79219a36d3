"""Reading what a method that the user wrote returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.bayes.diagnostics import diagnose
from clsebayes.comparison.methods import DIAGNOSTICS, Method
from clsebayes.comparison.outcome import NUMBERS, Outcome, of_fit, of_posterior
from clsebayes.errors import OptionError, check_choice
from clsebayes.fitting.result import Fit
from clsebayes.inference.draws import draws_of
from clsebayes.inference.wald import critical_value
from clsebayes.models.evaluation.terms import Array

_OF_METHOD = ("evaluations", "degrees_of_freedom", *DIAGNOSTICS)


def read(given: Any, names: Sequence[str], prob: float) -> Outcome:
    """Return a fit, a posterior, a table or numbers by name as an `Outcome`."""
    if isinstance(given, Fit) or hasattr(given, "posterior"):
        given = given.to_datatree() if hasattr(given, "to_datatree") else given
        held = given.names if isinstance(given, Fit) else draws_of(given)
        if not (shared := [name for name in held if name in names]):
            raise OptionError(f"The result holds none of the parameters {', '.join(names)}.")
        if isinstance(given, Fit):
            return of_fit(given, Method("qle"), prob)
        return of_posterior(given, shared, diagnose(given, shared), prob)
    if not hasattr(given, "keys") or set(given.keys()).isdisjoint(NUMBERS):
        given = {"estimate": given}
    for key in () if isinstance(given, pd.DataFrame) else given.keys():
        check_choice("key in the method's result:", key, (*NUMBERS, *_OF_METHOD))
    if ("lower" in given) != ("upper" in given):
        raise OptionError("The method must return both 'lower' and 'upper', or neither.")
    diagnostics = {key: float(np.max(given[key])) for key in _OF_METHOD if key in given}
    estimate, se, lower, upper = (_by_parameter(key, given.get(key, {}), names) for key in NUMBERS)
    if not np.isfinite(estimate).any():
        raise OptionError("The method returned no finite estimate.")
    if "lower" not in given:
        half = critical_value(prob, diagnostics.get("degrees_of_freedom", np.inf)) * se
        lower, upper = estimate - half, estimate + half
    if (lower > upper).any():
        raise OptionError("The method returned a lower limit above its upper limit.")
    flags = ("",) * len(names)
    return Outcome(tuple(names), estimate, se, lower, upper, flags, diagnostics=diagnostics)


def _by_parameter(key: str, given: Any, names: Sequence[str]) -> Array:
    """A method may give only some of `names`, or others too. Both at once is a wrong name."""
    if hasattr(given, "items"):
        lacking = [name for name in names if name not in given]
        for name in given.keys() if lacking else ():
            check_choice(f"parameter in the method's {key}:", name, names)
        numbers = [np.nan if name in lacking else given[name] for name in names]
    else:
        numbers = np.ravel(given).tolist()
    if len(numbers) != len(names) or any(x is None or isinstance(x, dict) for x in numbers):
        raise OptionError(
            f"The method must return a number as the {key} of each of {', '.join(names)}, but it "
            f"returned {given!r:.80}."
        )
    return np.array([float(number) for number in numbers])
