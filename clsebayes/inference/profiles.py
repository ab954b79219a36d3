"""Profile intervals: the values of a parameter that a test does not reject."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from clsebayes.estimation import equations, spans, whitening
from clsebayes.estimation.equations import SCALE, Point
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.likelihood.maximum import Likelihood, maximise
from clsebayes.estimation.precision.clusters import CLUSTER
from clsebayes.estimation.precision.influence import Influence, expand
from clsebayes.estimation.problem import Problem, has_even_errors, without_nuisance
from clsebayes.estimation.repeating import smooth_problem
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter

_ITERATIONS = 80
_TRIALS = 120
_ENDLESS = 1e8
"""A limit this many times the estimate's size and error away is infinite."""

Pivot = Callable[[Array, Point], tuple[Array, Point, Rows]]
"""From trial values (trial, 1) and starts (trial, candidate) for the other parameters, to the test
statistic on the scale of a squared t, the other parameters' estimates, and their `Status`."""


class Limits(NamedTuple):
    """An interval, and what must be said of it."""

    lower: float
    upper: float
    notes: list[str]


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
    if solution.law is None:
        pivot = _estimating_pivot(solution, problem, solved, name, cov)
    else:
        pivot = _likelihood_ratio(solution, Likelihood(problem, solution.law), name, cov)

    index, value = solution.names.index(name), solution.values[name]
    others = [each for each in solution.names if each != name and each not in problem.fixed]
    covariance = solution.covariance("model")
    drift = (
        covariance[[solution.names.index(each) for each in others], index]
        / covariance[index, index]
    )
    error = float(solution.standard_errors(cov)[index])
    error = error if 0 < error < np.inf else 0.1 * abs(value) or 0.01
    here = np.array([solved[each][0, 0] for each in others])
    sides = [
        _Side(sign, abs(bound - value), critical, error, value, here, sign * np.nan_to_num(drift))
        for sign, bound in ((-1, parameter.lower), (1, parameter.upper))
    ]
    least = 0.0
    for _ in range(_TRIALS):
        going = [side for side in sides if not side.outcome]
        if not going:
            break
        distances = [side.propose() for side in going]
        trials = value + np.array([side.sign for side in going]) * distances
        starts = np.stack([side.starts(x) for side, x in zip(going, distances, strict=True)])
        statistics, point, status = pivot(
            np.clip(trials, parameter.lower, parameter.upper)[:, None],
            {each: starts[:, :, i] for i, each in enumerate(others)},
        )
        least = min(least, np.nanmin(statistics, initial=0.0))
        for row, side in enumerate(going):
            there = np.array([point[each][row, 0] for each in others])
            side.record(distances[row], statistics[row], there, Status(status[row]))

    ends = [
        _end(side, parameter, bound)
        for side, bound in zip(sides, (parameter.lower, parameter.upper), strict=True)
    ]
    notes = [note for _, note in ends if note]
    if least < -0.01 and basis(solution, cov) != "score":
        notes.append(
            f"The profile of {name!r} found a better fit than the estimate, which is therefore a "
            "local optimum. See `rivals`, and fit again from another start."
        )
    return Limits(ends[0][0], ends[1][0], notes)


def _end(side: "_Side", parameter: Parameter, bound: float) -> tuple[float, str]:
    which = f"The {'lower' if side.sign < 0 else 'upper'} limit of {parameter.name!r}"
    reached = side.value + side.sign * side.inside
    if side.outcome == "crossed":
        return reached, ""
    if np.isfinite(side.outside):
        return side.value + side.sign * side.outside, (
            f"{which} may be too wide: no fit converged between it and {reached:.6g}."
        )
    if side.outcome == "edge":
        return reached, f"{which} is where the model stops being defined."
    if side.outcome == "open" and np.isinf(bound):
        return bound, f"{which} is infinite: the data rule out no value on that side."
    if side.outcome == "open":
        return bound, f"{which} is its bound, which the data do not rule out." if side.room else ""
    return bound, (
        f"{which} was not found: no fit converged beyond {reached:.6g}, which the data do not rule "
        f"out. The interval is left open to {bound:g}."
    )


@dataclass
class _Side:
    """The search for one limit, by distance from the estimate.

    It walks outwards from solved points, so it follows the estimate's own valley. The root of the
    statistic is close to linear in the distance, and the secant method needs about three trials.
    """

    sign: int
    room: float
    critical: float
    error: float
    value: float
    others: Array
    drift: Array
    inside: float = 0.0
    outside: float = np.inf
    stride: float = np.inf
    bound_fails: bool = False
    outcome: str = ""

    def __post_init__(self) -> None:
        self.seen = [(0.0, 0.0)]
        self.outcome = "" if self.room else "open"

    def secant(self) -> float:
        (before, low), (last, high) = self.seen[-2:]
        slope = (high - low) / (last - before) if last != before else 0.0
        return last + (self.critical - high) / slope if slope > 0 else np.inf

    def propose(self) -> float:
        distance = self.secant() if len(self.seen) > 1 else self.critical * self.error
        if np.isfinite(self.outside):
            slow = len(self.seen) > 5 and len(self.seen) % 2
            if slow or not self.inside < distance < self.outside:
                distance = (self.inside + self.outside) / 2
        elif self.inside:
            distance = min(distance, self.inside * (3 if len(self.seen) < 6 else 10))
        room = self.room - 0.1 * (self.room - self.inside) if self.bound_fails else self.room
        return min(distance, room, self.inside + self.stride)

    def starts(self, distance: float) -> Array:
        return np.stack([self.others + self.drift * (distance - self.inside), self.others])

    def record(self, distance: float, statistic: float, others: Array, status: Status) -> None:
        # The criterion is still right where another parameter has run off to infinity.
        if status not in (Status.CONVERGED, Status.RUNAWAY) or np.isnan(statistic):
            if distance >= self.room:
                self.bound_fails = True
                return
            self.stride = (distance - self.inside) / 4
            if self.stride < 1e-5 * (self.inside or self.error):
                undefined = status in (Status.UNDEFINED_AT_START, Status.INVALID_DATA)
                self.outcome = "edge" if undefined else "lost"
            return
        root = float(np.sqrt(np.clip(statistic, 0, 1e300)))
        self.seen.append((distance, root))
        self.stride *= 2
        if root > self.critical:
            self.outside = distance
        elif status == Status.RUNAWAY:
            # No solver comes back from infinity, so the next start is the last finite solution.
            self.inside, self.drift = max(self.inside, distance), 0 * self.drift
        elif distance > self.inside:
            self.drift = (others - self.others) / (distance - self.inside)
            self.inside, self.others = distance, others
        if abs(root - self.critical) < 1e-5 * self.critical:
            closer = self.secant()
            self.inside = closer if abs(closer - distance) < 1e-3 * distance else distance
            self.inside, self.outcome = min(self.inside, self.room), "crossed"
        elif self.outside - self.inside < 1e-10 * (self.inside + 1e-3 * self.error):
            self.outcome = "crossed"
        elif np.isinf(self.outside):
            far = _ENDLESS * (abs(self.value) + self.error)
            if self.inside >= min(self.room * (1 - 1e-9 * self.bound_fails), far):
                self.outcome = "open"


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

    def pivot(values: Array, starts: Point) -> tuple[Array, Point, Rows]:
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

    def pivot(values: Array, starts: Point) -> tuple[Array, Point, Rows]:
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
