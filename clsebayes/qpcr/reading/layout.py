"""The wells table: each well's target and sample, its scale, and ranges set by hand."""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.spelling.names import find_column, folded
from clsebayes.data.spelling.numerals import as_numbers
from clsebayes.data.spelling.source import RowNames
from clsebayes.errors import DataError, OptionError, suggestion
from clsebayes.qpcr.curves.alignment import Choices
from clsebayes.qpcr.curves.screening import screen
from clsebayes.qpcr.pooling import Floats, Rows
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.qpcr.reading.tables import labels_of, text_of
from clsebayes.reporting.text import listed

RANGES = ("baseline_first", "baseline_last", "window_first", "window_last")
ONE_TARGET = "all"
# Wells of one run differ this much in height, and the intervals allow for it.
SAME_SCALE = 1.25


def well_key(name: object) -> str:
    """Return a well's name in one spelling, so that "a01" is "A1"."""
    return re.sub(r"^([a-z]{1,2})0+(?=\d)", r"\1", folded(name))


def label_plate(plate: Plate, table: pd.DataFrame | None) -> Plate:
    """Return the plate with a target and a sample for each curve, `listed`, and the `RANGES`."""
    wells = plate.wells.assign(listed=True, **dict.fromkeys(RANGES, np.nan))
    notes = [*plate.notes, *([] if table is None else _apply(wells, table))]
    bare = (wells["target"] == "") & wells["listed"]
    wells.loc[bare, "target"] = wells.loc[bare, "dye"].replace("", ONE_TARGET)
    if (count := int((bare & (wells["dye"] == "")).sum())) > 1:
        notes.append(
            f"No target is named for {count} wells, so they were taken as one, {ONE_TARGET!r}, "
            "with one efficiency. If they hold several assays, give a wells table."
        )
    wells["sample"] = wells["sample"].where(wells["sample"] != "", wells["well"])
    if (twice := wells.duplicated(["well", "target"]) & wells["listed"]).any():
        well, target = wells.loc[twice.idxmax(), ["well", "target"]]
        remedy = "Give each well its own name, or each dye its target in a wells table."
        raise DataError(f"Well {well!r} has two curves for the target {target!r}. {remedy}")
    notes += _part_runs(wells, plate.readings)
    return replace(plate, wells=wells, notes=tuple(notes))


def _apply(wells: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    """Write what a wells table states into `wells`, and return a note on its spare rows."""
    if not pd.api.types.is_integer_dtype(table.index) or table.index.name is not None:
        table = table.reset_index(allow_duplicates=True)
    given = labels_of(table)
    for name in RANGES:
        if (at := find_column(name, list(table.columns))) is not None:
            given[name] = as_numbers(table.iloc[:, at], name, RowNames(table))
    if given.columns.difference(["well", "dye", "run"]).empty:
        raise DataError("The wells table needs a column called well, and one for target or sample.")
    if "well" not in given:
        given["well"] = text_of(table, table.columns[0])
    given = _in_own_names(given[given["well"] != ""], wells).drop_duplicates()
    # A well with several curves is matched on its dye too, or else on the file's own target.
    own, keys, matched = wells["well"].map(well_key), given["well"].map(well_key), "well"
    also = next((name for name in ("dye", "target") if name in given and wells[name].any()), None)
    if also and own.duplicated().any():
        own, keys = own + "\n" + wells[also].map(folded), keys + "\n" + given[also].map(folded)
        matched += f" and {also}"
    if twice := given["well"][keys.duplicated()].tolist():
        raise DataError(f"The wells table has two different rows for {twice[0]!r}. Keep one.")
    rows, absent = pd.Index(keys).get_indexer(own), given["well"][~keys.isin(own)].tolist()
    if not (rows >= 0).any():
        sides = f"it lists {listed(absent, 3)}, but the curves are {listed([*wells['well']], 3)}"
        raise DataError(f"No row of the wells table matches a curve's {matched}: {sides}.")
    for name in given.columns.drop("well"):
        values = given[name].to_numpy()[rows]
        stated = (rows >= 0) & pd.notna(values) & (values.astype(str) != "")
        wells[name] = np.where(stated, values, wells[name])
        if name == "amount":
            wells["unit"] = np.where(stated, "", wells.get("unit", ""))
    if "target" in given:
        wells["listed"] = wells["target"] != ""
    return [f"The wells table lists wells that have no curve: {listed(absent)}."] if absent else []


def _in_own_names(given: pd.DataFrame, wells: pd.DataFrame) -> pd.DataFrame:
    """Return a wells table whose wells are named as the plate's are, where it numbers them.

    Where the plate has several runs, a row holds for the run that it names, or else for each.
    """
    given = given.assign(run=given.get("run", ""))
    if wells["run"].any() and given["run"].isin(wells["run"]).any():
        given = given[given["run"].isin([*wells["run"], ""])]
    plain, known = wells["well"].str.rpartition("/")[2], set(wells["well"].map(well_key))
    # For each other name of a well, the wells that it may mean and their runs.
    meanings: dict[str, dict[str, str]] = {}
    for well, *others in zip(wells["well"], plain, wells.get("number", plain), strict=True):
        for key in set(map(well_key, others)) - known:
            meanings.setdefault(key, {})[well] = well_key(well.rpartition("/")[0])

    def own(well: str, run: str) -> list[str]:
        runs = meanings.get(well_key(well), {})
        return [name for name in runs if not run or runs[name] in ("", well_key(run))] or [well]

    names = list(map(own, given["well"], given["run"]))
    return given.drop(columns="run").assign(well=names).explode("well", ignore_index=True)


def channels(wells: pd.DataFrame) -> Rows:
    """Number the sets of curves that share their units: a run's dye, or else its target."""
    dye = wells["dye"].where(wells["dye"] != "", "\n" + wells["target"])
    return pd.factorize(wells["run"] + "\n" + dye)[0]


def _part_runs(wells: pd.DataFrame, readings: Floats) -> list[str]:
    """Make a target one for each run, unless the runs agree in their heights, and say which."""
    used = (wells["listed"] & ~wells["omitted"]).to_numpy(bool)
    shared = wells["listed"] & (wells.groupby("target")["run"].transform("nunique") > 1)
    if not shared.any():
        return []
    look = screen(readings, np.where(used, channels(wells) + 1, 0))
    # The largest gain in a cycle measures a curve's height even if it has not levelled off.
    gains = wells.assign(gain=look.steepest)[shared & used & (look.status == "ok")]
    heights = gains.groupby(["target", "run"])["gain"].median().groupby("target")
    if not (factor := (heights.max() / heights.min()).max()) > SAME_SCALE:
        return [
            f"The runs' curves agree in height to within {SAME_SCALE - 1:.0%}, so they were taken "
            "to share their units. A ratio across runs leaves out what difference remains."
        ]
    wells["target"] = wells["target"].mask(shared, wells["run"] + "/" + wells["target"])
    return [
        f"The runs' curves differ in height up to {factor:,.{2 * (factor < 100)}f}-fold, so each "
        "run keeps its own scale: a target that several have is one for each, named run/target. "
        'If you know that they share their units, use run="all" / --run all.'
    ]


def choices_for(plate: Plate, baseline: Any, window: Any) -> Choices:
    """Return each well's ranges: the wells table's, or else those for the whole plate."""
    level = np.full(len(plate.wells), np.nan)
    if isinstance(baseline, Real):
        if not np.isfinite(float(baseline)):
            raise OptionError(f"The baseline must be a finite number, but it is {baseline!r}.")
        level[plate.wells["baseline_first"].isna()], baseline = baseline, None
    baselines = _ranges(plate, "baseline", baseline, 1)
    windows = _ranges(plate, "window", window, 3)
    if (late := baselines[:, 1] >= windows[:, 1]).any():
        well = plate.wells["well"][late.argmax()]
        raise OptionError(f"The baseline of well {well!r} must end before its window does.")
    return Choices(baselines, windows, level)


def _ranges(plate: Plate, name: str, default: Any, fewest: int) -> Floats:
    ranges = plate.wells[[f"{name}_first", f"{name}_last"]].to_numpy(float, copy=True)
    if default is not None:
        try:
            first, last = map(float, [] if isinstance(default, str) else default)
        except (TypeError, ValueError):
            raise OptionError(f"The {name} {default!r} is not a first and a last cycle.") from None
        ranges[np.isnan(ranges).all(axis=1)] = first, last
    start, end = plate.cycles[0], plate.cycles[-1]
    good = (ranges[:, 0] >= start) & (ranges[:, 1] <= end) & (np.diff(ranges)[:, 0] >= fewest - 1)
    if (bad := ~good & ~np.isnan(ranges).all(axis=1)).any():
        first, last = ranges[bad.argmax()]
        raise OptionError(
            f"The {name} of well {plate.wells['well'][bad.argmax()]!r} is cycles {first:g} to "
            f"{last:g}. Give a first and a last cycle between {start:g} and {end:g} that hold "
            f"at least {fewest}."
        )
    return ranges


def stated_amounts(wells: pd.DataFrame) -> Floats:
    """Return the amounts that the file gives its standards, if each target's have one unit."""
    used = wells[(wells["amount"] > 0) & wells["listed"] & ~wells["omitted"].astype(bool)]
    for target, standards in used.groupby("target") if "unit" in wells else ():
        units = standards[standards["unit"] != ""].drop_duplicates("unit")
        if len(units) > 1:
            named = " and ".join(f"{x.sample!r} in {x.unit!r}" for x in units.itertuples())
            raise DataError(
                f"The standards of {target!r} are in different units: {named}. Give their "
                "amounts in one unit, as in --standards std1=1e6,std2=1e5 or with standards=."
            )
    return wells["amount"].to_numpy(float)


def check_name(wells: pd.DataFrame, name: str) -> None:
    """Raise unless `name` is a sample or a well of the plate."""
    if name not in set(wells["sample"]) and well_key(name) not in map(well_key, wells["well"]):
        known = dict.fromkeys([*wells["sample"], *wells["well"]])
        raise OptionError(f"No sample or well is called {name!r}. {suggestion(name, known)}")
