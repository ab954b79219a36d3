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

from clsebayes.bayes.coordinates import Coordinates, times
from clsebayes.bayes.graphs.density import Density
from clsebayes.bayes.hierarchy.layout import Layout
from clsebayes.bayes.internals.compiling import Evaluate
from clsebayes.bayes.posterior import Posterior
from clsebayes.models.evaluation.terms import Array

_KNOTS, _SIDES = np.transpose([(2.5, -1), (0.5, -1), (-1, -1), (-2, -1), (-3, -1), (0, 1), (2, 1)])
"""Where each hinge bends, and to which side."""
_SCORES = np.linspace(-3.8, 3.8, 39)
_DEPTH = 13.0
"""How far below its peak a log density is followed."""


def _hinges(v: Any, xp: Any = np) -> tuple[Any, Any]:
    """Return on a new last axis increasing functions that are square on one side, and slopes."""
    x = _SIDES * (v[..., None] - _KNOTS)
    radius = xp.sqrt(x * x + 0.5)
    square = (x + radius) ** 2 / 4
    return _SIDES * square, 2 * square / radius


class Stretch(NamedTuple):
    """The map from the sampler's coordinates v to those of the inner density, in arrays or tensors.

    Each v first becomes y = (1, v, its hinges) @ its row of `curves`. That gives the spreads, on
    the `scales` of their priors, and the widths w = sqrt(`floor` + `shares` @ spreads^2). The
    parameters are `centre` + `axes` @ (y w), less the `origins` that the first values add; see
    `Hierarchy`. The inner density takes them less `offset`, over `unit`.
    """

    curves: Any
    scales: Any
    floor: Any
    shares: Any
    centre: Any
    axes: Any
    origins: Any
    log_scales: Any
    offset: Any
    unit: Any

    def __call__(self, v: Any, latent: Any, layout: Layout, xp: Any = np) -> tuple[Any, Any]:
        """Return the inner density's variables, and the log Jacobian less a constant."""
        curves = self.curves
        hinges, rates = ((curves[:, 2:] * terms).sum(axis=-1) for terms in _hinges(v, xp))
        y = curves[:, 0] + curves[:, 1] * v + hinges
        variances = self.floor
        if layout.spreads.stop > layout.first:
            scales = Coordinates(*(self.scales[i] for i in range(4)))
            variances = variances + times(
                self.shares, scales.constrain(y[..., layout.spreads], xp) ** 2
            )
        widths = xp.sqrt(variances)
        u = self.centre + times(self.axes, y * widths)
        for index, (_, error) in enumerate(layout.population(latent, self.log_scales, xp)):
            u = u - u[..., layout.carried[index], None] * times(self.origins[index].T, error)
        return (u - self.offset) / self.unit, xp.log((curves[:, 1] + rates) * widths).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Funnel:
    """A density in the coordinates v, where its first variables are a posterior's parameters."""

    inner: Density
    stretch: Stretch
    layout: Layout

    @property
    def density(self) -> Density:
        """The density of v, and of the inner one's other variables as they are."""
        inner, size, count = self.inner, len(self.stretch.curves), len(self.stretch)

        def graph(v: Any, latent: Any, tensors: Sequence[Any]) -> Any:
            u, log_slope = Stretch(*tensors[:count])(v[:size], latent, self.layout, pt)
            u = pt.concatenate([u, v[size:]]) if inner.size > size else u
            return inner.graph(u, latent, tensors[count:]) + log_slope

        shapes = tuple(map(np.shape, self.stretch))
        return replace(
            inner,
            graph=graph,
            arrays=[*self.stretch, *inner.arrays],
            shapes=[*shapes, *inner.shapes],
            form=inner.form and (inner.form, shapes),
        )

    def points(self, v: Array) -> Array:
        """Return the inner density's variables, with the latent ones last."""
        size = len(self.stretch.curves)
        u, _ = self.stretch(v[..., :size], v[..., self.inner.size :], self.layout)
        return np.concatenate([u, v[..., size:]], axis=-1)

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
    vectors = np.linalg.eigh(sum((part * (1 + j) for j, part in enumerate(parts)), 0 * middle))[1]
    found = np.array([np.diagonal(vectors.T @ each @ vectors) for each in parts]).clip(0, 1)

    is_linear, axes, shares = (
        np.isin(np.arange(size), linear),
        np.eye(size),
        np.zeros((size, len(spreads))),
    )
    axes[np.ix_(linear, linear)] = errors[linear, None] * factor @ vectors
    shares[linear] = found.T / spreads**2
    stretch = Stretch(
        curves=np.tile([0.0, 1.0, *[0.0] * len(_KNOTS)], (size, 1)),
        scales=np.array(posterior.coordinates)[:, layout.spreads],
        floor=np.maximum(1 - shares @ spreads**2, 1e-4),
        shares=shares,
        centre=np.where(is_linear, u, 0.0),
        axes=axes,
        origins=hierarchy.origins / slope,
        log_scales=hierarchy.known.log_scales,
        offset=offset,
        unit=scale,
    )
    centre, root = np.where(is_linear, 0.0, u), np.diag(np.where(is_linear, 1.0, errors))
    return Funnel(inner, stretch, layout), centre, root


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
    bounded, layout = posterior.coordinates.free == 0, posterior.hierarchy.layout
    bounded[: layout.first] &= layout.scales.free == 1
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
    columns = np.column_stack([scores, _hinges(scores)[0], quantiles - least * scores])
    means = np.average(columns, axis=0, weights=weights**2)
    weighted = (columns - means) * weights[:, None]
    found = optimize.nnls(weighted[:, :-1], weighted[:, -1], maxiter=1000)[0]
    return np.array([means[-1] - means[:-1] @ found, least + found[0], *found[1:]])
