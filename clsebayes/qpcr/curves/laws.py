"""Replication laws as models of the scaled signal, read with error (sections 2.5 and 8.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from clsebayes.models.evaluation.scope import Past, Values
from clsebayes.models.families.pcr import PCR
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.qpcr.pooling import Floats

# The signal is scaled so that replication has slowed by half near 1, which sets starts and bounds.
_CAPACITY = Parameter("K", 1.0, 0.3, 100.0)
_THRESHOLD = Parameter("S", 0.1, 1e-3, 2.0)
_PARAMETERS = {
    "plateau": (Parameter("p0", 0.9, 0.05, 1.0), _CAPACITY, Parameter("shape", 0.5, -3.0, 1.3)),
    "M1": (_CAPACITY,),
    "M2": (_CAPACITY, Parameter("C", 0.05, 0.0, 50.0), _THRESHOLD),
    "M3": (_CAPACITY, _THRESHOLD, Parameter("alpha", 0.2, 0.0, 10.0)),
}
LAWS = tuple(_PARAMETERS)
# A signal too small for any saturation.
TRACE = 1e-5


@dataclass(frozen=True, eq=False)
class ReplicationLaw:
    """A replication probability p(signal), and the model of a reading given the one before.

    Attributes
    ----------
    model
        Reads the scaled signal ``y``, and a ``weight`` that counts the error of ``y[-1]`` too.
    grow
        The next signal, from the parameters and the present signal.
    late
        The parameters that only a window into saturation determines.
    """

    name: str
    model: Model
    grow: Callable[[Values, Any], Any]
    late: tuple[str, ...]

    @property
    def start(self) -> Floats:
        """The starting value of each parameter."""
        return np.array([each.start for each in self.model.parameters])

    def fixed(self, short: bool) -> dict[str, float]:
        """Return the parameters to fix at their starts, given whether the windows are `short`."""
        starts = dict(zip(self.model.names, self.start, strict=True))
        return {name: starts[name] for name in self.late if short}

    def step(self, params: Floats) -> Callable[[Floats], Floats]:
        """Return `grow` for signals whose rows go with the rows of `params`."""
        values = Values(dict(zip(self.model.names, params.T[..., None], strict=True)))
        return lambda signal: self.grow(values, signal)

    def efficiency(self, params: Floats) -> Floats:
        """Return 1 + p(0) for each row of `params`."""
        return self.step(params)(np.full((len(params), 1), TRACE))[:, 0] / TRACE


def _plateau(p: Values, signal: Any) -> Any:
    used = signal / p.K
    slowing = (1 - p.shape * used / 2) / np.maximum(1 + (1 - p.shape) * used, 0.1)
    return signal * (1 + p.p0 * slowing)


@cache
def replication_law(name: str) -> ReplicationLaw:
    """Return "plateau", or the paper's "M1", "M2" or "M3".

    With u = signal / K, "plateau" is p = p0 (1 - shape u / 2) / (1 + (1 - shape) u). It starts at
    p0, has halved at K and is zero at 2 K / shape. Shape 0 with p0 = 1 is M1; shape 1 is logistic.
    """
    grow: Callable[[Values, Any], Any] = _plateau
    text = "p = p0 (1 - shape u / 2) / (1 + (1 - shape) u), u = y[-1] / K"
    if name != "plateau":
        counts, text = PCR(name), f"p from {name}"

        def grow(p: Values, signal: Any) -> Any:
            return counts.mean(p, Past(lambda *_: signal))

    model = Model(
        mean=lambda p, d: grow(p, d.y[-1]),
        weights=lambda d: d.weight,
        parameters=_PARAMETERS[name],
        name=f"qPCR {name}",
        description=f"mean = y[-1] (1 + p); {text}",
    )
    return ReplicationLaw(name, model, grow, tuple({"shape", "C", "alpha"} & set(model.names)))
