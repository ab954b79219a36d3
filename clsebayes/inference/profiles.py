"""Profile intervals: the values of a parameter that a test does not reject."""

import numpy as np

from clsebayes.estimation.criteria.criterion import Criterion, Test
from clsebayes.estimation.points import Point, as_table, joined, rows_of
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import clock
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.inference.walking import Limits, Origin, walk
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter

_ITERATIONS = 80


def _stage(solution: Solution, name: str) -> tuple[Criterion, Point, Uncertainty]:
    """Return the one-stage criterion that the estimate of `name` solves, with its solution."""
    nuisance = solution.problem.estimator.nuisance
    if nuisance is None or solution.second_stage is None:
        return solution.smooth, solution.point, solution.precision
    if name not in nuisance.names:
        return _stage(solution.second_stage, name)
    criterion = solution.smooth.at_once()
    if nuisance.scheme == "frozen":
        early = clock(criterion.problem) <= nuisance.n0
        criterion = criterion.on(criterion.problem.restrict(early[None, :, None]))
    first = criterion.solve(solution.point)
    return first.criterion, first.point, first.precision


@np.errstate(all="ignore")
def limits(solution: Solution, parameter: Parameter, critical: float, cov: str) -> Limits:
    """Return the values next to the estimate at which the profile's root reaches `critical`.

    They are NaN if the fit's criterion has no test of the parameter.
    """
    criterion, point, precision = _stage(solution, parameter.name)
    test = criterion.hurried(_ITERATIONS).test(point, precision, parameter.name, cov)
    if test is None:
        return Limits(np.nan, np.nan, [])
    error = solution.standard_errors(cov)[[solution.names.index(parameter.name)]]
    centre = {**point, parameter.name: solution.point[parameter.name]}
    nested = solution.smooth.statistic(cov) != "score"
    return invert(test, centre, parameter, error, np.array([critical]), nested=nested)[0]


@np.errstate(all="ignore")
def invert(
    test: Test, point: Point, parameter: Parameter, errors: Array, critical: Array, *, nested: bool
) -> list[Limits]:
    """Return the profile interval of each replicate, about its estimate in `point`.

    The statistic is divided by the ratio of the squared `errors` to the variance that it implies.
    That carries into it what the fit's own errors allow for, such as an estimated nuisance.
    """
    criterion, name = test.criterion, parameter.name
    others = [x.name for x in criterion.parameters if x.name != name]
    column = test.covariance[:, test.names.index(name)]
    variance = column[:, test.names.index(name)]
    scale = errors**2 / variance
    scale = np.where((scale > 0) & (scale < np.inf), scale, 1.0)

    def pivot(rows: Rows, values: Array, starts: Point) -> tuple[Array, Point, Rows]:
        rises, solved = [], []
        for part in criterion.batches(np.arange(len(rows))):
            held = criterion.take(rows[part]).fix({name: values[part]})
            solved.append(held.solve(rows_of(starts, part)))
            rises.append(test.rise(solved[-1], rows[part]))
        rise, status = np.concatenate(rises), np.concatenate([x.status for x in solved])
        if not others:
            status[np.isnan(rise)] = Status.UNDEFINED_AT_START
        return rise / scale[rows], joined([x.point for x in solved]), status

    table = as_table(point, [name, *others])
    drift = column[:, [test.names.index(other) for other in others]] / variance[:, None]
    origins = list(map(Origin, table[:, 0], errors, table[:, 1:], drift, critical))
    return walk(parameter, others, origins, pivot, nested=nested, resolution=test.resolution)
