"""``clsebayes simulate``."""

import sys
from pathlib import Path
from typing import Any

from clsebayes.cli import terminal
from clsebayes.cli.commands import Given, command, option
from clsebayes.cli.options import COUNT, MODEL, PATH, READER, SEED, check_unread, read
from clsebayes.cli.values import Texts, number, numbers, pairs
from clsebayes.reporting.progress import progress_bar


def _initial(given: Texts, flag: str) -> Any:
    def values(text: str) -> float | list[float]:
        listed = [number(part, flag) for part in text.split(",")]
        return listed[0] if len(listed) == 1 else listed

    if not any("=" in text for text in given):
        return values(",".join(given))
    return {name: values(text) for name, text in pairs(given, flag).items()}


@command(
    option("--param NAME=VALUE...", "A true value, of the model or its law.", numbers),
    option("--covariates FILE", "A table of the covariates."),
    option("--out FILE", "Write here, and not to standard output.", PATH),
    statement=MODEL,
    reader=READER,
    options=[
        option("--n -n N", "The number of steps.", COUNT),
        option(
            "--initial [NAME=]VALUES...",
            "What precedes the first step, as in 100 or y=4,6.",
            _initial,
        ),
        option("--law NAME", "The law of each step."),
        option("--replicates N", "The number of independent paths.", COUNT),
        option("--groups N", "The number of groups. With --param sd_m=0.1, m differs.", COUNT),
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

    from clsebayes.cli.statement import build
    from clsebayes.models import catalogue
    from clsebayes.models.blocks import spread_name
    from clsebayes.reporting import output
    from clsebayes.seeds import whole_seed

    out = None if str(out) == "-" else out
    values = statement.get("start", {}) | (param or {})
    spreads = {spread_name(name) for name in values} if "groups" in options else ()
    own = {name: value for name, value in values.items() if name not in spreads}
    model = build(statement, None if "start" in statement else own)
    setting: Given = {}
    if "model" in statement:
        entry = catalogue.CATALOGUE[catalogue.find(statement["model"])[0]]
        known = {*model.names, *(each.name for each in model.law(options.get("law")).parameters)}
        values = {name: value for name, value in entry.truth.items() if name in known} | values
        setting = {"n": entry.n, "initial": entry.initial, "covariates": entry.covariates}
    if out is not None and (out.is_file() or out.is_dir() or not out.exists()):
        output.check_output(out.parent, [out.name], [covariates])
    if covariates is None:
        check_unread(reader)
    else:
        setting |= {"n": None, "covariates": _columns(read(covariates, reader), model.covariates)}
    setting |= options | {"seed": whole_seed(options.get("seed"))}

    with progress_bar("Simulating"):
        paths = model.simulate(values, **setting)
        frame = _long(paths, model.response[0]) if "replicates" in options else pd.DataFrame(paths)
    if out is None:
        sys.stdout.write(output.csv_text(frame, index=True))
        sys.stdout.flush()
    else:
        terminal.tell(f"Wrote {output.write_csv(out, frame, index=True)}.")
    if "seed" not in options:
        terminal.tell(f"--seed {setting['seed']} repeats this simulation.")


def _columns(table: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the named columns in the order of the rows, and tell how they were read."""
    from clsebayes.data.series.intake import as_observations
    from clsebayes.data.series.observations import STEP

    wanted = [name for name in names if name != STEP or name in table]
    found = as_observations(table, responses=(), covariates=wanted, time="row")
    for note in found.notes:
        terminal.tell(f"Note: {note}")
    return {name: values[0] for name, values in found.columns.items()}


def _long(paths: Any, response: str) -> Any:
    """Return several paths as one row for each replicate and step."""
    batch = paths if hasattr(paths, "data_vars") else paths.to_dataset(name=response)
    return batch.to_dataframe(["replicate", "time"]).rename_axis(["replicate", "step"])
