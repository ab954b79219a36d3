"""What differs between PyMC 5 and 6, and all that leans on nutpie below its documented surface."""

import ctypes
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.op import Op

from clsebayes.models.terms import Array

Evaluate = Callable[[Array], tuple[float, Array]]
"""From a point to the log density, which is minus infinity where undefined, and its gradient."""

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


def with_data(compiled: Any, data: Mapping[str, Array]) -> Any:
    """Return a nutpie model with other data, of which the compiler may have dropped some."""
    used = {each.name for each in compiled.logp_func.get_shared()}
    return compiled.with_data(**{name: each for name, each in data.items() if name in used})


def with_start(compiled: Any, start: Callable[[int], Array]) -> Any:
    """Return a nutpie model whose chains begin at ``start(seed)``. It ignores `init_mean`."""
    return replace(compiled, initial_point_func=start)


def evaluator(compiled: Any) -> Evaluate:
    """Return the function that nutpie calls; through PyTensor it would be compiled again."""
    pointer = ctypes.POINTER(ctypes.c_double)
    function = compiled.compiled_logp_func.ctypes

    def evaluate(point: Array) -> tuple[float, Array]:
        buffers = np.array(point, dtype=float), np.zeros(len(point)), np.zeros(1)
        addresses = (each.ctypes.data_as(pointer) for each in buffers)
        failed = function(len(point), *addresses, compiled.user_data.ctypes.data)
        return -np.inf if failed else float(buffers[2][0]), buffers[1]

    return evaluate


def read_trace(trace: Any, name: str, tune: int, draws: int) -> tuple[Array, dict[str, Array]]:
    """Return a variable and the statistics after tuning, by chain and draw, from a raw trace."""
    values, statistics = trace.get_arrow_trace()
    if any(each.num_rows < tune + draws for each in values):
        raise KeyboardInterrupt  # nutpie swallows it, and returns the chains as far as they got

    def column(batches: Any, name: str) -> Any:
        import pyarrow

        return [pyarrow.array(each.column(name)).slice(tune) for each in batches]

    points = np.array(
        [each.flatten().to_numpy().reshape(draws, -1) for each in column(values, name)]
    )
    return points, {
        ours: np.array([each.to_numpy(False) for each in column(statistics, theirs)])
        for theirs, ours in _STATISTICS.items()
    }


def read_inference(result: Any, name: str) -> tuple[Array, dict[str, Array]]:
    """Return the same from `pm.sample`, which gives an InferenceData or a DataTree."""
    statistics = result["sample_stats"]
    return result["posterior"][name].to_numpy(), {
        each: statistics[each].to_numpy() for each in _STATISTICS.values()
    }
