"""``clsebayes fit``."""

import json
import math
import warnings
from dataclasses import replace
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
)
from clsebayes.cli.status import NO_RESULT
from clsebayes.errors import ClseBayesWarning, OptionError, check_prob
from clsebayes.reporting.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

    from clsebayes.fitting.result import Fit
    from clsebayes.models.model import Model


def fit(
    file: Annotated[
        str,
        argument("FILE", "A text table or workbook, or - for standard input."),
    ],
    statement: ModelOptions,
    fitting: FitOptions,
    reader: ReaderOptions,
    method: Annotated[
        Text,
        option(None, "NAME", "qle (default), clse or mle, also with +robust, +grid and so on."),
    ] = None,
    cov: Annotated[
        Text,
        option(None, "NAME", "model (default), hc0 to hc3 or cluster; for mle also opg, robust."),
    ] = None,
    kind: Annotated[
        Text, option(None, "NAME", "wald (the default), profile, bootstrap, grid or serial.")
    ] = None,
    prob: Prob = 0.95,
    replicates: Replicates = None,
    seed: Seed = None,
    backend: Annotated[
        str, option(None, "NAME", "numpy; or numba, which compiles once and speeds up a grid.")
    ] = "numpy",
    checks: Annotated[
        bool, option(None, None, "Also print the conditions and residual checks.", "--checks")
    ] = False,
    effects: Annotated[
        bool, option(None, None, "Also print each group's values under --random.", "--effects")
    ] = False,
    hidden: Annotated[
        bool, option(None, None, "Also print the hidden process under --state-space.", "--hidden")
    ] = False,
    as_json: Annotated[bool, option(None, None, "Print JSON and nothing else.", "--json")] = False,
) -> None:
    """Estimate a model's parameters, with standard errors and intervals.

    clsebayes fit counts.csv --model galton-watson --response count --time year

    clsebayes fit counts.csv --formula 'count ~ r * count[-1]' --start r=1 --variance mu
    """
    from clsebayes.comparison.methods import parse_method
    from clsebayes.comparison.runner import collected_warnings
    from clsebayes.inference.intervals import SIMULATED

    check_prob(prob)
    chosen = parse_method(method or ("qle" if fitting.law is None else "mle"))
    if chosen.bayesian:
        raise OptionError(f"For a posterior, use `clsebayes compare --methods {chosen.name}`.")
    if fitting.law is not None and chosen.base != "mle":
        raise OptionError(f"--law goes with --method mle: {chosen.base} uses no law.")
    if (checks or effects or hidden) and as_json:
        flag = "--checks" if checks else "--effects" if effects else "--hidden"
        raise OptionError(f"{flag} prints text, so it cannot go with --json.")
    if effects and not fitting.random:
        raise OptionError("--effects goes with --random, which names what varies among the groups.")
    kind, cov = kind or chosen.kind, cov or chosen.cov
    interval: dict[str, Any] = {"cov": cov}
    if kind in SIMULATED:
        interval |= {"seed": seed} | ({} if replicates is None else {"replicates": replicates})
    arguments = fitting.arguments(statement)
    fixed = arguments.pop("fixed", {})
    model = statement.build(fixed)
    refitting: dict[str, Any] = {"law": fitting.law}
    if chosen.base == "mle":
        if fitting.max_iter is not None:
            refitting["max_iter"] = fitting.max_iter
        own = model.names if statement.model else statement.starts()
        if of_law := (fixed.keys() & _law_parameters(model, fitting.law)) - set(own):
            refitting["fixed"] = {name: fixed.pop(name) for name in sorted(of_law)}
            model = statement.build(fixed)
    if chosen.base == "ee" and not arguments.keys() & {"divisor", "instruments"}:
        raise OptionError("--method ee needs --divisor or --instrument.")

    with collected_warnings() as warned, progress_bar("Fitting"):
        estimator = "clse" if chosen.base == "clse" else "qle"
        result = clsebayes.fit(
            model, reader.read(file), estimator, fixed=fixed or None, backend=backend, **arguments
        )
        if chosen.base == "mle" and result.converged:
            warned.clear()
            result = clsebayes.refit(result, **refitting)
        summary = result.summary(prob, kind, **interval)
    # A warning is printed once, on standard error, where it is seen even if the table is piped.
    notes = [terminal.in_command_terms(each) for each in summary.notes if each not in warned]
    if as_json:
        print(json.dumps(_as_json(result, summary.table), indent=2, allow_nan=False))
        for note in notes:
            terminal.tell(f"Note: {note}")
    else:
        terminal.show(replace(summary, notes=tuple(notes)))
    for sentence in warned:
        warnings.warn(sentence, ClseBayesWarning, stacklevel=1)
    if not result.converged:
        raise SystemExit(NO_RESULT)
    if effects:
        terminal.show(f"\n{result.group_effects.to_string(float_format='{:.5g}'.format)}")
    if hidden:
        terminal.show(f"\n{result.states.to_string(float_format='{:.5g}'.format)}")
    if checks:
        terminal.show(f"\n{result.conditions()}\n\n{result.checks()}")


def _law_parameters(model: "Model", law: Text) -> set[str]:
    """Return the names of the law's own parameters, or of all laws that "auto" may choose."""
    from clsebayes.models.distributions.laws import general_laws

    laws = (model.laws or general_laws(model._structure)) if law == "auto" else (model.law(law),)
    return {parameter.name for each in laws for parameter in each.parameters}


def _as_json(result: "Fit", table: "pd.DataFrame") -> dict[str, Any]:
    def value(name: str, column: str) -> float | None:
        found = float(table.loc[name, column])
        return found if result.converged and math.isfinite(found) else None

    return {
        "method": result.method,
        "nobs": result.nobs,
        "converged": result.converged,
        "parameters": {
            name: {column: value(name, column) for column in ("estimate", "se", "lower", "upper")}
            for name in result.names
        },
    }
