"""`Fit.plot_forecast`: the end of the data, and nested bands of what may follow."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np

from clsebayes.data.time.index import STEPS_AHEAD
from clsebayes.errors import check_choice
from clsebayes.estimation.solution import Solution
from clsebayes.forecasting.forecast import Paths
from clsebayes.reporting import figures

_MOST_GROUPS = 12
_LEAST_PAST = 30


def plot(solution: Solution, runs: Iterable[Paths], probs: Sequence[float], groups: Any) -> Any:
    """Return a panel for each response of each of `groups`, or of the first twelve."""
    observations = solution.problem.terms.observations
    if groups is None:
        kept = {run.future.group: run for run in islice(runs, _MOST_GROUPS)}
        shown = list(kept)
    else:
        shown = list(groups) if isinstance(groups, list | range | np.ndarray) else [groups]
        kept = {run.future.group: run for run in runs if run.future.group in shown}
        known = [] if observations.groups is None else [*observations.groups.labels, *kept]
        for label in shown or [""]:
            if label not in kept:
                check_choice("group", label, [each for each in known if each != label])
    responses = list(enumerate(solution.model.response))
    count = len(shown) * len(responses)
    figure, axes = figures.grid(count, size=(6.5, 3.5) if count == 1 else (3.6, 2.6))
    panels = ((label, *each) for label in shown for each in responses)
    for axis, (label, index, name) in zip(axes, panels, strict=True):
        future, drawn = kept[label].future, kept[label].drawn[index]
        rows = np.flatnonzero(observations.path == future.path)
        rows = rows[~np.isnan(observations.columns[name][0, rows])]
        rows = rows[-max(_LEAST_PAST, 3 * len(future.axis)) :]
        steps = observations.step[rows] - observations.step[rows].max(initial=0)
        past = figures.drawable(observations.time.axis[rows], steps)
        ahead = figures.drawable(future.axis, np.arange(1, len(future.axis) + 1))
        if future.axis.name == STEPS_AHEAD:
            past = steps
        _fan(axis, past, observations.columns[name][0, rows], ahead, drawn, sorted(probs))
        axis.set_xlabel(figures.literal(future.axis.name or "time"))
        axis.set_ylabel(figures.literal(observations.sources[name]))
        if observations.groups is not None:
            axis.set_title(figures.literal(f"{observations.groups.labels.name} {label}"), size=10)
        if ahead.dtype.kind == "M":
            axis.tick_params(axis="x", labelrotation=30)
    key = axes[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside upper center", ncols=len(key[0]), frameon=False, fontsize=8)
    return figure


def _fan(axis: Any, past: Any, seen: Any, ahead: Any, drawn: Any, probs: Sequence[float]) -> None:
    from matplotlib.colors import to_rgb

    blue = figures.COLOURS[0]
    line = "-" if (past[1:] > past[:-1]).all() else ""
    axis.plot(past, seen, f".{line}", color="0.2", linewidth=0.7, label="observed")
    order = np.argsort(ahead, kind="stable")
    ahead, drawn = ahead[order], drawn[:, order]
    for prob, depth in zip(probs[::-1], np.linspace(0.2, 0.6, len(probs)), strict=True):
        ends = np.quantile(drawn, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf")
        look = {"color": 1 - depth * (1 - np.array(to_rgb(blue))), "label": f"{100 * prob:g}%"}
        if len(ahead) > 1:
            axis.fill_between(ahead, *ends, linewidth=0, **look)
        else:
            axis.vlines(ahead, *ends, linewidth=7, **look)
    middle = np.quantile(drawn, 0.5, axis=0, method="inverted_cdf")
    axis.plot(ahead, middle, color=blue, marker="_" * (len(ahead) == 1), label="median")
