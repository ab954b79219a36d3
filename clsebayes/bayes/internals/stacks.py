"""What differs between PyMC 5 and 6, and all that leans on undocumented nutpie or PyTensor."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor.graph.op import Op
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

from clsebayes.models.evaluation.terms import Array

POSITION = "z"
"""The name of the one variable that the samplers see."""

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
"""nutpie's names for the sampler's statistics, and PyMC's."""


class DifferentiableOp(Op):
    """An operation that states its gradient as `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def define(source: str, name: str, names: Mapping[str, Any], callee: Any) -> tuple[Any, bool]:
    """Return the function `name` of `source`, and whether Numba can keep it in PyTensor's cache.

    It can if it keeps `callee`, the compiled graph that the source calls.
    """
    key = CACHED_SRC_FUNCTIONS.get(callee)
    # Loading imports the module that the function names, so that is part of the key.
    key = key and sha256(f"{key} {__package__} {source}".encode()).hexdigest()
    scope = {"__name__": __package__, **names}
    return compile_numba_function_src(source, name, scope, cache_key=key), key is not None


@cache
def _copier() -> Any:
    """Return the C function by which nutpie turns a position into the values that it stores."""
    doubles = numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.int64(numba.uint64, numba.uint64, doubles, doubles, numba.types.voidptr))
    def copy(size: int, stored: int, point: Any, values: Any, data: Any) -> int:
        for index in range(size):
            values[index] = point[index]
        return 0

    return copy


def nutpie_model(bound: Any, size: int, start: Callable[[int], Array]) -> Any:
    """Return what `nutpie.sample` takes, for a `Bound` density. Chains begin at ``start(seed)``."""
    known = {
        "compiled_logp_func": bound.function,
        "compiled_expand_func": _copier(),
        "initial_point_func": start,
        "user_data": bound.table,
        "shared_data": bound,
        "n_expanded": size,
        "shape_info": ([POSITION], [slice(size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {POSITION: (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(
        **{each.name: known.get(each.name) for each in fields(CompiledPyMCModel)}
    )


def read_trace(trace: Any, tune: int, draws: int) -> tuple[Array, dict[str, Array]]:
    """Return the positions and the statistics after tuning, by chain and draw, from a raw trace."""
    values, statistics = trace.get_arrow_trace()
    if any(each.num_rows < tune + draws for each in values):
        raise KeyboardInterrupt  # nutpie swallows it, and returns the chains as far as they got

    def column(batches: Any, name: str) -> Any:
        import pyarrow

        return [pyarrow.array(each.column(name)).slice(tune) for each in batches]

    points = np.array(
        [each.flatten().to_numpy().reshape(draws, -1) for each in column(values, POSITION)]
    )
    return points, {
        ours: np.array([each.to_numpy(False) for each in column(statistics, theirs)])
        for theirs, ours in _STATISTICS.items()
    }


def read_inference(result: Any) -> tuple[Array, dict[str, Array]]:
    """Return the same from `pm.sample`, which gives an InferenceData or a DataTree."""
    statistics = result["sample_stats"]
    return result["posterior"][POSITION].to_numpy(), {
        each: statistics[each].to_numpy() for each in _STATISTICS.values()
    }
