"""From a function's annotated arguments to a Click command, with its help under headings."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import click


class Spec(NamedTuple):
    """How an argument of a command appears on the command line."""

    heading: str | None
    metavar: str | None
    text: str
    flags: tuple[str, ...] = ()
    least: int | None = None
    positional: bool = False


def option(
    heading: str | None, metavar: str | None, text: str, *flags: str, least: int | None = None
) -> Spec:
    """Describe an option. Its flag is by default the argument's name, and a list repeats it."""
    return Spec(heading, metavar, text, flags, least)


def argument(metavar: str, text: str) -> Spec:
    """Describe a positional argument."""
    return Spec("Arguments", metavar, text, positional=True)


class _Command(click.Command):
    specs: dict[str | None, Spec]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for each in self.get_params(ctx):
            spec = self.specs.get(each.name, Spec(None, None, ""))
            row = (str(spec.metavar), spec.text) if spec.positional else each.get_help_record(ctx)
            sections.setdefault(spec.heading or "Options", []).extend([row] if row else [])
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)


def command(function: Callable[..., None], run: Callable[[Callable[[], None]], None]) -> Any:
    """Return the command that hands `run` a call of `function`.

    An argument whose type is a dataclass stands for the options in its fields.
    """
    groups: dict[str, Any] = {}
    flat: dict[str, tuple[Any, Any]] = {}
    for name, each in inspect.signature(function, eval_str=True).parameters.items():
        if dataclasses.is_dataclass(each.annotation):
            groups[name] = each.annotation
            hints = get_type_hints(each.annotation, include_extras=True)
            for field in dataclasses.fields(each.annotation):
                flat[field.name] = hints[field.name], field.default
        else:
            flat[name] = each.annotation, each.default

    def call(**parsed: Any) -> None:
        given = {
            name: (list(each) or None) if isinstance(each, tuple) else each
            for name, each in parsed.items()
        }
        for name, group in groups.items():
            given[name] = group(
                **{each.name: given.pop(each.name) for each in dataclasses.fields(group)}
            )
        run(partial(function, **given))

    parameters = [_parameter(name, *each) for name, each in flat.items()]
    # A paragraph that starts with the program's name is an example, and is not wrapped.
    text = (inspect.getdoc(function) or "").replace("\n\nclsebayes ", "\n\n\b\nclsebayes ")
    built = _Command(
        function.__name__.replace("_", "-"), callback=call, params=parameters, help=text
    )
    built.short_help = text.partition("\n")[0]
    built.specs = {name: get_args(hint)[1] for name, (hint, _) in flat.items()}
    return built


def _parameter(name: str, hint: Any, default: Any) -> click.Parameter:
    kind, spec = get_args(hint)
    if isinstance(kind, UnionType):
        [kind] = [each for each in get_args(kind) if each is not NoneType]
    if spec.positional:
        required = default is inspect.Parameter.empty
        metavar = spec.metavar if required else f"[{spec.metavar}]"
        return click.Argument([name], required=required, metavar=metavar)
    flags = [*(spec.flags or ["--" + name.replace("_", "-")]), name]
    if kind is bool:
        return click.Option(flags, is_flag=True, default=default, help=spec.text)
    settings: dict[str, Any] = {"type": click.Path(path_type=Path) if kind is Path else kind}
    if get_origin(kind) is list:
        settings = {"multiple": True}
    elif spec.least is not None:
        settings = {"type": click.IntRange(spec.least)}
    if default is not None:
        settings |= {"default": default, "show_default": True}
    return click.Option(flags, metavar=spec.metavar, help=spec.text, **settings)
