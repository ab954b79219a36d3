"""Running a fitted process again and fitting the new paths in batches, as bootstraps do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.criterion import Estimates
from clsebayes.estimation.flags import extinction
from clsebayes.estimation.problem import in_parts, pose
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import present
from clsebayes.inference import resampling
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.stepping import run_forward
from clsebayes.models.evaluation.terms import Array, align, take


class Refits(NamedTuple):
    """By path, the fit's parameters and their covariance, or NaN; and whether it died out."""

    estimate: Array
    covariance: Array
    extinct: Array


def check_replicates(replicates: Any, prob: float) -> None:
    """Refuse a number of replicates that cannot give the quantile."""
    least = int(np.ceil(2 / (1 - prob) - 1e-9)) - 1
    if not (isinstance(replicates, int | np.integer) and replicates >= least):
        raise OptionError(
            f"A {100 * prob:g}% bootstrap interval needs a whole number of replicates, at least "
            f"{least:,}, but it is {replicates!r}."
        )


class Rerun:
    """The job of simulating and fitting `replicates` paths, about `rounds` times over.

    Each path keeps the observed first values, covariates and gaps. With a number of `iterations`, a
    fit gets no more than those and no second try, and stops within a thousandth of its error.

    Attributes
    ----------
    parts
        How many paths to simulate at a time.
    first
        The first term that is drawn anew.
    """

    def __init__(
        self, solution: Solution, cov: str, replicates: int, rounds: int = 1, iterations: int = 0
    ) -> None:
        self.solution, self.cov = solution, cov
        problem = solution.smooth.problem
        self.size = len(problem.terms.observations.step) * len(solution.model.response)
        if replicates * self.size > 10 * limits.SIMULATED_VALUES:
            raise LimitError(
                f"{replicates:,} replicates of {self.size:,} values are past the limit of "
                f"{10 * limits.SIMULATED_VALUES:,} in all. Ask for fewer, or use kind='profile'."
            )
        estimator = problem.estimator.for_job(replicates * rounds, self.size)
        if iterations:
            limit = min(estimator.max_iter, iterations)
            estimator = replace(estimator, max_iter=limit, retry=False, tolerance=1e-3)
        self.problem = replace(problem, estimator=estimator)
        # The loop over time costs the same for one path as for a thousand.
        self.parts = [len(part) for part in in_parts(np.arange(replicates), self.size / 20)]
        active = problem.active
        self.first = 0 if active is None else int(active[0].any(axis=1).argmax())
        self._wanted = _wanted(solution)
        # The limit theory holds on survival, so a path that survived is compared with others.
        self._survived = not problem.terms.observations.path[-1] and extinction(solution) is None

    def presample(self, at: Solution) -> dict[str, Any]:
        """Return the values before the first step, which may depend on the parameters."""
        trace = at.trace()
        return {name: trace.presample(name) for name in at.structure.remembered}

    def draw(
        self, at: Solution, scheme: resampling.Scheme, rng: Generator, count: int
    ) -> tuple[dict[str, Array], Array]:
        """Return the columns of `count` paths at the point of `at`, and mark those that failed."""
        failed = np.zeros(count, dtype=bool)
        law = resampling.guarded(at, scheme.law, failed)
        at = replace(at, problem=at.criterion.population(at.point, at.precision, rng, count))
        values, terms = resampling.values_of(at, scheme), at.problem.terms
        columns = run_forward(
            at.structure, terms, values, self.presample(at), law, rng, count, self.first
        )
        return columns, failed

    def fit(self, start: Solution, columns: dict[str, Array], failed: Array) -> Refits:
        """Fit each path that has not `failed`, from the point of `start`."""
        count, width = len(failed), len(start.names)
        found = Refits(
            np.full((count, width), np.nan),
            np.full((count, width, width), np.nan),
            np.zeros(count, dtype=bool),
        )
        for rows, solved, extinct in self.batches(start, columns, failed):
            found.extinct[rows], good = extinct, solved.converged & ~extinct
            if good.any():
                places = [start.names.index(x.name) for x in solved.criterion.parameters]
                found.estimate[rows[good]] = start.estimate
                for place in places:
                    found.estimate[rows[good], place] = solved.point[start.names[place]][good, 0]
                covariance = solved.covariance(self.cov)[good]
                found.covariance[np.ix_(rows[good], places, places)] = covariance
        return found

    def batches(
        self, start: Solution, columns: dict[str, Array], failed: Array
    ) -> Iterator[tuple[Array, Estimates, Array]]:
        """Yield the paths of each batch of `fit`, their solutions, and which of them died out."""
        problem = self.problem
        for rows in start.criterion.batches(np.flatnonzero(~failed)):
            rows = rows[self._has_weights(columns, rows)]
            if len(rows):
                posed = pose(problem.model, self._observations(columns, rows), problem.estimator)
                posed = replace(posed, fixed=problem.fixed)
                posed = posed if self._wanted.all() else posed.restrict(self._wanted)
                solved, extinct = start.repeat(posed, len(rows)), np.zeros(len(rows), dtype=bool)
                if self._survived and (active := solved.problem.active) is not None:
                    ended = ~posed.response[:, -1].any(axis=1) & ~active[:, -1].any(axis=1)
                    extinct |= ended & self._wanted[0, -1].any()
                yield rows, solved, extinct

    def _observations(self, columns: dict[str, Array], rows: Array) -> Any:
        observations = self.problem.terms.observations
        paths = {name: take(columns[name], rows) for name in observations.columns}
        return replace(observations, columns=paths)

    def _has_weights(self, columns: dict[str, Array], rows: Array) -> Array:
        """Mark the paths on which the estimator's weights are defined."""
        estimator = self.problem.estimator
        if estimator.weights is None:
            return np.ones(len(rows), dtype=bool)
        terms = align(self.problem.structure, self._observations(columns, rows), estimator.reads)
        weights = stack(present(estimator.weights(terms.past)), len(rows), len(terms))
        return (weights >= 0).all(axis=(1, 2))


def _wanted(solution: Solution) -> Array:
    """Mark the terms that a new path may use: the fit's, and those that only its own path lost."""
    problem = solution.problem
    if problem.active is None:
        return np.ones((1, *problem.response.shape[1:]), dtype=bool)
    posed = pose(problem.model, problem.terms.observations, replace(problem.estimator, window=None))
    settled = whitening.diagonal_of(equations.stated_variance(problem, solution.trace(), 1)) == 0
    return problem.active | settled | (False if posed.active is None else ~posed.active)
