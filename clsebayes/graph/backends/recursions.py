"""Recursions in NumPy without a loop over time.

The equations x_k = f_k(x_{k-1}, ..., x_{k-L}) for all k form a triangular system. Where f is linear
in the past, as in GARCH, ARMAX and bilinear models, that is one banded solve. Otherwise so is each
Newton step on the whole path. Series that read each other's past are interleaved, step by step, in
one wider band. A path has the shape (replicate, observation, series).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from clsebayes.graph.nodes import Node, Value

_Array = NDArray[Any]

_NEWTON_STEPS = 30
_TOLERANCE = 1e-13
_OVERFLOW, _TINY = 1e150, 1e-280


class Couplings(NamedTuple):
    """How many series a recursion has, and for each slope: whose it is, in which, at what lag."""

    size: int
    entries: tuple[tuple[int, int, int], ...]


@dataclass(frozen=True, eq=False)
class Step:
    """One step of a nonlinear recursion: the detail of a "loop".

    The loop's arguments are the run, each series' value before a run, and the step's inputs.

    Attributes
    ----------
    taps
        The series and the lag of each past value that the step reads.
    slots, results
        What stands for the inputs and then for those past values, and the series in terms of them.
    values, linearised
        From the slots' values to the results; and to those and then the slopes of `couplings`.
    """

    taps: tuple[tuple[int, int], ...]
    slots: tuple[Node, ...]
    results: tuple[Node, ...]
    couplings: Couplings
    values: Callable[..., list[Value]]
    linearised: Callable[..., list[Value]]


def varies(value: Value) -> bool:
    """Say whether `value` has an entry for each observation."""
    return getattr(value, "shape", ())[-1:] > (1,)


def shift(value: Value, detail: int) -> Value:
    """Return `value` as it was so many observations before, or 0 before the first."""
    if not varies(value):
        return value
    moved = np.empty(value.shape)
    moved[..., :detail], moved[..., detail:] = 0.0, value[..., :-detail]
    return moved


def band(*slopes: _Array, detail: Couplings) -> _Array:
    """Return the equations x_k - sum_j slope_jk x_{k-j}. A slope that leaves a run must be 0."""
    size, reach = detail.size, max(lag for _, _, lag in detail.entries)
    matrix = np.zeros((max(map(len, slopes)), slopes[0].shape[1], size, size * (reach + 1)))
    for (row, column, lag), slope in zip(detail.entries, slopes, strict=True):
        np.negative(slope, out=matrix[:, :, row, column - row - size * lag - 1])
    return matrix


def linear(matrix: _Array, *sources: Value) -> _Array:
    """Return the path on which the equations of a `band` equal a source for each series."""
    return _propagate(matrix, _stacked(sources, *matrix.shape[:2]))


def _stacked(series: Sequence[Value], count: int, length: int) -> _Array:
    """Return values as a path of no fewer than `count` replicates."""
    for values in series:
        if getattr(values, "ndim", 0) > 1 and len(values) > count:
            count = len(values)
    if len(series) == 1 and getattr(series[0], "shape", ()) == (count, length):
        return series[0][..., None]
    path = np.empty((count, length, len(series)))
    for index, values in enumerate(series):
        path[..., index] = values
    return path


def _propagate(matrix: _Array, sources: _Array) -> _Array:
    # Replicates with their own equations are one long series, through which a NaN would spread.
    path = substitute(matrix, sources if len(matrix) == 1 else sources[None]).reshape(sources.shape)
    if math.isfinite(np.add.reduce(path[:, -1:], None)):
        return path
    matrix = matrix.clip(-1e300, 1e300)  # so that an infinite slope carries nothing from 0
    if len(matrix) == 1:
        return substitute(matrix, sources)
    return np.concatenate([substitute(matrix[i], sources[i : i + 1]) for i in range(len(matrix))])


def substitute(matrix: _Array, sources: _Array) -> _Array:
    """Solve a lower triangular system with a unit diagonal, for each of the `sources`.

    The last axis of `matrix` holds the end of an equation, up to its diagonal. LAPACK is a third
    faster on that layout, as a transposed upper triangle.
    """
    flat = matrix.reshape(-1, matrix.shape[-1]).T
    solved, _ = dtbtrs(flat, sources.reshape(len(sources), -1).T, "U", "T", "U")
    return solved.T.reshape(sources.shape)


def loop(run: _Array, *arguments: Value, detail: Step) -> _Array:
    """Return the path of a nonlinear recursion, with NaN from where it is undefined."""
    step, size, length = detail, detail.couplings.size, run.shape[1]
    starts, inputs = arguments[:size], arguments[size:]
    early = {lag: run < lag for _, lag in step.taps}

    def linearised(past: Sequence[Value], count: int) -> tuple[_Array, list[Value]]:
        results = step.linearised(*inputs, *past)
        return _stacked(results[:size], count, length), results[size:]

    def past_on(path: _Array) -> list[Value]:
        return [np.where(early[lag], starts[i], shift(path[..., i], lag)) for i, lag in step.taps]

    path = _stacked(starts, 1, length)
    value, slopes = linearised(
        past_on(path) if any(map(varies, starts)) else [starts[i] for i, _ in step.taps], len(path)
    )
    floor = np.abs(path) + _TINY
    for _ in range(_NEWTON_STEPS):
        pairs = zip(step.couplings.entries, slopes, strict=True)
        inside = (np.where(early[lag], 0.0, slope) for (_, _, lag), slope in pairs)
        path = path + _propagate(band(*inside, detail=step.couplings), value - path)
        value, slopes = linearised(past_on(path), len(path))
        if (np.abs(value - path) < _TOLERANCE * (np.abs(path) + floor)).all():
            return path
        unsettled = _unsettled(value, path, floor)
        if not (unsettled & np.isfinite(value).all(axis=(1, 2))).any():
            break
    if unsettled.any():
        path[unsettled] = _one_by_one(step, run[0], starts, inputs, unsettled)
        value, _ = linearised(past_on(path), len(path))
    return np.where(np.isfinite(value), path, np.nan)


def _unsettled(value: _Array, path: _Array, floor: _Array) -> NDArray[np.bool_]:
    """Mark the replicates whose paths are not yet the recursion's.

    The steps before the first wrong one are right. So if the recursion overflows or is undefined
    there, no further step of Newton's can help.
    """
    scale = np.maximum.accumulate(np.abs(path), axis=1) + floor
    right = ((np.abs(value - path) <= _TOLERANCE * scale) & (scale < np.inf)).all(axis=2)
    replicates, first = np.arange(len(right)), right.argmin(axis=1)
    return ~right[replicates, first] & (np.abs(value[replicates, first]) < _OVERFLOW).all(axis=1)


def _one_by_one(
    step: Step, run: _Array, starts: Sequence[Value], inputs: Sequence[Value], chosen: _Array
) -> _Array:
    """Run the plain loop for the `chosen` replicates, on which Newton's steps got lost."""
    starts, inputs = (
        [np.broadcast_to(value, (len(chosen), len(run)))[chosen].T for value in values]
        for values in (starts, inputs)
    )
    path = np.empty((len(run), len(starts), chosen.sum()))
    for k, before in enumerate(run):
        past = [path[k - lag, i] if before >= lag else starts[i][k] for i, lag in step.taps]
        for index, value in enumerate(step.values(*(values[k] for values in inputs), *past)):
            path[k, index] = value
    return path.transpose(2, 0, 1)
