"""A PyTensor operation for linear recursions, which compiles and runs far faster than `scan`."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.linalg.lapack import dtbtrs

from clsebayes.bayes.internals.fallback import attempt


def shift(values: Any, lag: int) -> Any:
    """Return a vector as it was `lag` terms before, with zeros at the start."""
    return pt.concatenate([pt.zeros(lag), values])[:-lag]


def solve(source: Any, slopes: Any, lags: Sequence[int]) -> Any:
    """Return the path of a `Recurrence`."""
    attempt(_teach_numba, "PyTensor", "recursions run uncompiled")
    return Recurrence(lags)(source, slopes)


class Recurrence(Op):
    """Solves x_k = source_k + sum_j slopes_jk x_{k - lag_j}, or the transposed system."""

    __props__ = ("lags", "transposed")

    def __init__(self, lags: Sequence[int], transposed: bool = False) -> None:
        self.lags = tuple(lags)
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(each) for each in inputs], [pt.dvector()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        source, slopes = inputs
        band = np.zeros((self.lags[-1] + 1, len(source)), order="F")
        for lag, slope in zip(self.lags, slopes, strict=True):
            band[lag, :-lag] = -slope[lag:]
        transposed = "T" if self.transposed else "N"
        output_storage[0][0] = dtbtrs(band, source, uplo="L", trans=transposed, diag="U")[0]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        other: Any = Recurrence(self.lags, not self.transposed)(cotangents[0], inputs[1])
        path, adjoint = (other, outputs[0]) if self.transposed else (outputs[0], other)
        return [other, pt.stack([adjoint * shift(path, lag) for lag in self.lags])]

    if not hasattr(Op, "pullback"):  # PyTensor 2

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


@cache
def _teach_numba() -> None:
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

    register = register_funcify_default_op_cache_key(Recurrence)
    register(lambda op, **options: numba_njit(_loop(op)))


def _loop(op: Recurrence) -> Callable[..., Any]:
    lags, transposed = op.lags, op.transposed

    def recurrence(source: Any, slopes: Any) -> Any:
        length = len(source)
        path = np.empty(length)
        for step in range(length):
            k = length - 1 - step if transposed else step
            total = source[k]
            for j, lag in enumerate(lags):
                if step >= lag and transposed:
                    total += slopes[j, k + lag] * path[k + lag]
                elif step >= lag:
                    total += slopes[j, k] * path[k - lag]
            path[k] = total
        return path

    return recurrence
