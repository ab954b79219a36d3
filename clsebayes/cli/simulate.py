"""``clsebayes simulate``."""

import sys
from pathlib import Path
from typing import Annotated, Any

from clsebayes.cli import terminal
from clsebayes.cli.commands import option
from clsebayes.cli.options import (
    ModelOptions,
    ReaderOptions,
    Seed,
    Text,
    Texts,
    number,
    numbers,
    pairs,
)
from clsebayes.reporting.progress import progress_bar


def simulate(
    statement: ModelOptions,
    reader: ReaderOptions,
    param: Annotated[
        Texts, option(None, "NAME=VALUE", "A true value, of the model or its law.")
    ] = None,
    n: Annotated[
        int | None, option(None, "N", "The number of steps.", "--n", "-n", least=1)
    ] = None,
    initial: Annotated[
        Texts,
        option(None, "[NAME=]VALUES", "What precedes the first step, as in 100 or y=4,6."),
    ] = None,
    covariates: Annotated[Text, option(None, "FILE", "A table of the covariates.")] = None,
    law: Annotated[Text, option(None, "NAME", "The law of each step.")] = None,
    replicates: Annotated[
        int | None, option(None, "N", "The number of independent paths.", least=1)
    ] = None,
    groups: Annotated[
        int | None,
        option(None, "N", "The number of groups. With --param sd_m=0.1, m differs.", least=1),
    ] = None,
    seed: Seed = None,
    out: Annotated[
        Path | None, option(None, "FILE", "Write here, and not to standard output.")
    ] = None,
) -> None:
    """Simulate a model, and write the series as CSV.

    For a built-in model, what you leave out comes from its example.

    clsebayes simulate --model galton-watson --param m=1.2 --n 30 --initial 10 --seed 1
    """
    import pandas as pd

    from clsebayes.models import catalogue
    from clsebayes.models.blocks import spread_name
    from clsebayes.reporting import output
    from clsebayes.seeds import whole_seed

    out = None if str(out) == "-" else out
    values = statement.starts() | numbers(param, "--param")
    spreads = {spread_name(name) for name in values} if groups else ()
    own = {name: each for name, each in values.items() if name not in spreads}
    model = statement.build(None if statement.start else own)
    setting: dict[str, Any] = {}
    if statement.model is not None:
        entry = catalogue.CATALOGUE[catalogue.find(statement.model)[0]]
        known = {*model.names, *(each.name for each in model.law(law).parameters)}
        values = {name: each for name, each in entry.truth.items() if name in known} | values
        setting = {"n": entry.n, "initial": entry.initial, "covariates": entry.covariates}
    if out is not None and (out.is_file() or out.is_dir() or not out.exists()):
        output.check_output(out.parent, [out.name], [covariates])
    if covariates is not None:
        setting |= {"n": None, "covariates": _columns(reader.read(covariates), model.covariates)}
    if n is not None:
        setting["n"] = n
    if initial:
        setting["initial"] = _initial(initial)
    chosen = whole_seed(seed)

    with progress_bar("Simulating"):
        setting |= {"law": law, "replicates": replicates, "groups": groups}
        paths = model.simulate(values, **setting, seed=chosen)
        frame = pd.DataFrame(paths) if replicates is None else _long(paths, model.response[0])
    if out is None:
        sys.stdout.write(output.csv_text(frame, index=True))
        sys.stdout.flush()
    else:
        terminal.tell(f"Wrote {output.write_csv(out, frame, index=True)}.")
    if seed is None:
        terminal.tell(f"--seed {chosen} repeats this simulation.")


def _columns(table: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the named columns in the order of the rows, and tell how they were read."""
    from clsebayes.data.series.intake import STEP, as_observations

    wanted = [name for name in names if name != STEP or name in table]
    found = as_observations(table, responses=(), covariates=wanted, ordered=False)
    for note in found.notes:
        terminal.tell(f"Note: {note}")
    return {name: values[0] for name, values in found.columns.items()}


def _initial(given: list[str]) -> Any:
    def values(text: str) -> Any:
        found = [number(each, "--initial") for each in text.split(",")]
        return found[0] if len(found) == 1 else found

    if not any("=" in each for each in given):
        return values(",".join(given))
    return {name: values(text) for name, text in pairs(given, "--initial", "--initial y=4").items()}


def _long(paths: Any, response: str) -> Any:
    """Return several paths as one row for each replicate and step."""
    batch = paths if hasattr(paths, "data_vars") else paths.to_dataset(name=response)
    return batch.to_dataframe(["replicate", "time"]).rename_axis(["replicate", "step"])
