"""A plate's results as files: the tables, the plots and the report."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from clsebayes.data.spelling.names import slug
from clsebayes.errors import ClseBayesWarning, OptionError
from clsebayes.qpcr.overview import plate_views
from clsebayes.reporting import output
from clsebayes.reporting.pages import Alert, Block, Strip, Table, page
from clsebayes.reporting.sketches import Panel, as_images
from clsebayes.reporting.text import listed

FILES = ("wells.csv", "samples.csv", "targets.csv", "report.html")
STANDARD_COLUMNS = ("by_curves", "by_standards", "standards_weight", "r_squared")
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
    "interval includes the scatter between its replicates. With standards, intervals also allow "
    "each sample to depart from the line as the standards do.",
    "A target's wells share the error in its efficiency, which largely cancels in their ratios. "
    "So compare samples by their ratio, and not by whether the intervals of f0 overlap.",
)


def losses(wells: pd.DataFrame) -> list[str]:
    """Return each reason for which wells were not quantified, with their number."""
    lost = wells[wells["status"] != "ok"].groupby("status")
    return [f"{status} ({len(rows)}): {rows['note'].iloc[0]}" for status, rows in lost]


@dataclass(frozen=True, eq=False)
class Report:
    """The tables and notes of a `Quantification`, to be written without replacing its `inputs`.

    `marks` has each well's dye and whether it is a standard, and `panels` gives a target's plots.
    """

    wells: pd.DataFrame
    samples: pd.DataFrame
    targets: pd.DataFrame
    ratios: pd.DataFrame | None
    marks: pd.DataFrame
    prob: float
    notes: tuple[str, ...]
    inputs: tuple[Path, ...]
    panels: Callable[[str], tuple[list[Panel], str]]

    def __post_init__(self) -> None:
        if not isinstance(self.ratios, pd.DataFrame | None):
            raise OptionError("ratios must be a table, as in ratios=result.ratios('control').")

    def write_folder(self, folder: Path) -> Path:
        """Write every file, once it is sure that none of them is one of the inputs."""
        tables = dict(zip(FILES, (self.wells, self.samples, self.targets), strict=False))
        tables |= {} if self.ratios is None else {"ratios.csv": self.ratios}
        plots = {
            f"plots/{number:02}-{slug(target)[:40]}.png": png
            for number, (target, (_, png)) in enumerate(self._pictures.items(), 1)
        }
        folder = output.check_output(folder, [*FILES, *tables, *plots], self.inputs)
        for name, table in tables.items():
            output.write_csv(folder / name, table)
        for name, png in plots.items():
            output.write_bytes(folder / name, png)
        self.write_page(folder / FILES[-1])
        earlier = (*folder.glob("ratios.csv"), *sorted(folder.glob("plots/[0-9]*-*.png")))
        names = [path.relative_to(folder).as_posix() for path in earlier]
        if stale := [name for name in names if name not in (*tables, *plots)]:
            warnings.warn(
                f"An earlier run left {listed(stale, 3)} in {folder}. That is not part of these "
                "results: delete it, or use a new folder.",
                ClseBayesWarning,
                stacklevel=3,
            )
        return folder

    def write_page(self, path: Path) -> Path:
        """Write the report alone."""
        output.check_output(path.parent, [path.name], self.inputs)
        strips = {target: strip for target, (strip, _) in self._pictures.items()}
        anchors = {target: strip.anchor for target, strip in strips.items()}
        wells, targets, samples = self.wells, self.targets, self.samples
        lost = wells[wells["status"] != "ok"]
        cautions = targets[targets["note"] != ""].groupby("note", sort=False)["target"]
        shown = wells.loc[:, :"status"].drop(columns=["efficiency_lower", "efficiency_upper"])
        curves = targets.filter(items=["target", *STANDARD_COLUMNS])
        more = f"The first {_MOST_PLOTS} targets are drawn." * (len(targets) > _MOST_PLOTS)
        sections: dict[str, list[Block]] = {
            "Plate": plate_views(wells.assign(**self.marks), anchors),
            "Targets": [
                *(Alert(f"{', '.join(names)}: {note}") for note, names in cautions),
                Table(targets.drop(columns=["note", *curves.columns[1:]]), index=False),
                Table(curves.dropna(thresh=2), "Standard curves", index=False),
                self.notes,
            ],
            "Ratios": [] if self.ratios is None else [Table(self.ratios, index=False)],
            "Samples": [Table(samples, index=False)] if len(samples) < len(wells) else [],
            "Reading the numbers": [_READING],
            "Plots": [_CAPTION, *strips.values(), more],
            "Wells": [losses(wells), Table(shown, marked=set(lost.index), index=False)],
        }
        done = f"{len(wells) - len(lost)} of {len(wells)} curves quantified"
        subtitle = f"{done}; {100 * self.prob:g}% intervals"
        text = page("qPCR starting quantities", sections, subtitle=subtitle)
        return output.write_text(path, text)

    @cached_property
    def _pictures(self) -> dict[str, tuple[Strip, bytes]]:
        """Each target's panels for the report, and as one image."""
        pictures = {}
        for number, target in enumerate(self.targets["target"][:_MOST_PLOTS], 1):
            panels, title = self.panels(target)
            parts, whole = as_images(panels, title)
            pictures[target] = Strip(title, parts, f"target-{number}"), whole
        return pictures
