"""Whether another replication law fits a target's windows better."""

from dataclasses import dataclass

import numpy as np

from clsebayes.qpcr.alternation import Wells
from clsebayes.qpcr.laws import LAWS, ReplicationLaw, replication_law
from clsebayes.qpcr.pooling import ByWell, Flags, Floats
from clsebayes.qpcr.replication import fit_laws

# On the scale of a likelihood-ratio statistic: the 95% and 99.9% points of chi-squared(1).
DOUBT, _DECISIVE = 3.84, 10.83
# A rival has only to beat the fit, which it does long before it converges.
_STEPS = 8
# A rival that moves the efficiency by more rests on cycles that the windows do not show.
_LEAP = 0.25


@dataclass(frozen=True, eq=False)
class Rival(ByWell):
    """The best other law for each well's target.

    Attributes
    ----------
    evidence
        (n - p) log(S / S_rival) for the weighted sums of squares, less 2 for each extra parameter.
    """

    name: np.ndarray
    evidence: Floats
    efficiency: Floats

    def wins(self, efficiency: Floats) -> Flags:
        """Say whether the rival should replace a law that gave `efficiency`."""
        return (self.evidence > _DECISIVE) & (np.abs(self.efficiency - efficiency) < _LEAP)


def best_rival(wells: Wells) -> Rival:
    """Fit the other laws to the same transitions with the same weights."""
    found, steps, pools = wells.replication, wells.ranges.steps, wells.pools
    before = np.roll(np.where(wells.ranges.window, found.signal, 1.0), 1, axis=1)
    terms = pools.total(steps.sum(axis=1))

    def squares(law: ReplicationLaw, params: Floats) -> Floats:
        weighted = (found.signal - law.step(params)(before)) ** 2 * found.weights
        # Misfit far below the noise, as in curves that have none, is no evidence.
        return np.maximum(pools.total(np.where(steps, weighted, 0).sum(axis=1)), terms / 10)

    own = squares(wells.law, found.params)
    best = Rival(np.full(len(own), "", dtype=object), np.zeros(len(own)), np.zeros(len(own)))
    # M1 is a special case of each of the others.
    for law in (replication_law(name) for name in LAWS if name not in ("M1", wells.law.name)):
        start = np.tile(law.start, (len(own), 1))
        params = fit_laws(
            law, start, found.signal, found.weights, wells.ranges, pools, _STEPS
        ).params
        extra = len(law.start) - len(wells.law.start)
        evidence = (terms - len(law.start)).clip(min=0) * np.log(
            own / squares(law, params)
        ) - 2 * extra
        better = evidence > best.evidence
        best.name[better], best.evidence[better] = law.name, evidence[better]
        best.efficiency[better] = law.efficiency(params)[better]
    return best
