"""The intervals that would hold without an assumption that the data can hardly test."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from clsebayes.comparison.pairs import Interval
from clsebayes.comparison.runner import Runner
from clsebayes.diagnostics.checks import is_ordered
from clsebayes.diagnostics.coverage import MOST_WORK, work
from clsebayes.errors import ClseBayesError, OptionError
from clsebayes.estimation.groups.differences import differences
from clsebayes.estimation.residuals import own_lags
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit
from clsebayes.fitting.single import solve
from clsebayes.inference import noise
from clsebayes.models.model import Model
from clsebayes.models.wrappers import with_ar_errors

_MOST_PROFILED = 8


class Alternative(NamedTuple):
    """The fit of a wider model: how it was made, its intervals, and why it has none."""

    assumption: str
    fitted: str
    intervals: Mapping[str, Interval]
    reason: str = ""


def alternatives(runner: Runner, main: Solution) -> Iterator[Alternative]:
    """Yield the QLE of each wider model that applies to the main fit."""
    settings, names = runner.settings, runner.names

    def noisy() -> dict[str, Interval]:
        wider, limits = noise.hidden(main).solution, Fit(main).conf_int(settings.prob, "noise")
        errors = dict(zip(wider.names, wider.standard_errors("model"), strict=True))
        return {
            x: Interval(wider.values[x], errors[x], *limits.loc[x]) for x in names if x in errors
        }

    def refit(wrapper: Callable[[Model], Model], kind: str, **changes: Any) -> dict[str, Interval]:
        start = {name: main.values[name] for name in names if name in main.model.names}
        options = replace(settings.fitting("qle"), start=start, **changes)
        wider = Fit(solve(wrapper(settings.model), runner.data, "qle", options))
        if not wider.converged:
            raise OptionError(wider.notes[0])
        rows = zip(
            wider.params, wider.se(), wider.conf_int(settings.prob, kind).to_numpy(), strict=True
        )
        return {
            x: Interval(*row[:2], *row[2])
            for x, row in zip(wider.names, rows, strict=True)
            if x in names
        }

    wanted: dict[str, tuple[str, Callable[[], dict[str, Interval]]]] = {}
    if own_lags(main) and not (main.problem.gaussian or main.random):
        wanted["observation error"] = "state_space(model), profile, spanning the default", noisy
    if not own_lags(main) and is_ordered(main):
        kind = "profile" if len(names) <= _MOST_PROFILED and not main.random else "wald"
        wanted["serial errors"] = (
            f"with_ar_errors(model), {kind}",
            partial(refit, with_ar_errors, kind),
        )
    if (differing := differences(main)) is not None:
        option = differing.option(main)
        wanted["differing groups"] = (
            f"random={option!r}",
            partial(refit, lambda x: x, "wald", random=option),
        )
    for assumption, (fitted, intervals) in wanted.items():
        try:
            if work(main) > MOST_WORK or (intervals is noisy and len(names) > _MOST_PROFILED):
                raise OptionError("The data are too large to refit unasked.")
            yield Alternative(assumption, fitted, intervals())
        except ClseBayesError as error:
            yield Alternative(assumption, fitted, {}, f"{error!s:.400}")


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
