"""What a fit says of its smooth terms: how much each bends, and its curve."""

from typing import Any

import numpy as np

from clsebayes.errors import OptionError
from clsebayes.estimation.solution import Solution
from clsebayes.graph.record import Recorded
from clsebayes.inference.derived import derive
from clsebayes.models.smooths import spline_of, values_of
from clsebayes.reporting import figures


def facts(solution: Solution) -> dict[str, str]:
    """Return a line on each smooth, by its label."""
    how = "penalised by REML" if solution.problem.penalty else "cut to the smoothest by REML"
    return {
        smooth.label: f"{freedom:.1f} degrees of freedom; {smooth.basis.size} B-splines, {how}"
        for smooth, freedom in solution.freedom.items()
    }


def plot(solution: Solution, prob: float, cov: str | None) -> Any:
    """Do the work of `Fit.plot_smooths`."""
    smooths, terms = solution.model._traits.smooths, solution.problem.terms
    if not smooths:
        raise OptionError("The model has no smooth term, such as s(x).")
    figure, axes = figures.grid(len(smooths), size=(4.2, 3.0))
    rows = terms.observations.time.reported(terms.rows)[0]
    for axis, smooth in zip(axes, smooths, strict=True):
        curve = Recorded.of(spline_of(smooth))
        table = derive(solution, lambda p, d, f=curve: f(p, d), prob, cov, "auto", None, None)
        x = values_of(smooth.term, terms)[0, rows]
        x, order = np.unique(x % smooth.basis.high if smooth.basis.periodic else x, True)
        estimate, _, lower, upper = table.to_numpy()[order].T
        axis.fill_between(x, lower, upper, color=figures.COLOURS[0], alpha=0.2, linewidth=0)
        axis.plot(x, estimate, color=figures.COLOURS[0])
        axis.set_xlabel(figures.literal(smooth.label.rstrip("_")[2:-1]))
        axis.set_ylabel(figures.literal(f"{smooth.label}, with {100 * prob:g}% band"))
    return figure
