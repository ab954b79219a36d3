"""The first-order expansion (6.1) of an estimator, and the covariances that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.errors import check_choice
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import SCALE, Block, flat
from clsebayes.estimation.points import Point
from clsebayes.estimation.precision import clusters
from clsebayes.estimation.precision.clusters import CLUSTER, Clusters
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver import steps
from clsebayes.estimation.solver.algebra import Algebra
from clsebayes.models.evaluation.terms import Array

COVARIANCES = ("model", "hc0", "hc1", "hc2", "hc3", CLUSTER)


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


@dataclass(frozen=True, eq=False)
class Influence:
    """How each residual moves the estimate: estimate - truth = sum_k loadings_k residual_k.

    With a_k and A = sum a_k g'_k^T, the loadings are A^-1 a_k. A component is a response or, where
    there are variance parameters, a response's squared residual less its variance.
    The conditional covariance of a term's residuals is root moments root^T.
    """

    problem: Problem
    names: tuple[str, ...]
    loadings: Array  # on (replicate, name, term, component)
    residuals: Array  # on (replicate, term, component), and 0 at terms that do not count
    hats: tuple[Hat, ...]  # of each set of equations, which take equal shares of the components
    root: Array  # of V_k; see `whitening`
    moments: Array  # on (replicate, component, component)
    dispersion: Array  # phi as used, or the mean diagonal of a dispersion matrix
    pearson: Array  # the same as the Pearson residuals estimate it, also where phi is fixed
    rank: NDArray[np.int64]  # the number of determined directions in the parameters
    determined: NDArray[np.bool_]  # whether the data tell each apart, on (replicate, name)
    pulls: Any = None  # with a penalty, the loadings of its own equations

    @cached_property
    def count(self) -> NDArray[np.int64]:
        """The number of residuals of the mean."""
        return equations.term_counts(self.problem, len(self.rank))

    @property
    def pooled(self) -> bool:
        """Whether `moments` is one dispersion, whose degrees of freedom all responses share."""
        problem = self.problem
        return not (problem.model.correlated or problem.variance_names or problem.gaussian)

    @property
    def known(self) -> bool:
        """Whether `moments` was given rather than estimated."""
        return self.pooled and self.problem.estimator.dispersion is not None

    @np.errstate(all="ignore")
    def covariance(self, kind: str) -> Array:
        """Return A^-1 B A^-T, of shape (replicate, parameter, parameter); NaN if undetermined.

        For "model", B = phi sum V_k a_k a_k^T. "hc0" puts squared residuals in place of phi V_k;
        "hc1" scales them by n / (n - p), and "hc2" and "hc3" by 1 / (1 - h_k) and its square.
        With several responses h_k is a matrix; see `Hat`. "cluster" is CR2; see `Clusters`.
        """
        check_choice("covariance", kind, COVARIANCES)
        if kind == "model":
            covariance = self._implied(self.loadings)
        elif kind == CLUSTER:
            adjustment, residuals = self._clusters
            covariance = adjustment.covariance(adjustment.moves(residuals))
        else:
            shares = zip(self.hats, np.split(self.residuals, len(self.hats), 2), strict=True)
            parts = [hat.inflate(residuals, kind) for hat, residuals in shares]
            inflated, alone = map(np.dstack, zip(*parts, strict=True))
            scores = np.einsum("rpnc,rnc->rpn", self.loadings, inflated)
            covariance = scores @ scores.mT
            if kind == "hc1":
                covariance *= (self.count / (self.count - self.rank))[:, None, None]
            if alone.any():
                # A term that fixes a parameter alone has no residual to show its variance.
                covariance += self._implied(self.loadings * alone[:, None])
        if penalty := self.problem.penalty:
            # The squared bias that the penalty's own prior expects (Wahba 1983).
            covariance = covariance + penalty.scale[:, None, None] * self.pulls @ self.pulls.mT
            covariance += penalty.among(penalty.doubt, self.names)
        if self.determined.all():
            return covariance
        return np.where(self.determined[:, :, None] & self.determined[:, None], covariance, np.nan)

    def degrees_of_freedom(self, kind: str) -> Array:
        """Return those of the t quantiles: n - p, or infinity where no variance is estimated.

        A variance that is not pooled over the responses rests on one response's share of them.
        """
        if kind == CLUSTER:
            return np.fmin.reduce(self._clusters[0].degrees(), axis=1)
        if kind == "model" and self.known:
            return np.full(len(self.count), np.inf)
        spare = np.where(self.count > self.rank, self.count - self.rank, np.nan)
        responses = self.hats[0].gradient.shape[3]
        return spare if kind == "model" and self.pooled else spare / responses

    def satterthwaite(self, kind: str) -> Clusters | None:
        """Return what gives each contrast its own degrees of freedom, or None if all share them."""
        return self._clusters[0] if kind == CLUSTER else None

    def effective_terms(self) -> Array:
        """Return for each parameter how many equal terms would spread its variance as evenly."""
        shares = (whitening.apply(self.root, self.loadings, transposed=True) ** 2).sum(axis=3)
        with np.errstate(all="ignore"):
            shares = shares / shares.sum(axis=2, keepdims=True)
            return np.where(self.determined, 1 / (shares**2).sum(axis=2), np.nan)

    @cached_property
    @np.errstate(all="ignore")
    def _clusters(self) -> tuple[Clusters, Array]:
        """CR2 with the stated variance as its working model, and the residuals that it takes."""
        used = self.loadings.any(axis=(0, 1, 3))
        groups = clusters.require_groups(self.problem.terms.groups, used)
        scale = np.sqrt(np.diagonal(self.moments, axis1=1, axis2=2))
        root = self.root * np.expand_dims(scale, tuple(range(1, self.root.ndim - 1)))
        # Robust errors need no stated variance, so an undefined one gives way to a constant.
        defined = (whitening.diagonal_of(root) > 0).all(axis=(1, 2))
        plain = np.eye(scale.shape[1]) if root.ndim == 4 else 1.0
        root = np.where(np.expand_dims(defined, tuple(range(1, root.ndim))), root, plain)
        inverse, size = whitening.inverse_of(root), scale.shape[1]
        # Each set of equations has its own parameters and its own share of the components.
        shares = list(zip(np.eye(len(self.hats)), self.hats, strict=True))
        gradient = np.hstack([np.kron(share, hat.gradient) for share, hat in shares])
        loadings = np.hstack([np.kron(share, hat.loadings) for share, hat in shares])
        own = whitening.apply(root, loadings, transposed=True)
        design = flat(np.stack([whitening.apply(inverse, gradient), own]))
        scaled = flat(whitening.apply(root, self.loadings, transposed=True))
        variances = flat(root) ** 2 if size == 1 and root.ndim == 3 else None
        adjustment = clusters.prepare(scaled, design, groups.repeat(size), variances)
        return adjustment, flat(whitening.apply(inverse, self.residuals))

    def _implied(self, loadings: Array) -> Array:
        if loadings.shape[-1] == 1:
            return _spread(loadings, self.root, self.problem.algebra) * self.moments
        scaled = whitening.apply(self.root, loadings, transposed=True)
        return flat(scaled @ self.moments[:, None]) @ flat(scaled).mT


def _spread(loadings: Array, root: Array, algebra: Algebra) -> Array:
    """Return the covariance of the estimates if that of the residuals is root root^T."""
    if root.shape[1:] == loadings.shape[2:]:
        return algebra.gram(flat(loadings), flat(root))
    return algebra.gram(flat(whitening.apply(root, loadings, transposed=True)))


@np.errstate(all="ignore")
def expand(problem: Problem, point: Point) -> Influence:
    """Return the expansion of the problem's estimating equations about their solution `point`."""
    names = problem.mean_names
    block = equations.mean_block(problem, point, names)
    size, _, responses = block.residual.shape
    loadings, determined, rank, pulls = mean_loadings(problem, block)
    residuals = block.residual
    hats: tuple[Hat, ...] = (Hat(block.gradient, loadings),)
    root = whitening.root_of(equations.stated_variance(problem, block.trace, size), problem.active)
    inverse = whitening.inverse_of(root)
    standard = whitening.apply(inverse, residuals)
    count = equations.term_counts(problem, size)

    fixed = problem.estimator.dispersion
    spare = count - rank - len(problem.variance_names)
    spare = np.where(spare > 0, spare, np.nan)
    if not problem.estimator.by_variance or problem.estimator.instruments is not None:
        slopes, algebra = flat(whitening.apply(inverse, block.gradient)), problem.algebra
        standard = _without_estimation_error(standard, slopes, loadings, root, spare, algebra)
    pearson = np.vecdot(flat(standard), flat(standard)) / spare
    phi = pearson if fixed is None else np.full(size, fixed)
    moments = phi[:, None, None] * (np.eye(responses) if responses > 1 else 1.0)
    if problem.model.correlated:
        moments = standard.mT @ standard * (responses / spare)[:, None, None]

    if problem.variance_names:
        own = (*problem.variance_names, *([SCALE] if fixed is None else []))
        both = equations.variance_block(problem, point, (*own, *names))
        second = both._replace(gradient=both.gradient[:, : len(own)])
        direct, settled, _ = loadings_of(second, problem.algebra)
        # The stacked equations are triangular: an error in the mean's parameters moves V_k too.
        carried = flat(direct) @ flat(both.gradient[:, len(own) :]).mT
        through = -(carried @ flat(loadings)).reshape(direct.shape)
        kept = len(problem.variance_names)
        added = np.concatenate([through, direct], axis=3)[:, :kept]
        loadings = np.hstack([np.concatenate([loadings, 0 * loadings], axis=3), added])
        residuals = np.concatenate([residuals, second.residual], axis=2)
        hats += (Hat(second.gradient, direct),)
        root = np.concatenate([root, root**2], axis=2)
        standard = residuals / root
        moments = standard.mT @ standard * (responses / spare)[:, None, None]
        determined = np.concatenate([determined, settled[:, :kept]], axis=1)
        names, rank = (*names, *problem.variance_names), rank + kept
        pulls = None if pulls is None else np.hstack([pulls, -(carried @ pulls)[:, :kept]])
    spreads = root, moments, phi, pearson
    return Influence(problem, names, loadings, residuals, hats, *spreads, rank, determined, pulls)


def _without_estimation_error(
    standard: Array, gradient: Array, loadings: Array, root: Array, spare: Array, algebra: Algebra
) -> Array:
    """Return Pearson residuals that an inefficient estimator's own error does not inflate.

    With weights far from 1 / V_k, the fit can miss a term of small variance by many times its
    standard deviation. For the unweighted CLSE of a PCR model that multiplies the Pearson sum many
    times over. Where its expected inflation passes a tenth, the part of the residuals that the
    parameters could explain is taken out, which leaves n - p degrees of freedom exactly.
    `gradient` is standardised as the residuals are.
    """
    misses = np.vecdot(flat(algebra.gram(gradient)), flat(_spread(loadings, root, algebra)))
    inflated = (misses > gradient.shape[1] + 0.1 * spare) & np.isfinite(misses)
    if not inflated.any():
        return standard
    triangle, target, _ = steps.triangle(gradient, flat(standard), algebra)
    norms = steps.lengths(triangle.mT)
    step, _ = steps.gauss_newton(triangle, target, steps.scales(norms, norms > 0), algebra)
    rest = standard - np.vecmat(step, gradient).reshape(standard.shape)
    return rest if inflated.all() else np.where(inflated[:, None, None], rest, standard)


def mean_loadings(problem: Problem, block: Block) -> tuple[Array, NDArray[np.bool_], Array, Any]:
    """Do `loadings_of` under any penalty, whose own loadings come last.

    The rank is then the effective number of parameters.
    """
    if problem.penalty is None:
        return *loadings_of(block, problem.algebra), None
    gradient = flat(whitening.apply(block.whitener, block.gradient))
    size, root = gradient.shape[1], problem.penalty.root(problem.mean_names)
    both = np.dstack([gradient, np.broadcast_to(root, (len(gradient), size, size))])
    inverse, determined, rank = steps.pseudo_inverse(both)
    own, pulls = inverse[..., :-size].reshape(block.gradient.shape), inverse[..., -size:]
    spent = rank - np.vecdot(pulls, root).sum(axis=1)
    return whitening.apply(block.whitener, own, transposed=True), determined, spent, pulls


def loadings_of(
    block: Block, algebra: Algebra
) -> tuple[Array, NDArray[np.bool_], NDArray[np.int64]]:
    """Return A^-1 a_k where A determines it, which parameters that fixes, and the rank of A."""
    gradient = flat(whitening.apply(block.whitener, block.gradient))
    if block.instruments is None:
        inverse, determined, rank = steps.pseudo_inverse(gradient, algebra)
    else:
        basis = equations.projection(block)
        inverse, determined, rank = steps.pseudo_inverse(gradient @ basis.mT)
        inverse = inverse @ basis
    inverse = inverse.reshape(block.gradient.shape)
    return whitening.apply(block.whitener, inverse, transposed=True), determined, rank
