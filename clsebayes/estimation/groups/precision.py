"""The covariance of a fit with random effects, and the degrees of freedom that few levels leave."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from clsebayes.errors import OptionError, check_choice
from clsebayes.estimation.groups.approximation import Approximation, Sensitivity
from clsebayes.estimation.groups.design import Design
from clsebayes.estimation.groups.linear import Rotated
from clsebayes.estimation.groups.spreads import Spreads
from clsebayes.estimation.precision import clusters
from clsebayes.estimation.precision.clusters import CLUSTER, Clusters
from clsebayes.estimation.precision.influence import COVARIANCES
from clsebayes.estimation.precision.uncertainty import Satterthwaite
from clsebayes.models import refusals
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import spreads_of

SpreadTest = Callable[[str, float], float]
"""From a correlation, or the levels' own part of a spread, and a value to the likelihood ratio."""

DISPERSION = "dispersion"
_MOST_SHARED = 0.75
"""The largest share of the information on the variances that estimating beta may use up."""


@dataclass(frozen=True, eq=False)
class MixedPrecision:
    """The precision of a fit with random effects, and the linear mixed model behind it.

    Attributes
    ----------
    every, model
        The mean's parameters, the other parameters, the spreads and the dispersion, whether or not
        they are estimated; and their covariance if the model is right.
    approximation, spreads, sensitivity
        The linear model, the variances at which the errors are taken, and its slopes in them.
    own_errors, carry_over_errors
        The standard errors of the spreads without the carry-over, by name; and of the carry-over.
    sampling, bias
        What the paths' first values add to the covariance of the mean's parameters; and the bias
        that a lag leaves in those, whose square is added too.
    sandwich
        The cluster covariance of an integrated likelihood, which is None for a linearised one.
    """

    names: tuple[str, ...]
    dispersion: Array
    every: tuple[str, ...]
    model: Array
    design: Design
    approximation: Approximation
    spreads: Spreads
    sensitivity: Sensitivity
    own_errors: dict[str, float]
    carry_over_errors: Array
    sampling: Array
    bias: Array
    sandwich: Array | None = None
    loglik: Array | None = None

    def of(self, names: Collection[str]) -> Array:
        """Return the part of `model` for some of `every` parameter."""
        places = [self.every.index(name) for name in names]
        return self.model[np.ix_(places, places)]

    @property
    def data(self) -> Rotated:
        """The data of the linear model."""
        return self.approximation.data(tuple(self.spreads.others))

    @cached_property
    def _places(self) -> Array:
        return np.array([self.every.index(name) for name in self.names], dtype=int)

    @cached_property
    def determined(self) -> NDArray[np.bool_]:
        """Whether the data tell each parameter apart."""
        determined, size = self.model.diagonal() > 0, len(self.design.names)
        determined[:size] = self.data.determined[:size]
        return determined[None, self._places]

    def covariance(self, kind: str) -> Array:
        """Return the covariance of the estimates, of shape (1, parameter, parameter).

        "cluster" is CR2 with the mixed model as its working covariance or, where the likelihood is
        integrated, the sandwich of the groups' scores.
        """
        size, covariance = len(self.design.names), self.model.copy()
        if self._is_cluster(kind):
            prepared, residuals = self._clusters
            covariance[:size], covariance[:, :size] = 0.0, 0.0
            covariance[:size, :size] = prepared.covariance(prepared.moves(residuals))[0]
            if self.sandwich is not None:
                covariance[:size, :size] = self.sandwich + 0 * covariance[:size, :size]
        covariance[:size, :size] += self.sampling + np.outer(self.bias, self.bias)
        known = self.determined[0]
        covariance = covariance[np.ix_(self._places, self._places)]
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
    @np.errstate(all="ignore")
    def pearson(self) -> tuple[float, int]:
        """The dispersion if it is estimated, and the degrees of freedom within the levels."""
        spare, freed = self.data.count - self.data.reached, self.spreads
        if spare:
            model = replace(self.approximation, estimated=True)
            freed = model.maximise(freed, restricted=True, tolerance=1e-3).spreads
        return float(freed.noise), spare

    @cached_property
    def sizes(self) -> list[int]:
        """The number of each factor's levels that inform its effects."""
        sizes = [len(np.unique(levels.codes)) for levels in self.design.incidence.levels]
        sizes[self.data.lead] = int(self.data.effects.any(axis=(0, 1)).sum())
        return sizes

    @np.errstate(all="ignore")
    def model_degrees(self, contrasts: Array) -> Array:
        """Return 2 v^2 / Var(v), for the variance v of each contrast of the mean's parameters.

        An integrated likelihood puts v too low where the levels are few. Its degrees of freedom are
        cut until a 95% interval is as long as it would be at the restricted variances.
        """
        size, known = len(self.design.names), self.sensitivity
        slopes = np.vecdot(contrasts @ known.covariance[:, :size, :size], contrasts).T
        variance = np.vecdot(contrasts @ known.centre[:size, :size], contrasts)
        added = np.vecdot(contrasts @ self.sampling, contrasts)
        spread = np.vecdot(slopes, slopes) + 2 * added**2 / (self.sizes[self.design.carrier] - 1)
        inverse = spread / (2 * (variance + added) ** 2)
        if self.sandwich is not None:
            inverse += 0.4 * np.log1p(np.maximum(slopes @ known.restriction / variance, 0.0))
        return np.maximum(1 / inverse, 1.0)

    @cached_property
    def most_degrees(self) -> Array:
        """By parameter, those beyond the mean: the observations', or one less than the levels."""
        within, most = self.data.count - max(self.sizes), dict[str, float]()
        for grouping, size in zip(self.design.groupings, self.sizes, strict=True):
            most |= {parameter.name: size - 1 for parameter in grouping.parameters}
        most |= dict.fromkeys(self.design.names, np.inf)
        return np.array([most.get(name, max(within, 1)) for name in self.names], dtype=float)

    def _is_cluster(self, kind: str) -> bool:
        check_choice("covariance", kind, COVARIANCES)
        if kind not in ("model", CLUSTER):
            raise OptionError(
                f"The covariance {kind!r} takes the observations as independent, and random "
                "effects make those of a group alike. Use cov='cluster', the robust one here."
            )
        refusals.check([*self.design.features, *[refusals.Feature.CLUSTER] * (kind == CLUSTER)])
        return kind == CLUSTER

    @cached_property
    def _clusters(self) -> tuple[Clusters, Array]:
        fit, data = self.approximation.fit(self.spreads), self.data
        width, columns, size = data.between.shape
        rows = np.vstack([data.within, fit.between[0].transpose(2, 0, 1).reshape(-1, columns)])
        design = (rows[:, :-1] @ fit.root[0]).T[None]
        prepared = clusters.prepare(
            (data.basis @ fit.root[0])[: len(self.design.names)] @ design,
            np.stack([design, design]),
            np.append(data.incidence.levels[0].codes, np.arange(size).repeat(width)),
        )
        return prepared, rows[None, :, -1] - fit.standardised @ design[0]


def of_linear_model(
    design: Design, model: Approximation, spreads: Spreads, carry_over: Array
) -> MixedPrecision:
    """Return the precision of generalised least squares, and of the variances, at `spreads`."""
    fit, known, size = model.fit(spreads), model.sensitivity(spreads), len(design.names)
    root = fit.data.basis @ fit.root[0] * np.sqrt(spreads.noise)
    if design.lagged:
        # A lagged response competes with the effects to explain a path's level, so the two are not
        # orthogonal as they are for fixed covariates.
        norms = np.linalg.norm(root, axis=1) + 1e-300
        pulls = known.coefficients / norms @ np.linalg.pinv(np.nan_to_num(root / norms[:, None])).T
        shares, directions = np.linalg.eigh(pulls.T @ pulls)
        root = root @ directions / np.sqrt(1 - np.clip(shares, 0, _MOST_SHARED))
    carry_over_errors = np.linalg.norm(root[size:], axis=1).reshape(carry_over.shape)

    parameters, others = spreads_of(design.groupings), len(design.others)
    names = (*design.names, *(x.name for x in (*design.others, *parameters)))
    slopes, alone = known.variances.T, np.zeros((1, *carry_over.shape))
    own = spread_slopes(design, design.variances(spreads.trial(None), alone)[0], slopes[others:-1])
    sampled = np.vecdot(carry_over, carry_over) * np.sqrt(2 / design.baseline.levels.size)
    carried = np.hypot(2 * np.linalg.norm(carry_over * carry_over_errors, axis=1), sampled)
    places = [names.index(name) - size for name in design.groupings[design.carrier].spreads]
    slopes = np.column_stack([slopes, np.eye(len(slopes))[:, places] * carried])
    variances = design.variances(spreads.trial(None), carry_over[None])[0]
    slopes[others:-1] = spread_slopes(design, variances, slopes[others:-1])
    return MixedPrecision(
        names,
        spreads.noise[None],
        (*names, DISPERSION),
        block_diag(root[:size] @ root[:size].T, slopes @ slopes.T),
        design,
        model,
        spreads,
        known,
        dict(zip((x.name for x in parameters), np.linalg.norm(own, axis=1), strict=True)),
        carry_over_errors,
        np.zeros((size, size)),
        np.zeros(size),
    )


def spread_slopes(design: Design, variances: Array, slopes: Array) -> Array:
    """Turn the slopes of `Design.variances` into those of `Design.spreads`, finite even at 0.

    They are in coordinates whose covariance is the identity. No correlation gets a larger error
    than a uniform one has.
    """
    errors = np.linalg.norm(slopes, axis=1)
    of_spread = 0.5 / np.sqrt(np.maximum(variances, errors / 4) + 1e-300)
    of_correlation = 1 / np.maximum(errors * np.sqrt(3), 1.0)
    deviations = [parameter.lower == 0 for parameter in spreads_of(design.groupings)]
    return slopes * np.where(deviations, of_spread, of_correlation)[:, None]


@dataclass(frozen=True, eq=False)
class _Degrees:
    """Satterthwaite's degrees of freedom, of which a contrast beyond the mean may have fewer."""

    precision: MixedPrecision
    cluster: Clusters | None

    def _of_mean(self, contrasts: Array) -> Array:
        names = np.array(self.precision.names)[:, None]
        return contrasts @ (names == np.array(self.precision.design.names))

    @np.errstate(all="ignore")
    def degrees(self, contrasts: Array | None = None) -> Array:
        known = self.precision
        contrasts = np.eye(len(known.names)) if contrasts is None else contrasts
        mean = self._of_mean(contrasts)
        degrees = self.cluster.degrees(mean)[0] if self.cluster else known.model_degrees(mean)
        most = np.where(contrasts != 0, known.most_degrees, np.inf).min(axis=1)
        return np.where(np.isinf(most), degrees, np.fmin(degrees, most))[None]

    def joint(self, contrasts: Array) -> tuple[float, float]:
        if self.cluster and not contrasts[:, np.isfinite(self.precision.most_degrees)].any():
            return self.cluster.joint(self._of_mean(contrasts))
        # Uncorrelated contrasts give independent t statistics, whose squares are matched in mean.
        covariance = contrasts @ np.nan_to_num(self.precision.covariance("model")[0]) @ contrasts.T
        errors = np.sqrt(np.diagonal(covariance))
        directions = np.linalg.eigh(covariance / np.outer(errors, errors))[1]
        degrees = self.degrees(directions.T / errors @ contrasts)[0]
        if degrees.min() <= 2:
            return 1.0, float(degrees.min())
        excess = np.mean(2 / (degrees - 2))
        return 1.0, float(2 + 2 / excess) if excess else np.inf
