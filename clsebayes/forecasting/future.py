"""The end of each path with future rows after it, ready to be run forward."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from clsebayes.data.series.foreseen import foreseen
from clsebayes.data.series.observations import TIME
from clsebayes.data.series.upcoming import Upcoming
from clsebayes.data.time.index import STEPS_AHEAD, Rows, TimeIndex
from clsebayes.data.time.spacing import ticks_of
from clsebayes.errors import DataError, OptionError
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution
from clsebayes.forecasting.effects import NEW
from clsebayes.models.blocks import effect_covariate
from clsebayes.models.evaluation.gaps import counts_steps
from clsebayes.models.evaluation.terms import Array, Terms, align
from clsebayes.models.odes.statement import EFFECT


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
    group, path
        The label of the group, if the data have any, and its place among them or `NEW`.
    levels
        Those of each factor of random effects, likewise, on (factor, step or 1).
    """

    terms: Terms
    known: int
    first: int
    labels: pd.Index
    axis: pd.Index
    group: Hashable
    path: int
    levels: Array


def futures(solution: Solution, steps: int, covariates: object, memory: int) -> Iterator[Future]:
    """Yield the future of each path, or of the groups that `covariates` name, old or new.

    Each has about `memory` terms of its past. A new group borrows the times of the first.
    """
    problem, effects = solution.problem, solution.random
    model, observations = problem.model, problem.terms.observations
    last, factors = _last_observed(problem), list(model._traits.by.values())
    random = [grouping.factor for grouping in problem.estimator.random if grouping.factor]
    made = {*model.response, *(factor.covariate for factor in (*factors, *random))}
    made |= {effect_covariate(name) for name in (*model.names, *model._traits.by)}
    names = [name for name in observations.columns if name not in made]
    restarts = bool(model.odes and model.odes.lags)
    in_steps = counts_steps(model._structure, problem.estimator.reads) and not restarts
    groups, paths = observations.time.path_labels, np.arange(len(last))
    upcoming = Upcoming(observations, last, steps, names, factors, random, in_steps, groups)
    if groups is not None and (named := upcoming.named_groups(covariates)) is not None:
        paths = groups.get_indexer(named)
        if own_lags(solution) or model._structure.remembered or model.odes:
            named, paths = _with_a_past(named, paths, isinstance(covariates, pd.DataFrame))
        upcoming = replace(upcoming, last=last[np.maximum(paths, 0)], groups=named)
    time, given = upcoming.read(covariates)
    by_row = paths.repeat(steps)
    columns = _known(problem, time, by_row) | given
    levels = np.zeros((0, len(by_row)), dtype=int)
    if effects:
        levels, columns = _with_effects(effects, by_row, columns)
    labels, axis = time.labels if time.groups is None else time.labels.droplevel(0), time.axis
    untimed = time.calendar is None or (len(last) > 1 and observations.time.numbers_rows)
    if time.groups is not None and untimed and not in_steps:
        labels = axis = pd.Index(np.arange(len(by_row)) % steps + 1, name=STEPS_AHEAD)
    titles = [None] if upcoming.groups is None else upcoming.groups
    for at, (row, group, path) in enumerate(zip(upcoming.last, titles, paths, strict=False)):
        ahead = slice(at * steps, (at + 1) * steps)
        own = {name: values[ahead] for name, values in columns.items()}
        terms, first = _extend(problem, row, steps, own, memory * (path != NEW))
        chosen = levels[:, ahead]
        chosen = chosen[:, :1] if (chosen == chosen[:, :1]).all() else chosen
        known = len(terms) - steps
        yield Future(terms, known, first, labels[ahead], axis[ahead], group, int(path), chosen)


def _with_a_past(named: pd.Index, paths: Rows, in_table: bool) -> tuple[pd.Index, Rows]:
    """Refuse new groups. A table may hold them beside old ones, as it may other times."""
    if (paths == NEW).sum() > (len(paths) - 1) * in_table:
        raise OptionError(
            f"The model goes on from its own past, and the data have none for "
            f"{named.tolist()[paths.argmin()]!r:.80}. Add its rows and fit again, or simulate it."
        )
    return named[paths != NEW], paths[paths != NEW]


def _known(problem: Problem, time: TimeIndex, paths: Rows) -> dict[str, Array]:
    """Return the covariates that the times settle, and for an old group those that never change."""
    observations, responses = problem.terms.observations, problem.model.response
    time = replace(time, path=np.maximum(paths, 0))
    known = {name: x[0] for name, x in foreseen(observations, time, responses, False).items()}
    if observations.groups is not None and observations.path[-1] + 1 < len(observations.step):
        for name, values in foreseen(observations, time, responses).items():
            known.setdefault(name, np.where(paths == NEW, np.nan, values[0]))
    return known


def _with_effects(
    effects: RandomEffects, paths: Rows, columns: Mapping[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """Return each factor's level at each row, and `columns` with the estimated effects of those."""
    design, levels, columns = effects.design, [], dict(columns)
    total = np.zeros((len(paths), design.incidence.width))
    for grouping, places, modes in zip(
        design.groupings, design.incidence.places, effects.modes, strict=True
    ):
        own = paths
        if grouping.factor:
            own = columns.get(grouping.factor.covariate, np.full(len(paths), np.nan))
            own = np.nan_to_num(own, nan=NEW).astype(int)
            columns[grouping.factor.covariate] = own.astype(float)
        total[:, places] += modes[own] * (own != NEW)[:, None]
        levels.append(own)
    columns |= dict(zip(map(effect_covariate, design.members), total.T, strict=True))
    return np.array(levels), columns


def _last_observed(problem: Problem) -> Rows:
    """Return the latest row of each path on which the responses, or an input of odes, are known."""
    observations, time = problem.terms.observations, problem.terms.observations.time
    blank = np.isnan([observations.columns[name][0] for name in problem.model.response])
    seen = ~(blank.all(axis=0) if problem.model.odes else blank.any(axis=0))
    for name in problem.model.odes.columns if problem.model.odes else ():
        if name != TIME and not name.startswith(EFFECT):  # a dose after the last observation counts
            seen |= np.isfinite(observations.columns[name][0])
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
    if model.odes:
        pass  # they run from the start of the path
    elif not memory:
        start = max(start, last - reach)
    elif len(inner := np.flatnonzero(fitted.run[opening : max(end - memory, opening)] > reach)):
        # A recursion is taken up from the fit's own value, so not just after a gap.
        start = term_rows[opening + inner[-1]] - reach
    kept, count = slice(start, last + 1), last + 1 - start
    step = np.append(past.step[kept], past.step[last] + np.arange(1, steps + 1))

    columns = {}
    for name, values in past.columns.items():
        latest = np.nan_to_num(values[0, last], nan=1.0) if name in model.response else np.nan
        unknown = np.full(steps, latest)
        columns[name] = np.append(values[0, kept], given.get(name, unknown))[None]
    extended = replace(
        past,
        columns=columns,
        time=replace(
            TimeIndex.of_rows(len(step)), step=step - step[0] * (not model._structure.summed)
        ),
        describe=lambda row: (
            past.describe(start + row) if row < count else f"step {row - count + 1} of the forecast"
        ),
    )
    if model.odes:
        _check_times(columns[TIME][0, count - 1 :], past.sources[TIME])
    terms = align(model._structure, extended, problem.estimator.reads)
    if (terms.rows >= count).sum() < steps:
        _explain(terms, count, steps)
    return terms, int(np.searchsorted(term_rows, start + terms.rows[0]))


def _check_times(times: Array, source: str) -> None:
    """Refuse future times of differential equations that do not follow the last row, the first."""
    if not (np.diff(times) >= 0).all():
        raise OptionError(
            f"A forecast needs its times, in order and from {times[0]:g} on: "
            f"covariates={{{source!r}: ...}}. For earlier ones, use derive."
        )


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
