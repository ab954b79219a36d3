"""A progress bar for work that has taken a second, on a terminal or in a notebook.

A thread of its own opens the bar, so work that reports nothing, such as a compile, gets one too.
Jobs within a job share its bar.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

PATIENCE = 1.0
_REFRESH = 0.25


@dataclass
class _Job:
    label: str
    done: int = 0
    total: int | None = None
    inner: list["_Job"] = field(default_factory=list)

    def update(self, done: int, total: int, label: str | None = None) -> None:
        self.done, self.total, self.label = done, total, label or self.label

    def state(self) -> dict[str, Any]:
        """Return what the bar shows: the outermost job that counts steps, or else the innermost."""
        for inner in self.inner[-1:] if self.total is None else ():
            return inner.state()
        return {"description": self.label, "completed": self.done, "total": self.total}


_RUNNING: ContextVar[_Job | None] = ContextVar("the job that is running", default=None)


@contextmanager
def progress_bar(label: str, *, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Give ``update(done, total, label=None)``. Until it is called the bar only shows activity.

    A job that is not `shown` also hides those within it.
    """
    job, outer, ended = _Job(label), _RUNNING.get(), threading.Event()
    watcher = _watcher(job, ended) if shown and outer is None else None
    siblings = outer.inner if outer and shown else []
    siblings.append(job)
    token = _RUNNING.set(job)
    try:
        yield job.update
    finally:
        _RUNNING.reset(token)
        siblings.pop()
        if watcher:
            ended.set()
            watcher.join()


def report(done: int, total: int, label: str) -> None:
    """Tell the bar of the job that is running, if there is one, how far it has come."""
    if job := _RUNNING.get():
        job.update(done, total, label)


def with_progress(label: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a function that may take long. A call with ``progress=False`` shows nothing."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def watched(*args: P.args, **kwargs: P.kwargs) -> T:
            if _RUNNING.get() is None and not _has_screen():
                return function(*args, **kwargs)
            with progress_bar(label, shown=kwargs.get("progress") is not False):
                return function(*args, **kwargs)

        return watched

    return decorate


def _has_screen() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _watcher(job: _Job, ended: threading.Event) -> threading.Thread | None:
    if not _has_screen():
        return None
    from rich import progress as bars  # here, since two threads must not import at once
    from rich.console import Console

    def watch() -> None:
        if ended.wait(PATIENCE):
            return
        bar = bars.Progress(
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn("{task.completed:,.0f}/{task.total:,.0f}"),
            bars.TimeElapsedColumn(),
            bars.TimeRemainingColumn(),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task(job.label, total=None)
        with _in_cell(bar) if _in_notebook() else bar as screen:
            while True:
                # Rich's own update cannot take a total away again.
                bar.tasks[0].total, bar.tasks[0].finished_time = None, None
                bar.update(bar.task_ids[0], **job.state())
                screen.refresh()
                if ended.wait(_REFRESH):
                    return

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    return thread


@contextmanager
def _in_cell(bar: Any) -> Iterator[Any]:
    """Show the bar as a cell's output, which unlike Rich's own display needs no widgets."""
    from IPython.display import HTML, display

    handle = display(HTML(""), display_id=True)
    yield SimpleNamespace(refresh=lambda: handle.update(bar))
    handle.update(HTML(""))
