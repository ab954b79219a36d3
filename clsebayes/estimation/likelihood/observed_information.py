"""The covariances of a maximum likelihood estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from clsebayes.errors import check_choice
from clsebayes.estimation import equations
from clsebayes.estimation.precision import clusters
from clsebayes.estimation.precision.clusters import CLUSTER, Clusters
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.terms import Array

_COVARIANCES = ("model", "hessian", "opg", "robust", "hc0", "hc1", "hc2", "hc3", CLUSTER)
_POWERS = {"hc2": 0.5, "hc3": 1.0}


@dataclass(frozen=True, eq=False)
class ObservedInformation:
    """The curvature of a batch of log-likelihoods at their maxima, and the terms' scores there.

    A parameter on a bound has no error: it is left out of H, so that those of the others are given
    it. The arrays are scaled by `units`, which are 1 except for a parameter of extreme size.
    """

    problem: Problem
    names: tuple[str, ...]
    loglik: Array
    scores: Array  # s_k, on (replicate, name, term)
    design: Array  # g'_k / sqrt(V_k), on (replicate, name, residual), which gives the leverages h_k
    dispersion: Array
    unbounded: NDArray[np.bool_]  # whether each parameter's best value is infinite
    units: Array  # the slope of each parameter in its coordinate
    inverse: Array  # H^-1, where H is minus the Hessian, on (replicate, name, name)
    determined: NDArray[np.bool_]  # whether the data tell each parameter apart
    usable: NDArray[np.bool_]  # whether each has an error
    rank: NDArray[np.int64]  # the number of determined directions in the parameters

    @cached_property
    def count(self) -> NDArray[np.int64]:
        """The number of residuals."""
        return equations.term_counts(self.problem, len(self.rank))

    @np.errstate(all="ignore")
    def covariance(self, kind: str) -> Array:
        """Return the covariance, of shape (replicate, name, name); NaN where there is none.

        With J = sum s_k s_k^T, "model" and "hessian" are H^-1, "opg" is J^-1, and "robust" and
        "hc0" are H^-1 J H^-1. "hc1" scales J by n / (n - p), and "hc2" and "hc3" divide each of its
        terms by 1 - h_k and its square. "cluster" sums the scores by group, adjusted as in CR2.
        """
        check_choice("covariance", kind, _COVARIANCES)
        covariance = self.inverse
        if kind == "opg":
            covariance = self._inverse_outer_product()
        elif kind == CLUSTER:
            covariance = self._clusters.covariance(self._group_moves())
        elif kind not in ("model", "hessian"):
            moves, leverage = self.inverse @ self.scores, self._leverage()
            alone = leverage > 1 - 1e-9
            moves /= np.where(alone, 1.0, 1 - leverage)[:, None] ** _POWERS.get(kind, 0.0)
            covariance = moves @ moves.mT
            if kind == "hc1":
                covariance *= (self.count / (self.count - self.rank))[:, None, None]
            if alone.any():
                # A term that fixes a parameter alone has no score to learn its variance from.
                lone = np.repeat(alone, self.design.shape[2] // alone.shape[1], axis=1)
                moves = self.inverse @ self.design
                size = np.sqrt((moves * self.design).sum(axis=1, keepdims=True))
                moves = np.where(lone[:, None], moves / size, 0.0)
                covariance += moves @ moves.mT
        if penalty := self.problem.penalty:
            if kind not in ("model", "hessian"):
                pulls = self.inverse @ penalty.root(self.names)
                whole = self.inverse if kind == "opg" else covariance
                covariance = (
                    whole + (kind != "opg") * pulls @ pulls.mT / penalty.scale[:, None, None]
                )
            covariance = covariance + penalty.among(penalty.doubt, self.names)
        covariance = covariance * self.units[:, :, None] * self.units[:, None]
        return np.where(self.usable[:, :, None] & self.usable[:, None], covariance, np.nan)

    def degrees_of_freedom(self, kind: str) -> Array:
        """Return n - p for the small-sample kinds, "hc1" to "hc3", and otherwise infinity.

        The responses of a term share one score, so each has its share of n - p.
        """
        if kind == CLUSTER:
            return np.fmin.reduce(self._clusters.degrees(), axis=1)
        if kind in ("hc1", "hc2", "hc3"):
            responses = self.design.shape[2] // self.scores.shape[2]
            return np.where(self.count > self.rank, self.count - self.rank, np.nan) / responses
        return np.full(len(self.count), np.inf)

    def satterthwaite(self, kind: str) -> Clusters | None:
        """Return what gives each contrast its own degrees of freedom, or None if all share them."""
        return self._clusters if kind == CLUSTER else None

    @np.errstate(all="ignore")
    def effective_terms(self) -> Array:
        """Return for the mean's parameters how many equal terms would inform them as evenly."""
        shares = (self.inverse @ self.design) ** 2
        shares /= shares.sum(axis=2, keepdims=True)
        return np.where(self.usable & self.design.any(axis=2), 1 / (shares**2).sum(axis=2), np.nan)

    @np.errstate(all="ignore")
    def score_excess(self) -> tuple[Array, Array]:
        """Return each parameter's robust variance over the model's, and the ratio's error."""
        shares = (self.inverse @ self.scores) ** 2 / self.inverse.diagonal(0, 1, 2)[:, :, None]
        shares[~self.usable] = np.nan
        return shares.sum(axis=2), shares.std(axis=2) * np.sqrt(shares.shape[2])

    @cached_property
    @np.errstate(all="ignore")
    def _clusters(self) -> Clusters:
        """CR2 for the linearised mean. A parameter that is not in it is treated as an average."""
        used = self.scores.any(axis=1)
        groups = clusters.require_groups(self.problem.terms.groups, used.any(axis=0))
        even = used[:, None] / np.sqrt(used.sum(axis=1))[:, None, None]
        hat = [self.design, steps.pseudo_inverse(self.design)[0]]
        errors = np.sqrt(np.diagonal(self.inverse, axis1=1, axis2=2))[:, :, None]
        own = np.where(self.design.any(axis=2, keepdims=True), 0.0, errors * even)
        unit = np.sqrt(np.where(self.dispersion > 0, self.dispersion, 1.0))[:, None, None]
        design = [np.block([[x, 0 * own], [0 * x[:, :1], even]]) for x in hat]
        rows = np.append(groups.repeat(self.design.shape[2] // len(groups)), groups)
        return clusters.prepare(np.concatenate([unit * hat[1], own], 2), np.stack(design), rows)

    def _group_moves(self) -> Array:
        """Return H^-1 times each group's score, adjusted as residuals with that pull would be."""
        adjustment, groups = self._clusters, self.problem.terms.groups
        assert groups is not None
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        moves = np.add.reduceat(steps.finite(self.inverse @ self.scores).mT[:, order], starts, 1)
        units = steps.lengths(adjustment.loadings.mT)[:, None]
        units = np.where(units > 0, units, 1.0)
        in_mean = self.design.any(axis=2)[:, None]
        for chosen, rows in adjustment.blocks():
            plain, adjusted = adjustment.loadings[:, rows], adjustment.adjusted[:, rows]
            scaled = (plain * (in_mean / units)[:, None]).mT
            residuals = np.matvec(np.linalg.pinv(scaled, 1e-8), moves[:, chosen] / units)
            ratio = np.nan_to_num(steps.lengths(adjusted.mT) / steps.lengths(plain.mT))
            corrected = moves[:, chosen] + np.vecmat(residuals, adjusted - plain)
            moves[:, chosen] = np.where(in_mean, corrected, moves[:, chosen] * ratio)
        return moves

    def _leverage(self) -> Array:
        shares = np.sum(self.design * steps.pseudo_inverse(self.design)[0], axis=1)
        return shares.reshape(len(shares), self.scores.shape[2], -1).mean(axis=2)

    def _inverse_outer_product(self) -> Array:
        scale = np.sqrt(np.nan_to_num(np.diagonal(self.inverse, axis1=1, axis2=2)))[:, :, None]
        left, values, _ = np.linalg.svd(self.scores * scale, full_matrices=False)
        kept = values > 1e-7
        root = scale * left * np.where(kept, 1 / values, 0.0)[:, None]
        spanned = steps.lengths(left * kept[:, None]) > 1 - 1e-9
        return np.where(spanned[:, :, None] & spanned[:, None], root @ root.mT, np.nan)
