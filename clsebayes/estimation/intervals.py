"""Confidence intervals for each parameter of a fit."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.errors import ClseBayesWarning, check_choice, check_prob
from clsebayes.estimation import bootstrap, findings, profiles, thresholds
from clsebayes.models.terms import Array

if TYPE_CHECKING:
    from clsebayes.estimation.result import Fit

KINDS = ("wald", "profile", "bootstrap")
REPLICATES = 999

_IRREGULAR = (findings.ON_LOWER, findings.ON_UPPER, findings.UNBOUNDED)


def critical_value(prob: float, degrees_of_freedom: Any) -> Any:
    """Return the two-sided quantile of Student's t, or of the normal law at infinite degrees."""
    tail = (1 + prob) / 2
    finite = np.where(np.isinf(degrees_of_freedom), 1.0, degrees_of_freedom)
    return np.where(
        np.isinf(degrees_of_freedom), special.ndtri(tail), special.stdtrit(finite, tail)
    )


def wald_limits(
    estimate: Array, error: Array, degrees_of_freedom: Any, prob: float, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return estimate -+ t error, cut at the parameters' bounds."""
    half = critical_value(prob, degrees_of_freedom) * error
    return np.maximum(estimate - half, bounds[0]), np.minimum(estimate + half, bounds[1])


def conf_int(
    fit: "Fit", prob: float, kind: str, cov: str, replicates: int = REPLICATES, seed: Any = None
) -> pd.DataFrame:
    """Do the work of `Fit.conf_int`."""
    check_prob(prob)
    check_choice("kind of interval", kind, KINDS)
    lowest, highest = np.array([(each.lower, each.upper) for each in fit._parameters]).T
    estimate = np.array([fit._values[name] for name in fit.names])
    critical = float(critical_value(prob, fit.degrees_of_freedom(cov)))
    errors, flags = fit._standard_errors(cov), findings.flags(fit)
    half = critical * errors
    notes: list[str] = []
    attrs: dict[str, int] = {}
    if kind == "bootstrap":
        bootstrap.check_replicates(replicates, prob)
        if any(not flag and error > 0 for flag, error in zip(flags.values(), errors, strict=True)):
            half, attrs, notes = _bootstrap(fit, prob, cov, replicates, seed)
    lower, upper = np.maximum(estimate - half, lowest), np.minimum(estimate + half, highest)

    for index, each in enumerate(fit._parameters):
        flag = flags[each.name]
        if flag == findings.SEARCHED:
            found = thresholds.limits(fit, each, prob, cov)
        elif flag in _IRREGULAR or (kind == "profile" and not flag):
            if np.isnan(critical) or not (flag or errors[index] > 0):
                continue  # the fit's own notes say why there is no error to build on
            found = profiles.limits(fit, each, critical, cov)
        else:
            if flag == findings.UNDETERMINED:
                notes.append(f"There is no interval for {each.name!r}, which is {flag}.")
            continue
        lower[index], upper[index] = found.lower, found.upper
        if flag and kind != "profile":
            notes.append(
                f"{each.name!r} is {flag.replace('on ', 'on its ')}, where a "
                f"{kind.replace('wald', 'Wald')} interval does not hold, so it has its profile "
                "interval."
            )
        notes += found.notes
    if not fit.converged:
        notes = findings.warnings(fit)
    table = pd.DataFrame({"lower": lower, "upper": upper}, index=fit._index)
    table.attrs = {**attrs, "notes": tuple(notes)}
    return table


def _bootstrap(
    fit: "Fit", prob: float, cov: str, replicates: int, seed: Any
) -> tuple[Array, dict[str, int], list[str]]:
    found = bootstrap.rerun(fit, cov, replicates, seed)
    half = bootstrap.half_widths(fit, found, prob, cov)
    counts, sentence = bootstrap.account(found)
    regular = (fit._standard_errors(cov) > 0) & (fit.flags == "").to_numpy()
    lost = np.isnan(half) & regular
    if endless := list(fit._index[np.isinf(half) & regular]):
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


def describe(fit: "Fit", prob: float, kind: str, cov: str) -> str:
    """Say in a few words what the intervals of `conf_int` are."""
    how = {"profile": f"profile of the {profiles.basis(fit, cov)}", "wald": "Wald"}
    text = f"{100 * prob:g}% {how.get(kind, 'studentised bootstrap')}, {cov} covariance"
    degrees = fit.degrees_of_freedom(cov)
    if np.isfinite(degrees) and kind != "bootstrap":
        text += f", t with {degrees:,.0f} degrees of freedom"
    return text
