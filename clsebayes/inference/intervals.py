"""Confidence intervals for each parameter of a fit."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError, check_choice, check_prob, warn
from clsebayes.estimation import findings
from clsebayes.estimation.flags import (
    ON_LOWER,
    ON_UPPER,
    SEARCHED,
    UNBOUNDED,
    UNDETERMINED,
    flags_of,
)
from clsebayes.estimation.groups import remarks
from clsebayes.estimation.likelihood import sources
from clsebayes.estimation.problem import bounds_of
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.starting.roles import roles_of
from clsebayes.inference import bootstrap, default, noise, profiles, serial, thresholds
from clsebayes.inference.grid import inversion, targets
from clsebayes.inference.rerunning import check_replicates
from clsebayes.inference.spreads import spread_limits
from clsebayes.inference.wald import critical_value
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.refusals import Feature
from clsebayes.reporting.text import listed

KINDS = ("auto", "wald", "profile", "bootstrap", "grid", "serial", "noise")
SIMULATED = ("bootstrap", "grid", "serial")
"""The kinds that take `replicates` and a `seed`."""
PLANNED = ("auto", "noise")
"""The kinds that choose their own covariance, and simulate if the data call for it."""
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
    cov: str | None,
    replicates: int | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Do the work of `Fit.conf_int`. The table's attributes say which intervals it has."""
    check_prob(prob)
    check_choice("kind of interval", kind, KINDS)
    if kind == "auto":
        return _by_plan(solution, prob, cov, replicates, 0 if seed is None else seed)
    if kind == "noise":
        return _noisy(solution, prob, _by_plan(solution, prob, cov, replicates, seed or 0))
    if kind in ("grid", "serial"):
        solution.require(Feature.GRID if kind == "grid" else Feature.SERIAL)
    options = cov or "model", REPLICATES if replicates is None else replicates, seed
    kinds = dict.fromkeys(solution.named, kind)
    if kind == "serial":
        table = _serial(solution, prob, *options)
    else:
        table = _of_kinds(solution, prob, kinds, *options)
        table.attrs["notes"] += (sources.STEER,) * (
            kind == "wald" and bool(sources.rivals(solution))
        )
    table.attrs |= {
        "kinds": kinds,
        "cov": options[0],
        "name": _name(solution, prob, kinds, options[0]),
    }
    return table


def _by_plan(
    solution: Solution, prob: float, cov: str | None, replicates: int | None, seed: Any
) -> pd.DataFrame:
    plan = default.plan_of(solution, cov)
    source, count = plan.source, paths_for(plan, prob, replicates)
    kinds = {name: plan.kinds.get(name, "wald") for name in source.named}
    affordable = {name: kind if count or kind != "grid" else "wald" for name, kind in kinds.items()}
    table = _of_kinds(source, prob, affordable, plan.cov, count, seed)
    notes, gridded = [plan.account], [name for name in kinds if kinds[name] == "grid"]
    for reason in dict.fromkeys(plan.reasons.values()):
        names = [name for name in plan.reasons if plan.reasons[name] == reason]
        notes.append(
            f"Wald's interval does not hold for {listed([*map(repr, names)], 4)}, because "
            f"{reason}. The {kinds[names[0]]} interval allows for that."
        )
    if gridded and not count:
        table.loc[gridded] = np.nan
        notes.append("It would take minutes here, so it is not run unasked. Give kind='grid'.")
    if gridded and remarks.biased_by_levels(source):
        _follow(source, table, gridded, plan.cov)
    if (bias := bootstrap.bias_beside_smooths(source)).any():
        table[:] = np.clip(table.to_numpy().T - bias, *bounds_of(source.parameters)).T
        notes.append(
            "A smooth biases the coefficient of a lag, so the intervals are moved by that."
        )
    if source.problem.searched and source.converged:
        others, lower, upper = thresholds.span(source, prob, plan.cov)
        table.loc[others, "lower"] = np.minimum(table.loc[others, "lower"], np.fmin(lower, np.inf))
        table.loc[others, "upper"] = np.maximum(table.loc[others, "upper"], np.fmax(upper, -np.inf))
        notes.append("The other intervals span those at every likely value of what was searched.")
    attrs = table.attrs
    table = table if source is solution else table.reindex(solution.index)
    if plan.spanning or not {*solution.names} <= {*source.names}:
        plain = conf_int(solution, prob, "auto", "model", replicates, seed)
        lacking = ~solution.index.isin(source.names) | plan.spanning
        table.loc[lacking, "lower"] = np.fmin(table["lower"], plain["lower"])[lacking]
        table.loc[lacking, "upper"] = np.fmax(table["upper"], plain["upper"])[lacking]
    kinds = {name: kinds.get(name, "wald") for name in solution.named}
    name = _name(source, prob, kinds, plan.cov) + ", of a wider model" * (source is not solution)
    notes = [*filter(None, notes), *attrs["notes"] * (source.converged or source is solution)]
    table.attrs = attrs | {"notes": tuple(notes), "kinds": kinds, "cov": plan.cov, "name": name}
    return table


def _noisy(solution: Solution, prob: float, table: pd.DataFrame) -> pd.DataFrame:
    """Widen the default intervals to span the profiles under `state_space`.

    An omitted lag leaves the same trace, so where noise shows they also span a fit with that lag.
    That fit is linearised, which would tell nothing of a nonlinear mean.
    """
    if solution.random or not own_lags(solution):
        raise OptionError("kind='noise' needs a lagged response, and no random effects.")
    if solution.converged:
        hidden, names = noise.hidden(solution), solution.problem.mean_names
        ends: list[Any] = [table, [hidden.limits(name, prob) for name in solution.names]]
        if hidden.is_noisy and not roles_of(solution.problem).nonlinear:
            with suppress(OptionError):
                further = pd.DataFrame(serial.limits(solution, names, prob)[0].T, names)
                bounds = np.array(bounds_of(solution.parameters))[..., None]
                ends.append(np.clip(further.reindex(solution.names).to_numpy(), *bounds))
        lower, upper = np.array(ends).T
        table["lower"], table["upper"] = np.fmin.reduce(lower, 1), np.fmax.reduce(upper, 1)
    table.attrs["name"] += "; widened to allow for observation error"
    return table


def paths_for(plan: default.Plan, prob: float, replicates: int | None) -> int:
    """Return how many paths the plan's simulations get: enough for `prob`, or none."""
    if replicates is not None:
        return replicates
    return plan.replicates and max(plan.replicates, round(10 / (1 - prob)) - 1)


def _follow(solution: Solution, table: pd.DataFrame, gridded: list[str], cov: str) -> None:
    """Move the intervals of the many levels as the grid has moved the common parameters'."""
    places, covariance = (
        solution.index.get_indexer(gridded),
        np.nan_to_num(solution.covariance(cov)),
    )
    slopes = covariance[:, places] @ np.linalg.pinv(covariance[np.ix_(places, places)])
    ends, others = table.to_numpy(), ~solution.index.isin(gridded)
    centres, halves = ends.mean(axis=1), np.ptp(ends, axis=1) / 2
    errors = np.sqrt(covariance.diagonal())
    given = np.sqrt(np.maximum(1 - np.vecdot(slopes, covariance[:, places]) / errors**2, 0))
    centres = centres + slopes @ (centres - solution.estimate)[places]
    halves = np.hypot(halves * given, np.abs(slopes) @ halves[places])
    lower, upper = np.array([(x.lower, x.upper) for x in solution.parameters]).T
    table.loc[others] = np.clip([centres - halves, centres + halves], lower, upper).T[others]


def _of_kinds(
    solution: Solution, prob: float, kinds: Mapping[str, str], cov: str, replicates: int, seed: Any
) -> pd.DataFrame:
    spreads = spread_limits(solution, prob)
    lowest, highest = np.array([(each.lower, each.upper) for each in solution.parameters]).T
    estimate = solution.estimate
    critical = critical_value(prob, solution.degrees(cov))
    errors, flags = solution.standard_errors(cov), flags_of(solution)
    half = critical * errors
    notes = remarks.about_errors(solution, cov)
    attrs: Mapping[str, int] = {}
    inverted: Mapping[str, profiles.Limits] = {}
    if {*kinds.values()} & {*SIMULATED}:
        check_replicates(replicates, prob)
    if "bootstrap" in kinds.values():
        if any(not flag and error > 0 for flag, error in zip(flags.values(), errors, strict=True)):
            half, attrs, said = _bootstrap(solution, prob, cov, replicates, seed)
            notes += said
    elif "grid" in kinds.values():
        wanted = {x: y for x, y in targets.parameters(solution, cov).items() if kinds[x] == "grid"}
        if wanted:
            inverted, attrs, told = inversion.invert(solution, wanted, prob, cov, replicates, seed)
            notes.append(told)
    lower, upper = np.maximum(estimate - half, lowest), np.minimum(estimate + half, highest)

    for index, each in enumerate(solution.parameters):
        if (kind := kinds.get(each.name)) is None:
            continue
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
    free = [
        x for x in free if solution.converged and x.name in solution.named and not flags[x.name]
    ]
    names = [each.name for each in free]
    wider = serial.limits(solution, names, prob) if names else None
    kind = "grid" if own_lags(solution) and solution.allows(Feature.GRID) else "wald"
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
        warn(sentence)
    return half, counts, [sentence]


def _name(solution: Solution, prob: float, kinds: Mapping[str, str], cov: str) -> str:
    """Say in a few words what the intervals are."""
    parts, distinct = [], dict.fromkeys(kinds.values())
    for kind in distinct:
        how = _WORDS.get(kind) or f"profile of the {solution.smooth.statistic(cov)}"
        names = [name for name in kinds if kinds[name] == kind]
        parts.append(how + f" for {listed(names, 3)}" * (len(distinct) > 1))
    text = f"{100 * prob:g}% {' and '.join(parts)}, {cov} covariance"
    degrees = solution.degrees_of_freedom(cov)
    if np.isfinite(degrees) and distinct.keys() - SIMULATED:
        count = "Satterthwaite's" if solution.precision.satterthwaite(cov) else f"{degrees:,.0f}"
        text += f", t with {count} degrees of freedom"
    return text + "; the spreads by their profile" * bool(solution.random)
