"""A progress bar on standard error, shown only on a terminal or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from time import perf_counter

_INSIDE = ContextVar("inside a longer job", default=False)
_PATIENCE = 1.0


@contextmanager
def progress_bar(label: str, *, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Give ``update(done, total, label=None)``. Until it is called the bar only shows activity."""
    with unannounced(), _bar(label, shown) as update:
        yield update


@contextmanager
def unannounced() -> Iterator[None]:
    """Keep `progress_if_slow` quiet, for work that is a part of some longer job."""
    token = _INSIDE.set(True)
    try:
        yield
    finally:
        _INSIDE.reset(token)


@contextmanager
def progress_if_slow(label: str) -> Iterator[Callable[[int, int], None]]:
    """Give ``update(done, total)``, which opens a bar once the work has taken a second."""
    began = perf_counter()
    bars: list[Callable[..., None]] = []
    with ExitStack() as stack:

        def update(done: int, total: int) -> None:
            if not bars and perf_counter() - began > _PATIENCE:
                bars.append(stack.enter_context(_bar(label, not _INSIDE.get())))
            for each in bars:
                each(done, total)

        yield update


@contextmanager
def _bar(label: str, shown: bool) -> Iterator[Callable[..., None]]:
    notebook = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
    if not (shown and (notebook or (sys.stderr and sys.stderr.isatty()))):
        yield lambda done, total, label=None: None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn("{task.completed:,.0f}/{task.total:,.0f}"),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total, label=None: bar.update(
            task, completed=done, total=total, description=label
        )
