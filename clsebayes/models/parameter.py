"""Named, bounded parameters, and values matched to them by name."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from clsebayes import limits
from clsebayes.errors import LimitError, ModelError, suggestion
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.gate import gated

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    Attributes
    ----------
    name
        What functions, formulas and results call it.
    start
        Its starting value. None leaves that to the model's `start` rule or to the call of `fit`.
    lower, upper
        Its bounds, which an estimate may reach. None stands for no bound.
    candidates
        For a threshold or a delay, which has no derivative: a function from the observations of one
        series to the values that the estimator must search. It reads the data from ``terms.past``,
        as in ``lambda terms: terms.past.y[-1]``, each series with the shape (1, observation).
    """

    name: str
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    candidates: Callable[[Terms], Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "candidates", gated(self.candidates))
        for side, none in (("lower", -math.inf), ("upper", math.inf)):
            given = getattr(self, side)
            bound = none if given is None else _number(given, f"A bound of {self.name!r}")
            object.__setattr__(self, side, bound)
        if not self.lower < self.upper:
            raise ModelError(
                f"The lower bound of {self.name!r}, {self.lower:g}, must be below its upper bound, "
                f"{self.upper:g}. To hold it at one value, pass fixed= to fit."
            )
        if self.start is not None:
            object.__setattr__(self, "start", check_value(self, self.start, "starting value"))


def check_value(parameter: Parameter, value: Any, what: str) -> float:
    """Return `value` as a float, or say which rule it breaks."""
    subject = f"The {what} of {parameter.name!r}"
    number = _number(value, subject)
    if not math.isfinite(number):
        raise ModelError(f"{subject} must be finite, but it is {number}.")
    if not parameter.lower <= number <= parameter.upper:
        side = "above its upper" if number > parameter.upper else "below its lower"
        bound = min(max(number, parameter.lower), parameter.upper)
        raise ModelError(f"{subject}, {number:g}, is {side} bound, {bound:g}.")
    return number


def check_size(count: int, subject: str, advice: str = "") -> None:
    """Raise a `LimitError` if `subject` would have too many parameters."""
    if count > limits.PARAMETERS:
        raise LimitError(
            f"{subject} would have {count:,} parameters, past the limit of "
            f"{limits.PARAMETERS:,}. {advice}".rstrip()
        )


def _number(value: Any, subject: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ModelError(f"{subject} must be a number, but it is {value!r}.") from None


def as_parameters(
    given: Mapping[str, float | None] | Iterable[Parameter | str], bounds: Bounds | None
) -> tuple[Parameter, ...]:
    """Return checked parameters from starting values by name, names or `Parameter` objects."""
    if isinstance(given, str | Parameter):
        given = [given]
    if hasattr(given, "items"):
        listed = [Parameter(name, start) for name, start in given.items()]
    else:
        listed = [each if isinstance(each, Parameter) else Parameter(each) for each in given]
    by_name = {each.name: each for each in listed}
    if not listed or not all(isinstance(name, str) for name in by_name):
        raise ModelError('Give the parameters by name with starting values, as in {"r": 1.2}.')
    if len(by_name) < len(listed):
        twice = next(each.name for each in listed if by_name[each.name] is not each)
        raise ModelError(f"The parameter {twice!r} is listed twice. Give each its own name.")
    check_size(len(listed), "The model")
    for name, pair in (bounds or {}).items():
        parameter = _named(by_name, name, "bound")
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ModelError(f"The bounds of {name!r} must be a pair such as (0, None).")
        lower, upper = pair
        by_name[name] = replace(parameter, lower=lower, upper=upper)  # type: ignore[arg-type]
    return tuple(by_name.values())


def match_values(parameters: Sequence[Parameter], given: Any, what: str) -> dict[str, float]:
    """Return `given`, a mapping or Series by parameter name, checked against the bounds."""
    by_name = {each.name: each for each in parameters}
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise ModelError(f"Give each {what} by name, as in {{{parameters[0].name!r}: 1.0}}.")
    return {name: check_value(_named(by_name, name, what), x, what) for name, x in given.items()}


def _named(known: Mapping[str, Parameter], name: str, what: str) -> Parameter:
    if name not in known:
        hint = suggestion(name, known)
        raise ModelError(f"A {what} is given for {name!r}, which is no parameter. {hint}")
    return known[name]
