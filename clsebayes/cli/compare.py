"""``clsebayes compare``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import NO_RESULT, Argument, Given, command, option, under
from clsebayes.cli.options import (
    FITTING,
    MODEL,
    PATH,
    PROB,
    READER,
    REPLICATES,
    SEED,
    TABLE,
    check_unread,
    read,
)
from clsebayes.cli.values import pairs
from clsebayes.errors import ClseBayesWarning, OptionError
from clsebayes.reporting.progress import progress_bar

if TYPE_CHECKING:
    from clsebayes.comparison.result import Comparison

EXAMPLE = "pcr-m3"
PLOT, REPORT, CSV, SAVED = "comparison.png", "report.html", "intervals.csv", "comparison.nc"

_PRINT_DPI = 200
_METHODS = option(
    "--methods --method NAMES...",
    "With commas between them: clse, qle, mle, each optionally +robust, +cluster, +profile, "
    "+bootstrap, +grid or +serial; bayes-clse, bayes-quasi, bayes-gaussian, bayes-exact, each "
    "optionally +curvature, +magnitude, +sandwich or +cluster. Or: estimators, for the default "
    "less the posteriors.",
)
_BACKEND = option("--backend NAME", "numpy or numba. By default a large job is compiled.")
_POSTERIORS = under(
    "Posteriors",
    option(
        "--prior NAME=LAW...", "A PyMC distribution, as in 'K=LogNormal(18, 3)'.", pairs, "priors"
    ),
    option("--draws N", "Draws in each chain.", int),
    option("--tune N", "Tuning steps in each chain.", int),
    option("--chains N", "The number of chains.", int),
    option("--cores N", "Chains to run at once.", int),
    option("--ci-kind eti|hdi", "Equal tails, or the highest density.", default="eti"),
    option("--external LABEL=FILE...", "A posterior made elsewhere, saved as NetCDF.", pairs),
    option("--vouch LABEL...", "An external posterior that may be recommended."),
)


@command(
    Argument("file", "[FILE]", TABLE),
    option("--out DIR", "Write the plot, report, CSV and saved result here.", PATH),
    option("--no-sensitivity", "Do not refit under the assumptions that cannot be tested."),
    statement=MODEL,
    options=[*FITTING, _METHODS, PROB, SEED, REPLICATES, _BACKEND, *_POSTERIORS],
    reader=READER,
)
def compare(
    file: str | None,
    out: Path | None,
    no_sensitivity: bool,
    statement: Given,
    options: Given,
    reader: Given,
) -> None:
    """Set estimators' intervals beside posterior intervals, and say which to believe.

    With no FILE it simulates the example of a built-in model, by default `pcr-m3`.

    clsebayes compare counts.csv --model galton-watson --response count --out results
    """
    from clsebayes.cli.statement import build
    from clsebayes.comparison.methods import OK
    from clsebayes.comparison.runner import collected_warnings
    from clsebayes.reporting.output import check_output

    if out is not None:
        inputs = [file, *options.get("external", {}).values()]
        check_output(out, (PLOT, REPORT, CSV, SAVED), inputs)
    if file is None:
        check_unread(reader)
        options.setdefault("seed", 1)
        if "formula" not in statement:
            statement.setdefault("model", EXAMPLE)
    model = build(statement, options.get("fixed"))
    data, facts = _example(statement) if file is None else (read(file, reader), {"File": file})
    options |= {"start": statement.get("start"), "sensitivity": not no_sensitivity}

    with collected_warnings() as warned, progress_bar("Starting") as update:
        result = clsebayes.compare(model, data, progress=update, **options)
    result = replace(result, facts={**facts, **result.facts})
    summary = result.summary()
    notes = [terminal.in_command_terms(each) for each in summary.notes if each not in warned]
    found = tuple(map(terminal.in_command_terms, summary.findings))
    verdict = terminal.in_command_terms(result.verdict)
    terminal.show(replace(summary, notes=tuple(notes), findings=found, verdict=verdict))
    for sentence in warned:
        if sentence in result.notes:
            warnings.warn(sentence, ClseBayesWarning, stacklevel=1)
    if out is not None:
        with progress_bar("Writing"):
            _write(result, out)
        terminal.tell(f"\nWrote {REPORT}, {PLOT}, {CSV} and {SAVED} in {out}.")
    if not (result.intervals["status"] == OK).any():
        raise SystemExit(NO_RESULT)


def _example(statement: Given) -> tuple[Any, dict[str, str]]:
    from clsebayes.models import catalogue

    if "model" not in statement:
        raise OptionError("A formula needs a FILE of data. `clsebayes simulate` can make one.")
    entry = catalogue.CATALOGUE[catalogue.find(statement["model"])[0]]
    model = entry.build()
    same = catalogue.build(statement["model"]).description == model.description
    truth = ", ".join(f"{name} = {value:g}" for name, value in entry.truth.items())
    source = "" if same else f" from {model.name}"
    return entry.simulate(seed=1), {"Example": f"simulated{source} with {truth}"}


def _write(result: "Comparison", out: Path) -> None:
    import matplotlib

    from clsebayes.comparison.display.report import MOST_DRAWN
    from clsebayes.reporting.output import write_bytes
    from clsebayes.reporting.pages import as_png

    matplotlib.use("Agg")
    result.save(out / SAVED)
    result.to_csv(out / CSV)
    shown = result.intervals["parameter"].values.tolist()[:MOST_DRAWN]
    write_bytes(out / PLOT, as_png(result.plot(parameters=shown), _PRINT_DPI))
    result.to_html(out / REPORT)
