"""Unconstrained coordinates for bounded parameters, in NumPy or PyTensor."""

from typing import Any, NamedTuple

import numpy as np

from clsebayes.models.evaluation.terms import Array


def times(matrix: Any, vectors: Any) -> Any:
    """Return the product with each vector on the last axis. Compiled, a sum is faster than BLAS."""
    return vectors @ matrix.T if isinstance(vectors, np.ndarray) else (matrix * vectors).sum(axis=1)


class Coordinates(NamedTuple):
    """theta = offset + free u + sign exp(sign u) + width expit(u), where one factor is not 0.

    These are the scales of `blocks.unconstrained`, with an entry for each parameter in each field,
    so that the bounds are data and not code. The methods take `numpy` or `pytensor.tensor` as `xp`.
    """

    offset: Any
    free: Any
    sign: Any
    width: Any

    @classmethod
    def within(cls, lower: Array, upper: Array) -> "Coordinates":
        """Return theta itself, the logarithm of its distance from one bound, or a logit."""
        below, above = np.isfinite(lower), np.isfinite(upper)
        return cls(
            offset=np.where(below, lower, np.where(above, upper, 0.0)),
            free=1.0 * ~(below | above),
            sign=1.0 * below - above,
            width=np.where(below & above, upper - lower, 0.0),
        )

    def constrain(self, u: Any, xp: Any = np) -> Any:
        """Return theta."""
        logistic = self.width / (1 + xp.exp(-self._double * u))
        return self.offset + self.free * u + self.sign * xp.exp(self.sign * u) + logistic

    def unconstrain(self, theta: Any, xp: Any = np) -> Any:
        """Return u."""
        double, distance = self._double, theta - self.offset
        side, rest = self.sign + double, double * (self.width - distance) + (1 - double)
        return self.free * theta + side * xp.log((side * distance + self.free) / rest)

    def log_slope(self, u: Any, xp: Any = np) -> Any:
        """Return the logarithm of the derivative of theta."""
        double = self._double
        logistic = xp.log(self.width + (1 - double)) - u - 2 * xp.log1p(xp.exp(-double * u))
        return self.sign * u + double * logistic

    def slope(self, u: Array) -> Array:
        """Return the derivative of theta."""
        return np.exp(self.log_slope(u))

    @property
    def _double(self) -> Any:
        """1 between two bounds, and else 0."""
        return 1 - self.free - self.sign * self.sign


def _softplus(x: Array) -> Array:
    return np.logaddexp(0.0, x)


class Softened(NamedTuple):
    """Coordinates that are linear in theta, and turn logarithmic within a margin of each bound.

    theta = offset + free u + side margin (softplus(side u) - softplus(side u - length)), where
    `side` is -1 below a lone upper bound and `length` is the width of the range in margins. A vast
    margin gives the log or logit of `Coordinates`. The methods take the function log(1 + exp(x)).
    """

    offset: Any
    free: Any
    side: Any
    margin: Any
    length: Any
    shift: Any

    @classmethod
    @np.errstate(all="ignore")
    def within(cls, lower: Array, upper: Array, margin: Array) -> "Softened":
        """Return the coordinates between the bounds, for positive margins."""
        plain = Coordinates.within(lower, upper)
        length = np.minimum((upper - lower) / margin, 1e300)
        side = np.sign(plain.sign + plain.width)
        return cls(plain.offset, plain.free, side, margin, length, np.log(-np.expm1(-length)))

    def constrain(self, u: Any, softplus: Any = _softplus) -> Any:
        """Return theta."""
        # The difference of two softpluses, in a form that keeps its digits at a tiny length.
        inner = self.side * u + self.shift - softplus(self.side * u - self.length)
        return self.offset + self.free * u + self.side * self.margin * softplus(inner)

    @np.errstate(all="ignore")
    def unconstrain(self, theta: Array) -> Array:
        """Return u."""
        far = self.side * (theta - self.offset) / self.margin
        bounded = far + np.log(np.expm1(-far) / np.expm1(far - self.length))
        return np.where(self.free, theta, self.side * bounded)

    def log_slope(self, u: Any, softplus: Any = _softplus) -> Any:
        """Return the logarithm of the derivative of theta, in units of the margin."""
        past = softplus(self.side * u - self.length)
        return (self.free - 1) * (softplus(past - self.side * u - self.shift) + past)

    def slope(self, u: Array) -> Array:
        """Return the derivative of theta."""
        return np.where(self.free, 1.0, self.margin * np.exp(self.log_slope(u)))
