"""Each option that a message spells out, typed as it stands, leads to the right result."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

COUNTS = np.array([[10, 12, 15, 21], [40, 44, 47, 55], [7, 9, 8, 12], [20, 26, 25, 31]])
LONG = pd.DataFrame(
    {
        "Week": [1, 2, 3, 4] * 4,
        "Region": np.repeat(["North", "South"], 8),
        "Age": np.tile(np.repeat(["young", "old"], 4), 2),
        "Cases": COUNTS.ravel(),
    }
)
WIDE = pd.DataFrame(COUNTS, pd.Index(list("abcd"), name="Country Name"), range(1990, 1994))
ONE = COUNTS[:1]


def table(times, name="year", counts=ONE[0]):
    return pd.DataFrame({name: times, "n": counts}).to_csv(index=False)


CASES = {
    "two groups": (LONG.to_csv(index=False), "", COUNTS),
    "one group of two": (LONG.to_csv(index=False), "--group Region", COUNTS),
    "years across": (WIDE.to_csv(), "", COUNTS),
    "numbered sites": (
        LONG.assign(Region=np.repeat([1, 2, 3, 4], 4)).drop(columns="Age").to_csv(index=False),
        "--response Cases",
        COUNTS,
    ),
    "stacked": (table(range(5), counts=[5, 4, 6, 3, 9]) + "\nAnnual\n" + table(range(4)), "", ONE),
    "totals": (table([1, 2, 3, 4]) + "Total,99\n", "", ONE),
    "thousands": (table(range(4), counts=[f"{n},000" for n in ONE[0]]), "", ONE),
    "day first": (
        table(["01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024"], "date") + "06/03/2024,\n",
        "",
        ONE,
    ),
    "uneven": (table([0, 1, 2.4, 3.1], "t"), "", ONE),
    "past December": (table([11, 12, 1, 2], "month"), "", ONE),
}


@pytest.mark.parametrize("case", CASES)
def test_following_the_first_advice(command, tmp_path, case):
    text, options, counts = CASES[case]
    (file := tmp_path / "counts.csv").write_text(text)
    typed = ["fit", file, "--model", "galton-watson", "--json", *options.split()]
    said = command(*typed).err
    advice = re.search(
        r"--dayfirst|--(?:group|table|totals|decimal|time) (?:'[^']*'|\w[\w,]*\w|\S)", said
    )
    followed = command(*typed, *shlex.split(advice[0]))
    estimate = json.loads(followed.out)["parameters"]["m"]["estimate"]
    assert estimate == pytest.approx(counts[:, 1:].sum() / counts[:, :-1].sum())


def test_the_order_of_the_rows_is_not_offered_as_it_stands_when_it_is_wrong(command, tmp_path):
    typed = ["fit", file := tmp_path / "counts.csv", "--model", "galton-watson"]
    file.write_text(table([3.1, 2.4, 1, 0], "t"))
    assert "sort them by time first" in command(*typed).err
    file.write_text(LONG.to_csv(index=False))
    assert "--time row" not in command(*typed).err


def test_numbers_across_the_columns_become_times_once_the_time_is_named(command, tmp_path):
    WIDE.set_axis([0, 2, 4, 6], axis=1).to_csv(file := tmp_path / "counts.csv")
    typed = ["fit", file, "--model", "galton-watson", "--header", "1", "--group", "Country Name"]
    assert "give that time a name with --time" in command(*typed).err
    found = json.loads(command(*typed, "--time", "day", "--json").out)["parameters"]["m"]
    assert found["estimate"] == pytest.approx(COUNTS[:, 1:].sum() / COUNTS[:, :-1].sum())
