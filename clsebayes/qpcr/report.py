"""A plate's results for reading: the summary, and the tables, plots and report as files."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from clsebayes.data.spelling.names import slug
from clsebayes.errors import ClseBayesWarning, OptionError
from clsebayes.qpcr.overview import plate_views
from clsebayes.qpcr.quantities.assay import STANDARD_COLUMNS
from clsebayes.reporting import output
from clsebayes.reporting.pages import Alert, Block, Strip, Table, page
from clsebayes.reporting.sketches import Panel, as_images
from clsebayes.reporting.summary import Summary

FILES = ("wells.csv", "samples.csv", "targets.csv", "report.html")
_MOST_PLOTS = 100
_CAPTION = (
    "Each target has its curves and their baselines; the windows, with each mean curve run "
    "backwards; and the replication law, with the efficiency's interval at zero. With standards, "
    "the last panel has their line beside the one that the curves' efficiency would give."
)
_READING = (
    "f0 is the fluorescence that the starting molecules would give. It compares wells of one "
    "target, and not different targets. An efficiency of 2 is a doubling in each cycle.",
    "Intervals include the noise of the readings, the baselines, the differences in scale between "
    "wells, and the efficiency, also in the cycles before a curve leaves its baseline. A sample's "
    "interval includes the scatter between its replicates.",
    "A target's wells share the error in its efficiency, which largely cancels in their ratios. "
    "So compare samples by their ratio, and not by whether the intervals of f0 overlap.",
)


@dataclass(frozen=True, eq=False)
class Contents:
    """What the report prints. The fields are as in `Quantification`.

    Attributes
    ----------
    layout
        `wells` with each one's dye, and whether it served as a standard.
    inputs
        The files that were read, which no output may replace.
    panels
        Gives a target's plots and their title.
    """

    wells: pd.DataFrame
    samples: pd.DataFrame
    targets: pd.DataFrame
    layout: pd.DataFrame
    prob: float
    notes: tuple[str, ...]
    inputs: tuple[Path, ...]
    panels: Callable[[str], tuple[list[Panel], str]]


def summarise(
    wells: pd.DataFrame, targets: pd.DataFrame, prob: float, notes: tuple[str, ...]
) -> Summary:
    """Return the targets, their cautions and the wells lost."""
    targets = targets.set_index("target")
    cautions = [f"{name}: {note}" for name, note in targets["note"].items() if note]
    # Beside the standards' columns, the law would make the table too wide for a terminal.
    hidden = ["law", "r_squared", "standards_weight"] * ("r_squared" in targets)
    return Summary(
        f"Quantified {(wells['status'] == 'ok').sum()} of {len(wells)} curves",
        targets.drop(columns=["threshold", "note", *hidden]).rename_axis(None),
        {"Intervals": f"{100 * prob:g}%"},
        (*notes, *cautions, *_losses(wells)),
    )


def write_folder(contents: Contents, folder: Path, ratios: pd.DataFrame | None) -> Path:
    """Write every file, once it is sure that none of them is one of the inputs."""
    _check_ratios(ratios)
    tables = dict(zip(FILES, (contents.wells, contents.samples, contents.targets), strict=False))
    tables |= {} if ratios is None else {"ratios.csv": ratios}
    plots = {
        target: f"plots/{number:02}-{slug(target)[:40]}.png"
        for number, target in enumerate(contents.targets["target"][:_MOST_PLOTS], 1)
    }
    folder = output.check_output(folder, [*FILES, *tables, *plots.values()], contents.inputs)
    for name, table in tables.items():
        output.write_csv(folder / name, table)
    pictures = _pictures(contents)
    for target, (_, png) in pictures.items():
        output.write_bytes(folder / plots[target], png)
    output.write_text(folder / FILES[-1], _page(contents, ratios, pictures))
    earlier = (*folder.glob("ratios.csv"), *sorted(folder.glob("plots/[0-9]*-*.png")))
    names = [each.relative_to(folder).as_posix() for each in earlier]
    if stale := [name for name in names if name not in (*tables, *plots.values())]:
        more = f" and {len(stale) - 3:,} more" * (len(stale) > 3)
        warnings.warn(
            f"An earlier run left {', '.join(stale[:3])}{more} in {folder}. That is not part of "
            "these results: delete it, or use a new folder.",
            ClseBayesWarning,
            stacklevel=3,
        )
    return folder


def write_report(contents: Contents, path: Path, ratios: pd.DataFrame | None) -> Path:
    """Write the report alone."""
    _check_ratios(ratios)
    output.check_output(path.parent, [path.name], contents.inputs)
    return output.write_text(path, _page(contents, ratios, _pictures(contents)))


def _check_ratios(ratios: object) -> None:
    if not (ratios is None or isinstance(ratios, pd.DataFrame)):
        raise OptionError("ratios must be a table, as in ratios=result.ratios('control').")


def _losses(wells: pd.DataFrame) -> list[str]:
    """Return each reason for which wells were not quantified, with their number."""
    lost = wells[wells["status"] != "ok"].groupby("status")
    return [f"{status} ({len(each)}): {each['note'].iloc[0]}" for status, each in lost]


def _pictures(contents: Contents) -> dict[str, tuple[Strip, bytes]]:
    """Return each target's panels for the report, and as one image."""
    pictures = {}
    for number, target in enumerate(contents.targets["target"][:_MOST_PLOTS], 1):
        panels, title = contents.panels(target)
        parts, whole = as_images(panels, title)
        pictures[target] = Strip(title, parts, f"target-{number}"), whole
    return pictures


def _page(
    contents: Contents, ratios: pd.DataFrame | None, pictures: dict[str, tuple[Strip, bytes]]
) -> str:
    strips = {target: strip for target, (strip, _) in pictures.items()}
    wells, targets, samples = contents.wells, contents.targets, contents.samples
    lost = wells[wells["status"] != "ok"]
    cautions = targets[targets["note"] != ""].groupby("note", sort=False)["target"]
    shown = wells.loc[:, :"status"].drop(columns=["efficiency_lower", "efficiency_upper"])
    curves = targets.filter(items=["target", *STANDARD_COLUMNS])
    more = f"The first {_MOST_PLOTS} targets are drawn." * (len(targets) > _MOST_PLOTS)
    sections: dict[str, list[Block]] = {
        "Plate": plate_views(contents.layout, {name: each.anchor for name, each in strips.items()}),
        "Targets": [
            *(Alert(f"{', '.join(names)}: {note}") for note, names in cautions),
            Table(targets.drop(columns=["note", *curves.columns[1:]]), index=False),
            Table(curves.dropna(thresh=2), "Standard curves", index=False),
            contents.notes,
        ],
        "Ratios": [] if ratios is None else [Table(ratios, index=False)],
        "Samples": [Table(samples, index=False)] if len(samples) < len(wells) else [],
        "Reading the numbers": [_READING],
        "Plots": [_CAPTION, *strips.values(), more],
        "Wells": [_losses(wells), Table(shown, marked=set(lost.index), index=False)],
    }
    done = f"{len(wells) - len(lost)} of {len(wells)} curves quantified"
    subtitle = f"{done}; {100 * contents.prob:g}% intervals"
    return page("qPCR starting quantities", sections, subtitle=subtitle)
