"""The coordinates in which the chains move, chosen to make the posterior most nearly normal.

A logarithm suits a scale, and a parameter with a long upper tail. But it bends a straight ridge,
such as that between an intercept and a slope, until the chains diverge on it. So each bounded
parameter gets a logarithm, or else stays as it is up to a margin from its bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from clsebayes.bayes.coordinates import Coordinates, Softened
from clsebayes.bayes.graphs.density import Density, of_posterior
from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.sampler import geometry
from clsebayes.bayes.sampler.funnel import funnel_of
from clsebayes.bayes.sampler.shrinkage import standardised
from clsebayes.bayes.stationary import Stationary, stationary_of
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

    `coordinates` take u to the parameters, and `others` could stand in their place;
    `stationary` follows them. A user's own PyMC model has none of these.
    In a hierarchy, `opened` comes first: it leads out of the `funnel`.
    """

    density: Density
    centre: Array
    root: Array
    coordinates: Softened | None = None
    others: tuple[Softened, ...] = ()
    opened: Callable[[Array], Array] | None = None
    stationary: Stationary = Stationary()

    def values(self, u: Array) -> Array:
        """Return the parameters at `u`, with any latent variables that follow it."""
        u = self.opened(u) if self.opened else u
        if self.coordinates is None:
            return u
        own, latent = np.split(u, [self.density.size], axis=-1)
        theta = self.stationary.outward(self.coordinates.constrain(own))
        return np.concatenate([theta, latent], axis=-1)

    def points(self, z: Array) -> Array:
        """Return u at `z`, with any latent variables that follow it."""
        own, latent = np.split(z, [self.density.size], axis=-1)
        return np.concatenate([self.centre + own @ self.root.T, latent], axis=-1)

    def start(self, seed: Any) -> Array:
        """Return a z about one standard deviation out, or nearer if that one is far down."""
        compiled = self.density.compiled(self.centre, self.root)
        height, size = self.density.evaluate(self.centre)[0], len(self.centre) + self.density.latent
        z = np.random.default_rng(seed).uniform(-1.5, 1.5, size)
        for _ in range(30):
            if compiled(z)[0] > height - 10 - 2 * size:
                break
            z /= 2
        return z

    def moved(self, own: Softened) -> "Parameterisation":
        """Return the same in other coordinates, right to first order about its centre."""
        assert self.coordinates is not None
        centre = own.unconstrain(self.coordinates.constrain(self.centre))
        root = (self.coordinates.slope(self.centre) / own.slope(centre))[:, None] * self.root
        density = self.density.with_arrays(own)
        return Parameterisation(density, centre, root, own, stationary=self.stationary)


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
def hierarchical(
    posterior: Posterior, inner: Density, start: Array, scale: Array
) -> Parameterisation:
    """Return that of a density whose first variables are those of a hierarchy or of smooths.

    Those are at ``posterior.start`` in `start`, and one unit of each is `scale` in its coordinates.
    """
    if posterior.hierarchy is None:
        density, root, shrinkage = standardised(posterior, inner, start, scale)
        return whitened(density, 0 * start, root)._replace(opened=lambda x: shrinkage(x)[0])
    size = len(scale)
    funnel, centre, root = funnel_of(
        posterior, inner, posterior.start[0] - scale * start[:size], scale
    )
    root = linalg.block_diag(root, np.eye(len(start) - size))
    first = whitened(funnel.density, np.append(centre, start[size:]), root)
    skewed = np.setdiff1d(np.arange(size), posterior.hierarchy.linear)
    funnel, centre, root = funnel.evened(first.density.evaluate, first.centre, first.root, skewed)
    best = whitened(first.density.with_arrays(funnel.stretch), centre, root)
    return best._replace(opened=funnel.points)


@np.errstate(all="ignore")
def choose(posterior: Posterior) -> Parameterisation:
    """Return the smoothest parameterisation found. All give the same posterior."""
    lower, upper = posterior.bounds
    plain, (centre, root) = posterior.coordinates, posterior.start
    theta = plain.constrain(centre)
    stationary = (
        Stationary()
        if posterior.hierarchy or posterior.curves
        else stationary_of(posterior.likelihood)
    )
    if (stationary := stationary.within(lower, upper, theta)).places:
        theta, upper = stationary.inward(theta), stationary.upper(upper)
        root = np.linalg.solve(stationary.slopes(theta), plain.slope(centre)[:, None] * root)
        plain = Coordinates.within(lower, upper)
        root /= plain.slope(plain.unconstrain(theta))[:, None]
        root /= np.where(plain.free, 1.0, np.maximum(np.linalg.norm(root, axis=1), 1.0))[:, None]
    vast = 1e12 * np.where(plain.free, 1.0, plain.width + plain.sign * (theta - plain.offset))
    vast = np.minimum(vast, 1e300)
    curved = Softened.within(lower, upper, vast)
    density, start = of_posterior(posterior, curved, stationary), curved.unconstrain(theta)
    if posterior.hierarchy or posterior.curves:
        return hierarchical(posterior, density, start, np.ones(len(start)))._replace(
            coordinates=curved
        )
    first = whitened(density, start, root)
    best = first = first._replace(coordinates=curved, stationary=stationary)
    bounded = np.flatnonzero(plain.free == 0)
    if not len(bounded):
        return first

    margins = _MARGIN * curved.slope(first.centre) * np.linalg.norm(first.root, axis=1)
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

    found = [fitted(current, draws)]
    for own in current.others:
        assert current.coordinates is not None
        if np.isfinite(u := own.unconstrain(current.coordinates.constrain(draws))).all():
            found.append(fitted(current.moved(own), u))
    return min(found, key=lambda pair: pair[0])[1]


def _misses(current: Parameterisation, points: Array) -> Array:
    """Return how far the gradient is from a standard normal's at points z, as mean squares."""
    density = current.density.averaged(current.centre, current.root)
    values, gradients = map(np.array, zip(*map(density, points), strict=True))
    return np.where(np.isfinite(values), np.mean((gradients + points) ** 2, axis=1), 1e6)
