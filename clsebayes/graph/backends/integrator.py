"""The loops that integrate differential equations, which are compiled with a system's `rates`.

The method is Dormand and Prince's of order 8, with SciPy's coefficients. Beside the states x it
carries, through each interval, their derivatives in the states at its start and in its inputs.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SOLVED, TOO_LONG, UNDEFINED = 0, 1, 2


def rates(t: float, z: Array, u: Array, out: Array) -> None:
    """Write the slopes of z, which holds each state followed by its derivatives."""
    raise NotImplementedError


def error_of(z: Array, new: Array, stages: Array, tableau: Array, peaks: Array, h: float) -> float:
    """Return a step's error over the tolerance, which is relative and so free of units.

    A state's slope in itself is checked too, or one at rest would allow any step.
    """
    size, tolerance = len(peaks), tableau[15, 0]
    width, largest, fifth, third = len(z) // size, 1e-290, 0.0, 0.0
    for i in range(size):
        largest = max(largest, peaks[i], abs(new[i * width]))
    for i in range(size):
        for at in (i * width, i * width + 1 + i):
            floor = 1e-6 * peaks[i] + 1e-14 * largest if at == i * width else 100.0
            scale, high, low = tolerance * (max(abs(z[at]), abs(new[at])) + floor), 0.0, 0.0
            for stage in range(12):
                high += tableau[13, stage] * stages[stage, at]
                low += tableau[14, stage] * stages[stage, at]
            fifth, third = fifth + (high / scale) ** 2, third + (low / scale) ** 2
    return h * fifth / np.sqrt((fifth + 0.01 * third) * size + 1e-300)


def advance(
    span: Array, z: Array, u: Array, work: Array, tableau: Array, peaks: Array, control: Array
) -> int:
    """Take z from one end of `span` to the other. `control` has the step and the steps left."""
    t, end, new, stages = span[0], span[1], work[12], work[:12]
    while t < end:
        h = (end - t) / np.ceil((end - t) / min(control[0], end - t) - 0.05)
        control[1] -= 1
        if control[1] < 0:
            return 1
        if not h > 1e-14 * abs(t) + 1e-60 * (end - t):
            return 2
        for stage in range(13):
            for at in range(len(z)):
                new[at] = z[at]
            for earlier in range(stage):
                weight = h * tableau[stage, earlier]
                if weight != 0.0:
                    for at in range(len(z)):
                        new[at] += weight * stages[earlier, at]
            if stage < 12:
                rates(t + h * tableau[16, stage], new, u, stages[stage])
        error = error_of(z, new, stages, tableau, peaks, h)
        factor = min(max(0.9 * (error + 1e-30) ** -0.125, 0.2), 6.0) if error < np.inf else 0.2
        if error <= 1.0:
            t = end if h > 0.99 * (end - t) else t + h
            for at in range(len(z)):
                z[at] = new[at]
            for i in range(len(peaks)):
                peaks[i] = max(peaks[i], abs(z[i * (len(z) // len(peaks))]))
        # A step that was cut to fit an interval says nothing against a longer one.
        control[0] = max(h * factor, control[0]) if error <= 1.0 < factor else h * factor
    return 0


def solve(given: Array, tableau: Array, out: Array, status: Array) -> None:
    """Fill `out`, on (replicate, interval, state, derivative), and each replicate's `status`.

    For each interval, `given` has its two ends, each state's value at its start or else NaN, what
    is added to each at its end, and the inputs.
    """
    size, width = out.shape[2], out.shape[3]
    z, work = np.empty(size * width), np.empty((13, size * width))
    peaks, control = np.empty(size), np.empty(2)
    for r in range(len(given)):
        status[r], control[0], control[1] = 0, np.inf, tableau[15, 1] + 20.0 * given.shape[1]
        for k in range(given.shape[1]):
            row, total = given[r, k], given[r, k, 1] - given[r, k, 0]
            for i in range(size):
                carried = row[2 + i] != row[2 + i]
                value = (out[r, k - 1, i, 0] if k else np.nan) if carried else row[2 + i]
                peaks[i] = max(abs(value), peaks[i]) if carried and k else abs(value)
                for j in range(width):
                    z[i * width + j] = value if j == 0 else 1.0 * (j == 1 + i)
                total += value
            failed = 2
            if abs(total) < np.inf:
                failed = advance(row, z, row[2 + 2 * size :], work, tableau, peaks, control)
            if failed:
                control[0], status[r] = np.inf, status[r] or failed
            for i in range(size):
                z[i * width] += row[2 + size + i]
                for j in range(width):
                    out[r, k, i, j] = np.nan if failed else z[i * width + j]


def chain(given: Array, solved: Array, moves: Array, out: Array) -> None:
    """Fill `out` with how the states follow `moves` of `given`, for each along their first axis."""
    size, inputs = solved.shape[2], solved.shape[3] - 1 - solved.shape[2]
    for q in range(len(moves)):
        for r in range(len(solved)):
            for k in range(solved.shape[1]):
                for i in range(size):
                    total = moves[q, r, k, 2 + size + i]
                    for j in range(size + inputs):
                        move = moves[q, r, k, 2 + j + size * (j >= size)]
                        if j < size and k and given[r, k, 2 + j] != given[r, k, 2 + j]:
                            move = out[q, r, k - 1, j]
                        if move != 0.0:
                            total += solved[r, k, i, 1 + j] * move
                    out[q, r, k, i] = total


def chain_back(given: Array, solved: Array, weights: Array, out: Array) -> None:
    """Add to `out` the gradient in one replicate's `given` of a sum of its states, by `weights`."""
    size, inputs = solved.shape[1], solved.shape[2] - 1 - solved.shape[1]
    for k in range(len(solved) - 1, -1, -1):
        for i in range(size):
            weight = out[k, 2 + size + i] + weights[k, i]
            out[k, 2 + size + i] = weight
            if weight != 0.0:
                for j in range(size + inputs):
                    if j < size and k and given[k, 2 + j] != given[k, 2 + j]:
                        out[k - 1, 2 + size + j] += weight * solved[k, i, 1 + j]
                    else:
                        out[k, 2 + j + size * (j >= size)] += weight * solved[k, i, 1 + j]
