import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.errors import ClseBayesError, ClseBayesWarning, DataError, LimitError


def test_puromycin_has_the_values_of_nls(puromycin):
    fit = cb.fit(*puromycin, by={"Vm": "state", "K": "state"})
    assert fit.names == ("Vm[treated]", "Vm[untreated]", "K[treated]", "K[untreated]")
    np.testing.assert_allclose(fit.params, [212.684, 160.280, 0.064121, 0.047708], rtol=2e-5)
    np.testing.assert_allclose(fit.se()[:2], [6.608, 6.896], atol=5e-4)
    gap = fit.derive("Vm[treated] - Vm['untreated']").iloc[0]
    assert gap["estimate"] == pytest.approx(212.684 - 160.280, abs=1e-3)
    assert gap["se"] == pytest.approx(np.hypot(6.608, 6.896), abs=1e-3)
    test = fit.test("Vm[treated] = Vm[untreated]")
    assert test.statistic == pytest.approx((gap["estimate"] / gap["se"]) ** 2)
    assert list(test.table.index) == ["Vm[treated] = Vm[untreated]"]
    with pytest.raises(ClseBayesError, match=r"Did you mean 'Vm\[treated\]'"):
        fit.derive("Vm[treatd]")


def test_a_season_equals_dummies_made_by_hand():
    rng, days = np.random.default_rng(3), ["Mon", "Tue", "Wed"]
    y = [5]
    for step in range(1, 150):
        y.append(rng.poisson(2 + step % 3 + 0.4 * y[-1]))
    data = pd.DataFrame({"y": y, "weekday": pd.Categorical(days * 50, days[::-1])})
    model = cb.Model.from_formula("y ~ a + b * y[-1]", {"a": 1, "b": 0.1}, variance="mu")
    fit = cb.fit(model, data, by={"a": "weekday"})
    start = {"w": 1, "t": 1, "m": 1, "b": 0.1}
    by_hand = cb.fit(
        cb.Model.from_formula("y ~ m * Mon + t * Tue + w * Wed + b * y[-1]", start, variance="mu"),
        pd.get_dummies(data, prefix="", prefix_sep="", dtype=float),
    )
    assert fit.names == ("a[Wed]", "a[Tue]", "a[Mon]", "b")
    for work in (
        lambda each: each.conf_int(kind="profile"),
        lambda each: each.conf_int(kind="bootstrap", replicates=99, seed=1),
        lambda each: cb.refit(each, "poisson").conf_int(),
    ):
        np.testing.assert_allclose(work(fit), work(by_hand), rtol=1e-4)


def test_a_recursion_with_every_parameter_by_site_is_one_fit_a_site():
    model = cb.models.INAR(1)
    truth = dict(zip(model.names, (2.0, 0.5), strict=True))
    paths = [model.simulate(truth, 150, seed=seed).to_numpy() for seed in (1, 2)]
    data = pd.DataFrame({"y": np.concatenate(paths), "site": np.repeat(["a", "b"], len(paths[0]))})
    fit = cb.refit(cb.fit(model, data, group="site", by=dict.fromkeys(model.names, "site")))
    for site, path in zip("ab", paths, strict=True):
        alone = cb.refit(cb.fit(model, path)).params
        np.testing.assert_allclose(fit.params[[f"{x}[{site}]" for x in model.names]], alone, 1e-4)


def test_awkward_levels_missing_ones_and_fixed_values(line, uneven):
    levels = np.array(["<5", ">=5, old", "[0, 1]"], dtype=object)[uneven.site % 3]
    levels[:2] = None
    data = uneven.assign(age=levels)
    fit = cb.fit(line, data, by={"a": "age", "b": "age"}, fixed={"b": 2.0}, start={"a": 1})
    means = (data.y - 2 * data.x).groupby(data.age).mean()
    np.testing.assert_allclose(fit.params, means)
    assert fit.left_out == 2
    found = fit.test("a[<5] = a[>=5, old] = a[[0, 1]]").table["estimate"]
    np.testing.assert_allclose(found, means[:2] - means.iloc[2])
    with pytest.raises(DataError, match="no parameter"):
        cb.fit(fit.model, data.assign(age="young"))


def test_too_many_levels_point_to_random_effects(line):
    data = pd.DataFrame({"site": np.arange(2000) // 2, "x": 1.0, "y": 1.0})
    with pytest.raises(LimitError, match=r"1,000 levels.*random=\['a'\]"):
        cb.fit(line, data, by={"a": "site"})


def test_an_intercept_a_site_beside_a_lag_warns_of_its_bias(ar_panel):
    model = cb.Model.from_formula("y ~ c + b * y[-1]", {"c": 0, "b": 0})
    data = ar_panel(np.random.default_rng(4), 10, 20)
    with pytest.warns(ClseBayesWarning, match=r"estimate of 'b'.*random=\['c'\]"):
        cb.fit(model, data, group="site", by={"c": "site"})
    cb.fit(model, data.assign(arm=data.site % 2), group="site", by={"c": "arm"})


@pytest.mark.filterwarnings("ignore:Each of the 16 levels")
def test_the_grid_interval_absorbs_that_bias(ar_panel):
    model = cb.Model.from_formula("y ~ c + b * y[-1]", {"c": 0, "b": 0})
    data = ar_panel(np.random.default_rng(4), 16, 8)
    fit = cb.fit(model, data, group="site", by={"c": "site"}, backend="numpy")
    grid = fit.derive("b", kind="grid", replicates=79, seed=1).iloc[0]
    middle = (grid["lower"] + grid["upper"]) / 2
    # Nickell's bias is about (1 + b) / T. With 79 paths the middle has an error of a quarter se.
    assert middle - grid["estimate"] == pytest.approx((1 + middle) / 8, abs=grid["se"])
