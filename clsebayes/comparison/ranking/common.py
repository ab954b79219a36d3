"""What makes the fits of several models comparable: their observations, scale and variance."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clsebayes.errors import DataError, OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.problem import BATCH_VALUES, runs_in_time
from clsebayes.estimation.solution import Solution
from clsebayes.forecasting.ranges import variance_at
from clsebayes.graph.scope import Past
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parts.wrapping import transform_fault

_NORMAL, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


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
    converted: bool

    @property
    def size(self) -> int:
        """The number of parameters that the mean estimates."""
        problem = self.solution.problem
        return len({*problem.mean_names, *problem.searched})

    @property
    def response(self) -> Array:
        """What is scored, on (common observation, response)."""
        return (_raw(self.solution) if self.converted else self.solution.problem.response[0])[
            self.places
        ]

    @np.errstate(all="ignore")
    def predict(self, training: Array) -> Predictions:
        """Estimate again on each row of `training`, which marks common observations."""
        size = max(
            1, BATCH_VALUES // (self.solution.problem.response.size * len(self.solution.names) * 4)
        )
        parts = [self._predict(training[at : at + size]) for at in range(0, len(training), size)]
        mean, variance, converged = (np.concatenate([x[at] for x in parts]) for at in range(3))
        return Predictions(mean, variance, converged, parts[0].point)

    def _predict(self, training: Array) -> Predictions:
        solution, count = self.solution, len(training)
        problem = solution.problem_afresh
        active = np.zeros((count, len(problem.terms), 1), bool)
        active[:, self.places, 0] = training
        part = problem.take(np.zeros(count, int)).restrict(active)
        found = solution.repeat(part, count)
        point = {**part.fixed, **found.point}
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
        return Predictions(mean, variance, found.converged & ~found.refused, point)


def _raw(solution: Solution) -> Array:
    inputs = solution.problem.terms.inputs
    return np.stack([inputs[name, 0][0] for name in solution.model.response], axis=1)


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
    keys = {label: _keys(each, by_label) for label, each in solutions.items()}
    first, *rest = solutions
    shared = keys[first].index
    for label in rest:
        shared = shared[shared.isin(keys[label].index)]
    found = {
        label: Candidate(each, keys[label].to_numpy()[keys[label].index.get_indexer(shared)], False)
        for label, each in solutions.items()
    }
    most = max(each.size for each in found.values())
    if len(shared) < most + 3:
        raise DataError(
            f"The models have only {len(shared)} observations in common, too few for {most} "
            "parameters. Fit them to the same rows, with the same time and group columns."
        )

    def differing() -> list[str]:
        one = found[first].response
        return [
            x
            for x in rest
            if found[x].response.shape != one.shape
            or not np.allclose(found[x].response, one, rtol=1e-10, atol=0)
        ]

    if differing():
        for label, each in found.items():
            if fault := transform_fault(each.solution.model):
                raise OptionError(
                    f"The models' responses are on different scales, and that of {label!r} cannot "
                    f"be converted: {fault}. State every model for the same response."
                )
        found = {
            x: replace(y, converted=y.solution.model.transform is not None)
            for x, y in found.items()
        }
    if others := differing():
        raise OptionError(
            f"The responses of {first!r} and {others[0]!r} are different data, or are on different "
            "scales that cannot be converted. Model one column, and write any transform in the "
            "formula, as in 'log(y) ~ ...'."
        )
    return found


def clock(found: Iterable[Candidate]) -> Array:
    """Return the order in time of the common observations. Without times it is that of the rows."""
    own = max(found, key=lambda x: runs_in_time(x.solution.model, x.solution.problem.estimator))
    problem = own.solution.problem
    observations, rows = problem.terms.observations, problem.terms.rows[own.places]
    times = observations.time.axis[rows]
    if times.name is not None and (times.dtype.kind in "iufM" or isinstance(times, pd.PeriodIndex)):
        return times.factorize(sort=True)[0]
    return observations.step[rows]


@dataclass(frozen=True, eq=False)
class Yardstick:
    """The variance function of one candidate, by which all are scored."""

    owner: Candidate
    fitted: Predictions

    @np.errstate(all="ignore")
    def variance(self, mean: Array) -> Array:
        """Return it at other means on (fit, common observation, response)."""
        solution, places = self.owner.solution, self.owner.places
        model, reads = solution.model, solution.structure.reads["variance"]
        follows = any((name, 0) in reads.series for name in solution.structure.means)
        if not follows or self.owner.converted or len(reads.shape) > 1:
            return np.broadcast_to(self.fitted.variance, mean.shape)
        trace = moments.trace(solution.structure, solution.problem.terms, self.fitted.point)
        whole = np.ones((len(mean), len(solution.problem.terms)))
        columns: list[Any] = []
        for index in range(mean.shape[2]):
            whole[:, places] = mean[..., index]
            found = variance_at(model, trace.p, Past(trace.read), index, whole)
            columns.append(np.broadcast_to(found, whole.shape)[:, places])
        return np.stack(columns, axis=2)

    @np.errstate(all="ignore")
    def _integral(self, first: Array, last: Array) -> Array:
        """Return twice that of (y - u) / V(u), by observation, or infinity if V ends on the way."""
        total = np.zeros(last.shape)
        # The nodes crowd towards both ends, where the variance may be about to vanish.
        angles = np.pi * (_NODES + 1) / 2
        for node, weight in zip(
            (1 - np.cos(angles)) / 2, _WEIGHTS * np.sin(angles) * np.pi / 4, strict=True
        ):
            mean = first + node * (last - first)
            variance = self.variance(mean)
            total += weight * np.where(
                variance > 0, (self.owner.response - mean) / variance, np.nan
            )
        total = np.where(np.isclose(first, last, rtol=1e-12, atol=0), 0.0, total * (last - first))
        return 2 * np.where(np.isnan(total), np.inf, total).sum(axis=2)

    def deviance(self, mean: Array) -> Array:
        """Return Wedderburn's quasi-deviance of `mean`, on (fit, common observation).

        It goes by way of the owner's mean, so that differences are exact even where the whole has
        no finite value, as for a zero under V = mean^2.
        """
        own = self.fitted.mean
        rest = self._integral(own, np.broadcast_to(self.owner.response, own.shape))
        return self._integral(mean, np.broadcast_to(own, mean.shape)) + np.nan_to_num(
            rest, posinf=0
        )

    @property
    def dispersion(self) -> float:
        """The owner's, as it is fixed or from Pearson's statistic."""
        known = None if self.owner.converted else self.owner.solution.problem.estimator.dispersion
        usable = self.fitted.variance > 0
        squares = (self.owner.response - self.fitted.mean)[usable] ** 2 / self.fitted.variance[
            usable
        ]
        return known or float(squares.sum() / (usable.sum() - self.owner.size))
