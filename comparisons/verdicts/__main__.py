"""How often the verdict of `compare` is wrong without a word, and how often it cries wolf."""

import argparse
import json
import warnings
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import clsebayes as cb
from comparisons.common import SEED, markdown
from comparisons.verdicts.situations import KEPT_ASIDE, SITUATIONS
from comparisons.verdicts.titles import TITLES

REPLICATES = 199
"""A fifth of the default, which makes the limits of a grid interval a little noisier."""


def trial(label: str, index: int, backend: str = "auto") -> dict[str, Any]:
    """Return what the verdict makes of one data set, which depends only on the arguments."""
    situation = SITUATIONS[label]
    data = situation.simulate(np.random.default_rng([SEED, zlib.crc32(label.encode()), index]))
    options = {"seed": index, "sensitivity": False, **situation.options}
    options |= {"backend": backend, "replicates": REPLICATES}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ClseBayesWarning)
        result = cb.compare(situation.model, data, "estimators", **options)
    one = result.intervals.sel(parameter=situation.name)
    method, limits = one["recommended"].item(), one["interval"]
    wald, chosen = limits.sel(method="qle").values, limits.sel(method=method or "qle").values

    def holds(ends: Any) -> bool:
        return bool(ends[0] <= situation.truth <= ends[1])

    alarms = [each.cause for each in result.findings if each.alarm]
    return {
        "situation": label,
        "index": index,
        "method": method,
        "alarms": alarms,
        "withheld": not all(result.intervals["recommended"].values),
        "wald": holds(wald),
        "covered": holds(chosen),
        "width": float(np.ptp(chosen)),
        "wald_width": float(np.ptp(wald)),
    }


def measures(trials: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Return the rates of one situation. Coverage and width are those of the intervals given."""
    table = pd.DataFrame(trials)
    given, alarm = table[table["method"] != ""], table["alarms"].map(bool)
    return {
        "Wald covers": table["wald"].mean(),
        "Recommended covers": given["covered"].mean() if len(given) >= 25 else np.nan,
        "Width": given["width"].median() / given["wald_width"].median()
        if len(given) >= 25
        else np.nan,
        "Alarm": (alarm | table["withheld"]).mean(),
        "Silent miss": ((table["method"] != "") & ~(alarm | table["covered"])).mean(),
    }


def report(trials: Sequence[Mapping[str, Any]]) -> str:
    """Return a table for each part of the study, in per cent."""
    tables = []
    tuned = [label for label in SITUATIONS if label not in KEPT_ASIDE]
    for title, labels in (("Tuned on", tuned), ("Kept aside", KEPT_ASIDE)):
        rows = []
        for label in labels:
            if own := [each for each in trials if each["situation"] == label]:
                cells = {
                    name: "" if np.isnan(x) else f"{x:.2f}" if name == "Width" else f"{100 * x:.0f}"
                    for name, x in measures(own).items()
                }
                rows.append({title: TITLES[label], **cells})
        tables += [markdown(rows)] if rows else []
    return "\n\n".join(tables)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study, a data set of each situation in turn, so that it can stop at any time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500, help="data sets for each situation")
    parser.add_argument("--quick", action="store_true", help="one data set, to check that it runs")
    parser.add_argument("--only", nargs="+", choices=list(SITUATIONS), help="some situations")
    parser.add_argument("--out", type=Path, help="a file of results, to resume from")
    run = parser.parse_args(arguments)
    kept = run.out.read_text().splitlines() if run.out and run.out.exists() else []
    trials = {(each["situation"], each["index"]): each for each in map(json.loads, kept)}
    for index in range(1 if run.quick else run.sets):
        for label in run.only or SITUATIONS:
            if (label, index) not in trials:
                trials[label, index] = trial(label, index, "auto" if run.quick else "numba")
                if run.out:
                    with run.out.open("a") as file:
                        print(json.dumps(trials[label, index]), file=file)
    print(report(list(trials.values())))


if __name__ == "__main__":
    main()
