import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clsebayes as cb
from clsebayes.data.series.intake import as_observations
from clsebayes.errors import DataError

COUNTS = np.array([[10, 12, 15, 21], [40, 44, 47, 55], [7, 9, 8, 12]])
PLACES = ["Chad", "Korea, Rep.", "Peru"]


def wide(times=(1990, 1991, 1992, 1993)):
    return pd.DataFrame(COUNTS, pd.Index(PLACES, name="Country"), list(times))


@pytest.mark.parametrize(
    "times",
    [
        [1990, 1991, 1992, 1993],
        [1990, 1995, 2000, 2005],
        ["X1990", "X1991", "X1992", "X1993"],
        [f"{year} [YR{year}]" for year in range(1990, 1994)],
        ["1/30/20", "1/31/20", "2/1/20", "2/2/20"],
        ["1999Q3", "1999Q4", "2000Q1", "2000Q2"],
        ["1999-11", "1999-12", "2000-01", "2000-02"],
        pd.date_range("2024-01-01", periods=4),
        ["Day 8", "Day 9", "Day 10", "Day 11"],
    ],
    ids=lambda times: str(times[0]),
)
def test_each_row_is_a_series(times):
    for frame in (wide(times), wide(times).iloc[:, ::-1]):
        for data in (frame, cb.read_table(frame.to_csv().encode())):
            found = as_observations(data, responses=["y"], group="country")
            assert_array_equal(found.columns["y"][0], COUNTS.ravel())
            assert_array_equal(found.step, [0, 1, 2, 3] * 3)
            assert list(found.groups.labels) == PLACES
            assert "across the columns" in " ".join(found.notes)


def test_the_estimate_is_the_children_over_the_parents():
    expected = COUNTS[:, 1:].sum() / COUNTS[:, :-1].sum()
    formula = cb.Model.from_formula("pop ~ m * pop[-1]", {"m": 1}, variance="mu")
    for model in (cb.models.GaltonWatson(), formula):
        assert cb.fit(model, wide(), group="Country").params["m"] == pytest.approx(expected)
    assert cb.fit(cb.models.GaltonWatson(), wide(), response="Peru").params["m"] == pytest.approx(
        29 / 24
    )
    with pytest.raises(DataError, match="Did you mean 'peru'"):
        cb.fit(cb.models.GaltonWatson(), wide(), response="Perru")


def test_a_download_with_details_and_empty_years():
    years = range(1960, 2024)
    lines = ['"Data Source","Indicators",', "", '"Last Updated Date","2024-06-28",', ""]
    rows = [["Country Name", "Code", "Indicator Name", *years]]
    rows += [[x, x[:3], "Herd", *[""] * 60, *n] for x, n in zip(PLACES, COUNTS, strict=True)]
    rows += [["Nowhere", "Now", "Herd", *[""] * 64]]
    lines += ["".join(f'"{cell}",' for cell in row) for row in rows]
    table = cb.read_table("\n".join(lines).encode())
    found = as_observations(table, responses=["y"], covariates=["year"], group="Code")
    assert_array_equal(found.columns["y"].reshape(3, -1)[:, 60:], COUNTS)
    assert_array_equal(found.columns["year"][0, :64], years)
    assert found.describe(64) == "line 7 (Code Kor, year 1960)"


def test_a_row_a_year_and_a_column_a_month_are_one_series():
    months = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    grid = pd.DataFrame(np.arange(36).reshape(3, 12), [2001, 2002, 2003], months)
    for frame in (grid.rename_axis("Year").assign(Annual=0.5), grid.T.rename_axis("Month")):
        found = as_observations(cb.read_table(frame.to_csv().encode()), responses=["y"])
        assert_array_equal(found.columns["y"][0], range(36))
        assert_array_equal(found.step, range(36))


def test_rows_that_are_variables():
    model = cb.Model.from_formula("spending ~ b * income", {"b": 1})
    labels = {"place": list("aabb"), "item": ["Income", "Spending"] * 2, "unit": list("xyxy")}
    values = np.vstack([COUNTS, [[3, 5, 4, 8]]])
    data = pd.DataFrame(labels).join(pd.DataFrame(values, columns=range(2001, 2005)))
    x, y = values[::2].ravel(), values[1::2].ravel()
    assert_allclose(cb.fit(model, data).params["b"], x @ y / (x @ x))


def test_a_label_is_not_taken_for_the_models_own_y():
    data = wide().assign(treated=["Y", "N", "Y"])
    assert len(as_observations(data, responses=["y"], group="Country").step) == 12
    assert len(as_observations(data, responses=["y"], response="N").step) == 4


def test_columns_that_are_named_stay_columns():
    table = cb.read_table(wide().to_csv().encode())
    assert_array_equal(
        as_observations(table, responses=["y"], response="1991").columns["y"][0], COUNTS[:, 1]
    )
    with pytest.raises(DataError, match="Did you mean 'count'"):
        as_observations(table.assign(count=1), responses=["cuont"], strict=True)
    with pytest.raises(DataError, match="have 4 to spare"):
        as_observations(table.assign(time=[1, 2, 3]), responses=["y"])
