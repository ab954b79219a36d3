"""``clsebayes simulate`` and ``clsebayes models``."""

import inspect
from pathlib import Path

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import PATH, Argument, Given, command, option
from clsebayes.cli.options import MODEL, READER, SEED, check_unread
from clsebayes.cli.values import Texts, number, pairs
from clsebayes.reporting.progress import progress_bar


def _initial(given: Texts, flag: str) -> float | list[float] | Given:
    def values(text: str) -> float | list[float]:
        listed = [number(part, flag) for part in text.split(",")]
        return listed[0] if len(listed) == 1 else listed

    if not any("=" in text for text in given):
        return values(",".join(given))
    return {name: values(text) for name, text in pairs(given, flag).items()}


@command(
    option("--param NAME=VALUE...", "A true value, of the model or its law."),
    option("--covariates FILE", "A table of the covariates."),
    option("--out FILE", "Write here, and not to standard output.", PATH),
    statement=MODEL,
    reader=READER,
    options=[
        option("--n -n N", "The number of steps."),
        option("--initial [NAME=]VALUES...", "What precedes step 1, as 100 or y=4,6.", _initial),
        option("--law NAME", "The law of each step."),
        option("--replicates N", "The number of independent paths."),
        option("--groups N", "The number of groups. With --param sd_m=0.1, m differs."),
        SEED,
    ],
)
def simulate(
    param: Given | None,
    covariates: str | None,
    out: Path | None,
    statement: Given,
    reader: Given,
    options: Given,
) -> None:
    """Simulate a model, and write the series as CSV.

    For a built-in model, what you leave out comes from its example.

    clsebayes simulate --model galton-watson --param m=1.2 --n 30 --initial 10 --seed 1
    """
    import pandas as pd

    from clsebayes.cli.statement import build, example
    from clsebayes.data.series.intake import as_observations
    from clsebayes.data.series.observations import STEP
    from clsebayes.models.population import Population
    from clsebayes.models.simulation import GROUP
    from clsebayes.reporting import output
    from clsebayes.seeds import whole_seed

    out = None if str(out) == "-" else out
    values = statement.get("start", {}) | (param or {})
    population = Population(dict.fromkeys(values, ()), values)
    factors = {name for grouping in population.groupings for name in grouping.columns} - {GROUP}
    spreads = [x.name for x in population.parameters if "groups" in options or factors]
    own = {name: value for name, value in values.items() if name not in spreads}
    model = build(statement, None if "start" in statement else own)
    setting: Given = {}
    if "model" in statement:
        entry = example(statement["model"])
        known = {*model.names, *(x.name for x in model.law(options.get("law")).parameters)}
        values = {name: value for name, value in entry.truth.items() if name in known} | values
        setting = {"n": entry.n, "initial": entry.initial, "covariates": entry.covariates}
    if out is not None and (out.is_file() or out.is_dir() or not out.exists()):
        output.check_output(out.parent, [out.name], [covariates])
    if covariates is None:
        check_unread(reader)
    else:
        table = clsebayes.read_table(covariates, text=sorted(factors), **reader)
        wanted = [name for name in model.covariates if name != STEP or name in table]
        read = as_observations(table, responses=(), covariates=wanted, time="row")
        for note in read.notes:
            terminal.tell(f"Note: {note}")
        columns = {name: table[name].to_numpy(object) for name in factors}
        columns |= {name: values[0] for name, values in read.columns.items()}
        setting |= {"n": None, "covariates": columns}
    setting |= options | {"seed": whole_seed(options.get("seed"))}

    with progress_bar("Simulating"):
        paths = model.simulate(values, **setting)
    if "replicates" in options:
        batch = paths if hasattr(paths, "data_vars") else paths.to_dataset(name=model.response[0])
        frame = batch.to_dataframe(["replicate", "time"]).rename_axis(["replicate", "step"])
    else:
        frame = pd.DataFrame(paths)
    if out is None:
        print(output.csv_text(frame, index=True), end="", flush=True)
    else:
        terminal.tell(f"Wrote {output.write_csv(out, frame, index=True)}.")
    if "seed" not in options:
        terminal.tell(f"--seed {setting['seed']} repeats this simulation.")


@command(Argument("name", "[NAME]", "A model to describe in full."))
def models(name: str | None) -> None:
    """List the built-in models, or describe one."""
    import pandas as pd

    from clsebayes.models import catalogue
    from clsebayes.reporting.summary import Summary

    if name is None:
        width = max(map(len, catalogue.CATALOGUE))
        for key, entry in catalogue.CATALOGUE.items():
            terminal.show(f"{key:<{width}}  {entry.about}")
        terminal.tell("\n`clsebayes models NAME` gives its equations, parameters and arguments.")
        return
    key, call = catalogue.find(name)
    entry, model = catalogue.CATALOGUE[key], catalogue.build(name)
    rows = [(x.lower, x.upper, entry.truth.get(x.name)) for x in model.parameters]
    table = pd.DataFrame(rows, list(model.names), ["lower bound", "upper bound", "example"], float)
    arguments = [
        argument.name + f"={argument.default!r}" * (argument.default is not argument.empty)
        for argument in inspect.signature(entry.build).parameters.values()
    ]
    facts = {
        "Equations": model.description,
        "Responses": ", ".join(model.response),
        "Covariates": ", ".join(model.covariates),
        "Laws": ", ".join(law.name for law in model.laws),
        "Arguments": arguments and f"{key}({', '.join(arguments)})",
        "Example": "" if call.arguments or call.options else f"clsebayes compare --model {key}",
    }
    notes = tuple(f"{method}: {text}" for method, text in model._traits.cautions.items())
    shown = {label: str(text) for label, text in facts.items() if text}
    terminal.show(Summary(f"{model.name}: {entry.about}", table, shown, notes))
