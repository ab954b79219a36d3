"""PyTensor operations for differential equations, on the same compiled loops as the fits."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from clsebayes.bayes.internals.fallback import attempt
from clsebayes.graph.backends import integrator
from clsebayes.graph.flows import System, chain_kernel, tableau

_STEPS = 30_000
"""The limit on steps, past which a trial point has no density. It is ten times that of a fit."""


def states(system: System, arguments: Sequence[Any], stiff: bool) -> list[Any]:
    """Return each state of a "flow". A `stiff` one is left to SciPy, and is not compiled."""
    attempt(_teach_numba, "PyTensor", "differential equations run uncompiled")
    given = pt.stack([each + pt.zeros_like(arguments[1]) for each in arguments], axis=1)
    solved: Any = (Stiff if stiff else Explicit)(system)(given)
    return [solved[:, state, 0] for state in range(system.shape[0])]


class Flow(Op):
    """Solves a system for arguments on (interval, argument). Only the values have a gradient."""

    __props__ = ("source", "shape")

    def __init__(self, system: System) -> None:
        self.system, self.source, self.shape = system, system.source, system.shape

    def __str__(self) -> str:
        return f"{type(self).__name__}{self.shape}"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(inputs[0]).astype("float64")], [pt.dtensor3()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(arguments[-1][0][0], *self.shape)]

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.system.solve(np.ascontiguousarray(inputs[0])[None])[0][0]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [Back()(inputs[0], outputs[0], cotangents[0][:, :, 0])]

    if not hasattr(Op, "pullback"):  # PyTensor 2

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


class Explicit(Flow):
    """One that Numba compiles."""


class Stiff(Flow):
    """One that calls back into Python."""


class Back(Op):
    """Does `integrator.chain_back`."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(each) for each in inputs], [inputs[0].type()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = _back()(*inputs)


def _solver(system: System) -> Callable[..., Any]:
    kernel, (size, width), table = system.kernel, system.shape, tableau(_STEPS)

    def solve(given: Any) -> Any:
        length, count = given.shape
        solved = np.empty((1, length, size, width))
        kernel(given.copy().reshape(1, length, count), table.copy(), solved, np.empty(1))
        return solved[0]

    return solve


def _back() -> Callable[..., Any]:
    kernel = chain_kernel(integrator.chain_back, "f2 f3 f2 o2")

    def back(given: Any, solved: Any, weights: Any) -> Any:
        out = np.zeros(given.shape)
        kernel(given.copy(), solved.copy(), weights.copy(), out)  # a copy is contiguous
        return out

    return back


@cache
def _teach_numba() -> None:
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

    register = register_funcify_default_op_cache_key
    register(Explicit)(lambda op, **options: numba_njit(_solver(op.system)))
    register(Back)(lambda op, **options: numba_njit(_back()))
