"""The bias-reduced cluster covariance CR2, and Satterthwaite's degrees of freedom for it.

In standardised residuals e an estimator's error is S e and its hat matrix is H = X S. The fit
shrinks the residuals of group g to the covariance B_g, that group's block of (I - H)(I - H)^T, and
CR2 (Bell and McCaffrey 2002) multiplies them by B_g^-1/2 before it sums the squares of S_g e_g.
Since (I - H)(I - H)^T = I + U M U^T, where U has at most twice as many columns as there are
parameters, no matrix has a row and a column for each observation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from clsebayes.errors import OptionError
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import counted

CLUSTER = "cluster"
FEWEST_GROUPS = 3

_SMALL = 50
_SINGULAR = 1e-9
_UNSEEN = 1e-6
"""The share of a variance that may lie where the fit leaves a group no residual."""


@dataclass(frozen=True, eq=False)
class Clusters:
    """What CR2 needs of a batch of fits. The rows are sorted by group."""

    order: NDArray[np.intp]  # the position that each row had before sorting
    starts: NDArray[np.intp]  # the first row of each group
    loadings: Array  # S, on (replicate, row, parameter)
    adjusted: Array  # S with each group's block times B_g^-1/2
    basis: Array  # U, on (replicate, row, column)
    inner: Array  # M

    def moves(self, residuals: Array) -> Array:
        """Return each group's adjusted pull on the estimates, on (replicate, group, parameter)."""
        return self._sums(self.adjusted * residuals[:, self.order, None])

    def covariance(self, moves: Array) -> Array:
        """Return the sum of the squares of `moves`, with NaN for a parameter that has no error."""
        return np.where(self.seen[:, :, None] & self.seen[:, None], moves.mT @ moves, np.nan)

    def blocks(self) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
        """Yield the groups of each size, with their rows on (group, row)."""
        return _blocks(self.starts, len(self.order))

    @cached_property
    def seen(self) -> NDArray[np.bool_]:
        """Whether CR2 estimates a parameter's variance. It cannot if one group alone sets it."""
        return self._by_parameter[0] > (1 - _UNSEEN) * (self.loadings**2).sum(axis=1)

    @np.errstate(all="ignore")
    def degrees(self, contrasts: Array | None = None) -> Array:
        """Return the degrees of freedom of each row of `contrasts`, or of each parameter."""
        if contrasts is None:
            mean, spread = self._by_parameter
            return np.where(self.seen, mean**2 / spread, np.nan)
        mean, spread = self._moments(self.adjusted @ contrasts.T)
        return mean**2 / spread

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return k and d such that k Q / q is about F(q, d), for the Wald statistic Q of one fit.

        The covariance of the q contrasts is taken as a Wishart matrix with the same total variance,
        which makes Q Hotelling's statistic (Pustejovsky and Tipton 2018).
        """
        size, inner = len(contrasts), self.inner[0]
        weights = np.linalg.qr(self.loadings[0] @ contrasts.T, mode="r")
        adjusted = np.linalg.solve(weights.T, contrasts @ self.adjusted[0].T)
        through = self._sums(self.basis[0] * adjusted[:, :, None])
        turned, total = through @ inner, 0.0
        for first, own, pulled in zip(adjusted, through, turned, strict=True):
            direct = self._sums(adjusted * first)
            total += np.sum(direct * (direct + 2 * np.vecdot(through, pulled)))
            crossed = own.T @ turned
            total += np.sum(crossed * crossed.mT)
        direct = np.add.reduceat((adjusted**2).sum(axis=0), self.starts)
        total += direct @ (direct + 2 * np.vecdot(through, turned).sum(axis=0))
        wide, wide_turned = (np.hstack(list(each)) for each in (through, turned))
        if len(wide) < wide.shape[1]:
            total += np.sum((wide @ wide_turned.T) ** 2)
        else:
            crossed = wide.T @ wide_turned
            total += np.sum(crossed * crossed.T)
        wishart = size * (size + 1) / total
        return (wishart - size + 1) / wishart, wishart - size + 1

    @cached_property
    def _by_parameter(self) -> tuple[Array, Array]:
        return self._moments(self.adjusted)

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=1)

    def _moments(self, adjusted: Array) -> tuple[Array, Array]:
        """Return the mean and half the variance of each column's CR2, for normal residuals."""
        mean, spread = np.empty((2, len(adjusted), adjusted.shape[2]))
        for column, each in enumerate(np.moveaxis(adjusted, 2, 0)):
            direct, through = self._sums(each**2), self._sums(self.basis * each[:, :, None])
            turned = through @ self.inner
            own, crossed = np.vecdot(through, turned), through.mT @ turned
            mean[:, column] = (direct + own).sum(axis=1)
            spread[:, column] = np.vecdot(direct, direct + 2 * own)
            spread[:, column] += (crossed * crossed.mT).sum(axis=(1, 2))
        return mean, spread


def require_groups(groups: NDArray[np.int64] | None, used: Array) -> NDArray[np.int64]:
    """Return the group of each observation, or say why there are too few among those `used`."""
    if groups is None:
        raise OptionError(
            "Cluster errors need groups, and this fit has none. Name the column of the sites or "
            "subjects with group= / --group, or use cov='hc3' for a single series."
        )
    if (count := len(np.unique(groups[used]))) < FEWEST_GROUPS:
        raise OptionError(
            f"Cluster errors come from the differences between groups, so they need at least "
            f"{FEWEST_GROUPS}, but the fit uses {counted(count, 'group')}. Give each group its own "
            "parameters with by= / --by."
        )
    return groups


def prepare(
    loadings: Array, design: Array, groups: NDArray[np.int64], variances: Array | None = None
) -> Clusters:
    """Return the CR2 adjustment of the standardised `loadings`, on (replicate, parameter, row).

    `design` holds X and the loadings of its own hat matrix, on (2, replicate, column, row).
    `variances`, on (replicate, row), are those by which the rows were standardised.
    """
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    loadings = steps.finite(loadings[:, :, order]).mT
    basis, inner = _low_rank(*steps.finite(design[..., order]))
    adjusted = loadings.copy()
    for _, rows in _blocks(starts, len(order)):
        span, triangle = np.linalg.qr(basis[:, rows])
        values, vectors = np.linalg.eigh(triangle @ inner[:, None] @ triangle.mT)
        left = 1 + values > _SINGULAR
        change = np.where(left, np.where(left, 1 + values, 1.0) ** -0.5, 0.0) - 1
        span = span @ vectors
        block = loadings[:, rows]
        if variances is not None and rows.shape[1] <= _SMALL and left.all():
            block = _turned(block, span, values, variances[:, order[rows]])
        adjusted[:, rows] = block + (span * change[:, :, None]) @ (span.mT @ block)
    return Clusters(order, starts, loadings, adjusted, basis, inner)


def _turned(loadings: Array, span: Array, values: Array, variances: Array) -> Array:
    """Rotate groups' loadings so that the root of B_g is the symmetric one in the data's units.

    Any rotation leaves CR2 unbiased. This one is Bell and McCaffrey's own, and clubSandwich's. It
    needs a matrix of the group's size and changes about the fourth digit, so large groups go
    without.
    """
    scale = variances / variances.max(axis=2, keepdims=True)
    if np.allclose(scale, 1.0):
        return loadings
    root = np.eye(span.shape[2]) + (span * (np.sqrt(1 + values) - 1)[:, :, None]) @ span.mT
    left, _, right = np.linalg.svd(root * scale[:, :, None])
    return left @ (right @ loadings)


def _blocks(starts: Array, length: int) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    sizes = np.diff(starts, append=length)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        yield chosen, starts[chosen, None] + np.arange(size)


def _low_rank(gradient: Array, loadings: Array) -> tuple[Array, Array]:
    """Return U and M, from an orthonormal basis of X so that units cost no digits."""
    norms = steps.lengths(gradient)[:, :, None]
    norms = np.where(norms > 0, norms, 1.0)
    left, values, right = np.linalg.svd((gradient / norms).mT, full_matrices=False)
    kept = values > steps.RANK_TOLERANCE * values[:, :1]
    left = left * kept[:, None]
    pull = (((values * kept)[:, :, None] * right) @ (loadings * norms)).mT
    identity = np.broadcast_to(np.eye(left.shape[2]), (len(left), left.shape[2], left.shape[2]))
    if np.abs(pull - left).max(initial=0.0) < 1e-8:
        return left, -identity
    inner = np.block([[pull.mT @ pull, -identity], [-identity, 0 * identity]])
    return np.concatenate([left, pull], axis=2), inner
