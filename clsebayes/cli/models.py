"""``clsebayes models``."""

from typing import TYPE_CHECKING

from clsebayes.cli import terminal
from clsebayes.cli.commands import Argument, command

if TYPE_CHECKING:
    from clsebayes.reporting.summary import Summary


@command(Argument("name", "[NAME]", "A model to describe in full."))
def models(name: str | None) -> None:
    """List the built-in models, or describe one."""
    from clsebayes.models.catalogue import CATALOGUE

    if name is not None:
        terminal.show(_describe(name))
        return
    width = max(map(len, CATALOGUE))
    for key, entry in CATALOGUE.items():
        terminal.show(f"{key:<{width}}  {entry.about}")
    terminal.tell("\n`clsebayes models NAME` gives a model's equations, parameters and arguments.")


def _describe(name: str) -> "Summary":
    import inspect

    import pandas as pd

    from clsebayes.models import catalogue
    from clsebayes.reporting.summary import Summary

    key, call = catalogue.find(name)
    entry, model = catalogue.CATALOGUE[key], catalogue.build(name)
    table = pd.DataFrame(
        [
            (float(each.lower), float(each.upper), float(entry.truth.get(each.name, "nan")))
            for each in model.parameters
        ],
        index=list(model.names),
        columns=["lower bound", "upper bound", "example"],
    )
    arguments = [
        each.name if each.default is each.empty else f"{each.name}={each.default!r}"
        for each in inspect.signature(entry.build).parameters.values()
    ]
    facts = {
        "Equations": model.description,
        "Responses": ", ".join(model.response),
        "Covariates": ", ".join(model.covariates),
        "Laws": ", ".join(each.name for each in model.laws),
        "Arguments": arguments and f"{key}({', '.join(arguments)})",
        "Example": "" if call.arguments or call.options else f"clsebayes compare --model {key}",
    }
    notes = tuple(f"{method}: {text}" for method, text in model._traits.cautions.items())
    shown = {label: str(text) for label, text in facts.items() if text}
    return Summary(f"{model.name}: {entry.about}", table, shown, notes)
