"""The application: its commands, and how errors and warnings reach the user."""

import _thread
import io
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

from clsebayes.cli import terminal
from clsebayes.cli.commands import command
from clsebayes.cli.compare import compare
from clsebayes.cli.fit import fit
from clsebayes.cli.models import models
from clsebayes.cli.qpcr import qpcr
from clsebayes.cli.ranking import compare_models
from clsebayes.cli.simulate import simulate
from clsebayes.cli.status import BAD_INPUT, INTERRUPTED
from clsebayes.cli.study import study
from clsebayes.errors import ClseBayesError, ClseBayesWarning
from clsebayes.version import __version__


def _guarded(work: Callable[[], None]) -> None:
    """Do `work`, with each warning as one sentence and each foreseeable error as an exit status."""
    said = set()

    def show(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            terminal.tell(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", ClseBayesWarning)
        # These speak to the authors of code, who are not the ones at the terminal.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = show
        try:
            work()
        except KeyboardInterrupt:
            terminal.tell("Interrupted.")
            raise SystemExit(INTERRUPTED) from None
        except (ClseBayesError, MemoryError) as error:
            lack = "There is not enough memory. Use fewer rows, draws or replicates."
            terminal.tell(f"Error: {lack if isinstance(error, MemoryError) else error}")
            raise SystemExit(BAD_INPUT) from None


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="clsebayes %(version)s", help="Print the version.")
def app() -> None:
    """Conditional least squares and quasi-likelihood, side by side with PyMC posteriors.

    Start with `clsebayes compare`, which runs a built-in example.
    """


# A command imports what is slow inside its body, and raises `ClseBayesError` for bad input.
for _function in (compare, compare_models, fit, study, qpcr, simulate, models):
    app.add_command(command(_function, _guarded))


def _unraisable(event: Any) -> None:
    """Send again a Ctrl-C that landed where Python cannot raise it, as in a compiler's callback."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(event)


def run(arguments: Sequence[str] | None) -> None:
    """Run the application, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    usual, sys.unraisablehook = sys.unraisablehook, _unraisable
    try:
        app(arguments, prog_name="clsebayes")
    finally:
        sys.unraisablehook = usual
