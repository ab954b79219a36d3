"""The covariance of a fit with random effects, and the degrees of freedom that few groups leave."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from clsebayes.errors import OptionError, check_choice
from clsebayes.estimation.groups import linear
from clsebayes.estimation.groups.linear import Weighted
from clsebayes.estimation.precision import clusters
from clsebayes.estimation.precision.clusters import CLUSTER, Clusters
from clsebayes.estimation.precision.influence import COVARIANCES
from clsebayes.estimation.precision.uncertainty import Satterthwaite
from clsebayes.models.evaluation.terms import Array

_MOST_SHARED = 0.75
"""The largest share of the information on the variances that estimating beta may use up."""


@dataclass(frozen=True, eq=False)
class MixedPrecision:
    """The precision of the linearised mixed model at its restricted (REML) variances.

    Maximum likelihood puts a spread too low when the groups are few, so the errors do not use it.
    The parameters are the mean's, then those of the variance alone, and then the spreads.

    Attributes
    ----------
    fit
        The model, whose coefficients are the mean's parameters and then the carry-over.
    free
        Which of its variances are estimated.
    groups
        The group of each of its rows.
    carry_over
        See `RandomEffects`.
    sampling
        What the groups' first values add to the covariance of the mean's parameters.
    others
        The covariance of the parameters that only the variance uses.
    """

    names: tuple[str, ...]
    dispersion: Array
    fit: Weighted
    free: NDArray[np.bool_]
    groups: NDArray[np.int64]
    carry_over: Array
    sampling: Array
    others: Array

    @cached_property
    def determined(self) -> NDArray[np.bool_]:
        """Whether the data tell each parameter apart."""
        mean = self.fit.data.determined[: len(self.sampling)]
        rest = np.append(np.diagonal(self.others), np.diagonal(self._of_variances)[:-1])
        return np.append(mean, rest > 0)[None]

    def covariance(self, kind: str) -> Array:
        """Return the covariance of the estimates, of shape (1, parameter, parameter).

        "model" is that of generalised least squares, plus the error that the estimated variances
        pass on to it. "cluster" is CR2 with the mixed model as its working covariance.
        """
        size, covariance = len(self.sampling), np.zeros((len(self.names),) * 2)
        if self._is_cluster(kind):
            found, residuals = self._clusters
            mean = found.covariance(found.moves(residuals))[0]
        else:
            mean = self._of_coefficients[:size, :size]
        covariance[:size, :size] = mean + self.sampling
        last = size + len(self.others)
        covariance[size:last, size:last] = self.others
        total = self.fit.variances[:-1] + (self.carry_over**2).sum(axis=1)
        square = np.diagonal(self._of_variances)[:-1] + 4 * np.vecdot(
            self.carry_over**2, self.carry_over_errors**2
        )
        covariance[last:, last:] = np.diag(_root_errors(total, square) ** 2)
        known = self.determined[0]
        return np.where(known[:, None] & known, covariance, np.nan)[None]

    def degrees_of_freedom(self, kind: str) -> Array:
        """Return the least of the parameters' degrees of freedom."""
        return np.fmin.reduce(self.satterthwaite(kind).degrees(), axis=1)

    def satterthwaite(self, kind: str) -> Satterthwaite:
        """Return what gives each contrast its own degrees of freedom."""
        return _Degrees(self, self._clusters[0] if self._is_cluster(kind) else None)

    def effective_terms(self) -> Array:
        """Return NaN: observations of one group do not inform the estimates independently."""
        return np.full((1, len(self.names)), np.nan)

    @cached_property
    def pearson(self) -> tuple[float, int]:
        """The dispersion if it is estimated, and the degrees of freedom within the groups."""
        data = self.fit.data
        freed = linear.maximise(data, self.fit.variances, np.ones_like(self.free), restricted=True)
        return float(freed.variances[-1]), data.count - data.reached

    def spread_profile(self, index: int, spread: float) -> float:
        """Return the rise in the restricted deviance if one effect's own part has this `spread`."""
        start, others = self.fit.variances.copy(), self.free.copy()
        start[index], others[index] = spread**2, False
        held = linear.maximise(self.fit.data, start, others, restricted=True, slack=1e-6)
        return held.deviance - self.fit.deviance

    @property
    def spread_errors(self) -> Array:
        """The standard errors of the spreads, without the carry-over."""
        return _root_errors(self.fit.variances[:-1], np.diagonal(self._of_variances)[:-1])

    @property
    def carry_over_errors(self) -> Array:
        """The standard errors of `carry_over`."""
        variances = np.diagonal(self._of_coefficients)[len(self.sampling) :]
        return np.sqrt(variances).reshape(self.carry_over.shape)

    @np.errstate(all="ignore")
    def model_degrees(self, contrasts: Array) -> Array:
        """Return 2 v^2 / Var(v), for the variance v of each contrast of the mean's parameters."""
        white = contrasts @ self._root[: len(self.sampling)]
        slopes = np.vecdot(white @ self.fit.scoring.shares, white).T
        added = np.vecdot(contrasts @ self.sampling, contrasts)
        spread = np.vecdot(slopes @ self._of_variances, slopes) + 2 * added**2 / (self.size - 1)
        return np.maximum(2 * (np.vecdot(white, white) + added) ** 2 / spread, 1.0)

    @property
    def size(self) -> int:
        """The number of groups that inform the effects."""
        return int(self.fit.data.effects.any(axis=(1, 2)).sum())

    def _is_cluster(self, kind: str) -> bool:
        check_choice("covariance", kind, COVARIANCES)
        if kind not in ("model", CLUSTER):
            raise OptionError(
                f"The covariance {kind!r} takes the observations as independent, and random "
                "effects make those of a group alike. Use cov='cluster', the robust one here."
            )
        return kind == CLUSTER

    @cached_property
    def _root(self) -> Array:
        return self.fit.data.basis @ self.fit.root

    @cached_property
    def _of_variances(self) -> Array:
        return linear.inverse(self.fit.scoring.information, self.free)

    @cached_property
    def _of_coefficients(self) -> Array:
        """The inverse information with the variances unknown.

        A lagged response competes with the effects to explain a group's level, so the two are not
        orthogonal as they are for fixed covariates.
        """
        pulls = self.fit.scoring.pulls
        shares, directions = np.linalg.eigh(pulls.T @ self._of_variances @ pulls)
        root = self._root @ directions / np.sqrt(1 - np.clip(shares, 0, _MOST_SHARED))
        return root @ root.T

    @cached_property
    def _clusters(self) -> tuple[Clusters, Array]:
        fit = self.fit
        reached = np.arange(len(fit.between)).repeat(fit.between.shape[1])
        within = fit.data.within / np.sqrt(fit.variances[-1])
        rows = np.vstack([within, fit.between.reshape(len(reached), -1)])
        design = (rows[:, :-1] @ fit.root).T[None]
        found = clusters.prepare(
            self._root[: len(self.sampling)] @ design,
            np.stack([design, design]),
            np.append(self.groups, reached),
        )
        return found, (rows @ np.append(-fit.coefficients, 1.0))[None]


def _root_errors(variances: Array, squared_errors: Array) -> Array:
    """Return the errors of the roots of variances by the delta method, kept finite near 0."""
    errors = np.sqrt(squared_errors)
    return errors / (2 * np.sqrt(np.maximum(variances, errors / 4)) + 1e-300)


@dataclass(frozen=True, eq=False)
class _Degrees:
    """Satterthwaite's degrees of freedom. A contrast beyond the mean has the groups' less one."""

    precision: MixedPrecision
    cluster: Clusters | None

    @np.errstate(all="ignore")
    def degrees(self, contrasts: Array | None = None) -> Array:
        known, size = self.precision, len(self.precision.sampling)
        contrasts = np.eye(len(known.names)) if contrasts is None else contrasts
        mean = contrasts[:, :size]
        found = self.cluster.degrees(mean)[0] if self.cluster else known.model_degrees(mean)
        others = contrasts[:, size : size + len(known.others)].any(axis=1)
        found = np.where(others, np.fmin(found, known.fit.data.count - known.size), found)
        spreads = contrasts[:, size + len(known.others) :].any(axis=1)
        return np.where(spreads, np.fmin(found, known.size - 1), found)[None]

    def joint(self, contrasts: Array) -> tuple[float, float]:
        size = len(self.precision.sampling)
        if self.cluster and not contrasts[:, size:].any():
            return self.cluster.joint(contrasts[:, :size])
        # Uncorrelated contrasts give independent t statistics, whose squares are matched in mean.
        covariance = contrasts @ np.nan_to_num(self.precision.covariance("model")[0]) @ contrasts.T
        errors = np.sqrt(np.diagonal(covariance))
        directions = np.linalg.eigh(covariance / np.outer(errors, errors))[1]
        each = self.degrees(directions.T / errors @ contrasts)[0]
        if each.min() <= 2:
            return 1.0, float(each.min())
        excess = np.mean(2 / (each - 2))
        return 1.0, float(2 + 2 / excess) if excess else np.inf
