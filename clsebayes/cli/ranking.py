"""``clsebayes compare-models``."""

import re
from typing import Annotated, Any

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import argument, option
from clsebayes.cli.options import (
    MODEL,
    FitOptions,
    ModelOptions,
    Prob,
    ReaderOptions,
    Text,
    Texts,
    numbers,
)
from clsebayes.errors import ClseBayesError, OptionError


def compare_models(
    file: Annotated[str, argument("FILE", "A text table or workbook, or - for standard input.")],
    *,
    model: Annotated[Texts, option(MODEL, "NAME", "A built-in model. Repeat it for each.")] = None,
    formula: Annotated[Texts, option(MODEL, "TEXT", "Your own mean. Repeat it for each.")] = None,
    start: Annotated[
        Texts, option(MODEL, "NAME=VALUE", "A starting value for each parameter of the formulas.")
    ] = None,
    variance: Annotated[Text, option(MODEL, "TEXT", "The formulas' variance, such as mu.")] = None,
    fitting: FitOptions,
    reader: ReaderOptions,
    prob: Prob = 0.95,
) -> None:
    """Rank models of the mean by QAIC and by rolling forecasts.

    clsebayes compare-models counts.csv --model ricker --model beverton-holt --time year
    """
    if fitting.law is not None:
        raise OptionError("Models are compared by their means, so there is no use for --law.")
    shared, starts = fitting.arguments(ModelOptions()), numbers(start, "--start")
    stated = {name: ModelOptions(model=name) for name in model or ()}
    for text in formula or ():
        words = re.findall(r"\w+", f"{text} {variance or ''}")
        own = [f"{name}={value!r}" for name, value in starts.items() if name in words]
        stated[text] = ModelOptions(
            formula=[text], start=own, variance=[variance] if variance else None
        )
    if len(stated) < 2:
        raise OptionError("Give two or more models, each with --model or --formula.")
    data, fits, used = reader.read(file), {}, set()
    for label, each in stated.items():
        try:
            built = each.build()
            used |= set(built.names)
            # A value or a level is meant for the models that have that parameter.
            options: dict[str, Any] = shared | {
                key: {x: y for x, y in shared[key].items() if x in built.names} or None
                for key in ("fixed", "by")
                if key in shared
            }
            fits[label] = clsebayes.fit(built, data, **options)
        except ClseBayesError as error:
            raise type(error)(f"{label}: {error}") from error
    if unknown := {*starts, *shared.get("fixed", ()), *shared.get("by", ())} - used:
        raise OptionError(f"No model has a parameter {min(unknown)!r}.")
    terminal.show(clsebayes.compare_models(fits, prob=prob).summary())
