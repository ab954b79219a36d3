"""A map that is written as plain loops with its own gradient, for NumPy and for PyTensor.

Compiled, each operation of a graph allocates an array. A map of many small steps then takes far
longer than the likelihood, both to run and to compile. As one operation it costs next to nothing.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from clsebayes.bayes.internals.fallback import attempt
from clsebayes.models.evaluation.compiled.cache import compiled
from clsebayes.models.evaluation.terms import Array


@dataclass(frozen=True)
class Loops:
    """A map from two vectors to one, given some arrays of numbers.

    The last of `functions` takes ``(x, y, weights, out, x_slopes, y_slopes, *numbers)``, and the
    others are there for it to call. It fills `out`. Unless `weights` is empty, it also adds the
    gradient of ``weights @ out`` to the slopes.
    """

    functions: tuple[Callable[..., Any], ...]

    def __call__(self, x: Any, y: Any, numbers: Sequence[Any], size: Any) -> Any:
        """Return the `size` values at two tensors, or along the last axis of two arrays."""
        source = _source(self.functions)
        signature = " ".join(["f1 f1 f1 o1 o1 o1", *(f"f{each.ndim}" for each in numbers)])
        if not isinstance(x, np.ndarray):
            attempt(_teach_numba, "PyTensor", "the random effects run uncompiled")
            return LoopsOp(source, signature)(x, y, pt.zeros(size, dtype="float64"), *numbers)
        kernel, none = compiled(source, signature), np.empty(0)
        x, y, *numbers = map(_plain, (x, y, *numbers))
        out = np.empty((*x.shape[:-1], size))
        for index in np.ndindex(x.shape[:-1]):
            kernel(x[index], y[index], none, out[index], none, none, *numbers)
        return out


@cache
def _source(functions: tuple[Callable[..., Any], ...]) -> str:
    return "\n\n".join(map(inspect.getsource, functions))


def _plain(values: Any) -> Array:
    return np.ascontiguousarray(values, dtype=float)


class LoopsOp(Op):
    """Gives the values of `Loops`, as many as its third input has, or their gradient for those."""

    __props__ = ("source", "signature", "backward")

    def __init__(self, source: str, signature: str, backward: bool = False) -> None:
        self.source, self.signature, self.backward = source, signature, backward

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(each) for each in inputs]
        like = tensors[:2] if self.backward else tensors[2:3]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=x.type.shape) for x in like])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return list(arguments[-1][:2] if self.backward else arguments[-1][2:3])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        found = _runner(self)(*map(_plain, inputs))
        for storage, each in zip(output_storage, found if self.backward else [found], strict=True):
            storage[0] = each

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        varying = 3 if self.backward else 2
        return [[index < varying] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.backward:
            slopes: Any = [grad_not_implemented(self, at, x) for at, x in enumerate(inputs[:3])]
        else:
            other = LoopsOp(self.source, self.signature, backward=True)
            slopes = other(*inputs[:2], cotangents[0], *inputs[3:])
        return [*slopes, *(DisconnectedType()() for _ in inputs[len(slopes) :])]

    if not hasattr(Op, "pullback"):  # PyTensor 2

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def _runner(op: LoopsOp) -> Callable[..., Any]:
    kernel = compiled(op.source, op.signature)

    def forward(x: Any, y: Any, like: Any, *numbers: Any) -> Any:
        x, y, out = np.ascontiguousarray(x), np.ascontiguousarray(y), np.empty(len(like))
        kernel(*((x, y, out[:0], out, out[:0], out[:0]) + numbers))  # noqa: RUF005 (for Numba)
        return out

    def backward(x: Any, y: Any, weights: Any, *numbers: Any) -> Any:
        given = np.ascontiguousarray(x), np.ascontiguousarray(y), np.ascontiguousarray(weights)
        slopes = np.zeros(len(x)), np.zeros(len(y))
        kernel(*(given + (np.empty(len(weights)),) + slopes + numbers))  # noqa: RUF005
        return slopes

    return backward if op.backward else forward


@cache
def _teach_numba() -> None:
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

    register_funcify_default_op_cache_key(LoopsOp)(lambda op, **options: numba_njit(_runner(op)))
