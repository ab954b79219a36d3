"""`Fit.checks`: whether the past still predicts the residuals, or their squares.

If the stated moments are right, r_k and r_k^2 - 1 are martingale differences, so their sum against
any function h_k of the past is centred. Each check is such a sum, cleared of what the estimation of
the parameters does to it, and scaled by its own sum of squares, which needs no law for the errors.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.errors import check_prob
from clsebayes.estimation import residuals
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver import steps
from clsebayes.models.evaluation.moments import differentiate
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.reporting.summary import Summary

_FEWEST_SPARE_TERMS = 12
_ADVICE = {
    "mean against fitted": "The residuals bend with the fitted mean: change the form of the mean.",
    "mean against lags": "Past residuals predict the next: add a lag, a trend or a season.",
    "variance against fitted": "The spread does not follow the stated variance: restate it, or use "
    "cov='hc3'.",
    "variance against lags": "Large residuals cluster: let the variance depend on past errors, or "
    "use cov='hc3'.",
    "variance against time": "The spread changes over time: restate the variance, or use "
    "cov='hc3'.",
    "variance against dispersion": "The spread does not match the fixed dispersion: estimate it.",
}


@np.errstate(all="ignore")
def check(solution: Solution, prob: float) -> Summary:
    """Do the work of `Fit.checks`."""
    check_prob(prob)
    require_convergence(solution, "residuals")
    solution.refuse_random("A test of the residuals", "Look at them with plot_residuals.")
    standard, spread = residuals.standardised(solution), residuals.spread(solution)
    problem, model = solution.problem, solution.model
    values, names = (
        {**problem.fixed, **solution.point},
        (*problem.mean_names, *problem.variance_names),
    )

    def moments(trace: Trace) -> Any:
        variance = trace.read("variance", 0)
        if not isinstance(variance, list):
            variance = [variance] * len(model.response)
        listed = [each[i] if isinstance(each, list) else each for i, each in enumerate(variance)]
        return [*trace.means(), *listed]

    both, gradient, _ = differentiate(model._structure, problem.terms, values, names, moments)
    count, split, rows = len(model.response), len(problem.mean_names), {}
    for index, name in enumerate(model.response):
        used = np.isfinite(standard[:, index])
        slopes = (gradient[0, :split, :, index] / spread[:, index])[:, used]
        relative = (gradient[0, :, :, count + index] / both[0, :, count + index])[:, used]
        source = f"{problem.terms.observations.sources[name]}: " if count > 1 else ""
        if used.sum() - len(_basis(np.vstack([slopes, relative[split:]]))) < _FEWEST_SPARE_TERMS:
            continue
        level = both[0, used, index], spread[used, index]
        for label, scores in _scores(solution, standard, index, level, slopes, relative):
            if len(scores):
                statistic = float(np.sum(_basis(scores).sum(axis=1) ** 2))
                rows[source + label] = (
                    statistic,
                    len(scores),
                    special.chdtrc(len(scores), statistic),
                )
        if problem.estimator.dispersion is not None:
            rows[f"{source}variance against dispersion"] = _level(standard[used, index], split)
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df", "p_value"])
    return _verdict(table, prob)


def _scores(
    solution: Solution,
    standard: Array,
    index: int,
    level: tuple[Array, Array],
    slopes: Array,
    relative: Array,
) -> Iterator[tuple[str, Array]]:
    """Yield the terms of each check on one response, of shape (function of the past, term).

    `slopes` is g'_k over the standard deviation, and `relative` is the gradient of log V_k.
    """
    terms, used = solution.problem.terms, np.isfinite(standard[:, index])
    size, split = int(used.sum()), len(slopes)

    def lagged(values: Array, lag: int) -> Array:
        shifted = np.zeros(len(values))
        shifted[lag:] = values[:-lag]
        return np.nan_to_num(np.where(terms.run >= lag, shifted, 0.0))[used]

    # One Gauss-Newton step to the QLE makes the checks the same for every estimator.
    basis = _basis(slopes)
    residual = standard[used, index] - basis.T @ (basis @ standard[used, index])
    mean, time = _ranks(level[0]), _ranks(terms.observations.step[terms.rows][used])
    lags = range(1, int(np.clip(size // 20, 1, 12)) + 1)
    bounded = np.clip(standard, -2.5, 2.5)
    past = [lagged(bounded[:, index], lag) for lag in lags]
    past += [lagged(each, 1) for other, each in enumerate(bounded.T) if other != index]
    for label, functions in (("fitted", [np.ones(size), mean, mean**2, mean**3]), ("lags", past)):
        yield f"mean against {label}", _basis(np.array(functions), basis) * residual

    # The same step moves log V_k by moves^T (basis r).
    units = steps.lengths(slopes)[:, None] + 1e-300
    moves = np.linalg.pinv(slopes @ basis.T / units) @ (relative[:split] / units)
    scale = np.mean(residual**2)
    excess = residual**2 / scale - 1 - moves.T @ (basis @ standard[used, index])
    absorbed = _basis(np.vstack([np.ones(size), relative[split:]]))
    sizes = np.full(len(standard), np.nan)
    sizes[used] = _ranks(np.abs(residual))
    clusters = [lagged(sizes, 1), np.sum([lagged(sizes, lag + 1) for lag in lags], axis=0)]
    stated = _ranks(level[1]) if np.ptp(level[1]) > 1e-9 * level[1].max() else mean
    for label, functions in (("fitted", [stated]), ("lags", clusters), ("time", [time])):
        free = _basis(np.array(functions), absorbed)
        carried = (free @ moves.T) @ (basis * residual)
        # The step has set the sum of `carried` to 0, so it adds only to the sum of squares.
        yield f"variance against {label}", free * excess - carried


def _basis(rows: Array, absorbed: Array | None = None) -> Array:
    """Return orthonormal rows that span `rows`, less what the orthonormal `absorbed` spans."""
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    lengths = steps.lengths(rows)
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    if absorbed is not None:
        rows = _basis(rows)
        rows = rows - (rows @ absorbed.T) @ absorbed
    values, vectors = np.linalg.eigh(rows @ rows.T)
    # A function that the parameters nearly absorb would test only the error of linearisation.
    kept = values > (1e-13 if absorbed is None else 0.02)
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def _ranks(values: Array) -> Array:
    """Return mid-ranks on (-1, 1), which no outlier can dominate."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((2 * np.cumsum(counts) - counts) / len(values) - 1)[place]


def _level(standard: Array, parameters: int) -> tuple[float, int, float]:
    """Test that the squares average 1, by a chi-squared law matched to their kurtosis."""
    squares, spare = standard**2, len(standard) - parameters
    degrees = 2 * spare / max(squares.var() / squares.mean() ** 2, 2.0)
    statistic = degrees * squares.sum() / spare
    tails = special.chdtr(degrees, statistic), special.chdtrc(degrees, statistic)
    return statistic, round(degrees), 2 * min(tails)


def _verdict(table: pd.DataFrame, prob: float) -> Summary:
    """Mark the checks that fail by Holm's method, so that a right model passes all with `prob`."""
    order = np.argsort(table["p_value"].to_numpy(float))
    adjusted = np.maximum.accumulate(
        table["p_value"].to_numpy()[order] * np.arange(len(order), 0, -1)
    )
    failed = np.zeros(len(order), dtype=bool)
    failed[order] = adjusted < 1 - prob
    table["verdict"] = np.where(failed, "fails", "passes")
    kinds = dict.fromkeys(label.rpartition(": ")[2] for label in table.index[failed])
    notes = [_ADVICE[kind] for kind in kinds]
    faults = " or ".join(dict.fromkeys(kind.split()[0] for kind in kinds))
    if "mean" in faults:
        notes.append("A wrong mean biases the estimates, and no choice of covariance repairs that.")
    verdict = "No evidence against the stated mean or variance."
    if faults:
        verdict = f"The residuals do not fit the stated {faults}."
    if table.empty:
        verdict = f"Too few terms: the checks need {_FEWEST_SPARE_TERMS} more than the parameters."
    else:
        notes.append(
            f"The verdicts allow for the number of checks (Holm), at {100 * (1 - prob):g}% in all. "
            "Passing does not show that the model is right."
        )
    return Summary(
        "Checks of the standardised residuals", table, {"Verdict": verdict}, tuple(notes)
    )
