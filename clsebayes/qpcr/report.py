"""A plate's results for reading: the summary, and the tables, plots and report as files."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from clsebayes.data.spelling.names import slug
from clsebayes.errors import ClseBayesWarning, OptionError
from clsebayes.reporting import output
from clsebayes.reporting.pages import Alert, Block, Picture, Table, page
from clsebayes.reporting.summary import Summary

FILES = ("wells.csv", "samples.csv", "targets.csv", "report.html")
_MOST_PLOTS = 100
_CAPTION = (
    "the curves and their baselines; the windows, with each mean curve run backwards; and the "
    "replication law, whose value at zero is the efficiency."
)
_READING = (
    "f0 is the fluorescence that the starting molecules would give. It compares wells of one "
    "target, and not different targets. An efficiency of 2 is a doubling in each cycle.",
    "A well's interval includes the noise of the readings, its baseline, the efficiency and the "
    "differences in scale between wells. With copy numbers it includes branching noise too.",
    "A well's interval leaves out pipetting, the sampling of molecules into the well, and any "
    "change of efficiency before the curve leaves its baseline. To compare samples, use the "
    "intervals of samples with replicate wells, which include the scatter between them.",
)


@dataclass(frozen=True, eq=False)
class Contents:
    """What the report prints. The fields are as in `Quantification`, whose method `plot` draws.

    Attributes
    ----------
    inputs
        The files that were read, which no output may replace.
    """

    wells: pd.DataFrame
    samples: pd.DataFrame
    targets: pd.DataFrame
    prob: float
    notes: tuple[str, ...]
    inputs: tuple[Path, ...]
    plot: Callable[[str], Any]


def summarise(
    wells: pd.DataFrame, targets: pd.DataFrame, prob: float, notes: tuple[str, ...]
) -> Summary:
    """Return the targets, their cautions and the wells lost."""
    targets = targets.set_index("target")
    cautions = [f"{name}: {note}" for name, note in targets["note"].items() if note]
    return Summary(
        f"Quantified {(wells['status'] == 'ok').sum()} of {len(wells)} curves",
        targets.drop(columns=["threshold", "note"]).rename_axis(None),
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
    for target, picture in pictures.items():
        output.write_bytes(folder / plots[target], picture.png)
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


def _pictures(contents: Contents) -> dict[str, Picture]:
    targets = contents.targets.head(_MOST_PLOTS)
    return {
        name: Picture.of(contents.plot(name), f"{name}: {_CAPTION if count else 'the curves.'}")
        for name, count in zip(targets["target"], targets["quantified"], strict=True)
    }


def _page(contents: Contents, ratios: pd.DataFrame | None, pictures: dict[str, Picture]) -> str:
    wells, targets, samples = contents.wells, contents.targets, contents.samples
    lost = wells[wells["status"] != "ok"]
    cautions = targets[targets["note"] != ""].groupby("note", sort=False)["target"]
    shown = wells.loc[:, :"status"].drop(columns=["efficiency_lower", "efficiency_upper"])
    more = f"The first {_MOST_PLOTS} targets are drawn." * (len(targets) > _MOST_PLOTS)
    sections: dict[str, list[Block]] = {
        "Targets": [
            *(Alert(f"{', '.join(names)}: {note}") for note, names in cautions),
            Table(targets.drop(columns="note"), index=False),
            contents.notes,
        ],
        "Reading the numbers": [_READING],
        "Ratios": [] if ratios is None else [Table(ratios, index=False)],
        "Samples": [Table(samples, index=False)] if len(samples) < len(wells) else [],
        "Plots": [*pictures.values(), more],
        "Wells": [_losses(wells), Table(shown, marked=set(lost.index), index=False)],
    }
    done = f"{len(wells) - len(lost)} of {len(wells)} curves quantified"
    subtitle = f"{done}; {100 * contents.prob:g}% intervals"
    return page("qPCR starting quantities", sections, subtitle=subtitle)
