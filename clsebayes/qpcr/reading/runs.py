"""Several runs in one file: choosing one, and keeping those with other units apart."""

import shlex
from dataclasses import replace

import numpy as np
import pandas as pd

from clsebayes.data.spelling.names import by_name_or_number
from clsebayes.errors import OptionError, suggestion
from clsebayes.qpcr.curves.screening import screen
from clsebayes.qpcr.pooling import Rows
from clsebayes.qpcr.reading.plate import Plate

# Wells of one run differ this much in height, and the intervals allow for it.
SAME_SCALE = 1.25


def choose_run(plate: Plate, run: str | int | None, qualify: bool = False) -> Plate:
    """Return one run, or else all, which "all" makes one.

    Wells of several runs are named run/well if their names recur, or else if `qualify`.
    """
    wells, names = plate.wells, list(plate.wells["run"].unique())
    at = None if run is None else by_name_or_number(str(run), names)
    if at is not None:
        kept = (wells["run"] == names[at]).to_numpy()
        said = [f"Of {len(names)} runs, read only {names[at]!r}."] * (len(names) > 1)
        wells, readings = wells[kept].reset_index(drop=True), plate.readings[kept]
        # Another run may have had more cycles.
        span = slice(np.flatnonzero(np.isfinite(readings).any(axis=0)).max(initial=9) + 1)
        return Plate(plate.cycles[span], readings[:, span], wells, (*plate.notes, *said))
    if run not in (None, "all"):
        offer = suggestion(run, names) if any(names) else "The curves name no runs."
        raise OptionError(f"There is no run {run!r}. {offer}")
    if len(names) == 1:
        return plate
    if qualify or (wells.groupby("well")["run"].nunique() > 1).any():
        wells = wells.assign(well=wells["run"] + "/" + wells["well"])
    if run == "all":
        note = f"The {len(names)} runs were taken to share their units."
        return replace(plate, wells=wells.assign(run=""), notes=(*plate.notes, note))
    note = (
        f"The curves are of {len(names)} runs: {', '.join(map(repr, names[:10]))}. "
        f'run="{names[0]}" / --run {shlex.quote(names[0])} reads the first alone.'
    )
    return replace(plate, wells=wells, notes=(*plate.notes, note))


def channels(wells: pd.DataFrame) -> Rows:
    """Number the sets of curves that share their units: a run's dye, or else its target."""
    dye = wells["dye"].where(wells["dye"] != "", "\n" + wells["target"])
    return pd.factorize(wells["run"] + "\n" + dye)[0]


def on_own_scales(plate: Plate) -> Plate:
    """Make a target one for each run, named run/target, unless the runs agree in their heights."""
    wells = plate.wells
    used = (wells["listed"] & ~wells["omitted"]).to_numpy(bool)
    shared = wells["listed"] & (wells.groupby("target")["run"].transform("nunique") > 1)
    if not shared.any():
        return plate
    look = screen(plate.readings, np.where(used, channels(wells) + 1, 0))
    # The largest gain in a cycle measures a curve's height even if it has not levelled off.
    gains = wells.assign(gain=look.steepest)[shared & used & (look.status == "ok")]
    heights = gains.groupby(["target", "run"])["gain"].median().groupby("target")
    factor = (heights.max() / heights.min()).max()
    if not factor > SAME_SCALE:
        note = (
            f"The runs' curves agree in height to within {SAME_SCALE - 1:.0%}, so they were taken "
            "to share their units. A ratio across runs leaves out what difference remains."
        )
        return replace(plate, notes=(*plate.notes, note))
    note = (
        f"The runs' curves differ in height up to {factor:,.{2 * (factor < 100)}f}-fold, so each "
        "run keeps its own scale: a target that several have is one for each, named run/target. "
        'If you know that they share their units, use run="all" / --run all.'
    )
    target = wells["target"].mask(shared, wells["run"] + "/" + wells["target"])
    return replace(plate, wells=wells.assign(target=target), notes=(*plate.notes, note))
