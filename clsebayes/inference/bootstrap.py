"""Studentised bootstrap intervals, from the process run again at the estimate."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import ClseBayesError
from clsebayes.estimation.smoothness import lag_coefficients
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.inference import resampling
from clsebayes.inference.rerunning import Refits, Rerun
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import counted
from clsebayes.seeds import generator

_FOR_BIAS, _MOST_SIMULATED = 99, 20_000


@np.errstate(all="ignore")
def rerun(solution: Solution, cov: str, replicates: int, seed: Any) -> Refits:
    """Simulate and fit `replicates` paths at the estimate."""
    job, rng = Rerun(solution, cov, replicates), generator(seed)
    scheme = resampling.choose(solution, cov)
    parts = (job.draw(solution, scheme, rng, count) for count in job.parts)
    refits = job.fit(solution, parts, scheme.description)
    refits.estimate[:, np.isin(solution.names, solution.problem.searched)] = np.nan
    return refits


@np.errstate(all="ignore")
def half_widths(solution: Solution, refits: Refits, prob: float, cov: str) -> Array:
    """Return the standard errors times the bootstrap's quantile of |t|; NaN if too few remain.

    An estimate that has no error is an extreme one, so it counts as a miss and is not dropped.
    """
    errors = np.nan_to_num(refits.se, nan=0.0)
    pivots = np.sort(np.abs(refits.estimate - solution.estimate) / errors, axis=0)
    counts = np.count_nonzero(~np.isnan(pivots), axis=0)
    ranks = np.ceil(prob * (counts + 1) - 1e-9).astype(int)
    quantiles = pivots[np.minimum(ranks, len(pivots)) - 1, np.arange(len(ranks))]
    return np.where(ranks <= counts, quantiles, np.nan) * solution.standard_errors(cov)


@once_each
def bias_beside_smooths(solution: Solution) -> Array:
    """Return that of each parameter, if a smooth stands beside a coefficient of a lag; else 0.

    The curve takes up part of each error, and so of the lags that carry it, as an intercept does
    in a short series.
    """
    problem, bias = solution.problem, np.zeros(len(solution.names))
    if solution.converged and problem.penalty and problem.response.size <= _MOST_SIMULATED:
        with suppress(ClseBayesError):
            if lag_coefficients(problem, solution.point):
                errors = rerun(solution, "model", _FOR_BIAS, 0).estimate - solution.estimate
                bias = np.nan_to_num(pd.DataFrame(errors).median().to_numpy())
    return bias


def account(refits: Refits) -> tuple[dict[str, int], str]:
    """Count what became of the replicates, and say it in a sentence."""
    total, extinct = len(refits.extinct), int(refits.extinct.sum())
    used = int(np.isfinite(refits.estimate).any(axis=1).sum())
    counts = {"replicates": total, "extinct": extinct, "failed": total - used - extinct}
    text = f"The bootstrap ran the process {total:,} times from {refits.source}."
    if used < total:
        text += (
            f" {counted(extinct, 'path')} died out and {counts['failed']:,} could not be "
            f"simulated or fitted; the intervals rest on the other {used:,}."
        )
    return counts, text
