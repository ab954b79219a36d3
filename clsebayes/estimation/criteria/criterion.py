"""What every kind of estimator can be asked, so that no interval or check needs to know the kind.

A new kind, such as a penalised one, is a subclass. It hands the solver its equations in
`solve_from`, and says how it ranks points, how precise it is and how it tests a value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from clsebayes.errors import DataError, ModelError
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.points import Point, as_point, joined, rows_of
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem, in_parts
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting import screening
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter
from clsebayes.models.refusals import Feature

NEGLIGIBLE = 14.0
"""A solution whose deviance is this far above another's has a thousandth of its likelihood."""

Start = Mapping[str, Any]
"""Starting values by name: a number, or an array on (replicate) or (replicate, candidate)."""


class Search(NamedTuple):
    """The outcome of a search for better starting values, by replicate.

    Attributes
    ----------
    starts
        The number of other starts that the solver ran from, which is 0 for a healthy fit.
    moved
        Whether the result comes from one of them.
    doubtful
        Whether a better optimum may well have been missed.
    """

    starts: NDArray[np.int64]
    moved: NDArray[np.bool_]
    doubtful: NDArray[np.bool_]

    def outcomes(self) -> NDArray[np.str_]:
        """Return a word for what came of each replicate's search, or "" where there was none."""
        cases = {"doubtful": self.doubtful, "improved": self.moved, "no better": self.starts > 0}
        return np.select(list(cases.values()), list(cases), "")


@dataclass(eq=False)
class Estimates:
    """The solutions of a batch.

    Attributes
    ----------
    criterion
        As it was solved: without the observations after extinction, and with its last weights.
    start, point
        The free parameters.
    status, evaluations
        A `Status` and the number of evaluations of the gradient, by replicate.
    given, settled
        With a nuisance: the second stage, and whether each replicate gave a first estimate.
    search
        What came of trying other starts, if any replicate called for them.
    refused
        Marks a series that has a solution although `fit` would not take it, such as a constant one.
    """

    criterion: "Criterion"
    start: Point
    point: Point
    status: Rows
    evaluations: Rows
    given: "Estimates | None" = None
    settled: NDArray[np.bool_] | None = None
    search: Search | None = None
    refused: NDArray[np.bool_] | np.bool_ = np.False_

    @property
    def problem(self) -> Problem:
        """The problem as it was solved."""
        return self.criterion.problem

    @property
    def converged(self) -> NDArray[np.bool_]:
        """Whether each replicate was solved."""
        return self.status == Status.CONVERGED

    @cached_property
    def precision(self) -> Uncertainty:
        """What every covariance is computed from."""
        return self.criterion.precision(self.point)

    @cached_property
    @np.errstate(all="ignore")
    def deviance(self) -> Array:
        """`Criterion.deviance` at these solutions."""
        return self.criterion.deviance(self.point)

    def covariance(self, kind: str) -> Array:
        """Return that of all the free parameters, with NaN where there is none or no solution."""
        names = [parameter.name for parameter in self.criterion.parameters]
        covariance = np.full((len(self.status), len(names), len(names)), np.nan)
        places = np.array([names.index(name) for name in self.precision.names], dtype=int)
        covariance[:, places[:, None], places] = self.precision.covariance(kind)
        covariance[~self.converged] = np.nan
        return covariance


class Test(NamedTuple):
    """How a criterion tests the values of one parameter, for a profile.

    Attributes
    ----------
    criterion
        The one to solve with the parameter held at each value.
    rise
        From those solutions, and the replicate that each belongs to, to the statistic.
    names, covariance
        Parameters, and on (replicate, name, name) their covariance:
        the one under which that statistic is a squared t.
    resolution
        The precision of the statistic's root, if it is not exact or may jump.
    """

    criterion: "Criterion"
    rise: Callable[[Estimates, Rows], Array]
    names: tuple[str, ...]
    covariance: Array
    resolution: float = 0.0


@dataclass(frozen=True, eq=False)
class Criterion(ABC):
    """A batch of problems, with the rule by which their parameters are estimated."""

    problem: Problem

    @abstractmethod
    def solve_from(self, points: list[dict[str, Array]]) -> Estimates:
        """Solve each replicate from its candidate `points`. No parameter is searched for."""

    @abstractmethod
    def deviance(self, point: Point) -> Array:
        """Return minus twice a log-likelihood, which ranks starts, thresholds and other optima.

        It is infinite where the model is undefined.
        """

    @abstractmethod
    def precision(self, point: Point) -> Uncertainty:
        """Return the precision of the estimates `point`, of a criterion as it was solved."""

    @abstractmethod
    def statistic(self, cov: str) -> str:
        """Name the statistic of `test`, which is "score" unless it is a loss of fit."""

    @abstractmethod
    def test(self, point: Point, precision: Uncertainty, name: str, cov: str) -> Test | None:
        """Return the test of the parameter `name` about the solution `point`, if it has one."""

    @property
    def method(self) -> str:
        """What `Fit.method` calls it."""
        return self.problem.estimator.method

    @property
    def distribution(self) -> Law | None:
        """The distribution that it assumes, or None if it rests on the two moments alone."""
        return None

    @property
    def pilot(self) -> "Criterion":
        """A criterion that is quick to solve many times, and whose solutions lie near these."""
        return self

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        """Those that it adds to the model's."""
        return ()

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The free parameters: the model's, and then its own."""
        every = (*self.problem.model.parameters, *self.own_parameters)
        return tuple(parameter for parameter in every if parameter.name not in self.problem.fixed)

    @property
    def features(self) -> set[Feature]:
        """What it has that rules out some operations; see `models.refusals`."""
        problem, estimator = self.problem, self.problem.estimator
        present = {
            Feature.SEVERAL_RESPONSES: len(problem.model.response) > 1,
            Feature.CORRELATED: problem.model.correlated,
            Feature.STATE_SPACE: problem.model._traits.gaussian,
            Feature.IN_MEAN: problem.structure.volatility_in_mean,
            Feature.SMOOTH: problem.model._traits.smooths,
            Feature.NUISANCE: estimator.nuisance,
            Feature.DIVISOR: estimator.method == "ee" and estimator.divisor,
            Feature.INSTRUMENTS: estimator.instruments,
            Feature.TWO_STEP: estimator.two_step,
            Feature.SEARCHED: problem.searched,
        }
        return {feature for feature, has in present.items() if has}

    def effects(self, point: Point, precision: Uncertainty) -> tuple[Problem, RandomEffects | None]:
        """Return the problem that gives one series' fitted values, and its random effects."""
        return self.problem, None

    def population(
        self, point: Point, precision: Uncertainty, rng: Generator, count: int
    ) -> Problem:
        """Return the problem on which to simulate `count` new series, as `effects` would."""
        return self.problem

    def on(self, problem: Problem) -> Self:
        """Return the same criterion for another problem."""
        return replace(self, problem=problem)

    def fix(self, values: Mapping[str, Any]) -> Self:
        """Hold more parameters; see `Problem.fix`."""
        return self.on(self.problem.fix(values))

    def take(self, rows: Rows) -> Self:
        """Return the criterion of the given replicates, which may repeat."""
        return self.on(self.problem.take(rows))

    def hurried(self, iterations: int, **changes: Any) -> Self:
        """Return it with at most so many `iterations`, and other `changes` to its estimator."""
        limit = min(self.problem.estimator.max_iter, iterations)
        return self.on(self.problem.using(max_iter=limit, **changes))

    def at_once(self) -> "Criterion":
        """Return the criterion that estimates a nuisance together with the other parameters."""
        return self

    def batches(self, rows: Rows) -> list[Rows]:
        """Split replicates into those that are best solved together."""
        return in_parts(rows, self.problem.response[0].size * len(self.parameters) / 2)

    @np.errstate(all="ignore")
    def solve(self, start: Start) -> Estimates:
        """Solve each problem, from the values in `start` and otherwise the model's own.

        The batch has as many replicates as the problem or, if that is more, as `start`.
        """
        count = max([self.problem.replicates, *(len(x) for x in start.values() if np.ndim(x))])
        points = self.starts(start, count)
        return self._search(points[0]) if self.problem.searched else self.solve_from(points)

    def solve_widely(self, start: Start) -> Estimates:
        """Do `solve`, and where it can, try a suspect solution again from other starts."""
        return self.solve(start)

    def repeat(self, problem: Problem, start: Point) -> Estimates:
        """Solve `problem`, which has other data or other held values, from an earlier solution."""
        with np.errstate(all="ignore"):
            screened, status = screening.screen(problem, start)
        estimates = self.on(screened).solve(start)
        estimates.refused = status != Status.CONVERGED
        return estimates

    def starts(self, given: Start, count: int) -> list[dict[str, Array]]:
        """Return the candidate starts: the values `given`, and the model's own for the rest."""
        problem = self.problem
        values: dict[str, Any] = {parameter.name: parameter.start for parameter in self.parameters}
        if problem.model.start is not None and any(name not in given for name in problem.free):
            values |= problem.model.start(problem.terms)
        values |= given
        arrays = {}
        for parameter in self.parameters:
            name, value = parameter.name, values[parameter.name]
            if value is None and parameter.candidates is None:
                raise ModelError(
                    f"{name!r} has no starting value. Give one: start={{{name!r}: 1.0}}."
                )
            array = np.asarray(np.nan if value is None else value, float)
            array = array.reshape(len(array) if array.ndim else 1, -1)
            arrays[name] = np.minimum(np.maximum(array, parameter.lower), parameter.upper)
        width = max((array.shape[1] for array in arrays.values()), default=1)
        table = np.empty((width, len(arrays), count, 1))
        for index, array in enumerate(arrays.values()):
            table[:, index, :, 0] = array.T
        return [dict(zip(arrays, candidate, strict=True)) for candidate in table]

    def best_of(self, points: list[dict[str, Array]]) -> dict[str, Array]:
        """Return for each replicate the point among `points` that fits best."""
        if len(points) == 1:
            return points[0]
        best = np.argmin([self.deviance(point) for point in points], axis=0)
        return rows_of(joined(points), best * len(best) + np.arange(len(best)))

    def candidates(self) -> list[Array]:
        """Return for one series the values over which to search each such parameter."""
        terms, active = self.problem.terms, self.problem.active
        counted = terms if active is None else terms.where(active[0].any(axis=1))
        return [np.ravel(x.candidates(counted)) for x in self.parameters if x.candidates]

    def over_candidates(
        self, start: Point, values: Sequence[Array] = ()
    ) -> tuple[dict[str, Array], Array]:
        """Solve one series at every combination of its `candidates`, or of other `values`.

        Returns all the free parameters by combination, and the deviance, which is infinite where a
        combination has no solution.
        """
        searched = self.problem.searched
        grid = np.array(list(product(*values or self.candidates())), dtype=float)
        if not len(grid):
            raise DataError(
                "The series is too short, or has too few distinct values, to search for "
                f"{', '.join(searched)}. Give a longer one, or hold the value with fixed=."
            )
        points, deviances = [], []
        for rows in self.batches(np.arange(len(grid))):
            held = as_point(grid[rows], searched)
            estimates = self.fix(held).solve(start)
            points.append({**estimates.point, **held})
            deviances.append(np.where(estimates.converged, estimates.deviance, np.inf))
        return joined(points), np.concatenate(deviances)

    def _search(self, start: Point) -> Estimates:
        """Find the best combination of candidates for each replicate, and solve the batch there."""
        chosen = []
        for row in np.arange(len(next(iter(start.values()))))[:, None]:
            points, deviances = self.take(row).over_candidates(rows_of(start, row))
            chosen.append(rows_of(points, deviances.argmin(keepdims=True)))
        best = joined(chosen)
        held = {name: best[name] for name in self.problem.searched}
        estimates = self.fix(held).solve(best)
        return replace(
            estimates,
            criterion=estimates.criterion.on(replace(estimates.problem, fixed=self.problem.fixed)),
            start={**start, **held},
            point={**estimates.point, **held},
        )
