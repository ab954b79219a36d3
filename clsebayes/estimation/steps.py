"""Steps for a batch of small linear least squares problems, min ||target - root step||."""

import numpy as np

from clsebayes.models.terms import Array

RANK_TOLERANCE = 1e-12
"""Singular values of a column-scaled gradient below this share of the largest count as zero."""


def lengths(vectors: Array) -> Array:
    """Return the Euclidean length along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def triangle(gradient: Array, residual: Array) -> tuple[Array, Array]:
    """Reduce a tall problem to a square one with the same steps, by a QR decomposition.

    `gradient` is (replicate, parameter, row) and `residual` is (replicate, row).
    """
    count = gradient.shape[1]
    joined = np.concatenate([gradient, residual[:, None]], axis=1)
    reduced = np.linalg.qr(joined.swapaxes(1, 2), mode="r")
    return reduced[:, :count, :count], reduced[:, :count, count]


def gauss_newton(root: Array, target: Array, scale: Array) -> tuple[Array, Array]:
    """Return the shortest best step, and how much of `target` it explains.

    `scale` holds 1 / the length of each column, and 0 for a parameter that must not move.
    """
    left, values, right = np.linalg.svd(root * scale[:, None])
    kept = values > RANK_TOLERANCE * values[:, :1]
    along = np.einsum("rij,ri->rj", left, target) * kept
    return scale * np.einsum("rji,rj->ri", right, along / (values + ~kept)), lengths(along)


def damped(root: Array, target: Array, scale: Array, radius: Array) -> Array:
    """Return the best step whose length, in units of `scale`, is about `radius`.

    The Levenberg-Marquardt parameter comes from Newton's method on 1 / length, which is nearly
    linear in it and is approached from below.
    """
    left, values, right = np.linalg.svd(root * scale[:, None])
    pull = np.einsum("rij,ri->rj", left, target) * values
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
        slope = np.einsum("rj,rj,rj->r", along, along, shrink)
        damping = np.where(long, damping + (length / radius - 1) * length**2 / slope, damping)
    return scale * np.einsum("rji,rj->ri", right, along)


def within(point: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Return where `step` leads, or the place where it first meets a bound."""
    step = np.where(((point <= lower) & (step < 0)) | ((point >= upper) & (step > 0)), 0.0, step)
    moved = point + step
    clipped = np.minimum(np.maximum(moved, lower), upper)
    crossed = clipped != moved
    if not crossed.any():
        return moved
    share = np.where(crossed, (clipped - point) / step, 1.0)
    least = share.min(axis=1, keepdims=True)
    return np.where(share == least, clipped, np.clip(point + least * step, lower, upper))
