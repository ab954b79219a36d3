"""Coordinates that open the funnel of a hierarchical posterior, and even out its spreads.

Given the parameters, the latent variables are nearly standard normal already. Two things remain.
The mean's parameters are the less certain the larger a spread is, so they are sampled in units
that follow it. And a spread has a long tail to zero if the data allow that, and a long one upwards
if the groups are few, so it is sampled as its approximate normal score.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import integrate, optimize, special

from clsebayes.bayes.graphs.density import Density
from clsebayes.bayes.hierarchy.maps import STRETCH, hinge
from clsebayes.bayes.internals.compiling import Evaluate
from clsebayes.bayes.posterior import Posterior
from clsebayes.models.evaluation.terms import Array

_KNOTS = np.array([(2.5, -1), (0.5, -1), (-1, -1), (-2, -1), (-3, -1), (0, 1), (2, 1)])
"""Where each hinge bends, and to which side."""
_SCORES = np.linspace(-3.8, 3.8, 39)
_DEPTH = 13.0
"""How far below its peak a log density is followed."""


class Stretch(NamedTuple):
    """The numbers of the map from the sampler's coordinates v to those of the inner density.

    Each v first becomes y = (1, v, its hinges at `knots`) @ its row of `curves`. That gives the
    spreads, between their `bounds`, and the widths w = sqrt((spreads^2, 1) @ `shares`). The result
    is (y w, 1) @ `axes`, less the `origins` that the first values add; see `Hierarchy`.
    """

    curves: Any
    knots: Any
    bounds: Any
    shares: Any
    axes: Any
    origins: Any
    carried: Any


@dataclass(frozen=True, eq=False)
class Funnel:
    """A density in the coordinates v, where its first variables are a posterior's parameters."""

    inner: Density
    stretch: Stretch
    offset: Array
    scale: Array

    @property
    def density(self) -> Density:
        """The density of v, and of the inner one's other variables as they are."""
        inner, size, count = self.inner, len(self.scale), len(self.stretch)

        def graph(v: Any, latent: Any, tensors: Sequence[Any]) -> Any:
            out = STRETCH(v[:size], latent, tensors[:count], size + 1)
            u = (out[:size] - tensors[count]) / tensors[count + 1]
            u = pt.concatenate([u, v[size:]]) if inner.size > size else u
            return inner.graph(u, latent, tensors[count + 2 :]) + out[size]

        arrays = [*self.stretch, self.offset, self.scale]
        shapes = tuple(map(np.shape, arrays))
        return replace(
            inner,
            graph=graph,
            arrays=[*arrays, *inner.arrays],
            shapes=[*shapes, *inner.shapes],
            form=inner.form and (inner.form, shapes),
        )

    def points(self, v: Array) -> Array:
        """Return the inner density's variables, with the latent ones last."""
        size = len(self.scale)
        u = STRETCH(v[..., :size], v[..., self.inner.size :], self.stretch, size + 1)[..., :size]
        return np.concatenate([(u - self.offset) / self.scale, v[..., size:]], axis=-1)

    def evened(
        self, evaluate: Evaluate, centre: Array, root: Array, places: Iterable[int]
    ) -> tuple["Funnel", Array, Array]:
        """Return the funnel in which `places` are normal scores, with a centre and a root there."""
        curves, moved, root = self.stretch.curves.copy(), centre.copy(), root.copy()
        scales = 1 / np.linalg.norm(np.linalg.inv(root), axis=0)
        for index in places:
            if (quantiles := _quantiles(evaluate, centre, index, scales[index])) is not None:
                curves[index] = _curve(quantiles)
                moved[index], root[index] = 0.0, root[index] / scales[index]
        return replace(self, stretch=self.stretch._replace(curves=curves)), moved, root


@np.errstate(all="ignore")
def funnel_of(
    posterior: Posterior, inner: Density, offset: Array, scale: Array
) -> tuple[Funnel, Array, Array]:
    """Return the funnel of `inner`, with a first guess of the parameters' centre and root in it.

    The first variables of `inner` are (u - offset) / scale, for u in ``posterior.coordinates``.
    """
    hierarchy, (u, root) = posterior.hierarchy, posterior.start
    assert hierarchy is not None
    size, linear, layout = len(u), hierarchy.linear, hierarchy.layout
    slope, errors = posterior.coordinates.slope(u), np.linalg.norm(root, axis=1)
    units = (slope * errors)[linear]
    prior = np.diag(_prior_curvature(posterior, u, errors)[linear])

    def covariance(spreads: Array) -> Array:
        return np.linalg.inv(hierarchy.precision(spreads) * np.outer(units, units) + prior)

    # The covariance is nearly linear in the variances, and its parts nearly share their axes.
    spreads, middle = hierarchy.spreads, covariance(hierarchy.spreads)
    factor = np.linalg.cholesky((middle + middle.T) / 2)
    parts = [
        np.linalg.solve(factor, np.linalg.solve(factor, covariance(wider) - middle).T) / 3
        for wider in spreads * (1 + np.eye(len(spreads)))
    ]
    vectors = np.linalg.eigh(sum(each * (1 + j) for j, each in enumerate(parts)))[1]
    found = np.array([np.diagonal(vectors.T @ each @ vectors) for each in parts]).clip(0, 1)

    places = layout.first + np.arange(layout.rank)
    is_linear = np.isin(np.arange(size), linear)
    axes, shares = np.eye(size + 1, size), np.zeros((layout.rank + 1, size))
    axes[np.ix_(linear, linear)] = (errors[linear, None] * factor @ vectors).T
    axes[-1, linear] = u[linear]
    shares[:-1, linear] = found / spreads[:, None] ** 2
    shares[-1] = np.maximum(1 - spreads**2 @ shares[:-1], 1e-4)
    stretch = Stretch(
        np.tile([0.0, 1.0, *[0.0] * len(_KNOTS)], (size, 1)),
        _KNOTS,
        np.ascontiguousarray(posterior.bounds.T[places]),
        shares,
        axes,
        hierarchy.origins / slope,
        hierarchy.known.carried,
    )
    centre, root = np.where(is_linear, 0.0, u), np.diag(np.where(is_linear, 1.0, errors))
    return Funnel(inner, stretch, offset, scale), centre, root


def _prior_curvature(posterior: Posterior, u: Array, errors: Array) -> Array:
    """Return the precision that the priors add to u, in units of `errors`, and never quite 0."""
    points = u + np.outer([-0.1, 0.0, 0.1], errors)
    values = posterior.coordinates.constrain(points).T
    priors = zip(posterior.priors.values(), values, strict=True)
    heights = np.transpose([prior.log_density(each) for prior, each in priors])
    below, middle, above = heights + posterior.coordinates.log_slope(points)
    curvature = np.nan_to_num(100 * (2 * middle - below - above), posinf=0.0)
    # Near a bound a log or logit is never flatter than this, unless effects are added on it.
    assert posterior.hierarchy is not None
    plain = np.isinf(posterior.hierarchy.known.scales[:, :2]).all(axis=1)
    bounded = plain & (posterior.coordinates.free == 0)
    return np.maximum(curvature, np.where(bounded, errors**2 / 2, 1e-6))


def _quantiles(evaluate: Evaluate, centre: Array, index: int, scale: float) -> Array | None:
    """Return those at `_SCORES` of one coordinate, with the others at `centre`."""
    direction = np.eye(len(centre))[index]
    heights = {0.0: evaluate(centre)[0]}
    for step in (-scale / 4, scale / 4):
        at, last = 0.0, heights[0.0]
        for _ in range(100):
            at += step
            heights[at] = height = evaluate(centre + at * direction)[0]
            if height < heights[0.0] - _DEPTH:
                break
            step *= np.clip(0.5 / (abs(height - last) + 1e-9), 0.5, 1.25)
            last = height
    grid, values = np.transpose(sorted(heights.items()))
    mass = integrate.cumulative_trapezoid(np.exp(values - values.max()), grid)
    scores = special.ndtri(mass[:-1] / mass[-1])
    known = np.isfinite(scores)
    if known.sum() < 8:
        return None
    return centre[index] + np.interp(_SCORES, scores[known], grid[1:-1][known], np.nan, np.nan)


def _curve(quantiles: Array) -> Array:
    """Return the row of `Stretch.curves` for the increasing curve nearest to `quantiles`."""
    scores, quantiles = _SCORES[np.isfinite(quantiles)], quantiles[np.isfinite(quantiles)]
    slopes = np.gradient(quantiles, scores)
    least, weights = slopes.min() / 2, np.exp(-(scores**2) / 8) / slopes
    hinges = [hinge(scores, *each)[0] for each in _KNOTS]
    columns = np.column_stack([scores, *hinges, quantiles - least * scores])
    means = np.average(columns, axis=0, weights=weights**2)
    weighted = (columns - means) * weights[:, None]
    found = optimize.nnls(weighted[:, :-1], weighted[:, -1], maxiter=1000)[0]
    return np.array([means[-1] - means[:-1] @ found, least + found[0], *found[1:]])
