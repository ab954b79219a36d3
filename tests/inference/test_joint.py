import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import clsebayes as cb

PLANE = cb.Model.from_formula("y ~ a + b * x + c * z", dict.fromkeys("abc", 0))


@pytest.fixture(scope="module")
def data():
    x, z, error = np.random.default_rng(1).normal(size=(3, 30))
    return pd.DataFrame({"x": x, "z": z + x, "y": 1 + 0.6 * x + 0.4 * (z + x) + error})


@pytest.fixture(scope="module")
def fit(data):
    return cb.fit(PLANE, data)


def ols(data, **options):
    design = sm.add_constant(data[["x", "z"]]).set_axis(list("abc"), axis=1)
    return sm.OLS(data.y, design).fit(use_t=True, **options)


@pytest.mark.parametrize(
    "restrictions",
    [
        ["a = 1", "b + c == 1"],
        {"a": 1, "b + c": 1},
        "a = b + c = 1",
        lambda p: [p.a - 1, p.b + p.c - 1],
        ["a - 1", lambda p: p.b + p.c - 1],
    ],
)
@pytest.mark.parametrize(("cov", "theirs"), [("model", "nonrobust"), ("hc3", "HC3")])
def test_linear_restrictions_agree_with_statsmodels(fit, data, restrictions, cov, theirs):
    found, other = fit.test(restrictions, cov=cov), ols(data, cov_type=theirs).f_test("a=1, b+c=1")
    assert (found.df, found.df_residual) == (2, 27)
    assert found.statistic == pytest.approx(2 * other.fvalue)
    assert found.p_value == pytest.approx(other.pvalue)
    assert "F(2, 27)" in repr(found)


def test_a_ratio_has_the_textbook_error_and_test(fit, data):
    other = ols(data)
    _, b, c = other.params
    gradient = np.array([0, 1 / c, -b / c**2])
    error = np.sqrt(gradient @ other.cov_params() @ gradient)
    half = stats.t.ppf(0.95, 27) * error
    table = fit.derive({"text": "b / c", "function": lambda p: p.b / p.c}, 0.9)
    assert list(table.index) == ["text", "function"]
    assert_allclose(table, [[b / c, error, b / c - half, b / c + half]] * 2)
    assert fit.test("b / c = 2").p_value == pytest.approx(
        2 * stats.t.sf(abs(b / c - 2) / error, 27)
    )


def test_functions_that_share_a_name_are_all_kept(fit):
    def minus_one(name):
        def difference(p):
            return p[name] - 1

        return difference

    first, second = minus_one("a"), minus_one("b")
    assert_allclose(fit.derive([first, second])["estimate"], fit.params[:2] - 1)
    assert fit.test([first, [second]]).p_value == pytest.approx(fit.test("a = b = 1").p_value)


@pytest.mark.parametrize(
    ("restriction", "noted"),
    [("b = 0", True), ("exp(b) = 1", True), ("b = 0.01", False), ("log(b) = -5", False)],
)
def test_only_a_hypothesis_that_is_met_on_a_bound_is_said_to_be(data, restriction, noted):
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1}, bounds={"b": (0, None)})
    assert bool(cb.fit(model, data).test(restriction).notes) == noted


def test_a_refit_is_tested_against_chi_square(fit):
    result = cb.refit(fit, "normal")
    z = (result.params["dispersion"] - 1) / (result.params["dispersion"] * np.sqrt(2 / 30))
    assert result.test({"dispersion": 1}).p_value == pytest.approx(2 * stats.norm.sf(abs(z)), 1e-5)


def test_the_band_of_the_mean_agrees_with_statsmodels(fit, data):
    other = ols(data).get_prediction().summary_frame()
    band = fit.derive("mu")
    assert band.index.equals(fit.fitted.index)
    assert_allclose(band, other.iloc[:, :4])
    assert_allclose(fit.derive(lambda p, d: p.a + p.b * d.x + p.c * d.z), band)


def test_the_replication_probability_has_an_error_at_each_step():
    model = cb.models.PCR("M1")
    path = model.simulate({"K": 1e4}, 30, initial=100, seed=1)
    fit, size = cb.fit(model, path), path.to_numpy()[:-1]
    capacity, table = fit.params["K"], fit.derive("mu / y[-1] - 1")
    assert_allclose(table["estimate"], capacity / (capacity + size))
    assert_allclose(table["se"], size / (capacity + size) ** 2 * fit.se()["K"])


def test_the_outline_of_a_region_is_where_the_f_test_turns(fit, data):
    region, other = fit.region(["c", "b"], 0.9), ols(data)
    outline = region.outline(12)
    assert_allclose(outline.iloc[0], outline.iloc[-1])
    for c, b in outline.to_numpy():
        assert other.f_test((np.eye(3)[1:], [b, c])).pvalue == pytest.approx(0.1)
    offsets = outline - region.centre
    assert region.contains(region.centre + 0.999 * offsets).all()
    assert not region.contains(region.centre + 1.001 * offsets).any()
    assert region.contains(fit.params) is True
    assert "90% joint confidence region" in repr(region)


def test_a_region_does_not_depend_on_units(fit, data):
    scaled = cb.fit(PLANE, data.assign(x=data.x * 1e12, z=data.z * 1e-12))
    assert_allclose(
        scaled.region(["b", "c"]).outline() * [1e12, 1e-12], fit.region(["b", "c"]).outline()
    )


def test_flagged_parameters_are_refused_or_warned_of(data):
    model = cb.Model.from_formula("y ~ a + b * c * x", dict.fromkeys("abc", 1))
    with pytest.warns(cb.ClseBayesWarning):
        fit = cb.fit(model, data)
    assert fit.derive("2 * a")["se"].item() == pytest.approx(2 * fit.se()["a"])
    with pytest.warns(cb.ClseBayesWarning, match=r"'b' \(undetermined\)"):
        assert fit.derive("a + b")["se"].isna().all()
    for call in (fit.region, lambda: fit.test("b = 0")):
        with pytest.raises(cb.ClseBayesError, match=r"'b' \(undetermined\)"):
            call()

    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": -1}, bounds={"b": (None, 0)})
    with pytest.warns(cb.ClseBayesWarning):
        fit = cb.fit(model, data)
    with pytest.warns(cb.ClseBayesWarning, match="on upper bound"):
        assert "on its bound" in fit.test("b = 0").notes[-1]


def test_a_threshold_has_no_delta_method_but_the_mean_keeps_its_band():
    fit = cb.fit(cb.models.SETAR(1), np.random.default_rng(1).normal(size=80))
    with pytest.warns(cb.ClseBayesWarning, match="searched"):
        assert fit.derive("10**threshold")["se"].isna().all()
    assert (fit.derive("mu")["se"] > 0).all()
    with pytest.raises(cb.ClseBayesError, match="searched"):
        fit.test("threshold = 0")


def test_a_fit_that_did_not_converge_explains(data):
    model = cb.Model.from_formula("y ~ a * exp(b * x)", {"a": 30, "b": -4})
    with pytest.warns(cb.ClseBayesWarning):
        fit = cb.fit(model, data, max_iter=1)
    for call in (fit.region, lambda: fit.test("a"), lambda: fit.derive("a")):
        with pytest.raises(cb.ClseBayesError, match="did not converge"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.derive("A / b"), "Did you mean 'a'"),
        (lambda fit: fit.derive(3), "must be an expression"),
        (lambda fit: fit.derive(["mu", "a"]), "a single one"),
        (lambda fit: fit.derive(lambda p: max(p.a, p.b)), "np.maximum"),
        (lambda fit: fit.test("a > 1"), "must be an equation"),
        (lambda fit: fit.test(["a = 1", "2 * a = 2"]), "follows from the others"),
        (lambda fit: fit.test("mu = 0"), "parameters alone"),
        (lambda fit: fit.test("log(-a) = 0"), "undefined at the estimate"),
        (lambda fit: fit.test([]), "one or more"),
        (lambda fit: fit.region(["a", "d"]), "Unknown estimated parameter"),
        (lambda fit: fit.region().outline(), "two parameters"),
        (lambda fit: fit.region().contains({"a": 1}), "for each of"),
    ],
)
def test_bad_input_is_explained(fit, call, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        call(fit)
