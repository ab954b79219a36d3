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

    @property
    def width(self) -> Any:
        """The distance between the limits."""
        return np.subtract(self.upper, self.lower)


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
    implied = [x.width / (2 * special.ndtri((1 + prob) / 2)) for x in (one, reference)]
    moved = np.subtract(one.estimate, reference.estimate)
    middle = (np.add(one.lower, one.upper) - reference.lower - reference.upper) / 2
    shared = np.minimum(one.upper, reference.upper) - np.maximum(one.lower, reference.lower)
    overlap = np.maximum(shared, 0) / (one.width + reference.width - np.maximum(shared, 0))
    ratio = one.width / reference.width
    off = np.fmax(np.abs(moved), np.abs(middle)) / np.maximum(*implied)
    shift = moved / np.where(np.isfinite(reference.se), reference.se, implied[1])
    return Gap(shift, ratio, overlap, np.fmax(off / SHIFT, np.abs(np.log(ratio)) / np.log(WIDTH)))


def as_interval(intervals: xr.Dataset) -> Interval:
    """Return the arrays in the `intervals` of a comparison, or in a selection from them."""
    limits = np.moveaxis(intervals["interval"].values, -1, 0)
    return Interval(intervals["estimate"].values, intervals["se"].values, *limits)


def every_pair(intervals: xr.Dataset) -> xr.Dataset:
    """Return the measures of each method against each other, by parameter."""
    rows = as_interval(intervals)
    columns = Interval(*(numbers[:, None] for numbers in rows))
    measures = measure(columns, rows, intervals.attrs["prob"])._asdict()
    measures["disagree"] = measures.pop("size") > 1
    methods = intervals["method"].values
    coords = {"method": methods, "reference": methods, "parameter": intervals["parameter"].values}
    return xr.Dataset({name: (tuple(coords), values) for name, values in measures.items()}, coords)
