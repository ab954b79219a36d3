"""Whether a series can be fitted from its starting values, and if not, why."""

from collections.abc import Iterable, Sequence
from typing import NoReturn

import numpy as np

from clsebayes.errors import DataError, ModelError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.points import Point
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.graph.scope import Key
from clsebayes.models.evaluation.moments import trace
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.reporting.text import counted

_FAR = 10
"""A covariate is far from zero if its middle is this many times its range away."""


def _variances(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Return the residuals and their stated variances at `point`."""
    mean, _, traced = problem.differentiate({**problem.fixed, **point}, ())
    variance = equations.computed_variance(problem, traced, len(mean))
    return problem.response - mean, whitening.diagonal_of(variance)


def _never_varies(problem: Problem, point: Point) -> Array:
    """Mark the terms whose variance is not positive at far smaller or larger parameters either.

    At the others, a variance of 0 only comes of a start at which the mean rounds to its limit.
    """
    bounds = dict(zip(problem.free, zip(*problem.bounds(problem.free), strict=True), strict=True))
    free = {name: point[name] for name in problem.free}
    moved = (
        {name: np.clip((x + (x == 0)) * factor, *bounds[name]) for name, x in free.items()}
        for factor in (1e-12, 1e12)
    )
    varies = np.logical_or(*(_variances(problem, each)[1] > 0 for each in moved))
    # A fixed slope can keep a mean at its limit at both. If it moves at all, it can leave it.
    sloping = problem.differentiate({**problem.fixed, **point}, problem.mean_names)[1].any(axis=1)
    levels = [0 * each + each.mean(axis=1, keepdims=True) for each in problem.terms.responses]
    variance = equations.computed_variance(problem, at_means(problem, point, levels), len(sloping))
    return ~(varies | (sloping & (whitening.diagonal_of(variance) > 0)))


def at_means(problem: Problem, point: Point, means: Sequence[Array]) -> Trace:
    """Return the model at `point` as if it had the given means, unless it is a recursion."""
    structure = problem.structure
    traced = trace(structure, problem.terms, {**problem.fixed, **point})
    if not structure.remembered:
        traced.known |= {(name, 0): each for name, each in zip(structure.means, means, strict=True)}
    return traced


def screen(problem: Problem, point: Point) -> tuple[Problem, Rows]:
    """Leave out the terms that the past already settles, and mark series that cannot be fitted.

    After extinction the mean and the variance are 0 whatever the parameters. Such a term holds no
    information, and must not count as a degree of freedom.
    """
    status = np.zeros(len(next(iter(point.values()))), dtype=np.int64)
    if problem.model.variance is not None:
        residual, variance = _variances(problem, point)
        if (certain := variance == 0).any() and (certain := certain & problem.used).any():
            values, names = {**problem.fixed, **point}, problem.mean_names
            certain &= _never_varies(problem, point)
            sloping = problem.differentiate(values, names)[1].any(axis=1)
            if problem.estimator.by_variance:
                status[(certain & sloping).any(axis=(1, 2))] = Status.INVALID_DATA
            certain &= ~sloping
            # A compiled transform may round otherwise than NumPy's.
            missed = ~(np.abs(residual) <= 1e-15 * np.abs(problem.response))
            status[(certain & missed).any(axis=(1, 2))] = Status.INVALID_DATA
            problem = problem.restrict(~certain)

    def mark(replicates: Array, cause: Status) -> None:
        if replicates.any():
            status[np.broadcast_to(replicates, len(status))] = cause

    own = [
        each for (name, _), each in problem.terms.inputs.items() if name in problem.model.response
    ]
    if problem.estimator.dispersion is None or problem.variance_names:
        level = (problem.response == problem.response[:, :1]).all(axis=(1, 2))
        for each in own if level.any() else ():
            level = level & ~(each != each[:, -1:]).any(axis=1, where=~np.isnan(each))
        mark(level, Status.CONSTANT_SERIES)
    mark(equations.term_counts(problem, len(status)) < needed_terms(problem), Status.TOO_FEW_TERMS)
    for each in own if problem.model.nonnegative else ():
        if (negative := each < 0).any():
            mark(negative.any(axis=1), Status.INVALID_DATA)
    return problem, status


def needed_terms(problem: Problem) -> int:
    """Return the fewest residuals for a fit: one more than the parameters, to estimate phi.

    A window may be as short as the parameters allow, as for the Lotka-Nagaev estimator. A
    dispersion matrix is singular unless each response has as many to spare as there are responses.
    """
    estimator = problem.estimator
    if problem.model.correlated:
        return len(problem.free) + len(problem.model.response) ** 2
    return len(problem.free) + (estimator.dispersion is None and estimator.window is None)


def too_few(problem: Problem) -> NoReturn:
    """Raise the error for a series with too few terms, with the reason for each one lost."""
    terms, model = problem.terms, problem.model
    count = int(equations.term_counts(problem, 1)[0]) if len(terms) else 0
    source = terms.observations.sources[model.response[0]]
    causes = [
        f"{number} {cause}"
        for number, cause in (
            (terms.conditioned, "only serve as lags"),
            (terms.lost, "are missing or follow a gap"),
            (
                len(terms) - -(-count // len(model.response)),
                "are outside the window, weigh 0 or follow extinction",
            ),
        )
        if number
    ]
    extinct = ""
    if len(terms) and problem.active is not None and not problem.response[0, -1].any():
        alive = np.flatnonzero(terms.observations.columns[model.response[0]][0] > 0)
        when = (
            f"after {terms.observations.describe(int(alive[-1]))}"
            if len(alive)
            else "from the start"
        )
        extinct = f"{source!r} is extinct {when}. "
    raise DataError(
        f"{extinct}Too few rows: a fit of {counted(len(problem.free), 'parameter')} needs "
        f"{counted(needed_terms(problem), 'usable value')}, but there are {count}. "
        f"The data have {counted(len(terms.observations.step), 'row')}"
        + (f", of which {', and '.join(causes)}" if causes else "")
        + ". Give a longer series or several paths, or fix some parameters."
    )


@np.errstate(all="ignore")
def explain(problem: Problem, point: Point, status: Status) -> NoReturn:
    """Raise the error that says why a single series cannot be fitted from `point`."""
    terms, model = problem.terms, problem.model
    source = terms.observations.sources[model.response[0]]
    if status == Status.TOO_FEW_TERMS:
        too_few(problem)
    if status == Status.CONSTANT_SERIES:
        value = terms.inputs[model.response[0], 0][0, 0]
        raise DataError(
            f"{source!r} is constant at {value:g}{' (extinct)' if value == 0 else ''}, so it says "
            "nothing about the variance and every interval would have no width. Check the column, "
            "or give the dispersion if it is known."
        )
    residual, variance = _variances(problem, point)
    zero = (variance == 0) & _never_varies(problem, point)
    # Terms that the past settles are no longer among those used.
    faulty = zero if problem.structure.in_variance & set(problem.free) else variance <= 0
    if problem.estimator.by_variance and (faulty := faulty & problem.used).any():
        where = tuple(np.argwhere(faulty)[0])
        own = problem.structure.columns_in(problem.structure.reads["variance"].series)
        raise DataError(
            f"The variance is {variance[where]:g} at {terms.describe(int(where[1]))}, where "
            f"{_inputs(problem, own or terms.inputs, int(where[1]))}. No observation can be "
            "weighted by that. Correct the value, or leave it empty to drop the row."
        )
    if status == Status.INVALID_DATA:
        term = int(np.argwhere(zero & (residual != 0))[0, 1])
        raise DataError(
            f"{source!r} is {terms.inputs[model.response[0], 0][0, term]:g} at "
            f"{terms.describe(term)}, which the model rules out: its variance is 0 there, as after "
            "extinction. Check the value, or use a model that allows it, as one with immigration."
        )
    block = equations.mean_block(problem, point, problem.mean_names)
    weighted = "variance" if problem.estimator.by_variance else "divisor of the weights"
    checks = [
        ("mean is undefined", block.residual),
        (f"{weighted} is not positive", whitening.diagonal_of(block.whitener) + 0 * block.residual),
        *(
            (f"slope of the mean in {name!r} is undefined", block.gradient[:, i])
            for i, name in enumerate(problem.mean_names)
        ),
        ("variance is undefined", np.where(problem.used, variance, 0.0)),
    ]
    start = ", ".join(f"{name} = {each[0, 0]:g}" for name, each in point.items())
    for fault, values in checks:
        if not np.isfinite(values).all():
            term = int(np.argwhere(~np.isfinite(values))[0, 1])
            raise ModelError(
                f"The {fault} at the starting values ({start}), first at {terms.describe(term)}, "
                f"where {_inputs(problem, terms.inputs, term)}. Start where it is defined for "
                f"every row, and bound the parameters to keep it so.{advice_to_shift(problem)}"
            )
    raise ModelError(
        f"The equations overflow or are undefined at the starting values ({start}). Start nearer "
        f"to the data.{advice_to_shift(problem)}"
    )


def _inputs(problem: Problem, keys: Iterable[Key], term: int) -> str:
    terms = problem.terms
    return ", ".join(
        f"{terms.observations.sources[name]}{f'[-{lag}]' if lag else ''} "
        f"= {terms.inputs[name, lag][0, term]:g}"
        for name, lag in list(keys)[:8]
    )


def advice_to_shift(problem: Problem) -> str:
    """Return a sentence, after a space, about a covariate that lies far from zero, or else ""."""
    for (name, _), values in problem.terms.inputs.items():
        low, high = np.fmin.reduce(values[0]), np.fmax.reduce(values[0])
        if name not in problem.model.response and 0 < _FAR * (high - low) < abs(low + high) / 2:
            source = problem.terms.observations.sources[name]
            return (
                f" Shift {source!r}, as by subtracting {low:.12g}: so far from zero, it can call "
                "for parameters that a floating-point number cannot hold."
            )
    return ""
