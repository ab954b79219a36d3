"""Priors named in text, as in "LogNormal(18, 3)". Nothing in the text is evaluated."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from clsebayes.errors import OptionError, check_choice
from clsebayes.models.catalogue import Call, read_call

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


def read_family(text: str, families: Mapping[str, tuple[str, ...]], what: str) -> Call:
    """Return one of `families`, written in any case, with its numbers by name.

    Those that are given by position get the names that `families` lists.
    """
    call = read_call(text, what, "'Normal(0, 10)'")
    spellings = {name.casefold(): name for name in families}
    family = spellings.get(call.name.casefold().replace("-", ""), call.name)
    check_choice(what, family, families)
    numbers = dict(zip(families[family], call.arguments, strict=False)) | call.options
    plain = all(type(number) in (int, float) for number in numbers.values())
    if not plain or len(numbers) < len(call.arguments) + len(call.options):
        raise OptionError(
            f"{family} cannot take the values in {text!r:.80}. Write it as "
            f"{family}({', '.join(families[family])}), with only numbers, and each once."
        )
    return Call(family, [], numbers)


def read_prior(text: str) -> Call:
    """Check the family and the numbers of a prior, without importing PyMC."""
    call = read_family(text, FAMILIES, "distribution")
    return call._replace(options={name: float(number) for name, number in call.options.items()})


def as_prior(given: Any) -> Any:
    """Return a prior in text as a PyMC distribution, and any other as it is.

    The same text gives the same object, so that a study compiles its posterior once.
    """
    return _distribution(given) if isinstance(given, str) else given


@lru_cache(maxsize=256)
def _distribution(text: str) -> Any:
    import pymc as pm

    call = read_prior(text)
    return call.apply(getattr(pm, call.name).dist)
