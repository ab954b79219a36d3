"""For a check that fails, the fit that mends it. One is offered only if it has run and helps."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from clsebayes.comparison.runner import Runner
from clsebayes.diagnostics import checks
from clsebayes.diagnostics.checks import Check
from clsebayes.diagnostics.coverage import MOST_WORK, work
from clsebayes.errors import ClseBayesError
from clsebayes.estimation.groups.differences import differences
from clsebayes.estimation.likelihood.refitting import refit_quietly
from clsebayes.estimation.residuals import mean_reach
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit
from clsebayes.fitting.single import solve
from clsebayes.graph.operations import s
from clsebayes.graph.scope import Past
from clsebayes.models.extending import with_terms
from clsebayes.models.lower import fill, in_restarted_form
from clsebayes.models.model import Model
from clsebayes.models.parts.named import Autoregression

_MOST_TRIED = 3
_DRIFTS = (checks.SERIAL, checks.LAGS, checks.TREND, checks.SEASON, "mean against fitted")
"""The marks that noise in a process leaves on differential equations run from the start."""


class Remedy(NamedTuple):
    """A change that mends a fault: what it is, the `Fit` with it, and the options that it needs.

    ``cb.compare(remedy.fit.model, data, **remedy.options)`` goes on from it.
    """

    change: str
    fit: Fit
    options: Mapping[str, Any]


def remedies(runner: Runner, main: Solution, failed: list[Check]) -> dict[str, Remedy]:
    """Return by the label of a check its remedy, for the clearest few that have one."""
    found = {}
    for check in failed[:_MOST_TRIED] if work(main) <= MOST_WORK else ():
        try:
            for change, solution, options in _tried(runner, main, check):
                if solution.converged and (solution.law or _helps(solution, check)):
                    found[check.label] = Remedy(change, Fit(solution), options)
                    break
        except ClseBayesError:
            continue
    return found


def _helps(solution: Solution, check: Check) -> bool:
    """Say whether the check now passes, or its evidence has at least halved."""
    again = [x for x in checks.run_checks(solution, 0.05) if x.label == check.label and x.fails]
    return not again or again[0].score.p_value > np.sqrt(check.score.p_value)


def _tried(
    runner: Runner, main: Solution, check: Check
) -> Iterator[tuple[str, Solution, dict[str, Any]]]:
    model, detail = runner.settings.model, check.detail

    def fitted(other: Model, **options: Any) -> Solution:
        start = {name: main.values[name] for name in other.names if name in main.names}
        stated = replace(runner.settings.fitting("qle"), start=start, max_iter=60, **options)
        return solve(other, runner.data, "qle", stated)

    def adding(change: str, **terms: Callable[[Past], Any]) -> tuple[str, Solution, dict[str, Any]]:
        return change, fitted(with_terms(model, terms)), {}

    if check.kind == checks.GROUPS and (differing := differences(main)):
        option = differing.option(main)
        yield f"with random={option!r}", fitted(model, random=option), {"random": option}
    elif check.kind == checks.OUTLIERS:
        dropped = detail[:, None] + np.arange(mean_reach(main) + 1)  # and the rows that read them
        kept = ~np.isin(np.arange(len(main.problem.terms)), dropped)[None, :, None]
        yield (
            "without those rows",
            Solution.of(main.repeat(main.criterion.problem.restrict(kept), 1)),
            {},
        )
    elif check.kind == checks.CENSORING:
        yield (
            f"under law={detail!r}",
            refit_quietly(main, model.law(detail), None, None, 100),
            {"law": detail},
        )
    elif check.kind in _DRIFTS and (again := in_restarted_form(model)) is not None:
        held = {
            x: y
            for x, y in (runner.settings.fitting("qle").fixed or {}).items()
            if x in again.names
        }
        yield "restarted at each observation", fitted(again, fixed=held), {}
    elif len(model.response) > 1:
        return
    elif check.kind == checks.TREND:
        yield adding("with a smooth trend, s(step),", **{"s(step)": lambda d: s(d.step)})
    elif check.kind == checks.SEASON:
        angle = 2 * np.pi / detail
        yield adding(
            f"with the sine and cosine of 2 * pi * step / {detail:.4g}",
            sine=lambda d: np.sin(angle * d.step),
            cosine=lambda d: np.cos(angle * d.step),
        )
    elif check.kind in (checks.NEXT_LAG, checks.SERIAL, checks.LAGS):
        [name], lag, errors = model.response, mean_reach(main) + 1, model._traits.parts.errors
        if check.kind != checks.SERIAL and lag > 1 and not errors:
            source = main.problem.terms.observations.sources[name]
            yield adding(
                f"with a term in {source}[-{lag}]", **{f"lag{lag}": lambda d: d[name][-lag]}
            )
        for order in np.arange(1, 3) + (errors.order if errors else 0):
            longer = replace(errors, order=int(order)) if errors else Autoregression(int(order))
            yield f"with_ar_errors(model, {order})", fitted(fill(model, errors=longer)), {}
