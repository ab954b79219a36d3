"""The two maps from the sampler's coordinates to a hierarchy's, as `Loops`.

The q effects' spreads are the last parameters but for the carry-overs. The latent variables begin
with 1 + m for each carry-over, for the spread and the mean of the first values, which these groups
only estimate. Then each group has one for each effect. In the second half of each map, `d_x` is
the derivative of the weighted result in x, and the steps of the first half run backwards.
"""

import math
from typing import Any

import numpy as np

from clsebayes.bayes.internals.loops import Loops
from clsebayes.models.evaluation.terms import Array


def _constrained(u: float, lower: float, upper: float) -> tuple[float, float]:
    """Return `varying.constrained` and its derivative."""
    if math.isfinite(lower) and math.isfinite(upper):
        share = 1 / (1 + math.exp(-u))
        return lower + (upper - lower) * share, (upper - lower) * share * (1 - share)
    if math.isfinite(lower):
        distance = math.exp(u)
        return lower + distance, distance
    if math.isfinite(upper):
        distance = math.exp(-u)
        return upper - distance, distance
    return u, 1.0


def _unconstrained(theta: float, lower: float, upper: float) -> tuple[float, float]:
    """Return `varying.unconstrained` and its derivative."""
    if not (math.isfinite(lower) or math.isfinite(upper)):
        return theta, 1.0
    u, slope = 0.0, 0.0
    if math.isfinite(lower):
        u, slope = math.log(theta - lower), 1 / (theta - lower)
    if math.isfinite(upper):
        u, slope = u - math.log(upper - theta), slope + 1 / (upper - theta)
    return u, slope


def _forward_solve(root: Array, values: Array, out: Array) -> None:
    for i in range(len(out)):
        total = values[i]
        for k in range(i):
            total -= root[i, k] * out[k]
        out[i] = total / root[i, i]


def _back_solve(root: Array, values: Array, out: Array) -> None:
    for i in range(len(out) - 1, -1, -1):
        total = values[i]
        for k in range(i + 1, len(out)):
            total -= root[k, i] * out[k]
        out[i] = total / root[i, i]


def _effects(
    theta: Array,
    latent: Array,
    weights: Array,
    out: Array,
    d_theta: Array,
    d_latent: Array,
    scales: Array,
    members: Array,
    carried: Array,
    targets: Array,
    slopes: Array,
    information: Array,
    first_values: Array,
    groups: Array,
) -> None:
    """Give the latent variables' log density, the whole spreads, and a row for each of `groups`.

    A row has the group's effects, and then its values of the parameters in `members`. The effects
    over their spreads S have the precision I + S `information` S = L L^T. See `Linearisation`.
    """
    (count, q, size), pairs, m = slopes.shape, len(carried), first_values.shape[2] - 1
    first, shared, width = size - q - pairs, pairs * (1 + m), q + len(members)
    backward = len(weights) > 0
    work, matrices = np.zeros((15, size)), np.zeros((2, q, q))
    u, u_slope, d_u, scale, d_whole = work[0], work[1], work[2], work[3], work[4]
    mean, gap, told, half, standard = work[5], work[6], work[7], work[8, :q], work[9, :q]
    spare, d_effect, d_own, d_pull, variance = (
        work[10],
        work[11],
        work[12, :q],
        work[13, :q],
        work[14],
    )
    root, d_root, spread = matrices[0], matrices[1], theta[first:]
    table = np.zeros((count, width))  # the rows, or else their weights
    if backward:
        for term in range(len(groups)):
            for column in range(width):
                table[int(groups[term]), column] += weights[1 + q + term * width + column]

    for i in range(size):
        u[i], u_slope[i] = _unconstrained(theta[i], scales[i, 0], scales[i, 1])
    for j in range(q):
        variance[j] = spread[j] ** 2
    for c in range(pairs):
        scale[c] = math.exp(carried[c, 1] + carried[c, 2] * latent[c * (1 + m)])
        variance[int(carried[c, 0])] += (spread[q + c] * scale[c]) ** 2
    out[0] = 0.0
    for i in range(shared):
        out[0] -= latent[i] ** 2 / 2
    for j in range(q):
        out[1 + j] = math.sqrt(variance[j])

    for g in range(count):
        for j in range(q):
            mean[j], gap[j] = 0.0, targets[g, j]
            for i in range(first):
                gap[j] -= slopes[g, j, i] * (u[i] - scales[i, 2])
        for c in range(pairs):
            value = first_values[g, c, 0]
            for k in range(1, 1 + m):
                value += scale[c] * latent[c * (1 + m) + k] * first_values[g, c, k]
            mean[int(carried[c, 0])] += spread[q + c] * value
        for i in range(q):
            told[i] = 0.0
            for j in range(q):
                told[i] += information[g, i, j] * (gap[j] - mean[j])
            spare[i] = spread[i] * told[i]
            for j in range(i + 1):
                total = spread[i] * information[g, i, j] * spread[j]
                for k in range(j):
                    total -= root[i, k] * root[j, k]
                root[i, j] = math.sqrt(1 + total) if i == j else total / root[j, j]
        _forward_solve(root, spare, half)
        for j in range(q):
            spare[j] = half[j] + latent[shared + g * q + j]
        _back_solve(root, spare, standard)
        for j in range(q):
            spare[j] = mean[j] + spread[j] * standard[j]
            if backward:
                d_effect[j] = table[g, j]
            else:
                table[g, j] = spare[j]
                out[0] -= standard[j] ** 2 / 2 + math.log(root[j, j])
        for k in range(len(members)):
            i, j = int(members[k, 0]), int(members[k, 1])
            value, slope = _constrained(u[i] + spare[j], scales[i, 0], scales[i, 1])
            if backward:
                d_u[i] += table[g, q + k] * slope
                d_effect[j] += table[g, q + k] * slope
            else:
                table[g, q + k] = value
        if not backward:
            continue

        for j in range(q):
            spare[j] = spread[j] * d_effect[j] - weights[0] * standard[j]
        _forward_solve(root, spare, d_own)
        _back_solve(root, d_own, d_pull)
        for i in range(q):
            d_latent[shared + g * q + i] += d_own[i]
            d_theta[first + i] += d_effect[i] * standard[i] + d_pull[i] * told[i]
            for j in range(i + 1):
                d_root[i, j] = -standard[i] * d_own[j] - d_pull[i] * half[j]
            d_root[i, i] -= weights[0] / root[i, i]
        for i in range(q - 1, -1, -1):
            for j in range(i, -1, -1):
                d_total = d_root[i, j] / root[j, j] / (2 if i == j else 1)
                if j < i:
                    d_root[j, j] -= d_total * root[i, j]
                for k in range(j):
                    d_root[i, k] -= d_total * root[j, k]
                    d_root[j, k] -= d_total * root[i, k]
                d_theta[first + i] += d_total * information[g, i, j] * spread[j]
                d_theta[first + j] += d_total * information[g, i, j] * spread[i]
        for j in range(q):
            d_gap = 0.0
            for i in range(q):
                d_gap += d_pull[i] * spread[i] * information[g, i, j]
            spare[j] = d_effect[j] - d_gap
            for i in range(first):
                d_u[i] -= d_gap * slopes[g, j, i]
        for c in range(pairs):
            d_mean = spare[int(carried[c, 0])]
            d_theta[first + q + c] += d_mean * first_values[g, c, 0]
            for k in range(1, 1 + m):
                at, d_origin = c * (1 + m) + k, d_mean * first_values[g, c, k]
                d_whole[c] += d_origin * latent[at]
                d_latent[at] += d_origin * spread[q + c] * scale[c]

    if not backward:
        for term in range(len(groups)):
            for column in range(width):
                out[1 + q + term * width + column] = table[int(groups[term]), column]
        return
    for j in range(q):
        spare[j] = weights[1 + j] / out[1 + j] if weights[1 + j] else 0.0
        d_theta[first + j] += spare[j] * spread[j]
    for c in range(pairs):
        whole = spread[q + c] * scale[c]
        d_whole[c] += spare[int(carried[c, 0])] * whole
        d_theta[first + q + c] += d_whole[c] * scale[c]
        d_latent[c * (1 + m)] += d_whole[c] * whole * carried[c, 2]
    for i in range(shared):
        d_latent[i] -= weights[0] * latent[i]
    for i in range(first):
        d_theta[i] += d_u[i] * u_slope[i]


def hinge(v: Any, knot: float, side: float) -> tuple[Any, Any, Any]:
    """Return an increasing function that is square on one `side` of a knot, and two derivatives."""
    x = side * (v - knot)
    radius = np.sqrt(x * x + 0.5)
    square = (x + radius) ** 2 / 4
    slope = 2 * square / radius
    return side * square, slope, side * slope * (2 - x / radius) / radius


def _stretch(
    v: Array,
    latent: Array,
    weights: Array,
    out: Array,
    d_v: Array,
    d_latent: Array,
    curves: Array,
    knots: Array,
    bounds: Array,
    shares: Array,
    axes: Array,
    origins: Array,
    carried: Array,
) -> None:
    """Give the parameters' coordinates, and last the logarithm of the Jacobian. See `Stretch`."""
    size, q, (pairs, m, _) = len(v), len(bounds), origins.shape
    first, work = size - q - pairs, np.zeros((8, size))
    y, slope, bend, spread, spread_slope = work[0], work[1], work[2], work[3], work[4]
    width, d_u, d_y = work[5], work[6], work[7]
    for i in range(size):
        y[i], slope[i], out[i] = curves[i, 0] + curves[i, 1] * v[i], curves[i, 1], axes[size, i]
        for k in range(len(knots)):
            factor = curves[i, 2 + k]
            if factor:
                value, rate, change = hinge(v[i], knots[k, 0], knots[k, 1])
                y[i] += factor * value
                slope[i] += factor * rate
                bend[i] += factor * change
    for j in range(q):
        spread[j], spread_slope[j] = _constrained(y[first + j], bounds[j, 0], bounds[j, 1])
    out[size] = 0.0
    for i in range(size):
        total = shares[q, i]
        for j in range(q):
            total += shares[j, i] * spread[j] ** 2
        width[i] = math.sqrt(total)
        out[size] += math.log(slope[i] * width[i])
        for k in range(size):
            out[k] += y[i] * width[i] * axes[i, k]
    backward = len(weights) > 0
    for i in range(size if backward else 0):
        d_u[i] = weights[i]
    for c in range(pairs):
        at, place = c * (1 + m), first + q + c
        scale = math.exp(carried[c, 1] + carried[c, 2] * latent[at])
        for k in range(m):
            for i in range(first):
                out[i] -= out[place] * scale * latent[at + 1 + k] * origins[c, k, i]
                if backward:
                    d_move = -weights[i] * scale * origins[c, k, i]
                    d_u[place] += d_move * latent[at + 1 + k]
                    d_latent[at + 1 + k] += d_move * out[place]
                    d_latent[at] += d_move * out[place] * latent[at + 1 + k] * carried[c, 2]
    if not backward:
        return

    for i in range(size):
        d_product = 0.0
        for k in range(size):
            d_product += d_u[k] * axes[i, k]
        d_y[i] += d_product * width[i]
        d_width = d_product * y[i] + weights[size] / width[i]
        for j in range(q):
            d_y[first + j] += d_width / width[i] * shares[j, i] * spread[j] * spread_slope[j]
    for i in range(size):
        d_v[i] += d_y[i] * slope[i] + weights[size] * bend[i] / slope[i]


EFFECTS = Loops((_constrained, _unconstrained, _forward_solve, _back_solve, _effects))
STRETCH = Loops((_constrained, hinge, _stretch))
