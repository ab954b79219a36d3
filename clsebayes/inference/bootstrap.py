"""Bootstrap intervals that run the fitted process again, and fit all the new paths as one batch."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.flags import extinction
from clsebayes.estimation.problem import BATCH_VALUES, Problem, pose
from clsebayes.estimation.repeating import repeat, smooth_problem
from clsebayes.estimation.solution import Solution
from clsebayes.inference import resampling
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.scope import present
from clsebayes.models.evaluation.stepping import run_forward
from clsebayes.models.evaluation.terms import Array, align, take
from clsebayes.reporting.text import counted
from clsebayes.seeds import generator


class Replicates(NamedTuple):
    """Estimates and errors on (replicate, parameter of the fit), NaN where a replicate has none."""

    estimate: Array
    se: Array
    extinct: Array
    source: str


def check_replicates(replicates: Any, prob: float) -> None:
    """Refuse a number of replicates that cannot give the quantile."""
    least = int(np.ceil(2 / (1 - prob) - 1e-9)) - 1
    if not (isinstance(replicates, int | np.integer) and replicates >= least):
        raise OptionError(
            f"A {100 * prob:g}% bootstrap interval needs a whole number of replicates, at least "
            f"{least:,}, but it is {replicates!r}."
        )


@np.errstate(all="ignore")
def rerun(solution: Solution, cov: str, replicates: int, seed: Any) -> Replicates:
    """Simulate and fit `replicates` paths, with the observed first values and gaps."""
    rows = len(solution.problem.terms.observations.step) * len(solution.model.response)
    if replicates * rows > 10 * limits.SIMULATED_VALUES:
        raise LimitError(
            f"{replicates:,} replicates of {rows:,} values are past the limit of "
            f"{10 * limits.SIMULATED_VALUES:,} in all. Ask for fewer, or use kind='profile'."
        )
    rng = generator(seed)
    source, problem = resampling.choose(solution, cov), smooth_problem(solution)
    problem = replace(problem, estimator=problem.estimator.for_job(replicates, rows))
    shape = (replicates, len(solution.names))
    found = Replicates(
        np.full(shape, np.nan),
        np.full(shape, np.nan),
        np.zeros(replicates, dtype=bool),
        source.description,
    )
    wanted, trace = _wanted(solution), solution.trace()
    presample = {name: trace.presample(name) for name in solution.structure.remembered}
    # The loop over time costs the same for one path as for a thousand, but a fit must stay small.
    for drawn in _split(np.arange(replicates), 20 * BATCH_VALUES // rows):
        failed = np.zeros(len(drawn), dtype=bool)
        columns = run_forward(
            solution.structure,
            problem.terms,
            resampling.values_of(solution, source),
            presample,
            resampling.guarded(solution, source.law, failed),
            rng,
            len(drawn),
            first=0 if problem.active is None else int(problem.active[0].any(axis=1).argmax()),
        )
        usable = np.flatnonzero(~failed & _has_weights(problem, columns))
        for part in _split(usable, BATCH_VALUES // (rows * len(solution.names))):
            paths = {name: take(each, part) for name, each in columns.items()}
            posed = pose(
                solution.model,
                replace(problem.terms.observations, columns=paths),
                problem.estimator,
            )
            posed = replace(posed, fixed=problem.fixed)
            _solve(
                solution, posed if wanted.all() else posed.restrict(wanted), cov, found, drawn[part]
            )
    return found


def _split(rows: Array, size: int) -> list[Array]:
    return np.array_split(rows, -(-len(rows) // max(size, 1))) if len(rows) else []


def _wanted(solution: Solution) -> Array:
    """Mark the terms that a new path may use: the fit's, and those that only its own path lost."""
    problem = solution.problem
    if problem.active is None:
        return np.ones((1, *problem.response.shape[1:]), dtype=bool)
    posed = pose(
        solution.model, problem.terms.observations, replace(problem.estimator, window=None)
    )
    settled = whitening.diagonal_of(equations.stated_variance(problem, solution.trace(), 1)) == 0
    return problem.active | settled | (False if posed.active is None else ~posed.active)


def _has_weights(problem: Problem, columns: dict[str, Array]) -> Any:
    """Mark the paths on which the estimator's weights are defined."""
    if problem.estimator.weights is None:
        return True
    observations = replace(problem.terms.observations, columns=columns)
    terms = align(problem.structure, observations, problem.estimator.reads)
    weights = stack(present(problem.estimator.weights(terms.past)), terms.replicates, len(terms))
    return (weights >= 0).all(axis=(1, 2))


def _solve(solution: Solution, problem: Problem, cov: str, found: Replicates, rows: Array) -> None:
    """Fit a batch from the estimate, and record it in the given `rows` of `found`."""
    screened, point, converged, _, known = repeat(solution, problem, len(rows))
    # The limit theory holds on survival, so a path that survived is compared with others that did.
    single = not problem.terms.observations.path[-1]
    if single and screened.active is not None and extinction(solution) is None:
        ended = ~problem.response[:, -1].any(axis=1) & ~screened.active[:, -1].any(axis=1)
        found.extinct[rows] = ended & _wanted(solution)[0, -1].any()
    good = converged & ~found.extinct[rows]
    errors = np.sqrt(np.diagonal(known.covariance(cov), axis1=1, axis2=2))
    for index, name in enumerate(known.names):
        found.estimate[rows[good], solution.names.index(name)] = point[name][good, 0]
        found.se[rows[good], solution.names.index(name)] = errors[good, index]


@np.errstate(all="ignore")
def half_widths(solution: Solution, found: Replicates, prob: float, cov: str) -> Array:
    """Return the standard errors times the bootstrap's quantile of |t|; NaN if too few remain.

    An estimate that has no error is an extreme one, so it counts as a miss and is not dropped.
    """
    errors = np.nan_to_num(found.se, nan=0.0)
    pivots = np.sort(np.abs(found.estimate - solution.estimate) / errors, axis=0)
    counts = np.count_nonzero(~np.isnan(pivots), axis=0)
    ranks = np.ceil(prob * (counts + 1) - 1e-9).astype(int)
    quantiles = pivots[np.minimum(ranks, len(pivots)) - 1, np.arange(len(ranks))]
    return np.where(ranks <= counts, quantiles, np.nan) * solution.standard_errors(cov)


def account(found: Replicates) -> tuple[dict[str, int], str]:
    """Count what became of the replicates, and say it in a sentence."""
    total, extinct = len(found.extinct), int(found.extinct.sum())
    used = int(np.isfinite(found.estimate).any(axis=1).sum())
    counts = {"replicates": total, "extinct": extinct, "failed": total - used - extinct}
    text = f"The bootstrap ran the process {total:,} times from {found.source}."
    if used < total:
        text += (
            f" {counted(extinct, 'path')} died out and {counts['failed']:,} could not be "
            f"simulated or fitted; the intervals rest on the other {used:,}."
        )
    return counts, text
