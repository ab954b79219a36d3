"""How far apart two intervals are: the shift of centre, the ratio of widths and the overlap."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

SHIFT = 0.5
"""In standard errors. A 95% interval that is off by this much covers 92% of the time."""
WIDTH = 1.25
"""A 95% interval that is too narrow by this factor covers 88% of the time."""


class Interval(NamedTuple):
    """An estimate with its error and limits: numbers, or arrays that broadcast."""

    estimate: Any
    se: Any
    lower: Any
    upper: Any


class Gap(NamedTuple):
    """One interval measured against another. A `size` above 1 is a disagreement."""

    shift: Any
    width_ratio: Any
    overlap: Any
    size: Any


@np.errstate(all="ignore")
def measure(one: Interval, reference: Interval, prob: float) -> Gap:
    """Return how `one` differs from `reference`.

    The shift is in the reference's standard errors; a threshold has none, and its interval implies
    one. The overlap is the length of the intersection over that of the union. The size is the same
    both ways round: the largest of the shifts of estimate and of midpoint over `SHIFT`, in the
    larger error, and of the log ratio of widths over log `WIDTH`.
    """
    widths = [np.subtract(each.upper, each.lower) for each in (one, reference)]
    implied = [width / (2 * special.ndtri((1 + prob) / 2)) for width in widths]
    moved = np.subtract(one.estimate, reference.estimate)
    middle = (np.add(one.lower, one.upper) - reference.lower - reference.upper) / 2
    shared = np.minimum(one.upper, reference.upper) - np.maximum(one.lower, reference.lower)
    shared = np.maximum(shared, 0)
    ratio = widths[0] / widths[1]
    off = np.fmax(np.abs(moved), np.abs(middle)) / np.maximum(*implied)
    return Gap(
        moved / np.where(np.isfinite(reference.se), reference.se, implied[1]),
        ratio,
        shared / (widths[0] + widths[1] - shared),
        np.fmax(off / SHIFT, np.abs(np.log(ratio)) / np.log(WIDTH)),
    )


def as_interval(intervals: xr.Dataset) -> Interval:
    """Return the arrays in the `intervals` of a comparison, or in a selection from them."""
    limits = intervals["interval"].to_numpy()
    estimate, error = intervals["estimate"].to_numpy(), intervals["se"].to_numpy()
    return Interval(estimate, error, limits[..., 0], limits[..., 1])


def every_pair(intervals: xr.Dataset) -> xr.Dataset:
    """Return the measures of each method against each other, by parameter."""
    rows = as_interval(intervals)
    gap = measure(
        Interval(*(each[:, None] for each in rows)),
        Interval(*(each[None] for each in rows)),
        intervals.attrs["prob"],
    )
    dims, methods = ("method", "reference", "parameter"), intervals["method"].to_numpy()
    return xr.Dataset(
        {
            "shift": (dims, gap.shift),
            "width_ratio": (dims, gap.width_ratio),
            "overlap": (dims, gap.overlap),
            "disagree": (dims, gap.size > 1),
        },
        {"method": methods, "reference": methods, "parameter": intervals["parameter"].to_numpy()},
    )
