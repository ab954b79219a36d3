"""Coordinates in which a stationary recursion's parameters fill a box.

Where the coefficients must sum to less than 1, and the recursion begins at the level
intercept / (1 - sum), the posterior ends at a slanted wall and narrows into a corner of it.
Trajectories diverge there. So each coefficient is taken as its share of what the earlier ones
leave, and the intercept as that level.
"""

from typing import Any, NamedTuple

import numpy as np

from clsebayes.bayes.likelihoods.summands import LogLikelihood
from clsebayes.models.evaluation.terms import Array


class Stationary(NamedTuple):
    """The places of the coefficients and then of the intercept; with none, the identity.

    The methods take values along the last axis, and `numpy` or `pytensor.tensor` as `xp`.
    """

    places: tuple[int, ...] = ()
    size: int = 0

    def outward(self, boxed: Any, xp: Any = np) -> Any:
        """Return the parameters."""
        columns, spare = [boxed[..., at] for at in range(self.size)], 1.0
        for at in self.places:
            columns[at], spare = columns[at] * spare, spare * (1 - columns[at])
        return xp.stack(columns, axis=-1) if self.places else boxed

    def inward(self, theta: Any, xp: Any = np) -> Any:
        """Return the shares and the level."""
        columns, spare = [theta[..., at] for at in range(self.size)], 1.0
        for at in self.places:
            columns[at], spare = columns[at] / spare, spare - columns[at]
        return xp.stack(columns, axis=-1) if self.places else theta

    def log_slope(self, boxed: Any, xp: Any = np) -> Any:
        """Return the log determinant of the derivative of `outward`."""
        later = enumerate(reversed(self.places[:-1]), start=1)
        return sum(count * xp.log1p(-boxed[..., at]) for count, at in later)

    def slopes(self, boxed: Array) -> Array:
        """Return that derivative. `outward` is linear in each value, so a difference is exact."""
        if not self.places:
            return np.eye(len(boxed))
        steps = np.where(boxed == 0, 1.0, boxed)
        return (self.outward(boxed + np.diag(steps)) - self.outward(boxed)).T / steps

    def upper(self, upper: Array) -> Array:
        """Return the upper bounds of the box."""
        return np.where(np.isin(np.arange(len(upper)), self.places[:-1]), 1.0, upper)

    def within(self, lower: Array, upper: Array, theta: Array) -> "Stationary":
        """Return the identity if other bounds cut the region, or `theta` is not well inside it."""
        if not self.places:
            return self
        *shares, level = self.places
        whole = not lower[[*shares, level]].any() and (upper[shares] >= 1).all()
        inside = theta[shares].sum() < 1 - 1e-9
        return self if whole and inside and np.isinf(upper[level]) else Stationary()


def stationary_of(likelihood: LogLikelihood) -> Stationary:
    """Return those of a likelihood that has such a wall, and else the identity."""
    names = [each.name for each in likelihood.parameters]
    tied = likelihood.solution.model._traits.stationary
    if not tied or not set(tied) <= set(names):
        return Stationary()
    # A wrapper or a window may have done away with the wall.
    beyond = {**likelihood.estimate, **dict.fromkeys(tied[:-1], 1.001 / len(tied[:-1]))}
    if np.isfinite(likelihood.pointwise({x: np.full((1, 1), y) for x, y in beyond.items()}).sum()):
        return Stationary()
    lower, upper = np.array([(each.lower, each.upper) for each in likelihood.parameters]).T
    found = Stationary(tuple(map(names.index, tied)), len(names))
    return found.within(lower, upper, np.array([likelihood.estimate[each] for each in names]))
