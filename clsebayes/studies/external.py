"""`study_from_table`: the measures, plots and tables of estimates that were made elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes import limits
from clsebayes.comparison.methods import FAILED, OK
from clsebayes.errors import DataError, check_prob
from clsebayes.studies.planning.arguments import as_null, as_whole
from clsebayes.studies.records import Collection, Layout
from clsebayes.studies.result import Study, as_study

_LABELS = ("scenario", "method", "parameter", "replicate")
_NUMBERS = ("truth", "estimate", "se", "lower", "upper")


def study_from_table(
    table: Any, *, prob: float = 0.95, null: Mapping[str, float] | None = None
) -> Study:
    """Return the `Study` of estimates that another program made.

    Parameters
    ----------
    table
        A row for each estimate, with the columns "replicate", "truth" and "estimate", and any of
        "scenario", "method", "parameter", "se", "lower" and "upper". With "se" and no limits, the
        interval is the normal one. A replicate of its scenario for which a method has no estimate
        counts as its failure.
    prob
        The probability of the intervals.
    null
        As in `run_study`.

    Examples
    --------
    >>> import clsebayes as cb
    >>> table = {"replicate": [1, 2, 3], "truth": [1, 1, 1], "estimate": [0.9, 1.2, 1.2]}
    >>> round(cb.study_from_table(table).measures["bias"].item(), 2)
    0.1
    """
    check_prob(prob)
    frame = _checked(pd.DataFrame(table))
    codes, levels = zip(*(frame[name].factorize() for name in _LABELS[:3]), strict=True)
    # Each scenario numbers its own replicates.
    runs = frame.groupby("scenario", sort=False)["replicate"].transform(lambda x: x.factorize()[0])
    scenarios, methods, names = (each.tolist() for each in levels)
    count = int(runs.max()) + 1
    cells = len(scenarios) * len(methods) * len(names) * count
    as_whole("Scenarios x methods x parameters x replicates", cells, most=limits.STUDY_RESULTS)
    own = frame.groupby("method")["parameter"].unique()
    about = {"about": "made elsewhere", "model": "", "batched": False}
    arms = [{"label": x, "parameters": list(own[x]), **about} for x in methods]
    settings = [{"name": name} for name in scenarios]
    layout = Layout(settings, arms, names, None, float(prob), False, as_null(null, names))

    collection = Collection(layout, range(count))
    records, at = collection.records, (*codes, runs.to_numpy(int))
    for name in _NUMBERS[1:]:
        records[name][at] = frame[name]
    if frame[["lower", "upper"]].isna().all(axis=None):
        half = special.ndtri((1 + prob) / 2) * records["se"]
        records["lower"], records["upper"] = records["estimate"] - half, records["estimate"] + half
    truths = frame.groupby(["scenario", "parameter", "replicate"])["truth"]
    if (truths.nunique() > 1).any():
        raise DataError("Two methods have different truths in one replicate of a scenario.")
    records["truth"][at[0], at[2], at[3]] = truths.transform("first")
    failed = np.isnan(records["estimate"]).all(axis=2)
    records["status"][:] = np.where(failed, FAILED, OK)
    records["reason"][failed] = "The table has no estimate."
    return as_study(collection)


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    """Return every column, with the labels as text."""
    if lacking := [name for name in ("replicate", "truth", "estimate") if name not in frame]:
        raise DataError(f"The table of estimates needs the column {lacking[0]!r}.")
    absent = {"scenario": "", "method": "estimator", "parameter": "parameter"}
    frame = frame.assign(**{name: x for name, x in absent.items() if name not in frame})
    frame = frame.reindex(columns=[*_LABELS, *_NUMBERS]).reset_index(drop=True)
    if frame.empty or frame[list(_LABELS)].isna().any(axis=None):
        raise DataError("The table needs rows, each with its replicate and any other labels.")
    frame = frame.astype(dict.fromkeys(_LABELS, str))
    for name in _NUMBERS:
        try:
            frame[name] = frame[name].astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(f"The column {name!r} must hold numbers: {error!s:.100}.") from None
    if (repeated := frame.duplicated(list(_LABELS))).any():
        raise DataError(
            f"Row {repeated.argmax() + 1} repeats the scenario, method, parameter and replicate of "
            "an earlier one. Add the column that tells them apart, under one of those names."
        )
    if frame.groupby("scenario")["replicate"].nunique().nunique() > 1:
        raise DataError(
            "The scenarios have unequal numbers of replicates. Add a row with no estimate for each "
            "that failed, or measure the scenarios apart."
        )
    if (frame["lower"] > frame["upper"]).any() or (frame["se"] < 0).any():
        raise DataError("The table has a negative 'se', or a 'lower' limit above its 'upper' one.")
    return frame
