"""``clsebayes compare`` and ``clsebayes compare-models``."""

import re
from dataclasses import replace
from pathlib import Path

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import NO_RESULT, Argument, Given, command, option, under
from clsebayes.cli.options import FILE, FITTING, MODEL, PROB, READER, REPLICATES, SEED, check_unread
from clsebayes.errors import ClseBayesError, OptionError, warn
from clsebayes.reporting.progress import progress_bar

EXAMPLE = "pcr-m3"
PLOT, REPORT, CSV, SAVED = "comparison.png", "report.html", "intervals.csv", "comparison.nc"

_PRINT_DPI = 200
_METHODS = option(
    "--methods --method NAMES...",
    "With commas between them: clse, qle, mle, each optionally +robust, +cluster, +profile, "
    "+bootstrap, +grid, +serial, +noise or +auto; bayes-clse, bayes-quasi, bayes-gaussian, "
    "bayes-exact, each optionally +curvature, +magnitude, +sandwich or +cluster. Or: estimators, "
    "for the default less the posteriors.",
)
_EXACT = option("--exact", "The observations are known to have no error.")
_BACKEND = option("--backend NAME", "numpy or numba. By default a large job is compiled.")
_POSTERIORS = under(
    "Posteriors",
    option("--prior NAME=LAW...", "A PyMC law, as in 'K=LogNormal(18, 3)'.", name="priors"),
    option("--draws N", "Draws in each chain.", int),
    option("--tune N", "Tuning steps in each chain.", int),
    option("--chains N", "The number of chains.", int),
    option("--cores N", "Chains to run at once.", int),
    option("--ci-kind eti|hdi", "Equal tails, or the highest density.", default="eti"),
    option("--external LABEL=FILE...", "A posterior made elsewhere, saved as NetCDF."),
    option("--vouch LABEL...", "An external posterior that may be recommended."),
)
_RANKING = (
    option("--rank NAME", "qaic; or log_score or crps, which score whole forecasts."),
    option("--last N", "The number of steps whose forecasts those two score.", int),
)
_MODELS = under(
    "Model",
    option("--model NAME...", "A built-in model. Repeat it for each."),
    option("--formula TEXT...", "Your own mean. Repeat it for each."),
    option("--start NAME=VALUE...", "A starting value. A formula's parameters need one."),
    option("--variance TEXT", "The formulas' variance, such as mu."),
)


@command(
    Argument("file", "[FILE]", FILE.row[1]),
    option("--out DIR", "Write the plot, report, CSV and saved result here."),
    option("--no-sensitivity", "Do not refit under the assumptions that cannot be tested."),
    statement=MODEL,
    options=[*FITTING, _METHODS, _EXACT, PROB, SEED, REPLICATES, _BACKEND, *_POSTERIORS],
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
    from clsebayes.cli.statement import build, example
    from clsebayes.comparison.runner import collected_warnings
    from clsebayes.reporting.output import check_output

    if out is not None:
        inputs = [file, *options.get("external", {}).values()]
        check_output(out, (PLOT, REPORT, CSV, SAVED), inputs)
    if file is None:
        check_unread(reader)
        if "formula" in statement:
            raise OptionError("A formula needs a FILE of data. `clsebayes simulate` can make one.")
        statement.setdefault("model", EXAMPLE)
        options.setdefault("seed", 1)
    model = build(statement, options.get("fixed"))
    if file is None:
        entry = example(statement["model"])
        truth = ", ".join(f"{name} = {value:g}" for name, value in entry.truth.items())
        origin = entry.build()
        source = "" if origin.description == model.description else f" from {origin.name}"
        data, facts = entry.simulate(seed=1), {"Example": f"simulated{source} with {truth}"}
    else:
        data, facts = clsebayes.read_table(file, **reader), {"File": file}
    options |= {"start": statement.get("start"), "sensitivity": not no_sensitivity}

    with collected_warnings() as warned:
        result = clsebayes.compare(model, data, **options)
    result = replace(result, facts={**facts, **result.facts})
    summary, verdict = result.summary(), terminal.in_command_terms(result.verdict)
    notes, findings = terminal.respelt(summary.notes, warned), terminal.respelt(summary.findings)
    terminal.show(replace(summary, notes=notes, findings=findings, verdict=verdict))
    for sentence in warned:
        if sentence in result.notes:
            warn(sentence)
    if out is not None:
        with progress_bar("Writing"):
            _write(result, out)
        terminal.tell(f"\nWrote {REPORT}, {PLOT}, {CSV} and {SAVED} in {out}.")
    if not (result.intervals["status"] == "ok").any():
        raise SystemExit(NO_RESULT)


def _write(result: "clsebayes.Comparison", out: Path) -> None:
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


@command(FILE, models=_MODELS, ranking=[PROB, *_RANKING, SEED], options=FITTING, reader=READER)
def compare_models(file: str, models: Given, ranking: Given, options: Given, reader: Given) -> None:
    """Rank models of the mean by QAIC and by rolling forecasts.

    clsebayes compare-models counts.csv --model ricker --model beverton-holt --time year
    """
    from clsebayes.cli.statement import build

    if (law := options.pop("law", None)) and "random" not in options:
        raise OptionError("Without --random, models are compared by their means. Leave out --law.")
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
    data = clsebayes.read_table(file, **reader)
    fits, unused = {}, set[str]().union(*by_name.values())
    for label, statement in stated.items():
        try:
            model = build(statement)
            unused -= set(model.names)
            for key, values in by_name.items():
                options[key] = {name: x for name, x in values.items() if name in model.names}
            fitted = clsebayes.fit(model, data, **options)
            fits[label] = clsebayes.refit(fitted, law) if law else fitted
        except ClseBayesError as error:
            raise type(error)(f"{label}: {error}") from error
    if unused:
        raise OptionError(f"No model has a parameter {min(unused)!r}.")
    terminal.show(clsebayes.compare_models(fits, **ranking).summary())
