"""Wells, samples and their ratios as contrasts of log starting quantities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.quantities.mixture import ONE_LAW, Mixture
from clsebayes.qpcr.quantities.uncertainty import Quantities

Group = tuple[int, ...]
"""One well, or the replicate wells of a sample, by position in their target."""


@dataclass(frozen=True)
class LogEstimate:
    """A logarithm, and the independent parts of its variance, each with its degrees of freedom.

    These are under the fitted replication law, and `laws` says what the others would change.
    """

    value: float
    parts: tuple[tuple[float, float], ...]
    laws: Mixture = ONE_LAW

    def plus(self, other: "LogEstimate", weight: float) -> "LogEstimate":
        """Add a multiple of an independent estimate."""
        parts = tuple((weight**2 * variance, freedom) for variance, freedom in other.parts)
        laws = self.laws.plus(other.laws, weight)
        return LogEstimate(self.value + weight * other.value, self.parts + parts, laws)

    def interval(self, prob: float) -> tuple[float, float, float]:
        """Return the quantity and its interval, on Satterthwaite's degrees of freedom."""
        total = sum(variance for variance, _ in self.parts)
        ends = np.zeros(3)
        if total > 0:
            freedom = 1 / sum((variance / total) ** 2 / count for variance, count in self.parts)
            ends = self.laws.ends(total, max(freedom, 1.0), prob)
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp(self.value + ends).tolist()
        return value, lower, upper


def contrast(
    quantities: Quantities, terms: Sequence[tuple[Group, float]], offset: float = 0.0
) -> LogEstimate:
    """Estimate a weighted sum of the groups' mean log quantities.

    The scatter of replicates holds what no single curve shows, such as pipetting. It stands in for
    the wells' own variance where it is the larger.
    """
    merged: dict[Group, float] = {}
    for group, weight in terms:
        merged[group] = merged.get(group, 0.0) + weight
    weights, single = np.zeros((2, len(quantities.log_f0)))
    parts = []
    for group, weight in merged.items():
        wells, count = list(group), len(group)
        weights[wells] += weight / count
        if count == 1:
            single[wells] += weight
        else:
            scatter = max(quantities.log_f0[wells].var(ddof=1), quantities.own[wells].mean())
            parts.append((float(weight**2 * scatter / count), count - 1.0))
    common = quantities.common_variance(weights)
    modelled = float(single**2 @ (quantities.own + quantities.unseen)) + common
    parts.append((max(modelled, 0.0), float(quantities.freedom[0])))
    laws = quantities.under_laws(weights @ quantities.lever, weights @ quantities.cq, common)
    return LogEstimate(float(weights @ quantities.log_f0) + offset, tuple(parts), laws)


def with_branching(quantities: Quantities, efficiency: float, copies: Floats) -> Quantities:
    """Add the variance of the log of a Galton-Watson limit, (1 - p) / ((1 + p) N_0)."""
    added = (2 - efficiency) / (efficiency * copies.clip(min=1))
    unseen = (quantities.unseen - added).clip(min=0)
    return replace(quantities, own=quantities.own + added, unseen=unseen)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Log copies are log f0 plus `offset`, less the log f0 of each group times its weight.

    `variance` is that of the offset: what the groups hold is not quite what is stated.
    """

    offset: float
    weights: Mapping[Group, float]
    variance: float = 0.0

    @classmethod
    def from_copies(cls, copies: Mapping[Group, float]) -> "Calibration":
        """Calibrate on groups that count equally. A lone well's own count is Poisson."""
        weight = 1 / len(copies)
        lone = sum(1 / each for group, each in copies.items() if len(group) == 1)
        offset = float(np.mean(np.log(list(copies.values()))))
        return cls(offset, dict.fromkeys(copies, weight), weight**2 * lone)

    def copies(self, quantities: Quantities) -> Floats:
        """Return the estimated copies in each well."""
        log_f0 = quantities.log_f0
        level = sum(weight * log_f0[list(group)].mean() for group, weight in self.weights.items())
        return np.exp(log_f0 + self.offset - level)

    def estimate(self, quantities: Quantities, group: Group) -> LogEstimate:
        """Return the log copies of a group."""
        terms = [(group, 1.0), *((each, -weight) for each, weight in self.weights.items())]
        result = contrast(quantities, terms, self.offset)
        return result.plus(LogEstimate(0.0, ((self.variance, 1e6),)), 1.0)
