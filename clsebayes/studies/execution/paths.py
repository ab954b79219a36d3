"""The simulated data of a block of replicates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from clsebayes.comparison.priors import as_prior
from clsebayes.data.series.observations import STEP, Observations
from clsebayes.data.series.replicates import as_replicates
from clsebayes.data.time.index import TimeIndex
from clsebayes.errors import ClseBayesError, DataError, LimitError, ModelError, OptionError
from clsebayes.estimation.problem import covariates_of, pose
from clsebayes.graph.scope import Values
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array, align
from clsebayes.models.model import Model, simulate_columns
from clsebayes.models.parameter import check_value
from clsebayes.models.simulation import Request, as_table, is_constant
from clsebayes.studies.execution.streams import Streams
from clsebayes.studies.planning.arguments import is_text
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.scenarios import Scenario, parameters_of

_TRIAL_STEPS = 10

Columns = Mapping[str, Array]
Own = Mapping[str, Any]
"""True values by name. One that varies is an array on (group, 1 or row)."""


@dataclass(frozen=True, eq=False)
class Paths:
    """A block of replicates, the first of which has the number `first`.

    Attributes
    ----------
    columns
        The responses and covariates, each on (replicate, row); NaN where there is no path. Groups
        lie end to end.
    values, own
        The true values behind each path; and the same with those of its groups.
    failures
        By row, why a path could not be simulated.
    """

    scenario: Scenario
    first: int
    columns: Columns
    values: Sequence[Mapping[str, float]]
    own: Sequence[Own]
    failures: Mapping[int, str]
    extinct: NDArray[np.bool_]

    def data(self, row: int, model: Model | None = None) -> Any:
        """Return one path as `Model.simulate` would, with the responses named as in `model`."""
        own = self.scenario.generator
        names = dict(zip(own.response, (model or own).response, strict=False))
        frame = {names.get(name, name): rows[row].copy() for name, rows in self.columns.items()}
        if self.scenario.law.discrete and own.transform is None:
            whole = [name for name in names.values() if not (frame[name] % 1).any()]
            frame |= {name: frame[name].astype(np.int64) for name in whole}
        for factor in own._traits.by.values():
            frame.pop(factor.covariate, None)
        groups = self.scenario.groups
        shape = (groups or 1, len(next(iter(frame.values()))) // (groups or 1))
        for name, source in self.scenario.covariates.items():
            if is_text(source):
                frame[name] = _laid_out(name, source, shape).flatten()
        return as_table(frame, groups)


def seen_by(arm: Arm, scenario: Scenario, columns: Columns) -> Observations:
    """Return simulated columns as the observations of a built-in method."""
    reads = covariates_of(arm.model, arm.estimator())
    observed = _observe(columns, scenario.generator, arm.model, reads)
    if not scenario.groups:
        return observed
    labels = as_table({STEP: observed.step}, scenario.groups).index
    path, step = np.divmod(observed.step, len(labels) // scenario.groups)
    counted = {STEP: step[None].astype(float)} if STEP in {*reads} - {*columns} else {}
    time = TimeIndex(step, path, labels.droplevel(0), labels.unique(0))
    return replace(observed, columns={**observed.columns, **counted}, time=time)


def _observe(
    columns: Columns, generator: Model, model: Model, reads: Sequence[str]
) -> Observations:
    responses = np.stack([columns[name] for name in generator.response], axis=-1)
    data = {name: columns[name] for name in reads if name in columns}
    return as_replicates(responses, responses=model.response, covariates=reads, data=data)


@lru_cache(maxsize=1)
def block(design: Design, index: int, number: int) -> Paths:
    """Simulate the block `number` of a scenario. It is always whole, whichever rows are wanted."""
    scenario, size = design.scenarios[index], design.block_size(index)
    first = number * size

    def generators() -> list[Generator]:
        # A function that draws from NumPy's global state then repeats too, and differs by block.
        np.random.seed(design.seed_of(index, first).spawn(1)[0].generate_state(4))  # noqa: NPY002
        return [np.random.default_rng(design.seed_of(index, first + row)) for row in range(size)]

    values, own = [scenario.values] * size, [scenario.values] * size
    columns, failures = {}, {}
    if size > 1 and not (scenario.drawn or scenario.groups or scenario.population.groupings):
        # Whatever stops the block, each path alone says whether it is the one at fault.
        with suppress(Exception):
            columns = _simulate(scenario, scenario.values, generators())
    for row, rng in enumerate(() if columns else generators()):
        values[row] = _draw_truth(scenario, rng)
        try:
            own[row] = _draw_groups(scenario, values[row], rng)
            started = _started_apart(scenario, design.seed_of(index, first + row))
            for name, path in _simulate(started, own[row], [rng]).items():
                if name not in columns:
                    columns[name] = np.full((size, path.size), np.nan)
                columns[name][row] = path[0]
        except (LimitError, ModelError) as error:
            failures[row] = str(error)
    extinct, groups = np.zeros(size, bool), scenario.groups or 1
    if columns:
        apart = {name: rows.reshape(size * groups, -1) for name, rows in columns.items()}
        ended = _extinct(scenario.generator, apart, [x for x in values for _ in range(groups)])
        extinct = ended.reshape(size, groups).all(axis=1)
    return Paths(scenario, first, columns, values, own, failures, extinct)


def _draw_truth(scenario: Scenario, rng: Generator) -> dict[str, float]:
    """Return the true values of one replicate. A distribution is cut off at the bounds."""
    values = dict(scenario.values)
    parameters = parameters_of(scenario.generator, scenario.law, {**values, **scenario.drawn})
    for name, source in sorted(scenario.drawn.items()):
        if callable(source):
            values[name] = check_value(parameters[name], source(rng), "true value")
        else:
            from clsebayes.bayes.priors import from_distribution

            prior = from_distribution(name, as_prior(source)).within(parameters[name])
            values[name] = float(prior.draw(1, rng)[0])
    return values


def _started_apart(scenario: Scenario, seed: np.random.SeedSequence) -> Scenario:
    """Return it with a first value that tells nothing of a drawn truth, as a fit supposes.

    The model's own, such as the stationary mean, is taken at another draw.
    """
    structure = scenario.generator._structure
    if scenario.initial is not None or not (scenario.drawn and structure.initial):
        return scenario
    other = _draw_truth(scenario, np.random.default_rng(seed.spawn(2)[1]))
    initial = structure.initial(Values(other))
    if isinstance(initial, Mapping):
        initial = {name: x for name, x in initial.items() if name in structure.response}
    return replace(scenario, initial=initial)


def _draw_groups(scenario: Scenario, values: Mapping[str, float], rng: Generator) -> Own:
    return scenario.population.draw(values, scenario.covariates, scenario.groups, 1, rng)


def try_out(design: Design) -> None:
    """Simulate a few steps of each scenario, so that a faulty one is found before the work."""
    for index, scenario in enumerate(design.scenarios):
        rng = np.random.default_rng(design.seed_of(index, 0))
        values = _draw_truth(scenario, rng)
        own = _draw_groups(scenario, values, rng)
        design.targets(index, values, own)
        listed = any(np.ndim(x) for x in scenario.covariates.values() if not callable(x))
        if scenario.n is not None and not listed:
            scenario = replace(scenario, n=min(scenario.n, _TRIAL_STEPS))
        # These belong to one path, and are counted when they happen.
        with suppress(LimitError, ModelError, DataError):
            columns = _simulate(scenario, own, [rng])
            for arm in design.arms if index == 0 else ():
                if not (callable(arm.method) or arm.model._traits.by or arm.groupings):
                    pose(arm.model, seen_by(arm, scenario, columns), arm.estimator())


def _simulate(scenario: Scenario, values: Own, generators: list[Generator]) -> dict[str, Array]:
    """Return a data set for each generator. One with groups is simulated alone."""

    def in_turn(source: Any) -> Any:
        turns = iter(streams)
        return lambda _, rows: source(next(turns), rows)

    streams = [*generators] * (scenario.groups or 1)
    model, count = scenario.generator, len(streams)
    covariates = {k: in_turn(x) if callable(x) else x for k, x in scenario.covariates.items()}
    rng = generators[0] if len(generators) == 1 else cast(Generator, Streams(generators))
    request = Request(values, scenario.n, scenario.initial, covariates, scenario.law, count, rng)
    columns = dict(simulate_columns(model, request))
    rows = columns[model.response[0]].shape[1]
    for name in sorted(set(scenario.covariates) - set(columns)):
        source = scenario.covariates[name]
        extra = np.array([source(x, rows) for x in streams], float) if callable(source) else source
        extra = _laid_out(name, extra, (count, rows))
        if not is_text(extra):
            columns[name] = extra
    whole = {name: np.broadcast_to(column, (count, rows)) for name, column in columns.items()}
    return {name: column.reshape(len(generators), -1) for name, column in whole.items()}


def _laid_out(name: str, values: Array, shape: tuple[int, int]) -> Array:
    """Return a covariate that the generator does not read, on (path, row)."""
    if not is_constant(values) and values.shape[-1] < shape[1]:
        raise OptionError(f"The covariate {name!r} has fewer values than a path's {shape[1]} rows.")
    return np.broadcast_to(np.atleast_1d(values)[..., : shape[1]], shape)


@np.errstate(all="ignore")
def _extinct(model: Model, columns: Columns, values: Sequence[Own]) -> NDArray[np.bool_]:
    """Mark the paths that end at 0, where the process has no way out of 0."""
    structure, responses = model._structure, model.response
    memory = max((lag for name, lag in structure.inputs if name in responses), default=0)
    ended = np.all([columns[name][:, -memory:] == 0 for name in responses], axis=(0, 2))
    if memory and (rows := np.flatnonzero(ended).tolist()):
        empty = {name: column[rows] * (name not in responses) for name, column in columns.items()}
        point = {name: np.array([[values[row][name]] for row in rows]) for name in model.names}
        with suppress(ClseBayesError):
            terms = align(structure, _observe(empty, model, model, model.covariates))
            means = moments.trace(structure, terms, point).means()
            ended[rows] = ~moments.stack(means, len(rows), len(terms))[:, -1].any(axis=1)
            return ended
    return np.zeros_like(ended)
