"""`Model.simulate`: from a user's request to labelled paths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from clsebayes import limits
from clsebayes.data.observations import Observations
from clsebayes.errors import LimitError, ModelError, OptionError, check_count, suggestion
from clsebayes.models.laws import Law
from clsebayes.models.parameter import match_values
from clsebayes.models.scope import Past, Values, present
from clsebayes.models.stepping import run_forward
from clsebayes.models.terms import Array, align
from clsebayes.seeds import generator
from clsebayes.text import counted

if TYPE_CHECKING:
    from clsebayes.models.model import Model


@dataclass(frozen=True)
class Request:
    """A checked request for a simulation; the fields are the arguments of `Model.simulate`."""

    values: Mapping[str, float]
    n: int | None
    initial: Any
    covariates: Any
    law: Law
    replicates: int
    rng: Generator


Simulator = Callable[[Request], Mapping[str, Array]]
"""Gives the responses and covariates by name, each of shape (replicate or 1, row)."""


def simulate(
    model: "Model",
    params: Any,
    n: int | None,
    initial: Any,
    covariates: Any,
    law: Law,
    replicates: int | None,
    seed: Any,
) -> Any:
    """Do the work of `Model.simulate`."""
    for name, count in (("n", n), ("replicates", replicates)):
        if count is not None:
            check_count(name, count)
    values = true_values(model, law, params)
    request = Request(values, n, initial, covariates, law, replicates or 1, generator(seed))
    columns = dict(simulate_columns(model, request))
    if law.discrete and model.transform is None:
        for name in model.response:
            if (columns[name] % 1 == 0).all():
                columns[name] = columns[name].astype(np.int64)
    if replicates is not None:
        return _labelled_batch(columns, replicates)
    frame = {name: each[0] for name, each in columns.items()}
    index = pd.RangeIndex(len(frame[model.response[0]]), name="step")
    if len(frame) == 1:
        return pd.Series(frame[model.response[0]], index=index, name=model.response[0])
    return pd.DataFrame(frame, index=index)


def true_values(model: "Model", law: Law, params: Any) -> dict[str, float]:
    """Return a checked value for each parameter of `model` and `law`."""
    parameters = (*law.parameters, *model.parameters)
    values = {each.name: each.start for each in law.parameters if each.start is not None}
    values |= match_values(parameters, params, "value")
    if missing := [each.name for each in parameters if each.name not in values]:
        raise ModelError(f"A simulation needs a value for {', '.join(map(repr, missing))}.")
    return values


def simulate_columns(model: "Model", request: Request) -> Mapping[str, Array]:
    """Return the responses and covariates by name, each of shape (replicate or 1, row)."""
    if model._simulator is not None:
        return model._simulator(request)
    lags = [(name, lag) for name, lag in model._structure.inputs if name not in model.presample]
    warm_up = max((lag for _, lag in lags), default=0)
    given = {} if request.covariates is None else request.covariates
    if not hasattr(given, "keys"):
        raise OptionError("Give covariates by name, as in covariates={'x': values}.")
    length = warm_up + (request.n or _covered(model, given) - warm_up)
    if length * request.replicates > limits.SIMULATED_VALUES:
        raise LimitError(
            f"{counted(request.replicates, 'path')} of {length:,} rows are past the limit of "
            f"{limits.SIMULATED_VALUES:,} simulated values. Simulate in parts, or run a study."
        )
    initial = _initial_values(model, request)
    columns = {name: np.zeros((1, length)) for name in model.response}
    for name in model.response:
        if warm_up and (name in initial or any(key[0] == name and key[1] for key in lags)):
            columns[name][0, :warm_up] = _first_rows(
                model, name, initial.get(name), warm_up, request.law
            )
    for name in model.covariates:
        unlagged = not any(lag for each, lag in lags if each == name)
        columns[name] = _covariate(name, given, length, warm_up, unlagged, request)
    observations = Observations(
        columns=columns,
        step=np.arange(length),
        path=np.zeros(length, dtype=np.int64),
        labels=pd.RangeIndex(length),
        sources={name: name for name in columns},
        describe=lambda row: f"step {row}",
    )
    terms = align(model, observations)
    if len(terms) != length - warm_up or not len(terms):
        raise OptionError(
            "The covariates of a simulation must cover every step, with none missing."
        )
    presample = {
        name: _presample(model, name, initial, request) for name in model._structure.remembered
    }
    return run_forward(
        model, terms, request.values, presample, request.law, request.rng, request.replicates
    )


def _covered(model: "Model", given: Any) -> int:
    arrays = [given[name] for name in model.covariates if name in given]
    lengths = [np.shape(each)[-1] for each in arrays if not callable(each) and np.ndim(each)]
    if not lengths:
        raise OptionError("Give n, the number of steps to simulate.")
    return min(lengths)


def _initial_values(model: "Model", request: Request) -> dict[str, Any]:
    def by_name(given: Any) -> dict[str, Any]:
        if given is None or isinstance(given, Mapping):
            return dict(given or {})
        if len(model.response) == 1:
            return {model.response[0]: given}
        if np.ndim(given) == 0:
            return dict.fromkeys(model.response, given)
        if len(given) != len(model.response):
            raise OptionError(f"initial needs one entry for each of {', '.join(model.response)}.")
        return dict(zip(model.response, given, strict=True))

    given = by_name(request.initial)
    known = dict.fromkeys((*model.response, *model._structure.remembered))
    for name, value in given.items():
        if name not in known:
            raise OptionError(
                f"initial names {name!r}, which has no past. {suggestion(name, known)}"
            )
        if np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value).all():
            raise OptionError(f"The initial value of {name!r} must be a number, not {value!r}.")
    return by_name(model.initial(Values(request.values)) if model.initial else None) | given


def _first_rows(model: "Model", name: str, value: Any, count: int, law: Law) -> Array:
    if value is None:
        raise OptionError(f"Give the value of {name!r} before the first step, as in initial=10.")
    rows = np.atleast_1d(np.asarray(value, dtype=float))
    if rows.shape not in ((1,), (count,)):
        several = f", or {count} from oldest to newest" * (count > 1)
        raise OptionError(f"initial must be one value of {name!r}{several}, not {value!r:.80}.")
    if (model.nonnegative and (rows < 0).any()) or (law.discrete and (rows % 1).any()):
        raise OptionError(f"{model.name} describes counts, so initial cannot be {value!r}.")
    return rows


def _covariate(
    name: str, given: Any, length: int, warm_up: int, unlagged: bool, request: Request
) -> Array:
    if name not in given:
        if name == "step":
            return np.arange(length, dtype=float)[None]
        raise OptionError(
            f"A simulation needs the covariate {name!r}: covariates={{{name!r}: ...}}."
        )
    source = given[name]
    if callable(source):
        source = [source(request.rng, length) for _ in range(request.replicates)]
    try:
        values = np.array(source, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise OptionError(f"The covariate {name!r} must hold numbers.") from None
    if np.ndim(source) == 0:
        return np.full((1, length), values)
    if unlagged and values.shape[1] == length - warm_up:
        values = np.pad(values, ((0, 0), (warm_up, 0)), constant_values=np.nan)
    if values.ndim > 2 or values.shape[1] < length or len(values) not in (1, request.replicates):
        raise OptionError(
            f"The covariate {name!r} has shape {np.shape(source)}, but each path needs {length} "
            f"values: {warm_up} initial and {length - warm_up} simulated."
        )
    return values[:, :length]


def _presample(model: "Model", name: str, initial: Mapping[str, Any], request: Request) -> Any:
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
    if name in model.presample:
        rule = model.presample[name]
        return present(rule(Values(request.values), Past(refuse))) if callable(rule) else rule
    return refuse() if name in (*model._structure.means, "variance") else 0.0


def _labelled_batch(columns: Mapping[str, Array], replicates: int) -> Any:
    import xarray as xr

    length = next(iter(columns.values())).shape[1]
    batch = xr.Dataset(
        {
            name: (("replicate", "time"), each) if len(each) == replicates else ("time", each[0])
            for name, each in columns.items()
        },
        coords={"replicate": np.arange(replicates), "time": np.arange(length)},
    )
    return batch if len(columns) > 1 else batch[next(iter(columns))]
