"""Profile intervals: the values of a parameter that a test does not reject."""

from dataclasses import replace

import numpy as np

from clsebayes.estimation import equations, spans, whitening
from clsebayes.estimation.equations import SCALE, Point
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.likelihood.maximum import Likelihood, maximise
from clsebayes.estimation.precision.clusters import CLUSTER
from clsebayes.estimation.precision.influence import Influence, expand, under_normal_errors
from clsebayes.estimation.problem import Problem, has_even_errors, without_nuisance
from clsebayes.estimation.repeating import smooth_problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.stage import highest_maximum
from clsebayes.estimation.starting.starts import candidates
from clsebayes.inference.walking import Limits, Origin, Pivot, walk
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter

_ITERATIONS = 80
_HEIGHT_ONLY = 1e-3
"""This many standard errors from a maximum, its height is right to the square of that."""


def _stage(solution: Solution, name: str) -> tuple[Problem, Point]:
    """Return the one-stage problem that the estimate of `name` solves, and its solution."""
    nuisance, problem = (
        solution.problem.estimator.nuisance,
        without_nuisance(smooth_problem(solution)),
    )
    if nuisance is None or solution.second_stage is None:
        return problem, solution.point
    if name not in nuisance.names:
        return smooth_problem(solution.second_stage), solution.second_stage.point
    if nuisance.scheme == "frozen":
        problem = problem.restrict((spans.clock(problem) <= nuisance.n0)[None, :, None])
    found = estimate(problem, {each: solution.point[each] for each in problem.free})
    return found.problem, found.point


def basis(solution: Solution, cov: str) -> str:
    """Name the statistic that a profile interval of `fit` inverts."""
    if solution.law is not None:
        return "likelihood ratio" if cov in ("model", "hessian") else "scaled likelihood ratio"
    problem, structure = smooth_problem(solution), solution.structure
    if problem.gaussian:
        return "Gaussian quasi-likelihood"
    moving = structure.in_variance & set(problem.free)
    squares = has_even_errors(problem) and not moving and not problem.model.correlated
    return "sum of squares" if squares and cov in ("model", CLUSTER) else "score"


@np.errstate(all="ignore")
def limits(solution: Solution, parameter: Parameter, critical: float, cov: str) -> Limits:
    """Return the values next to the estimate at which the profile's root reaches `critical`."""
    name = parameter.name
    problem, solved = _stage(solution, name)
    limit = min(problem.estimator.max_iter, _ITERATIONS)
    problem = replace(problem, estimator=replace(problem.estimator, max_iter=limit))
    if solution.law is not None:
        pivot = _likelihood_ratio(solution, Likelihood(problem, solution.law), name, cov)
    elif problem.gaussian:
        return gaussian_limits(problem, solved, parameter, np.array([critical]), cov)[0]
    else:
        pivot = _estimating_pivot(solution, problem, solved, name, cov)

    index = solution.names.index(name)
    others = [each for each in solution.names if each != name and each not in problem.fixed]
    covariance = solution.covariance("model")[index]
    origin = Origin(
        solution.values[name],
        float(solution.standard_errors(cov)[index]),
        np.array([solved[each][0, 0] for each in others]),
        covariance[[solution.names.index(each) for each in others]] / covariance[index],
        critical,
    )
    return walk(parameter, others, [origin], pivot, nested=basis(solution, cov) != "score")[0]


@np.errstate(all="ignore")
def gaussian_limits(
    problem: Problem, solved: Point, parameter: Parameter, critical: Array, cov: str
) -> list[Limits]:
    """Profile the quasi-likelihood of each replicate of a Gaussian problem.

    Twice its loss is divided by the ratio of `cov`'s variance to that under normal errors.
    """
    names, known = problem.mean_names, expand(problem, solved)
    index = names.index(parameter.name)
    others = [i for i in range(len(names)) if i != index]
    normal, variance = under_normal_errors(known)[:, index], known.covariance(cov)[:, index, index]
    scale = variance / normal[:, index]
    scale = np.where((scale > 0) & (scale < np.inf), scale, 1.0)
    floor = equations.criterion(problem, solved)
    estimator = replace(problem.estimator, tolerance=_HEIGHT_ONLY, retry=False)
    limit = min(estimator.max_iter, _ITERATIONS)
    problem = replace(problem, estimator=replace(estimator, max_iter=limit))

    def pivot(rows: Rows, values: Array, starts: Point) -> tuple[Array, Point, Rows]:
        held = problem.take(rows).fix({parameter.name: values})
        points = candidates(held, starts, len(rows)) if others else [{}]
        found, losses = highest_maximum(held, points, np.zeros(len(rows), int))
        return (losses - floor[rows]) / scale[rows], found.point, found.status

    table = np.hstack([solved[name] for name in names])
    drift = normal[:, others] / normal[:, [index]]
    origins = map(Origin, table[:, index], np.sqrt(variance), table[:, others], drift, critical)
    rest = [names[i] for i in others]
    return walk(parameter, rest, list(origins), pivot, nested=True, resolution=_HEIGHT_ONLY)


def _widening(solution: Solution, name: str, cov: str, plain: float) -> float:
    """Return the fit's variance of a parameter over `plain`, or 1 where either is missing.

    It carries into the profile what the fit's own errors allow for, such as an estimated nuisance.
    """
    ratio = solution.standard_errors(cov)[solution.names.index(name)] ** 2 / plain
    return float(ratio) if 0 < ratio < np.inf else 1.0


def _likelihood_ratio(solution: Solution, likelihood: Likelihood, name: str, cov: str) -> Pivot:
    """Return twice the loss of log-likelihood, over the ratio of `cov`'s variance to H^-1."""
    scale = _widening(
        solution, name, cov, solution.standard_errors("model")[solution.names.index(name)] ** 2
    )

    def pivot(rows: Rows, values: Array, starts: Point) -> tuple[Array, Point, Rows]:
        held = likelihood.fix({name: values})
        bounded = zip(held.names, *held.bounds, strict=True)
        starts = {each: np.clip(starts[each], low, high) for each, low, high in bounded}
        totals = [held.total({n: x[:, [k]] for n, x in starts.items()}) for k in (0, 1)]
        better = (totals[0] > totals[1])[:, None]
        start = {each: np.where(better, x[:, :1], x[:, 1:]) for each, x in starts.items()}
        found = maximise(held, start, solution.start)
        return 2 * (solution.loglik - found.loglik) / scale, found.point, found.status

    return pivot


def _estimating_pivot(
    solution: Solution, problem: Problem, solved: Point, name: str, cov: str
) -> Pivot:
    """Return the rise in the sum of squares (1.1), or the squared score, over its variance."""
    plain = expand(problem, solved)
    index = plain.names.index(name)
    # A few groups' residuals say too little of the variance away from the estimate.
    inner = "model" if cov == CLUSTER else cov
    scale = _widening(solution, name, cov, plain.covariance(inner)[0, index, index])

    def squares(point: Point) -> Array:
        block = equations.mean_block(problem, point, ())
        white = equations.flat(whitening.apply(block.whitener, block.residual))
        return np.vecdot(white, white) / plain.dispersion

    def score(point: Point) -> Array:
        return _squared_score(problem, plain, point, name, inner)

    statistic = squares if basis(solution, cov) == "sum of squares" else score
    # The score is 0 at the estimate too, unless a parameter is pressed against a bound.
    floor = statistic(solved)

    def pivot(rows: Rows, values: Array, starts: Point) -> tuple[Array, Point, Rows]:
        held = problem.fix({name: values})
        found = estimate(held, starts)
        point = {**found.point, name: values}
        result = (statistic(point) - floor) / scale
        if statistic is score:
            result = np.fmin(result, _on_bounds(problem, plain, point, name, inner) / scale)
        status = found.status
        if not held.free:
            status = np.where(np.isnan(result), Status.UNDEFINED_AT_START, status)
        return result, found.point, status

    return pivot


def _on_bounds(problem: Problem, plain: Influence, point: Point, name: str, cov: str) -> Array:
    """Return the squared score with the other parameters that are on a bound held, or else NaN.

    The score of one that is pressed against its bound is no evidence about `name`, and where the
    two are nearly collinear it would reject values that fit as well as the estimate.
    """
    others = [each for each in problem.free if each != name]
    result = np.full(len(point[name]), np.nan)
    for row in range(len(result)):
        here = {each: values[[row]] for each, values in point.items()}
        ends = zip(others, *problem.bounds(others), strict=True)
        if held := {each: here[each] for each, *bounds in ends if here[each][0, 0] in bounds}:
            result[row] = _squared_score(problem.fix(held), plain, here, name, cov)[0]
    return result


def _squared_score(problem: Problem, plain: Influence, point: Point, name: str, cov: str) -> Array:
    """Return the squared score of one parameter, less its regression on the others, standardised.

    That is the first-order step (6.1) from `point` over its standard error there. The dispersion
    and the squared residuals are those at the estimate: taken at `point` they would hold the misfit
    itself, and bound the statistic by the few terms that count in an explosive process.
    """
    if problem.variance_names and problem.estimator.dispersion is None and SCALE not in point:
        count = len(point[name])
        held = expand(problem, {**point, SCALE: np.ones((count, 1))})
        point = {**point, SCALE: held.pearson[:, None]}
    there = expand(problem, point)
    index = there.names.index(name)
    step = np.einsum("rnc,rnc->r", there.loadings[:, index], there.residuals)
    if plain.residuals.shape[2] == problem.response.shape[2]:
        there = replace(
            there,
            moments=np.broadcast_to(plain.moments, there.moments.shape),
            residuals=np.broadcast_to(plain.residuals, there.residuals.shape),
            hats=plain.hats,
        )
    return step**2 / there.covariance(cov)[:, index, index]
