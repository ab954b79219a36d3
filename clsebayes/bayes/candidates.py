"""The values over which a posterior sums a searched parameter, such as a threshold."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from clsebayes.bayes.likelihoods.summands import LogLikelihood
from clsebayes.bayes.priors import Prior
from clsebayes.errors import OptionError
from clsebayes.estimation.points import Point, as_point, as_table, rows_of
from clsebayes.models.evaluation.terms import Array

_SPOTS = (np.arange(512) + 0.5) / 512 - 0.5
_NEGLIGIBLE = 40.0
"""The deviance from the best, with the prior, past which a candidate is left out."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """Combinations of the searched parameters, each with the estimate of the others there.

    No data tell apart the thresholds between two neighbouring observations. So each such stretch
    is one candidate, with the prior's mass in it. Delays and consecutive integers are points.

    Attributes
    ----------
    values, widths
        The middle and the length of each stretch, on (candidate, name). A single value has none.
    shares
        The prior's distribution function within each, at `_SPOTS` along one more axis.
    log_prior
        The log of each one's prior probability, up to a constant.
    """

    names: tuple[str, ...]
    values: Array
    widths: Array
    shares: Array
    log_prior: Array
    estimates: Point

    def within(self, chosen: Array, rng: np.random.Generator) -> Array:
        """Return a value of each parameter, from its prior within the stretches `chosen`."""
        rows = np.arange(self.values.size).reshape(self.values.shape)
        rising = (self.shares + rows[..., None]).ravel()
        spots = rising.searchsorted(rows[chosen] + rng.random(rows[chosen].shape)) % len(_SPOTS)
        return self.values[chosen] + self.widths[chosen] * _SPOTS[spots]


@np.errstate(all="ignore")
def candidates_of(likelihood: LogLikelihood, priors: Mapping[str, Prior]) -> Candidates | None:
    """Return those that have a chance, or None if the fit searched for no parameter."""
    solution, names = likelihood.solution, likelihood.solution.problem.searched
    if not names:
        return None
    criterion = solution.criterion.at_once()
    listed = zip(names, criterion.candidates(), strict=True)
    middles, lengths = zip(*(_stretches(likelihood, *pair) for pair in listed), strict=True)
    points, deviances = criterion.over_candidates(solution.point, middles)
    values, widths = as_table(points, names), np.array(list(product(*lengths)))
    logs = np.log(np.where(widths > 0, widths, 1.0))[..., None] + 0 * _SPOTS
    for at, name in enumerate(names):
        if prior := priors.get(name):
            spots = values[:, at, None] + widths[:, at, None] * _SPOTS
            inside = (spots >= prior.lower) & (spots <= prior.upper)
            densities = prior.log_density(spots.ravel()).reshape(spots.shape)
            logs[:, at] += np.where(inside, densities, -np.inf)
    log_prior = special.logsumexp(logs, axis=2).sum(axis=1)
    losses = deviances - 2 * log_prior
    if not np.isfinite(losses).any():
        raise OptionError(
            f"The prior rules out every value of {' and '.join(map(repr, names))} that can be "
            f"fitted, from {values.min(axis=0)} to {values.max(axis=0)}. Give a wider one."
        )
    kept = np.flatnonzero(losses < np.nanmin(losses) + _NEGLIGIBLE)
    shares = special.softmax(logs[kept], axis=2).cumsum(axis=2).clip(max=1)
    chosen = values[kept], widths[kept], shares, log_prior[kept]
    return Candidates(names, *chosen, rows_of(points, kept))


def _stretches(likelihood: LogLikelihood, name: str, candidates: Array) -> tuple[Array, Array]:
    """Return the middle and the length of each, or else the candidates, if there are no steps."""
    values = np.unique(candidates)
    if (np.diff(values) == 1).all():
        return values, 0 * values
    gaps = np.append(np.diff(values), np.median(np.diff(values)))
    at = np.searchsorted(values, likelihood.solution.values[name]).clip(max=len(values) - 2)
    trials = as_point(values[at] + gaps[at] * np.array([[0.25], [0.75]]), [name])
    estimate = {x: np.full((1, 1), value) for x, value in likelihood.estimate.items()}
    first, second = likelihood.pointwise(estimate | trials)
    return (values + gaps / 2, gaps) if np.array_equal(first, second) else (values, 0 * values)
