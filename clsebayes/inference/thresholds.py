"""Intervals for a searched parameter, such as a threshold, from the profile over its candidates."""

import numpy as np

from clsebayes.estimation import equations, whitening
from clsebayes.estimation.points import as_table, rows_of
from clsebayes.estimation.precision.uncertainty import TRUSTING
from clsebayes.estimation.problem import bounds_of, has_even_errors
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.inference.wald import wald_limits
from clsebayes.inference.walking import Limits
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.parameter import Parameter

_LIKELY = 0.8


@once_each
def _profile(solution: Solution) -> tuple[dict[str, Array], Array]:
    return solution.criterion.at_once().over_candidates(solution.point)


@np.errstate(all="ignore")
def limits(solution: Solution, parameter: Parameter, prob: float, cov: str) -> Limits:
    """Return the span of the candidates whose likelihood ratio is below its critical value.

    The ratio tends to the larger of two independent exponential variables, one for each side, and
    so has the distribution function (1 - e^(-x/2))^2.
    """
    name, (points, criterion) = parameter.name, _profile(solution)
    values = points[name][:, 0]
    candidates, critical = np.unique(values), _critical(prob)
    ratio = (criterion - criterion.min()) / _spread(solution, name, candidates, cov)
    kept = np.unique(np.append(values[ratio <= critical], solution.values[name]))
    lower, upper, notes = kept[0], kept[-1], _notes(parameter, candidates, kept)
    if (np.diff(candidates) != 1).any():
        # The data cannot tell apart two thresholds that have no observation between them.
        lower = _same_fit_to(solution, name, lower, candidates[candidates < lower][-1:])
        upper = _same_fit_to(solution, name, upper, candidates[candidates > upper][:1])
    return Limits(float(lower), float(upper), notes)


@np.errstate(all="ignore")
def span(solution: Solution, prob: float, cov: str) -> tuple[list[str], Array, Array]:
    """Return the other parameters, and the span of their Wald intervals over likely candidates.

    Those are the candidates in an 80% confidence set, as Hansen (2000) advises.
    """
    (points, deviances), searched = _profile(solution), solution.problem.searched
    likely = np.flatnonzero(deviances - deviances.min() <= _critical(_LIKELY))
    criterion, limits = solution.criterion.at_once(), []
    for rows in criterion.batches(likely):
        point = rows_of(points, rows)
        precision = criterion.fix({name: point[name] for name in searched}).precision(point)
        errors = np.sqrt(precision.covariance(cov).diagonal(0, 1, 2))
        bounds = bounds_of([x for x in solution.parameters if x.name in precision.names])
        names = [name for name in solution.names if name in precision.names]
        errors = errors[:, [precision.names.index(name) for name in names]]
        degrees = precision.degrees_of_freedom(cov)[:, None]
        limits.append(wald_limits(as_table(point, names), errors, degrees, prob, bounds))
    lower, upper = np.concatenate(limits, axis=1)
    return names, np.fmin.reduce(lower), np.fmax.reduce(upper)


def _critical(prob: float) -> float:
    return -2 * np.log1p(-np.sqrt(prob))


def _notes(parameter: Parameter, candidates: Array, kept: Array) -> list[str]:
    """Say where the interval has holes, and where the search rather than the data ends it."""
    name, notes = parameter.name, []
    if len(kept) < np.count_nonzero((candidates >= kept[0]) & (candidates <= kept[-1])):
        notes.append(f"The data rule out some values of {name!r} inside its interval.")
    if len(candidates) < 2:
        return notes
    # Nothing lies beyond an end whose bound leaves no room for another candidate, as for a delay.
    gap, first, last = np.diff(candidates).min(), candidates[0], candidates[-1]
    open_below = kept[0] <= first and first - gap >= parameter.lower
    open_above = kept[-1] >= last and last + gap <= parameter.upper
    searched = f"searched, {first:.6g} to {last:.6g}"
    if open_below or open_above:
        notes.append(
            f"The interval of {name!r} reaches the end of the range {searched}, so values beyond "
            "it are not ruled out."
        )
    elif len(kept) >= len(candidates):
        notes.append(f"The data rule out none of the values of {name!r} {searched}.")
    return notes


def _moved(solution: Solution, name: str, values: Array) -> equations.Block:
    return equations.mean_block(solution.problem, {**solution.point, name: values[:, None]}, ())


def _same_fit_to(solution: Solution, name: str, end: float, neighbour: Array) -> float:
    """Return the next candidate if the model is the same all the way to it, and otherwise `end`."""
    if not len(neighbour):
        return end
    block = _moved(solution, name, np.array([end, end + 0.75 * (neighbour[0] - end)]))
    variance = equations.stated_variance(solution.problem, block.trace, 2)
    same = all(np.array_equal(x[0], x[1], equal_nan=True) for x in (block.residual, variance))
    return float(neighbour[0]) if same else end


def _spread(solution: Solution, name: str, candidates: Array, cov: str) -> float:
    """Return the variance of the weighted errors near the threshold, over that of them all.

    Only the terms that change sides move the ratio, each by its squared change of mean.
    """
    trusted = cov in TRUSTING
    if trusted and (solution.law is not None or has_even_errors(solution.problem)):
        return 1.0
    problem, place = solution.smooth.problem, np.searchsorted(candidates, solution.values[name])
    reach = int(np.ceil(len(candidates) ** 0.8 / 2))
    ends = candidates[np.clip([place - reach, place + reach], 0, len(candidates) - 1)]
    here = equations.mean_block(problem, solution.point, ())
    changes = whitening.apply(here.whitener, _moved(solution, name, ends).residual - here.residual)
    weights = np.nan_to_num(changes**2).sum(axis=0, keepdims=True)
    squares = whitening.apply(here.whitener, here.residual) ** 2
    level = squares.sum() / equations.term_counts(problem, 1)[0]
    if trusted:
        variance = whitening.diagonal_of(equations.stated_variance(problem, here.trace, 1))
        squares = solution.dispersion * variance * whitening.diagonal_of(here.whitener) ** 2
    ratio = np.sum(weights * squares, where=weights > 0) / weights.sum() / level
    return float(ratio) if 0 < ratio < np.inf else 1.0
