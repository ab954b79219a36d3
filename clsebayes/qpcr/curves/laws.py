"""Replication laws as models of the scaled signal, read with error (sections 2.5 and 8.2).

A law has a mean curve. Each well is its target's curve, shifted and scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from clsebayes.graph.scope import Past, Values
from clsebayes.models.families.pcr import PCR
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.qpcr.pooling import SHARED, ByWell, Flags, Floats, Pools, Rows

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
# The signal at which a curve's own clock reads 0.
ORIGIN = 0.25
_TOP, _PHASES, _STEPS = 20.0, 32, 150
_LEVELS = np.geomspace(1e-2, 1e2, 300)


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
        return np.array([parameter.start for parameter in self.model.parameters])

    def fixed(self, short: bool) -> dict[str, float]:
        """Return the parameters to fix at their starts, given whether the windows are `short`."""
        starts = zip(self.model.names, self.start, strict=True)
        return {name: start for name, start in starts if short and name in self.late}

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


@dataclass(frozen=True, eq=False)
class MasterCurves(ByWell):
    """Solutions of u(t + 1) = u(t) (1 + p(u(t))), tabulated at fractions of a cycle.

    Attributes
    ----------
    table
        log u on (target, fraction).
    row, origin
        Each well's row of the table, and the place in it at which t is 0.
    efficiency
        1 + p(0), the factor of growth in the cycles before any saturation.
    unit
        The signal, in the law's units, that the table calls 1.
    """

    table: Floats = field(metadata=SHARED)
    row: Rows
    origin: Floats
    efficiency: Floats
    unit: Floats

    def log(self, time: Floats) -> Floats:
        """Return log u(t) on (well, time). Before the table starts, growth is exponential."""
        width = self.table.shape[1]
        place = self.origin[:, None] + _PHASES * time
        inside = place.clip(0, width - 1.001)
        left = inside.astype(np.intp)
        cell = left + width * self.row[:, None]
        lower, upper = self.table.take(cell), self.table.take(cell + 1)
        earlier = np.minimum(place, 0) * (np.log(self.efficiency)[:, None] / _PHASES)
        return lower + (inside - left) * (upper - lower) + earlier

    def rate(self, time: Floats) -> Floats:
        """Return the derivative of log u(t)."""
        return (self.log(time + 0.1) - self.log(time - 0.1)) / 0.2


def master_curves(
    law: ReplicationLaw, params: Floats, pools: Pools, rescale: Flags
) -> MasterCurves:
    """Tabulate each target's curve. Where `rescale`, its unit is where p has halved."""
    grow = law.step(params[pools.first])
    efficiency = law.efficiency(params[pools.first])[:, None]
    falling = np.minimum.accumulate(grow(_LEVELS) / _LEVELS, axis=1)
    halved = _LEVELS[0] * (_LEVELS[1] / _LEVELS[0]) ** _reached(-falling, -(1 + efficiency) / 2)
    unit = np.where(rescale[pools.first], halved, 1.0)[:, None]
    rungs = [TRACE * efficiency ** (np.arange(_PHASES) / _PHASES)]
    while len(rungs) < _STEPS:
        rungs.append(np.maximum(grow(rungs[-1]), rungs[-1]))
        before, now = rungs[-2][:, :1], rungs[-1][:, :1]
        if ((now > _TOP * unit) | (now < 1.001 * before)).all():
            break
    table = np.maximum.accumulate(np.log(np.hstack(rungs) / unit), axis=1)
    by_target = _reached(table, np.log(ORIGIN)), efficiency[:, 0], unit[:, 0]
    return MasterCurves(table, pools.member, *(each[pools.member] for each in by_target))


def _reached(rising: Floats, level: Floats | float) -> Floats:
    """Return the fractional place at which each row reaches `level`."""
    right = (rising < level).sum(axis=1, keepdims=True).clip(1, rising.shape[1] - 1)
    lower, upper = (np.take_along_axis(rising, side, axis=1) for side in (right - 1, right))
    return (right - 1 + ((level - lower) / (upper - lower + 1e-300)).clip(0, 1))[:, 0]
