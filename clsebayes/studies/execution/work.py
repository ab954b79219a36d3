"""One task: simulate a block, and run a group of methods on some of its replicates."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from time import perf_counter

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from clsebayes.comparison.methods import FAILED, OK, Method
from clsebayes.comparison.outcome import NUMBERS, Outcome, of_failure
from clsebayes.comparison.runner import Runner, seed_for
from clsebayes.comparison.settings import Settings
from clsebayes.estimation.batch import batch_flags, fit_batch
from clsebayes.estimation.flags import ON_LOWER, ON_UPPER
from clsebayes.estimation.solver.status import Status
from clsebayes.inference.draws import draws_of
from clsebayes.inference.wald import wald_limits
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.progress import progress_bar
from clsebayes.studies import records as recording
from clsebayes.studies.execution import answers, paths
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import ANCHOR, EXTINCT, NOT_SIMULATED, RANK_DRAWS, Records, Task

_LOCK = threading.RLock()
_FAILURES = {
    Status.ITERATION_LIMIT: "The fit did not converge: the limit on iterations was reached.",
    Status.STALLED: "The fit did not converge: no step improves it, yet it is no solution.",
    Status.RUNAWAY: "The fit did not converge: a parameter grew without limit.",
    Status.UNDEFINED_AT_START: "The mean or the variance is undefined at the starting values.",
    Status.TOO_FEW_TERMS: "Too few terms hold information.",
    Status.CONSTANT_SERIES: "The series is constant.",
    Status.INVALID_DATA: "The series has values that the model rules out.",
}


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Find the loaded BLAS libraries, again whenever something has been imported."""
    return ThreadpoolController()


@contextmanager
def isolated() -> Iterator[None]:
    """Give work the same surroundings in any process: one thread, and no warning as an error.

    These settings belong to the process, so the threads of a Dask worker take turns.
    """
    with _LOCK, warnings.catch_warnings(), _thread_pools(len(sys.modules)).limit(limits=1):
        warnings.simplefilter("ignore")
        state = np.random.get_state()  # noqa: NPY002
        try:
            with np.errstate(all="ignore"), progress_bar("Replicates", shown=False):
                yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


def perform(design: Design, task: Task) -> Records:
    """Return the records of a task, whose replicates lie in one block."""
    with isolated():
        return _Work(design, task).run()


def _raise_if_memory(error: BaseException | None) -> None:
    """A lack of memory is the machine's failure, and must not be stored as a method's."""
    while error is not None:
        if isinstance(error, MemoryError):
            raise MemoryError(str(error))
        error = error.__cause__


class _Work:
    def __init__(self, design: Design, task: Task) -> None:
        block = paths.block(design, task.scenario, task.first // design.block_size(task.scenario))
        self.design, self.task, self.block = design, task, block
        self.arms = design.members(task.batched)
        self.rows = np.arange(task.first, task.stop) - block.first
        self.records = recording.blank(len(self.arms), len(design.parameters), len(self.rows))
        self.usable = ~block.extinct if design.given_survival else np.ones_like(block.extinct)
        self.usable[list(block.failures)] = False

    def run(self) -> Records:
        records, block = self.records, self.block
        rows = self.rows if block.scenario.drawn or block.scenario.groups else self.rows[:1]
        targets = partial(self.design.targets, self.task.scenario)
        truth = [targets(block.values[row], block.own[row]) for row in rows]
        records["truth"][:], records["extinct"][:] = np.transpose(truth), block.extinct[self.rows]
        for place in np.flatnonzero(~self.usable[self.rows]).tolist():
            failure = block.failures.get(int(self.rows[place]))
            records["status"][:, place] = NOT_SIMULATED if failure else EXTINCT
            records["reason"][:, place] = failure or "The path died out, and was not fitted."
        alone = np.tile(self.usable[self.rows], (len(self.arms), 1))
        if self.task.batched and alone.any():
            for at, arm in enumerate(self.arms):
                alone[at] &= ~self._batch(at, arm)
        for place in np.flatnonzero(alone.any(axis=0)).tolist():
            runners: dict[Settings, Runner] = {}
            for at in np.flatnonzero(alone[:, place]).tolist():
                self._record(at, place, self._alone(self.arms[at], place, runners))
        return records

    def _settings(self, arm: Arm, place: int) -> Settings:
        pairs = zip(self.design.parameters, self.records["truth"][:, place].tolist(), strict=True)
        truth = {name: value for name, value in pairs if np.isfinite(value)}
        return arm.settings_in(self.block.scenario, truth)

    def _batch(self, at: int, arm: Arm) -> NDArray[np.bool_]:
        """Solve the whole block, and mark the wanted replicates that need nothing more."""
        assert isinstance(arm.method, Method)
        block, records, began = self.block, self.records, perf_counter()
        settled = np.zeros(len(self.rows), dtype=bool)
        if block.scenario.drawn and isinstance(arm.settings.options.get("start"), str):
            return settled
        start = self._settings(arm, 0).options.get("start", {})
        columns = {name: rows[self.usable] for name, rows in block.columns.items()}
        try:
            observations = paths.seen_by(arm, block.scenario, columns)
            batch = fit_batch(arm.model, observations, arm.estimator(), start, arm.method.cov)
        except Exception as error:
            _raise_if_memory(error)
            return settled  # each replicate alone says whether it is the one at fault
        free = [parameter for parameter in arm.model.parameters if parameter.name in arm.names]
        low, high = np.array([(parameter.lower, parameter.upper) for parameter in free]).T
        degrees, prob = batch.degrees_of_freedom, self.design.prob
        limits = wald_limits(batch.estimate, batch.se, degrees[:, None], prob, (low, high))
        solved = batch.status == Status.CONVERGED
        flags = np.where(solved[:, None], batch_flags(batch, free), "")
        places = np.flatnonzero(self.usable[self.rows])
        rows = (np.cumsum(self.usable) - 1)[self.rows[places]]
        cells = np.ix_([self.design.parameters.index(name) for name in arm.names], places)
        numbers = (batch.estimate, batch.se, *limits, flags)
        for name, values in zip((*NUMBERS, "flag"), numbers, strict=True):
            records[name][at][cells] = values[rows].T
        records["status"][at, places] = [OK if sound else FAILED for sound in solved[rows]]
        records["reason"][at, places] = [_FAILURES.get(status, "") for status in batch.status[rows]]
        records["evaluations"][at, places] = batch.evaluations[rows]
        records["degrees_of_freedom"][at, places] = np.where(solved, degrees, np.nan)[rows]
        records["seconds"][at, places] = (perf_counter() - began) / len(solved)
        # An estimate on a bound gets its profile interval, as it does from `Fit.conf_int`.
        settled[places] = ~np.isin(flags[rows], (ON_LOWER, ON_UPPER)).any(axis=1)
        return settled

    def _alone(self, arm: Arm, place: int, runners: dict[Settings, Runner]) -> Outcome:
        row = int(self.rows[place])
        seed = self.design.seed_of(self.task.scenario, self.block.first + row)
        if isinstance(arm.method, Method):
            if arm.settings not in runners:
                data = self.block.data(row, arm.model)
                runners[arm.settings] = Runner(self._settings(arm, place), data, seed)
            return runners[arm.settings].run(arm.method)
        own, data = seed_for(seed, arm.label), self.block.data(row, arm.model)
        offered = {"model": arm.model, "rng": np.random.default_rng(own), "prob": self.design.prob}
        # A method that draws from the global state, as SciPy does by default, repeats too.
        np.random.seed(own)  # noqa: NPY002
        began = perf_counter()
        try:
            given = arm.method(data, **{name: offered[name] for name in arm.wanted})
            outcome = answers.read(given, self.design.parameters, self.design.prob)
        except Exception as error:
            outcome = of_failure(error)
        return replace(outcome, seconds=perf_counter() - began)

    def _record(self, at: int, place: int, outcome: Outcome) -> None:
        _raise_if_memory(outcome.error)
        names = self.design.parameters
        outcome = outcome.over(names)
        values = {x: getattr(outcome, x) for x in (*NUMBERS, "status", "reason", "seconds")}
        values |= {"flag": outcome.flags, **outcome.diagnostics}
        if outcome.posterior is not None:
            draws, truth = draws_of(outcome.posterior), self.records["truth"][:, place]
            values["rank"] = list(map(_rank, map(draws.get, names), truth))
            if outcome.fit is not None:
                values[ANCHOR] = (outcome.fit.params + outcome.fit.se()).reindex(names)
        for name, value in values.items():
            self.records[name][at, ..., place] = value


def _rank(draws: Array | None, truth: float) -> float:
    """Count the draws below the true value, among `RANK_DRAWS` evenly spaced ones."""
    if draws is None or draws.size < RANK_DRAWS or not np.isfinite(truth):
        return np.nan
    return (draws.ravel()[np.linspace(0, draws.size - 1, RANK_DRAWS).astype(int)] < truth).sum()
