"""``clsebayes study``."""

from pathlib import Path

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import NO_RESULT, Argument, Given, command, option
from clsebayes.cli.options import SEED, WHOLE

_REPLAYED = ["truth", "estimate", "se", "lower", "upper", "flag", "status", "reason"]


@command(
    Argument("spec", "SPEC.toml", "The study file."),
    option("--out DIR", "Keep the results and the report here."),
    option("--replay N", "Run and print only this replicate, counted from 0.", WHOLE),
    options=[
        option("--workers N", "Local processes. The default is one for each core."),
        option("--scheduler ADDRESS", "A Dask scheduler, in place of local processes."),
        option("--replicates N", "In place of the file's number of replicates."),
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
    from clsebayes.studies.storage import store

    arguments = read_study(spec) | options
    if out is not None and replay is None:
        output.check_output(out, (store.HEADER, *store.REPORTS), [spec])
    try:
        result = clsebayes.run_study(**arguments, replay=replay, out=out)
    except KeyboardInterrupt:
        if out is not None and replay is None:
            terminal.tell(f"What was finished is in {out}. The same command resumes.")
        raise
    if replay is not None:
        one = result.replicates.isel(replicate=0)
        one = one.assign(one["interval"].to_dataset("ci_bound")).drop_dims("ci_bound")
        frame = one.to_dataframe(["scenario", "method", "parameter"]).reset_index()
        columns = ["scenario", "label", "method", "parameter", *_REPLAYED]
        terminal.show(output.csv_text(frame.loc[frame["estimated"], columns]).removesuffix("\n"))
        return
    terminal.show(result.summary())
    if out is not None:
        page, table, latex, problems = (out / name for name in store.REPORTS)
        result.to_csv(table)
        result.to_latex(latex)
        output.write_csv(problems, result.problems)
        terminal.tell(f"Wrote {result.to_html(page)}, with CSV and LaTeX tables beside it.")
    if not result.measures["usable"].any():
        terminal.tell("No replicate gave an estimate. The reasons are above.")
        raise SystemExit(NO_RESULT)
