"""The end of each path with future rows after it, ready to be run forward."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from clsebayes.data.series.foreseen import foreseen
from clsebayes.data.series.upcoming import Upcoming
from clsebayes.data.time.index import STEPS_AHEAD, Rows, TimeIndex
from clsebayes.data.time.spacing import ticks_of
from clsebayes.errors import DataError, OptionError
from clsebayes.estimation.problem import Problem
from clsebayes.models.blocks import effect_covariate
from clsebayes.models.evaluation.gaps import counts_steps
from clsebayes.models.evaluation.terms import Array, Terms, align


class Future(NamedTuple):
    """Terms whose last ones lie in the future, with a placeholder for the response.

    Attributes
    ----------
    known
        The number of terms before those, which set the state of a recursion.
    first
        The place of the first term among those of the fit.
    labels, axis
        The times of the future rows: as the data label theirs, and as one value each to draw.
    """

    terms: Terms
    known: int
    first: int
    labels: pd.Index
    axis: pd.Index


def futures(problem: Problem, steps: int, covariates: object, memory: int) -> Iterator[Future]:
    """Yield the future of each path, with about `memory` terms of its past."""
    model, observations = problem.model, problem.terms.observations
    last, factors = _last_observed(problem), list(model._traits.by.values())
    made = {*model.response, *(factor.covariate for factor in factors)}
    made |= {effect_covariate(name) for name in (*model.names, *model._traits.by)}
    names = [name for name in observations.columns if name not in made]
    in_steps = counts_steps(model._structure, problem.estimator.reads)
    time, given = Upcoming(observations, last, steps, names, factors, in_steps).read(covariates)
    # What never changes within a group describes it, as its treatment does.
    grouped = observations.groups is not None and len(last) < len(observations.step)
    known = foreseen(observations, time, model.response, constants=grouped)
    columns = {name: values[0] for name, values in known.items()} | given
    labels, axis = time.labels if time.groups is None else time.labels.droplevel(0), time.axis
    if time.groups is not None and time.calendar is None and not in_steps:
        labels = axis = pd.Index(time.step - observations.step[last][time.path], name=STEPS_AHEAD)
    for path, row in enumerate(last):
        ahead = slice(path * steps, (path + 1) * steps)
        own = {name: values[ahead] for name, values in columns.items()}
        terms, first = _extend(problem, row, steps, own, memory)
        yield Future(terms, len(terms) - steps, first, labels[ahead], axis[ahead])


def _last_observed(problem: Problem) -> Rows:
    """Return the latest row of each path on which the responses are known."""
    observations, time = problem.terms.observations, problem.terms.observations.time
    seen = ~np.isnan([observations.columns[name][0] for name in problem.model.response]).any(axis=0)
    ticks = time.step if time.times is None else ticks_of(time.times)
    last = np.lexsort((ticks, seen, time.path))[np.append(time.starts[1:], len(seen)) - 1]
    for row in last[~seen[last]][:1]:
        raise DataError(
            f"The group of {observations.describe(int(row))} has no observed response to "
            "forecast from. Leave it out."
        )
    return last


def _extend(
    problem: Problem, last: int, steps: int, given: Mapping[str, Array], memory: int
) -> tuple[Terms, int]:
    """Return the terms of `steps` rows after the row `last`, and the first's place in the fit."""
    model, fitted, timeline = problem.model, problem.terms, problem.terms.timeline
    past, term_rows = fitted.observations, fitted.rows
    if timeline:
        past, term_rows, last = timeline.observations, timeline.terms, timeline.rows[last]
    reach = max(lag for _, lag in fitted.inputs)
    start = past.time.starts[past.path[last]]
    opening, end = np.searchsorted(term_rows, [start, last + 1])
    if not memory:
        start = max(start, last - reach)
    elif len(inner := np.flatnonzero(fitted.run[opening : max(end - memory, opening)] > reach)):
        # A recursion is taken up from the fit's own value, so not just after a gap.
        start = term_rows[opening + inner[-1]] - reach
    kept, count = slice(start, last + 1), last + 1 - start
    step = np.append(past.step[kept], past.step[last] + np.arange(1, steps + 1))

    columns = {}
    for name, values in past.columns.items():
        unknown = np.full(steps, values[0, last] if name in model.response else np.nan)
        columns[name] = np.append(values[0, kept], given.get(name, unknown))[None]
    extended = replace(
        past,
        columns=columns,
        time=replace(TimeIndex.of_rows(len(step)), step=step - step[0]),
        describe=lambda row: (
            past.describe(start + row) if row < count else f"step {row - count + 1} of the forecast"
        ),
    )
    terms = align(model._structure, extended, problem.estimator.reads)
    if (terms.rows >= count).sum() < steps:
        _explain(terms, count, steps)
    return terms, int(np.searchsorted(term_rows, start + terms.rows[0]))


def _explain(terms: Terms, count: int, steps: int) -> None:
    """Raise the error that names what the first future row that is no term lacks."""
    observations = terms.observations
    row = int(np.setdiff1d(np.arange(count, count + steps), terms.rows)[0])
    for name, lag in terms.inputs:
        if row - lag >= count and np.isnan(observations.columns[name][0, row - lag]):
            source = observations.sources[name]
            raise OptionError(
                f"A forecast needs the future values of {source!r}, one for each step: "
                f"covariates={{{source!r}: ...}}."
            )
    raise DataError(
        "The forecast needs a past value that is missing near the end of the series. Fill it in, "
        "or end the series before the gap."
    )
