"""Priors named in text, as in "LogNormal(18, 3)". Nothing in the text is evaluated."""

from functools import lru_cache
from typing import Any

from clsebayes.errors import OptionError, check_choice
from clsebayes.models.calls import Call, parse_call

FAMILIES = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("lam",),
    "Flat": (),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfFlat": (),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "LogNormal": ("mu", "sigma"),
    "Logistic": ("mu", "s"),
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Uniform": ("lower", "upper"),
    "Weibull": ("alpha", "beta"),
}
"""The PyMC distributions that a text may name, and what their numbers mean by position."""


def read_prior(text: str) -> Call:
    """Check the family and the numbers of a prior, without importing PyMC.

    Parameters
    ----------
    text
        A family in any case, with numbers by position or under any of PyMC's names for them.

    Returns
    -------
    Call
        The family as PyMC spells it, with its numbers by name.
    """
    call = parse_call(text, "distribution", "'Normal(0, 10)'")
    spellings = {each.casefold(): each for each in FAMILIES}
    family = spellings.get(call.name.casefold().replace("-", ""), call.name)
    check_choice("distribution", family, FAMILIES)
    if not all(isinstance(x, int | float) for x in (*call.arguments, *call.options.values())):
        raise OptionError(f"The prior {text!r:.80} takes only numbers, as in 'Normal(0, 10)'.")
    numbers = dict(zip(FAMILIES[family], call.arguments, strict=False))
    numbers |= {name.casefold(): each for name, each in call.options.items()}
    if len(numbers) < len(call.arguments) + len(call.options):
        raise OptionError(
            f"{family} cannot take the numbers in {text!r:.80}. Write it as "
            f"{family}({', '.join(FAMILIES[family])}), with each number once."
        )
    return Call(family, [], {name: float(each) for name, each in numbers.items()})


def as_prior(given: Any) -> Any:
    """Return a prior as a PyMC distribution.

    Parameters
    ----------
    given
        A text as `read_prior` takes it, or anything else, which is returned as it is.

    Returns
    -------
    TensorVariable
        The same object for the same text, so that a study compiles its posterior once.
    """
    return _distribution(given) if isinstance(given, str) else given


@lru_cache(maxsize=256)
def _distribution(text: str) -> Any:
    import pymc as pm

    call = read_prior(text)
    return call.apply(getattr(pm, call.name).dist)
