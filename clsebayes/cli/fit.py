"""``clsebayes fit``."""

import json
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import clsebayes
from clsebayes.cli import terminal
from clsebayes.cli.commands import NO_RESULT, Given, command, option
from clsebayes.cli.options import FILE, FITTING, MODEL, PROB, READER, REPLICATES, SEED
from clsebayes.errors import OptionError, check_prob, warn
from clsebayes.reporting.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_BACKEND = option("--backend NAME", "numpy; or numba, which speeds up a grid.", default="numpy")


@command(
    FILE,
    option("--method NAME", "qle (default), clse or mle, also with +robust, +grid and so on."),
    statement=MODEL,
    options=[*FITTING, _BACKEND],
    reader=READER,
    interval=[
        option("--cov NAME", "model, hc0 to hc3 or cluster; for mle also opg, robust."),
        option(
            "--kind NAME", "auto (the default), wald, profile, bootstrap, grid, serial or noise."
        ),
        *(PROB, REPLICATES, SEED),
    ],
    shown=[
        option("--checks", "Also print the conditions and residual checks."),
        option("--effects", "Also print each group's values under --random."),
        option("--hidden", "Also print the hidden process under --state-space."),
        option("--json", "Print JSON and nothing else."),
    ],
)
def fit(
    file: str,
    method: str | None,
    statement: Given,
    options: Given,
    reader: Given,
    interval: Given,
    shown: Given,
) -> None:
    """Estimate a model's parameters, with standard errors and intervals.

    clsebayes fit counts.csv --model galton-watson --response count --time year

    clsebayes fit counts.csv --formula 'count ~ r * count[-1]' --start r=1 --variance mu
    """
    from clsebayes.cli.statement import build
    from clsebayes.comparison.methods import parse_method
    from clsebayes.comparison.runner import collected_warnings
    from clsebayes.inference.intervals import PLANNED, SIMULATED

    check_prob(interval["prob"])
    law, fixed = options.pop("law", None), options.pop("fixed", {})
    chosen = parse_method(method or ("qle" if law is None else "mle"))
    if chosen.bayesian:
        raise OptionError(f"For a posterior, use `clsebayes compare --methods {chosen.name}`.")
    if law is not None and chosen.base != "mle":
        raise OptionError(f"--law goes with --method mle: {chosen.base} uses no law.")
    if chosen.base == "ee" and options.keys().isdisjoint({"divisor", "instruments"}):
        raise OptionError("--method ee needs --divisor or --instrument.")
    if "json" in shown and len(shown) > 1:
        raise OptionError(f"--{min(shown)} prints text, so it cannot go with --json.")
    if "effects" in shown and "random" not in options:
        raise OptionError("--effects goes with --random, which names what varies among the groups.")
    for name, named, usual in (("kind", chosen.kind, "wald"), ("cov", chosen.cov, "model")):
        if (
            method
            and (name, chosen.kind) != ("cov", "auto")
            and interval.setdefault(name, named) != named != usual
        ):
            raise OptionError(f"--method {chosen.name} means --{name} {named}. Give only one.")
    if interval.get("kind", "auto") not in SIMULATED + PLANNED:
        interval.pop("seed", None)
        if "replicates" in interval:
            raise OptionError("--replicates goes with --kind auto, bootstrap, grid or serial.")
    model, of_law = build(statement, fixed), {}
    if chosen.base == "mle":
        own = model.names if "model" in statement else statement.get("start", ())
        names = sorted((fixed.keys() & _law_parameters(model, law)) - set(own))
        of_law = {name: fixed.pop(name) for name in names}
        model = build(statement, fixed)

    with collected_warnings() as warned, progress_bar("Fitting"):
        data = clsebayes.read_table(file, **reader)
        options |= {"start": statement.get("start"), "fixed": fixed}
        result = clsebayes.fit(model, data, "clse" if chosen.base == "clse" else "qle", **options)
        if chosen.base == "mle" and result.converged:
            warned.clear()
            limit = {name: options[name] for name in options.keys() & {"max_iter"}}
            result = clsebayes.refit(result, law, fixed=of_law, **limit)
        summary = result.summary(**interval)
    notes = terminal.respelt(summary.notes, warned)
    if "json" in shown:
        print(json.dumps(_as_json(result, summary.table), indent=2, allow_nan=False))
        for note in notes:
            terminal.tell(f"Note: {note}")
    else:
        terminal.show(replace(summary, notes=notes))
    for sentence in warned:
        warn(sentence)
    if not result.converged:
        raise SystemExit(NO_RESULT)
    if "effects" in shown:
        terminal.show(f"\n{result.group_effects.to_string(float_format='{:.5g}'.format)}")
    if "hidden" in shown:
        terminal.show(f"\n{result.states.to_string(float_format='{:.5g}'.format)}")
    if "checks" in shown:
        terminal.show(f"\n{result.conditions()}\n\n{result.checks()}")


def _law_parameters(model: "clsebayes.Model", law: str | None) -> set[str]:
    """Return the names of the law's own parameters, or of all laws that "auto" may choose."""
    from clsebayes.models.distributions.laws import general_laws

    laws = (model.laws or general_laws(model._structure)) if law == "auto" else (model.law(law),)
    return {parameter.name for choice in laws for parameter in choice.parameters}


def _as_json(result: "clsebayes.Fit", table: "pd.DataFrame") -> Given:
    numbers = table.loc[list(result.names), ["estimate", "se", "lower", "upper"]]
    known = (numbers.abs() < math.inf) & result.converged
    return {
        "method": result.method,
        "nobs": result.nobs,
        "converged": result.converged,
        "parameters": numbers.astype(object).where(known, None).to_dict("index"),
    }
