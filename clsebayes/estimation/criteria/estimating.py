"""The estimating equations (1.2) of the CLSE and the QLE, with those of section 7 in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clsebayes.estimation import equations, smoothness, whitening
from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Start, Test
from clsebayes.estimation.equations import SCALE, Block, Equations, flat
from clsebayes.estimation.penalty import penalised
from clsebayes.estimation.points import Point, as_point, as_table, rows_of
from clsebayes.estimation.precision.clusters import CLUSTER
from clsebayes.estimation.precision.influence import Influence, expand
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem, has_even_errors
from clsebayes.estimation.solver.descent import Linear, Rows, System
from clsebayes.estimation.solver.rescue import solve
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import continuation, magnitudes, screening, search
from clsebayes.models.evaluation.terms import Array, take

_ROUNDS, _SMOOTHING_ROUNDS = 200, 25
_SETTLED = 0.03
"""A change in the log of a penalty that moves no curve by a hundredth of its error."""
_INTEGRATED = 1e6
"""The error of a solved differential equation, over that of rounding."""
_SQUARES = "sum of squares"


@dataclass(frozen=True, eq=False)
class EstimatingEquations(Criterion):
    """The equations sum a_k (Z_k - g_k) = 0, which rest on the two moments alone."""

    block = staticmethod(equations.mean_block)
    gain = staticmethod(equations.gain)

    def solve_from(self, points: list[dict[str, Array]]) -> Estimates:
        if not self.problem.free:
            return Estimates(self, {}, {}, *np.zeros((2, self.problem.replicates), int))
        problem, status = screening.screen(self.problem, points[0])
        screened = self.on(problem)
        return screened.solve_screened(screened.best_of(points), status)

    def solve_widely(self, start: Start) -> Estimates:
        if self.problem.model.odes and not self.problem.is_penalised:
            return continuation.solve_widely(self, start)
        if not self.problem.is_penalised:
            return search.solve_widely(self, start)
        if (first := self.solve(start)).converged.all():
            return first
        # The search is for few parameters, so it runs with the smooths flat.
        flat_curves = dict.fromkeys(self.problem.model._traits.coefficients, 0.0)
        second = self.solve(search.solve_widely(self.fix(flat_curves), start).point)
        return second if second.converged.sum() > first.converged.sum() else first

    def repeat(self, problem: Problem, start: Point) -> Estimates:
        return self.on(problem).solve(start)  # which screens the data itself

    def deviance(self, point: Point) -> Array:
        """Return that of normal errors whose variances are proportional to b_k.

        With fixed weights it is a rising function of the sum of squares (1.1).
        """
        block = equations.mean_block(self.problem, point, ())
        logs = np.broadcast_to(np.log(whitening.diagonal_of(block.whitener)), block.residual.shape)
        if self.problem.active is not None:
            logs = np.where(self.problem.active, logs, 0.0)
        value = self.misfit(self._squares(point, block)) - 2 * flat(logs).sum(axis=1)
        value += self.problem.penalty.occam if self.problem.penalty else 0.0
        return np.where(np.isnan(value), np.inf, value)

    def _squares(self, point: Point, block: Block) -> Array:
        white, penalty = flat(whitening.apply(block.whitener, block.residual)), self.problem.penalty
        return np.vecdot(white, white) + (penalty.at(point) if penalty else 0.0)

    def misfit(self, squares: Array) -> Array:
        """Return what the sum of `squares` adds to the deviance, at the best dispersion."""
        counts = equations.term_counts(self.problem, len(squares))
        return counts * np.log(squares / counts + 1e-300)

    def precision(self, point: Point) -> Influence:
        return expand(self.problem, point)

    def statistic(self, cov: str) -> str:
        problem = self.problem
        moving = problem.structure.in_variance & set(problem.free)
        squares = has_even_errors(problem) and not moving and not problem.model.correlated
        return _SQUARES if squares and cov in ("model", CLUSTER) else "score"

    def test(self, point: Point, precision: Uncertainty, name: str, cov: str) -> Test:
        """Return for one series the rise in the sum of squares (1.1), or the squared score."""
        assert isinstance(precision, Influence)
        problem, by_squares = self.problem, self.statistic(cov) == _SQUARES
        # A few groups' residuals say too little of the variance away from the estimate.
        cov = "model" if cov == CLUSTER else cov

        def statistic(there: Point) -> Array:
            if by_squares:
                block = equations.mean_block(problem, there, ())
                return self._squares(there, block) / precision.dispersion
            return _squared_score(problem, precision, there, name, cov)

        # The score is 0 at the estimate too, unless a parameter is pressed against a bound.
        floor = statistic(point)

        def rise(held: Estimates, rows: Rows) -> Array:
            there = {**held.point, name: held.problem.fixed[name]}
            on_bounds = np.nan if by_squares else _on_bounds(problem, precision, there, name, cov)
            return np.fmin(statistic(there) - floor, on_bounds)

        return Test(self, rise, precision.names, precision.covariance(cov))

    def solve_screened(self, start: Point, status: Rows) -> Estimates:
        """Solve the replicates whose `status` marks no fault."""
        problem = self.problem
        if problem.variance_names and problem.estimator.dispersion is None:
            start = {**start, SCALE: np.ones((len(status), 1))}
        point = {name: values.copy() for name, values in start.items()}
        estimates = Estimates(self, start, point, status, np.zeros(len(status), int))
        settle = self._smooth if problem.is_penalised and not problem.penalty else self._alternate
        settle(estimates)
        if problem.estimator.two_step and problem.whitener is None:
            weighted = estimates.problem.using(by_variance=True)
            if problem.model.correlated:
                weighted = replace(weighted, correlation=_correlation(estimates))
            whitener = equations.whitener_at(weighted, problem.trace(point), len(status))
            estimates.criterion = self.on(replace(estimates.problem, whitener=whitener))
            settle(estimates)
        return estimates

    def _smooth(self, estimates: Estimates) -> None:
        """Solve in place, choosing the penalty again at each solution until it stays."""
        point, problem, freed = estimates.point, estimates.problem, False
        model = smoothness.linearised(problem, self.block, point)
        penalty = smoothness.first_penalty(problem, model)
        for index in range(_SMOOTHING_ROUNDS):
            estimates.criterion = self.on(replace(estimates.problem, penalty=penalty))
            estimates.status[estimates.status <= Status.RUNAWAY] = Status.CONVERGED
            self._alternate(estimates)
            model, used = smoothness.linearised(estimates.problem, self.block, point), penalty
            if index and not freed:
                penalty = smoothness.unconfounded(estimates.problem, self.block, point, penalty)
                freed = True
            penalty = model.smoothed(penalty)[0]
            changes = np.abs(np.log(penalty.weights / used.weights))[estimates.converged]
            if freed and penalty.projectors is used.projectors and not (changes > _SETTLED).any():
                break
            if index > 5:  # the weights of counts can make it go to and fro
                penalty = penalty.reweighted(np.sqrt(penalty.weights * used.weights))
        estimates.criterion = self.on(
            replace(estimates.problem, penalty=penalty.reweighted(used.weights))
        )

    def _alternate(self, estimates: Estimates) -> None:
        """Solve in place for the mean and the variance in turn, until neither moves the other."""
        problem, point, status = estimates.problem, estimates.point, estimates.status
        coupled = problem.whitener is None and problem.estimator.method != "clse"
        (rows,) = (status == Status.CONVERGED).nonzero()
        for index in range(_ROUNDS):
            moved = self._solve_block(estimates, self.block, problem.mean_names, rows)
            if index:
                rows = rows[moved]
            if problem.variance_names:
                names = (*problem.variance_names, *([SCALE] if SCALE in point else []))
                rows = rows[status[rows] == Status.CONVERGED]
                if SCALE in point and not index:
                    point[SCALE][rows] = _pearson(estimates)[rows]
                moved = self._solve_block(estimates, equations.variance_block, names, rows)
                if index and not problem.model.correlated:
                    rows = rows[moved]
            if not (coupled and (problem.variance_names or problem.model.correlated)):
                return
            rows = rows[status[rows] == Status.CONVERGED]
            if not len(rows):
                return
            if problem.model.correlated:
                estimates.criterion = self.on(replace(problem, correlation=_correlation(estimates)))
        status[rows] = Status.ITERATION_LIMIT

    def _solve_block(
        self, estimates: Estimates, block_at: Equations, names: Sequence[str], rows: Rows
    ) -> Array:
        """Solve one block in place for the replicates `rows`, and mark those that had to move."""
        if not (names and len(rows)):
            return np.zeros(len(rows), dtype=bool)
        problem, point, estimator = estimates.problem, estimates.point, self.problem.estimator
        others = {name: values for name, values in point.items() if name not in names}
        lower, upper = problem.bounds([name for name in names if name != SCALE])
        if SCALE in names:
            lower, upper = np.append(lower, 0.0), np.append(upper, np.inf)
        start = as_table(point, names)
        units = magnitudes.units_at(problem, point, names, start)
        running, part, held, algebra = np.arange(len(start)), problem, others, problem.algebra

        def linearise(table: Array, rows: Rows) -> Linear:
            nonlocal running, part, held
            if rows.tobytes() != running.tobytes():
                running, part = rows, problem.take(rows)
                held = {name: take(values, rows) for name, values in others.items()}
            own = take(units, rows)
            block = block_at(part, held | as_point(magnitudes.outward(table, own), names), names)
            if own is not None:
                slopes = magnitudes.slopes(table, own)[..., None, None]
                block = block._replace(gradient=block.gradient * slopes)
            linear = equations.linearise(block, algebra)
            return (
                linear._replace(rounding=_INTEGRATED * linear.rounding)
                if problem.model.odes
                else linear
            )

        system, own = System(linearise, self.gain, algebra, estimator.tolerance), take(units, rows)
        if problem.penalty and block_at is self.block:
            system = penalised(system, problem.penalty.root(names))
        start, lower, upper = (magnitudes.inward(x, own) for x in (start[rows], lower, upper))
        descent = solve(system, start, lower, upper, rows, estimator.max_iter, estimator.retry)
        for name, values in zip(names, magnitudes.outward(descent.point, own).T, strict=True):
            point[name][rows, 0] = values
        estimates.status[rows] = descent.status
        estimates.evaluations[rows] += descent.evaluations
        return descent.evaluations > 1


def _pearson(estimates: Estimates) -> Array:
    squares = np.sum(equations.standardised(estimates.problem, estimates.point)[0] ** 2, (1, 2))
    return (squares / equations.term_counts(estimates.problem, len(squares)))[:, None]


def _correlation(estimates: Estimates) -> Array:
    standard = equations.standardised(estimates.problem, estimates.point)[0]
    return whitening.root_of((standard.mT @ standard / standard.shape[1])[:, None])[:, 0]


def _on_bounds(problem: Problem, plain: Influence, point: Point, name: str, cov: str) -> Array:
    """Return the squared score with the other parameters that are on a bound held, or else NaN.

    The score of one that is pressed against its bound is no evidence about `name`, and where the
    two are nearly collinear it would reject values that fit as well as the estimate.
    """
    others = [other for other in problem.free if other != name]
    result = np.full(len(point[name]), np.nan)
    for row in np.arange(len(result))[:, None]:
        here = rows_of(point, row)
        ends = zip(others, *problem.bounds(others), strict=True)
        if held := {other: here[other] for other, *bounds in ends if here[other][0, 0] in bounds}:
            result[row] = _squared_score(problem.fix(held), plain, here, name, cov)
    return result


def _squared_score(problem: Problem, plain: Influence, point: Point, name: str, cov: str) -> Array:
    """Return the squared score of one parameter, less its regression on the others, standardised.

    That is the first-order step (6.1) from `point` over its standard error there. The dispersion
    and the squared residuals are those at the estimate: taken at `point` they would hold the misfit
    itself, and bound the statistic by the few terms that count in an explosive process.
    """
    if problem.variance_names and problem.estimator.dispersion is None and SCALE not in point:
        held = expand(problem, {**point, SCALE: np.ones(point[name].shape)})
        point = {**point, SCALE: held.pearson[:, None]}
    there = expand(problem, point)
    index = there.names.index(name)
    step = np.einsum("rnc,rnc->r", there.loadings[:, index], there.residuals)
    if problem.penalty:
        root = problem.penalty.root(there.names)
        step -= np.vecdot(there.pulls[:, index], np.matvec(root, as_table(point, there.names)))
    if plain.residuals.shape[2] == problem.response.shape[2]:
        moments = np.broadcast_to(plain.moments, there.moments.shape)
        residuals = np.broadcast_to(plain.residuals, there.residuals.shape)
        there = replace(there, moments=moments, residuals=residuals, hats=plain.hats)
    return step**2 / there.covariance(cov)[:, index, index]
