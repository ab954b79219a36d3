"""The normal distribution nearest to a density, from a start that may be far from it.

A hierarchical model often has no joint mode: its density grows without limit as a spread shrinks.
So this maximises the evidence lower bound, the mean log density over a cloud of points plus the
log volume of that cloud, which is finite for every proper posterior. The cloud is fixed, so the
search is deterministic. Any outcome leaves the posterior as it is.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from clsebayes.bayes.internals.compiling import Evaluate
from clsebayes.models.evaluation.terms import Array

LAGS = (1, 2)
_ROUNDS = 150
_GAIN = 0.005
_GROWTH = 4.0
"""The most by which one round widens the cloud."""


def scale_along(evaluate: Evaluate, centre: Array, direction: Array, count: int = 1) -> float:
    """Return the step along `direction` over which the density bends as `count` normals would."""
    middle, step, low, high = evaluate(centre)[0], 1.0, 0.0, np.inf
    for _ in range(60):
        sides = sum(evaluate(centre + side * direction)[0] for side in (-step, step))
        bend = abs(2 * middle - sides) / count
        if 0.25 < bend < 2:
            return float(step / np.sqrt(max(bend, 1.0)))
        low, high = (step, high) if bend <= 0.25 else (low, step)
        if high < 1.5 * low:  # a wall
            return low
        step = np.sqrt(low * high) if 0 < low * high < np.inf else step * (10 if low else 0.1)
    return min(step, 1.0)


def banded_root(evaluate: Evaluate, centre: Array, scales: Array) -> Array:
    """Return U, in LAPACK's upper band, with U^T U the curvature in the last of the variables.

    That of a latent series, such as a random walk, lies within `LAGS` of the diagonal, so a few
    gradients give all of it. Any other is taken as that of independent variables of these `scales`.
    """
    places, reach = np.arange(len(scales)), len(LAGS)

    def bend(direction: Array) -> Array:
        step = np.append(np.zeros(len(centre) - len(scales)), 0.5 * scales * direction)
        return scales * (evaluate(centre - step)[1] - evaluate(centre + step)[1])[-len(scales) :]

    period = 2 * reach + 1
    bends = np.array([bend(places % period == colour) for colour in range(period)])
    band = np.array(
        [bends[places % period, places - lag] * (places >= lag) for lag in (*LAGS[::-1], 0)]
    )
    signs = np.random.default_rng(1).choice([-1.0, 1.0], len(scales))
    whole = bend(signs)
    if np.linalg.norm(linalg.blas.dsbmv(reach, 1.0, band, signs) - whole) < 0.2 * np.linalg.norm(
        whole
    ):
        for ridge in (1e-4, 1e-3, 1e-2, 1e-1):
            with suppress(linalg.LinAlgError):
                return linalg.cholesky_banded(band + ridge * np.eye(reach + 1)[:, [-1]]) / scales
    return np.eye(reach + 1)[:, [-1]] / scales


@np.errstate(all="ignore")
def settle(evaluate: Evaluate, centre: Array, root: Array) -> tuple[Array, Array]:
    """Return the centre and the root of that distribution, within the span of `root`'s columns."""
    size = root.shape[1]
    count = max(size + size // 2, 16)
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((count, size)))[0] * np.sqrt(count)
    cloud = np.concatenate([half, -half])

    def measure(centre: Array, root: Array) -> tuple[float, Array]:
        values, gradients = zip(*map(evaluate, centre + cloud @ root.T), strict=True)
        return float(np.mean(values)), np.array(gradients) @ root

    for _ in range(60):
        height, slopes = measure(centre, root)
        if height > evaluate(centre)[0] - 10 * size:
            break
        root = root / 2
    for _ in range(_ROUNDS if np.isfinite(height) else 0):
        gain = 0.0
        # By Stein's identity this is the mean curvature over the cloud, and 1 at the optimum.
        curvature = -cloud.T @ slopes / len(cloud)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        widths = np.maximum(np.abs(values), _GROWTH**-2) ** -0.5
        for share in (1.0, 0.5, 0.2):
            trial = root @ (vectors * widths**share) @ vectors.T
            found = measure(centre, trial)
            if (rise := found[0] - height + share * np.log(widths).sum()) > 0:
                root, (height, slopes), gain = trial, found, rise
                break
        else:
            slopes = slopes @ (vectors * np.minimum(widths, 1.0) ** 2) @ vectors.T
        step, share, best = root @ slopes.mean(axis=0), 1.0, None
        for _ in range(20):
            found = measure(centre + share * step, root)
            if found[0] > height:
                gain, best, (height, slopes) = gain + found[0] - height, share, found
            elif best is not None:
                break
            if best is not None and share < 1:
                break
            share *= 0.25 if best is None else 2.0
        if best is None:
            slopes = measure(centre, root)[1]
        centre = centre + (best or 0.0) * step
        if gain < _GAIN * np.sqrt(size):
            break
    return centre, root
