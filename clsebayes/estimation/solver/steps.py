"""Steps for a batch of small linear least squares problems, min ||target - root step||."""

import numpy as np

from clsebayes.estimation.solver.algebra import NUMPY, Algebra
from clsebayes.models.evaluation.terms import Array

RANK_TOLERANCE = 1e-12
"""Singular values of a column-scaled gradient below this share of the largest count as zero."""

_WELL_CONDITIONED = 1e-7  # a determinant of unit columns bounds the smallest singular value
_MANY = 200


def across(values: Array) -> Array:
    """Lay out the small arrays of many replicates so that NumPy's loops run along the replicates.

    Its loops over a few parameters take several times as long.
    """
    return values if len(values) < _MANY else np.asfortranarray(values)


def select(values: Array, rows: Array) -> Array:
    """Return ``values[rows]``, in the same layout."""
    if values.flags.fnc:
        return values.T.take(rows, axis=-1).T
    return values.take(rows, axis=0)


def dots(first: Array, second: Array) -> Array:
    """Return ``np.vecdot``, in less time for arrays that lie `across`."""
    if len(first) < _MANY or first.shape[-1] > _MANY // 10:
        return np.vecdot(first, second)
    return np.einsum("...i,...i->...", first, second)


def times(matrices: Array, vectors: Array) -> Array:
    """Return ``np.matvec``, likewise."""
    if len(matrices) < _MANY:
        return np.matvec(matrices, vectors)
    return np.einsum("rij,rj->ri", matrices, vectors)


def finite(values: Array) -> Array:
    """Return `values` with 0 for each that is undefined or infinite."""
    return np.where(np.isfinite(values), values, 0.0)


def lengths(vectors: Array) -> Array:
    """Return the Euclidean length along the last axis."""
    return np.sqrt(dots(vectors, vectors))


def triangle(
    gradient: Array, residual: Array, algebra: Algebra = NUMPY
) -> tuple[Array, Array, Array]:
    """Reduce a tall problem to a square, upper triangular one with the same steps.

    `gradient` is (replicate, parameter, row) and `residual` is (replicate, row). The normal
    equations are quicker, and serve unless they would lose half the digits. Returns the root, the
    target and the length of `residual`: 0, 0 and NaN where a value is undefined.
    """
    reduced, length, volume = algebra.reduce(gradient, residual)
    if not (sound := volume > _WELL_CONDITIONED).all():
        rows = np.flatnonzero(~sound)
        joined = np.concatenate([gradient[rows], residual[rows, None]], axis=1)
        defined = np.isfinite(np.vecdot(joined, joined).sum(axis=1))
        reduced[rows], length[rows[~defined]] = 0.0, np.nan
        reduced[rows[defined], : joined.shape[2]] = np.linalg.qr(joined[defined].mT, mode="r")
    return across(reduced[:, :-1, :-1]), across(reduced[:, :-1, -1]), length


def roots(information: Array, least: float) -> tuple[Array, Array]:
    """Return R with R^T R = `information`, and R^-T, which takes a score to its target.

    Scaled to a diagonal of 1, each eigenvalue is taken as positive and at least `least`.
    """
    norms = np.sqrt(np.abs(information.diagonal(0, 1, 2)))
    scale = scales(norms, norms > 0)
    values, vectors = np.linalg.eigh(information * scale[:, None] * scale[:, :, None])
    spread = np.sqrt(np.maximum(np.abs(values), least))[:, :, None]
    return spread * vectors.mT * norms[:, None], vectors.mT / spread * scale[:, None]


def scales(norms: Array, free: Array) -> Array:
    """Return 1 / the length of each column, and 0 for a parameter that must not move."""
    return np.where(free, 1.0 / norms, 0.0)


def gauss_newton(
    root: Array, target: Array, scale: Array, algebra: Algebra = NUMPY
) -> tuple[Array, Array]:
    """Return the shortest best step for these `scales`, and how much of `target` it explains."""
    scaled, explained = root * scale[:, None], lengths(target)
    solved, sound = algebra.solve(scaled, target[:, :, None], _WELL_CONDITIONED)
    step = solved[:, :, 0]
    if sound.all():
        return scale * step, explained
    poor = ~sound
    left, values, right = np.linalg.svd(scaled[poor])
    kept = values > RANK_TOLERANCE * values[:, :1]
    along = np.vecmat(target[poor], left) * kept
    step[poor], explained[poor] = np.vecmat(along / (values + ~kept), right), lengths(along)
    return scale * step, explained


def pseudo_inverse(gradient: Array, algebra: Algebra = NUMPY) -> tuple[Array, Array, Array]:
    """Return the matrix that takes a residual to its best step, shaped as `gradient`.

    Also returns which parameters that step determines, and the rank. An undefined gradient has
    rank 0.
    """
    gram = algebra.gram(gradient)
    scale = gram.diagonal(0, 1, 2)[:, :, None] ** -0.5
    units = scale * scale.mT
    identity = np.eye(gram.shape[1]) + np.zeros(gram.shape)
    square, sound = algebra.solve(gram * units, identity, 100 * _WELL_CONDITIONED)
    # The inverse of the normal equations overflows for a column that is shorter or longer still.
    if not (moderate := (scale < 1e150) & (scale > 1e-150)).all():
        sound &= moderate.all(axis=(1, 2))
    determined, rank = sound[:, None].repeat(gram.shape[1], 1), sound * gram.shape[1]
    if sound.all():
        return square * units @ gradient, determined, rank
    inverse, poor = np.empty(gradient.shape), ~sound
    inverse[sound] = square[sound] * units[sound] @ gradient[sound]
    scale = 1 / np.hypot.reduce(gradient[poor], axis=2, keepdims=True, initial=0.0)
    usable = np.isfinite(scale) & (scale > 0).all(axis=1, keepdims=True)
    scaled = np.where(usable, gradient[poor] * scale, 0.0)
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    kept = values > RANK_TOLERANCE * values[:, :1]
    left = left * kept[:, None]
    inverse[poor] = np.where(usable, scale, 0.0) * (left / (values + ~kept)[:, None]) @ right
    determined[poor], rank[poor] = np.vecdot(left, left) > 1 - 1e-9, kept.sum(axis=1)
    return inverse, determined, rank


def damped(root: Array, target: Array, scale: Array, radius: Array) -> Array:
    """Return the best step whose length, in units of `scale`, is about `radius`.

    The Levenberg-Marquardt parameter comes from Newton's method on 1 / length, which is nearly
    linear in it and is approached from below.
    """
    left, values, right = np.linalg.svd(root * scale[:, None])
    pull = np.vecmat(target, left) * values
    squares = values**2
    least = (np.abs(pull) / radius[:, None] - squares).max(axis=1)
    damping = np.maximum(least, 1e-30 * squares[:, 0])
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
    step = np.where(((point <= lower) & (step < 0)) | ((point >= upper) & (step > 0)), 0.0, step)
    moved = point + step
    clipped = np.minimum(np.maximum(moved, lower), upper)
    crossed = clipped != moved
    share = np.where(crossed, (clipped - point) / step, 1.0)
    least = share.min(axis=1, keepdims=True)
    return np.where(share == least, clipped, np.clip(point + least * step, lower, upper))
