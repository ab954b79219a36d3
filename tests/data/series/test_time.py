import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import clsebayes as cb
from clsebayes.data.files.reading import read_table
from clsebayes.data.series.intake import as_observations
from clsebayes.errors import DataError


def observe(times, name="time", **options):
    frame = pd.DataFrame({name: times, "y": np.arange(len(times))})
    return as_observations(frame, responses=["y"], **options).on_grid()


@pytest.mark.parametrize(
    "times",
    [
        [1998, 1999, 2000, 2002],
        [1990, 1995, 2000, 2010],
        [0.1, 0.2, 0.3, 0.5],
        [1999.83, 1999.92, 2000.0, 2000.17],
        [1999.5, 1999.75, 2000.0, 2000.5],
        [199911, 199912, 200001, 200003],
        [1999.11, 1999.12, 2000.01, 2000.03],
        [19993, 19994, 20001, 20003],
        [1999.3, 1999.4, 2000.1, 2000.3],
        [201951, 201952, 202001, 202003],
        [20240228, 20240229, 20240301, 20240303],
        ["1998", "1999", "2000", "2002"],
        ["1998/99", "1999/00", "2000/01", "2002/03"],
        ["1999Q3", "1999Q4", "2000Q1", "2000Q3"],
        ["Q3 1999", "Q4 1999", "Q1 2000", "Q3 2000"],
        ["1999-11", "1999-12", "2000-01", "2000-03"],
        ["1999M11", "1999M12", "2000M01", "2000M03"],
        ["11/1999", "12/1999", "1/2000", "3/2000"],
        ["Nov-99", "Dec-99", "Jan-00", "Mar-00"],
        ["nov. 1999", "déc. 1999", "janv. 2000", "mars 2000"],
        ["2020-W52", "2020-W53", "2021-W01", "2021-W03"],
        ["2023-12-31", "2024-01-31", "2024-02-29", "2024-04-30"],
        ["2023-09-29", "2023-12-29", "2024-03-28", "2024-09-30"],
        ["31/12/67", "31/12/68", "31/12/69", "31/12/71"],
        ["1/30/2024", "1/31/2024", "2/1/2024", "2/3/2024"],
        ["01.02.2024", "02.02.2024", "03.02.2024", "05.02.2024"],
        ["01/01/2024", "01/02/2024", "01/03/2024", "01/05/2024"],
        ["Tue, Jan 30th 2024", "31 January 2024", "1-Feb-2024", "2024年2月3日"],
        ["1610-01-01", "1611-01-01", "1612-01-01", "1614-01-01"],
        ["2024-01-05", "2024-01-11", "2024-01-19", "2024-02-02"],
        ["1/13/2024 11:00 AM", "1/13/2024 12:00 PM", "1/13/2024 1:00 PM", "1/13/2024 3:00 PM"],
        [
            "2024-03-31T00:00+01:00",
            "2024-03-31T01:00+01:00",
            "2024-03-31T03:00+02:00",
            "2024-03-31T03:00Z",
        ],
        [
            "2024-03-09 00:00-05:00",
            "2024-03-10 00:00-05:00",
            "2024-03-11 00:00-04:00",
            "2024-03-13 00:00-04:00",
        ],
        ["9:30", "9:45", "10:00", "10:30"],
        ["Day 9", "Day 10", "Day 11", "Day 13"],
        ["Jan", "Feb", "Mar", "May"],
        pd.period_range("1999Q3", periods=5, freq="Q").delete(3),
        pd.date_range("2024-03-30", periods=5, tz="Europe/Paris").delete(3),
        pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Paris").delete(3),
        pd.date_range("2024-01-01", periods=5, freq="28D").delete(3),
        pd.date_range("2024-01-01", periods=5, freq="36h").delete(3),
        pd.date_range("2024-01-01", periods=5, freq="W").delete(3).date,
        pd.to_timedelta([0, 20, 40, 80], unit="ms"),
    ],
    ids=lambda times: str(times[0]),
)
def test_a_gap_is_found_at_the_series_own_frequency(times):
    shuffled = pd.DataFrame({"time": times, "y": range(4)}).iloc[[2, 0, 3, 1]]
    newest_first = shuffled.sort_values("y", ascending=False)
    for data in [
        shuffled,
        shuffled.set_index("time").y,
        read_table(newest_first.to_csv(index=False).encode()),
    ]:
        found = as_observations(data, responses=["y"]).on_grid()
        assert_array_equal(found.step, [0, 1, 2, 4])
        assert_array_equal(found.columns["y"], [[0, 1, 2, 3]])
        assert "1 gap" in " ".join(found.notes)


def test_black_robin(reference_data):
    table = read_table(reference_data / "populations/black_robin.csv")
    found = as_observations(table, responses=["y"]).on_grid()
    assert_array_equal(found.step, table.year - 1989)
    assert "between 1998 and 2010" in found.notes[-1]


def test_trading_days_cross_weekends_and_holidays_but_not_a_lost_week():
    days = pd.bdate_range("2023-12-01", "2024-03-29").drop(["2023-12-25", "2024-01-01"])
    found = observe(days)
    assert_array_equal(found.step, np.arange(len(days)))
    assert "2 absent weekdays taken as holidays (the first is 2023-12-25)" in found.notes[-1]
    kept = ~((days >= "2024-02-05") & (days <= "2024-02-09"))
    assert_array_equal(observe(days[kept]).step, np.flatnonzero(kept))


def test_absent_days_are_gaps_when_they_are_many_or_weekends_are_present():
    for days in [pd.bdate_range("2024-01-01", periods=60), pd.date_range("2024-01-01", periods=60)]:
        kept = np.arange(60) % 4 != 1
        assert_array_equal(observe(days[kept]).step, np.flatnonzero(kept))


def test_first_of_each_month_is_not_twelve_days_of_each_january():
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    for spelling, first in [("%d/%m/%Y", "day"), ("%m/%d/%Y", "month")]:
        found = observe(months.strftime(spelling))
        assert_array_equal(found.step, np.arange(30))
        assert f"{first} first" in " ".join(found.notes)


@pytest.mark.parametrize(
    "columns",
    [
        {"Year": [1999, 1999, 2000, 2000], "Month": ["Nov", "Dec", "Jan", "Mar"]},
        {"year": [1999, 1999, 2000, 2000], "quarter": ["Q3", "Q4", "Q1", "Q3"]},
        {"year": [2020, 2020, 2021, 2021], "week": [52, 53, 1, 3]},
        {"year": [2024] * 4, "month": [2, 2, 3, 3], "day": [28, 29, 1, 3]},
        {
            "date": ["2024-01-01"] * 2 + ["2024-01-02"] * 2,
            "time": ["22:00", "23:00", "0:00", "2:00"],
        },
        {"date": ["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-05"], "year": [2024] * 4},
        {"sampled": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-05"])},
        {"Time (h)": [0, 2, 4, 8]},
        {"rok": [1990, 1991, 1992, 1994]},
        {"Unnamed: 0": [0, 1, 2, 4]},
        {"year": [1990, 1991, 1992, 1994], "month": [6, 5, 6, 7]},
        {"year": [1990, 1991, 1992, 1994], "day": [120, 131, 99, 160]},
    ],
)
def test_time_is_recognised(columns):
    found = as_observations({**columns, "count": [5, 6, 7, 8]}, responses=["y"])
    assert_array_equal(found.step, [0, 1, 2, 4])
    assert found.sources == {"y": "count"}


def test_covariates_that_only_sound_like_time():
    data = {"y": range(24), "month": [*range(1, 13)] * 2, "T": np.cos(np.arange(24))}
    found = as_observations(data, responses=["y"], covariates=["month", "T"])
    assert_array_equal(found.columns["y"][0], range(24))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2, 2, 3], "time 2 .* row 2 and row 3.*--group"),
        ([0, 1.0, 2.4, 3.1], "not evenly spaced"),
        ([0, 2, 4, 6, 8, 10, 12, 14, 16, 17, 18], "16 on row 9 to 17 is no multiple of 2"),
        ([1, None, 3], "missing on row 2"),
        (["2024-01-01", "soon", "2024-01-03"], "'soon' on row 2"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "'2024-02-30' on row 3"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 3"),
        (["22:00", "23:00", "0:00", "1:00"], "starts again on row 3"),
        (["24-01-30", "24-01-31", "24-02-01"], "year first"),
    ],
)
def test_faulty_times_are_refused_unless_they_are_set_aside(times, message):
    with pytest.raises(DataError, match=message):
        observe(times)
    assert_array_equal(observe(times, time="row").step, range(len(times)))
    level = cb.Model.from_formula("y ~ a", {"a": 0})
    assert cb.fit(level, {"time": times, "y": range(len(times))}).nobs == len(times)


def test_months_that_run_past_december_are_not_sorted():
    with pytest.raises(DataError, match="starts again"):
        observe([*range(7, 13), *range(1, 7)], "month")
    with pytest.raises(DataError, match="starts again on row 3"):
        observe([98, 99, 0, 1], "year")


def test_two_clocks_that_disagree():
    data = {"t": [1, 2, 3], "year": [1990, 1991, 1995], "y": [5, 6, 7]}
    with pytest.raises(DataError, match=r"'t' and 'year'.*--time"):
        as_observations(data, responses=["y"]).on_grid()
    assert_array_equal(as_observations(data, responses=["y"], time="YEAR").step, [0, 1, 5])


def test_groups():
    frame = pd.DataFrame({"site": list("babab"), "year": [3, 1, 1, 2, 4], "y": [2, 4, 1, 5, 3]})
    for data, group in [(frame, "Site"), (frame.set_index(["site", "year"]), None)]:
        found = as_observations(data, responses=["y"], group=group)
        assert_array_equal(found.columns["y"], [[1, 2, 3, 4, 5]])
        assert_array_equal(found.step, [0, 2, 3, 0, 1])
        assert_array_equal(found.path, [0, 0, 0, 1, 1])
        assert found.describe(1) == "row 1 (site b, year 3)"


def test_rows_dropped_from_a_frame_leave_a_gap():
    series = pd.Series([5, 9, None, 40, 85]).dropna()
    assert_array_equal(as_observations(series, responses=["y"]).step, [0, 1, 3, 4])
