"""Whether a sum of non-negative terms grows without end, judged from its first n terms.

A sum whose terms are of order k^(b - 1) diverges just when b >= 0. So the terms are averaged in
blocks of equal width in log k, and b is read from the slope of their logarithms.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clsebayes.models.evaluation.terms import Array

GROWS, LEVELS_OFF, UNCLEAR = "grows", "levels off", "unclear"

FEWEST_TERMS = 10
_FEWEST_NOISY_TERMS = 100
_BLOCKS_PER_DOUBLING = 8
_BORDER = 0.1  # an exponent this near to 0 cannot be told from a logarithmic factor


class Trend(NamedTuple):
    """The power of k that block means follow, its standard error, and whether they fall smoothly.

    `limit` is the power that they tend to if they follow (k - k0)^limit: a process that begins
    with another phase looks steeper at first.
    """

    slope: float
    error: float
    falling: bool
    limit: float

    def above(self, value: float, errors: float) -> bool:
        return self.slope - errors * self.error > value

    def below(self, value: float, errors: float) -> bool:
        return self.slope + errors * self.error < value


def block_ends(count: int) -> NDArray[np.int64]:
    """Return the number of terms at the end of each block. The last is `count`."""
    steps = np.arange(int(np.log2(count) * _BLOCKS_PER_DOUBLING) + 1)
    return np.unique(np.rint(count * 0.5 ** (steps / _BLOCKS_PER_DOUBLING)).astype(np.int64))


def block_sums(values: Array, ends: NDArray[np.int64]) -> Array:
    """Sum the last axis of `values` within each block."""
    return np.add.reduceat(values, np.append(0, ends[:-1]), axis=-1)


def block_means(sums: Array, ends: NDArray[np.int64]) -> Array:
    """Return the mean term of each block from its sum."""
    return sums / np.diff(ends, prepend=0)


def trend(means: Array, ends: NDArray[np.int64], doublings: int) -> Trend:
    """Regress the logarithm of the block means on log k, over the last `doublings` of n."""
    late = ends > ends[-1] / 2**doublings + 0.5
    means, middles = means[late], (ends - (np.diff(ends, prepend=0) - 1) / 2)[late]
    if len(means) < 4 or not 0 < means.max() < np.inf:
        return Trend(np.nan, np.nan, False, np.nan)
    height = np.log(np.maximum(means / means.max(), 1e-30))
    position = np.log(middles) - np.log(middles).mean()
    slope = position @ height / (position @ position)
    misses = height - height.mean() - slope * position
    error = np.sqrt(misses @ misses / (len(misses) - 2) / (position @ position))
    shifted = np.column_stack([np.ones(len(means)), position, ends[-1] / middles])
    curve = np.linalg.lstsq(shifted, height)[0]
    smooth = np.std(height - shifted @ curve) < 0.05 + 0.005 * abs(slope)
    falling = bool(smooth and (np.diff(height) < 0).all())
    return Trend(float(slope), float(error), falling, float(curve[1]))


def late_share(sums: Array, ends: NDArray[np.int64], part: float) -> float:
    """Return the share of the total that the last `part` of the terms adds."""
    total = np.cumsum(sums)
    if not total[-1] > 0:
        return 0.0
    return float(1 - np.interp((1 - part) * ends[-1], ends, total) / total[-1])


def judge(sums: Array, ends: NDArray[np.int64]) -> tuple[str, float]:
    """Return whether the series with these block sums grows, and its exponent b.

    It levels off if the end of the path adds almost nothing and the terms fall clearly faster than
    1 / k. It grows if they do not, and either the end adds its share or b is clearly positive.
    """
    if ends[-1] < FEWEST_TERMS or not np.isfinite(sums).all():
        return UNCLEAR, np.nan
    means = block_means(sums, ends)
    recent, lasting = trend(means, ends, 1), trend(means, ends, 3)
    half, quarter = late_share(sums, ends, 0.5), late_share(sums, ends, 0.25)
    changed = recent.falling or abs(recent.slope - lasting.slope) > 4 * recent.error
    exponent = 1 + (recent if changed or recent.error < lasting.error else lasting).slope
    summable, divergent = -1 - _BORDER, -1 + _BORDER
    smooth_fall = recent.falling and recent.below(summable, 6) and quarter < 0.03
    smooth_fall &= recent.limit < summable
    # A transient that gives way to a steady state also falls at first, so the fall must go on.
    noisy_fall = lasting.below(summable, 5) and recent.below(summable, 1) and half < 0.03
    noisy_fall &= trend(means, ends, 2).below(summable, 4)
    noisy_fall &= ends[-1] >= _FEWEST_NOISY_TERMS and not recent.falling
    # A short run of exact zeros may only be a wait between rare events.
    faded = half < 1e-6 or (quarter < 1e-6 and sums[ends > 0.8 * ends[-1]].any())
    if smooth_fall or noisy_fall or faded:
        return LEVELS_OFF, exponent
    if recent.error < 0.1 or recent.falling:
        return (GROWS if recent.above(divergent, 3) else UNCLEAR), exponent
    if recent.below(divergent, 4 if quarter > 0.15 else 2):
        return UNCLEAR, exponent
    keeps_pace = half > 0.25 and quarter > 0.1
    return (GROWS if keeps_pace or lasting.above(divergent, 2) else UNCLEAR), exponent
