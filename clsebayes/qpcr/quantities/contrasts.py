"""Wells, samples, their copies and their ratios, all as contrasts of log starting quantities.

Their intervals carry the doubt about the replication law, or about departures.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.quantities.uncertainty import Quantities

Group = tuple[int, ...]
"""One well, or the replicate wells of a sample, by position in their target."""
# Bounds the work for a ratio that is normalized to many targets.
_MOST_PARTS = 500


def satterthwaite(variances: Floats, freedoms: Floats) -> Floats:
    """Return the degrees of freedom of sums of independent variances, which are on axis 0."""
    shares = (variances + 1e-300) / (variances + 1e-300).sum(axis=0)
    return 1 / (shares**2 / freedoms).sum(axis=0).clip(1e-6, 1)


@dataclass(frozen=True, eq=False)
class Mixture:
    """What each part would make of some estimates. The first part gives the estimates.

    A part is a replication law or, with standards, a size of the samples' departures.

    Attributes
    ----------
    weight
        The probability of each part.
    value, variance, known
        On (estimate, part). `variance` is estimated from the wells. `known` is not, so has no t.
    freedom
        The degrees of freedom of each estimate's `variance`.
    """

    weight: Floats
    value: Floats
    variance: Floats
    known: Floats
    freedom: Floats

    def plus(self, other: "Mixture", factor: float) -> "Mixture":
        """Add a multiple of independent estimates, under every pair of parts."""
        weight = np.outer(self.weight, other.weight).ravel()
        value, variance, known = (
            (mine[:, :, None] + theirs[:, None]).reshape(len(mine), -1)
            for mine, theirs in (
                (self.value, factor * other.value),
                (self.variance, factor**2 * other.variance),
                (self.known, factor**2 * other.known),
            )
        )
        if len(weight) > _MOST_PARTS:
            # Evenly spaced quantiles keep the tails, which the likeliest pairs alone would lack.
            levels = (np.arange(_MOST_PARTS) + 0.5) / _MOST_PARTS
            orders = np.argsort(variance + known, axis=1)
            kept = np.array([np.r_[0, x[weight[x].cumsum().searchsorted(levels)]] for x in orders])
            parts = np.array([value, variance, known])
            value, variance, known = np.take_along_axis(parts, kept[None], axis=2)
            weight = np.r_[0, np.full(_MOST_PARTS, 1 / _MOST_PARTS)]
        variances = np.array([self.variance[:, 0], factor**2 * other.variance[:, 0]])
        freedom = satterthwaite(variances, np.array([self.freedom, other.freedom]))
        return Mixture(weight, value, variance, known, freedom)

    def intervals(self, prob: float) -> Floats:
        """Return the estimates, their lower ends and their upper ends, on the first axis.

        The ends are quantiles of the mixture, so an interval reaches further on the side where
        the others lie. Each part is a normal, stretched to the width of its t interval.
        """
        tails = np.array([[1 - prob], [1 + prob]]) / 2
        stretch = stdtrit(self.freedom[:, None], tails[1]) / ndtri(tails[1])
        deviation = np.sqrt(self.variance.clip(min=1e-30) * stretch**2 + self.known.clip(min=0))
        by_part = self.value + ndtri(tails)[..., None] * deviation
        end, step = by_part.min(axis=-1), np.ptp(by_part, axis=-1)
        for _ in range(24):
            step /= 2
            below = ndtr(((end + step)[..., None] - self.value) / deviation) @ self.weight
            end += step * (below < tails)
        estimate = self.value[:, 0]
        return np.array([estimate, np.minimum(end[0], estimate), np.maximum(end[1], estimate)])

    def exponentials(self, prob: float) -> Floats:
        """Return `intervals` for the quantities of which these are the logs."""
        with np.errstate(over="ignore"):
            return np.exp(self.intervals(prob))


@dataclass(frozen=True, eq=False)
class Reference:
    """What a log f0 is measured against: add `offset`, and take off each group's times its weight.

    `variance` is that of the offset: what the groups hold is not quite what is stated.
    """

    weights: Mapping[Group, float] = field(default_factory=dict)
    offset: float = 0.0
    variance: float = 0.0

    def copies(self, quantities: Quantities) -> Floats:
        """Return the estimated copies in each well."""
        log_f0 = quantities.log_f0
        level = sum(weight * log_f0[list(group)].mean() for group, weight in self.weights.items())
        return np.exp(log_f0 + self.offset - level)

    def contrasts(self, quantities: Quantities, groups: Sequence[Group]) -> Mixture:
        """Estimate the mean log quantity of each of one target's groups, against this reference."""
        listed = list(dict.fromkeys([*self.weights, *groups]))
        place = {group: at for at, group in enumerate(listed)}
        counts = np.array([len(group) for group in listed])
        wells, starts = np.concatenate(listed), counts.cumsum() - counts
        # On (contrast, term). A group that is part of the reference is one term, and not two.
        terms = np.tile(np.arange(len(self.weights) + 1), (len(groups), 1))
        terms[:, -1] = [place[group] for group in groups]
        weights = np.tile([*(-weight for weight in self.weights.values()), 1.0], (len(groups), 1))
        inside = np.flatnonzero(terms[:, -1] < len(self.weights))
        weights[inside, terms[inside, -1]] += 1
        weights[inside, -1] = 0

        def means(by_well: Floats) -> Floats:
            return (np.add.reduceat(by_well[wells], starts).T / counts).T

        def combined(by_well: Floats) -> Floats:
            return np.einsum("ct,ct...->c...", weights, means(by_well)[terms])

        # The scatter of replicates holds what no single curve shows, such as pipetting. It stands
        # in for the expected variance where it is the larger, and has only its own freedom there.
        log_f0, spare = quantities.log_f0, (counts - 1).clip(min=1)
        expected = means(quantities.own + quantities.unseen)
        scatter = np.maximum((means(log_f0**2) - means(log_f0) ** 2) * counts / spare, expected)
        backed = expected / (scatter + 1e-300)
        freedom = 1 / (backed / (spare + quantities.unseen_freedom) + (1 - backed) / spare)
        parts, single = weights**2 * (scatter / counts)[terms], counts[terms] == 1

        loading, cross = combined(quantities.loadings), combined(quantities.cross)
        common = (loading * (loading @ quantities.shared[0] + 2 * cross)).sum(axis=1)
        modelled, ones = ((parts * single).sum(axis=1) + common).clip(min=0), np.ones(len(groups))
        variances = np.array([*(parts * ~single).T, modelled, self.variance * ones])
        freedoms = np.array([*freedom[terms].T, quantities.freedom[0] * ones, np.inf * ones])

        efficiency, lever = quantities.efficiency[0], combined(quantities.lever)[:, None]
        extra = np.zeros((len(groups), len(efficiency)))
        known = extra + combined(quantities.cq)[:, None] ** 2 * quantities.early[0]
        if quantities.departures:
            known += quantities.departures.variances(wells[starts][terms], weights, lever)
        else:
            # The variance of another law's efficiency takes the place of the fitted law's.
            through = lever**2 * quantities.efficiency_variance[0] / efficiency**2
            extra[:, 1:] = through[:, 1:] - np.minimum(through[:, :1], common[:, None])
        return Mixture(
            quantities.weight[0],
            combined(log_f0)[:, None] + self.offset + lever * np.log(efficiency / efficiency[0]),
            variances.sum(axis=0)[:, None] + extra,
            known,
            satterthwaite(variances, freedoms),
        )
