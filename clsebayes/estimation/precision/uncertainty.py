"""What a fit needs to know of its own precision, whichever way it was estimated."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from clsebayes.models.evaluation.terms import Array

TRUSTING = ("model", "hessian", "opg")
"""The covariances that trust the stated variance or law. The others are robust."""


class Satterthwaite(Protocol):
    """Degrees of freedom that differ among contrasts, as where few groups set a variance."""

    def degrees(self, contrasts: Array | None = None) -> Array:
        """Return those of each row of `contrasts`, or of each parameter, for each replicate."""

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return k and d such that k Q / q is about F(q, d), for one fit's Wald statistic Q."""


class Uncertainty(Protocol):
    """Met by `Influence` for estimating equations, and by `ObservedInformation` for a likelihood.

    Every array has the replicates along its first axis.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters along the second axis of the arrays."""

    @property
    def determined(self) -> NDArray[np.bool_]:
        """Whether the data tell each parameter apart."""

    @property
    def dispersion(self) -> Array:
        """phi."""

    def covariance(self, kind: str) -> Array:
        """Return the covariance of the estimates, with NaN for one that has none."""

    def degrees_of_freedom(self, kind: str) -> Array:
        """Return those of the t quantiles that go with that covariance: the least, if several."""

    def satterthwaite(self, kind: str) -> Satterthwaite | None:
        """Return what gives each contrast its own degrees of freedom, or None if all share them."""

    def effective_terms(self) -> Array:
        """Return for each parameter how many equal terms would inform it as evenly."""
