"""The HTML report of a comparison."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from clsebayes.comparison import plots, tables
from clsebayes.comparison.methods import OK
from clsebayes.comparison.pairs import SHIFT, WIDTH
from clsebayes.reporting.pages import Alert, Block, Picture, Table, page

if TYPE_CHECKING:
    from clsebayes.comparison.result import Comparison

_PER_FIGURE = 12
MOST_DRAWN = 48
_MOST_PAIRS = 200


def report(result: "Comparison") -> str:
    """Return the page."""
    summary = tables.summarise(result, None)
    sampler, doubtful = summary._sampler(), summary.table["status"] != OK
    alarms = [Alert(each.sentence) for each in result.findings if each.alarm]
    others = [each.sentence for each in result.findings if not each.alarm]
    conditions: list[Block] = []
    if result.conditions is not None:
        conditions.append(result.conditions.summary())
        if len(result.conditions.table) <= MOST_DRAWN:
            caption = "The information on each parameter as the series grows."
            conditions.append(Picture.of(result.plot("conditions"), caption))
    sections: dict[str, list[Block]] = {
        "Verdict": [result.verdict, *alarms, others],
        "Intervals": [
            _as_text(summary._cells(), summary._key, doubtful),
            *_intervals(result),
        ],
        "Model and data": [result.facts, result.notes],
        "Sampling": [
            _as_text(sampler, "The worst value over the parameters.", sampler["remark"] != "sound")
        ],
        "Fit and residuals": _fit(result),
        "Conditions": conditions,
        "Pairs of methods": [_disagreements(result)],
    }
    return page(summary.title, sections, subtitle=f"Data: {result.facts['Data']}")


def _as_text(cells: pd.DataFrame, caption: str, marked: Any) -> Table:
    rows = [at for at, each in enumerate(marked) if each]
    shown = cells if any(cells["remark"]) else cells.drop(columns="remark")
    return Table(shown, caption, rows, numeric=cells.columns.drop("remark"))


def _intervals(result: "Comparison") -> list[Block]:
    names = result.intervals["parameter"].values.tolist()
    if result.intervals["estimate"].isnull().all():
        return []
    caption = (
        "Above: posterior densities (solid) and the estimators' asymptotic densities (dashed). "
        "Below: the intervals. An arrow marks one that runs off the axis."
    )
    blocks: list[Block] = [
        Picture.of(result.plot(parameters=names[at : at + _PER_FIGURE]), caption)
        for at in range(0, min(len(names), MOST_DRAWN), _PER_FIGURE)
    ]
    if len(names) > MOST_DRAWN:
        blocks.append(f"Only the first {MOST_DRAWN} parameters are drawn.")
    if len(names) > 1:
        first = f", for the first {plots.PAIRED} parameters" * (len(names) > plots.PAIRED)
        caption = f"The estimators' joint regions over draws from the posteriors{first}."
        blocks.append(Picture.of(result.plot("pairs"), caption))
    return blocks


def _disagreements(result: "Comparison") -> Table:
    """Return each pair of methods that disagree, once."""
    order = {name: at for at, name in enumerate(result.intervals["method"].values)}
    status = result.intervals["status"].to_series()
    pairs = result.pairs.to_dataframe(["parameter", "reference", "method"])
    once = [order[first] < order[then] for _, first, then in pairs.index]
    pairs = pairs[once].query("disagree")
    caption = (
        f"The pairs that differ by {SHIFT:g} standard errors or a factor of {WIDTH:g} in width"
        + (f": the first {_MOST_PAIRS} of {len(pairs):,}." if len(pairs) > _MOST_PAIRS else ".")
    )
    pairs = pairs[:_MOST_PAIRS]
    cells = pd.DataFrame(index=pairs.index)
    for column, heading in tables.MEASURES.items():
        cells[heading] = [tables.number(each, "z.2f") for each in pairs[column]]
    cells["remark"] = [
        ", ".join(f"{name} is {status[name].upper()}" for name in both if status[name] != OK)
        for _, *both in pairs.index
    ]
    return _as_text(cells, caption, cells["remark"])


def _fit(result: "Comparison") -> list[Block]:
    blocks: list[Block] = []
    if result._series is not None:
        name = result._series.attrs["method"]
        captions = {
            "fit": f"The data and the one-step mean at the {name} estimate.",
            "residuals": f"The standardised residuals of {name}.",
        }
        blocks += [Picture.of(result.plot(kind), text) for kind, text in captions.items()]
    if result.checks is not None:
        blocks.append(result.checks)
    return [*blocks, *(Table(each, caption) for caption, each in result._extras.items())]
