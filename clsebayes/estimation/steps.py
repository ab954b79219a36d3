"""Steps for a batch of small linear least squares problems, min ||target - root step||."""

import numpy as np

from clsebayes.models.terms import Array

RANK_TOLERANCE = 1e-12
"""Singular values of a column-scaled gradient below this share of the largest count as zero."""

_WELL_CONDITIONED = 1e-7  # a determinant of unit columns bounds the smallest singular value


def lengths(vectors: Array) -> Array:
    """Return the Euclidean length along the last axis."""
    return np.sqrt(np.vecdot(vectors, vectors))


def triangle(gradient: Array, residual: Array) -> tuple[Array, Array]:
    """Reduce a tall problem to a square, upper triangular one with the same steps.

    `gradient` is (replicate, parameter, row) and `residual` is (replicate, row). The normal
    equations are quicker, and serve unless they would lose half the digits.
    """
    count = gradient.shape[1]
    joined = np.concatenate([gradient, residual[:, None]], axis=1)
    gram = joined @ joined.mT
    gram[:, count, count] = 2 * gram[:, count, count] + 1  # only the last pivot depends on it
    try:
        reduced = np.linalg.cholesky(gram, upper=True)
        pivots = reduced.diagonal(0, 1, 2) ** 2 / gram.diagonal(0, 1, 2)
        poor = ~(pivots.prod(axis=1) > _WELL_CONDITIONED)
    except np.linalg.LinAlgError:
        reduced, poor = np.zeros(gram.shape), np.ones(len(gram), dtype=bool)
    if poor.any():
        reduced[poor, : joined.shape[2]] = np.linalg.qr(joined[poor].mT, mode="r")
    return reduced[:, :count, :count], reduced[:, :count, count]


def gauss_newton(root: Array, target: Array, scale: Array) -> tuple[Array, Array]:
    """Return the shortest best step, and how much of `target` it explains.

    `scale` holds 1 / the length of each column, and 0 for a parameter that must not move.
    """
    scaled = root * scale[:, None]
    if (np.abs(np.linalg.det(scaled)) > _WELL_CONDITIONED).all():
        return scale * np.linalg.solve(scaled, target[:, :, None])[:, :, 0], lengths(target)
    left, values, right = np.linalg.svd(scaled)
    kept = values > RANK_TOLERANCE * values[:, :1]
    along = np.vecmat(target, left) * kept
    return scale * np.vecmat(along / (values + ~kept), right), lengths(along)


def damped(root: Array, target: Array, scale: Array, radius: Array) -> Array:
    """Return the best step whose length, in units of `scale`, is about `radius`.

    The Levenberg-Marquardt parameter comes from Newton's method on 1 / length, which is nearly
    linear in it and is approached from below.
    """
    left, values, right = np.linalg.svd(root * scale[:, None])
    pull = np.vecmat(target, left) * values
    squares = values**2
    damping = np.maximum(
        (np.abs(pull) / radius[:, None] - squares).max(axis=1), 1e-30 * squares[:, 0]
    )
    for _ in range(20):
        shrink = 1 / (squares + damping[:, None] + 1e-300)
        along = pull * shrink
        length = lengths(along)
        long = length > 1.05 * radius
        if not long.any():
            break
        slope = np.vecdot(along * shrink, along)
        damping = np.where(long, damping + (length / radius - 1) * length**2 / slope, damping)
    return scale * np.vecmat(along, right)


def within(point: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Return where `step` leads, or the place where it first meets a bound."""
    moved = point + step
    if not ((moved < lower) | (moved > upper)).any():
        return moved
    step = np.where(((point <= lower) & (step < 0)) | ((point >= upper) & (step > 0)), 0.0, step)
    moved = point + step
    clipped = np.minimum(np.maximum(moved, lower), upper)
    crossed = clipped != moved
    share = np.where(crossed, (clipped - point) / step, 1.0)
    least = share.min(axis=1, keepdims=True)
    return np.where(share == least, clipped, np.clip(point + least * step, lower, upper))
