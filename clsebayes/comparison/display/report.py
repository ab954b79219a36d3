"""The sections of a comparison's HTML report."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from clsebayes.comparison.display import plots
from clsebayes.comparison.display.tables import MEASURES, SideBySide, number, span
from clsebayes.comparison.methods import OK, describe
from clsebayes.comparison.pairs import SHIFT, WIDTH
from clsebayes.reporting.pages import Alert, Block, Picture, Table

_PER_FIGURE = 12
MOST_DRAWN = 48
_MOST_PAIRS = 200
_FIRST_SCREEN = _RANKED = 6


def answer(summary: SideBySide, reasons: str, prob: float) -> list[Block]:
    """Return each parameter's recommended interval, and the `reasons` for it."""
    cells = summary.answer().rename(columns={"interval": f"{100 * prob:g}% interval"})
    lost = [at for at, method in enumerate(cells["method"]) if not method]
    # With one method for all, the sentence names it, and a phone has room for the numbers.
    cells = cells.drop(columns="method") if cells["method"].nunique() == 1 else cells
    table = Table(cells, marked=lost, numeric=cells.columns[:2])
    why: Block = Alert(reasons) if lost else reasons
    return [table, why] if len(cells) <= _FIRST_SCREEN else [why, table]


def forest(summary: SideBySide, plot: Callable[..., Any]) -> list[Block]:
    """Return the figure of the first parameters' intervals."""
    if summary.table["estimate"].isna().all():
        return []
    names = summary.table.index.unique(0).tolist()[:_FIRST_SCREEN]
    return [Picture.of(plot("forest", parameters=names), "Any recommended interval is shaded.")]


def intervals(summary: SideBySide, plot: Callable[..., Any]) -> Iterator[Block]:
    """Yield the methods side by side. `plot` is the comparison's."""
    yield {label: describe(method) for label, method in summary.methods.items()}
    yield _remarked(summary.cells(), summary.key, summary.table["status"] != OK)
    if summary.table["estimate"].isna().all():
        return
    names = summary.table.index.unique(0).tolist()
    caption = (
        "Above: posterior densities (solid) and the estimators' asymptotic densities (dashed). "
        "Below: the intervals. An arrow marks one that runs off the axis."
    )
    for at in range(0, min(len(names), MOST_DRAWN), _PER_FIGURE):
        yield Picture.of(plot(parameters=names[at : at + _PER_FIGURE]), caption)
    if len(names) > MOST_DRAWN:
        yield f"Only the first {MOST_DRAWN} parameters are drawn."
    if len(names) > 1:
        first = f", for the first {plots.PAIRED} parameters" * (len(names) > plots.PAIRED)
        caption = f"The estimators' joint regions over draws from the posteriors{first}."
        yield Picture.of(plot("pairs"), caption)


def coverage(intervals: xr.Dataset) -> list[Block]:
    """Return the simulated coverage of the Wald intervals."""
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


def sensitivity(summary: SideBySide) -> Iterator[Block]:
    """Yield the intervals under wider models, and how each was fitted."""
    if (cells := summary.alternatives()).size:
        cells.insert(0, "recommended", summary.answer()["interval"])
        yield "Some assumptions can hardly be tested. These intervals would hold without them."
        yield Table(cells, numeric=cells.columns)
        how = summary.sensitivity[["fitted", "reason"]].to_dataframe().itertuples()
        yield {name: f"{fitted}. {reason}".strip() for name, fitted, reason in how}


def posteriors(summary: SideBySide, trees: plots.Trees, prob: float) -> Iterator[Block]:
    """Yield their diagnostics and, for the first one, its prior and the ranks of its chains."""
    sampler = summary.sampler()
    yield _remarked(sampler, "The worst value over the parameters.", sampler["remark"] != "sound")
    if not trees:
        return
    method, tree = next(iter(trees.items()))
    names = [name for name in summary.table.index.unique(0) if name in tree["posterior"]]
    if "prior" in tree.children and (known := [name for name in names if name in tree["prior"]]):
        tails, cells = [(1 - prob) / 2, (1 + prob) / 2], pd.DataFrame(index=known)
        for group in ("prior", "posterior"):
            cells[group] = [span(*np.quantile(np.asarray(tree[group][x]), tails)) for x in known]
        caption = f"Central {100 * prob:g}% of {method}. A limit that the two share is the prior's."
        yield Table(cells, caption, numeric=cells.columns)
    if names and tree["posterior"].sizes["chain"] > 1:
        caption = f"Ranks of each chain of {method}. Chains that have mixed stay near 0."
        yield Picture.of(plots.ranks(tree, names[:_RANKED]), caption)


def disagreements(pairs: xr.Dataset, status: pd.Series) -> Table:
    """Return each pair of methods that disagree, once. `status` is by method."""
    rows = pairs.to_dataframe(["parameter", "reference", "method"]).query("disagree")
    place = {label: at for at, label in enumerate(status.index)}
    rows = rows.loc[[place[first] < place[second] for _, first, second in rows.index]]
    caption = f"Pairs that differ by {SHIFT:g} standard errors or a factor of {WIDTH:g} in width"
    caption += f": the first {_MOST_PAIRS} of {len(rows):,}." if len(rows) > _MOST_PAIRS else "."
    cells = rows[list(MEASURES)][:_MOST_PAIRS].map(number, form="z.2f").rename(columns=MEASURES)
    cells["remark"] = [
        ", ".join(f"{label} is {status[label].upper()}" for label in both if status[label] != OK)
        for _, *both in cells.index
    ]
    return _remarked(cells, caption, cells["remark"])


def _remarked(cells: pd.DataFrame, caption: str, marked: Iterable[object]) -> Table:
    rows = [at for at, doubtful in enumerate(marked) if doubtful]
    shown = cells if any(cells["remark"]) else cells.drop(columns="remark")
    return Table(shown, caption, rows, numeric=cells.columns.drop("remark"))
