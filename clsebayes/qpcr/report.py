"""The tables, plots and report of a plate, as files."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from clsebayes.comparison import output
from clsebayes.comparison.pages import Alert, Block, Picture, Table, page
from clsebayes.data.names import slug

if TYPE_CHECKING:
    from clsebayes.qpcr.result import Quantification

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


def write_folder(
    result: "Quantification", folder: Path, ratios: pd.DataFrame | None, inputs: Iterable[Path]
) -> list[Path]:
    """Write every file, once it is sure that none of them is one of the `inputs`."""
    tables = dict(zip(FILES, (result.wells, result.samples, result.targets), strict=False))
    tables |= {} if ratios is None else {"ratios.csv": ratios}
    plots = {
        target: f"plots/{number:02}-{slug(target)[:40]}.png"
        for number, target in enumerate(result.targets["target"][:_MOST_PLOTS], 1)
    }
    folder = output.check_output(folder, [*FILES, *tables, *plots.values()], inputs)
    written = [output.write_csv(folder / name, table) for name, table in tables.items()]
    pictures = _pictures(result)
    written += [
        output.write_bytes(folder / plots[name], each.png) for name, each in pictures.items()
    ]
    return [*written, output.write_text(folder / FILES[-1], _page(result, ratios, pictures))]


def write_report(
    result: "Quantification", path: Path, ratios: pd.DataFrame | None, inputs: Iterable[Path]
) -> Path:
    """Write the report alone."""
    output.check_output(path.parent, [path.name], inputs)
    return output.write_text(path, _page(result, ratios, _pictures(result)))


def _pictures(result: "Quantification") -> dict[str, Picture]:
    targets = result.targets.head(_MOST_PLOTS)
    return {
        name: Picture.of(result.plot(name), f"{name}: {_CAPTION if count else 'the curves.'}")
        for name, count in zip(targets["target"], targets["quantified"], strict=True)
    }


def _page(
    result: "Quantification", ratios: pd.DataFrame | None, pictures: dict[str, Picture]
) -> str:
    wells, targets, samples = result.wells, result.targets, result.samples
    lost = wells[wells["status"] != "ok"]
    reasons = [
        f"{status} ({len(each)}): {each['note'].iloc[0]}" for status, each in lost.groupby("status")
    ]
    cautions = targets[targets["note"] != ""].groupby("note", sort=False)["target"]
    shown = wells.loc[:, :"status"].drop(columns=["efficiency_lower", "efficiency_upper"])
    more = f"The first {_MOST_PLOTS} targets are drawn." * (len(targets) > _MOST_PLOTS)
    sections: dict[str, list[Block]] = {
        "Targets": [
            *(Alert(f"{', '.join(names)}: {note}") for note, names in cautions),
            Table(targets.drop(columns="note"), index=False),
            result.notes,
        ],
        "Reading the numbers": [_READING],
        "Ratios": [] if ratios is None else [Table(ratios, index=False)],
        "Samples": [Table(samples, index=False)] if len(samples) < len(wells) else [],
        "Plots": [*pictures.values(), more],
        "Wells": [reasons, Table(shown, marked=set(lost.index), index=False)],
    }
    done = f"{len(wells) - len(lost)} of {len(wells)} curves quantified"
    subtitle = f"{done}; {100 * result.prob:g}% intervals"
    return page("qPCR starting quantities", sections, subtitle=subtitle)
