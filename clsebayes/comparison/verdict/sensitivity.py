"""The intervals that would hold without an assumption that the data can hardly test."""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
from clsebayes.estimation.groups.differences import differences
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit
from clsebayes.fitting.single import solve
from clsebayes.inference import profiles
from clsebayes.inference.wald import critical_value
from clsebayes.models.groupings import as_option
from clsebayes.models.model import Model
from clsebayes.models.wrappers import state_space, with_ar_errors

_MOST_PROFILED = 8


class Alternative(NamedTuple):
    """The fit of a wider model: how it was made, its intervals, and why it has none."""

    assumption: str
    fitted: str
    intervals: Mapping[str, Interval]
    reason: str = ""


def alternatives(runner: Runner, main: Solution) -> Iterator[Alternative]:
    """Yield the QLE of each wider model that applies to the main fit."""

    def refit(assumption: str, wrapper: Callable[..., Model] | None, **changes: Any) -> Alternative:
        fitted = f"{wrapper.__name__}(model)" if wrapper else f"random={changes['random']!r}"
        if work(main) > MOST_WORK:
            return Alternative(assumption, fitted, {}, "The data are too large to refit unasked.")
        settings = runner.settings
        start = {name: main.values[name] for name in runner.names if name in main.model.names}
        options = replace(settings.fitting("qle"), start=start, **changes)
        profiled = wrapper is not None and not main.random and len(runner.names) <= _MOST_PROFILED
        try:
            model = wrapper(settings.model) if wrapper else settings.model
            wider = solve(model, runner.data, "qle", options)
            if not wider.converged:
                return Alternative(assumption, fitted, {}, findings.warnings(wider)[0])
            intervals = dict(_intervals(wider, runner.names, settings.prob, profiled))
        except ClseBayesError as error:
            return Alternative(assumption, fitted, {}, f"{error!s:.400}")
        return Alternative(assumption, fitted + ", profile" * profiled, intervals)

    if own_lags(main) and not (main.problem.gaussian or main.random):
        yield refit("observation error", state_space, dispersion=None)
    if not own_lags(main) and is_ordered(main):
        yield refit("serial errors", with_ar_errors)
    if (differing := differences(main)) is not None:
        groups = main.problem.terms.observations.groups
        option = as_option(differing.random, groups.labels.name if groups else "")
        yield refit("differing groups", None, random=option)


def _intervals(
    wider: Solution, names: Sequence[str], prob: float, profiled: bool
) -> Iterator[tuple[str, Interval]]:
    """Yield those of `names`. To profile the added parameters too would double the work."""
    errors, critical = wider.standard_errors("model"), critical_value(prob, wider.degrees("model"))
    wald = None if profiled else Fit(wider).conf_int(prob, "wald")
    for at, parameter in enumerate(wider.parameters):
        name, centre = parameter.name, (wider.values[parameter.name], errors[at])
        if name in names and wald is not None:
            yield name, Interval(*centre, *wald.loc[name])
        elif name in names and not parameter.candidates and np.isfinite(critical[at]):
            limits = profiles.limits(wider, parameter, float(critical[at]), "model")
            yield name, Interval(*centre, *limits[:2])


def to_dataset(rows: Sequence[Alternative], names: Sequence[str]) -> xr.Dataset:
    """Return the intervals on (assumption, parameter, ci_bound), with NaN where there is none."""
    numbers = np.array([[row.intervals.get(x, [np.nan] * 4) for x in names] for row in rows], float)
    numbers = numbers.reshape(len(rows), len(names), 4)
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        "estimate": (("assumption", "parameter"), numbers[..., 0]),
        "interval": (("assumption", "parameter", "ci_bound"), numbers[..., 2:]),
    }
    for text in ("fitted", "reason", "assumption"):
        variables[text] = ("assumption",), np.array([getattr(row, text) for row in rows], str)
    return xr.Dataset(variables, {"parameter": list(names), "ci_bound": ["lower", "upper"]})
