"""What a grid interval is for: a parameter, or a function of the parameters.

A target has `bounds`. `at` gives its values and gradients at points on (replicate, parameter), and
`given` the estimate under which it has a trial value, or NaN, starting `near` there.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clsebayes.estimation.flags import SEARCHED, UNBOUNDED, UNDETERMINED, flags_of
from clsebayes.estimation.points import as_point, as_table
from clsebayes.estimation.precision.influence import Influence
from clsebayes.estimation.problem import bounds_of
from clsebayes.estimation.solution import Solution
from clsebayes.graph.derive import derivatives
from clsebayes.graph.nodes import ZERO, leaf
from clsebayes.graph.program import Program
from clsebayes.graph.record import Recorded
from clsebayes.models.evaluation.terms import Array

_ITERATIONS = 60


def moved(solution: Solution, point: Array) -> Solution:
    """Return `solution` with its parameters at `point`, to simulate from or to start at."""
    return replace(solution, point={**solution.point, **as_point(point[None], solution.names)})


@dataclass(frozen=True)
class OneParameter:
    """The parameter at `index`. The others are estimated again, by the fit's own method."""

    solution: Solution
    index: int

    @property
    def bounds(self) -> tuple[float, float]:
        parameter = self.solution.parameters[self.index]
        return parameter.lower, parameter.upper

    def at(self, points: Array) -> tuple[Array, Array]:
        return points[:, self.index], np.eye(1, points.shape[1], self.index)

    def given(self, value: float, near: Array) -> Array:
        solution, index = self.solution, self.index
        criterion = solution.smooth.at_once().hurried(_ITERATIONS, retry=False)
        problem = criterion.problem.fix({solution.names[index]: value})
        free = [name for name in solution.names if name not in problem.fixed]
        others = [solution.names.index(name) for name in free]
        column = np.nan_to_num(solution.covariance("model")[index])
        drift = np.nan_to_num(column / column[index]) * (value - near[index])
        starts = [np.clip(near + drift, *bounds_of(solution.parameters)), near.copy()]
        for start in starts:
            start[index] = value
            if not problem.free:
                return start
            fit = criterion.repeat(problem, as_point(start[None, others], free))
            start[others] = as_table(fit.point, free)[0]
            if fit.converged[0]:
                return start
        # Where another parameter runs off, the model where it stopped is as good as its limit.
        return starts[1]

    def is_undefined(self, value: float) -> bool:
        """Say whether the model has no mean at `value`, wherever the others lie near theirs."""
        solution, (lower, upper) = self.solution, bounds_of(self.solution.parameters)
        errors = np.nan_to_num(solution.standard_errors("model"))
        moves = np.random.default_rng(0).normal(0, 3, (20, len(errors))) * errors
        points = np.clip(solution.estimate + np.vstack([0 * errors, moves]), lower, upper)
        points[:, self.index] = value
        return all(np.isnan(moved(solution, point).errors()).any() for point in points)


@dataclass(frozen=True)
class Function:
    """A function of the parameters, which scoring steps keep at its trial value."""

    solution: Solution
    function: Recorded
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @cached_property
    def _with_gradient(self) -> Program:
        [value], read = self.function.outputs, self.function.read
        [partials] = derivatives([value], read)
        slopes = (partials.get(leaf("parameter", name), ZERO) for name in self.solution.names)
        return Program(read, [value, *slopes], careful=True)

    def at(self, points: Array) -> tuple[Array, Array]:
        values = {**self.solution.values, **dict(zip(self.solution.names, points.T, strict=True))}
        value, *slopes = self._with_gradient(*(values[x.detail] for x in self.function.read))
        zeros = np.zeros(len(points))
        return value + zeros, np.column_stack([slope + zeros for slope in slopes])

    def is_undefined(self, value: float) -> bool:
        return False

    def given(self, value: float, near: Array) -> Array:
        """Take scoring steps, each projected on the restriction in the metric of the covariance.

        A refit, or a fit on which they do not settle, only moves along the projection.
        """
        solution = self.solution
        lower, upper = bounds_of(solution.parameters)
        errors = np.nan_to_num(solution.standard_errors("model"), nan=np.inf)
        for pull in (self._scoring, self._still)[solution.law is not None :]:
            point = near
            for _ in range(_ITERATIONS):
                step, covariance = pull(point)
                (here,), (slopes,) = self.at(point[None])
                along = covariance @ slopes
                step = step + along * (value - here - slopes @ step) / (slopes @ along)
                if not np.isfinite(step).all():
                    break
                if (np.abs(step) <= 1e-4 * errors).all():
                    return point + step
                point = np.clip(point + step, (point + lower) / 2, (point + upper) / 2)
        return near * np.nan

    def _still(self, point: Array) -> tuple[Array, Array]:
        return 0 * point, np.nan_to_num(self.solution.covariance("model"))

    def _scoring(self, point: Array) -> tuple[Array, Array]:
        solution = self.solution
        there = solution.smooth.at_once().precision(moved(solution, point).point)
        assert isinstance(there, Influence)
        places = np.array([solution.names.index(name) for name in there.names])
        step, covariance = 0 * point, np.zeros((len(point),) * 2)
        step[places] = np.einsum("pnc,nc->p", there.loadings[0], there.residuals[0])
        covariance[places[:, None], places] = there.covariance("model")[0]
        return step, covariance


Target = OneParameter | Function


def parameters(solution: Solution, cov: str) -> dict[str, OneParameter]:
    """Return the parameters that a grid can serve: the model's own that have a t statistic."""
    errors, flags = solution.standard_errors(cov), flags_of(solution)
    return {
        name: OneParameter(solution, index)
        for index, name in enumerate(solution.names)
        if name in solution.model.names
        and 0 < errors[index] < np.inf
        and flags[name] not in (SEARCHED, UNDETERMINED, UNBOUNDED)
    }
