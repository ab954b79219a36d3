"""A model, its terms and an estimator, ready to solve."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.series.categories import Factor
from clsebayes.data.series.observations import Observations
from clsebayes.errors import DataError, OptionError
from clsebayes.estimation.estimator import Estimator
from clsebayes.estimation.penalty import Penalty
from clsebayes.estimation.points import Point
from clsebayes.estimation.solver.algebra import Algebra
from clsebayes.estimation.solver.descent import Rows
from clsebayes.graph.scope import present
from clsebayes.models.evaluation.gaps import counts_steps
from clsebayes.models.evaluation.moments import differentiate, stack, trace
from clsebayes.models.evaluation.terms import Array, Terms, take
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.lower import for_data
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.structure import Structure

BATCH_VALUES = 200_000
"""About how many gradient entries to work on at once, so that they stay in the cache."""


def in_parts(rows: Rows, entries: float) -> list[Rows]:
    """Split `rows`, each of so many gradient `entries`, into parts that stay in the cache."""
    size = max(1, int(BATCH_VALUES / (entries or 1)))
    return np.array_split(rows, -(-len(rows) // size)) if len(rows) else []


@dataclass(frozen=True, eq=False)
class Problem:
    """A batch of estimation problems with one model and estimator.

    Each array has the replicates, or one that all share, along its first axis.
    """

    model: Model
    estimator: Estimator
    terms: Terms
    fixed: Mapping[str, Array]  # the parameters that are not estimated, on (replicate, 1 or term)
    weights: Array | None = None  # 1 / lambda_k, on (replicate, term, response)
    active: NDArray[np.bool_] | None = None  # which terms count, likewise, or None for all
    whitener: Array | None = None  # overrides the estimator's weights, as in a second step
    correlation: Array | None = None  # the root of the dispersion matrix that the weights allow for
    penalty: Penalty | None = None  # that of the smooths, once it has been chosen

    @property
    def structure(self) -> Structure:
        """What the model's functions read."""
        return self.model._structure

    @property
    def gaussian(self) -> bool:
        """Whether the mean alone does not identify the model, so that (1.2) will not do."""
        hidden = self.estimator.method == "qle" and self.structure.volatility_in_mean
        return self.model._traits.gaussian or hidden

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The parameters to estimate."""
        return tuple(name for name in self.model.names if name not in self.fixed)

    @cached_property
    def searched(self) -> tuple[str, ...]:
        """The free parameters that have no derivative, such as a threshold."""
        parameters = self.model.parameters
        return tuple(x.name for x in parameters if x.candidates and x.name in self.free)

    @cached_property
    def variance_names(self) -> tuple[str, ...]:
        """The free parameters that only the variance uses (section 7)."""
        structure = self.structure
        own = () if self.gaussian else structure.in_variance - structure.in_mean
        return tuple(name for name in self.free if name in own and name not in self.searched)

    @cached_property
    def mean_names(self) -> tuple[str, ...]:
        """The other free parameters, which solve (1.2)."""
        others = (*self.searched, *self.variance_names)
        return tuple(name for name in self.free if name not in others)

    @cached_property
    def is_penalised(self) -> bool:
        """Whether it has smooths whose every coefficient is free, and so needs a `penalty`."""
        smooths = self.model._traits.smooths
        return bool(smooths) and not self.estimator.random and smooths[0].names[-1] in self.free

    @cached_property
    def response(self) -> Array:
        """Z_k, of shape (replicate or 1, term, response)."""
        responses = list(self.terms.responses)
        return stack(responses, max(map(len, responses)), len(self.terms))

    @cached_property
    def used(self) -> NDArray[np.bool_]:
        """`active` as an array, also where every term counts."""
        return np.ones(self.response.shape, bool) if self.active is None else self.active

    @cached_property
    def replicates(self) -> int:
        """The size of the batch."""
        arrays = (self.weights, self.active, *self.fixed.values())
        return max(self.terms.replicates, *(len(each) for each in arrays if each is not None), 1)

    @property
    def algebra(self) -> Algebra:
        """The linear algebra of the estimator's back end."""
        return self.estimator.backend.algebra

    def trace(self, point: Mapping[str, Any]) -> Trace:
        """Return the model's series at `point`."""
        return trace(self.structure, self.terms, {**self.fixed, **point})

    def differentiate(
        self, point: Point, names: Sequence[str], outputs: Callable[[Trace], Any] = Trace.means
    ) -> tuple[Array, Array, Trace]:
        """Do `moments.differentiate` at `point`, on the estimator's back end."""
        work = (self.structure, self.terms, {**self.fixed, **point}, names, outputs)
        kernels = self.estimator.backend.kernels
        return (kernels and kernels.differentiate(*work)) or differentiate(*work)

    def bounds(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the lower and upper bounds of `names`."""
        by_name = {parameter.name: parameter for parameter in self.model.parameters}
        return bounds_of([by_name[name] for name in names])

    def take(self, rows: Rows) -> "Problem":
        """Return the problems of the given replicates, which may repeat."""
        fixed = {name: take(values, rows) for name, values in self.fixed.items()}
        arrays = (self.weights, self.active, self.whitener, self.correlation)
        taken = Problem(
            self.model, self.estimator, self.terms.take(rows), fixed, *map(take, arrays, [rows] * 4)
        )
        return replace(taken, penalty=self.penalty.take(rows)) if self.penalty else taken

    def fix(self, values: Mapping[str, Any]) -> "Problem":
        """Hold more parameters, at numbers or at values of shape (replicate, 1 or term)."""
        return replace(self, fixed={**self.fixed, **_as_arrays(values)})

    def using(self, **changes: Any) -> "Problem":
        """Return the problems with these `changes` to the estimator."""
        return replace(self, estimator=replace(self.estimator, **changes))

    def noted(self, note: str) -> "Problem":
        """Return the problem with one more note on its data."""
        data = replace(self.terms.observations, notes=(*self.terms.observations.notes, note))
        return replace(self, terms=replace(self.terms, observations=data))

    def restrict(self, active: NDArray[np.bool_]) -> "Problem":
        """Return the problems with only the terms that are also `active` (replicate, term, 1)."""
        active = np.broadcast_to(active, (len(active), *self.response.shape[1:]))
        return replace(self, active=active if self.active is None else active & self.active)


def bounds_of(parameters: Sequence[Parameter]) -> tuple[Array, Array]:
    """Return the lower and the upper bounds of `parameters`."""
    lower, upper = np.array([(x.lower, x.upper) for x in parameters], float).reshape(-1, 2).T
    return lower, upper


def _as_arrays(values: Mapping[str, Any]) -> dict[str, Array]:
    return {name: np.array(each, dtype=float, ndmin=2) for name, each in values.items()}


def pose(model: Model, observations: Observations, estimator: Estimator) -> Problem:
    """Return the problem of fitting `model` to each replicate of `observations`."""
    inside = None if estimator.window is None else partial(_in_window, window=estimator.window)
    model, terms, counted = for_data(
        model, observations, estimator.reads, estimator.weights, inside
    )
    levels = {smooth.level: 0.0 for smooth in model._traits.smooths}
    problem = Problem(model, estimator, terms, _as_arrays({**estimator.fixed, **levels}))
    if not problem.free:
        raise OptionError("Every parameter is fixed, so there is nothing to estimate.")
    if estimator.weights is not None:
        with np.errstate(all="ignore"):
            weights = stack(present(estimator.weights(terms.past)), terms.replicates, len(terms))
        if weights.ndim != 3 or weights.shape[2] not in (1, len(model.response)):
            raise OptionError("The weights must be one value a step, or one for each response.")
        if not (weights >= 0).all():
            term = int(np.argwhere(~(weights >= 0))[0, 1])
            raise DataError(f"A weight is negative or undefined at {terms.describe(term)}.")
        problem = replace(problem, weights=weights)
        if not weights.all():
            problem = problem.restrict(weights > 0)
    if counted is not None and not counted.all():
        problem = problem.restrict(counted[..., None])
    if (seen := terms.seen(model.response)) is not None:
        problem = problem.restrict(seen)
    if model.given is not None:
        held = stack(present(model.given(terms.past)), terms.replicates, len(terms)) > 0
        problem = problem if held.all() else problem.restrict(held)
    if estimator.window is not None:
        problem = problem.restrict(_in_window(terms, estimator.window)[None, :, None])
    return problem


def _in_window(terms: Terms, window: Any) -> NDArray[np.bool_]:
    """Mark the last `window` steps of each path, or the steps between two times, inclusive."""
    observations = terms.observations
    if isinstance(window, int | np.integer) and window > 0:
        path, step = observations.path[terms.rows], observations.on_grid().step[terms.rows]
        last = np.zeros(observations.path[-1] + 1, dtype=np.int64)
        np.maximum.at(last, path, step)
        return step > last[path] - window
    try:
        first, final = window
        return observations.time.between(first, final)[terms.rows]
    except (TypeError, ValueError, DataError):
        raise OptionError(
            "window must be a number of last steps, or a pair of times (first, last) like those of "
            f"the data, but it is {window!r}."
        ) from None


def has_even_errors(problem: Problem) -> bool:
    """Say whether the weights are 1 / V_k, so that the weighted errors have equal variances."""
    estimator = problem.estimator
    if estimator.divisor is not None or estimator.instruments is not None:
        return False
    return estimator.by_variance or problem.model.variance is None


def covariates_of(model: Model, estimator: Estimator) -> list[str]:
    """Return the columns besides the responses that the model and its estimator read."""
    names = dict.fromkeys((*model.covariates, *(name for name, _ in estimator.reads)))
    return [name for name in names if name not in model.response]


def factors_of(model: Model, estimator: Estimator) -> tuple[Factor, ...]:
    """Return the factors among those columns: of `by`, and of `random` where it names them."""
    random = (grouping.factor for grouping in estimator.random if grouping.factor)
    return tuple(dict.fromkeys((*model._traits.by.values(), *random)))


def runs_in_time(model: Model, estimator: Estimator) -> bool:
    """Return whether the order and spacing of the rows matter to the fit."""
    lagged = counts_steps(model._structure, estimator.reads)
    return lagged or model.odes is not None or isinstance(estimator.window, int | np.integer)


def clock(problem: Problem) -> Rows:
    """Number each term by its step in its path, from 1 at the first step that counts."""
    step = problem.terms.observations.step[problem.terms.rows]
    counted = step if problem.active is None else step[problem.active.any(axis=(0, 2))]
    return step - (counted if len(counted) else step).min() + 1


def span_problems(
    problem: Problem, count: int, after: Rows, until: Rows
) -> Iterator[tuple[Rows, Rows, Problem]]:
    """Pose each of `count` replicates on the steps in each span (after, until], part by part.

    Yields the replicate and the span of each problem of a part, and the problems.
    """
    steps, entries = clock(problem), problem.response[0].size * len(problem.free)
    for pairs in in_parts(np.arange(count * len(until)), entries):
        replicates, spans = np.divmod(pairs, len(until))
        inside = (steps > after[spans, None]) & (steps <= until[spans, None])
        yield replicates, spans, problem.take(replicates).restrict(inside[:, :, None])
