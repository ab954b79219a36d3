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
    law: ReplicationLaw, start: Floats, signal: Floats, weight: Floats, ranges: Ranges, pools: Pools
) -> Replication:
    """Fit all targets in a few batches. One that does not converge stays where it stopped."""
    counts = pools.total(ranges.steps.sum(axis=1)).astype(int)
    short = ~ranges.scaled(pools) | (counts < start.shape[1] + 2)
    late = np.isin(law.model.names, law.late)
    params = np.where(short[:, None] & late, law.start, start)
    converged = np.zeros(len(params), dtype=bool)
    # A batch is padded to its longest target, so targets go with those of like size.
    kinds = 2 * (np.log(counts) / np.log(8)).astype(int) + short
    for kind in np.unique(kinds):
        wells = np.flatnonzero(kinds == kind)
        batch = pools.take(wells)
        observations, active = _pairs(signal[wells], weight[wells], ranges.steps[wells], batch)
        options = Specification(fixed=law.fixed(short=bool(kind % 2)), max_iter=_MAX_ITER)
        estimator = choose_estimator(law.model, "clse", options)
        problem = pose(law.model, observations, estimator).restrict(active[..., None])
        columns = {name: law.model.names.index(name) for name in problem.free}
        solved = estimate(problem, {x: params[wells[batch.first], at] for x, at in columns.items()})
        converged[wells] = (solved.status == Status.CONVERGED)[batch.member]
        for name, at in columns.items():
            reached = solved.point[name][batch.member, 0]
            params[wells, at] = np.where(np.isfinite(reached), reached, params[wells, at])
    return Replication(params, short, converged, signal, weight)


def _pairs(y: Floats, weight: Floats, steps: Flags, pools: Pools) -> tuple[Observations, Flags]:
    """Lay out each target as a replicate, and each of its transitions as a path of two rows."""
    wells, cycles = np.nonzero(steps)
    counts = np.bincount(pools.member[wells])[:, None]
    place = np.arange(counts.max())
    chosen = counts.cumsum(axis=0) - counts + np.minimum(place, counts - 1)
    step = np.tile([0, 1], len(place))
    cells = wells[chosen].repeat(2, axis=1), cycles[chosen].repeat(2, axis=1) - 1 + step
    columns = {"y": y[cells], "weight": weight[cells]}
    time = TimeIndex(step, place.repeat(2), pd.RangeIndex(len(step)))
    return Observations(columns, time, {name: name for name in columns}, RowNames()), place < counts
