"""A study as one self-contained HTML page."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from clsebayes.comparison.pages import Alert, Block, Picture, Table, page
from clsebayes.errors import OptionError
from clsebayes.studies import notes, tables
from clsebayes.studies.plots import MOST_PANELS

if TYPE_CHECKING:
    from clsebayes.studies.result import Study

_MOST_SCENARIOS = 60
_CAPTIONS = {
    "coverage": "Coverage with 95% Monte Carlo bars. An exact interval would fall in the grey band "
    "95 times in 100.",
    "median_width": "The median width of the intervals, with 95% Monte Carlo bars.",
    "rmse": "The root mean squared error, with 95% Monte Carlo bars.",
    "zip": "The intervals, stacked by how far they are from covering. The misses are orange, and "
    "should begin at the dashed line. The grey band is the Monte Carlo interval of the coverage.",
    "qq": "Pivots, (estimate - truth) / se, on the normal scale and cut off at 6. The grey band "
    "holds each point of an exact pivot 95 times in 100.",
    "ranks": "Ranks of the truth among the draws. A calibrated posterior keeps about 95% of the "
    "bins in the grey band; a U shape means that it is too narrow, and a slope that it is shifted.",
}


def html(study: "Study") -> str:
    """Return the report."""
    measures, summary = study.measures, study.summary()

    def table(*names: str) -> Table:
        frame = tables.readable(measures, names)
        return Table(frame, "Monte Carlo errors are in brackets.", numeric=list(frame.columns))

    def pictures(kinds: Sequence[str], most: int) -> list[Block]:
        count = measures.sizes["scenario"]
        left = f" These are the first {most} of {count:,} scenarios." if count > most else ""
        found: list[Block] = []
        for kind in kinds:
            try:
                figure = study.plot(kind, scenarios=range(min(most, count)))
            except OptionError as error:
                found.append(str(error))
            else:
                found.append(Picture.of(figure, _CAPTIONS[kind] + left))
        return found

    few = max(1, MOST_PANELS // (measures.sizes["method"] * measures.sizes["parameter"]))
    ranked = bool(measures["rank_p_value"].notnull().any())
    problems = study.problems.drop(columns="scenario").rename(columns=tables.title)
    if measures.sizes["scenario"] == 1:
        problems = problems.drop(columns="label")
    alerts = notes.alerts(study.replicates)
    sections: dict[str, Sequence[Block]] = {
        "Design": [
            *map(Alert, alerts),
            summary.facts,
            Table(study.scenarios, "Scenarios"),
            {each["label"]: each["about"] for each in study._layout.methods},
            [each for each in summary.notes if each not in alerts],
        ],
        "Intervals": [
            *pictures(["coverage", "median_width"], _MOST_SCENARIOS),
            table(
                "intervals",
                "coverage",
                "miss_below",
                "miss_above",
                "bias_eliminated_coverage",
                "coverage_of_all",
            ),
            table("median_width", "width", "interval_score"),
            *pictures(["zip"], few),
        ],
        "Estimates": [
            *pictures(["rmse"], _MOST_SCENARIOS),
            table("truth", "usable", "bias", "empirical_se", "rmse", "precision_gain"),
            f"The precision gain is over {measures.attrs['reference']}.",
        ],
        "Standard errors": [
            table("empirical_se", "model_se", "relative_error"),
            *pictures(["qq"], max(1, MOST_PANELS // 2 // measures.sizes["parameter"])),
        ],
        "Calibration": [table("rank_p_value"), *pictures(["ranks"], few)] if ranked else [],
        "Failures and cost": [
            table(
                "replicates", "failed", "unsound", "flagged", "extinct", "not_simulated", "seconds"
            ),
            Table(problems, "Reasons, each in the words of its first replicate", index=False),
        ],
    }
    return page(summary.title, sections)
