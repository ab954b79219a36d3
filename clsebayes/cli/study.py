"""``clsebayes study``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from clsebayes.cli import terminal
from clsebayes.cli.commands import NO_RESULT, Argument, Given, command, option
from clsebayes.cli.options import COUNT, PATH, SEED, WHOLE
from clsebayes.reporting.text import printable

if TYPE_CHECKING:
    import pandas as pd

    from clsebayes.studies.result import Study


@command(
    Argument("spec", "SPEC.toml", "The study file."),
    option("--out DIR", "Keep the results and the report here.", PATH),
    option("--replay N", "Run and print only this replicate, counted from 0.", WHOLE),
    options=[
        option("--workers N", "Local processes. The default is one for each core.", COUNT),
        option("--scheduler ADDRESS", "A Dask scheduler, in place of local processes."),
        option("--replicates N", "In place of the file's number of replicates.", COUNT),
        SEED,
    ],
)
def study(spec: str, out: Path | None, replay: int | None, options: Given) -> None:
    """Run a Monte Carlo study: which interval covers, at what width and cost.

    The same command resumes a study that was stopped, and more replicates extend it.

    clsebayes study study.toml --out results
    """
    from clsebayes.reporting import output
    from clsebayes.studies.planning.files import read_study
    from clsebayes.studies.running import run_study
    from clsebayes.studies.storage import store

    arguments = read_study(spec) | options
    if out is not None and replay is None:
        output.check_output(out, (store.HEADER, *store.REPORTS), [spec])
    try:
        found = run_study(**arguments, replay=replay, out=out)
    except KeyboardInterrupt:
        if out is not None and replay is None:
            terminal.tell(f"What was finished is in {out}. The same command resumes.")
        raise
    if replay is not None:
        sys.stdout.write(printable(output.csv_text(_one_replicate(found))))
        return
    terminal.show(found.summary())
    if out is not None:
        page, table, latex, problems = (out / name for name in store.REPORTS)
        found.to_csv(table)
        found.to_latex(latex)
        output.write_csv(problems, found.problems)
        terminal.tell(f"Wrote {found.to_html(page)}, with CSV and LaTeX tables beside it.")
    if not found.measures["usable"].any():
        terminal.tell("No replicate gave an estimate. The reasons are above.")
        raise SystemExit(NO_RESULT)


def _one_replicate(found: "Study") -> "pd.DataFrame":
    one = found.replicates.isel(replicate=0)
    one = one.assign(one["interval"].to_dataset("ci_bound")).drop_dims("ci_bound")
    frame = one.to_dataframe(["scenario", "method", "parameter"]).reset_index()
    shown = ["truth", "estimate", "se", "lower", "upper", "flag", "status", "reason"]
    return frame.loc[frame["estimated"], ["scenario", "label", "method", "parameter", *shown]]
