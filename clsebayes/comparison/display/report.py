"""The HTML report of a comparison."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from clsebayes.comparison.display import plots, tables
from clsebayes.comparison.methods import OK, describe
from clsebayes.comparison.pairs import SHIFT, WIDTH
from clsebayes.diagnostics.conditions import Conditions
from clsebayes.reporting.pages import Alert, Block, Picture, Table, page
from clsebayes.reporting.summary import Summary

_PER_FIGURE = 12
MOST_DRAWN = 48
_MOST_PAIRS = 200
_FIRST_SCREEN = _RANKED = 6


@dataclass(frozen=True, eq=False)
class Contents:
    """What the report prints. The fields are as in `Comparison`, whose method `plot` draws.

    Attributes
    ----------
    series, extras
        The main fit's series, and further tables by their captions.
    answer
        The first sentences of the verdict.
    """

    summary: tables.SideBySide
    intervals: xr.Dataset
    pairs: xr.Dataset
    conditions: Conditions | None
    checks: Summary | None
    series: xr.Dataset | None
    extras: Mapping[str, pd.DataFrame]
    plot: Callable[..., Any]
    answer: str
    posteriors: Mapping[str, xr.DataTree]


def report(contents: Contents) -> str:
    """Return the page."""
    summary = contents.summary
    sampler, doubtful = summary.sampler(), summary.table["status"] != OK
    conditions: list[Block] = []
    if contents.conditions is not None:
        conditions.append(contents.conditions.summary())
        if len(contents.conditions.table) <= MOST_DRAWN:
            caption = "The information on each parameter as the series grows."
            conditions.append(Picture.of(contents.plot("conditions"), caption))
    sections: dict[str, list[Block]] = {
        "Answer": _answer(contents),
        "Intervals": [
            {label: describe(method) for label, method in summary.methods.items()},
            _as_text(summary.cells(), summary.key, doubtful),
            *_intervals(contents),
        ],
        "Verdict": [summary.verdict, summary.findings],
        "Coverage": _coverage(contents.intervals),
        "Sensitivity": _sensitivity(contents),
        "Posteriors": [
            _as_text(sampler, "The worst value over the parameters.", sampler["remark"] != "sound"),
            *_posterior(contents),
        ],
        "Fit and residuals": _fit(contents),
        "Conditions": conditions,
        "Model and data": [summary.facts, summary.notes],
        "Pairs of methods": [_disagreements(contents)],
    }
    subtitle = f"Data: {summary.facts['Data']}"
    return page(summary.title, sections, subtitle=subtitle, answer_first=True)


def _answer(contents: Contents) -> list[Block]:
    """Return each parameter's recommended interval, why it is, and the data."""
    cells, prob = contents.summary.answer(), contents.intervals.attrs["prob"]
    cells = cells.rename(columns={"interval": f"{100 * prob:g}% interval"})
    lost = [at for at, each in enumerate(cells["method"]) if not each]
    # With one method for all, the sentence names it, and a phone has room for the numbers.
    cells = cells.drop(columns="method") if cells["method"].nunique() == 1 else cells
    table = Table(cells, marked=lost, numeric=cells.columns[:2])
    why: Block = Alert(contents.answer) if lost else contents.answer
    blocks = [table, why] if len(cells) <= _FIRST_SCREEN else [why, table]
    if contents.series is not None:
        caption = (
            f"The data and the fitted band, at the {contents.series.attrs['method']} estimate."
        )
        blocks.append(Picture.of(contents.plot("fit"), caption))
    return blocks


def _coverage(intervals: xr.Dataset) -> list[Block]:
    if "coverage" not in intervals or intervals["coverage"].isnull().all():
        return []
    shares, errors = (100 * intervals[name].to_pandas() for name in ("coverage", "coverage_mcse"))
    cells = shares.map("{:.1f}".format) + errors.map(" ({:.1f})".format)
    cells = cells.where(shares.notna(), "-")[shares.notna().any(axis=1)].T.rename_axis(None)
    return [
        "The fitted process was run again hundreds of times, and each estimator fitted to the new "
        "paths. The table gives the per cent of Wald intervals that held the truth, with the Monte "
        "Carlo error. It supposes that the model is right.",
        Table(cells, numeric=cells.columns),
    ]


def _sensitivity(contents: Contents) -> list[Block]:
    cells, found = contents.summary.alternatives(), contents.summary.sensitivity
    if not cells.size:
        return []
    cells.insert(0, "recommended", contents.summary.answer()["interval"])
    how = zip(*(found[x].values.tolist() for x in ("assumption", "fitted", "reason")), strict=True)
    return [
        "Some assumptions can hardly be tested. These intervals would hold without them.",
        Table(cells, numeric=cells.columns),
        {name: f"{fitted}. {reason}".strip() for name, fitted, reason in how},
    ]


def _posterior(contents: Contents) -> list[Block]:
    """Return the prior against the posterior, and the ranks of the chains, for the first one."""
    if not contents.posteriors:
        return []
    method, tree = next(iter(contents.posteriors.items()))
    names = [x for x in contents.intervals["parameter"].values.tolist() if x in tree["posterior"]]
    prob, blocks = contents.intervals.attrs["prob"], list[Block]()
    if "prior" in tree.children and (known := [x for x in names if x in tree["prior"]]):
        tails = [(1 - prob) / 2, (1 + prob) / 2]
        cells = pd.DataFrame(
            {
                group: [
                    tables.rounded(np.nan, *np.quantile(np.asarray(tree[group][x]), tails))[1]
                    for x in known
                ]
                for group in ("prior", "posterior")
            },
            known,
        )
        caption = f"Central {100 * prob:g}% of {method}. A limit that the two share is the prior's."
        blocks.append(Table(cells, caption, numeric=cells.columns))
    if names and tree["posterior"].sizes["chain"] > 1:
        caption = f"Ranks of each chain of {method}. Chains that have mixed stay near 0."
        blocks.append(Picture.of(plots.ranks(tree, names[:_RANKED]), caption))
    return blocks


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
        caption = f"The standardised residuals of {name}."
        blocks.append(Picture.of(contents.plot("residuals"), caption))
    if contents.checks is not None:
        blocks.append(contents.checks)
    return [*blocks, *(Table(each, caption) for caption, each in contents.extras.items())]
