"""Finding the two ends of a set of accepted values, with few trials.

A trial value lies x standard errors above the estimate, so its t statistic is -x. It is accepted if
that lies between the simulated quantiles, low(x) <= -x <= high(x). The quantiles change slowly
with x, so each end is the root of a function whose slope is near 1. An end may lie on either side
of the estimate, which a large bias leaves outside the set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_CLOSE = 0.08
"""In standard errors: about the Monte Carlo error of a 2.5% quantile from 999 replicates."""

_ENDLESS = 1e6
_TRIALS = 40

Quantiles = Callable[[float, bool], tuple[float, float]]
"""From x, and whether a rough answer will do, to the two quantiles. NaN if there are none."""


class End(NamedTuple):
    """One end, in standard errors from the estimate.

    Its `outcome` is "crossed"; "open" if nothing up to the bound is rejected; "lost" if the process
    cannot be simulated beyond `x`; or "empty" if this side rejects every value within the bounds.
    """

    x: float
    outcome: str
    broken: bool = False  # whether some value short of the end is rejected


def find_ends(quantiles: Quantiles, lowest: float, highest: float) -> tuple[End, End]:
    """Return the lower and the upper end, between the bounds `lowest` <= 0 <= `highest`."""
    trials = {0.0: quantiles(0.0, False)}
    upper = _Side(quantiles, trials, 1, lowest, highest).end()
    lower = _Side(quantiles, trials, -1, -highest, -lowest).end()
    return lower._replace(x=-lower.x), upper


@dataclass
class _Side:
    """The search for one end, in distances that grow outwards. The two sides share their trials."""

    quantiles: Quantiles
    trials: dict[float, tuple[float, float]]
    sign: int
    back: float
    room: float

    def excess(self, distance: float, quantiles: tuple[float, float]) -> float:
        """Return how far the statistic is past its quantile: above 0 where it is rejected."""
        return distance + (quantiles[0] if self.sign > 0 else -quantiles[1])

    def attempt(self, distance: float) -> float:
        x = self.sign * distance
        if x not in self.trials:
            self.trials[x] = self.quantiles(x, False)
        return self.excess(distance, self.trials[x])

    def end(self) -> End:
        end = self.root()
        if end.outcome == "crossed" and end.x < self.room:
            # One look further out, for a set that comes in pieces.
            beyond = min(end.x + max(1.0, 0.5 * end.x), self.room)
            rough = self.excess(beyond, self.quantiles(self.sign * beyond, True))
            if rough < 0.5 and self.attempt(beyond) < -_CLOSE:
                end = self.root()
        holes = [x for x, excess in self.seen() if x < end.x and excess > _CLOSE]
        return end._replace(broken=bool(holes))

    def seen(self) -> list[tuple[float, float]]:
        pairs = ((self.sign * x, quantiles) for x, quantiles in self.trials.items())
        return sorted((distance, self.excess(distance, quantiles)) for distance, quantiles in pairs)

    def root(self) -> End:
        """Return the crossing just past the furthest accepted trial."""
        for attempt in range(_TRIALS):
            proposal = self.propose(attempt)
            if isinstance(proposal, End):
                return proposal
            self.attempt(proposal)
        return End(max((x for x, excess in self.seen() if excess <= 0), default=0.0), "lost")

    def propose(self, attempt: int) -> float | End:
        """Return the next distance to try, or the end if the trials so far settle it."""
        seen = self.seen()
        accepted = [trial for trial in seen if trial[1] <= 0]
        if not accepted:
            return self.inwards([trial for trial in seen if trial[1] > 0])
        inside, slack = accepted[-1]
        later = [trial for trial in seen if trial[0] > inside]
        rejected = [trial for trial in later if trial[1] > 0]
        if rejected:
            outside, excess = rejected[0]
            between = inside + (outside - inside) * slack / (slack - excess)
            steep = (excess - slack) / (outside - inside)
            if min(-slack, excess) < _CLOSE * min(steep, 1) or outside - inside < 2 * _CLOSE:
                return End(between, "crossed")
            if later[0] is not rejected[0]:
                # Between them lies a value that could not be simulated, so it stays in the set.
                wall = later[later.index(rejected[0]) - 1][0]
                return End(outside, "crossed") if outside - wall < 0.25 else (wall + outside) / 2
            stuck = attempt > 2 and attempt % 2
            return (inside + outside) / 2 if stuck or not np.isfinite(excess) else between
        if inside >= min(self.room, _ENDLESS):
            return End(inside, "open")
        slope = 1.0
        if len(accepted) > 1:
            slope = (slack - accepted[-2][1]) / (inside - accepted[-2][0])
        if -slack < _CLOSE and slope > 0.5 and inside - slack / slope < self.room:
            return End(inside - slack / slope, "crossed")
        reach = max(4.0, abs(inside) * (2 if attempt < 4 else 10))
        step = min(max(-slack / min(slope, 2.0), _CLOSE), reach) if slope > 0 else reach
        if later:
            wall = later[0][0]
            if wall - inside < _CLOSE * max(1.0, abs(inside)):
                return End(inside, "open" if wall >= self.room else "lost")
            step = min(step, (wall - inside) * (0.8 if wall >= self.room else 0.5))
        return min(inside + step, self.room)

    def inwards(self, rejected: list[tuple[float, float]]) -> float | End:
        """Go back past the estimate, which this side's test rejects."""
        if not rejected:
            return End(0.0, "lost")
        distance, excess = rejected[0]
        if distance <= self.back:
            return End(distance, "empty")
        if excess < _CLOSE:
            return End(max(distance - excess, self.back), "crossed")
        return max(distance - min(excess, 4.0), self.back)
