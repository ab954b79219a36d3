"""The mean curve of a replication law. Each well is its target's curve, shifted and scaled."""

from dataclasses import dataclass, field

import numpy as np

from clsebayes.qpcr.curves.laws import TRACE, ReplicationLaw
from clsebayes.qpcr.pooling import SHARED, ByWell, Flags, Floats, Pools, Rows

# The signal at which a curve's own clock reads 0.
ORIGIN = 0.25
_TOP, _PHASES, _STEPS = 20.0, 32, 150
_LEVELS = np.geomspace(1e-2, 1e2, 300)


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
