"""Whether a series can be fitted from its starting values, and if not, why."""

import math
from collections.abc import Iterable, Sequence
from typing import NoReturn

import numpy as np

from clsebayes.errors import DataError, ModelError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.points import Point, as_point, as_table
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.graph.scope import Key
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.refusals import REFUSED, Feature
from clsebayes.reporting.text import counted

_FAR = 10
"""A covariate is far from zero if its middle is this many times its range away."""


def _variances(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Return the residuals and their stated variances at `point`."""
    mean, _, traced = problem.differentiate(point, ())
    variance = equations.computed_variance(problem, traced, len(mean))
    return problem.response - mean, whitening.diagonal_of(variance)


def _never_varies(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Mark the terms whose variance cannot become positive, and those whose mean has a slope.

    At the others, a variance of 0 only comes of a start at which the mean rounds to its limit.
    """
    sloping = problem.differentiate(point, problem.mean_names)[1].any(axis=1)
    # A fixed slope can keep a mean at its limit at any scale. If it moves at all, it can leave it.
    levels = [0 * z + z.mean(axis=1, keepdims=True) for z in problem.terms.responses]
    variance = equations.computed_variance(problem, at_means(problem, point, levels), len(sloping))
    varies, table = sloping & (whitening.diagonal_of(variance) > 0), as_table(point, problem.free)
    for factor in (1e-12, 1e12):
        scaled = np.clip((table + (table == 0)) * factor, *problem.bounds(problem.free))
        varies = varies | (_variances(problem, as_point(scaled, problem.free))[1] > 0)
    return ~varies, sloping


def at_means(problem: Problem, point: Point, means: Sequence[Array]) -> Trace:
    """Return the model at `point` as if it had the given means, unless it is a recursion."""
    structure, traced = problem.structure, problem.trace(point)
    if not structure.remembered:
        traced.known |= {
            (name, 0): values for name, values in zip(structure.means, means, strict=True)
        }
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
            constant, sloping = _never_varies(problem, point)
            # A compiled transform may round otherwise than NumPy's.
            missed = ~(np.abs(residual) <= 1e-15 * np.abs(problem.response))
            faulty = certain & constant & np.where(sloping, problem.estimator.by_variance, missed)
            status[faulty.any(axis=(1, 2))] = Status.INVALID_DATA
            problem = problem.restrict(~(certain & constant & ~sloping))

    def mark(replicates: Array, cause: Status) -> None:
        if replicates.any():
            status[np.broadcast_to(replicates, len(status))] = cause

    own = [z for (name, _), z in problem.terms.inputs.items() if name in problem.model.response]
    if problem.estimator.dispersion is None or problem.variance_names:
        level = (problem.response == problem.response[:, :1]).all(axis=(1, 2))
        for z in own if level.any() else ():
            level = level & ~(z != z[:, -1:]).any(axis=1, where=~np.isnan(z))
        mark(level, Status.CONSTANT_SERIES)
    mark(equations.term_counts(problem, len(status)) < needed_terms(problem), Status.TOO_FEW_TERMS)
    for z in own if problem.model.nonnegative else ():
        mark((z < 0).any(axis=1), Status.INVALID_DATA)
    return problem, status


def needed_terms(problem: Problem) -> int:
    """Return the fewest residuals for a fit: one more than the parameters, to estimate phi.

    A window may be as short as the parameters allow, as for the Lotka-Nagaev estimator. A
    dispersion matrix is singular unless each response has as many to spare as there are responses.
    """
    estimator = problem.estimator
    if problem.model.correlated:
        return len(problem.free) + len(problem.model.response) ** 2
    penalised = sum(len(x.penalised) for x in problem.model._traits.smooths) * problem.is_penalised
    return (
        len(problem.free) - penalised + (estimator.dispersion is None and estimator.window is None)
    )


def too_few(problem: Problem) -> NoReturn:
    """Raise the error for a series with too few terms, with the reason for each one lost."""
    terms, response = problem.terms, problem.model.response
    observations = terms.observations
    count = int(equations.term_counts(problem, 1)[0]) if len(terms) else 0
    if count >= needed_terms(problem):  # so it is the restarts that leave too few
        raise DataError(REFUSED[frozenset((Feature.RESTARTS, Feature.MANY_GAPS))])
    unused = len(terms) - math.ceil(count / len(response))
    losses = {
        "only serve as lags": terms.conditioned,
        "are missing or follow a gap": terms.lost,
        "are outside the window, weigh 0 or follow extinction": unused,
    }
    causes = ", and ".join(f"{number} {cause}" for cause, number in losses.items() if number)
    extinct = ""
    if len(terms) and problem.active is not None and not problem.response[0, -1].any():
        alive = np.flatnonzero(observations.columns[response[0]][0] > 0).tolist()
        when = f"after {observations.describe(alive[-1])}" if alive else "from the start"
        extinct = f"{observations.sources[response[0]]!r} is extinct {when}. "
    raise DataError(
        f"{extinct}Too few rows: a fit of {counted(len(problem.free), 'parameter')} needs "
        f"{counted(needed_terms(problem), 'usable value')}, but there are {count}. The data have "
        f"{counted(len(observations.step), 'row')}{causes and f', of which {causes}'}. Give a "
        "longer series or several paths, or fix some parameters."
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
    zero = (variance == 0) & _never_varies(problem, point)[0]
    # Terms that the past settles are no longer among those used.
    faulty = zero if problem.structure.in_variance & set(problem.free) else variance <= 0
    if problem.estimator.by_variance and (faulty := faulty & problem.used).any():
        where = tuple(np.argwhere(faulty)[0])
        own = problem.structure.columns_in(problem.structure.reads["variance"].series)
        raise DataError(
            f"The variance is {variance[where]:g} at {terms.describe(int(where[1]))}, where "
            f"{inputs_at(terms, int(where[1]), own)}. No observation can be "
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
    weights = whitening.diagonal_of(block.whitener) + 0 * block.residual
    checks = {"mean is undefined": block.residual, f"{weighted} is not positive": weights}
    for place, name in enumerate(problem.mean_names):
        checks[f"slope of the mean in {name!r} is undefined"] = block.gradient[:, place]
    checks["variance is undefined"] = np.where(problem.used, variance, 0.0)
    start = ", ".join(f"{name} = {each[0, 0]:g}" for name, each in point.items())
    if model.odes and not (finite := np.isfinite(block.residual)).all():
        raise ModelError(
            f"The equations blow up, are undefined or need too many steps at the starting values "
            f"({start}), before {terms.describe(int(np.argwhere(~finite)[0, 1]))}, or else the "
            "mean is undefined there. No start nearby does better. Check the signs and the units."
        )
    for fault, values in checks.items():
        if not np.isfinite(values).all():
            term = int(np.argwhere(~np.isfinite(values))[0, 1])
            raise ModelError(
                f"The {fault} at the starting values ({start}), first at {terms.describe(term)}, "
                f"where {inputs_at(terms, term)}. Start where it is defined for "
                f"every row, and bound the parameters to keep it so.{advice_to_shift(problem)}"
            )
    raise ModelError(
        f"The equations overflow or are undefined at the starting values ({start}). Start nearer "
        f"to the data.{advice_to_shift(problem)}"
    )


def inputs_at(terms: Terms, term: int, keys: Iterable[Key] = ()) -> str:
    """List the first few values that a term reads, or those among `keys`."""
    return ", ".join(
        f"{terms.observations.sources[name]}{f'[-{lag}]' if lag else ''} "
        f"= {terms.inputs[name, lag][0, term]:.15g}"
        for name, lag in list(keys or terms.inputs)[:8]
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
