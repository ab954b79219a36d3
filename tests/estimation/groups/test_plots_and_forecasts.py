import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.errors import DataError, OptionError

LEVEL = cb.Model.from_formula("y ~ a", {"a": 0})


def curves(figure):
    plt.close(figure)
    return [each.get_xydata() for each in figure.axes[0].lines if each.get_linestyle() != "None"]


@pytest.mark.parametrize("time", [None, "age"])
def test_each_tree_has_its_curve_against_age(orange, time):
    model, data = orange[0], orange[1].sample(frac=1, random_state=0)
    fit = cb.fit(model, data, group="Tree", time=time, random="Asym")
    figure, ages, p = fit.plot(), np.unique(data["age"]), fit.params
    assert figure.axes[0].get_xlabel() == "age"
    for drawn, top in zip(curves(figure), fit.group_effects["Asym"], strict=True):
        expected = top / (1 + np.exp((p["xmid"] - ages) / p["scal"]))
        np.testing.assert_allclose(drawn, np.column_stack([ages, expected]))
    assert len(curves(fit.plot(groups=[1, 4]))) == 2
    with pytest.raises(OptionError, match="group"):
        fit.plot(groups=6)
    (shared,) = curves(cb.fit(model, data, group="Tree", time=time).plot())
    np.testing.assert_array_equal(shared[:, 0], ages)


def test_each_level_has_its_curve_and_its_forecast(puromycin):
    fit = cb.fit(*puromycin, by={"Vm": "state"})
    figure = fit.plot()
    assert [x.get_text() for x in figure.legends[1].get_texts()] == ["treated", "untreated"]
    assert all((np.diff(each[:, 0]) >= 0).all() for each in curves(figure))
    found = fit.forecast(2, covariates={"conc": 1, "state": ["untreated", "treated"]}, seed=1)
    expected = fit.params[["Vm[untreated]", "Vm[treated]"]] / (fit.params["K"] + 1)
    np.testing.assert_allclose(found["mean"], expected, rtol=1e-3)
    with pytest.raises(OptionError, match="future values of 'state'"):
        fit.forecast(covariates={"conc": 1})
    with pytest.raises(DataError, match="no parameter"):
        fit.forecast(covariates={"conc": 1, "state": "boiled"})


def test_many_groups_are_thinned_and_the_axis_says_so(ar_panel):
    fit = cb.fit(cb.models.ARMAX(1, 0), ar_panel(np.random.default_rng(0), 120, 3), group="site")
    figure = fit.plot()
    assert len(curves(figure)) == 40
    assert "40 of 120 groups" in figure.axes[0].get_xlabel()


@pytest.mark.parametrize("bounds", [None, {"a": (0, None)}])
def test_groups_far_apart_are_forecast_from_their_own_rows(bounds):
    rng = np.random.default_rng(1)
    y = 5000 + 1000 * rng.normal(size=(6, 1)) + rng.normal(size=(6, 5))
    data = pd.DataFrame({"y": y.ravel("F"), "site": np.tile(list("uvwxyz"), 5)})
    model = cb.Model.from_formula("y ~ a", {"a": 1}, bounds=bounds)
    found = cb.fit(model, data, group="site", random="a").forecast(draws=40_000, seed=1)
    half = stats.t.ppf(0.975, 24) * np.sqrt(y.var(axis=1, ddof=1).mean() * (1 + 1 / 5))
    assert found.index.get_level_values("site").tolist() == list("uvwxyz")
    # The Monte Carlo error of each limit is 0.8% of the half-width.
    np.testing.assert_allclose(found["upper"] - y.mean(axis=1), half, rtol=0.035)
    np.testing.assert_allclose(y.mean(axis=1) - found["lower"], half, rtol=0.035)


def test_forecasts_of_sites_that_differ_hold_their_next_values(ar_panel):
    data = ar_panel(np.random.default_rng(2), 400, 8, spread=0.2)
    last = data.groupby("site").cumcount() == 8
    model = cb.Model.from_formula("y ~ c + b * y[-1]", {"c": 0, "b": 0})
    found = cb.fit(model, data[~last], group="site", random="c").forecast(1, 0.8, draws=500, seed=1)
    later = data["y"][last].to_numpy()
    # 80% of 400 has a standard deviation of 2%.
    assert np.mean((found["lower"] < later) & (later < found["upper"])) == pytest.approx(
        0.8, abs=0.06
    )


def test_what_describes_a_group_lasts_into_its_future(uneven):
    model = cb.Model.from_formula("y ~ a + b * x + c * w", {"a": 0, "b": 0, "c": 0})
    data = uneven.assign(arm=np.where(uneven.site % 2, "odd", "even"))
    fit = cb.fit(model, data, group="site", by={"a": "arm"})
    own, p = data.groupby("site", sort=False).first(), fit.params
    expected = p[[f"a[{x}]" for x in own["arm"]]].to_numpy() + 2 * p["b"] + p["c"] * own["w"]
    np.testing.assert_allclose(fit.forecast(covariates={"x": 2}, seed=1)["mean"], expected)


@pytest.mark.parametrize("given", [{"site": "new"}, pd.DataFrame({"site": ["new"]})])
def test_a_new_group_has_the_prediction_interval_of_the_groups_means(given):
    rng = np.random.default_rng(1)
    y = 1000 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    data = pd.DataFrame({"y": y.ravel(), "site": np.arange(12).repeat(5)})
    fit = cb.fit(cb.Model.from_formula("y ~ a", {"a": 1}), data, group="site", random="a")
    found = fit.forecast(1, 0.9, covariates=given, draws=40_000, seed=1)
    assert found.index.get_level_values("site").tolist() == ["new"]
    half = stats.t.ppf(0.95, 11) * y.mean(axis=1).std(ddof=1) * np.sqrt(1 + 1 / 12)
    # The Monte Carlo error of each limit is 0.8% of the half-width.
    np.testing.assert_allclose(abs(found.iloc[0, 3:] - y.mean()), half, rtol=0.035)
    both = fit.forecast(covariates={"site": [7, "new"]}, seed=1)
    assert both["mean"].iloc[0] == pytest.approx(y[7].mean(), abs=0.05)
    assert len(fit.plot_forecast(covariates={"site": [7, "new"]}, seed=1).axes) == 2


def test_a_new_group_needs_its_covariates_and_has_no_past(uneven, ar_panel):
    model = cb.Model.from_formula("y ~ a + b * x + c * w", {"a": 0, "b": 0, "c": 0})
    with pytest.raises(OptionError, match="future values of 'w'"):
        cb.fit(model, uneven, group="site", random="a").forecast(covariates={"site": 99, "x": 1})
    lagged = cb.fit(cb.models.ARMAX(1, 0), ar_panel(np.random.default_rng(0), 5, 9), group="site")
    with pytest.raises(OptionError, match="have none for 99"):
        lagged.forecast(covariates={"site": 99})


def test_nested_levels_are_forecast_with_the_joint_error_of_their_effects():
    rng = np.random.default_rng(2)
    batch, cask, _ = np.indices((60, 3, 2)).reshape(3, -1)
    y = (
        50 * rng.normal(size=60)[batch]
        + 30 * rng.normal(size=(60, 3))[batch, cask]
        + rng.normal(size=360)
    )
    data = {"y": y, "batch": batch, "cask": cask}
    fit = cb.fit(
        cb.Model.from_formula("y ~ a", {"a": 0}), data, random={"batch": "a", "batch:cask": "a"}
    )
    found = fit.forecast(
        3, covariates={"batch": [0, 0, 99], "cask": [1, 9, 0]}, draws=40_000, seed=1
    )
    _, between, within = fit.params**2
    of_batch = 1 / (1 / between + 3 / within)
    expected = [1.5 * fit.dispersion, within + of_batch, within + between]
    # Drawing the variances adds 2% to a standard deviation, and the draws' own error is 0.4%.
    np.testing.assert_allclose(found["sd"], np.sqrt(expected), rtol=0.04)
    assert found["mean"].iloc[0] == pytest.approx(y[2:4].mean(), abs=0.1)
