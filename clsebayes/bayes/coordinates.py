"""Unconstrained coordinates for bounded parameters, in NumPy or PyTensor."""

from typing import Any, NamedTuple

import numpy as np

from clsebayes.models.terms import Array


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

    def _kinds(self) -> tuple[Any, Any]:
        single = self.sign * self.sign
        return single, 1 - self.free - single
