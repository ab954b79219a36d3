"""The application: its commands, and how errors and warnings reach the user."""

import _thread
import dataclasses
import functools
import inspect
import io
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any, get_type_hints

import typer

from clsebayes import __version__
from clsebayes.cli import BAD_INPUT, INTERRUPTED, terminal
from clsebayes.cli.compare import compare
from clsebayes.cli.fit import fit
from clsebayes.cli.models import models
from clsebayes.cli.qpcr import qpcr
from clsebayes.cli.simulate import simulate
from clsebayes.cli.study import study
from clsebayes.errors import ClseBayesError, ClseBayesWarning

app = typer.Typer(
    name="clsebayes",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def register(command: Callable[..., None]) -> None:
    """Add a command. An argument whose type is a dataclass stands for the options in its fields.

    A command imports what is slow inside its body, and raises `ClseBayesError` for bad input.
    """
    groups: dict[str, Any] = {}
    flat = []
    for name, each in inspect.signature(command, eval_str=True).parameters.items():
        if isinstance(each.annotation, type) and dataclasses.is_dataclass(each.annotation):
            groups[name] = each.annotation
            hints = get_type_hints(each.annotation, include_extras=True)
            flat += [
                each.replace(name=field.name, default=field.default, annotation=hints[field.name])
                for field in dataclasses.fields(each.annotation)
            ]
        else:
            flat.append(each)

    @functools.wraps(command)
    def call(**given: Any) -> None:
        built = {
            name: group(**{each.name: given.pop(each.name) for each in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        _guarded(functools.partial(command, **given, **built))

    signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    call.__dict__["__signature__"] = signature
    call.__annotations__ = {each.name: each.annotation for each in flat}
    app.command()(call)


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
            raise typer.Exit(INTERRUPTED) from None
        except (ClseBayesError, MemoryError) as error:
            lack = "There is not enough memory. Use fewer rows, draws or replicates."
            terminal.tell(f"Error: {lack if isinstance(error, MemoryError) else error}")
            raise typer.Exit(BAD_INPUT) from None


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"clsebayes {__version__}")
        raise typer.Exit


@app.callback()
def _application(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Conditional least squares and quasi-likelihood, side by side with PyMC posteriors.

    Start with `clsebayes compare`, which runs a built-in example.
    """


for _command in (compare, fit, study, qpcr, simulate, models):
    register(_command)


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
