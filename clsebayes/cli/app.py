"""The application: its commands, and how errors and warnings reach the user."""

import _thread
import io
import sys
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import click

from clsebayes.cli import terminal
from clsebayes.cli.commands import BAD_INPUT, INTERRUPTED
from clsebayes.cli.compare import compare, compare_models
from clsebayes.cli.fit import fit
from clsebayes.cli.qpcr import qpcr
from clsebayes.cli.rt import rt
from clsebayes.cli.simulate import models, simulate
from clsebayes.cli.study import study
from clsebayes.errors import ClseBayesError, ClseBayesWarning
from clsebayes.version import __version__


class _Guarded(click.Group):
    def invoke(self, ctx: click.Context) -> None:
        """Run a command, with each warning as a sentence and each foreseen error as a status."""
        tell = cache(terminal.tell)  # each sentence once
        with warnings.catch_warnings():
            warnings.simplefilter("always", ClseBayesWarning)
            # These speak to the authors of code, who are not the ones at the terminal.
            warnings.simplefilter("ignore", FutureWarning)
            warnings.showwarning = lambda message, *rest, **named: tell(f"Warning: {message}")
            try:
                super().invoke(ctx)
            except KeyboardInterrupt:
                terminal.tell("Interrupted.")
                raise SystemExit(INTERRUPTED) from None
            except (ClseBayesError, MemoryError) as error:
                lack = "There is not enough memory. Use fewer rows, draws or replicates."
                terminal.tell(f"Error: {lack if isinstance(error, MemoryError) else error}")
                raise SystemExit(BAD_INPUT) from None


# A command imports what is slow inside its body, and raises `ClseBayesError` for bad input.
@click.group(
    cls=_Guarded,
    commands=[compare, compare_models, fit, rt, study, qpcr, simulate, models],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="clsebayes %(version)s", help="Print the version.")
def app() -> None:
    """Conditional least squares and quasi-likelihood, side by side with PyMC posteriors.

    Start with `clsebayes compare`, which runs a built-in example.
    """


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
