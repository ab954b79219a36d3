"""A plate's results as files: the tables, the plots and the report."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clsebayes.data.spelling.names import slug
from clsebayes.errors import OptionError, warn
from clsebayes.qpcr.plots import panels_of
from clsebayes.qpcr.quantities.assay import Assay
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.reporting import output
from clsebayes.reporting.pages import Alert, Block, Strip, Table, Tile, Tiles, page
from clsebayes.reporting.sketches import as_images
from clsebayes.reporting.text import listed

FILES = ("wells.csv", "samples.csv", "targets.csv", "report.html")
STANDARD_COLUMNS = ("by_curves", "by_standards", "standards_weight", "r_squared")
_MOST_PLOTS = 100
_POSITION = re.compile(r"(?:(.*)/)?([A-Za-z]|[Aa][A-Fa-f])0*([1-9]\d?)")
_ROWS = [*ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]
_FORMATS = (6, 8), (8, 12), (16, 24), (32, 48)
_UNUSED = ("omitted", "not_listed", "no_data")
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


class Results(NamedTuple):
    """What a report shows of a `Quantification`."""

    wells: pd.DataFrame
    samples: pd.DataFrame
    targets: pd.DataFrame
    notes: Sequence[str]
    prob: float
    plate: Plate
    assays: Mapping[str, Assay]


class Report:
    """A result with its plots, to be written without replacing any of its inputs."""

    def __init__(self, result: Results, ratios: pd.DataFrame | None) -> None:
        if not isinstance(ratios, pd.DataFrame | None):
            raise OptionError("ratios must be a table, as in ratios=result.ratios('control').")
        self.result, self.ratios, self.plate = result, ratios, result.plate
        self.strips: dict[str, Strip] = {}
        self.plots: dict[str, bytes] = {}
        for number, target in enumerate(result.targets["target"][:_MOST_PLOTS], 1):
            panels, title = panels_of(target, self.plate, result.assays.get(target), result.prob)
            parts, whole = as_images(panels, title)
            self.strips[target] = Strip(title, parts, f"target-{number}")
            self.plots[f"plots/{number:02}-{slug(target)[:40]}.png"] = whole

    def write_folder(self, folder: Path) -> Path:
        """Write every file, once it is sure that none of them is one of the inputs."""
        result, plots = self.result, self.plots
        tables = dict(zip(FILES, (result.wells, result.samples, result.targets), strict=False))
        tables |= {} if self.ratios is None else {"ratios.csv": self.ratios}
        folder = output.check_output(folder, [*FILES, *tables, *plots], self.plate.paths)
        for name, table in tables.items():
            output.write_csv(folder / name, table)
        for name, png in plots.items():
            output.write_bytes(folder / name, png)
        self.write_page(folder / FILES[-1])
        earlier = (*folder.glob("ratios.csv"), *sorted(folder.glob("plots/[0-9]*-*.png")))
        names = [path.relative_to(folder).as_posix() for path in earlier]
        if stale := [name for name in names if name not in (*tables, *plots)]:
            warn(
                f"An earlier run left {listed(stale, 3)} in {folder}. That is not part of these "
                "results: delete it, or use a new folder."
            )
        return folder

    def write_page(self, path: Path) -> Path:
        output.check_output(path.parent, [path.name], self.plate.paths)
        wells, targets, samples = self.result.wells, self.result.targets, self.result.samples
        lost = wells[wells["status"] != "ok"]
        cautions = targets[targets["note"] != ""].groupby("note", sort=False)["target"]
        shown = wells.loc[:, :"status"].drop(columns=["efficiency_lower", "efficiency_upper"])
        curves = targets.filter(items=["target", *STANDARD_COLUMNS])
        more = f"The first {_MOST_PLOTS} targets are drawn." * (len(targets) > _MOST_PLOTS)
        sections: dict[str, list[Block]] = {
            "Plate": self._plate_views(),
            "Targets": [
                *(Alert(f"{', '.join(names)}: {note}") for note, names in cautions),
                Table(targets.drop(columns=["note", *curves.columns[1:]]), index=False),
                Table(curves.dropna(thresh=2), "Standard curves", index=False),
                self.result.notes,
            ],
            "Ratios": [] if self.ratios is None else [Table(self.ratios, index=False)],
            "Samples": [Table(samples, index=False)] if len(samples) < len(wells) else [],
            "Reading the numbers": [_READING],
            "Plots": [_CAPTION, *self.strips.values(), more],
            "Wells": [losses(wells), Table(shown, marked=set(lost.index), index=False)],
        }
        done = f"{len(wells) - len(lost)} of {len(wells)} curves quantified"
        subtitle = f"{done}; {100 * self.result.prob:g}% intervals"
        text = page("qPCR starting quantities", sections, subtitle=subtitle)
        return output.write_text(path, text)

    def _plate_views(self) -> list[Block]:
        """Return the plate as it lay in the instrument, shaded by Cq, and the key."""
        wells = self.result.wells.assign(dye=self.plate.wells["dye"])
        standard = np.zeros(len(wells), dtype=bool)
        for assay in self.result.assays.values():
            if assay.standard_curve:
                standard[assay.fitted.rows] = assay.standard_curve.amounts > 0
        low, high = wells["cq"].min(), wells["cq"].max()
        wells = wells.assign(standard=standard, shade=(high - wells["cq"]) / max(high - low, 1))
        key = "A cross marks a well that was not quantified, and a dash one that was left out."
        if np.isfinite(low):
            key = f"Each well shows its Cq, from {low:.1f} (dark) to {high:.1f} (pale). {key}"
        key += " Standards have a ring." if standard.any() else ""
        grids = _grids(wells, [self._tile(well) for well in wells.itertuples()])
        return [*grids, f"{key} Point at a well for its names, or click for its curves."]

    def _tile(self, well: Any) -> Tile:
        names = ", ".join(dict.fromkeys(filter(None, (well.well, well.target, well.sample))))
        link = self.strips[well.target].anchor if well.target in self.strips else ""
        if well.status == "ok":
            hint = f"{names}: Cq {well.cq:.2f}"
            return Tile(f"{well.cq:.1f}", hint, link, well.shade, well.standard)
        sign = "\N{EN DASH}" if well.status in _UNUSED else "\N{MULTIPLICATION SIGN}"
        return Tile(sign, f"{names}: {well.status}", link, None, well.standard)


def _grids(wells: pd.DataFrame, tiles: list[Tile]) -> Iterator[Tiles]:
    """Yield a grid for each run and dye."""
    matches = [_POSITION.fullmatch(name) for name in wells["well"]]
    places = pd.DataFrame(
        [(at[1] or "", _ROWS.index(at[2].upper()), int(at[3]) - 1) for at in matches if at],
        columns=["run", "row", "column"],
    )
    if len(places) < len(wells) or places["column"].max() >= _FORMATS[-1][1]:
        width = next((across for down, across in _FORMATS if down * across >= len(tiles)), 48)
        rows = {str(at + 1): tiles[at : at + width] for at in range(0, len(tiles), width)}
        yield Tiles(rows, [""] * width, "The wells in the file's order: they name no positions.")
        return
    # Targets that share a well and name no dye go on grids of their own.
    places["dye"] = wells["dye"] if places.duplicated().any() else ""
    places["layer"] = places.groupby(list(places)).cumcount()
    for (run, dye, _), each in places.groupby(["run", "dye", "layer"], sort=False):
        last = each["row"].max(), each["column"].max()
        width = next(across for down, across in _FORMATS if last[0] < down and last[1] < across)
        at = {(row, column): tiles[well] for well, row, column in each.iloc[:, 1:3].itertuples()}
        grid = {_ROWS[r]: [at.get((r, c)) for c in range(width)] for r in range(last[0] + 1)}
        yield Tiles(grid, [str(c + 1) for c in range(width)], ", ".join(filter(None, (run, dye))))
