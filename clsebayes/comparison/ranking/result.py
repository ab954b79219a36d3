"""The result of `compare_models`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.fitting.result import Fit
from clsebayes.pickling import Picklable
from clsebayes.reporting import figures
from clsebayes.reporting.summary import Summarised, Summary

BEST, ALIKE, WORSE = "best", "cannot tell", "worse"

_HEADINGS = {"parameters": "k", "qaic": "QAIC", "delta_qaic": "delta"}
_HEADINGS |= {"score_difference": "difference", "se_difference": "its error"}


@dataclass(frozen=True, eq=False, repr=False)
class ModelComparison(Picklable, Summarised):
    """Models of the mean on common observations.

    Attributes
    ----------
    table
        By label, the best first: "parameters", "deviance", "qaic", "delta_qaic" and Akaike's
        "weight"; the mean rolling "score", its "score_difference" from the first model's and the
        "se_difference"; and a "remark": "best", "cannot tell" or "worse". Lower scores are better.
    verdict
        Which models the data can tell apart.
    dispersion
        The one by which every deviance is divided.
    scores
        The scaled deviance of each one-step forecast, or the score that `rank` named, by
        observation and model.
    fits
        Each model's own fit, by label.
    facts, notes, prob
        What was run, sentences that qualify it, and the probability behind the remarks.
    """

    table: pd.DataFrame
    verdict: str
    dispersion: float
    scores: pd.DataFrame
    fits: Mapping[str, Fit]
    facts: Mapping[str, str]
    notes: tuple[str, ...]
    prob: float

    def summary(self) -> Summary:
        """Return the verdict and the table, under short headings, for a terminal or a notebook."""
        table = self.table.dropna(axis=1, how="all").rename(columns=_HEADINGS).rename_axis(None)
        facts = {"Verdict": self.verdict, **self.facts}
        return Summary("Models of the mean, the best first", table, facts, self.notes)

    def plot(self) -> Any:
        """Draw the differences from the best model: in QAIC, and in the rolling score."""
        table, places = self.table, np.arange(len(self.table))
        figure, [(left, right)] = figures.panels(1, 2, (3.6, 1.0 + 0.35 * len(table)), sharey=True)
        colours = [figures.COLOURS[6 if remark == WORSE else 0] for remark in table["remark"]]
        reach = special.stdtrit(max(len(self.scores) - 1, 1), (1 + self.prob) / 2)
        middle, half = table["score_difference"], reach * table["se_difference"]
        left.hlines(places, 0, table["delta_qaic"], color=colours, linewidth=0.8)
        right.hlines(places, middle - half, middle + half, color=colours)
        for axis, centres in ((left, table["delta_qaic"]), (right, middle)):
            axis.scatter(centres, places, color=colours)
            axis.axvline(0, color="0.8", linewidth=0.8, zorder=0)
        left.set_xlim(right=max(left.get_xlim()[1], 10))
        left.set(xlabel="QAIC above the best", ylim=(len(table) - 0.5, -0.5))
        left.set_yticks(places, [figures.literal(label) for label in table.index])
        right.set_xlabel(f"One-step score above it, with {100 * self.prob:g}% interval")
        right.locator_params(axis="x", nbins=5)
        return figure
