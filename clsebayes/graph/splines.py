"""What the nodes of a smooth term hold: what was asked for, and the basis that data give it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]


class Request(NamedTuple):
    """The options of ``s``. With a `spacing` of the knots, their number follows from the range."""

    k: int | None = None
    period: float | None = None
    spacing: float | None = None
    order: int | None = None  # of the differences that are penalised, by default 2


@dataclass(frozen=True)
class Basis:
    """Cubic B-splines on evenly spaced knots, turned so that their penalty is a sum of squares.

    That penalty is on the differences of the B-splines' coefficients (Eilers and Marx 1996).
    The columns are a constant, a line if it is not penalised, and then the penalised ones from
    the smoothest on, whose squares add up to 1 on average. Beyond the range each goes straight on.

    Attributes
    ----------
    means
        Those of the B-splines over the data, by which every column but the first is centred.
    """

    low: float
    high: float
    size: int
    periodic: bool
    order: int
    means: tuple[float, ...] = ()

    @property
    def unpenalised(self) -> int:
        """The number of columns before the penalised ones."""
        return 1 if self.periodic else self.order

    @cached_property
    def knots(self) -> _Array:
        intervals = self.size if self.periodic else self.size - 3
        return self.low + (self.high - self.low) / intervals * np.arange(-3.0, intervals + 4)

    @cached_property
    def rotation(self) -> _Array:
        """The coefficients of the B-splines in each column, on (B-spline, column)."""
        identity = np.eye(self.size)
        rows = np.vstack([identity, identity[: self.order]]) if self.periodic else identity
        _, values, vectors = np.linalg.svd(np.diff(rows, self.order, axis=0))
        count = self.size - self.unpenalised
        rough = (vectors[:count] / values[:count, None])[::-1].T
        rough *= np.sqrt(self.size / np.sum(rough**2))
        line = np.linspace(-1, 1, self.size)[:, None][:, : self.order - 1]
        columns = np.vstack([rough, rough[:3]]) if self.periodic else np.hstack([line, rough])
        if self.means:
            columns = columns - np.array(self.means) @ columns
        return np.hstack([np.ones((len(columns), 1)), columns])

    def b_splines(self, x: _Array) -> Any:
        """Return them as a sparse matrix, at values of which the range holds all or a period."""
        from scipy.interpolate import BSpline

        inside = self.low + (x - self.low) % (self.high - self.low) if self.periodic else x
        return BSpline.design_matrix(inside.clip(self.low, self.high), self.knots, 3, True)

    def __call__(self, x: _Array) -> _Array:
        """Return the columns at `x`, along a new first axis."""
        flat, rotation = np.ravel(x), self.rotation
        known = np.isfinite(flat)
        values = self.b_splines(np.where(known, flat, self.low)) @ rotation
        if not self.periodic:
            span = self.knots[2] - self.knots[0]
            for end, beyond, at in (
                (self.low, flat < self.low, 0),
                (self.high, flat > self.high, -3),
            ):
                values[beyond] += (
                    np.outer(flat[beyond] - end, rotation[at + 2] - rotation[at]) / span
                )
        values[~known] = np.nan
        return np.ascontiguousarray(values.T).reshape(self.size, *np.shape(x))
