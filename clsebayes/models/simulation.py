"""`Model.simulate`: from a user's request to labelled paths."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from clsebayes import limits
from clsebayes.data.series.covariates import in_days
from clsebayes.data.series.observations import TIME, Observations
from clsebayes.data.spelling.source import RowNames
from clsebayes.data.time.index import TimeIndex
from clsebayes.errors import LimitError, OptionError, check_choice
from clsebayes.graph.scope import Past, Values, present
from clsebayes.models.blocks import Block
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.stepping import run_forward
from clsebayes.models.evaluation.terms import Array, align
from clsebayes.models.structure import Structure
from clsebayes.reporting.text import counted

GROUP = "group"
"""What simulated data call the group of a row."""


@dataclass(frozen=True)
class Request:
    """A checked request for a simulation; the fields are the arguments of `Model.simulate`.

    A value that differs among the paths is on (replicate, 1 or row). `blocks` has the parameters
    of a hidden process that differ by level; their `values` are those of the first level.
    """

    values: Mapping[str, Any]
    n: int | None
    initial: Any
    covariates: Any
    law: Law
    replicates: int
    rng: Generator
    blocks: Mapping[str, Block] = field(default_factory=dict)

    def by_row(self, name: str, columns: Mapping[str, Array]) -> Any:
        """Return a parameter's value at each row. An initial row with no level has the next one."""
        if (block := self.blocks.get(name)) is None:
            return self.values[name]
        levels = pd.DataFrame(columns[block.factor.covariate]).bfill(axis=1).to_numpy()
        return block.pick(Values(self.values), levels)


Simulator = Callable[[Request], Mapping[str, Array]]
"""Gives the responses and covariates by name, each of shape (replicate or 1, row)."""


def run_process(structure: Structure, request: Request) -> Mapping[str, Array]:
    """Step the process, and return its responses and covariates, on (replicate or 1, row)."""
    lags = [(name, lag) for name, lag in structure.inputs if name not in structure.presample]
    warm_up = structure.warm_up
    given = {} if request.covariates is None else request.covariates
    if not hasattr(given, "keys"):
        raise OptionError("Give covariates by name, as in covariates={'x': values}.")
    if structure.odes and TIME not in given and request.n:
        for name in [name for name in given if name not in structure.covariates][:1]:
            raise OptionError(
                f"The model reads no {name!r}. Give the times as the covariate {TIME!r}."
            )
        given = {**given, TIME: (structure.odes.t0 or 0.0) + np.arange(warm_up + request.n)}
    levels = [block.factor.covariate for block in request.blocks.values()]
    covariates = dict.fromkeys((*structure.covariates, *levels))
    by_row = {name: x for name, x in request.values.items() if np.shape(x)[1:] > (1,)}
    length = warm_up + (
        request.n or _covered([*covariates, *by_row], {**given, **by_row}) - warm_up
    )
    if length * request.replicates > limits.SIMULATED_VALUES:
        raise LimitError(
            f"{counted(request.replicates, 'path')} of {length:,} rows are past the limit of "
            f"{limits.SIMULATED_VALUES:,} simulated values. Simulate in parts, or run a study."
        )
    paths = _by_path(request)
    initial = [_initial_values(structure, each) for each in paths]
    columns = {name: np.zeros((len(initial), length)) for name in structure.response}
    for name in structure.response:
        if warm_up and (name in initial[0] or any(key[0] == name and key[1] for key in lags)):
            for row, each in zip(columns[name], initial, strict=True):
                row[:warm_up] = _first_rows(structure, name, each.get(name), warm_up, request.law)
    for name in covariates:
        unlagged = not any(lag for each, lag in lags if each == name)
        columns[name] = covariate_column(name, given, length, warm_up, unlagged, request)
    time, sources = TimeIndex.of_rows(length), {name: name for name in columns}
    observations = Observations(columns, time, sources=sources, describe="step {}".format)
    terms = align(structure, observations, [(name, 0) for name in levels])
    if len(terms) != length - warm_up or not len(terms):
        raise OptionError("The covariates of a simulation must cover every step, none missing.")
    presample = {}
    for name in structure.remembered:
        before = [_presample(structure, name, *path) for path in zip(initial, paths, strict=True)]
        presample[name] = before[0] if len(before) == 1 else np.reshape(before, (-1, 1))
    by_level = {name: request.by_row(name, columns)[:, terms.rows] for name in request.blocks}
    for name in by_row.keys() - by_level.keys():
        if length > (width := by_row[name].shape[1]) != len(terms):
            raise OptionError(f"The labels of the levels cover {width} rows, and not {length}.")
        by_level[name] = by_row[name][:, terms.rows] if width >= length else by_row[name]
    values = {**request.values, **by_level}
    return run_forward(
        structure, terms, values, presample, request.law, request.rng, request.replicates
    )


def _by_path(request: Request) -> list[Request]:
    """Return a request with plain numbers for each path, or one for all if they share them."""
    own = {name: each for name, each in request.values.items() if np.ndim(each)}
    return [
        replace(request, values={**request.values, **{x: own[x][row, 0] for x in own}})
        for row in range(request.replicates if own else 1)
    ]


def _covered(covariates: Iterable[str], given: Any) -> int:
    arrays = [given[name] for name in covariates if name in given]
    if lengths := [np.shape(x)[-1] for x in arrays if not (callable(x) or is_constant(x))]:
        return min(lengths)
    raise OptionError("Give n, the number of steps to simulate.")


def is_constant(covariate: Any) -> bool:
    """Say whether a covariate is one number, or one for each path."""
    return not np.ndim(covariate) or np.shape(covariate)[1:] == (1,)


def _initial_values(structure: Structure, request: Request) -> dict[str, Any]:
    response = structure.response

    def by_name(given: Any) -> dict[str, Any]:
        if given is None or isinstance(given, Mapping):
            return dict(given or {})
        if len(response) == 1 or np.ndim(given) == 0:
            return dict.fromkeys(response, given)
        if len(given) != len(response):
            raise OptionError(f"initial needs one entry for each of {', '.join(response)}.")
        return dict(zip(response, given, strict=True))

    given = by_name(request.initial)
    for name, value in given.items():
        check_choice("initial series", name, dict.fromkeys((*response, *structure.remembered)))
        if np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value).all():
            raise OptionError(f"The initial value of {name!r} must be a number, not {value!r}.")
    return by_name(structure.initial(Values(request.values)) if structure.initial else None) | given


def _first_rows(structure: Structure, name: str, value: Any, count: int, law: Law) -> Array:
    if value is None:
        raise OptionError(f"Give the value of {name!r} before the first step, as in initial=10.")
    rows = np.atleast_1d(np.asarray(value, dtype=float))
    if rows.shape not in ((1,), (count,)):
        several = f", or {count} from oldest to newest" * (count > 1)
        raise OptionError(f"initial must be one value of {name!r}{several}, not {value!r:.80}.")
    if (structure.nonnegative and (rows < 0).any()) or (law.discrete and (rows % 1).any()):
        raise OptionError(f"{structure.name} describes counts, so initial cannot be {value!r}.")
    return rows


def covariate_column(
    name: str, given: Any, length: int, warm_up: int, unlagged: bool, request: Request
) -> Array:
    """Return one covariate of a simulation, on (replicate or 1, row)."""
    if name not in given and name == "step":
        return np.arange(length, dtype=float)[None]
    if name not in given:
        raise OptionError(f"A simulation needs the covariate {name!r}, in covariates=.")
    days = in_days(given[name], name, RowNames())
    source = days.values if days else given[name]
    if callable(source):
        source = [source(request.rng, length) for _ in range(request.replicates)]
    try:
        values = np.array(source, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise OptionError(f"The covariate {name!r} must hold numbers.") from None
    if not callable(given[name]) and is_constant(source):
        values = values.repeat(length, axis=1)
    if unlagged and values.shape[1] == length - warm_up:
        values = np.pad(values, ((0, 0), (warm_up, 0)), constant_values=np.nan)
    if values.ndim > 2 or values.shape[1] < length or len(values) not in (1, request.replicates):
        raise OptionError(
            f"The covariate {name!r} has shape {np.shape(source)}, but each path needs {length} "
            f"values: {warm_up} initial and {length - warm_up} simulated."
        )
    return values[:, :length]


def _presample(
    structure: Structure, name: str, initial: Mapping[str, Any], request: Request
) -> Any:
    """Return the value of a series before the first step, where there is no sample to average."""

    def refuse(series: str = "", lag: int = 0) -> Any:
        raise OptionError(
            f"The pre-sample value of {name!r} comes from the data, of which a simulation has "
            f"none. Give it, as in initial={{{name!r}: 1.0}}."
        )

    if name in initial:
        if np.size(initial[name]) != 1:
            raise OptionError(f"initial must be one number for {name!r}, its pre-sample value.")
        return np.asarray(initial[name], dtype=float).item()
    if name in structure.presample:
        rule = structure.presample[name]
        return present(rule(Values(request.values), Past(refuse))) if callable(rule) else rule
    return refuse() if name in (*structure.means, "variance") else 0.0


def labelled(
    structure: Structure,
    drawn: Mapping[str, Array],
    law: Law,
    replicates: int | None,
    groups: int | None = None,
) -> Any:
    """Return simulated columns as `Model.simulate` does."""
    counts = structure.response if law.discrete and structure.transform is None else ()
    whole = [name for name in counts if (drawn[name] % 1 == 0).all()]
    columns = {**drawn, **{name: drawn[name].astype(np.int64) for name in whole}}
    shape = columns[structure.response[0]].shape
    if replicates is None:
        flat = {name: np.broadcast_to(values, shape).flatten() for name, values in columns.items()}
        return as_table(flat, groups)
    import xarray as xr

    batch = xr.Dataset(coords={"replicate": np.arange(replicates), "time": np.arange(shape[1])})
    for name, values in columns.items():
        shared = len(values) != replicates
        batch[name] = ("time", values[0]) if shared else (("replicate", "time"), values)
    return batch if len(columns) > 1 else batch[structure.response[0]]


def as_table(columns: Mapping[str, Array], groups: int | None) -> Any:
    """Return one data set by step, or by group and step if its groups lie end to end."""
    name, values = next(iter(columns.items()))
    index: pd.Index = pd.RangeIndex(len(values) // (groups or 1), name="step")
    if groups:
        index = pd.MultiIndex.from_product([pd.RangeIndex(groups, name=GROUP), index])
    elif len(columns) == 1:
        return pd.Series(values, index, name=name)
    return pd.DataFrame(columns, index)
