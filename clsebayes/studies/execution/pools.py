"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

import os
import pickle
import queue
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from clsebayes.errors import ClseBayesError, OptionError
from clsebayes.studies.execution.work import perform
from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import Records, Task
from clsebayes.version import __version__

Finished = tuple[Task, Records, float]
"""A task, its records, and the seconds that it took."""

_ONE_THREAD = dict.fromkeys(
    [f"{each}_NUM_THREADS" for each in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")]
    + ["VECLIB_MAXIMUM_THREADS"],
    "1",
)
# loky would take a compile for a leak, and replace the worker with one that must compile again.
_KEEP_WORKERS = {"LOKY_MAX_MEMORY_LEAK_SIZE": str(2**62)}
_KEPT = (
    "Results that were finished are kept if the study has a folder, and running it again resumes."
)


class WorkerError(ClseBayesError):
    """The workers cannot be reached, or cannot do a task."""


def _timed(design: Design, task: Task) -> Finished:
    began = time.perf_counter()
    return task, perform(design, task), time.perf_counter() - began


def here(design: Design, tasks: Iterator[Task]) -> Iterator[Finished]:
    """Run the tasks in this process."""
    for task in tasks:
        yield _timed(design, task)


def _packed(design: Design) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(design)
    except Exception as error:
        raise WorkerError(
            f"The models or methods cannot be sent to other processes ({error!s:.200}). Remove "
            "open files and locks from what their functions read, or use workers=1."
        ) from error


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Design:
    """Return one `Design` object for all of a worker's tasks, so that compiled code is kept."""
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise WorkerError(
            f"A worker cannot load the models or methods ({type(error).__name__}: {error!s:.200}). "
            "Every module that they import must be installed on the workers."
        ) from None


def _remote(packed: bytes, task: tuple[int, bool, int, int], version: str) -> Finished:
    if version != __version__:
        raise WorkerError(f"A worker has clsebayes {__version__}. Install {version} there.")
    return _timed(_unpacked(packed), Task(*task))


def _gather(
    submit: Callable[[Task], Any], tasks: Iterator[Task], window: Callable[[], int]
) -> Iterator[Finished]:
    """Keep `window` tasks under way, so that memory stays flat however many there are."""
    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: set[Any] = set()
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
        yield future.result()


def _watch_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end this worker if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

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

    packed = _packed(design)
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_watch_parent, initargs=(os.getpid(),), env=_ONE_THREAD | _KEEP_WORKERS
    )

    def submit(task: Task) -> Any:
        with _interrupts_held():
            return pool.submit(_remote, packed, tuple(task), __version__)

    try:
        yield from _gather(submit, tasks, lambda: 2 * workers)
    except loky.BrokenProcessPool as error:
        raise WorkerError(
            f"A worker process died, perhaps for lack of memory or in compiled code. {_KEPT} "
            "Try fewer workers."
        ) from error
    finally:
        with _interrupts_held():
            pool.shutdown(kill_workers=True)


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Give a Dask client: the user's own, which stays open, or one for an address or a cluster."""
    try:
        import distributed
    except ImportError:
        raise OptionError("A cluster needs Dask: pip install 'clsebayes[cluster]'.") from None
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
    name = f"clsebayes-{uuid.uuid4().hex}"
    packed = client.submit(bytes, _packed(design), key=f"{name}-design")
    lost = WorkerError(f"The Dask scheduler was lost, or cancelled the work. {_KEPT}")

    @lru_cache(maxsize=1)
    def threads(second: int) -> int:
        if client.status != "running":
            raise lost
        return sum(client.nthreads().values())

    def submit(task: Task) -> Any:
        key = f"{name}-{'-'.join(str(int(each)) for each in task)}"
        return client.submit(_remote, packed, tuple(task), __version__, key=key)

    try:
        yield from _gather(submit, tasks, lambda: 4 + 3 * threads(int(time.monotonic())))
    except KilledWorker as error:
        raise WorkerError(
            f"One task ended several workers, perhaps for lack of memory. {_KEPT}"
        ) from error
    except (CancelledError, OSError) as error:
        raise lost from error
