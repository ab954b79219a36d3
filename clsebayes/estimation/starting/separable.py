"""A quick stand-in for a problem: least squares with the linear parameters solved directly.

This is variable projection (Golub and Pereyra, with Kaufman's gradient). Its weights are fixed, so
that any two points can be compared, and a long series is thinned.
"""

from dataclasses import dataclass, replace

import numpy as np

from clsebayes.estimation import equations, whitening
from clsebayes.estimation.equations import Block, flat
from clsebayes.estimation.points import Point, as_point
from clsebayes.estimation.problem import Problem, in_parts
from clsebayes.estimation.solver.backend import Backend
from clsebayes.estimation.solver.descent import Linear, Rows, System, descend
from clsebayes.estimation.starting.roles import Roles
from clsebayes.estimation.starting.screening import at_means
from clsebayes.models.evaluation.terms import Array, take

_ROWS = 400


def rows_kept(problem: Problem) -> int:
    """Return the most observations that a search works on."""
    return max(_ROWS, 4 * len(problem.free))


def thinned(problem: Problem) -> Problem:
    """Return one series' problem on a fixed sample of its observations, if it has many.

    A recursion needs its observations in a row, and keeps the first ones.
    """
    size, counted = rows_kept(problem), np.flatnonzero(problem.used[0].any(axis=1))
    if len(problem.terms) <= size:
        return problem
    kept = np.zeros(len(problem.terms), bool)
    if problem.structure.remembered:
        kept[: counted[:size][-1] + 1] = True
        terms = problem.terms.first(int(kept.sum()))
    else:
        kept[np.random.default_rng(0).choice(counted, min(size, len(counted)), False)] = True
        terms = problem.terms.where(kept)

    def part(values: Array | None) -> Array:
        return values if values is None or values.shape[1] == 1 else values[:, kept]  # type: ignore[return-value]

    fixed = {name: part(values) for name, values in problem.fixed.items()}
    weights, active = part(problem.weights), part(problem.active)
    return replace(problem, terms=terms, fixed=fixed, weights=weights, active=active)


def with_fixed_weights(problem: Problem, start: Point) -> Problem:
    """Return plain least squares, weighted as if each mean were its observation."""
    count, structure = len(next(iter(start.values()))), problem.structure
    traced = at_means(problem, start, problem.terms.responses)
    weights = whitening.diagonal_of(equations.whitener_at(problem, traced, count))
    weights = np.broadcast_to(weights, (count, *problem.response.shape[1:]))
    usable = np.isfinite(weights) & (weights > 0) & problem.used
    if structure.remembered and structure.in_variance and problem.estimator.by_variance:
        usable = np.zeros_like(usable)
    largest = np.where(usable, weights, 0.0).max(axis=1, keepdims=True)
    weights = np.where(usable, weights, np.where(largest > 0, largest, 1.0))
    plain = replace(problem.using(instruments=None, backend=Backend("numpy")), whitener=weights)
    return plain.fix({name: start[name] for name in problem.variance_names})


@dataclass(frozen=True)
class Separable:
    """A batch of problems with fixed weights, as a function of the nonlinear parameters alone.

    Trials are arrays on (replicate, trial, nonlinear parameter).
    """

    problem: Problem
    roles: Roles

    def take(self, rows: Rows) -> "Separable":
        """Return the problems of the given replicates."""
        return replace(self, problem=self.problem.take(rows))

    def complete(self, trials: Array) -> tuple[Array, Array]:
        """Return the best linear parameters at each trial, and the log of the sum of squares."""
        count, width, size = trials.shape
        points, owners = trials.reshape(count * width, size), np.arange(count).repeat(width)
        entries = self.problem.response[0].size * (len(self.roles.linear) + 1)
        parts = [
            self._solve_linear(self.problem.take(owners[rows]), points[rows])
            for rows in in_parts(np.arange(len(points)), entries)
        ]
        linear, squares = map(np.concatenate, zip(*parts, strict=True))
        # Below the rounding of the data, one sum of squares is as good as another.
        white = flat(np.where(self.problem.used, self.problem.response * self.problem.whitener, 0))
        losses = np.log(squares + 1e-28 * take(np.vecdot(white, white), owners) + 1e-300)
        losses = np.where(np.isnan(losses), np.inf, losses)
        return linear.reshape(count, width, linear.shape[1]), losses.reshape(count, width)

    def improve(self, trials: Array, limit: int) -> tuple[Array, Rows]:
        """Take at most `limit` steps from each trial. Also return each replicate's evaluations."""
        count, width, size = trials.shape
        owners, first = np.arange(count).repeat(width), len(self.roles.linear)

        def linearise(points: Array, rows: Rows) -> Linear:
            block = self._block(self.problem.take(owners[rows]), points)
            root, target, spread, rounding, memory = equations.linearise(block)
            rounding = rounding + 1e-4 * spread
            return Linear(root[:, first:, first:], target[:, first:], spread, rounding, memory)

        points = trials.reshape(count * width, size)
        lower, upper = (np.full(points.shape, x) for x in self.problem.bounds(self.roles.nonlinear))
        system, rows = System(linearise, equations.gain), np.arange(len(points))
        ends = descend(system, points, lower, upper, rows, limit, 1.0)
        return ends.point.reshape(trials.shape), ends.evaluations.reshape(count, -1).sum(axis=1)

    def _named(self, linear: Array, points: Array) -> dict[str, Array]:
        return as_point(np.hstack([linear, points]), self.roles.linear + self.roles.nonlinear)

    def _block(self, problem: Problem, points: Array) -> Block:
        """Return the equations at the best linear parameters, whose gradients come first."""
        linear = np.zeros((len(points), 0))
        if self.roles.linear:
            linear = self._solve_linear(problem, points)[0]
        point = self._named(linear, points)
        block = equations.mean_block(problem, point, tuple(point))
        basis = block.gradient[:, : linear.shape[1]]
        basis /= _sizes(flat(basis))[..., None]
        return block

    def _solve_linear(self, problem: Problem, points: Array) -> tuple[Array, Array]:
        names = self.roles.linear
        linear = np.zeros((len(points), len(names)))
        block = equations.mean_block(problem, self._named(linear, points), names)
        residual = flat(block.whitener * block.residual)
        if names:
            design = flat(whitening.apply(block.whitener, block.gradient))
            sizes = _sizes(design)
            design = design / sizes
            gram = design @ design.mT
            defined = np.isfinite(gram.sum(axis=(1, 2)))
            gram[~defined] = 0.0
            # A slight ridge keeps twin columns solvable, and a second pass takes out its bias.
            gram += np.eye(len(names)) * (1e-13 * gram.diagonal(0, 1, 2)[:, None] + 1e-100)
            inverse = np.linalg.inv(gram)
            linear = np.matvec(inverse, np.matvec(design, residual))
            linear += np.matvec(inverse, np.matvec(design, residual - np.vecmat(linear, design)))
            linear = np.clip(linear / sizes[..., 0], *problem.bounds(names))
            residual = residual - np.vecmat(linear * sizes[..., 0], design)
        return linear, np.vecdot(residual, residual)


def _sizes(columns: Array) -> Array:
    """Return the largest entry of each column, which unlike its length cannot overflow."""
    sizes = np.abs(columns).max(axis=-1, keepdims=True)
    return np.where(sizes > 1e-300, sizes, np.inf).clip(max=1e308)
