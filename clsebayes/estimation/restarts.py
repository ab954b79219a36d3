"""After a gap, observations only serve as lags until a recursion has forgotten its restart.

What a restart gets wrong is not known. But a recursion that ignores the gap, and goes on from where
it stood before, shows how large such a mistake is and how fast it fades.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clsebayes.data.time.index import places
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.criterion import Estimates
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.status import Status
from clsebayes.graph.operations import lagged
from clsebayes.models.evaluation.moments import stack, trace
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.reporting.text import counted

_BIAS = 0.2
"""The most that the restarts may shift an estimate, in standard errors."""

_FEWEST = 30
"""With fewer observations left for each parameter, the rate of forgetting is itself a guess."""


def solve_past_restarts(problem: Problem, solve: Callable[[Problem], Estimates]) -> Estimates:
    """Solve without the observations that come too soon after a restart.

    The rate of forgetting is taken from a fit that waits a quarter less. The last fit's own is
    noisier, and to stop when that is low would favour low estimates. A series that keeps too few
    observations, and less than half, is marked as having too few.
    """
    estimates = solve(problem)
    if problem.gaussian or not problem.structure.remembered or (ages := _ages(problem)) is None:
        return estimates
    usable = estimates.problem.used.any(axis=2)
    fewest = np.minimum(_FEWEST * len(problem.free), usable.sum(axis=1) / 2)
    waits = np.zeros((len(estimates.status), 1), dtype=np.int64)
    while True:
        needed = _waits(estimates, ages, waits)
        starved = (usable & (ages >= needed)).sum(axis=1) < fewest
        needed[starved] = waits[starved]
        if (needed == waits).all():
            break
        waits = needed
        estimates = solve(problem.restrict((ages >= waits - waits // 4)[..., None]))
    if waits.any():
        note = (
            f"The recursion needs {counted(int(waits.max()), 'observation')} after each gap to "
            "forget its restart. Those only serve as lags."
        )
        estimates = solve(problem.noted(note).restrict((ages >= waits)[..., None]))
    estimates.status[starved] = Status.TOO_FEW_TERMS
    return estimates


def _ages(problem: Problem) -> Array | None:
    """Return the steps since a restart, infinite before a path's first, or None if none has one."""
    terms, structure, timeline = problem.terms, problem.structure, problem.terms.timeline
    restarts = np.zeros(len(terms), dtype=bool)
    for name in set(structure.remembered) - structure.optional:
        if timeline and (bridge := timeline.bridges.get(name)):
            restarts |= bridge.run[bridge.find(timeline.terms)] == 0
        else:
            restarts |= terms.run == 0
    path = terms.observations.path[terms.rows]
    if not (restarts[1:] & (path[1:] == path[:-1])).any():
        return None
    ages = places(np.cumsum(restarts | (places(path) == 0)))
    return np.where(ages < places(path), ages, np.inf)


@np.errstate(all="ignore")
def _waits(estimates: Estimates, ages: Array, least: Array) -> Array:
    """Return how many observations after a restart to leave out, on (replicate, 1).

    Mistakes of m standard deviations in n observations shift an estimate by up to about
    (|sum m| + sum j m^2) / sqrt(n) standard errors. The second part is the pull towards forgetting
    faster: j steps from a restart, a mistake goes with the j-th power of the persistence.
    """
    problem, count = estimates.problem, len(least)

    def moments(terms: Terms) -> tuple[Array, Array]:
        traced = trace(problem.structure, terms, {**problem.fixed, **estimates.point})
        variance = whitening.diagonal_of(equations.computed_variance(problem, traced, count))
        return stack(traced.means(), count, len(terms)), variance

    mean, variance = moments(problem.terms)
    other_mean, other_variance = moments(_ignoring_gaps(problem.terms))
    squares = (problem.response - mean) ** 2 / variance
    dispersion = np.mean(squares, axis=1, keepdims=True, where=problem.used & (variance > 0))
    mistakes = (mean - other_mean) / np.sqrt(dispersion * variance)
    if problem.variance_names:
        mistakes = np.dstack([mistakes, np.log(variance / other_variance) / np.sqrt(2)])
    mistakes = np.where(np.isfinite(mistakes) & np.isfinite(ages)[:, None], mistakes, 0.0)
    steps, waits = np.nan_to_num(ages + 1, posinf=0.0)[:, None], least.copy()
    while True:
        kept = problem.used.any(axis=2) & (ages >= waits)
        left = mistakes * kept[..., None]
        bias = (np.abs(left.sum(axis=1)) + np.sum(steps * left**2, axis=1)).max(axis=1)
        biased = estimates.converged & (bias > _BIAS * np.sqrt(kept.sum(axis=1)))
        if not biased.any():
            return waits
        waits[biased] += 1 + waits[biased] // 8


def _ignoring_gaps(terms: Terms) -> Terms:
    """Return the terms as if each followed on from the last of its path."""
    run, inputs = places(terms.observations.path[terms.rows]), dict(terms.inputs)
    for (name, lag), values in terms.inputs.items():
        if lag and (name, 0) in inputs:
            earlier = lagged(inputs[name, 0], lag, np.nan, run)
            inputs[name, lag] = np.where(np.isnan(values), earlier, values)
    if timeline := terms.timeline:
        path, bridges = timeline.observations.path, timeline.bridges
        joined = {old: replace(old, run=places(path[old.rows])) for old in bridges.values()}
        timeline = replace(timeline, bridges={name: joined[bridges[name]] for name in bridges})
    return replace(terms, inputs=inputs, run=run, timeline=timeline)
