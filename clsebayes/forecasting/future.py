"""The end of a path, or of a group's rows, with future rows after it, ready to be run forward."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clsebayes.data.series.covariates import in_days
from clsebayes.data.series.frequency import on_calendar, open_days
from clsebayes.data.series.intake import STEP
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time.index import TimeIndex
from clsebayes.errors import DataError, OptionError, suggestion
from clsebayes.estimation.problem import Problem, runs_in_time
from clsebayes.models.blocks import effect_covariate
from clsebayes.models.evaluation.terms import Array, Terms, align
from clsebayes.models.variation import with_positions


class Future(NamedTuple):
    """Terms whose last ones lie in the future, with a placeholder for the response.

    Attributes
    ----------
    known
        The number of terms before those, which set the state of a recursion.
    start
        The row of the data at which the terms' own observations begin.
    times
        The labels of the future rows.
    """

    terms: Terms
    known: int
    start: int
    times: pd.Index


def futures(problem: Problem, steps: int, covariates: Any, memory: int) -> Iterator[Future]:
    """Yield the future of each group, in the order of their labels, or of the one series."""
    observations, groups = problem.terms.observations, problem.terms.observations.groups
    codes = observations.path if groups is None else groups.codes
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    given = _lasting(problem, members) | {
        name: _future_values(problem, name, each, steps, len(members))
        for name, each in _by_column(covariates, problem).items()
    }
    for place, rows in enumerate(members):
        yield _extend(problem, rows, steps, {x: each[place] for x, each in given.items()}, memory)


def _lasting(problem: Problem, members: list[Array]) -> dict[str, Array]:
    """Return by group the covariates that describe a group, as its treatment does."""
    observations, found = problem.terms.observations, {}
    if observations.groups is None or max(map(len, members)) == 1:
        return {}
    for name, values in observations.columns.items():
        by_group = pd.Series(values[0]).groupby(observations.groups.codes)
        if name not in problem.model.response and by_group.nunique().max() == 1:
            found[name] = by_group.first().to_numpy()
    return found


def _extend(
    problem: Problem, rows: Array, steps: int, given: Mapping[str, Any], memory: int
) -> Future:
    """Put `steps` rows after the last observed one of `rows`, and keep `memory` terms before."""
    model, observations = problem.model, problem.terms.observations
    seen = ~np.isnan([observations.columns[name][0, rows] for name in model.response]).any(axis=0)
    if not seen.any():
        raise DataError(
            f"The group of {observations.describe(int(rows[0]))} has no observed response to "
            "forecast from. Leave it out."
        )
    rows = rows[seen.argmax() : len(rows) - seen[::-1].argmax()]
    reach, last = max(lag for _, lag in problem.terms.inputs), rows[-1]
    kept = rows[-(memory + reach + 1) :]
    step = np.append(observations.step[kept], observations.step[last] + np.arange(1, steps + 1))
    own, counted = observations.labels[rows].get_level_values(-1), observations.step[rows]
    if observations.groups is not None and not runs_in_time(model, problem.estimator):
        # The rows of such groups lie in any order, and have times only if a column gives them.
        own = own[: observations.labels.nlevels > 1 and len(own)].unique().sort_values()
        counted = np.arange(len(own))
    times = later_times(own, counted, steps)
    for name in given:
        source, origin = observations.sources[name], observations.origins.get(name)
        if origin is not None and own.name in (source, None) and np.ndim(given[name]):
            dates = origin.tz_localize(None) + pd.to_timedelta(given[name], "D").round("s")
            times = _in_zone(dates, origin.tz).rename(source)
        elif source == own.name and np.ndim(given[name]):
            times = pd.Index(given[name], name=own.name)

    columns = {}
    for name, values in observations.columns.items():
        if name in model.response:
            later = np.full(steps, values[0, last])
        elif name in given:
            later = np.broadcast_to(given[name], steps)
        elif name == STEP and (values[0, rows] == observations.step[rows]).all():
            later = step[-steps:]
        elif observations.sources[name] == times.name and times.dtype.kind in "iuf":
            later = times.to_numpy(float)
        elif observations.sources[name] == times.name and (
            days := in_days(times, name, RowNames(), origin=observations.origins.get(name))
        ):
            later = days.values
        else:
            later = np.full(steps, np.nan)
        columns[name] = np.append(values[0, kept], later)[None]
    count = len(step) - steps
    extended = replace(
        observations,
        columns=columns,
        time=replace(TimeIndex.of_rows(len(step)), step=step - step[0]),
        describe=lambda row: (
            observations.describe(int(kept[row]))
            if row < count
            else f"step {row - count + 1} of the forecast"
        ),
    )
    terms = align(model._structure, extended, problem.estimator.reads)
    if (terms.rows >= count).sum() < steps:
        _explain(terms, count, steps)
    return Future(terms, len(terms) - steps, int(kept[0]), times)


def _by_column(covariates: Any, problem: Problem) -> dict[str, Any]:
    """Return the future covariates by the model's names. A table may hold other columns too."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise OptionError("Give the future covariates by name, as in covariates={'x': values}.")
    model, sources = problem.model, problem.terms.observations.sources
    factors = model._traits.by.values()
    made = {*model.response, *(each.covariate for each in factors)}
    made |= {effect_covariate(name) for name in (*model.names, *model._traits.by)}
    names = {source: name for name, source in sources.items() if name not in made}
    names |= {name: name for name in names.values()}
    known = [*names, *(name for each in factors for name in each.columns)]
    for key in covariates:
        if key not in known and isinstance(covariates, Mapping):
            raise OptionError(f"The model reads no covariate {key!r}. {suggestion(key, known)}")
    named = [each for each in factors if any(name in covariates for name in each.columns)]
    levels = with_positions(covariates, named)
    found = {names[key]: covariates[key] for key in covariates if key in names}
    return found | {each.covariate: levels[each.covariate] for each in named}


def _future_values(problem: Problem, role: str, given: Any, steps: int, paths: int) -> Array:
    observations = problem.terms.observations
    name, origin = observations.sources[role], observations.origins.get(role)
    if days := in_days(given if np.ndim(given) else [given], name, RowNames(), origin=origin):
        if origin is None and days.origin is not None:
            raise OptionError(f"The fit read {name!r} as numbers, so give numbers and not dates.")
        given = days.values
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), (paths, steps))
    except (TypeError, ValueError):
        raise OptionError(
            f"The covariate {name!r} needs one number, or one for each future step ({steps:,})"
            f"{', or an array on (path, step)' if paths > 1 else ''}."
        ) from None
    if np.isinf(values).any():
        raise OptionError(f"A future value of {name!r} is infinite. Give finite numbers.")
    return values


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


def later_times(times: pd.Index, step: Array, steps: int, after: int = -1) -> pd.Index:
    """Continue `times` from the row `after` at their own spacing, or else count the steps ahead."""
    ahead = np.arange(1, steps + 1)
    if isinstance(times, pd.CategoricalIndex) and times.categories.dtype.kind == "M":
        times = times.astype(times.categories.dtype)
    if times.inferred_type == "date":
        times = pd.DatetimeIndex(times)
    if len(times) > 1 and isinstance(times, pd.DatetimeIndex):
        local, last = on_calendar(times), times[after].tz_localize(None)
        offset = _calendar_step(local, int(step[-1] - step[0]))
        if offset is None:
            usual = pd.Series((times[1:] - times[:-1]) / np.diff(step)).median()
            return (times[after] + pd.Index(usual * ahead)).rename(times.name)
        dates = pd.DatetimeIndex([local[after] + offset * int(k) for k in ahead], name=times.name)
        return _in_zone(dates + (last - local[after]), times.tz)
    if len(times) > 1 and isinstance(times, pd.PeriodIndex):
        unit = (times[-1].ordinal - times[0].ordinal) // (step[-1] - step[0]) // times.freq.n
        return pd.PeriodIndex([times[after] + int(unit * each) for each in ahead], name=times.name)
    if len(times) > 1 and times.dtype.kind in "iufm":
        later = pd.Index((times[-1] - times[0]) / (step[-1] - step[0]) * ahead) + times[after]
        whole = times.dtype.kind in "iu"
        return (later.round().astype(np.int64) if whole else later).rename(times.name)
    return pd.Index(ahead, name="steps ahead")


def _in_zone(local: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    summer = np.ones(len(local), dtype=bool)
    return local.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def _calendar_step(local: pd.DatetimeIndex, steps: int) -> pd.DateOffset | None:
    """Return one step in months, weekdays or days, or None where it is a fixed length of time."""
    elapsed = (local[-1] - local[0]) / pd.Timedelta(days=1)
    # In UTC, a fixed time of day moves by an hour when the clocks change.
    days = (round(elapsed) if abs(elapsed - round(elapsed)) < 0.05 else elapsed) / steps
    months = (12 * (local[-1].year - local[0].year) + local[-1].month - local[0].month) / steps
    if months >= 1 and months % 1 == 0 and np.ptp(local.day.to_numpy()) <= 7 and days % 7:
        if local.is_month_end.all():
            return pd.offsets.MonthEnd(int(months))
        return pd.DateOffset(months=int(months))
    if 1 < days < 2 and (local.day_of_week < 5).all():
        return pd.offsets.BusinessDay()
    if 1 < days < 2 and (week := open_days(local.to_numpy())).sum() in (5, 6) and len(local) > 20:
        return pd.offsets.CustomBusinessDay(weekmask=week.astype(int).tolist())
    return pd.DateOffset(days=int(days)) if days >= 1 and days % 1 == 0 else None
