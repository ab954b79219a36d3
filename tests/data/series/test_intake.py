import pickle
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import clsebayes as cb
from clsebayes.data.series.intake import as_observations
from clsebayes.data.series.replicates import as_replicates
from clsebayes.errors import DataError

SERIES = [5.0, np.nan, 40.0]


def observe(data, **options):
    return as_observations(data, **{"responses": ["y"], **options})


@pytest.mark.parametrize(
    "data",
    [
        [5, None, 40],
        (5, pd.NA, Decimal(40)),
        ["5", "NA", "40"],
        [[5], [np.nan], [40]],
        np.float32(SERIES),
        np.array(SERIES)[:, None],
        np.ma.array([5, 9, 40], mask=[0, 1, 0]),
        np.array([(each,) for each in SERIES], dtype=[("y", float)]),
        pd.Series([5, None, 40], dtype="Int64", name="count"),
        pd.Series(SERIES, index=list("cab")),
        pd.Series(SERIES, dtype="category"),
        pd.DataFrame({"site": list("abc"), "count": SERIES}),
        {"x": [1, 2, 3], " Y ": SERIES},
        {"y": np.ma.array([5, 9, 40], mask=[0, 1, 0])},
        {1990: 5, 1991: None, 1992: 40},
        [{"y": 5}, {"y": None}, {"y": 40}],
        xr.DataArray(SERIES, dims="time"),
        xr.DataArray(SERIES[::-1], coords={"time": [3, 2, 1], "site": "a"}, dims="time"),
        xr.Dataset({"count": ("time", SERIES)}),
    ],
)
def test_containers(data):
    found = observe(data)
    assert found.columns["y"].dtype == np.float64
    assert_array_equal(found.columns["y"], [SERIES])
    assert_array_equal(found.step, [0, 1, 2])
    assert found.describe(1).startswith("row 2")
    assert_array_equal(pickle.loads(pickle.dumps(found)).columns["y"], [SERIES])


def test_the_users_memory_is_not_shared():
    array = np.array(SERIES)
    for data in [array, pd.Series(array, copy=False), pd.DataFrame({"y": array}, copy=False)]:
        assert not np.shares_memory(observe(data).columns["y"], array)


def test_booleans():
    assert_array_equal(observe([True, False, None]).columns["y"], [[1, 0, np.nan]])


def test_paths():
    found = pickle.loads(pickle.dumps(observe([[1, 2], pd.Series([3, 4, 5], index=[0, 1, 3])])))
    assert_array_equal(found.columns["y"], [[1, 2, 3, 4, 5]])
    assert_array_equal(found.path, [0, 0, 1, 1, 1])
    assert_array_equal(found.step, [0, 1, 0, 1, 3])
    assert found.describe(2) == "row 1 of series 2"
    found = observe(xr.DataArray([[1, 3], [2, 4]], dims=("time", "replicate")))
    assert_array_equal(found.columns["y"], [[1, 2, 3, 4]])
    assert_array_equal(found.path, [0, 0, 1, 1])


@pytest.mark.parametrize(
    "data",
    [
        [[1, 4], [2, 5], [3, 6]],
        np.array([[1, 4], [2, 5], [3, 6]]),
        {"b": [4, 5, 6], "a": [1, 2, 3]},
        {"year": [7, 8, 9], "young": [1, 2, 3], "old": [4, 5, 6]},
        {"b": [4, 5, 6], "young": [1, 2, 3]},
        xr.DataArray([[4, 5, 6], [1, 2, 3]], {"component": ["b", "a"]}, ("component", "time")),
        xr.DataArray([[1, 4], [2, 5], [3, 6]]),
    ],
)
def test_several_responses(data):
    found = observe(data, responses=["a", "b"])
    assert_array_equal([found.columns["a"][0], found.columns["b"][0]], [[1, 2, 3], [4, 5, 6]])


def test_names():
    data = {"Body mass (g)": [1, 2], "année": [3, 4], "X": [5, 6], "x": [7, 8]}
    found = observe(data, responses=["body_mass_g"], covariates=["annee", "x", "step"], strict=True)
    assert list(found.sources.values()) == ["Body mass (g)", "année", "x", "step"]
    assert_array_equal(found.columns["step"], [[0, 1]])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, np.inf], {}, "infinite on row 2"),
        ([1, 2, "many"], {}, "'many' on row 3"),
        ([], {}, "no rows"),
        (None, {}, "None"),
        ("cranes.csv", {}, "read_table"),
        ([1j, 2], {}, "complex"),
        (np.ones((3, 2)), {}, "2 columns"),
        ([1, 2], {"covariates": ["x"]}, "'x'"),
        ({"a": [1, 2], "b": [3, 4]}, {}, "'a', 'b'.*--response"),
        ({"count": [1, 2]}, {"strict": True}, "no column 'y'"),
        ({"count": [1, 2]}, {"response": "cuont"}, "Did you mean 'count'"),
        ({"y": [1, 2], "x": [1]}, {}, "same length"),
        ({"y": [1, 2], "x": ["a", "b"]}, {"covariates": ["x"]}, "0 and 1"),
        ({"y": [1, 2], "g": ["a", None]}, {"group": "g"}, "missing on row 2"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(DataError, match=message):
        observe(data, **options).on_grid()


@pytest.mark.parametrize(
    ("mean", "variance", "hidden"),
    [
        ("a + 0.1 * e[-1]", None, ["E"]),
        ("a", "mu", ["mu"]),
        ("a", "1 + 0.5 * variance[-1]", ["variance"]),
        ("a * pi", None, ["pi"]),
        ("a + pi[-1]", None, []),
    ],
)
def test_a_column_that_a_formula_cannot_reach_is_pointed_out(mean, variance, hidden):
    data = {"y": [4, 6, 5, 7, 3, 5]} | dict.fromkeys(["E", "mu", "variance", "pi"], range(6))
    fit = cb.fit(cb.Model.from_formula(f"y ~ {mean}", {"a": 1}, variance=variance), data)
    assert re.findall(r"not the column '(\w+)'", " ".join(fit.summary().notes)) == hidden


def test_replicates():
    block = np.array([[1, 2, np.nan], [4, 5, 6]])
    turned = xr.DataArray(block.T, dims=("time", "replicate"))
    for paths in [block, block.tolist(), block[..., None], pd.DataFrame(block), turned]:
        found = as_replicates(
            paths, responses=["y"], covariates=["x", "z", "step"], data={"x": [7, 8, 9], "z": block}
        )
        assert_array_equal(found.columns["y"], block)
        assert_array_equal(found.columns["z"], block)
        assert_array_equal(found.columns["x"], [[7, 8, 9]])
        assert_array_equal(found.columns["step"], [[0, 1, 2]])
    found = as_replicates(turned.assign_coords(time=[5, 2, 1]), responses=["y"])
    assert_array_equal(found.columns["y"], block[:, ::-1])
    assert_array_equal(found.step, [0, 1, 4])


def test_replicates_of_the_wrong_shape():
    with pytest.raises(DataError, match=r"\(replicate, time\)"):
        as_replicates([1, 2], responses=["y"])
    with pytest.raises(DataError, match=r"\(2,\) or \(1, 2\)"):
        as_replicates([[1, 2]], responses=["y"], covariates=["x"], data={"x": [1, 2, 3]})
