"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import islice
from typing import Any

import loky

from clsebayes.errors import ClseBayesError, OptionError, warn
from clsebayes.studies.execution import shipping
from clsebayes.studies.execution.schedule import Schedule
from clsebayes.studies.execution.work import perform
from clsebayes.studies.records import Task

# Starting processes takes about a second, so by default shorter work is done here.
_TRIAL_SECONDS, _WORTH_SECONDS = 0.5, 4.0
_THREADED = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "RAYON_NUM", "VECLIB_MAXIMUM")
_ONE_THREAD = {f"{library}_THREADS": "1" for library in _THREADED}
# loky would take a compile for a leak, and replace the worker with one that must compile again.
_KEEP_WORKERS = {"LOKY_MAX_MEMORY_LEAK_SIZE": str(2**62)}
KEPT = "Finished results are kept if the study has a folder, and running it again resumes."
# A local worker gets the design once, as it starts.
_HELD: dict[str, shipping.Parcel] = {}


class WorkerError(ClseBayesError):
    """The workers cannot be reached, or cannot do a task."""


def locally(schedule: Schedule, workers: int | None) -> None:
    """Run the tasks. By default they begin in this process, and move out if they prove long."""
    if workers is None and not any(arm.bayesian for arm in schedule.design.arms):
        _here(schedule, while_short=True)
    busy = len(list(islice(schedule.tasks(), workers or loky.cpu_count())))
    if busy > 1:
        try:
            _in_processes(schedule, busy)
        except shipping.ShippingError as error:
            if workers is not None:
                raise
            said = f"The study runs in this process alone, which is slower. {error}"
            warn(said)
    _here(schedule)


def _here(schedule: Schedule, while_short: bool = False) -> None:
    spent, left = 0.0, schedule.left
    for task in schedule.tasks():
        began = time.perf_counter()
        schedule.keep(task, perform(schedule.design, task), time.perf_counter() - began)
        spent += time.perf_counter() - began
        to_come = spent * schedule.left / (left - schedule.left)
        if while_short and spent > _TRIAL_SECONDS and to_come > _WORTH_SECONDS:
            return


def _remote(parcel: shipping.Parcel | None, task: tuple[int, bool, int, int]) -> shipping.Receipt:
    return shipping.run(parcel or _HELD["parcel"], Task(*task))


def _gather(schedule: Schedule, submit: Callable[[Task], Any], window: Callable[[], int]) -> None:
    """Keep `window` tasks under way, so that memory stays flat however many there are."""
    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: set[Any] = set()
    tasks, examiner = schedule.tasks(), shipping.Examiner(schedule.design)
    while True:
        for task in islice(tasks, max(0, window() - len(running))):
            running.add(future := submit(task))
            future.add_done_callback(ready.put)
        if not running:
            return
        try:
            running.remove(future := ready.get(timeout=1))
        except queue.Empty:
            continue
        examiner.check(receipt := future.result())
        schedule.keep(receipt.task, receipt.records, receipt.seconds)


def _settle(parcel: shipping.Parcel, lifeline: Any) -> None:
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


def _in_processes(schedule: Schedule, workers: int) -> None:
    """Run the tasks in fresh processes of one thread each. A script needs no main guard."""
    parcel = shipping.pack(schedule.design)
    lifeline, held = multiprocessing.Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_settle, initargs=(parcel, lifeline), env=_ONE_THREAD | _KEEP_WORKERS
    )

    def submit(task: Task) -> Any:
        with _interrupts_held():
            return pool.submit(_remote, None, tuple(task))

    try:
        _gather(schedule, submit, lambda: 2 * workers)
    except loky.BrokenProcessPool as error:
        raise WorkerError(f"A worker process died, perhaps for lack of memory. {KEPT}") from error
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
                raise OptionError(f"{address!r:.80} is no Dask client, cluster or address.")
            try:
                scheduler = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                said = f"Cannot reach a Dask scheduler at {address!r:.80} ({error!s:.200})."
                raise WorkerError(said) from error
        yield scheduler


def on_cluster(schedule: Schedule, client: Any) -> None:
    """Run the tasks on a Dask cluster, which repeats those of a worker that it loses."""
    from distributed import KilledWorker

    # The design is the result of a task, and not scattered, so that it outlives any worker.
    packed = shipping.pack(schedule.design)
    parcel = client.submit(shipping.Parcel, *packed, key=f"{packed.name}-design")
    lost = WorkerError(f"The Dask scheduler was lost, or cancelled the work. {KEPT}")

    @lru_cache(maxsize=1)
    def threads(second: int) -> int:
        if client.status != "running":
            raise lost
        return sum(client.nthreads().values())

    def submit(task: Task) -> Any:
        key = f"{packed.name}-{'-'.join(str(int(part)) for part in task)}"
        return client.submit(_remote, parcel, tuple(task), key=key)

    try:
        _gather(schedule, submit, lambda: 4 + 3 * threads(int(time.monotonic())))
    except KilledWorker as error:
        raise WorkerError(f"A task killed its workers, perhaps by its memory. {KEPT}") from error
    except (CancelledError, OSError) as error:
        raise lost from error
