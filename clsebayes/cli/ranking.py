"""``clsebayes compare-models``."""

import re

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import Argument, Given, command, option, under
from clsebayes.cli.options import FITTING, PROB, READER, TABLE, read
from clsebayes.cli.values import numbers
from clsebayes.errors import ClseBayesError, OptionError

_MODELS = under(
    "Model",
    option("--model NAME...", "A built-in model. Repeat it for each."),
    option("--formula TEXT...", "Your own mean. Repeat it for each."),
    option("--start NAME=VALUE...", "A starting value. A formula's parameters need one.", numbers),
    option("--variance TEXT", "The formulas' variance, such as mu."),
)


@command(Argument("file", "FILE", TABLE), PROB, models=_MODELS, options=FITTING, reader=READER)
def compare_models(file: str, prob: float, models: Given, options: Given, reader: Given) -> None:
    """Rank models of the mean by QAIC and by rolling forecasts.

    clsebayes compare-models counts.csv --model ricker --model beverton-holt --time year
    """
    from clsebayes.cli.statement import build

    if "law" in options:
        raise OptionError("Models are compared by their means, so there is no use for --law.")
    if "variance" in models and "formula" not in models:
        raise OptionError("--variance goes with --formula: a built-in model has its own.")
    start, variance = models.get("start", {}), models.get("variance")
    stated: dict[str, Given] = {name: {"model": name} for name in models.get("model", ())}
    for text in models.get("formula", ()):
        words = re.findall(r"\w+", f"{text} {variance or ''}")
        own = {name: value for name, value in start.items() if name in words}
        stated[text] = {"formula": text, "start": own, "variance": variance}
    if len(stated) < 2:
        raise OptionError("Give two or more models, each with --model or --formula.")
    # A value or a level is meant for the models that have that parameter.
    by_name = {"start": start, "fixed": options.pop("fixed", {}), "by": options.pop("by", {})}
    data, fits, unused = read(file, reader), {}, set[str]().union(*by_name.values())
    for label, statement in stated.items():
        try:
            model = build(statement)
            unused -= set(model.names)
            for key, values in by_name.items():
                options[key] = {name: x for name, x in values.items() if name in model.names}
            fits[label] = clsebayes.fit(model, data, **options)
        except ClseBayesError as error:
            raise type(error)(f"{label}: {error}") from error
    if unused:
        raise OptionError(f"No model has a parameter {min(unused)!r}.")
    terminal.show(clsebayes.compare_models(fits, prob=prob).summary())
