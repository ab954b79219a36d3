"""From a PyTensor graph to the C function that nutpie calls.

`nutpie.compile_pymc_model` would do this for a model, but it compiles several helper functions
that a whitened density has no use for, and keeps none of its own work on disk. That takes several
times as long as the density itself.
"""

import ctypes
import warnings
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.dispatch.basic import numba_njit

from clsebayes.bayes.internals import stacks
from clsebayes.models.evaluation.terms import Array

_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.CPointer(_DOUBLES))

# `table` points at the lengths of all the arrays' axes, and then at each array.
_SOURCE = """
def log_density(size, point, gradient, value, table):
    lengths = table[0]
    arguments = carray(point, size), {arguments}
    try:
        height, slopes = function(*arguments)
    except Exception:
        return 1
    value[0] = height.item()
    failed = not isfinite(value[0])
    for index in range(size):
        gradient[index] = slopes[index]
        failed |= not isfinite(gradient[index])
    return 3 if failed else 0
"""


def compile_density(logp: Any, point: Any, inputs: Sequence[Any]) -> Any:
    """Return a C function for the value and the gradient of `logp` in the vector `point`."""
    logp = rewrite_graph(logp, include=["canonicalize", "stabilize"])
    arguments, axis = [], 0
    for index, each in enumerate(inputs, start=1):
        shape = "".join(f"int(lengths[{axis + k}])," for k in range(each.ndim))
        arguments.append(f"carray(table[{index}], ({shape}))")
        axis += each.ndim
    # Fast math rounds differently in code that is fresh and code from the cache, so that one seed
    # would give two sets of draws. The model keeps out a caller's `check_bounds=False`.
    exact = pytensor.config.change_flags(numba__fastmath=False)
    with warnings.catch_warnings(), exact, pm.Model(model=None):
        warnings.filterwarnings("ignore", module="numba|pytensor")
        outputs = [logp, pt.grad(logp, point)]
        function = pm.compile([point, *inputs], outputs, mode="NUMBA", on_unused_input="ignore")
        graph = function.vm.jit_fn.py_func
        names = {"function": numba_njit(graph), "carray": numba.carray, "isfinite": np.isfinite}
        source = _SOURCE.format(arguments=", ".join(arguments))
        wrapper, keep = stacks.define(source, "log_density", names, graph)
        return numba.cfunc(_SIGNATURE, cache=keep)(wrapper)


class Bound:
    """A compiled density with its data, which live as long as this does."""

    def __init__(self, function: Any, arrays: Sequence[Any]) -> None:
        self.function = function
        self.arrays = [np.array(each, dtype=float, order="C") for each in arrays]
        self.arrays.insert(0, np.array([n for each in self.arrays for n in each.shape], float))
        self.table = np.array([each.ctypes.data for each in self.arrays], dtype=np.uintp)
        self._call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)(
            function.address
        )

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the log density, which is minus infinity where undefined, and its gradient."""
        buffers = np.array(point, dtype=float), np.zeros(len(point)), np.zeros(1), self.table
        failed = self._call(len(point), *(each.ctypes.data for each in buffers))
        return -np.inf if failed else float(buffers[2][0]), buffers[1]
