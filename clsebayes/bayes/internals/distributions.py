"""Taking a PyMC distribution apart into a family and its numbers, and putting it together again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import CircularTransform
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from clsebayes.bayes.internals.fallback import attempt

UNCOMPILED = Mode("py", RewriteDatabaseQuery(include=["fast_compile", "py_only"]))
"""The mode for small graphs that run a few times: plain NumPy, with no C linker to build first."""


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


def is_random(variable: Any) -> bool:
    """Say whether a tensor is a draw from a distribution."""
    kinds = RandomVariable | pm.SymbolicRandomVariable
    return variable.owner is not None and isinstance(variable.owner.op, kinds)


def plain(variable: Any) -> Any:
    """Return a variable of `pymc.dims` as a tensor without names, and any other as it is."""
    return variable.values if hasattr(variable.type, "dims") else variable


def take_apart(distribution: Any) -> tuple[Callable[..., Any], Sequence[Any]]:
    """Return a family, and the tensors from which it builds `distribution`.

    One that is not made of single numbers is a family of its own, and takes none.
    """
    whole: tuple[Callable[..., Any], Sequence[Any]] = _Family(distribution, distribution), []

    def parts() -> tuple[Callable[..., Any], Sequence[Any]]:
        op = distribution.owner.op
        basic = isinstance(op, RandomVariable)
        if not (basic or type(op).__module__ == pm.Normal.__module__):
            return whole
        inputs = op.dist_params(distribution.owner)
        if any(each.ndim for each in inputs):
            return whole
        family = _Family(op if basic else type(op), distribution)
        family(*inputs)
        return family, inputs

    return attempt(parts, "PyMC", "each prior is compiled anew") or whole


def support(distribution: Any) -> Any:
    """Return as a tensor the two ends of the range within which PyMC would sample it."""
    model = pm.Model(model=None)
    variable = model.register_rv(change_dist_size(distribution, ()), "prior")
    transform, ends = model.rvs_to_transforms[variable], pt.constant(np.array([-np.inf, np.inf]))
    if isinstance(transform, CircularTransform):
        return pt.constant(np.array([-np.pi, np.pi]))
    return ends if transform is None else transform.backward(ends, *variable.owner.inputs)


def label(distribution: Any) -> str:
    """Return a distribution's name with the values of its parameters, as PyTensor holds them."""
    node = distribution.owner
    shown = []
    for each in node.inputs:
        if isinstance(each, pt.TensorVariable) and is_random(each):
            shown.append(label(each))
        elif isinstance(each, pt.TensorVariable) and not any(map(is_random, ancestors([each]))):
            shown += [f"{value:.6g}" for value in np.ravel(each.eval(mode=UNCOMPILED))[:8]]
    name = getattr(node.op, "_print_name", (str(node.op.name),))[0]
    if isinstance(node.op, RandomVariable) and name in ("Gamma", "Exponential"):
        shown[-1] = f"scale={shown[-1]}"
    return f"{name}({', '.join(shown)})"
