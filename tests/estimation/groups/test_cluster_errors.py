import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import clsebayes as cb
from clsebayes.errors import OptionError


def dense_cr2(design, residual, groups, variance, weight):
    """Return CR2, and each group's (I - H)_g^T A_g W_g X_g M, from matrices of full size."""
    loadings = np.linalg.solve(design.T * weight @ design, design.T * weight)
    rest = np.eye(len(design)) - design @ loadings
    covariance, pulls = 0.0, []
    for group in np.unique(groups):
        rows = groups == group
        root = np.diag(np.sqrt(variance[rows]))
        shrunk = root @ (rest[rows] * variance @ rest[rows].T) @ root
        adjusted = loadings[:, rows] @ root @ linalg.inv(linalg.sqrtm(shrunk)) @ root
        covariance += np.outer(*[adjusted @ residual[rows]] * 2)
        pulls.append(adjusted @ rest[rows] * np.sqrt(variance))
    return covariance, np.array(pulls)


def dense_degrees(pulls, contrast):
    products = (contrast @ pulls) @ (contrast @ pulls).T
    return np.trace(products) ** 2 / np.sum(products**2)


def test_orange_has_the_errors_of_clubsandwich(orange):
    fit = cb.fit(*orange, group="Tree")
    np.testing.assert_allclose(fit.params, [192.687, 728.755, 353.533], rtol=1e-5)
    np.testing.assert_allclose(fit.se("cluster"), [14.9398, 34.2934, 18.7706], rtol=2e-5)
    assert [fit.degrees_of_freedom("cluster", name) for name in fit.names] == pytest.approx([4] * 3)
    half = fit.conf_int(cov="cluster")["upper"] - fit.params
    np.testing.assert_allclose(half, stats.t.ppf(0.975, 4) * fit.se("cluster"))


def test_epil_has_the_errors_of_clubsandwich(epil):
    fit = cb.fit(*epil, group="subject")
    assert fit.params["effect"] == pytest.approx(-0.01685, abs=1e-5)
    assert fit.se()["effect"] == pytest.approx(0.1046, abs=1e-4)
    assert fit.se("cluster")["effect"] == pytest.approx(0.22259, abs=1e-5)
    assert cb.refit(fit, "poisson").se("cluster")["effect"] == pytest.approx(0.22259, rel=1e-3)


@pytest.mark.parametrize("method", ["qle", "clse"])
def test_unequal_groups_and_variances_agree_with_full_matrices(uneven, method):
    start = {"a": 0, "b": 0, "c": 0}
    model = cb.Model.from_formula("y ~ a + b * x + c * w", start, variance="1 + x^2")
    options = {"weights": "none"} if method == "clse" else {}
    fit = cb.fit(model, uneven, method, group="site", **options)
    design, variance = np.column_stack([uneven.x**0, uneven.x, uneven.w]), 1 + uneven.x.values**2
    covariance, pulls = dense_cr2(
        design,
        uneven.y.values - design @ fit.params,
        uneven.site.values,
        variance,
        1 / variance ** (method == "qle"),
    )
    np.testing.assert_allclose(fit.cov("cluster"), covariance, rtol=1e-7)
    for name, contrast in zip(fit.names, np.eye(3), strict=True):
        assert fit.degrees_of_freedom("cluster", name) == pytest.approx(
            dense_degrees(pulls, contrast)
        )
    degrees = dense_degrees(pulls, np.array([0, 1, -1]))
    row = fit.derive("b - c", cov="cluster").iloc[0]
    assert row["upper"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, degrees) * row["se"])
    assert fit.test("b = c", cov="cluster").df_residual == pytest.approx(degrees)

    pair = pulls[:, 1:]
    pair = linalg.inv(linalg.sqrtm(np.einsum("gsn,gtn->st", pair, pair))) @ pair
    products = np.einsum("gsn,htn->stgh", pair, pair)
    total = np.einsum("stgh,tsgh", products, products) + np.einsum("ssgh,ttgh", products, products)
    wishart, values = 6 / total, fit.params.values[1:] - [2, 0]
    statistic = values @ np.linalg.solve(covariance[1:, 1:], values) * (wishart - 1) / wishart / 2
    found = fit.test({"b": 2, "c": 0}, cov="cluster")
    assert found.p_value == pytest.approx(stats.f.sf(statistic, 2, wishart - 1))
    region = fit.region(["b", "c"], 1 - found.p_value, cov="cluster")
    assert region.radius**2 == pytest.approx(values @ np.linalg.solve(covariance[1:, 1:], values))


def test_a_normal_refit_of_a_line_has_the_same_cluster_errors(line, uneven):
    fit = cb.fit(line, uneven, group="site")
    refit = cb.refit(fit, "normal")
    np.testing.assert_allclose(refit.se("cluster")[:2], fit.se("cluster"), rtol=1e-5)
    assert refit.degrees_of_freedom("cluster", "b") == pytest.approx(
        fit.degrees_of_freedom("cluster", "b")
    )


def test_the_profile_of_a_line_is_its_wald_interval(line, uneven):
    fit = cb.fit(line, uneven, group="site")
    np.testing.assert_allclose(
        fit.conf_int(kind="profile", cov="cluster"), fit.conf_int(cov="cluster"), rtol=1e-4
    )


def test_groups_of_one_row_give_hc2_also_for_a_variance_parameter():
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 5, 60)
    data = pd.DataFrame({"x": x, "y": 1 + x + x * rng.normal(size=60), "id": range(60)})
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1, "k": 1}, variance="x^k")
    fit = cb.fit(model, data, group="id")
    np.testing.assert_allclose(fit.cov("cluster"), fit.cov("hc2"), rtol=1e-6)


def test_a_parameter_of_one_group_has_no_cluster_error(line, uneven):
    fit = cb.fit(line, uneven, group="site", by={"a": "site"})
    assert fit.se("cluster").isna().tolist() == [True] * 9 + [False]
    assert "rests on a single group" in fit.conf_int(cov="cluster").attrs["notes"][0]
    with pytest.raises(OptionError, match="single group"):
        fit.test("a[0] = a[1]", cov="cluster")


def test_too_few_groups_are_refused_or_noted(line, uneven):
    with pytest.raises(OptionError, match="need groups"):
        cb.fit(line, uneven).se("cluster")
    with pytest.raises(OptionError, match="at least 3, but the fit uses 2 groups"):
        cb.fit(line, uneven[uneven.site > 6], group="site").se("cluster")
    notes = cb.fit(line, uneven[uneven.site > 5], group="site").summary(cov="cluster").notes
    assert any("fewer than 4 degrees of freedom" in each for each in notes)


@pytest.mark.parametrize("formula", ["y ~ a + b * x", "y ~ a + b * y[-1]"])
def test_several_columns_make_one_group(ar_panel, formula):
    data = ar_panel(np.random.default_rng(2), 6, 9).assign(x=np.arange(60) % 7)
    model = cb.Model.from_formula(formula, {"a": 0, "b": 0})
    whole = cb.fit(model, data, group="site")
    split = data.assign(region=np.where(data.site < 3, "north", "south"), age=data.site % 3)
    for group in (["region", "age"], "region,age"):
        fit = cb.fit(model, split.drop(columns="site"), group=group)
        np.testing.assert_allclose(fit.se("cluster"), whole.se("cluster"))
        assert fit.summary().facts["Groups"].startswith("6 by region, age")
    paths = cb.fit(model, [each[["x", "y"]] for _, each in data.groupby("site")])
    np.testing.assert_allclose(paths.se("cluster"), whole.se("cluster"))
