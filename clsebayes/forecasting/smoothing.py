"""`Fit.states`: the hidden process given all the observations, as a table and as a plot."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.data.series.observations import Observations
from clsebayes.data.time.index import Rows, TimeIndex
from clsebayes.errors import OptionError, check_prob, suggestion
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.solution import Solution
from clsebayes.models.traits import Smoothed
from clsebayes.reporting import figures

_MOST_PATHS = 12


def has_states(solution: Solution) -> bool:
    """Say whether the model has a hidden process."""
    return solution.model._traits.smoother is not None


@np.errstate(all="ignore")
def _smooth(solution: Solution) -> Smoothed:
    smoother = solution.model._traits.smoother
    if smoother is None:
        raise OptionError(
            f"{solution.model.name} has no hidden process to estimate. Fit "
            "cb.models.state_space(model) / --state-space for one, or see `fitted` for the "
            "conditional mean."
        )
    require_convergence(solution, "hidden process")
    return smoother(solution.trace(), solution.problem.terms)


def table(solution: Solution) -> pd.DataFrame:
    """Do the work of `Fit.states`."""
    smoothed, labels = _smooth(solution), _every_step(solution).labels
    return pd.DataFrame({"estimate": smoothed.mean, "se": smoothed.sd}, labels[smoothed.rows])


def _every_step(solution: Solution) -> Observations:
    """Return the data, with a row for each absent time that the filter runs through."""
    terms = solution.problem.terms
    return terms.timeline.observations if terms.timeline else terms.observations


def plot(solution: Solution, prob: float, groups: Any) -> Any:
    """Draw the observations, and the hidden process with its band, in the units of the data."""
    check_prob(prob)
    found, model, observations = _smooth(solution), solution.model, _every_step(solution)
    times = observations.time.axis[found.rows]
    time = figures.drawable(times, observations.step[found.rows])
    half = special.ndtri((1 + prob) / 2) * found.sd
    curves = found.mean + np.outer((-1, 0, 1), half)
    if model.transform is not None and model.inverse is not None:
        curves = model.inverse(curves)
    counts = observations.columns[model.response[0]][0, found.rows]
    if model.nonnegative:
        curves = np.maximum(curves, 0.0)

    path, colour = observations.path[found.rows], figures.COLOURS[0]
    paths = np.unique(path)
    shown = paths[:_MOST_PATHS] if groups is None else _named(observations.time, paths, groups)
    figure, axes = figures.grid(len(shown), size=(7.5, 3.2) if len(shown) == 1 else (3.4, 2.6))
    seen = "observed" if found.reporting == 1 else f"observed / {found.reporting:g}"
    for axis, each in zip(axes, shown, strict=True):
        own = np.flatnonzero(path == each)
        breaks = np.flatnonzero(found.run[own] == 0)[1:]
        x = np.insert(time[own], breaks, time[own][breaks])
        lower, middle, upper = np.insert(curves[:, own], breaks, np.nan, axis=1)
        label = f"{100 * prob:g}% band, given the parameters"
        axis.fill_between(x, lower, upper, color=colour, alpha=0.2, lw=0, label=label)
        axis.plot(x, middle, color=colour, linewidth=1.2, label="hidden process")
        size = 4 if len(own) < 300 else 1.5
        axis.plot(time[own], counts[own] / found.reporting, "k.", ms=size, label=seen)
        axis.set_xlabel(figures.literal(times.name or "time"))
        axis.set_ylabel(figures.literal(observations.sources[model.response[0]]))
        if observations.groups and len(paths) > 1:
            axis.set_title(figures.literal(observations.groups.labels[each]), fontsize="medium")
        if np.nanmin(lower) > 0 and np.nanmax(middle) > 1000 * np.nanmin(middle):
            axis.set_yscale("log")
    if groups is None and len(shown) < len(paths):
        figure.supxlabel(f"The first {len(shown)} of {len(paths):,} groups", fontsize="small")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _named(time: TimeIndex, paths: Rows, groups: Any) -> Rows:
    """Return the paths of the groups with these labels."""
    if time.groups is None:
        raise OptionError("These data have no groups to choose from. Leave groups out.")
    known = dict(zip(map(str, time.groups.labels[paths]), paths, strict=True))
    wanted = [str(each) for each in (groups if pd.api.types.is_list_like(groups) else [groups])]
    for each in wanted or [""]:
        if each not in known:
            raise OptionError(f"There is no group {each!r:.80}. {suggestion(each, known)}")
    return np.array([known[each] for each in wanted])
