"""The plate as it lay in the instrument, with each well shaded by its Cq."""

import re
from collections.abc import Iterator, Mapping
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.reporting.pages import Block, Tile, Tiles

_POSITION = re.compile(r"(?:(.*)/)?([A-Za-z]|[Aa][A-Fa-f])0*([1-9]\d?)")
_ROWS = [*ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]
_FORMATS = (6, 8), (8, 12), (16, 24), (32, 48)
_UNUSED = ("omitted", "not_listed", "no_data")


def plate_views(wells: pd.DataFrame, anchors: Mapping[str, str]) -> list[Block]:
    """Return a grid for each run and dye, and their key.

    `wells` is the result's table with the columns dye and standard, and `anchors` names the place
    of each target's plots.
    """
    low, high = wells["cq"].min(), wells["cq"].max()
    wells = wells.assign(shade=((high - wells["cq"]) / max(high - low, 1)))
    tiles = [_tile(well, anchors) for well in wells.itertuples()]
    key = "A cross marks a well that was not quantified, and a dash one that was left out."
    if np.isfinite(low):
        key = f"Each well shows its Cq, from {low:.1f} (dark) to {high:.1f} (pale). {key}"
    key += " Standards have a ring." * bool(wells["standard"].any())
    return [*_grids(wells, tiles), f"{key} Point at a well for its names, or click for its curves."]


def _tile(well: Any, anchors: Mapping[str, str]) -> Tile:
    names = ", ".join(dict.fromkeys(filter(None, (well.well, well.target, well.sample))))
    link = anchors.get(well.target, "")
    if well.status == "ok":
        hint = f"{names}: Cq {well.cq:.2f}"
        return Tile(f"{well.cq:.1f}", hint, link, well.shade, well.standard)
    sign = "\N{EN DASH}" if well.status in _UNUSED else "\N{MULTIPLICATION SIGN}"
    return Tile(sign, f"{names}: {well.status}", link, None, well.standard)


def _grids(wells: pd.DataFrame, tiles: list[Tile]) -> Iterator[Tiles]:
    found = [_POSITION.fullmatch(name) for name in wells["well"]]
    places = pd.DataFrame(
        [(at[1] or "", _ROWS.index(at[2].upper()), int(at[3]) - 1) for at in found if at],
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
