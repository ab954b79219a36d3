"""The coordinates in which the chains move, chosen to make the posterior most nearly normal.

A logarithm suits a scale, and a parameter with a long upper tail. But it bends a straight ridge,
such as that between an intercept and a slope, until the chains diverge on it. So each bounded
parameter gets a logarithm, or else stays as it is up to a margin from its bounds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clsebayes.bayes.coordinates import Softened
from clsebayes.bayes.graphs.density import Density, of_posterior
from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.sampler import geometry
from clsebayes.errors import ModelError
from clsebayes.models.evaluation.terms import Array

_MARGIN = 0.5
"""In standard deviations. A narrower one is a wall at which trajectories diverge."""

_SMOOTH = 0.03
_CLEARLY = 0.8
_MOST_TRIED_SINGLY = 12
_MOST_DRAWS = 2000


class Parameterisation(NamedTuple):
    """A density of u, and the map u = centre + root z under which z is nearly standard normal.

    `coordinates` take u to the parameters, and `others` could stand in their place. A user's own
    PyMC model has neither.
    """

    density: Density
    centre: Array
    root: Array
    coordinates: Softened | None = None
    others: tuple[Softened, ...] = ()

    def values(self, u: Array) -> Array:
        """Return the parameters at `u`."""
        return u if self.coordinates is None else self.coordinates.constrain(u)

    def moved(self, own: Softened) -> "Parameterisation":
        """Return the same in other coordinates, right to first order about its centre."""
        assert self.coordinates is not None
        centre = own.unconstrain(self.values(self.centre))
        root = (self.coordinates.slope(self.centre) / own.slope(centre))[:, None] * self.root
        density = replace(self.density, arrays=[*own, *self.density.arrays[len(own) :]])
        return Parameterisation(density, centre, root, own)


def whitened(density: Density, centre: Array, root: Array) -> Parameterisation:
    """Refine a first guess of the centre and the root, or say why the chains cannot begin there."""
    if not np.isfinite(density.evaluate(centre)[0]):
        raise ModelError(
            "The log posterior or its gradient is undefined at the estimate, so the chains cannot "
            "begin. Look for a variance of 0, a value that a prior or an added term rules out, or "
            "a function with no slope there; bound or fix that parameter."
        )
    return Parameterisation(density, *geometry.whiten(density.evaluate, centre, root))


@np.errstate(all="ignore")
def choose(posterior: Posterior) -> Parameterisation:
    """Return the smoothest parameterisation found. All give the same posterior."""
    lower, upper = posterior.bounds
    plain, (centre, root) = posterior.coordinates, posterior.start
    theta = plain.constrain(centre)
    vast = 1e12 * np.where(plain.free, 1.0, plain.width + plain.sign * (theta - plain.offset))
    vast = np.minimum(vast, 1e300)
    curved = Softened.within(lower, upper, vast)
    first = whitened(of_posterior(posterior, curved), curved.unconstrain(theta), root)
    best = first = first._replace(coordinates=curved)
    bounded = np.flatnonzero(plain.free == 0)
    if not len(bounded):
        return first

    margins = _MARGIN * np.abs(curved.slope(first.centre)) * np.linalg.norm(first.root, axis=1)
    half = np.random.default_rng(0).standard_normal((24, len(theta)))
    points = np.concatenate([half, -half])
    least = np.log1p(_misses(first, points)).mean()
    straight, tried = np.zeros(len(theta), bool), [curved]
    singly = list(bounded[:, None]) if 1 < len(bounded) <= _MOST_TRIED_SINGLY else []
    for changed in (bounded, *singly):
        if least < _SMOOTH:
            break
        flipped = straight.copy()
        flipped[changed] ^= True
        tried.append(Softened.within(lower, upper, np.where(flipped, margins, vast)))
        guess = first.moved(tried[-1])
        centre, root = geometry.whiten(guess.density.evaluate, guess.centre, guess.root)
        current = guess._replace(centre=centre, root=root)
        if (roughness := np.log1p(_misses(current, points)).mean()) < _CLEARLY * least:
            least, straight, best = roughness, flipped, current
    return best._replace(others=tuple(each for each in tried if each is not best.coordinates))


@np.errstate(all="ignore")
def revise(current: Parameterisation, draws: Array) -> Parameterisation:
    """Return the parameterisation that earlier draws of u, on (draw, dimension), suggest.

    They reach into tails and necks that `choose` does not see, so the coordinates may change.
    """

    def fitted(each: Parameterisation, u: Array) -> tuple[float, Parameterisation]:
        middle, root = geometry.from_draws(u, each.root)
        centre = middle if np.isfinite(each.density.evaluate(middle)[0]) else each.centre
        each = each._replace(centre=centre, root=root)
        z = np.linalg.solve(root, (u[:: -(-len(u) // _MOST_DRAWS)] - centre).T).T
        return float(_misses(each, z).mean()), each

    found, theta = [fitted(current, draws)], current.values(draws)
    for own in current.others:
        if np.isfinite(u := own.unconstrain(theta)).all():
            found.append(fitted(current.moved(own), u))
    return min(found, key=lambda pair: pair[0])[1]


def _misses(current: Parameterisation, points: Array) -> Array:
    """Return how far the gradient is from a standard normal's at points z, as mean squares."""
    density = current.density.compiled(current.centre, current.root)
    values, gradients = map(np.array, zip(*map(density, points), strict=True))
    return np.where(np.isfinite(values), np.mean((gradients + points) ** 2, axis=1), 1e6)
