"""Priors as a family and its numbers, read from the user's PyMC distributions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import collect_default_updates
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from clsebayes.bayes.internals.distributions import (
    UNCOMPILED,
    is_random,
    label,
    support,
    take_apart,
)
from clsebayes.errors import OptionError, suggestion
from clsebayes.models.blocks import for_each_level
from clsebayes.models.distributions.laws import general_laws
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter

_BATCH = 4096


@dataclass(frozen=True)
class Prior:
    """The distribution ``family(*numbers)``, cut off outside `lower` and `upper`.

    Priors of one family share their compiled code, whatever the numbers. One is `vague` if its
    scale stands for no knowledge, as that of a default does.
    """

    family: Callable[..., Any]
    numbers: tuple[float, ...]
    label: str
    lower: float = -np.inf
    upper: float = np.inf
    truncated: bool = False
    vague: bool = False

    @property
    def text(self) -> str:
        """The prior as results show it."""
        return (
            f"{self.label} within ({self.lower:g}, {self.upper:g})"
            if self.truncated
            else self.label
        )

    @property
    def proper(self) -> bool:
        """Whether it can be drawn from."""
        return "Flat" not in self.label

    def within(self, parameter: Parameter) -> "Prior":
        """Return the prior cut off at the parameter's bounds."""
        lower, upper = max(self.lower, parameter.lower), min(self.upper, parameter.upper)
        if not lower < upper:
            raise OptionError(
                f"The prior of {parameter.name!r}, {self.label}, has no mass between its bounds, "
                f"{parameter.lower:g} and {parameter.upper:g}. Give another prior."
            )
        cut = (lower, upper) != (self.lower, self.upper)
        return replace(self, lower=lower, upper=upper, truncated=cut)

    def log_density(self, values: Array) -> Array:
        """Return the log density within the bounds, less the constant of any truncation."""
        density = _density(self.family, len(self.numbers))
        with np.errstate(all="ignore"):
            return density(np.ravel(values), *self.numbers).reshape(np.shape(values))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return independent draws."""
        if not self.proper:
            raise OptionError(f"The prior {self.label} is improper, so it cannot be drawn from.")
        sampler = _sampler(self.family, len(self.numbers))
        kept = np.empty(0)
        for _ in range(200 * -(-size // _BATCH)):
            with np.errstate(all="ignore"):
                drawn = sampler(rng, self.numbers)
            kept = np.append(kept, drawn[(drawn >= self.lower) & (drawn <= self.upper)])
            if len(kept) >= size:
                return kept[:size]
        raise OptionError(
            f"The prior {self.text} has almost no mass within the bounds, so it cannot be drawn "
            "from. Give one that suits them."
        )


@lru_cache(maxsize=64)
def _density(family: Callable[..., Any], count: int) -> Callable[..., Array]:
    values, numbers = pt.dvector(), [pt.dscalar() for _ in range(count)]
    density = pm.logp(family(*numbers), values, warn_rvs=False)
    return pm.compile([values, *numbers], density, mode=UNCOMPILED, on_unused_input="ignore")


@lru_cache(maxsize=64)
def _sampler(family: Callable[..., Any], count: int) -> Callable[..., Array]:
    numbers = [pt.dscalar() for _ in range(count)]
    drawn = change_dist_size(family(*numbers), (_BATCH,))
    generators = list(collect_default_updates([drawn], inputs=numbers))
    function = pm.compile(numbers, drawn, mode=UNCOMPILED, on_unused_input="ignore")

    def sample(rng: np.random.Generator, values: Sequence[float]) -> Array:
        for generator, child in zip(generators, rng.spawn(len(generators)), strict=True):
            generator.set_value(child, borrow=True)
        with pytensor.config.change_flags(mode=UNCOMPILED):
            return function(*values)

    return sample


def from_distribution(name: str, given: Any) -> Prior:
    """Return the user's prior for the parameter `name`, or say why it cannot be one."""
    if not (isinstance(given, pt.TensorVariable) and is_random(given)):
        raise OptionError(
            f"The prior of {name!r} must be a PyMC distribution made with .dist, such as "
            f"pm.LogNormal.dist(0, 1), but it is {given!r:.80}."
        )
    if given.ndim or not given.dtype.startswith("float"):
        raise OptionError(f"The prior of {name!r} must be continuous, and for a single number.")
    if any(each.name and is_random(each) for each in ancestors([given])):
        raise OptionError(
            f"The prior of {name!r} belongs to a PyMC model. Make it with .dist, or extend the "
            "model that to_pymc returns."
        )
    # A shared value may change between calls, so it is read now, and never from the cache.
    shared = [x for x in ancestors([given]) if isinstance(x, pt.sharedvar.TensorSharedVariable)]
    if shared:
        values: Any = {each: pt.constant(each.get_value()) for each in shared}
        given = clone_replace(given, values, rebuild_strict=False)
    return _read(name, given)


@lru_cache(maxsize=256)
def _read(name: str, given: Any) -> Prior:
    family, inputs = take_apart(given)
    if any(map(is_random, ancestors(inputs))):
        raise OptionError(
            f"The prior of {name!r} has a random parameter. For a hierarchy, extend the model "
            "that to_pymc returns."
        )
    with np.errstate(all="ignore"):
        *numbers, ends = pytensor.function([], [*inputs, support(given)], mode=UNCOMPILED)()
    lower, upper = map(float, np.sort(ends))
    return Prior(family, tuple(map(float, numbers)), label(given), lower, upper)


def check(model: Model, priors: Any, others: Sequence[Parameter] = ()) -> dict[str, Prior]:
    """Return the user's priors by name, each cut off at its parameter's bounds."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise OptionError(
            f"Give priors by name, as in {{{model.names[0]!r}: pm.Normal.dist(0, 1)}}."
        )
    priors = for_each_level(priors, model._traits.by)
    laws = (*general_laws(model._structure), *model.laws)
    every = (*(each for law in laws for each in law.parameters), *others, *model.parameters)
    known = {"dispersion": Parameter("dispersion", lower=0)} | {each.name: each for each in every}
    for name in priors:
        if name not in known:
            raise OptionError(
                f"A prior is given for {name!r}, which is no parameter. {suggestion(name, known)}"
            )
    return {
        name: from_distribution(name, each).within(known[name]) for name, each in priors.items()
    }
