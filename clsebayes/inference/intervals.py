"""Confidence intervals for each parameter of a fit."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import ClseBayesWarning, check_choice, check_prob
from clsebayes.estimation import findings
from clsebayes.estimation.flags import (
    ON_LOWER,
    ON_UPPER,
    SEARCHED,
    UNBOUNDED,
    UNDETERMINED,
    flags_of,
)
from clsebayes.estimation.likelihood import sources
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution
from clsebayes.inference import bootstrap, profiles, serial, thresholds
from clsebayes.inference.grid import inversion, targets
from clsebayes.inference.rerunning import check_replicates
from clsebayes.inference.spreads import spread_limits
from clsebayes.inference.wald import critical_value
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.refusals import Feature

KINDS = ("wald", "profile", "bootstrap", "grid", "serial")
SIMULATED = ("bootstrap", "grid", "serial")
"""The kinds that take `replicates` and a `seed`."""
REPLICATES = 999

_IRREGULAR = (ON_LOWER, ON_UPPER, UNBOUNDED)
_WORDS = {
    "wald": "Wald",
    "bootstrap": "studentised bootstrap",
    "grid": "grid bootstrap",
    "serial": "allowing for serial dependence",
}


def conf_int(
    solution: Solution,
    prob: float,
    kind: str,
    cov: str,
    replicates: int = REPLICATES,
    seed: Any = None,
) -> pd.DataFrame:
    """Do the work of `Fit.conf_int`."""
    check_prob(prob)
    check_choice("kind of interval", kind, KINDS)
    if kind in ("grid", "serial"):
        solution.require(Feature.GRID if kind == "grid" else Feature.SERIAL)
    if kind == "serial":
        return _serial(solution, prob, cov, replicates, seed)
    spreads = spread_limits(solution, prob)
    lowest, highest = np.array([(each.lower, each.upper) for each in solution.parameters]).T
    estimate = solution.estimate
    critical = critical_value(prob, solution.degrees(cov))
    errors, flags = solution.standard_errors(cov), flags_of(solution)
    half = critical * errors
    notes = findings.about_errors(solution, cov)
    if kind == "wald" and sources.rivals(solution):
        notes.append(sources.STEER)
    attrs: Mapping[str, int] = {}
    inverted: Mapping[str, profiles.Limits] = {}
    if kind in SIMULATED:
        check_replicates(replicates, prob)
    if kind == "bootstrap":
        if any(not flag and error > 0 for flag, error in zip(flags.values(), errors, strict=True)):
            half, attrs, said = _bootstrap(solution, prob, cov, replicates, seed)
            notes += said
    elif kind == "grid" and (wanted := targets.parameters(solution, cov)):
        inverted, attrs, account = inversion.invert(solution, wanted, prob, cov, replicates, seed)
        notes.append(account)
    lower, upper = np.maximum(estimate - half, lowest), np.minimum(estimate + half, highest)

    for index, each in enumerate(solution.parameters):
        flag = flags[each.name]
        if each.name in spreads:
            lower[index], upper[index] = spreads[each.name]
            continue
        if each.name in inverted:
            lower[index], upper[index], said = inverted[each.name]
            notes += said
            if not np.isnan(lower[index]):
                continue
        if flag == SEARCHED:
            found = thresholds.limits(solution, each, prob, cov)
        elif flag in _IRREGULAR or (kind in ("profile", "grid") and not flag):
            if np.isnan(critical[index]) or not (flag or errors[index] > 0):
                continue  # the fit's own notes say why there is no error to build on
            found = profiles.limits(solution, each, float(critical[index]), cov)
            if np.isnan(found.lower):
                notes.append(
                    f"{each.name!r} has no profile in this fit, so it has its Wald interval."
                )
                continue
        else:
            if flag == UNDETERMINED:
                notes.append(f"There is no interval for {each.name!r}, which is {flag}.")
            continue
        lower[index], upper[index] = found.lower, found.upper
        if kind == "grid":
            notes.append(f"{each.name!r} has its profile interval, as the grid gives it none.")
        elif flag and kind != "profile":
            notes.append(
                f"{each.name!r} is {flag.replace('on ', 'on its ')}, where a "
                f"{kind.replace('wald', 'Wald')} interval does not hold, so it has its profile "
                "interval."
            )
        notes += found.notes
    if not solution.converged:
        notes = findings.warnings(solution)
    table = pd.DataFrame({"lower": lower, "upper": upper}, index=solution.index)
    table.attrs = {**attrs, "notes": tuple(notes)}
    return table


def _serial(solution: Solution, prob: float, cov: str, replicates: int, seed: Any) -> pd.DataFrame:
    """Return intervals that span those of the stated model and of one with a longer memory."""
    flags = flags_of(solution)
    free = [x for x in solution.parameters if x.name in solution.problem.mean_names]
    free = [x for x in free if solution.converged and not flags[x.name]]
    names = [each.name for each in free]
    wider = serial.limits(solution, names, prob) if names else None
    kind = "grid" if own_lags(solution) else "wald"
    table = conf_int(solution, prob, kind, cov, replicates, seed)
    if wider:
        lower, upper = np.clip(wider[0], *np.array([(x.lower, x.upper) for x in free]).T)
        table.loc[names, "lower"] = np.fmin(table.loc[names, "lower"], lower)
        table.loc[names, "upper"] = np.fmax(table.loc[names, "upper"], upper)
        note = f"The serial intervals are {_WORDS[kind]} intervals, widened to allow {wider[1]}."
        table.attrs["notes"] += (note,)
    return table


def _bootstrap(
    solution: Solution, prob: float, cov: str, replicates: int, seed: Any
) -> tuple[Array, dict[str, int], list[str]]:
    found = bootstrap.rerun(solution, cov, replicates, seed)
    half = bootstrap.half_widths(solution, found, prob, cov)
    counts, sentence = bootstrap.account(found)
    spreads = solution.random.spread_names if solution.random else ()
    regular = (solution.standard_errors(cov) > 0) & [
        not (flag or name in spreads) for name, flag in flags_of(solution).items()
    ]
    lost = np.isnan(half) & regular
    if endless := list(solution.index[np.isinf(half) & regular]):
        sentence += (
            f" Too many replicates have no standard error for {', '.join(map(repr, endless))} to "
            "set it a limit: use kind='profile'."
        )
    if lost.any():
        sentence += " That is too few for an interval: raise replicates, or use kind='profile'."
    elif counts["failed"] > 0.1 * replicates:
        sentence += " With so many failures they may be too narrow: compare kind='profile'."
    if lost.any() or counts["failed"] > 0.1 * replicates:
        warnings.warn(sentence, ClseBayesWarning, stacklevel=4)
    return half, counts, [sentence]


def describe(solution: Solution, prob: float, kind: str, cov: str) -> str:
    """Say in a few words what the intervals of `conf_int` are."""
    how = _WORDS.get(kind) or f"profile of the {solution.smooth.statistic(cov)}"
    text = f"{100 * prob:g}% {how}, {cov} covariance"
    degrees = solution.degrees_of_freedom(cov)
    if np.isfinite(degrees) and kind not in SIMULATED:
        count = "Satterthwaite's" if solution.precision.satterthwaite(cov) else f"{degrees:,.0f}"
        text += f", t with {count} degrees of freedom"
    return text + "; the spreads by their profile" * bool(solution.random)
