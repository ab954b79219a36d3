"""Running a fitted process again and fitting the new paths in batches, as bootstraps do."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes import limits
from clsebayes.data.series.observations import Observations
from clsebayes.errors import LimitError, OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.criterion import Estimates
from clsebayes.estimation.flags import extinction
from clsebayes.estimation.points import Point, as_table
from clsebayes.estimation.problem import in_parts, pose
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Past, Values, present
from clsebayes.inference.resampling import Scheme
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.stepping import run_forward
from clsebayes.models.evaluation.terms import Array, Terms, align, take
from clsebayes.models.structure import Structure

Paths = tuple[dict[str, Array], Array]
"""The columns of simulated paths, and marks on those that failed."""


class Refits(NamedTuple):
    """By path, the fit's parameters and their covariance, or NaN; and whether it died out."""

    estimate: Array
    covariance: Array
    extinct: Array
    source: str  # what the paths were drawn from, in words

    @property
    def se(self) -> Array:
        return np.sqrt(self.covariance.diagonal(0, 1, 2))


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
    fit gets no more than those and no second try, and stops within a thousandth of its error. A
    threshold is held, unless each fit is `searching` for its own.
    """

    def __init__(
        self,
        solution: Solution,
        cov: str,
        replicates: int,
        rounds: int = 1,
        iterations: int = 0,
        *,
        searching: bool = False,
    ) -> None:
        self.solution, self.cov = solution, cov
        problem = (solution.criterion if searching else solution.smooth).problem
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
        # The paths are drawn in large parts: a loop over time costs the same for one as for many.
        self.parts = [len(part) for part in in_parts(np.arange(replicates), self.size / 20)]
        active = problem.active
        # The first term that is drawn anew.
        self.first = 0 if active is None else int(active[0].any(axis=1).argmax())
        self._wanted = _wanted(solution)
        # The limit theory holds on survival, so a path that survived is compared with others.
        self._survived = not problem.terms.observations.path[-1] and extinction(solution) is None

    def draw(self, at: Solution, scheme: Scheme, rng: Generator, count: int) -> Paths:
        """Return `count` paths at the point of `at`."""
        failed = np.zeros(count, dtype=bool)
        law = _guarded(at.structure.means, scheme.law, failed)
        at = replace(at, problem=at.criterion.population(at.point, at.precision, rng, count))
        process = process_at(at, scheme.values)
        return run_forward(*process, law, rng, count, self.first), failed

    def fit(self, start: Solution, parts: Iterable[Paths], source: str) -> Refits:
        """Fit each path that has not failed, from the point of `start`."""
        width, results = len(start.names), []
        for columns, failed in parts:
            estimate = np.full((len(failed), width), np.nan)
            covariance, extinct = np.full((*estimate.shape, width), np.nan), np.zeros_like(failed)
            for rows, solved, died in self.batches(start, columns, failed):
                extinct[rows] = died
                if (good := solved.converged & ~died).any():
                    names = [parameter.name for parameter in solved.criterion.parameters]
                    kept, places = rows[good], [start.names.index(name) for name in names]
                    estimate[kept] = start.estimate
                    estimate[np.ix_(kept, places)] = as_table(solved.point, names)[good]
                    covariance[np.ix_(kept, places, places)] = solved.covariance(self.cov)[good]
            results.append((estimate, covariance, extinct))
        estimate, covariance, extinct = map(np.concatenate, zip(*results, strict=True))
        return Refits(estimate, covariance, extinct, source)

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

    def _observations(self, columns: dict[str, Array], rows: Array) -> Observations:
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


def process_at(solution: Solution, values: Point) -> tuple[Structure, Terms, Point, Point]:
    """Return what `run_forward` needs of a fit, with further `values` for the draws to read."""
    problem, structure, trace = solution.problem, solution.structure, solution.trace()
    presample = {name: trace.presample(name) for name in structure.remembered}
    return structure, problem.terms, {**values, **problem.fixed, **solution.point}, presample


def largest(counts: bool) -> float:
    """Return the size past which a simulated path has failed."""
    return 1e14 if counts else 1e140


def _guarded(means: Sequence[str], law: Law, failed: Array) -> Law:
    """Return `law`, such that a replicate that cannot go on is marked and the others continue."""
    highest = largest(law.discrete)
    lowest = 0.0 if law.discrete else -highest

    def safely(p: Values, d: Past, rng: Generator) -> list[Array]:
        assert law.draw is not None
        for name in means:
            failed[~((d[name][0] >= lowest) & (d[name][0] <= highest)).all(axis=1)] = True
        if failed.all():
            return [np.ones(np.shape(d[name][0])) for name in means]
        donors = np.where(failed, failed.argmin(), np.arange(len(failed)))

        def mended(value: Any) -> Any:
            if isinstance(value, list):
                return [mended(entry) for entry in value]
            return value[donors] if np.shape(value)[:1] == donors.shape else value

        past = Past(lambda name, lag: mended(d[name][-lag])) if failed.any() else d
        drawn = present(law.draw(p, past, rng))
        drawn = drawn if isinstance(drawn, list) else [drawn]
        for z in drawn:
            failed[~np.isfinite(z).all(axis=1)] = True
        return [np.where(failed[:, None], 1.0, z) for z in drawn]

    return replace(law, draw=safely)


def _wanted(solution: Solution) -> Array:
    """Mark the terms that a new path may use: the fit's, and those that only its own path lost."""
    problem = solution.problem
    if problem.active is None:
        return np.ones((1, *problem.response.shape[1:]), dtype=bool)
    posed = pose(problem.model, problem.terms.observations, replace(problem.estimator, window=None))
    settled = whitening.diagonal_of(equations.stated_variance(problem, solution.trace(), 1)) == 0
    return problem.active | settled | (False if posed.active is None else ~posed.active)
