"""Coordinates in which the coefficients of a smooth do not depend on their standard deviation.

As that falls, the weakly informed ones shrink with it, in a funnel that NUTS cannot follow. In the
linearised model each is normal given the deviation, so the chains move its standardised value.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from clsebayes.bayes.coordinates import times
from clsebayes.bayes.graphs.density import Density
from clsebayes.bayes.posterior import Posterior
from clsebayes.models.evaluation.terms import Array


class Shrinkage(NamedTuple):
    """The map from x to u = offset + plain x + along w, with w = (pulls + x' sqrt(P)) / P.

    x' is ``standard @ x``, and the precision P is ``information + exp(logs - 2 spreads @ x)``.
    """

    offset: Any
    plain: Any
    along: Any
    standard: Any
    spreads: Any
    logs: Any
    information: Any
    pulls: Any

    def __call__(self, x: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return u, and the log of the map's slope."""
        precision = self.information + xp.exp(self.logs - 2 * times(self.spreads, x))
        w = (self.pulls + times(self.standard, x) * xp.sqrt(precision)) / precision
        u = self.offset + times(self.plain, x) + times(self.along, w)
        return u, -0.5 * xp.log(precision).sum(axis=-1)


def standardised(
    posterior: Posterior, inner: Density, start: Array, scale: Array
) -> tuple[Density, Array, Shrinkage]:
    """Return the density of x, which is 0 at the estimate, a root of its covariance, and the map.

    The first variables of `inner` are the posterior's parameters. They are at ``posterior.start``
    in `start`, and one unit of each is `scale` in its coordinates.
    """
    (centre, root), size = posterior.start, len(scale)
    covariance, kept = root @ root.T, np.eye(size)
    directions, variances, spreads, logs = [], [], [], []
    for curve in posterior.curves:
        places, own = curve.places, np.zeros((size, curve.directions.shape[1]))
        own[places] = curve.directions
        values, vectors = np.linalg.eigh(own.T @ covariance @ own)
        directions.append(own @ vectors)
        variances.append(np.maximum(values, 1e-14 * values.max()))
        spreads += [posterior.names.index(curve.spread)] * len(values)
        logs += [-2 * np.log(curve.estimate)] * len(values)
        flat = linalg.null_space(curve.directions.T)
        kept[places, places] = np.pad(flat, ((0, 0), (0, len(values))))
    penalised, variance, kept = (
        np.hstack(directions),
        np.concatenate(variances),
        kept[:, kept.any(0)],
    )
    # The other parameters follow the penalised ones by their regression on them.
    units = penalised / np.sqrt(variance)
    along = np.linalg.solve(units.T @ covariance @ units, units.T @ covariance).T / np.sqrt(
        variance
    )
    w, precision = penalised.T @ centre, 1 / variance
    plain, count = np.pad(kept, ((0, 0), (0, len(w)))), len(start)

    def rows(matrix: Array) -> Array:
        return np.pad(matrix / scale[:, None], ((0, count - size), (0, 0)))

    def columns(matrix: Array) -> Array:
        return np.pad(matrix, ((0, 0), (0, count - size)))

    information = np.maximum(precision - np.exp(logs), 0.0)
    shrinkage = Shrinkage(
        offset=start - rows(along) @ w,
        plain=linalg.block_diag(plain / scale[:, None], np.eye(count - size)),
        along=rows(along),
        standard=columns(np.eye(size)[-len(w) :]),
        spreads=columns(plain[spreads]),
        logs=np.array(logs),
        information=information,
        pulls=w * (information + np.exp(logs)),
    )

    def graph(x: Any, latent: Any, tensors: Sequence[Any]) -> Any:
        u, log_slope = Shrinkage(*tensors[-len(shrinkage) :])(x, pt)
        return inner.graph(u, latent, tensors[: -len(shrinkage)]) + log_slope

    shapes = (*inner.shapes, *map(np.shape, shrinkage))
    form = inner.form and (inner.form, shapes)
    density = replace(
        inner, graph=graph, arrays=[*inner.arrays, *shrinkage], shapes=shapes, form=form
    )
    first = np.linalg.solve(np.hstack([kept, along * np.sqrt(variance)]), root)
    return density, linalg.block_diag(first, np.eye(count - size)), shrinkage
