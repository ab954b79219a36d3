"""From a PyTensor graph to the C function that nutpie calls.

`nutpie.compile_pymc_model` would do this for a model, but it compiles several helper functions
that a whitened density has no use for, and keeps none of its own work on disk. That takes several
times as long as the density itself.
"""

import ctypes
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.rewriting.utils import rewrite_graph

from clsebayes.bayes.internals.fallback import attempt
from clsebayes.graph.backends.cache import kept
from clsebayes.memory import COMPILER_BYTES, check_room
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.progress import with_progress

Evaluate = Callable[[Array], tuple[float, Array]]
"""From a point to the log density, which is minus infinity where undefined, and its gradient."""

_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.CPointer(_DOUBLES))

# `table` points at the lengths of all the arrays' axes, and then at each array.
_SOURCE = """
from numba import carray
from numpy import isfinite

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


@with_progress("Compiling")
def compile_density(
    logp: Any, point: Any, inputs: Sequence[Any]
) -> Callable[[Sequence[Any]], Evaluate]:
    """Compile the value and the gradient of `logp` in the vector `point`.

    The result takes an array for each of `inputs`. It gives a `CFunction` where that can be made.
    """
    check_room(COMPILER_BYTES, "compile the posterior")
    logp = rewrite_graph(logp, include=["canonicalize", "stabilize"])
    outputs = [logp, pt.grad(logp, point)]
    # The model keeps out a caller's `check_bounds=False`.
    with pm.Model(model=None):
        direct = partial(_past_damage, outputs, point, inputs)
        if function := attempt(direct, "PyTensor", "PyMC's own sampler runs"):
            return partial(CFunction, function)
        return partial(_in_python, pm.compile([point, *inputs], outputs, on_unused_input="ignore"))


def without_checks(logp: Any) -> Any:
    """Return a log density without PyMC's checks of its parameters. An unknown name is ignored."""
    return rewrite_graph(logp, include=["local_remove_check_parameter"])


def _in_python(function: Any, arrays: Sequence[Any]) -> Evaluate:
    arrays = [np.asarray(each, dtype=float) for each in arrays]

    def evaluate(point: Array) -> tuple[float, Array]:
        value, gradient = function(point, *arrays)
        return float(value) if np.isfinite(value + gradient.sum()) else -np.inf, gradient

    return evaluate


def _past_damage(outputs: Sequence[Any], point: Any, inputs: Sequence[Any]) -> Any:
    """Compile, and again without the files in which PyTensor keeps its operations if that fails."""
    with suppress(Exception):  # a damaged pickle may raise any
        return _in_c(outputs, point, inputs)
    with pytensor.config.change_flags(numba__cache=False):
        return _in_c(outputs, point, inputs)


def _in_c(outputs: Sequence[Any], point: Any, inputs: Sequence[Any]) -> Any:
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
    from pytensor.link.numba.dispatch.basic import numba_njit

    arguments, axis = [], 0
    for index, each in enumerate(inputs, start=1):
        shape = "".join(f"int(lengths[{axis + k}])," for k in range(each.ndim))
        arguments.append(f"carray(table[{index}], ({shape}))")
        axis += each.ndim
    source = _SOURCE.format(arguments=", ".join(arguments))
    # Fast math rounds differently in code that is fresh and code from the cache, so that one seed
    # would give two sets of draws.
    with warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
        warnings.filterwarnings("ignore", module="numba|pytensor")
        function = pm.compile([point, *inputs], outputs, mode="NUMBA", on_unused_input="ignore")
        graph = function.vm.jit_fn.py_func

        def build(module: ModuleType, cache: bool) -> Any:
            scope = vars(module)
            scope["function"] = numba_njit(graph)
            return numba.cfunc(_SIGNATURE, cache=cache)(scope["log_density"])

        # PyTensor has a key for a graph only if Numba can keep all its operations on disk.
        if key := CACHED_SRC_FUNCTIONS.get(graph):
            return kept(source, f"{pytensor.__version__} {key}", build)
        module = ModuleType(__name__)
        exec(source, vars(module))
        return build(module, False)


class CFunction:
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
