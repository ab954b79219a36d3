"""One task: simulate a block, and run a group of methods on some of its replicates."""

import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from time import perf_counter
from typing import Any

import numpy as np

from clsebayes.comparison.methods import FAILED, OK, Method
from clsebayes.comparison.priors import as_prior
from clsebayes.comparison.runner import Runner, seed_for
from clsebayes.errors import ClseBayesError
from clsebayes.estimation.batch import batch_flags, fit_batch
from clsebayes.estimation.flags import ON_LOWER, ON_UPPER
from clsebayes.estimation.problem import covariates_of
from clsebayes.estimation.solver.status import Status
from clsebayes.inference.wald import wald_limits
from clsebayes.models.simulation import GROUP
from clsebayes.reporting.progress import unannounced
from clsebayes.studies.execution import answers, paths
from clsebayes.studies.execution.answers import Answer
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import ANCHOR, EXTINCT, NOT_SIMULATED, Records, Task, blank

_LOCK = threading.RLock()
_FAILURES = {
    Status.ITERATION_LIMIT: "The fit did not converge: the limit on iterations was reached.",
    Status.STALLED: (
        "The fit did not converge: no step improves it, yet the equations are unsolved."
    ),
    Status.RUNAWAY: "The fit did not converge: a parameter grew without limit.",
    Status.UNDEFINED_AT_START: "The mean or the variance is undefined at the starting values.",
    Status.TOO_FEW_TERMS: "Too few terms hold information.",
    Status.CONSTANT_SERIES: "The series is constant.",
    Status.INVALID_DATA: "The series has values that the model rules out.",
}


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Find the loaded BLAS libraries, again whenever something has been imported."""
    from threadpoolctl import ThreadpoolController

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
            with np.errstate(all="ignore"), unannounced():
                yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


def perform(design: Design, task: Task) -> Records:
    """Return the records of a task, whose replicates lie in one block."""
    with isolated():
        block = paths.block(design, task.scenario, task.first // design.block_size(task.scenario))
        return _Work(design, task, block).run()


def _raise_if_memory(error: BaseException | None) -> None:
    """A lack of memory is the machine's failure, and must not be stored as a method's."""
    while error is not None:
        if isinstance(error, MemoryError):
            raise MemoryError(str(error))
        error = error.__cause__


class _Work:
    def __init__(self, design: Design, task: Task, block: paths.Paths) -> None:
        self.design, self.task, self.block = design, task, block
        self.arms = [design.arms[at] for at in design.members(task.batched)]
        self.rows = np.arange(task.first, task.stop) - block.first
        self.records = blank(len(self.arms), len(design.parameters), len(self.rows))
        self.usable = ~block.extinct if design.given_survival else np.ones_like(block.extinct)
        self.usable[list(block.failures)] = False
        self.wanted = {
            arm: answers.wanted_by(arm.method, arm.label)
            for arm in self.arms
            if callable(arm.method)
        }

    def run(self) -> Records:
        records, block = self.records, self.block
        varied = self.rows if block.scenario.drawn or block.scenario.groups else self.rows[:1]
        truth = [
            self.design.targets(self.task.scenario, block.values[row], block.own[row])
            for row in varied
        ]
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
            runners: dict[tuple[int, int], Runner] = {}
            for at in np.flatnonzero(alone[:, place]).tolist():
                self._record(at, place, self._alone(self.arms[at], place, runners))
        return records

    def _truth(self, place: int) -> dict[str, float]:
        values = zip(self.design.parameters, self.records["truth"][:, place].tolist(), strict=True)
        return {name: value for name, value in values if np.isfinite(value)}

    def _batch(self, at: int, arm: Arm) -> Any:
        """Solve the whole block, and mark the wanted replicates that need nothing more."""
        assert isinstance(arm.method, Method)
        block, records, began = self.block, self.records, perf_counter()
        settled = np.zeros(len(self.rows), dtype=bool)
        if block.scenario.drawn and isinstance(arm.options.get("start"), str):
            return settled
        start = arm.settings(self.design.prob, self._truth(0), {}).fitting.get("start", {})
        estimator = arm.estimator()
        columns = {name: each[self.usable] for name, each in block.columns.items()}
        try:
            reads = covariates_of(arm.model, estimator)
            source = block.scenario
            observations = paths.observe(columns, source.generator, arm.model, reads, source.groups)
            batch = fit_batch(arm.model, observations, estimator, start, arm.method.cov)
        except Exception as error:
            _raise_if_memory(error)
            return settled  # each replicate alone says whether it is the one at fault
        free = [each for each in arm.model.parameters if each.name in arm.names]
        low, high = np.array([(each.lower, each.upper) for each in free]).T
        degrees = batch.degrees_of_freedom
        limits = wald_limits(
            batch.estimate, batch.se, degrees[:, None], self.design.prob, (low, high)
        )
        solved = batch.status == Status.CONVERGED
        flags = np.where(solved[:, None], batch_flags(batch, free), "")
        places = np.flatnonzero(self.usable[self.rows])
        rows = (np.cumsum(self.usable) - 1)[self.rows[places]]
        cells = np.ix_([self.design.parameters.index(name) for name in arm.names], places)
        found = (batch.estimate, batch.se, *limits, flags)
        for name, each in zip(("estimate", "se", "lower", "upper", "flag"), found, strict=True):
            records[name][at][cells] = each[rows].T
        records["status"][at, places] = [OK if each else FAILED for each in solved[rows]]
        records["reason"][at, places] = [_FAILURES.get(each, "") for each in batch.status[rows]]
        records["evaluations"][at, places] = batch.evaluations[rows]
        records["degrees_of_freedom"][at, places] = np.where(solved, degrees, np.nan)[rows]
        records["seconds"][at, places] = (perf_counter() - began) / len(solved)
        # An estimate on a bound gets its profile interval, as it does from `Fit.conf_int`.
        settled[places] = ~np.isin(flags[rows], (ON_LOWER, ON_UPPER)).any(axis=1)
        return settled

    def _alone(self, arm: Arm, place: int, runners: dict[tuple[int, int], Runner]) -> Answer:
        row, truth, prob = int(self.rows[place]), self._truth(place), self.design.prob
        seed = self.design.seed_of(self.task.scenario, self.block.first + row)
        if not isinstance(arm.method, Method):
            return self._own(arm, row, seed_for(seed, arm.label), truth)
        if (key := (id(arm.model), id(arm.options))) not in runners:
            # A name with a target of its own means something else in the generator.
            scenario = self.block.scenario
            drawn = {name: x for name, x in scenario.drawn.items() if name not in scenario.targets}
            settings = arm.settings(prob, truth, drawn)
            fitting = {**settings.fitting, "response": list(arm.model.response), "time": "row"}
            fitting["group"] = GROUP if scenario.groups else None
            data = self.block.data(row, arm.model)
            runners[key] = Runner(arm.model, data, replace(settings, fitting=fitting), seed)
        runner = runners[key]
        if arm.bayesian and (given := runner.settings.sampling.get("priors")):
            priors = {name: as_prior(each) for name, each in given.items()}
            sampling = {**runner.settings.sampling, "priors": priors}
            runner.settings = replace(runner.settings, sampling=sampling)
        outcome = runner.run(arm.method)
        _raise_if_memory(outcome.error)
        answer: Answer = {
            name: dict(zip(outcome.names, getattr(outcome, name), strict=True))
            for name in ("estimate", "se", "lower", "upper")
        }
        answer |= {"status": outcome.status, "reason": outcome.reason, "seconds": outcome.seconds}
        answer |= {"flag": dict(zip(outcome.names, outcome.flags, strict=True))}
        if outcome.posterior is not None:
            answer |= {"rank": answers.ranks(outcome.posterior, truth), **outcome.diagnostics}
            start = runner.fits[arm.method.estimator]
            answer[ANCHOR] = (start.params + start.se()).to_dict()
        elif not arm.bayesian and (fit := runner.fits.get(arm.method.estimator)):
            answer["evaluations"] = fit.evaluations
            if outcome.status == OK:
                answer["degrees_of_freedom"] = fit.degrees_of_freedom(arm.method.cov)
        return answer

    def _own(self, arm: Arm, row: int, seed: int, truth: Mapping[str, float]) -> Answer:
        assert callable(arm.method)
        offered = {"model": arm.model, "rng": np.random.default_rng(seed), "prob": self.design.prob}
        options = {name: offered[name] for name in self.wanted[arm]}
        data = self.block.data(row, arm.model)
        # A method that draws from the global state, as SciPy does by default, repeats too.
        np.random.seed(seed)  # noqa: NPY002
        began = perf_counter()
        try:
            given = arm.method(data, **options)
            answer = answers.read(given, self.design.parameters, truth, self.design.prob)
        except Exception as error:
            _raise_if_memory(error)
            kind = "" if isinstance(error, ClseBayesError) else f"{type(error).__name__}: "
            answer = {"status": FAILED, "reason": f"{kind}{error!s:.600}"}
        return answer | {"seconds": perf_counter() - began}

    def _record(self, at: int, place: int, answer: Answer) -> None:
        for name, value in answer.items():
            if not isinstance(value, Mapping):
                self.records[name][at, place] = value
                continue
            for index, parameter in enumerate(self.design.parameters):
                if parameter in value:
                    self.records[name][at, index, place] = value[parameter]
