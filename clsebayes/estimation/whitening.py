"""Turning residuals into the normalised ones of (1.5) and (2.1).

A whitener W has W^T W = 1 / b_k. It is an array of shape (replicate or 1, term, response) where b_k
is diagonal, and (replicate or 1, term, response, response) where it is a full matrix.
"""

import numpy as np
from numpy.typing import NDArray

from clsebayes.models.distributions.laws import lower_root
from clsebayes.models.evaluation.terms import Array


def _is_one(factor: Array) -> bool:
    """Say whether `factor` is the number 1 in disguise, as for a model that states no variance."""
    if factor.ndim != 3 or not factor.size or factor.item(0) != 1.0:
        return False
    return factor.size == 1 or not any(factor.strides)


def root_of(variance: Array, active: NDArray[np.bool_] | None = None) -> Array:
    """Return L with L L^T = `variance`: NaN where that is not positive, 1 where not `active`."""
    if _is_one(variance):
        return variance
    if variance.ndim == 3:
        return np.sqrt(variance if active is None else np.where(active, variance, 1.0))
    count = variance.shape[-1]
    if active is not None:
        variance = np.where(active[..., None] & active[..., None, :], variance, np.eye(count))
    root = np.zeros(variance.shape)
    entries = [[variance[..., i, j] for j in range(count)] for i in range(count)]
    for i, row in enumerate(lower_root(entries, count)):
        for j, entry in enumerate(row):
            root[..., i, j] = entry
    return root


def inverse_of(root: Array) -> Array:
    """Return the whitener for the variance whose lower triangular root is `root`."""
    if root.ndim == 3:
        return root if _is_one(root) else 1 / root
    inverse, identity = np.zeros(root.shape), np.eye(root.shape[-1])
    for i in range(root.shape[-1]):
        known = np.einsum("...k,...kj->...j", root[..., i, :i], inverse[..., :i, :])
        inverse[..., i, :] = (identity[i] - known) / root[..., i, i, None]
    return inverse


def whitener_of(variance: Array, active: NDArray[np.bool_] | None = None) -> Array:
    """Return the inverse of `root_of`."""
    return inverse_of(root_of(variance, active))


def diagonal_of(factor: Array) -> Array:
    """Return the diagonal of a diagonal or full factor."""
    return factor if factor.ndim == 3 else np.diagonal(factor, axis1=-2, axis2=-1)


def apply(factor: Array, values: Array, *, transposed: bool = False) -> Array:
    """Multiply residuals (replicate, term, response), or gradients, by `factor` at each term."""
    if _is_one(factor) and len(factor) <= len(values):
        return values
    if factor.ndim == 3:
        return (factor[:, None] if values.ndim == 4 else factor) * values
    if values.ndim == 4:  # one product of matrices at each term
        return (values.swapaxes(1, 2) @ (factor if transposed else factor.mT)).swapaxes(1, 2)
    return np.einsum("...ji,...j->...i" if transposed else "...ij,...j->...i", factor, values)
