"""``clsebayes compare``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import argument, option
from clsebayes.cli.options import (
    FitOptions,
    ModelOptions,
    Prob,
    ReaderOptions,
    Replicates,
    Seed,
    Text,
    Texts,
    pairs,
)
from clsebayes.cli.status import NO_RESULT
from clsebayes.errors import ClseBayesWarning, OptionError
from clsebayes.reporting.progress import progress_bar

if TYPE_CHECKING:
    from clsebayes.comparison.result import Comparison

EXAMPLE = "pcr-m3"
PLOT, REPORT, TABLE, SAVED = "comparison.png", "report.html", "intervals.csv", "comparison.nc"

_POSTERIORS = "Posteriors"
_PRINT_DPI = 200


def compare(
    file: Annotated[
        str | None,
        argument("FILE", "A text table or workbook, or - for standard input."),
    ] = None,
    *,
    statement: ModelOptions,
    fitting: FitOptions,
    reader: ReaderOptions,
    out: Annotated[
        Path | None, option(None, "DIR", "Write the plot, report, CSV and saved result here.")
    ] = None,
    methods: Annotated[
        Texts,
        option(
            None,
            "NAMES",
            "With commas between them: clse, qle, mle, each optionally +robust, +cluster, "
            "+profile, +bootstrap, +grid or +serial; bayes-clse, bayes-quasi, bayes-gaussian, "
            "bayes-exact, each optionally +curvature, +magnitude, +sandwich or +cluster."
            " Or: estimators, for the default less the posteriors.",
            "--methods",
            "--method",
        ),
    ] = None,
    prob: Prob = 0.95,
    seed: Seed = None,
    replicates: Replicates = None,
    no_sensitivity: Annotated[
        bool,
        option(
            None,
            None,
            "Do not refit under the assumptions that cannot be tested.",
            "--no-sensitivity",
        ),
    ] = False,
    backend: Annotated[
        Text, option(None, "NAME", "numpy or numba. By default a large job is compiled.")
    ] = None,
    prior: Annotated[
        Texts, option(_POSTERIORS, "NAME=LAW", "A PyMC distribution, as in 'K=LogNormal(18, 3)'.")
    ] = None,
    draws: Annotated[int | None, option(_POSTERIORS, "N", "Draws in each chain.")] = None,
    tune: Annotated[int | None, option(_POSTERIORS, "N", "Tuning steps in each chain.")] = None,
    chains: Annotated[int | None, option(_POSTERIORS, "N", "The number of chains.")] = None,
    cores: Annotated[int | None, option(_POSTERIORS, "N", "Chains to run at once.")] = None,
    ci_kind: Annotated[
        str, option(_POSTERIORS, "eti|hdi", "Equal tails, or the highest density.")
    ] = "eti",
    external: Annotated[
        Texts, option(_POSTERIORS, "LABEL=FILE", "A posterior made elsewhere, saved as NetCDF.")
    ] = None,
    vouch: Annotated[
        Texts, option(_POSTERIORS, "LABEL", "An external posterior that may be recommended.")
    ] = None,
) -> None:
    """Set estimators' intervals beside posterior intervals, and say which to believe.

    With no FILE it simulates the example of a built-in model, by default `pcr-m3`.

    clsebayes compare counts.csv --model galton-watson --response count --out results
    """
    from clsebayes.comparison.methods import OK
    from clsebayes.comparison.runner import collected_warnings
    from clsebayes.reporting.output import check_output

    others = pairs(external, "--external", "--external mine=trace.nc")
    if out is not None:
        check_output(out, (PLOT, REPORT, TABLE, SAVED), [file, *others.values()])
    if file is None and not statement.given:
        statement = replace(statement, model=EXAMPLE)
    model, arguments = statement.build(fitting.fixed_values()), fitting.arguments(statement)
    data, facts = _example(statement) if file is None else (reader.read(file), {"File": file})

    with collected_warnings() as warned, progress_bar("Starting") as update:
        result = clsebayes.compare(
            model,
            data,
            methods or None,
            prob=prob,
            seed=1 if file is None and seed is None else seed,
            priors=pairs(prior, "--prior", "--prior 'K=LogNormal(18, 3)'") or None,
            law=fitting.law,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            ci_kind=ci_kind,
            replicates=replicates,
            sensitivity=not no_sensitivity,
            external=others,
            vouch=vouch or False,
            progress=update,
            backend=backend,
            **arguments,
        )
    result = replace(result, facts={**facts, **result.facts})
    summary = result.summary()
    notes = [terminal.in_command_terms(each) for each in summary.notes if each not in warned]
    found = tuple(map(terminal.in_command_terms, summary.findings))  # type: ignore[attr-defined]
    verdict = terminal.in_command_terms(result.verdict)
    terminal.show(replace(summary, notes=tuple(notes), findings=found, verdict=verdict))  # type: ignore[call-arg]
    for sentence in warned:
        if sentence in result.notes:
            warnings.warn(sentence, ClseBayesWarning, stacklevel=1)
    if out is not None:
        with progress_bar("Writing"):
            _write(result, out)
        terminal.tell(f"\nWrote {REPORT}, {PLOT}, {TABLE} and {SAVED} in {out}.")
    if not (result.intervals["status"] == OK).any():
        raise SystemExit(NO_RESULT)


def _example(statement: ModelOptions) -> tuple[Any, dict[str, str]]:
    from clsebayes.models import catalogue

    if statement.model is None:
        raise OptionError("A formula needs a FILE of data. `clsebayes simulate` can make one.")
    entry = catalogue.CATALOGUE[catalogue.find(statement.model)[0]]
    model = entry.build()
    same = catalogue.build(statement.model).description == model.description
    truth = ", ".join(f"{name} = {value:g}" for name, value in entry.truth.items())
    source = "" if same else f" from {model.name}"
    return entry.simulate(seed=1), {"Example": f"simulated{source} with {truth}"}


def _write(result: "Comparison", out: Path) -> None:
    import matplotlib

    from clsebayes.comparison.report import MOST_DRAWN
    from clsebayes.reporting.output import write_bytes
    from clsebayes.reporting.pages import as_png

    matplotlib.use("Agg")
    result.save(out / SAVED)
    result.to_csv(out / TABLE)
    shown = result.intervals["parameter"].values.tolist()[:MOST_DRAWN]
    write_bytes(out / PLOT, as_png(result.plot(parameters=shown), _PRINT_DPI))
    result.to_html(out / REPORT)
