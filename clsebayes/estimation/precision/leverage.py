"""How far each term pulls the fit towards itself, and residuals that are freed of that pull."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.models.evaluation.terms import Array

_ROOT_ROUNDS = 40


class Hat(NamedTuple):
    """The factors of one set of equations' hat matrix, on (replicate, parameter, term, response).

    A term's own block is H_k = g'_k^T A^-1 a_k, with a row and a column for each response. Its
    diagonal alone will not do: under correlated errors that can lie anywhere outside (0, 1).
    """

    gradient: Array
    loadings: Array

    def inflate(self, residuals: Array, kind: str) -> tuple[Array, NDArray[np.bool_]]:
        """Return the residuals for a robust covariance, and mark the terms of leverage 1.

        "hc3" multiplies a term's residuals by (I - H_k)^-1, as leaving it out of the fit would, and
        "hc2" by the root of that. A term of leverage 1 has nothing left in them, and gets 0.
        """
        if residuals.shape[2] == 1:
            rest = 1 - np.einsum("rpnc,rpnc->rnc", self.gradient, self.loadings)
            alone = rest < 1e-9
            power = {"hc2": 0.5, "hc3": 1.0}.get(kind, 0.0)
            return np.where(alone, 0.0, residuals / rest**power), alone
        blocks = self.gradient.transpose(0, 2, 3, 1) @ self.loadings.transpose(0, 2, 1, 3)
        blocks = np.nan_to_num(blocks, posinf=0.0, neginf=0.0)
        alone = np.linalg.eigvals(blocks).real.max(axis=2, keepdims=True) > 1 - 1e-9
        rest = np.eye(residuals.shape[2]) - np.where(alone[..., None], 0.0, blocks)
        if kind in ("hc2", "hc3"):
            inverse = np.linalg.inv(rest) if kind == "hc3" else _inverse_root(rest)
            residuals = np.matvec(inverse, residuals)
        return np.where(alone, 0.0, residuals), alone.repeat(residuals.shape[2], axis=2)


def _inverse_root(matrices: Array) -> Array:
    """Return M^-1/2 by the Denman-Beavers iteration, which needs no symmetry."""
    root, inverse = matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape)
    for _ in range(_ROOT_ROUNDS):
        root, inverse = (root + np.linalg.inv(inverse)) / 2, (inverse + np.linalg.inv(root)) / 2
        if np.abs(np.einsum("...ij,...ji->...i", root, inverse) - 1).max() < 1e-12:
            break
    return inverse
