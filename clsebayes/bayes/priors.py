"""Priors as a family and its numbers, read from the user's PyMC distributions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import collect_default_updates
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from clsebayes.errors import OptionError, suggestion
from clsebayes.models.distributions.laws import general_laws
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter

UNCOMPILED = Mode("py", get_mode("FAST_COMPILE").provided_optimizer)
"""The mode for small graphs that run a few times: plain NumPy, with no C linker to build first."""

_BATCH = 4096


@dataclass(frozen=True)
class Prior:
    """The distribution ``family(*numbers)``, cut off outside `lower` and `upper`.

    Priors of one family share their compiled code, whatever the numbers.
    """

    family: Callable[..., Any]
    numbers: tuple[float, ...]
    label: str
    lower: float = -np.inf
    upper: float = np.inf
    truncated: bool = False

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


@dataclass(frozen=True)
class _Family:
    """Builds a distribution like `example` from other numbers; equal wherever `identity` is."""

    identity: Any
    example: Any = field(compare=False)

    def __call__(self, *numbers: Any) -> Any:
        node = self.example.owner
        tensors = [pt.as_tensor(each, dtype="float64") for each in numbers]
        if self.identity is self.example:
            return change_dist_size(self.example, ())
        if isinstance(node.op, RandomVariable):
            generator = pytensor.shared(np.random.default_rng(0))
            return node.op.make_node(generator, node.inputs[1], *tensors).outputs[1]
        return node.op.rv_op(*tensors)


def _is_random(variable: Any) -> bool:
    kinds = RandomVariable | pm.SymbolicRandomVariable
    return variable.owner is not None and isinstance(variable.owner.op, kinds)


def from_distribution(name: str, given: Any) -> Prior:
    """Return the user's prior for the parameter `name`, or say why it cannot be one."""
    if not (isinstance(given, pt.TensorVariable) and _is_random(given)):
        raise OptionError(
            f"The prior of {name!r} must be a PyMC distribution made with .dist, such as "
            f"pm.LogNormal.dist(0, 1), but it is {given!r:.80}."
        )
    if given.ndim or not given.dtype.startswith("float"):
        raise OptionError(f"The prior of {name!r} must be continuous, and for a single number.")
    if any(each.name and _is_random(each) for each in ancestors([given])):
        raise OptionError(
            f"The prior of {name!r} belongs to a PyMC model. Make it with .dist, or extend the "
            "model that to_pymc returns."
        )
    return _read(name, given)


@lru_cache(maxsize=256)
def _read(name: str, given: Any) -> Prior:
    op = given.owner.op
    plain = isinstance(op, RandomVariable) or type(op).__module__ == pm.Normal.__module__
    inputs = op.dist_params(given.owner) if plain else []
    if any(map(_is_random, ancestors(inputs))):
        raise OptionError(
            f"The prior of {name!r} has a random parameter. For a hierarchy, extend the model "
            "that to_pymc returns."
        )
    plain = plain and not any(each.ndim for each in inputs)
    transform = _default_transform(op, given)
    ends = np.array([-np.inf, np.inf])
    outputs = (
        [] if transform is None else [transform.backward(pt.constant(ends), *given.owner.inputs)]
    )
    with np.errstate(all="ignore"):
        values = pytensor.function([], [*inputs, *outputs], mode=UNCOMPILED)()
    lower, upper = np.sort(values[-1] if outputs else ends)
    numbers = tuple(map(float, values[: len(inputs)])) if plain else ()
    identity = (op if isinstance(op, RandomVariable) else type(op)) if plain else given
    return Prior(_Family(identity, given), numbers, _label(given), float(lower), float(upper))


def _label(distribution: Any) -> str:
    """Return a distribution's name with the values of its parameters, as PyTensor holds them."""
    node = distribution.owner
    shown = []
    for each in node.inputs:
        if isinstance(each, pt.TensorVariable) and _is_random(each):
            shown.append(_label(each))
        elif isinstance(each, pt.TensorVariable) and not any(map(_is_random, ancestors([each]))):
            shown += [f"{value:.6g}" for value in np.ravel(each.eval(mode=UNCOMPILED))[:8]]
    name = getattr(node.op, "_print_name", (str(node.op.name),))[0]
    if isinstance(node.op, RandomVariable) and name in ("Gamma", "Exponential"):
        shown[-1] = f"scale={shown[-1]}"
    return f"{name}({', '.join(shown)})"


def check(model: Model, priors: Any, others: Sequence[Parameter] = ()) -> dict[str, Prior]:
    """Return the user's priors by name, each cut off at its parameter's bounds."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise OptionError(
            f"Give priors by name, as in {{{model.names[0]!r}: pm.Normal.dist(0, 1)}}."
        )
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
