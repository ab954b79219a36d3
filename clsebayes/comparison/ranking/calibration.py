"""`plot_calibration`: whether forecasts put the observations where they said."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from clsebayes.errors import OptionError, check_prob
from clsebayes.reporting import figures


def plot_calibration(scores: xr.Dataset | Mapping[str, xr.Dataset], prob: float = 0.95) -> Any:
    """Draw the distribution of the forecasts' PIT values, and how often central intervals covered.

    Right forecasts follow the diagonal in both. An S shape on the left, or a curve under the
    diagonal on the right, shows forecasts that are too narrow.

    Parameters
    ----------
    scores
        What `leave_future_out` returns, or several of those by label.
    prob
        The probability with which a right forecast's whole curve stays in the grey band.

    Examples
    --------
    >>> import clsebayes as cb
    >>> fit = cb.fit(cb.models.GaltonWatson(), [20, 24, 31, 35, 44, 50, 63, 71, 88, 99])
    >>> len(cb.plot_calibration(cb.leave_future_out(fit, last=4, seed=1)).axes)
    2
    """
    check_prob(prob)
    named: Any = {"": scores} if isinstance(scores, xr.Dataset) else scores
    listed = list(named.values()) if isinstance(named, Mapping) else []
    if not (listed and all(isinstance(each, xr.Dataset) and "pit" in each for each in listed)):
        raise OptionError("Give what leave_future_out returns, or several of those by label.")
    figure, [(left, right)] = figures.panels(1, 2, (3.4, 3.2))
    half, levels = stats.kstwo.ppf(prob, min(x["pit"].size for x in listed)), np.linspace(0, 1)
    for axis in (left, right):
        axis.fill_between(levels, levels - half, levels + half, color="0.92", linewidth=0)
        axis.plot(levels, levels, color="0.6", linewidth=0.8)
        axis.set(xlim=(0, 1), ylim=(0, 1))
    for at, (label, each) in enumerate(named.items()):
        pit, colour = each["pit"].to_numpy(), figures.COLOURS[at % len(figures.COLOURS)]
        left.ecdf(pit, color=colour, label=figures.literal(label))
        right.ecdf(np.abs(2 * pit - 1), color=colour)
    left.set(xlabel="Quantile of the forecast", ylabel="Share of observations below it")
    right.set(xlabel="Probability of a central interval", ylabel="Share of observations inside it")
    if any(named):
        left.legend(frameon=False)
    return figure
