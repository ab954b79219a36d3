"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from typing import Any

from clsebayes.errors import ClseBayesError, OptionError
from clsebayes.studies.execution import shipping
from clsebayes.studies.execution.shipping import Parcel, Receipt
from clsebayes.studies.execution.work import perform
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import Records, Task

Finished = tuple[Task, Records, float]
"""A task, its records, and the seconds that it took."""

_ONE_THREAD = dict.fromkeys(
    [f"{each}_NUM_THREADS" for each in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")]
    + ["VECLIB_MAXIMUM_THREADS"],
    "1",
)
# loky would take a compile for a leak, and replace the worker with one that must compile again.
_KEEP_WORKERS = {"LOKY_MAX_MEMORY_LEAK_SIZE": str(2**62)}
KEPT = (
    "Results that were finished are kept if the study has a folder, and running it again resumes."
)
# A local worker gets the design once, as it starts.
_HELD: dict[str, Parcel] = {}


class WorkerError(ClseBayesError):
    """The workers cannot be reached, or cannot do a task."""


def here(design: Design, tasks: Iterator[Task]) -> Iterator[Finished]:
    """Run the tasks in this process."""
    for task in tasks:
        began = time.perf_counter()
        yield task, perform(design, task), time.perf_counter() - began


def _remote(parcel: Parcel | None, task: tuple[int, bool, int, int]) -> Receipt:
    return shipping.run(parcel or _HELD["parcel"], Task(*task))


def _gather(
    design: Design, submit: Callable[[Task], Any], tasks: Iterator[Task], window: Callable[[], int]
) -> Iterator[Finished]:
    """Keep `window` tasks under way, so that memory stays flat however many there are."""
    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: set[Any] = set()
    examiner = shipping.Examiner(design)
    while True:
        while len(running) < window() and (task := next(tasks, None)) is not None:
            running.add(future := submit(task))
            future.add_done_callback(ready.put)
        if not running:
            return
        try:
            future = ready.get(timeout=1)
        except queue.Empty:
            continue
        running.remove(future)
        examiner.check(receipt := future.result())
        yield receipt.task, receipt.records, receipt.seconds


def _settle(parcel: Parcel, lifeline: Any) -> None:
    """Keep the design, leave Ctrl-C to the parent, and end this worker if the parent is killed.

    Every system closes the parent's end of the pipe then. Windows never changes a parent's number.
    """

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    _HELD["parcel"] = parcel
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Hold Ctrl-C back. Workers begun meanwhile inherit that, and so print no traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # it lifts the mask when it starts
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def in_processes(design: Design, tasks: Iterator[Task], workers: int) -> Iterator[Finished]:
    """Run the tasks in fresh processes of one thread each. A script needs no main guard."""
    import loky

    parcel = shipping.pack(design)
    lifeline, held = multiprocessing.Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_settle, initargs=(parcel, lifeline), env=_ONE_THREAD | _KEEP_WORKERS
    )

    def submit(task: Task) -> Any:
        with _interrupts_held():
            return pool.submit(_remote, None, tuple(task))

    try:
        yield from _gather(design, submit, tasks, lambda: 2 * workers)
    except loky.BrokenProcessPool as error:
        raise WorkerError(
            f"A worker process died, perhaps for lack of memory or in compiled code. {KEPT} "
            "Try fewer workers."
        ) from error
    finally:
        with _interrupts_held(), lifeline, held:
            pool.shutdown(kill_workers=True)


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Give a Dask client: the user's own, which stays open, or one for an address or a cluster."""
    try:
        import distributed
    except ImportError:
        raise OptionError("A cluster needs Dask: pip install distributed.") from None
    with ExitStack() as stack:
        if not isinstance(scheduler, distributed.Client):
            address = getattr(scheduler, "scheduler_address", scheduler)
            if not (isinstance(address, str) and address.strip()):
                raise OptionError(
                    "scheduler must be a Dask client, a cluster or an address, "
                    f"not {address!r:.80}."
                )
            try:
                scheduler = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise WorkerError(
                    f"Cannot reach a Dask scheduler at {address!r:.80} ({error!s:.200}). Give the "
                    "address that `dask scheduler` prints."
                ) from error
        yield scheduler


def on_cluster(design: Design, tasks: Iterator[Task], client: Any) -> Iterator[Finished]:
    """Run the tasks on a Dask cluster, which repeats those of a worker that it loses."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    # The design is the result of a task, and not scattered, so that it outlives any worker.
    packed = shipping.pack(design)
    parcel = client.submit(Parcel, *packed, key=f"{packed.name}-design")
    lost = WorkerError(f"The Dask scheduler was lost, or cancelled the work. {KEPT}")

    @lru_cache(maxsize=1)
    def threads(second: int) -> int:
        if client.status != "running":
            raise lost
        return sum(client.nthreads().values())

    def submit(task: Task) -> Any:
        key = f"{packed.name}-{'-'.join(str(int(each)) for each in task)}"
        return client.submit(_remote, parcel, tuple(task), key=key)

    try:
        yield from _gather(design, submit, tasks, lambda: 4 + 3 * threads(int(time.monotonic())))
    except KilledWorker as error:
        raise WorkerError(
            f"One task ended several workers, perhaps for lack of memory. {KEPT}"
        ) from error
    except (CancelledError, OSError) as error:
        raise lost from error
