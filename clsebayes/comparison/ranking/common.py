"""What makes the fits of several models comparable: their observations, scale and variance."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from clsebayes.errors import DataError, OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.likelihood.quasi import variance_at
from clsebayes.estimation.problem import runs_in_time
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Past
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parts.wrapping import transform_fault

_NORMAL, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
# Along an integral the nodes crowd towards both ends, where the variance may be about to vanish.
_ANGLES = np.pi * (_NODES + 1) / 2
_QUADRATURE = np.column_stack([(1 - np.cos(_ANGLES)) / 2, _WEIGHTS * np.sin(_ANGLES) * np.pi / 4])


class Predictions(NamedTuple):
    """One-step moments on (fit, common observation, response), and what each fit came to."""

    mean: Array
    variance: Array
    converged: Array
    point: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, the places among its terms of the common observations, and how it is scored.

    One that is `converted` models a transformed response, and is scored on the observed one.
    """

    solution: Solution
    places: Array
    converted: bool = False

    @property
    def size(self) -> int:
        """The number of parameters that the mean estimates, in effect."""
        return round(self.solution.spent) - len(self.solution.problem.variance_names)

    @cached_property
    def response(self) -> Array:
        """What is scored, on (common observation, response)."""
        problem, names = self.solution.problem, self.solution.model.response
        if self.converted:
            return np.stack([problem.terms.inputs[name, 0][0, self.places] for name in names], 1)
        return problem.response[0, self.places]

    @cached_property
    def fitted(self) -> Predictions:
        """The predictions from all the common observations."""
        return self.predict(np.ones((1, len(self.places)), bool))

    @np.errstate(all="ignore")
    def predict(self, training: Array) -> Predictions:
        """Estimate again on each row of `training`, which marks common observations."""
        solution, count = self.solution, len(training)
        problem = solution.problem_afresh
        active = np.zeros((count, len(problem.terms), 1), bool)
        active[:, self.places, 0] = training
        part = problem.take(np.zeros(count, int)).restrict(active)
        refits = solution.repeat(part, count)
        point = {**part.fixed, **refits.point}
        trace = moments.trace(solution.structure, part.terms, point)
        mean = moments.stack(trace.means(), count, len(part.terms))[:, self.places]
        variance = whitening.diagonal_of(equations.stated_variance(part, trace, count))
        variance = np.broadcast_to(variance, (count, *problem.response.shape[1:]))[:, self.places]
        if self.converted:
            # The moments of the observed response, if the errors are normal where it is modelled.
            squares = (problem.response[0, self.places] - mean) ** 2 / variance
            phi = np.sum(squares[..., 0], axis=1, where=training) / (training.sum(1) - self.size)
            spread = np.sqrt((problem.estimator.dispersion or phi[:, None, None]) * variance)
            assert solution.model.inverse is not None
            values = solution.model.inverse(mean[..., None] + spread[..., None] * _NORMAL)
            mean = np.average(values, axis=-1, weights=_MASSES)
            variance = np.average((values - mean[..., None]) ** 2, axis=-1, weights=_MASSES)
        return Predictions(mean, variance, refits.converged & ~refits.refused, point)

    @np.errstate(all="ignore")
    def variance(self, mean: Array) -> Array:
        """Return the fitted variance function at means on (fit, common observation, response)."""
        solution, reads = self.solution, self.solution.structure.reads["variance"]
        follows = any((name, 0) in reads.series for name in solution.structure.means)
        if not follows or self.converted or len(reads.shape) > 1:
            return np.broadcast_to(self.fitted.variance, mean.shape)
        trace = moments.trace(solution.structure, solution.problem.terms, self.fitted.point)
        whole, variance = np.ones((len(mean), len(solution.problem.terms))), np.empty(mean.shape)
        for index in range(mean.shape[2]):
            whole[:, self.places] = mean[..., index]
            by_term = variance_at(solution.structure, trace.p, Past(trace.read), index, whole)
            variance[..., index] = np.broadcast_to(by_term, whole.shape)[:, self.places]
        return variance

    @np.errstate(all="ignore")
    def _integral(self, first: Array, last: Array) -> Array:
        """Return twice that of (y - u) / V(u), by observation, or infinity if V ends on the way."""
        total = np.zeros(np.broadcast_shapes(first.shape, last.shape))
        for node, weight in _QUADRATURE:
            mean = first + node * (last - first)
            variance = self.variance(mean)
            total += weight * np.where(variance > 0, (self.response - mean) / variance, np.nan)
        total = np.where(np.isclose(first, last, rtol=1e-12, atol=0), 0.0, total * (last - first))
        return 2 * np.where(np.isnan(total), np.inf, total).sum(axis=2)

    def deviance(self, mean: Array) -> Array:
        """Return Wedderburn's quasi-deviance of any model's `mean` under this one's variance.

        It goes by way of this one's mean, so that differences are exact even where the whole has
        no finite value, as for a zero under V = mean^2.
        """
        rest = self._integral(self.fitted.mean, self.response)
        return self._integral(mean, self.fitted.mean) + np.nan_to_num(rest, posinf=0)

    @property
    def dispersion(self) -> float:
        """As it is fixed, or from Pearson's statistic."""
        known = None if self.converted else self.solution.problem.estimator.dispersion
        usable = self.fitted.variance > 0
        squares = (self.response - self.fitted.mean)[usable] ** 2 / self.fitted.variance[usable]
        return known or float(squares.sum() / (usable.sum() - self.size))


def _keys(solution: Solution, by_label: bool) -> pd.Series:
    """Return the place of each term that counts, under its row's label and that label's repeat."""
    terms = solution.problem.terms
    labels = pd.Series(terms.observations.labels.to_flat_index().to_numpy(object))
    if not by_label and (groups := terms.observations.groups):
        labels = pd.Series(groups.labels.to_flat_index().to_numpy(object)[groups.codes])
    repeats = labels.groupby(labels.factorize()[0]).cumcount()
    places = np.flatnonzero(solution.problem.used[0].any(axis=1))
    rows = terms.rows[places]
    keys = pd.Index(list(zip(labels[rows], repeats[rows], strict=True)), tupleize_cols=False)
    return pd.Series(places, keys)


def candidates(solutions: Mapping[str, Solution]) -> dict[str, Candidate]:
    """Return the fits on the observations that all of them use, and on one scale."""
    # Groups without times number their rows in one way with lags, and in another without.
    by_label = len({x.problem.terms.observations.labels.nlevels for x in solutions.values()}) == 1
    keys = {label: _keys(solution, by_label) for label, solution in solutions.items()}
    shared = reduce(lambda a, b: a[a.isin(b)], (places.index for places in keys.values()))
    rivals = {
        label: Candidate(solutions[label], places.to_numpy()[places.index.get_indexer(shared)])
        for label, places in keys.items()
    }
    if len(shared) < (most := max(rival.size for rival in rivals.values())) + 3:
        raise DataError(
            f"The models have only {len(shared)} observations in common, too few for {most} "
            "parameters. Fit them to the same rows, with the same time and group columns."
        )
    if _differing(rivals):
        for label, rival in rivals.items():
            if fault := transform_fault(rival.solution.model):
                raise OptionError(
                    f"The models' responses are on different scales, and that of {label!r} cannot "
                    f"be converted: {fault}. State every model for the same response."
                )
            rivals[label] = replace(rival, converted=rival.solution.model.transform is not None)
    if labels := _differing(rivals):
        raise OptionError(
            f"The responses of {labels} are different data, or on different scales that cannot be "
            "converted. Model one column, with any transform in the formula, as in 'log(y) ~ ...'."
        )
    return rivals


def _differing(rivals: Mapping[str, Candidate]) -> str:
    """Return the labels of two candidates whose responses differ, if any do."""
    (first, response), *rest = ((label, rival.response) for label, rival in rivals.items())
    for label, other in rest:
        if other.shape != response.shape or not np.allclose(other, response, rtol=1e-10, atol=0):
            return f"{first!r} and {label!r}"
    return ""


def clock(rivals: Iterable[Candidate]) -> Array:
    """Return the order in time of the common observations. Rows that are no series are shuffled.

    Sorted by a covariate or by the response, they would make every forecast an extrapolation.
    """
    timed = max(rivals, key=lambda x: runs_in_time(x.solution.model, x.solution.problem.estimator))
    terms = timed.solution.problem.terms
    times = terms.observations.time.axis[rows := terms.rows[timed.places]]
    named = times.name is not None and not terms.observations.time.numbers_rows
    if named and (times.dtype.kind in "iufM" or isinstance(times, pd.PeriodIndex)):
        return times.factorize(sort=True)[0]
    if runs_in_time(timed.solution.model, timed.solution.problem.estimator):
        return terms.observations.step[rows]
    columns = [values[0, timed.places] for _, values in sorted(terms.inputs.items())]
    order = np.empty(len(rows), dtype=np.int64)
    order[np.lexsort(columns)] = np.random.default_rng(0).permutation(len(rows))
    return order
