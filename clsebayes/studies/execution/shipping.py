"""Sending a design to workers, with the state of the user's modules, and proving that it arrived.

A model's recorded functions travel as graphs. But a pickle only names a method, a covariate or a
draw that is a function of an imported module, and a worker would import that module as its file
has it. So all that such code reads there travels too. What no walk can see, such as a file
or the environment, is left to a trial: each worker runs the first replicates, and the caller
accepts nothing from it unless it gets the same results itself.
"""

import io
import pickle
import random
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from time import perf_counter
from typing import NamedTuple

import cloudpickle
import numpy as np

from clsebayes.errors import ClseBayesError
from clsebayes.studies.execution import agreement, work
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.fingerprint import Binding, Walk, fingerprint, of_sources
from clsebayes.studies.records import Records, Task

# A block is solved whole, so its replicates are free. Others stop when they have taken this long.
_TRIAL_OF_BLOCKS, _TRIAL, _TRIAL_SECONDS = 32, 8, 0.5
# Each worker keeps its own, or all would draw the same numbers.
_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
_ABSENT = object()

Trial = tuple[tuple[Task, ...], Records]
"""Some tasks, and their joint records."""


class ShippingError(ClseBayesError):
    """The workers cannot be shown to run the caller's design."""


class Parcel(NamedTuple):
    """A pickled design, and what a worker checks before and after it loads that.

    Each run has its own `name`, so that a worker never answers with the trial of an earlier one.
    """

    name: str
    sources: str
    priors: str
    content: bytes


class Receipt(NamedTuple):
    """A worker's records of a task, their seconds, and its trial of the same code."""

    task: Task
    records: Records
    seconds: float
    trial: Trial


def pack(design: Design) -> Parcel:
    """Return what a worker needs to run the design."""

    def travels(binding: Binding) -> bool:
        with suppress(Exception):  # a worker has its own locks and open files
            return not isinstance(binding.value, _GENERATORS) and bool(cloudpickle.dumps(binding))
        return False

    # One pickler, so that an object which both parts hold stays one object.
    pickler = cloudpickle.Pickler(stream := io.BytesIO())
    try:
        pickler.dump(design)
    except Exception as error:
        raise ShippingError(
            f"The models or methods cannot be sent to other processes ({error!s:.200}). Remove "
            "open files and locks from what their functions read, or use workers=1."
        ) from error
    pickler.dump(list(filter(travels, Walk(design).bindings.values())))
    return Parcel(f"clsebayes-{uuid.uuid4().hex}", of_sources(), _priors(design), stream.getvalue())


def _priors(design: Design) -> str:
    """Return a digest of the priors, since a trial compares posteriors only loosely."""
    return fingerprint([arm.options.get("priors") for arm in design.arms if arm.bayesian])


def run(parcel: Parcel, task: Task) -> Receipt:
    """Do a task on a worker."""
    with work.isolated():
        guest = _guest(parcel)
        with guest.at_home():
            trial = guest.trial(guest.design.first_alike[task.scenario], task.batched)
            began = perf_counter()
            return Receipt(task, work.perform(guest.design, task), perf_counter() - began, trial)


class _Guest:
    """A design on a worker. One object serves all its tasks, so that compiled code is kept."""

    def __init__(self, parcel: Parcel) -> None:
        if parcel.sources != of_sources():
            raise ShippingError("A worker's clsebayes has other code than the caller's.")
        unpickler = pickle.Unpickler(io.BytesIO(parcel.content))
        try:
            self.design: Design = unpickler.load()
        except Exception as error:
            raise ShippingError(
                f"A worker cannot load the models or methods ({type(error).__name__}: "
                f"{error!s:.200}). Every module that they import must be installed on the workers."
            ) from None
        self.bindings: list[Binding] = []
        with suppress(Exception):  # the trial then decides
            self.bindings = unpickler.load()
        self.trial = cache(self._trial)
        with self.at_home():
            if _priors(self.design) != parcel.priors:
                raise ShippingError(
                    "A prior has another density on a worker than in the calling process. Use "
                    "one of PyMC's own distributions, or workers=1."
                )

    @contextmanager
    def at_home(self) -> Iterator[None]:
        """Put the caller's values in place, and then the worker's back: it may serve others."""
        own = [_exchange(binding) for binding in self.bindings]
        try:
            yield
        finally:
            self.bindings = [_exchange(binding) for binding in reversed(own)][::-1]

    def _trial(self, scenario: int, batched: bool) -> Trial:
        """Run the first replicates of a scenario."""
        tasks, parts, began = [], [], perf_counter()
        step = min(_TRIAL_OF_BLOCKS, self.design.block_size(scenario)) if batched else 1
        for stop in range(step, max(_TRIAL, step) + 1, step):
            tasks.append(Task(scenario, batched, stop - step, stop))
            parts.append(work.perform(self.design, tasks[-1]))
            records = agreement.joined(parts)
            telling = np.isfinite(records["estimate"]).any(axis=(1, 2)).all()
            if telling and perf_counter() - began > _TRIAL_SECONDS:
                break
        return tuple(tasks), records


_guest = lru_cache(maxsize=1)(_Guest)


def _exchange(binding: Binding) -> Binding:
    """Set an attribute, and return the binding that undoes that."""
    owner, name, value = binding
    owner = sys.modules.get(owner) if isinstance(owner, str) else owner
    # The worker may not have imported the module, and some attributes cannot be set.
    with suppress(AttributeError, TypeError, ValueError):
        before = getattr(owner, name) if name.startswith("__") else vars(owner).get(name, _ABSENT)
        if value is _ABSENT:
            delattr(owner, name)
        elif value is not before:
            setattr(owner, name, value)
        return binding._replace(value=before)
    return binding


class Examiner:
    """Compares the workers' trials with what the calling process gives."""

    def __init__(self, design: Design) -> None:
        self.design, self._perform = design, cache(partial(work.perform, design))
        self._passed: set[object] = set()

    def check(self, receipt: Receipt) -> None:
        """Raise an error unless the worker's trial gave the caller's results."""
        tasks, theirs = receipt.trial
        # A worker sends its trial with every task.
        key = tasks, b"".join(x.tobytes() for x in theirs.values() if x.dtype != object)
        if key in self._passed:
            return
        ours = agreement.joined([self._perform(task) for task in tasks])
        if differing := ", ".join(agreement.disagreements(self.design, tasks, theirs, ours)):
            raise ShippingError(
                f"A worker and the calling process ran the same replicates, and {differing} "
                "differ. So a function reads something that is not the same there, such as a file, "
                "an environment variable, or the state or version of an installed package. Make "
                "those the same, or use workers=1."
            )
        self._passed.add(key)
