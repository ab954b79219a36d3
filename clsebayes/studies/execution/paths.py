"""The simulated data of a block of replicates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from clsebayes.comparison.priors import as_prior
from clsebayes.data.series.replicates import as_replicates
from clsebayes.errors import ClseBayesError, DataError, LimitError, ModelError, OptionError
from clsebayes.estimation.problem import covariates_of, pose
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array, align
from clsebayes.models.model import Model, simulate_columns
from clsebayes.models.parameter import check_value
from clsebayes.models.simulation import Request
from clsebayes.studies.execution.streams import Streams
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.scenarios import Scenario

_TRIAL_STEPS = 10


@dataclass(frozen=True, eq=False)
class Paths:
    """A block of replicates, the first of which has the number `first`.

    Attributes
    ----------
    columns
        The responses and covariates, each on (replicate, row); NaN where there is no path.
    values
        The true values behind each path.
    failures
        By row, why a path could not be simulated.
    """

    scenario: Scenario
    first: int
    columns: Mapping[str, Array]
    values: Sequence[Mapping[str, float]]
    failures: Mapping[int, str]
    extinct: NDArray[np.bool_]

    def data(self, row: int, model: Model | None = None) -> Any:
        """Return one path as `Model.simulate` would, with the responses named as in `model`."""
        own = self.scenario.generator
        names = dict(zip(own.response, (model or own).response, strict=False))
        frame = {names.get(name, name): each[row].copy() for name, each in self.columns.items()}
        if self.scenario.law.discrete and own.transform is None:
            whole = [name for name in names.values() if not (frame[name] % 1).any()]
            frame |= {name: frame[name].astype(np.int64) for name in whole}
        name, values = next(iter(frame.items()))
        index = pd.RangeIndex(len(values), name="step")
        return pd.DataFrame(frame, index) if len(frame) > 1 else pd.Series(values, index, name=name)


def observe(
    columns: Mapping[str, Array], generator: Model, model: Model, covariates: Sequence[str]
) -> Any:
    """Return simulated columns as the `Observations` of `model`."""
    return as_replicates(
        np.stack([columns[name] for name in generator.response], axis=-1),
        responses=model.response,
        covariates=covariates,
        data={name: columns[name] for name in covariates if name in columns},
        ordered=True,
    )


@lru_cache(maxsize=1)
def block(design: Design, index: int, number: int) -> Paths:
    """Simulate the block `number` of a scenario. It is always whole, whichever rows are wanted."""
    scenario, size = design.scenarios[index], design.block_size(index)
    numbers = range(number * size, (number + 1) * size)

    def generators() -> list[Generator]:
        return [np.random.default_rng(design.seed_of(index, each)) for each in numbers]

    values = [scenario.values] * size
    columns, failures = None, {}
    if size > 1 and not scenario.drawn:
        # Whatever stops the block, each path alone says whether it is the one at fault.
        with suppress(Exception):
            columns = _simulate(scenario, scenario.values, generators())
    if columns is None:
        columns = {}
        for row, rng in enumerate(generators()):
            values[row] = _draw_truth(scenario, rng)
            try:
                path = _simulate(scenario, values[row], [rng])
            except (LimitError, ModelError) as error:
                failures[row] = str(error)
                continue
            for name, each in path.items():
                if name not in columns:
                    columns[name] = np.full((size, each.shape[1]), np.nan)
                columns[name][row] = each[0]
    extinct = _extinct(scenario.generator, columns, values) if columns else np.zeros(size, bool)
    return Paths(scenario, numbers.start, columns, values, failures, extinct)


def _draw_truth(scenario: Scenario, rng: Generator) -> dict[str, float]:
    """Return the true values of one replicate. A distribution is cut off at the bounds."""
    values = dict(scenario.values)
    parameters = {x.name: x for x in (*scenario.law.parameters, *scenario.generator.parameters)}
    for name, source in sorted(scenario.drawn.items()):
        if callable(source):
            values[name] = check_value(parameters[name], source(rng), "true value")
        else:
            from clsebayes.bayes.priors import from_distribution

            prior = from_distribution(name, as_prior(source)).within(parameters[name])
            values[name] = float(prior.draw(1, rng)[0])
    return values


def try_out(design: Design) -> None:
    """Simulate a few steps of each scenario, so that a faulty one is found before the work."""
    for index, scenario in enumerate(design.scenarios):
        rng = np.random.default_rng(design.seed_of(index, 0))
        values = _draw_truth(scenario, rng)
        design.targets(index, values)
        listed = any(np.ndim(each) for each in scenario.covariates.values() if not callable(each))
        if scenario.n is not None and not listed:
            scenario = replace(scenario, n=min(scenario.n, _TRIAL_STEPS))
        # These belong to one path, and are counted when they happen.
        with suppress(LimitError, ModelError, DataError):
            columns = _simulate(scenario, values, [rng])
            for arm in design.arms if index == 0 else ():
                if not callable(arm.method):
                    estimator = arm.estimator()
                    reads = covariates_of(arm.model, estimator)
                    observations = observe(columns, scenario.generator, arm.model, reads)
                    pose(arm.model, observations, estimator)


def _simulate(
    scenario: Scenario, values: Mapping[str, float], generators: Sequence[Generator]
) -> dict[str, Array]:
    def in_turn(source: Any) -> Any:
        turns = iter(generators)
        return lambda _, rows: source(next(turns), rows)

    model, count = scenario.generator, len(generators)
    covariates = {k: in_turn(x) if callable(x) else x for k, x in scenario.covariates.items()}
    rng = generators[0] if count == 1 else cast(Generator, Streams(generators))
    request = Request(values, scenario.n, scenario.initial, covariates, scenario.law, count, rng)
    columns = dict(simulate_columns(model, request))
    rows = columns[model.response[0]].shape[1]
    for name in sorted(set(scenario.covariates) - set(columns)):
        source = scenario.covariates[name]
        extra = np.array(
            [source(x, rows) for x in generators] if callable(source) else source, float
        )
        if extra.ndim and extra.shape[-1] < rows:
            raise OptionError(
                f"The covariate {name!r} has {extra.shape[-1]} values, "
                f"but each path has {rows} rows."
            )
        columns[name] = extra[..., :rows] if extra.ndim else extra
    return {name: np.broadcast_to(each, (count, rows)) for name, each in columns.items()}


@np.errstate(all="ignore")
def _extinct(
    model: Model, columns: Mapping[str, Array], values: Sequence[Mapping[str, float]]
) -> NDArray[np.bool_]:
    """Mark the paths that end at 0, where the process has no way out of 0."""
    memory = max(
        (lag for name, lag in model._structure.inputs if name in model.response), default=0
    )
    ended = np.all(
        [columns[name][:, -max(memory, 1) :] == 0 for name in model.response], axis=(0, 2)
    )
    if not (memory and ended.any()):
        return np.zeros(len(ended), dtype=bool)
    rows = np.flatnonzero(ended).tolist()
    empty = {name: each[rows] * (name not in model.response) for name, each in columns.items()}
    point = {name: np.array([[values[row][name]] for row in rows]) for name in model.names}
    try:
        terms = align(model._structure, observe(empty, model, model, model.covariates))
        means = moments.stack(
            moments.trace(model._structure, terms, point).means(), len(rows), len(terms)
        )
    except ClseBayesError:
        return np.zeros(len(ended), dtype=bool)
    ended[rows] = ~means[:, -1].any(axis=1)
    return ended
