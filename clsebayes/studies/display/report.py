"""A study as one self-contained HTML page."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from clsebayes.errors import OptionError
from clsebayes.reporting.pages import Alert, Block, Picture, Table, page
from clsebayes.reporting.summary import Summary
from clsebayes.studies.display import tables
from clsebayes.studies.display.plots import MOST_PANELS
from clsebayes.studies.measures import TROUBLES

_MOST_SCENARIOS = 60
_CAPTIONS = {
    "coverage": "Coverage with 95% Monte Carlo bars. An exact interval would fall in the grey band "
    "95 times in 100.",
    "median_width": "The median width of the intervals, with 95% Monte Carlo bars.",
    "rmse": "The root mean squared error, with 95% Monte Carlo bars.",
    "zip": "The intervals, stacked by how far they are from covering. The misses are orange, and "
    "should begin at the dashed line. The grey band is the Monte Carlo interval of the coverage. "
    "The longest intervals are cut off at the edges.",
    "qq": "Pivots, (estimate - truth) / se, on the normal scale and cut off at 6. The grey band "
    "holds each point of an exact pivot 95 times in 100.",
    "ranks": "Ranks of the truth among the draws. If the truth is drawn from the prior, about 95% "
    "of the bars should end in the grey band. A U shape means that the posterior is too narrow, "
    "a hump that it is too wide, and a slope that it is shifted.",
}


def html(
    summary: Summary,
    measures: xr.Dataset,
    *,
    scenarios: pd.DataFrame,
    problems: pd.DataFrame,
    methods: Mapping[str, str],
    alerts: Sequence[str],
    plot: Callable[..., Any],
) -> str:
    """Return the report of a study. `methods` has a few words on each label."""
    count = measures.sizes["scenario"]

    def table(caption: str, *names: str) -> Table:
        frame = tables.readable(measures, names)
        return Table(frame, caption, numeric=list(frame.columns))

    def picture(kind: str, most: int = _MOST_SCENARIOS) -> Block:
        try:
            figure = plot(kind, scenarios=range(min(most, count)))
        except OptionError as error:
            return str(error)
        left = f" These are the first {most} of {count:,} scenarios." if count > most else ""
        return Picture.of(figure, _CAPTIONS[kind] + left)

    few = max(1, MOST_PANELS // (measures.sizes["method"] * measures.sizes["parameter"]))
    problems = problems.drop(columns=["scenario", "label"] if count == 1 else "scenario")
    problems = problems.rename(columns={"label": "scenario"}).rename(columns=tables.title)
    gain = f"The precision gain is over {measures.attrs['reference']}."
    pearson = table("Pearson's test of uniform ranks", "rank_p_value")
    ranked = measures["rank_p_value"].notnull().any()
    sections: dict[str, Sequence[Block]] = {
        "Design": [
            *map(Alert, alerts),
            summary.facts,
            Table(scenarios, "Scenarios"),
            methods,
            [note for note in summary.notes if note not in alerts],
        ],
        "Intervals": [
            *map(picture, ("coverage", "median_width")),
            table(
                "Coverage, and the shares of intervals that lie below and above the truth",
                *("intervals", "coverage", "miss_below", "miss_above"),
            ),
            table(
                "Coverage of the truth plus the bias, and with failures as misses",
                *("bias_eliminated_coverage", "coverage_of_all"),
            ),
            table("Width. A lower score is better.", "median_width", "width", "interval_score"),
            picture("zip", few),
        ],
        "Estimates": [
            picture("rmse"),
            table("Bias and error", "truth", "usable", "bias", "rmse"),
            table(f"Spread. {gain}", "empirical_se", "precision_gain"),
        ],
        "Standard errors": [
            table(
                "The spread of the estimates, and the standard errors that were reported",
                *("empirical_se", "model_se", "relative_error"),
            ),
            picture("qq", max(1, MOST_PANELS // 2 // measures.sizes["parameter"])),
        ],
        "Calibration": [pearson, picture("ranks", few)] if ranked else [],
        "Failures and cost": [
            table("Counts of replicates", "replicates", *TROUBLES),
            table("The share of fits that failed, and the time of one", "failure_rate", "seconds"),
            Table(problems, "Reasons, each in the words of its first replicate", index=False),
        ],
    }
    return page(summary.title, sections)
