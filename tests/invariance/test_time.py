"""For each part of a model, neither the order of the rows nor a blank row changes a result."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import clsebayes as cb

F = cb.Model.from_formula
TREND = F("y ~ a + b * year + c * x", {"a": 0, "b": 0, "c": 0})
LAGS = F("y ~ a + b * y[-1] + c * x", {"a": 1, "b": 0.3, "c": 0})
AR = F("y ~ a + b * y[-1]", {"a": 1, "b": 0.3})
GROUPS = {"group": "site"}
PARTS = {
    "plain": (TREND, {}),
    "step": (F("y ~ a + b * step", {"a": 0, "b": 0}), {}),
    "lags": (LAGS, {}),
    "past errors": (cb.models.ARMAX(0, 1), {}),
    "states": (
        F("y ~ a + S", {"a": 5, "b": 0}, states={"S": "0.9 * S[-1] + b * w * (year - 1980)"}),
        {},
    ),
    "AR errors": (cb.models.with_ar_errors(TREND), {}),
    "observation error": (cb.models.with_observation_error(LAGS, 0.01), {}),
    "state_space": (cb.models.state_space(AR, 0.2), {}),
    "product errors": (cb.models.with_product_errors(TREND), {}),
    "truncation": (cb.models.truncated(LAGS, 4, centre=10), {}),
    "window": (TREND, {"window": 30}),
    "groups": (TREND, GROUPS),
    "groups with lags": (LAGS, GROUPS),
    "groups with state_space": (cb.models.state_space(AR, 0.2), GROUPS),
    "by": (LAGS, GROUPS | {"by": {"a": "site"}}),
    "random": (TREND, GROUPS | {"random": "a"}),
}
YEARS, GAPS = np.arange(1981, 2021), [1990, 2003, 2004, 2017]


def table(grouped):
    rng, sites = np.random.default_rng(1), []
    for site, level in zip("pqrs"[: 4 if grouped else 1], (10, 12, 9, 11), strict=False):
        x, noise = rng.normal(size=(2, len(YEARS)))
        y = level + 0.5 * x + np.convolve(noise, 0.6 ** np.arange(8))[: len(YEARS)]
        sites.append(pd.DataFrame({"site": site, "year": YEARS, "x": x, "w": level / 100, "y": y}))
    return pd.concat(sites, ignore_index=True)


def absent(data):
    return data[~data["year"].isin(GAPS)]


def blank(data):
    return data.assign(**absent(data)[["x", "w", "y"]])


def newest_first(data):
    return absent(data).sort_values("year", ascending=False, kind="stable", ignore_index=True)


def shuffled(data):
    # Groups are numbered as they first appear, and take their random numbers in that order.
    rows = absent(data).sample(frac=1, random_state=1)
    return pd.concat([rows.loc[absent(data).groupby("site").head(1).index], rows]).drop_duplicates()


@cache
def results(part, arrange):
    model, options = PARTS[part]
    future = pd.DataFrame({"year": [2021, 2022], "x": [1.0, -1.0], "w": 0.1})
    with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
        fit = cb.fit(model, arrange(table("group" in options)), time="year", **options)
        tables = {
            "estimates": fit.params.to_frame(),
            "residuals": fit.residuals().to_frame(),
            "wald": fit.conf_int(kind="wald"),
            "forecast": fit.forecast(2, covariates=future, draws=200, seed=1),
        }
        if "random" not in options:
            tables["robust"] = fit.se("hc3").to_frame()
            tables["bootstrap"] = fit.conf_int(0.5, kind="bootstrap", replicates=39, seed=1)
            tables["checks"] = fit.checks().table
    return tables


@pytest.mark.parametrize("arrange", [newest_first, shuffled, blank])
@pytest.mark.parametrize("part", PARTS)
def test_results_are_those_of_sorted_rows_with_the_gaps_left_out(part, arrange):
    for name, expected in results(part, absent).items():
        assert_frame_equal(results(part, arrange)[name], expected, rtol=1e-6, obj=name)
    times = results(part, arrange)["forecast"].index.get_level_values("year")
    assert times.unique().tolist() == [2021, 2022]
