"""Checks on single rows: those that stand out and sway the fit, and a pile-up at a limit."""

from typing import NamedTuple

import numpy as np
from scipy import special

from clsebayes.diagnostics.scores import Score, Series
from clsebayes.estimation.residuals import own_lags
from clsebayes.models.evaluation.terms import Array

_MOST_NAMED = 5
_SWAY = 1.5
"""How far a row must move the estimates, in their joint standard errors, to do harm."""


class Outlying(NamedTuple):
    """The test, and the terms that stand out or sway the fit, with their studentised residuals."""

    score: Score
    terms: Array
    sizes: Array


def outlying(series: Series) -> Outlying | None:
    """Test the largest studentised residual among the rows that move an estimate by its error.

    One that moves none does no harm, so heavy tails alone raise no alarm. The p-value is
    Bonferroni's. Rows with a Cook's distance above 1 are named beside those that stand out.
    """
    basis, residual = series.basis, series.residual
    spare, leverage = len(residual) - len(basis) - 1, np.sum(basis**2, axis=0)
    if not len(basis):
        return None
    deleted = np.where(leverage < 1 - 1e-9, residual / (1 - leverage), 0.0)
    noise = np.sqrt(np.maximum(residual @ residual - deleted * residual, 0) / spare)
    sizes = np.nan_to_num(deleted * np.sqrt(1 - leverage) / noise)
    p_values = np.minimum(2 * len(residual) * special.stdtr(spare, -np.abs(sizes)), 1.0)
    sway = np.abs(deleted) * np.sqrt(leverage)
    if own_lags(series.solution):  # a wrong value does its harm as the lag of the next row
        sway[:-1] = np.maximum(sway[:-1], sway[1:])
    p_values[~(sway > _SWAY * noise)] = 1.0
    cook = deleted**2 * leverage / (len(basis) * (residual @ residual) / (spare + 1))
    order = np.lexsort([-np.abs(sizes), p_values])
    named = order[((p_values < 0.05) | (cook > 1))[order]][:_MOST_NAMED]
    score = Score(float(sizes[order[0]]), spare, float(p_values[order[0]]))
    return Outlying(score, np.flatnonzero(series.used)[named], sizes[named])


def censoring(series: Series) -> tuple[Score, float, bool] | None:
    """Test for many more values at an end of the range than at any of the next five.

    With the test come that value and whether it is the lower end. A model whose variance follows
    its mean, or that describes counts, expects such a pile.
    """
    solution = series.solution
    structure = solution.structure
    modelled = solution.law and solution.law.censored
    if modelled or structure.nonnegative or structure.in_variance or structure.transform:
        return None
    values, counts = np.unique(
        solution.problem.response[0, series.used, series.index], return_counts=True
    )
    if len(values) < 6:
        return None
    tests = []
    for lower, ties in ((True, counts), (False, counts[::-1])):
        p_value = special.bdtrc(ties[0] - 1, ties[0] + ties[1:6].max(), 2 / 3)
        tests.append(
            (Score(float(ties[0]), 1, min(2 * p_value, 1.0)), float(values[lower - 1]), lower)
        )
    return min(tests, key=lambda test: test[0].p_value)
