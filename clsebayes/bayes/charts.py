"""The coordinates in which the chains move, chosen to make the posterior most nearly normal.

A logarithm suits a scale, and a parameter with a long upper tail. But it bends a straight ridge,
such as that between an intercept and a slope, until the chains diverge on it. So each bounded
parameter gets a logarithm, or else stays as it is up to a margin from its bounds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clsebayes.bayes import geometry
from clsebayes.bayes.coordinates import Softened
from clsebayes.bayes.density import Density, of_posterior
from clsebayes.bayes.posterior import Posterior
from clsebayes.errors import ModelError
from clsebayes.models.terms import Array

_MARGIN = 0.5
"""In standard deviations. A narrower one is a wall at which trajectories diverge."""

_SMOOTH = 0.03
_CLEARLY = 0.8
_MOST_TRIED_SINGLY = 12


class Chart(NamedTuple):
    """A density of u, and the map u = centre + root z under which z is nearly standard normal."""

    density: Density
    centre: Array
    root: Array


def whitened(density: Density, centre: Array, root: Array) -> Chart:
    """Refine a first guess of the centre and the root, or say why the chains cannot begin there."""
    if not np.isfinite(density.evaluate(centre)[0]):
        raise ModelError(
            "The log posterior or its gradient is undefined at the estimate, so the chains cannot "
            "begin. Look for a variance of 0, a value that a prior or an added term rules out, or "
            "a function with no slope there; bound or fix that parameter."
        )
    return Chart(density, *geometry.whiten(density.evaluate, centre, root))


class _Trial(NamedTuple):
    roughness: float
    straight: Array
    coordinates: Softened
    chart: Chart


@np.errstate(all="ignore")
def choose(posterior: Posterior) -> tuple[Softened, Chart]:
    """Return the smoothest coordinates found, and their chart. All give the same posterior."""
    lower, upper = posterior.bounds
    plain, (centre, root) = posterior.coordinates, posterior.start
    theta = plain.constrain(centre)
    vast = 1e12 * np.where(plain.free, 1.0, plain.width + plain.sign * (theta - plain.offset))
    vast = np.minimum(vast, 1e300)
    curved = Softened.within(lower, upper, vast)
    chart = whitened(of_posterior(posterior, curved), curved.unconstrain(theta), root)
    bounded = np.flatnonzero(plain.free == 0)
    if not len(bounded):
        return curved, chart
    best = _Trial(_roughness(chart), np.zeros(len(theta), bool), curved, chart)
    theta, root = curved.constrain(chart.centre), curved.slope(chart.centre)[:, None] * chart.root
    margins = _MARGIN * np.linalg.norm(root, axis=1)

    singly = list(bounded[:, None]) if 1 < len(bounded) <= _MOST_TRIED_SINGLY else []
    for changed in (bounded, *singly):
        if best.roughness < _SMOOTH:
            break
        straight = best.straight.copy()
        straight[changed] ^= True
        own = Softened.within(lower, upper, np.where(straight, margins, vast))
        density = replace(chart.density, arrays=[*own, *chart.density.arrays[len(own) :]])
        u = own.unconstrain(theta)
        tried = Chart(density, *geometry.whiten(density.evaluate, u, root / own.slope(u)[:, None]))
        if (roughness := _roughness(tried)) < _CLEARLY * best.roughness:
            best = _Trial(roughness, straight, own, tried)
    return best.coordinates, best.chart


def _roughness(chart: Chart) -> float:
    """Return how far the gradient in z is from a standard normal's, at fixed normal points."""
    density, size = chart.density.compiled(chart.centre, chart.root), chart.density.size
    points = np.random.default_rng(0).standard_normal((24, size))
    points = np.concatenate([points, -points])
    values, gradients = map(np.array, zip(*map(density, points), strict=True))
    misses = np.where(np.isfinite(values), np.sum((gradients + points) ** 2, axis=1), 1e6)
    return float(np.mean(np.log1p(misses / size)))
