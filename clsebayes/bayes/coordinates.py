"""Unconstrained coordinates for bounded parameters, in NumPy or PyTensor."""

from typing import Any, NamedTuple

import numpy as np

from clsebayes.models.evaluation.terms import Array


class Coordinates(NamedTuple):
    """theta = offset + free u + sign exp(u) + width expit(u), where one of the factors is not 0.

    Each field has an entry for each parameter, so that the bounds are data and not code. The
    methods take `numpy` or `pytensor.tensor` as `xp`.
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
        single, double = self._kinds()
        bounded = self.sign * xp.exp(single * u) + self.width / (1 + xp.exp(-double * u))
        return self.offset + self.free * u + bounded

    def unconstrain(self, theta: Any, xp: Any = np) -> Any:
        """Return u."""
        double = self._kinds()[1]
        distance = theta - self.offset
        rest = double * (self.width - distance) + (1 - double)
        return self.free * theta + xp.log(((self.sign + double) * distance + self.free) / rest)

    def log_slope(self, u: Any, xp: Any = np) -> Any:
        """Return the logarithm of the absolute derivative of theta."""
        single, double = self._kinds()
        logistic = xp.log(self.width + (1 - double)) - u - 2 * xp.log1p(xp.exp(-double * u))
        return single * u + double * logistic

    def slope(self, u: Array) -> Array:
        """Return the derivative of theta."""
        return np.where(self.sign < 0, -1.0, 1.0) * np.exp(self.log_slope(u))

    def _kinds(self) -> tuple[Any, Any]:
        single = self.sign * self.sign
        return single, 1 - self.free - single


def _softplus(x: Array) -> Array:
    return np.logaddexp(0.0, x)


class Softened(NamedTuple):
    """Coordinates that are linear in theta, and turn logarithmic within a margin of each bound.

    theta = offset + free u + margin (softplus(u) - softplus(u - length)), where `margin` is
    negative below a lone upper bound and `length` is the width of the range in margins. A vast
    margin gives the log or logit of `Coordinates`. The methods take the function log(1 + exp(x)).
    """

    offset: Any
    free: Any
    margin: Any
    length: Any
    shift: Any

    @classmethod
    @np.errstate(all="ignore")
    def within(cls, lower: Array, upper: Array, margin: Array) -> "Softened":
        """Return the coordinates between the bounds, for positive margins."""
        plain = Coordinates.within(lower, upper)
        length = np.minimum((upper - lower) / margin, 1e300)
        signed = margin * np.sign(plain.sign + plain.width)
        return cls(plain.offset, plain.free, signed, length, np.log(-np.expm1(-length)))

    def constrain(self, u: Any, softplus: Any = _softplus) -> Any:
        """Return theta."""
        # The difference of two softpluses, in a form that keeps its digits at a tiny length.
        inner = u + self.shift - softplus(u - self.length)
        return self.offset + self.free * u + self.margin * softplus(inner)

    @np.errstate(all="ignore")
    def unconstrain(self, theta: Array) -> Array:
        """Return u."""
        far = (theta - self.offset) / self.margin
        return np.where(
            self.free, theta, far + np.log(np.expm1(-far) / np.expm1(far - self.length))
        )

    def log_slope(self, u: Any, softplus: Any = _softplus) -> Any:
        """Return the logarithm of the absolute derivative of theta, in units of the margin."""
        past = softplus(u - self.length)
        return (self.free - 1) * (softplus(past - u - self.shift) + past)

    def slope(self, u: Array) -> Array:
        """Return the derivative of theta."""
        return self.free + self.margin * np.exp(self.log_slope(u))
