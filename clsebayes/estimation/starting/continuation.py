"""Starts for differential equations, whose sum of squares has many optima.

A solution that is run from the start drifts out of step with the data, and then no small change
helps. Two easier problems have no such traps: the equations started again at each observation,
which is the paper's conditional least squares; and a short span that is lengthened by stages.
"""

from contextlib import suppress

import numpy as np

from clsebayes.errors import ClseBayesError
from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Search, Start
from clsebayes.estimation.equations import flat
from clsebayes.estimation.points import as_point, as_table, joined, rows_of
from clsebayes.estimation.problem import clock, pose
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting.search import adopt, influence_of
from clsebayes.graph.flows import explicit_only
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.lower import in_restarted_form

_FIRST_STEPS, _STEPS = 40, 25
_TRIALS, _SCATTER, _ROUNDS = 12, 0.9, 3
_UNEXPLAINED = 0.15
"""The share of a response's variation that a fit may leave in smooth residuals, unsuspected."""
_GROWTH = 1.4
_TIE = 0.01


@np.errstate(all="ignore")
def solve_widely(criterion: Criterion, start: Start) -> Estimates:
    """Solve each problem, and again by way of the easier ones if the fit is suspect."""
    fits = criterion.hurried(_FIRST_STEPS, retry=False).solve(start)
    fits.criterion = fits.criterion.on(
        fits.problem.using(max_iter=criterion.problem.estimator.max_iter, retry=True)
    )
    if not len(rows := np.flatnonzero(_suspect(fits))) or criterion.problem.searched:
        return fits
    count = len(fits.status)
    search = fits.search = Search(np.zeros(count, int), *np.zeros((2, count), bool))
    for row in rows[:, None]:
        own, first = criterion.take(row), rows_of(fits.start, row)
        points = [rows_of(fits.point, row)]
        for index in range(_ROUNDS):
            with explicit_only():
                points += _ends(criterion, row, _trials(own, first, index))
                deviances = own.deviance(table := joined(points))
            if (agreed := np.sum(deviances < deviances.min() + 0.5)) > 2:
                break
        best = own.solve(rows_of(table, deviances.argmin(keepdims=True)))
        before = fits.criterion.take(row).deviance(rows_of(fits.point, row))
        better = best.deviance < before - _TIE * fits.converged[row]
        search.starts[row], search.moved[row] = len(deviances), best.deviance < before - 1
        search.doubtful[row] = agreed < 2 and _suspect(best)
        if better or (best.converged & ~fits.converged[row]):
            fits = adopt(fits, row, best, 0 * row)
    return fits


def _suspect(fits: Estimates) -> Array:
    """Mark the fits that failed, or that leave much of a response in slowly changing residuals."""
    problem, known = fits.problem, influence_of(fits)
    used, count = problem.used, len(problem.model.response)
    errors, centre = (
        known.residuals[..., :count],
        np.mean(problem.response, 1, keepdims=True, where=used),
    )
    squares = np.sum(errors**2, axis=1)
    poor = squares > _UNEXPLAINED * np.sum((problem.response - centre) ** 2, axis=1, where=used)
    poor &= np.sum(np.diff(errors, axis=1) ** 2, axis=1) < 1.8 * squares
    odd = (
        poor.any(axis=1)
        | ~known.determined.all(axis=1)
        | ~flat(known.loadings).any(axis=2).all(axis=1)
    )
    return np.where(fits.converged, odd, fits.status <= Status.UNDEFINED_AT_START)


def _trials(criterion: Criterion, start: dict[str, Array], index: int) -> dict[str, Array]:
    """Return the start and a fixed scatter about it, which widens with each round."""
    names = criterion.problem.free
    noise = np.random.default_rng(index).normal(
        0, _SCATTER * (1 + index / 2), (_TRIALS, len(names))
    )
    noise[0] *= index > 0
    table = as_table(start, names)
    table = np.where(table == 0, noise, table * np.exp(noise))
    return as_point(np.clip(table, *criterion.problem.bounds(names)), names)


def _ends(whole: Criterion, row: Array, trials: dict[str, Array]) -> list[dict[str, Array]]:
    """Return where the `trials` of one replicate lead, by each of the two ways."""
    problem, quick = whole.problem, whole.take(row).hurried(_STEPS, retry=False, tolerance=1e-2)
    steps, starts = clock(quick.problem), [trials]
    times = np.unique(steps[quick.problem.used[0].any(axis=1)])
    each = quick.problem.used[0].sum() / len(times)
    length = max(np.ceil(1.5 * len(problem.free) / each), len(times) // 8, 3)
    held = {name: trials[name] for name in problem.variance_names}

    def through(count: float, start: dict[str, Array], fixed: dict[str, Array]) -> dict[str, Array]:
        inside = (steps <= times[min(int(count), len(times)) - 1])[None, :, None]
        part = quick.on(quick.problem.restrict(inside).fix(fixed))
        return {**start, **part.solve(start).point} if part.problem.free else start

    if (model := in_restarted_form(problem.model)) is not None:
        with suppress(ClseBayesError):
            pilot = pose(model, problem.terms.observations, quick.problem.estimator).take(row)
            pilot = pilot.fix({name: held[name] for name in pilot.variance_names})
            known = dict(quick.on(pilot).solve(trials).point)
            # What is left to set are the initial values.
            settled = through(length, trials | known, known | held)
            starts += [settled, through(len(times), settled, held)]
    points = joined(starts[:2])
    held = {name: points[name] for name in held}
    while length < _GROWTH * len(times):
        points, length = through(length, points, held), np.ceil(_GROWTH * length)
    return [points, *starts[2:]]
