"""Which observations a plot joins into a curve, in what order, and against what."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from clsebayes.data.series.categories import combined
from clsebayes.data.spelling.source import show
from clsebayes.estimation.problem import runs_in_time
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting import figures


class Curves(NamedTuple):
    """The terms of a fit, as they are drawn.

    Attributes
    ----------
    time, times
        The name of the horizontal axis, and each term's place on it.
    group, groups
        What tells the curves apart, and each term's curve as text; None if there is only one.
    order, run
        The terms in the order of drawing, and for each of those how many of its line precede it.
    """

    time: str
    times: Array
    group: str
    groups: Array | None
    order: Array
    run: Array


def arrange(solution: Solution) -> Curves:
    """Return a curve for each group. Without lags, each level of `by` has one too."""
    problem = (solution.random or solution).problem
    terms, observations = problem.terms, problem.terms.observations
    groups, ordered = observations.groups, runs_in_time(problem.model, problem.estimator)
    times = observations.time.axis[terms.rows]
    keys = [] if groups is None else [groups.labels.take(terms.groups)]
    factors = dict.fromkeys(() if ordered else problem.model._traits.by.values())
    for factor in factors:
        level = terms.inputs[factor.covariate, 0][0].astype(int)
        # A level that is the same throughout each group adds nothing.
        if groups is None or pd.Series(level).groupby(terms.groups).nunique().max() > 1:
            keys.append(pd.Index(factor.levels, name=factor.name).take(level))
    step, order = observations.step[terms.rows], np.arange(len(terms))
    if not keys:
        drawn = figures.drawable(times, step)
        # Rows whose times repeat are not in the order of time.
        run = order if observations.time.fault else terms.run
        return Curves(str(times.name or "time"), drawn, "", None, drawn.argsort(kind="stable"), run)
    key = combined(keys)
    codes, labels = pd.factorize(key, use_na_sentinel=False)
    if not (ordered or _is_time(times)):
        made = {each.covariate for each in factors}
        choices = [
            pd.Index(terms.inputs[name, 0][0], name=observations.sources[name])
            for name in problem.model.covariates
            if name not in made
        ]
        times = _most_varied(choices, codes)
    drawn, run = figures.drawable(times, step), terms.run
    if not ordered:
        order = np.lexsort([drawn, codes])
        run = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    texts = np.array([show(each) for each in labels])[codes]
    return Curves(str(times.name or "time"), drawn, str(key.name), texts, order, run)


def _is_time(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iufM" and labels.name not in (None, "step")


def _most_varied(covariates: list[pd.Index], curve: Array) -> pd.Index:
    """Return the covariate with the most values along a curve, or else the count of its rows."""
    counts = [pd.Series(each).groupby(curve).nunique().sum() for each in covariates]
    if max(counts, default=0) > curve.max() + 1:
        return covariates[int(np.argmax(counts))]
    return pd.Index(pd.Series(curve).groupby(curve).cumcount() + 1, name="observation")
