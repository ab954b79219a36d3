"""Coordinates z in which a posterior is nearly standard normal: u = centre + root z."""

import numpy as np

from clsebayes.bayes.internals.compiling import Evaluate
from clsebayes.models.evaluation.terms import Array

_ROUNDS = 40
_REACH = 0.5
_MOST_DIMENSIONS = 300


@np.errstate(all="ignore")
def whiten(evaluate: Evaluate, centre: Array, root: Array) -> tuple[Array, Array]:
    """Refine a first guess by Newton's steps to the nearest mode of the posterior itself.

    That allows for the priors, the calibration and an estimate on a bound. The curvature is taken
    over half a standard deviation, so a kink does no harm. Any outcome leaves the posterior as it
    is, and where there is no mode, as in a funnel, the first guess is kept.
    """
    first = centre, root
    for index in range(_ROUNDS if len(centre) <= _MOST_DIMENSIONS else 0):
        value, gradient = evaluate(centre)
        curvature = root.T @ np.array([_bend(evaluate, centre, each) for each in root.T]).T
        if not np.isfinite(value + curvature.sum()):
            break
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        values = np.maximum(np.abs(values), 1 / 9)
        root = root @ (vectors / np.sqrt(values)) @ vectors.T
        step, gain = root @ (root.T @ gradient), 0.0
        for share in 0.5 ** np.arange(12):
            gain = evaluate(centre + share * step)[0] - value
            if gain > 0:
                centre = centre + share * step
                break
        if not gain > 0.01 and (index > 8 or np.abs(np.log(values)).max() < 0.5):
            return centre, root
    return first


def _bend(evaluate: Evaluate, centre: Array, direction: Array) -> Array:
    """Return the fall of the gradient along `direction`, over a span where the density is tame."""
    middle = evaluate(centre)[0]
    for reach in _REACH * 0.25 ** np.arange(20):
        (low, behind), (high, ahead) = (
            evaluate(centre + side * direction) for side in (-reach, reach)
        )
        if abs(2 * middle - low - high) < 4:
            return (behind - ahead) / (2 * reach)
    return np.full(len(centre), np.nan)


def from_draws(draws: Array, fallback: Array) -> tuple[Array, Array]:
    """Return the centre and the root that earlier draws, on (draw, dimension), suggest."""
    centre = np.median(draws, axis=0)
    white = np.linalg.solve(fallback, (draws - centre).T)
    shrunk = np.atleast_2d(np.cov(white)) + 0.01 * np.eye(len(centre))
    return centre, fallback @ np.linalg.cholesky(shrunk)
