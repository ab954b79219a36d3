"""Handing a compiled density straight to nutpie, and reading its raw trace."""

from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import Any

import numba
import numpy as np

from clsebayes.bayes.internals.compiling import CFunction
from clsebayes.memory import check_room
from clsebayes.models.evaluation.terms import Array

STATISTICS = {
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

_POSITION = "z"
_STATISTICS_BYTES = 800


def sample(
    density: CFunction, size: int, start: Callable[[int], Array], **options: Any
) -> tuple[Array, dict[str, Array]]:
    """Return the positions and the statistics after tuning, by chain and draw.

    Chains begin at ``start(seed)``, and `options` are those of `nutpie.sample`.
    """
    import nutpie

    steps = int(options["chains"]) * (int(options["tune"]) + int(options["draws"]))
    check_room(steps * (24 * size + _STATISTICS_BYTES), "sample", "Use fewer draws or chains.")
    trace = nutpie.sample(_model(density, size, start), return_raw_trace=True, **options)
    return _read(trace, options["tune"], options["draws"])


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


def _model(density: CFunction, size: int, start: Callable[[int], Array]) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    known = {
        "compiled_logp_func": density.function,
        "compiled_expand_func": _copier(),
        "initial_point_func": start,
        "user_data": density.table,
        "shared_data": density,
        "n_expanded": size,
        "shape_info": ([_POSITION], [slice(size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {_POSITION: (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(
        **{each.name: known.get(each.name) for each in fields(CompiledPyMCModel)}
    )


def _read(trace: Any, tune: int, draws: int) -> tuple[Array, dict[str, Array]]:
    import pyarrow

    values, statistics = trace.get_arrow_trace()
    if any(each.num_rows < tune + draws for each in values):
        raise KeyboardInterrupt  # nutpie swallows it, and returns the chains as far as they got

    def column(batches: Any, name: str) -> Any:
        return [pyarrow.array(each.column(name)).slice(tune) for each in batches]

    points = np.array(
        [each.flatten().to_numpy().reshape(draws, -1) for each in column(values, _POSITION)]
    )
    return points, {
        ours: np.array([each.to_numpy(False) for each in column(statistics, theirs)])
        for theirs, ours in STATISTICS.items()
    }
