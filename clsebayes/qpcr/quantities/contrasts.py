"""Wells, samples, their copies and their ratios, all as contrasts of log starting quantities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.quantities.mixture import Mixture, satterthwaite
from clsebayes.qpcr.quantities.uncertainty import Quantities

Group = tuple[int, ...]
"""One well, or the replicate wells of a sample, by position in their target."""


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
