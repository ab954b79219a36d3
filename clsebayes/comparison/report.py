"""The HTML report of a comparison."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from clsebayes.comparison import plots, tables
from clsebayes.comparison.methods import OK
from clsebayes.comparison.pairs import SHIFT, WIDTH
from clsebayes.comparison.verdict import Finding
from clsebayes.diagnostics.conditions import Conditions
from clsebayes.reporting.pages import Alert, Block, Picture, Table, page
from clsebayes.reporting.summary import Summary

_PER_FIGURE = 12
MOST_DRAWN = 48
_MOST_PAIRS = 200


@dataclass(frozen=True, eq=False)
class Contents:
    """What the report prints. The fields are as in `Comparison`, whose method `plot` draws.

    Attributes
    ----------
    series, extras
        The main fit's series, and further tables by their captions.
    """

    summary: tables.SideBySide
    intervals: xr.Dataset
    pairs: xr.Dataset
    findings: tuple[Finding, ...]
    conditions: Conditions | None
    checks: Summary | None
    series: xr.Dataset | None
    extras: Mapping[str, pd.DataFrame]
    plot: Callable[..., Any]


def report(contents: Contents) -> str:
    """Return the page."""
    summary = contents.summary
    sampler, doubtful = summary.sampler(), summary.table["status"] != OK
    alarms = [Alert(each.sentence) for each in contents.findings if each.alarm]
    others = [each.sentence for each in contents.findings if not each.alarm]
    conditions: list[Block] = []
    if contents.conditions is not None:
        conditions.append(contents.conditions.summary())
        if len(contents.conditions.table) <= MOST_DRAWN:
            caption = "The information on each parameter as the series grows."
            conditions.append(Picture.of(contents.plot("conditions"), caption))
    sections: dict[str, list[Block]] = {
        "Verdict": [summary.verdict, *alarms, others],
        "Intervals": [
            _as_text(summary.cells(), summary.key, doubtful),
            *_intervals(contents),
        ],
        "Model and data": [summary.facts, summary.notes],
        "Sampling": [
            _as_text(sampler, "The worst value over the parameters.", sampler["remark"] != "sound")
        ],
        "Fit and residuals": _fit(contents),
        "Conditions": conditions,
        "Pairs of methods": [_disagreements(contents)],
    }
    return page(summary.title, sections, subtitle=f"Data: {summary.facts['Data']}")


def _as_text(cells: pd.DataFrame, caption: str, marked: Any) -> Table:
    rows = [at for at, each in enumerate(marked) if each]
    shown = cells if any(cells["remark"]) else cells.drop(columns="remark")
    return Table(shown, caption, rows, numeric=cells.columns.drop("remark"))


def _intervals(contents: Contents) -> list[Block]:
    names = contents.intervals["parameter"].values.tolist()
    if contents.intervals["estimate"].isnull().all():
        return []
    caption = (
        "Above: posterior densities (solid) and the estimators' asymptotic densities (dashed). "
        "Below: the intervals. An arrow marks one that runs off the axis."
    )
    blocks: list[Block] = [
        Picture.of(contents.plot(parameters=names[at : at + _PER_FIGURE]), caption)
        for at in range(0, min(len(names), MOST_DRAWN), _PER_FIGURE)
    ]
    if len(names) > MOST_DRAWN:
        blocks.append(f"Only the first {MOST_DRAWN} parameters are drawn.")
    if len(names) > 1:
        first = f", for the first {plots.PAIRED} parameters" * (len(names) > plots.PAIRED)
        caption = f"The estimators' joint regions over draws from the posteriors{first}."
        blocks.append(Picture.of(contents.plot("pairs"), caption))
    return blocks


def _disagreements(contents: Contents) -> Table:
    """Return each pair of methods that disagree, once."""
    order = {name: at for at, name in enumerate(contents.intervals["method"].values)}
    status = contents.intervals["status"].to_series()
    pairs = contents.pairs.to_dataframe(["parameter", "reference", "method"])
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


def _fit(contents: Contents) -> list[Block]:
    blocks: list[Block] = []
    if contents.series is not None:
        name = contents.series.attrs["method"]
        captions = {
            "fit": f"The data and the one-step mean at the {name} estimate.",
            "residuals": f"The standardised residuals of {name}.",
        }
        blocks += [Picture.of(contents.plot(kind), text) for kind, text in captions.items()]
    if contents.checks is not None:
        blocks.append(contents.checks)
    return [*blocks, *(Table(each, caption) for caption, each in contents.extras.items())]
