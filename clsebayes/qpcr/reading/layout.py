"""The wells table: each well's target and sample, and ranges set by hand."""

import re
from collections import defaultdict
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.spelling.names import find_column, folded
from clsebayes.errors import DataError, OptionError, suggestion
from clsebayes.qpcr.curves.alignment import Choices
from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.qpcr.reading.runs import on_own_scales
from clsebayes.qpcr.reading.tables import labels_of, text_of

RANGES = ("baseline_first", "baseline_last", "window_first", "window_last")
ONE_TARGET = "all"


def well_key(name: object) -> str:
    """Return a well's name in one spelling, so that "a01" is "A1"."""
    return re.sub(r"^([a-z]{1,2})0+(?=\d)", r"\1", folded(name))


def label_plate(plate: Plate, table: pd.DataFrame | None) -> Plate:
    """Return the plate with a target and a sample for each curve, `listed`, and the `RANGES`."""
    wells = plate.wells.assign(listed=True, **dict.fromkeys(RANGES, np.nan))
    notes = list(plate.notes)
    if table is not None:
        _apply(wells, table, notes)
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
        raise DataError(
            f"Well {well!r} has two curves for the target {target!r}. Give each well its own "
            "name, or give each dye its target in a wells table with a column called dye."
        )
    return on_own_scales(replace(plate, wells=wells, notes=tuple(notes)))


def _apply(wells: pd.DataFrame, table: pd.DataFrame, notes: list[str]) -> None:
    if not pd.api.types.is_integer_dtype(table.index) or table.index.name is not None:
        table = table.reset_index(allow_duplicates=True)
    given = labels_of(table)
    for name in RANGES:
        if (at := find_column(name, list(table.columns))) is not None:
            try:
                given[name] = pd.to_numeric(table.iloc[:, at]).to_numpy(float, na_value=np.nan)
            except (TypeError, ValueError):
                raise DataError(f"The wells table's {name} must hold cycle numbers.") from None
    if given.columns.difference(["well", "dye", "run"]).empty:
        raise DataError(
            "The wells table needs a column called well, and one called target or sample. "
            f"It has {', '.join(map(repr, table.columns[:20]))}."
        )
    if "well" not in given:
        given["well"] = text_of(table, table.columns[0])
    given = _in_own_names(given[given["well"] != ""], wells).drop_duplicates()

    # A well with several curves is matched on its dye too, or else on the file's own target.
    own = wells["well"].map(well_key)
    listed = given["well"].map(well_key)
    also = next((name for name in ("dye", "target") if name in given and wells[name].any()), None)
    if also and own.duplicated().any():
        own, listed = own + "\n" + wells[also].map(folded), listed + "\n" + given[also].map(folded)
    if listed.duplicated().any():
        well = given["well"][listed.duplicated()].iloc[0]
        raise DataError(f"The wells table has two different rows for {well!r}. Keep one of them.")
    rows = pd.Index(listed).get_indexer(own)
    found = rows >= 0
    if not found.any():
        first = given["well"].iloc[0] if len(given) else ""
        hint = f"Each well has several curves, so its {also} must match too. "
        hint = hint if also and wells["well"].duplicated().any() else ""
        raise DataError(
            f"No row of the wells table, which starts with {first!r}, matches a curve. "
            f"{hint}{suggestion(first, wells['well'].unique())}"
        )
    if absent := given["well"][~listed.isin(own)].tolist():
        shown = ", ".join(absent[:10]) + (f" and {len(absent) - 10} more" * (len(absent) > 10))
        notes.append(f"The wells table lists wells that have no curve: {shown}.")
    for name in given.columns.drop("well"):
        values = given[name].to_numpy()[rows]
        stated = found & (values != "") if name in ("target", "sample", "dye") else found
        if name == "amount":
            stated = found & ~np.isnan(values)
            wells["unit"] = np.where(stated, "", wells.get("unit", ""))
        wells[name] = np.where(stated, values, wells[name])
    if "target" in given:
        wells["listed"] = wells["target"] != ""


def _in_own_names(given: pd.DataFrame, wells: pd.DataFrame) -> pd.DataFrame:
    """Return a wells table whose wells are named as the plate's are, where it numbers them.

    Where the plate has several runs, a row holds for the run that it names, or else for each.
    """
    run, given = given.get("run"), given.drop(columns="run", errors="ignore")
    if run is not None and wells["run"].any() and run.isin(wells["run"]).any():
        given, run = given[run.isin([*wells["run"], ""])], run[run.isin([*wells["run"], ""])]
    plain = wells["well"].str.rpartition("/")[2]
    known = set(wells["well"].map(well_key))
    names: dict[str, dict[str, str]] = defaultdict(dict)
    for well, *others in zip(wells["well"], plain, wells.get("number", plain), strict=True):
        for other in others:
            names[well_key(other)][well] = well_key(well.rpartition("/")[0])

    def own(well: str, run: str) -> list[str]:
        found = {} if well_key(well) in known else names.get(well_key(well), {})
        return [name for name, of in found.items() if not run or of in ("", well_key(run))] or [
            well
        ]

    runs = [""] * len(given) if run is None else run
    return given.assign(well=list(map(own, given["well"], runs))).explode("well", ignore_index=True)


def choices_for(plate: Plate, baseline: Any, window: Any) -> Choices:
    """Return each well's ranges: the wells table's, or else those for the whole plate."""
    level = np.full(len(plate.wells), np.nan)
    if isinstance(baseline, Real):
        if not np.isfinite(float(baseline)):
            raise OptionError(f"The baseline must be a finite number, but it is {baseline!r}.")
        level[plate.wells["baseline_first"].isna()], baseline = baseline, None
    choices = Choices(
        _ranges(plate, "baseline", baseline, 1), _ranges(plate, "window", window, 3), level
    )
    if (late := choices.baseline[:, 1] >= choices.window[:, 1]).any():
        raise OptionError(
            f"The baseline of well {plate.wells['well'][late.argmax()]!r} must end before its "
            "window does. The baseline holds the cycles before the rise."
        )
    return choices


def _ranges(plate: Plate, name: str, default: Any, fewest: int) -> Floats:
    ranges = plate.wells[[f"{name}_first", f"{name}_last"]].to_numpy(float, copy=True)
    if default is not None:
        try:
            first, last = (float(each) for each in ([] if isinstance(default, str) else default))
        except (TypeError, ValueError):
            raise OptionError(
                f"The {name} must be a first and a last cycle, as in (3, 12), not {default!r}."
            ) from None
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
            listed = " and ".join(f"{x.sample!r} in {x.unit!r}" for x in units.itertuples())
            raise DataError(
                f"The standards of {target!r} are in different units: {listed}. Give their "
                "amounts in one unit, as in --standards std1=1e6,std2=1e5 or with standards=."
            )
    return wells["amount"].to_numpy(float)


def check_name(wells: pd.DataFrame, name: str) -> None:
    """Raise unless `name` is a sample or a well of the plate."""
    if name not in set(wells["sample"]) and well_key(name) not in map(well_key, wells["well"]):
        known = dict.fromkeys([*wells["sample"], *wells["well"]])
        raise OptionError(f"No sample or well is called {name!r}. {suggestion(name, known)}")
