"""A progress bar on standard error, shown only on a terminal or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec


@contextmanager
def progress_bar(label: str, *, shown: bool = True) -> Iterator[Callable[..., None]]:
    """Give ``update(done, total, label=None)``. Until it is called the bar only shows activity."""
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
