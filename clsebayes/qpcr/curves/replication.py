"""The CLSE of each target's replication law, from the windows of its wells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clsebayes.data.series.observations import Observations
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time.index import TimeIndex
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.estimation.problem import pose
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.specification import Specification
from clsebayes.qpcr.curves.alignment import Ranges
from clsebayes.qpcr.curves.laws import ReplicationLaw
from clsebayes.qpcr.pooling import ByWell, Flags, Floats, Pools

_MAX_ITER = 40


@dataclass(frozen=True, eq=False)
class Replication(ByWell):
    """The fitted laws and their data, by well.

    Attributes
    ----------
    params
        The target's estimates on (well, parameter).
    short
        Whether the target's windows are too short for the law's `late` parameters, which are fixed.
    signal, weights
        The scaled signal and the weight of each transition, on (well, cycle).
    """

    params: Floats
    short: Flags
    converged: Flags
    signal: Floats
    weights: Floats


def fit_laws(
    law: ReplicationLaw,
    start: Floats,
    signal: Floats,
    weights: Floats,
    ranges: Ranges,
    pools: Pools,
) -> Replication:
    """Fit all targets in a few batches. One that does not converge stays where it stopped."""
    counts = pools.total(ranges.steps.sum(axis=1)).astype(int)
    short = ~ranges.scaled(pools) | (counts < start.shape[1] + 2)
    late = np.isin(law.model.names, law.late)
    params = np.where(short[:, None] & late, law.start, start)
    converged = np.zeros(len(params), dtype=bool)
    # A batch is padded to its longest target, so targets go with those of like size.
    kind = 2 * (np.log(counts) / np.log(8)).astype(int) + short
    for each in np.unique(kind):
        wells = np.flatnonzero(kind == each)
        batch = pools.take(wells)
        observations, active = _pairs(signal[wells], weights[wells], ranges.steps[wells], batch)
        fixed = law.fixed(short=bool(each % 2))
        estimator = choose_estimator(
            law.model, "clse", Specification(fixed=fixed, max_iter=_MAX_ITER)
        )
        problem = pose(law.model, observations, estimator).restrict(active[..., None])
        columns = {name: law.model.names.index(name) for name in problem.free}
        found = estimate(
            problem, {name: params[wells[batch.first], at] for name, at in columns.items()}
        )
        converged[wells] = (found.status == Status.CONVERGED)[batch.member]
        for name, at in columns.items():
            reached = found.point[name][batch.member, 0]
            params[wells, at] = np.where(np.isfinite(reached), reached, params[wells, at])
    return Replication(params, short, converged, signal, weights)


def _pairs(
    signal: Floats, weights: Floats, steps: Flags, pools: Pools
) -> tuple[Observations, Flags]:
    """Lay out each target as a replicate, and each of its transitions as a path of two rows."""
    wells, cycles = np.nonzero(steps)
    counts = np.bincount(pools.member[wells])[:, None]
    place = np.arange(counts.max())
    chosen = counts.cumsum(axis=0) - counts + np.minimum(place, counts - 1)
    step = np.tile([0, 1], len(place))
    cells = wells[chosen].repeat(2, axis=1), cycles[chosen].repeat(2, axis=1) - 1 + step
    columns = {"y": signal[cells], "weight": weights[cells]}
    sources = {name: name for name in columns}
    time = TimeIndex(step, place.repeat(2), pd.RangeIndex(len(step)))
    return Observations(columns, time, sources, RowNames()), place < counts
