"""The intervals that would hold without an assumption that the data can hardly test."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from clsebayes.comparison.pairs import Interval
from clsebayes.comparison.runner import Runner
from clsebayes.diagnostics.checks import is_ordered
from clsebayes.diagnostics.coverage import MOST_WORK, work
from clsebayes.errors import ClseBayesError
from clsebayes.estimation import findings
from clsebayes.estimation.groups import differences
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.specification import Specification
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.fitting.single import solve
from clsebayes.inference import profiles
from clsebayes.inference.wald import critical_value
from clsebayes.models.wrappers import state_space, with_ar_errors

_MOST_PROFILED = 8


class Alternative(NamedTuple):
    """The fit of a wider model: how it was made, its intervals, and why it has none."""

    assumption: str
    fitted: str
    intervals: Mapping[str, Interval]
    reason: str = ""


def alternatives(runner: Runner, solution: Solution) -> Iterator[Alternative]:
    """Yield the QLE of each wider model that applies to the main fit."""
    options = runner.settings.fitting("qle")
    if solution.random:
        return
    if own_lags(solution) and not solution.problem.gaussian:
        estimated = replace(options, dispersion=None)
        yield _refit(runner, solution, "observation error", state_space, estimated)
    if not own_lags(solution) and is_ordered(solution):
        yield _refit(runner, solution, "serial errors", with_ar_errors, options)
    if (found := differences.differences(solution)) is not None:
        mixed = replace(options, random=[found.name])
        yield _refit(runner, solution, "differing groups", None, mixed)


def _refit(
    runner: Runner, solution: Solution, assumption: str, wrapper: Any, options: Specification
) -> Alternative:
    fitted = f"{wrapper.__name__}(model)" if wrapper else f"random={options.random!r}"
    try:
        model = wrapper(runner.settings.model) if wrapper else runner.settings.model
        if work(solution) > MOST_WORK:
            return Alternative(assumption, fitted, {}, "The data are too large to refit unasked.")
        options = replace(options, start={name: solution.values[name] for name in runner.names})
        wider = Fit(solve(model, runner.data, "qle", options))
        if not wider.converged:
            return Alternative(assumption, fitted, {}, findings.warnings(solution_of(wider))[0])
        prob, errors = runner.settings.prob, wider.se()
        if wrapper and len(runner.names) <= _MOST_PROFILED:
            fitted += ", profile"
            limits = _profiles(solution_of(wider), runner.names, prob)
        else:
            limits = {name: tuple(row) for name, row in wider.conf_int(prob).iterrows()}
    except ClseBayesError as error:
        return Alternative(assumption, fitted, {}, f"{error!s:.400}")
    found = {
        x: Interval(wider.params[x], errors[x], *limits[x]) for x in runner.names if x in limits
    }
    return Alternative(assumption, fitted, found)


def _profiles(solution: Solution, names: Sequence[str], prob: float) -> dict[Any, Any]:
    """Return the profile limits of `names`. Those of the added parameters would double the work."""
    critical = critical_value(prob, solution.degrees("model"))
    return {
        each.name: profiles.limits(solution, each, float(critical[at]), "model")[:2]
        for at, each in enumerate(solution.parameters)
        if each.name in names and not each.candidates and np.isfinite(critical[at])
    }


def to_dataset(found: Sequence[Alternative], names: Sequence[str]) -> xr.Dataset:
    """Return the intervals on (assumption, parameter, ci_bound), with NaN where there is none."""
    blank = Interval(*[np.nan] * 4)
    numbers = np.array([[each.intervals.get(x, blank) for x in names] for each in found], float)
    numbers = numbers.reshape(len(found), len(names), 4)
    both = ("assumption", "parameter")
    return xr.Dataset(
        {
            "estimate": (both, numbers[..., 0]),
            "interval": ((*both, "ci_bound"), numbers[..., 2:]),
            "fitted": ("assumption", np.array([each.fitted for each in found], str)),
            "reason": ("assumption", np.array([each.reason for each in found], str)),
        },
        {
            "assumption": np.array([each.assumption for each in found], str),
            "parameter": list(names),
            "ci_bound": ["lower", "upper"],
        },
    )
