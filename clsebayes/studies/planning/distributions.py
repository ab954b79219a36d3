"""Distributions named in text, as in "Normal(0, 1)". Nothing in the text is evaluated."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from clsebayes.errors import OptionError, suggestion
from clsebayes.models.calls import Call, parse_call
from clsebayes.models.evaluation.terms import Array

_PRIORS = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("sigma",),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Uniform": ("lower", "upper"),
}
_COLUMNS = {
    "binomial": ("n", "p"),
    "exponential": ("scale",),
    "gamma": ("shape", "scale"),
    "linspace": ("start", "stop"),
    "lognormal": ("mean", "sigma"),
    "normal": ("loc", "scale"),
    "poisson": ("lam",),
    "uniform": ("low", "high"),
}


def _read(text: str, known: dict[str, tuple[str, ...]], what: str) -> Call:
    """Return the family's own spelling, and all its numbers by name."""
    call = parse_call(text)
    name = {each.casefold(): each for each in known}.get(call.name.casefold())
    if name is None:
        raise OptionError(f"{text!r:.80} is no {what}. {suggestion(call.name[:80], known)}")
    numbers = dict(zip(known[name], call.arguments, strict=False)) | call.options
    complete = len(call.arguments) + len(call.options) == len(known[name])
    plain = all(type(each) in (int, float) for each in numbers.values())
    if not (complete and plain and set(numbers) == set(known[name])):
        raise OptionError(
            f"Write {text!r:.80} as {name}({', '.join(known[name])}), with a number for each."
        )
    return Call(name, [], numbers)


def is_tensor(value: Any) -> bool:
    """Return whether `value` is a PyMC distribution, without importing PyMC."""
    return type(value).__module__.startswith("pytensor.tensor") and hasattr(value, "owner")


def check_prior(text: str) -> None:
    """Raise an `OptionError` unless `text` names a prior with all its numbers."""
    _read(text, _PRIORS, "distribution that can be named in text")


def as_prior(given: Any) -> Any:
    """Return a PyMC distribution as it is, or the one that a text names."""
    return _named_prior(given) if isinstance(given, str) else given


@lru_cache(maxsize=256)
def _named_prior(text: str) -> Any:
    import pymc as pm

    call = _read(text, _PRIORS, "distribution")
    return getattr(pm, call.name).dist(**{name: float(x) for name, x in call.options.items()})


@dataclass(frozen=True)
class Column:
    """A covariate that is drawn anew for each replicate, or that is evenly spaced."""

    family: str
    numbers: dict[str, float]

    @classmethod
    def named(cls, text: str) -> "Column":
        """Read a text such as "uniform(0, 3)", whose numbers are NumPy's."""
        call = _read(text, _COLUMNS, "rule for a covariate")
        column = cls(call.name, call.options)
        try:
            column(np.random.default_rng(0), 1)
        except (ValueError, TypeError, OverflowError) as error:
            raise OptionError(f"The numbers in {text!r:.80} are out of range: {error}.") from None
        return column

    def __call__(self, rng: np.random.Generator, rows: int) -> Array:
        if self.family == "linspace":
            return np.linspace(self.numbers["start"], self.numbers["stop"], rows)
        return getattr(rng, self.family)(**self.numbers, size=rows)
