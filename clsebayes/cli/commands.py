"""Click commands whose options are stated in a line each, and listed under headings."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from clsebayes.cli import values

NO_RESULT, BAD_INPUT, INTERRUPTED = 1, 2, 130
"""The exit statuses of a command that did not succeed."""

Given = dict[str, Any]
"""The values of the options of a group that were given, by the names of the library's arguments."""

PATH = click.Path(path_type=Path)
# How an option is read, by the word that follows its flags.
_KINDS = {
    "N": click.IntRange(1),
    "DIR": PATH,
    **dict.fromkeys(("P", "VALUE", "SD", "SHARE"), float),
    **dict.fromkeys(("NAME=VALUE", "NAME=COPIES"), values.numbers),
    **dict.fromkeys(("NAME=TEXT", "NAME=COLUMN", "NAME=LAW", "LABEL=FILE"), values.pairs),
}


class Option(click.Option):
    """An option with the heading that its help stands under."""

    heading = "Options"


class Argument(click.Argument):
    """A positional argument with a line of help, which is optional if `usage` is in brackets."""

    heading = "Arguments"

    def __init__(self, name: str, usage: str, text: str) -> None:
        super().__init__([name], required=not usage.startswith("["), metavar=usage)
        self.row = usage.strip("[]"), text

    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        return self.row


def option(usage: str, text: str, kind: Any = None, name: str = "", default: Any = None) -> Option:
    """Return an option with the `usage` "--n -n N", say, which sets the argument `name`.

    A switch has nothing after its flags, and "..." at the end lets an option be repeated. `kind`
    takes the place of that in `_KINDS`: a type of Click's, or a function as in `values`.
    """
    *flags, metavar = words = usage.removesuffix("...").split()
    settings: Given = {"metavar": metavar, "multiple": usage.endswith("...")}
    if metavar.startswith("--"):
        flags, settings = words, {"is_flag": True, "default": None if "/" in usage else False}
    elif default is not None:
        settings |= {"default": default, "show_default": True}
    if inspect.isfunction(kind := kind or _KINDS.get(metavar)):
        settings["callback"] = lambda _, __, x: None if x in (None, ()) else kind(x, flags[0])
    elif kind is not None:
        settings["type"] = kind
    return Option([*flags, name] if name else flags, help=text, **settings)


def under(heading: str, *options: Option) -> list[Option]:
    """Return `options`, to be listed under `heading`."""
    for member in options:
        member.heading = heading
    return list(options)


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[Any]] = {Argument.heading: [], Option.heading: []}
        for parameter in self.get_params(ctx):
            heading = getattr(parameter, "heading", Option.heading)
            sections.setdefault(heading, []).append(parameter.get_help_record(ctx))
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)


def command(
    *own: click.Parameter, **groups: Sequence[Option]
) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command of a function, which gets each of `own` by name and each group as `Given`."""

    def decorate(function: Callable[..., None]) -> click.Command:
        def call(**arguments: Any) -> None:
            for name, group in groups.items():
                read = [(member, arguments.pop(str(member.name))) for member in group]
                arguments[name] = {x.name: value for x, value in read if _is_given(x, value)}
            function(**arguments)

        # A paragraph that starts with the program's name is an example, and is not wrapped.
        text = (inspect.getdoc(function) or "").replace("\n\nclsebayes ", "\n\n\b\nclsebayes ")
        return _Command(
            function.__name__.replace("_", "-"),
            callback=call,
            params=[*own, *(member for group in groups.values() for member in group)],
            help=text,
            short_help=text.partition("\n")[0],
        )

    return decorate


def _is_given(source: Option, value: Any) -> bool:
    return value not in (None, ()) and (value is not False or bool(source.secondary_opts))
