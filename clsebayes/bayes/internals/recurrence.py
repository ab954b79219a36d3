"""PyTensor operations for recursions, which compile and run far faster than `scan`.

Several series are interleaved, step by step, in one vector.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.linalg.lapack import dtbtrs

from clsebayes.bayes.internals.fallback import attempt
from clsebayes.graph.backends import source
from clsebayes.graph.backends.cache import compiled
from clsebayes.graph.backends.recursions import Couplings, Step
from clsebayes.graph.derive import derivatives, linearised
from clsebayes.graph.nodes import ZERO, Node, leaf, leaves, node

_KINDS = ("numbers", "moving", "others")
"""The arguments of a loop: single numbers, series that parameters move, and other series."""


def shift(values: Any, lag: int) -> Any:
    """Return a vector as it was `lag` terms before, with zeros at the start."""
    return pt.concatenate([pt.zeros(lag), values])[:-lag]


def linear(couplings: Couplings, slopes: Sequence[Any], sources: Sequence[Any]) -> list[Any]:
    """Return each series of a linear recursion."""
    attempt(_teach_numba, "PyTensor", "recursions run uncompiled")
    zeros, distances = pt.zeros_like(slopes[0]), _distances(couplings)
    diagonals = {distance: [zeros] * couplings.size for distance in sorted(distances)}
    for (row, _, _), distance, slope in zip(couplings.entries, distances, slopes, strict=True):
        diagonals[distance][row] = slope
    source = _interleaved([each if each.ndim else each + zeros for each in sources])
    path = Recurrence(tuple(diagonals))(source, pt.stack([*map(_interleaved, diagonals.values())]))
    return _apart(path, couplings.size)


def backward(source: Any, slopes: Any, lags: Sequence[int]) -> Any:
    """Return the solution of x_k = source_k + sum_j slopes[j, k + lag_j] x_{k + lag_j}."""
    attempt(_teach_numba, "PyTensor", "recursions run uncompiled")
    return Recurrence(lags, transposed=True)(source, slopes)


def loop(paths: Node, arguments: Sequence[Any]) -> list[Any]:
    """Return each series of the nonlinear recursion `paths`, given a tensor for each argument."""
    attempt(_teach_numba, "PyTensor", "recursions run uncompiled")
    kinds = tuple(
        "numbers" if not tensor.ndim else "moving" if leaves([each], "parameter") else "others"
        for each, tensor in zip(paths.arguments, arguments, strict=True)
    )
    groups = ([x for x, y in zip(arguments, kinds, strict=True) if y == kind] for kind in _KINDS)
    stacked = (
        pt.stack(group) if group else np.zeros((0,) * ndim)
        for group, ndim in zip(groups, (1, 2, 2), strict=True)
    )
    path, *_ = _path_of(paths.detail, kinds).make_node(*stacked).outputs
    return _apart(path, paths.detail.couplings.size)


def _distances(couplings: Couplings) -> list[int]:
    """Return how far back each slope reaches in the interleaved vector."""
    return [couplings.size * lag + row - column for row, column, lag in couplings.entries]


def _interleaved(series: Sequence[Any]) -> Any:
    return series[0] if len(series) == 1 else pt.stack(list(series), axis=1).ravel()


def _apart(path: Any, size: int) -> list[Any]:
    return [path] if size == 1 else [path[row::size] for row in range(size)]


@lru_cache(maxsize=32)
def _path_of(step: Step, kinds: tuple[str, ...]) -> "Path":
    """Write the kernel of a loop, with the slopes of each step in its past and its arguments."""
    size, slots = step.couplings.size, [leaf("slot", (place,)) for place in range(len(kinds))]
    numbers, moving, others = (
        [slot for slot, each in zip(slots, kinds, strict=True) if each == kind] for kind in _KINDS
    )
    reads: dict[Node, Any] = {slot: f"numbers[{i}]" for i, slot in enumerate(numbers)}
    reads |= {slot: f"moving[{i}, k]" for i, slot in enumerate(moving)}
    reads |= {slot: f"others[{i}, k]" for i, slot in enumerate(others)}
    variables = [*numbers, *moving]
    paths = node("loop", *slots, detail=step)
    band, [partials] = linearised(paths), derivatives([paths], variables)
    distances = _distances(band.detail)
    lags = sorted(set(distances))
    stores = {f"path[{size} * k + {row}]": node("row", paths, detail=row) for row in range(size)}
    slopes = {
        f"band[{lags.index(distance)}, {size} * k + {row}]": slope
        for (row, _, _), distance, slope in zip(
            band.detail.entries, distances, band.arguments, strict=True
        )
    }
    for i, variable in enumerate(variables):
        for row, slope in enumerate(partials.get(variable, ZERO).arguments[1:]):
            slopes[f"partials[{i}, {size} * k + {row}]"] = slope
    # The slope of a root at 0 is infinite, and must carry nothing from a value that stays there.
    stores |= {target: node("where", abs(x) == np.inf, 0.0, x) for target, x in slopes.items()}
    arguments = [*_KINDS, "path", "band", "partials"]
    return Path(source.loop(arguments, "others.shape[1]", reads, stores), size, tuple(lags))


class Path(Op):
    """Runs a nonlinear recursion, from an array for each kind of argument.

    It also gives the slopes of each step, so that the gradient takes one transposed `Recurrence`.
    """

    __props__ = ("source", "size", "lags")

    def __init__(self, source: str, size: int, lags: tuple[int, ...]) -> None:
        self.source, self.size, self.lags = source, size, lags

    def __str__(self) -> str:
        return f"Path{self.lags}"

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dvector(), pt.dmatrix(), pt.dmatrix()]
        return Apply(self, [pt.as_tensor(each).astype("float64") for each in inputs], outputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        (numbers,), (moving, _), (_, length) = arguments[-1]
        count = numbers + moving
        return [(*rows, self.size * length) for rows in ((), (len(self.lags),), (count,))]

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        for storage, value in zip(output_storage, _runner(self)(*inputs), strict=True):
            storage[0] = value

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True] * 3, [True] * 3, [False] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            reason = "a nonlinear recursion has only first derivatives"
            missing = [grad_not_implemented(self, i, inputs[i], reason) for i in (0, 1)]
            return [*missing, DisconnectedType()()]
        adjoint = Recurrence(self.lags, transposed=True)(cotangents[0], outputs[1])
        count, partials = inputs[0].type.shape[0], outputs[2]
        by_step = sum((partials[count:] * adjoint)[:, row :: self.size] for row in range(self.size))
        slopes: list[Any] = [(partials[:count] * adjoint).sum(axis=1), by_step]
        shaped = (pt.specify_shape(x, y.type.shape) for x, y in zip(slopes, inputs, strict=False))
        return [*shaped, DisconnectedType()()]

    if not hasattr(Op, "pullback"):  # PyTensor 2

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.pullback(inputs, outputs, output_grads)


def _runner(op: Path) -> Callable[..., Any]:
    kernel, size, count = compiled(op.source, "i1 f1 f2 f2 o1 o2 o2"), op.size, len(op.lags)

    def run(numbers: Any, moving: Any, others: Any) -> Any:
        length = size * others.shape[1]
        path, band = np.empty(length), np.zeros((count, length))
        partials = np.zeros((len(numbers) + len(moving), length))
        given = numbers.copy(), moving.copy(), others.copy()  # a copy is contiguous
        kernel(np.arange(1), given[0], given[1], given[2], path, band, partials)
        return path, band, partials

    return run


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

    register = register_funcify_default_op_cache_key
    register(Recurrence)(lambda op, **options: numba_njit(_loop(op)))
    register(Path)(lambda op, **options: numba_njit(_runner(op)))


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
