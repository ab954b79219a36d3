"""Awkward input to `fit`: each gets the right result or an error that names the cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clsebayes as cb

GROWTH = [5, 9, 14, 19, 33, 47, 75, 110]
PARABOLA = {"x": [-2, -1, 0, 1, 2], "y": [4, 1, 0, 1, 4]}


def formula(text, start, **options):
    return cb.Model.from_formula(text, start, **options)


def test_fitting_imports_no_heavy_library():
    code = (
        "import sys, clsebayes as cb\n"
        f"cb.fit(cb.models.GaltonWatson(), {GROWTH}).summary()\n"
        "heavy = {'pymc', 'pytensor', 'arviz', 'arviz_base', 'matplotlib', 'xarray'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"


def test_an_estimate_of_zero_keeps_its_error():
    fit = cb.fit(formula("y ~ a + b*x", {"a": 1, "b": 1}), PARABOLA)
    assert fit.params["b"] == pytest.approx(0, abs=1e-12)
    assert fit.se()["b"] == pytest.approx(np.sqrt(14 / 3 / 10))


@pytest.mark.parametrize("dtype", [np.int64, np.float32, np.float64])
def test_the_type_of_the_numbers_does_not_matter(dtype):
    model = cb.models.GaltonWatson()
    fit = cb.fit(model, np.array(GROWTH, dtype=dtype))
    assert fit.params["m"] == pytest.approx(sum(GROWTH[1:]) / sum(GROWTH[:-1]), rel=1e-14)
    assert fit.se().equals(cb.fit(model, GROWTH).se())


@pytest.mark.parametrize(
    ("text", "lost"), [("y ~ c + a*b*x", ["a", "b"]), ("y ~ c + a*x", ["b"])], ids=["ab", "unused"]
)
def test_undetermined_parameters_are_named_and_have_no_error(text, lost):
    data = {"x": [1, 2, 3, 4, 5, 6], "y": [2.1, 3.9, 6.2, 7.8, 10.3, 11.7]}
    with pytest.warns(cb.ClseBayesWarning, match=f"do not determine {str(lost)[1:-1]}"):
        fit = cb.fit(formula(text, {"a": 1, "b": 1, "c": 0}), data)
    for kind in ("model", "hc3"):
        assert fit.se(kind)[lost].isna().all()
    assert not np.isfinite(fit.conf_int().loc[lost]).any(axis=None)
    assert "undetermined" in str(fit.summary())
    plain = cb.fit(formula("y ~ c + a*x", {"a": 1, "c": 0}), data)
    assert fit.se()["c"] == pytest.approx(plain.se()["c"])


def test_an_undefined_mean_is_blamed_with_its_row():
    data = {"x": [1.0, 2, 7, 3], "y": [3, 2.8, 1.7, 2.6]}
    with pytest.raises(cb.ClseBayesError, match=r"mean is undefined.*a = 5.*row.*x = 7"):
        cb.fit(formula("y ~ sqrt(a - x)", {"a": 5}, bounds={"a": (0, 6)}), data)


@pytest.mark.parametrize(
    "data",
    [
        [5, 9, None, 40, 85],
        [5, 9, np.nan, 40, 85],
        pd.Series([5, 9, 40, 85], [2001, 2002, 2004, 2005]),
    ],
)
def test_no_transition_crosses_a_gap(data):
    fit = cb.fit(cb.models.GaltonWatson(), data)
    assert fit.params["m"] == pytest.approx((9 + 85) / (5 + 40))
    assert fit.nobs == 2
    assert fit.left_out == len(data) - 3
    assert "left out" in " ".join(fit.notes)


def test_a_lag_reaches_over_a_missing_row_that_it_does_not_need():
    fit = cb.fit(formula("y ~ a * y[-2]", {"a": 1}), [1, 2, 3, None, 8, 9, 20])
    assert fit.nobs == 3
    assert fit.params["a"] == pytest.approx((1 * 3 + 3 * 8 + 8 * 20) / (1 + 9 + 64))


def test_paths_share_parameters_and_are_never_joined():
    fit = cb.fit(cb.models.GaltonWatson(), [[5, 9, 14], [100, 130, 190, 260]])
    assert fit.params["m"] == pytest.approx((9 + 14 + 130 + 190 + 260) / (5 + 9 + 100 + 130 + 190))


def test_starting_values_are_matched_by_name():
    x = np.arange(1.0, 9)
    model = formula("y ~ a**2 * x + b", {"a": 1, "b": 0})
    data = {"x": x, "y": 4 * x + np.sin(x)}
    fit = cb.fit(model, data, start=pd.Series({"b": 3, "a": -3}))
    assert fit.params["a"] == pytest.approx(-np.sqrt(np.polyfit(x, data["y"], 1)[0]))
    assert fit.rivals()["a"].tolist() == pytest.approx([-fit.params["a"]])
    assert cb.fit(formula("y ~ a * x + b", {"a": 1, "b": 0}), data).rivals().empty


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (GROWTH, {"start": {"m": -1}}, "-1, is below its lower bound, 0"),
        (GROWTH, {"start": {"M": 1}}, "Did you mean 'm'"),
        (GROWTH, {"start": [1.0]}, "by name"),
        (GROWTH, {"method": "qlee"}, "Did you mean 'qle'"),
        (GROWTH, {"fixed": {"m": 1}}, "nothing to estimate"),
        (GROWTH, {"weights": "none"}, "method='clse'"),
        (GROWTH, {"method": "clse", "weights": "1 / y"}, "present value"),
        (GROWTH, {"method": "clse", "weights": "10 - y[-1]"}, "weight is negative"),
        (GROWTH, {"window": "last"}, "window must be"),
        (GROWTH, {"window": (50, 60)}, "Too few"),
        (GROWTH, {"dispersion": 0}, "above 0"),
        ([5, 9, -3, 12], {}, r"negative \(-3\) at row"),
        ([5, "many", 3, 12], {}, "many"),
        ([5], {}, "Too few rows"),
        ([5, 9], {}, "Too few rows"),
        ([0, 0, 0, 0], {}, "extinct from the start"),
        ([3, 0, 0, 0], {}, "extinct after"),
        ([7, 7, 7, 7, 7], {}, "constant at 7"),
        ([7, 7, 7], {}, "constant at 7"),
        ([3, 2, 0, 4, 5], {}, "rules out.*immigration"),
    ],
)
def test_bad_input_names_the_cause(data, options, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.fit(cb.models.GaltonWatson(), data, **options)


def test_steps_after_extinction_are_no_degrees_of_freedom():
    model = cb.models.GaltonWatson()
    with pytest.warns(cb.ClseBayesWarning, match="extinct"):
        long = cb.fit(model, [8, 6, 7, 3, 1, 0, 0, 0, 0, 0])
    with pytest.warns(cb.ClseBayesWarning, match="extinct"):
        short = cb.fit(model, [8, 6, 7, 3, 1, 0])
    assert long.nobs == 5
    np.testing.assert_allclose(long.conf_int(), short.conf_int())


def decay(scale=1.0, height=1.0):
    x = np.linspace(0, 5, 30)
    y = 3 * np.exp(-0.7 * x) + np.random.default_rng(3).normal(0, 0.05, 30)
    model = formula("y ~ a * exp(-k * x)", {"a": height, "k": 0.1 / scale})
    return model, {"x": x * scale, "y": y * height}


def test_an_iteration_limit_is_never_a_result():
    with pytest.warns(cb.ClseBayesWarning, match="did not converge.*max_iter"):
        fit = cb.fit(*decay(), max_iter=1)
    assert not fit.converged
    assert fit.se().isna().all()
    assert fit.conf_int().isna().all(axis=None)
    assert "NOT CONVERGED" in str(fit.summary())


def test_a_parameter_that_runs_off_is_never_a_result():
    x = np.arange(1.0, 11)
    with pytest.warns(cb.ClseBayesWarning, match="did not converge.*'K'"):
        fit = cb.fit(
            formula("y ~ r * x / (1 + x / K)", {"r": 1, "K": 10}, bounds={"K": (0, None)}),
            {"x": x, "y": x + 0.05 * x**2},
        )
    assert not fit.converged


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(-12, 12), st.integers(-12, 12))
def test_estimates_and_errors_follow_the_units(across, up):
    base, fit = cb.fit(*decay()), cb.fit(*decay(10.0**across, 10.0**up))
    units = np.array([10.0**up, 10.0**-across])
    np.testing.assert_allclose(fit.params, base.params * units, rtol=1e-8)
    np.testing.assert_allclose(fit.se("hc3"), base.se("hc3") * units, rtol=1e-7)


def test_a_capacity_of_1e10_beside_a_rate_near_1():
    def fitted(unit):
        model = formula(
            "y ~ (1 + r) * y[-1] / (1 + y[-1] / K)", {"r": 0.5, "K": 30 * unit}, variance="mu"
        )
        return cb.fit(model, np.array([2, 4, 7, 13, 21, 34, 47, 63, 72, 82, 83, 88]) * unit)

    small, large = fitted(1.0), fitted(1e8)
    np.testing.assert_allclose(large.params, small.params * [1, 1e8], rtol=1e-8)
    np.testing.assert_allclose(large.se(), small.se() * [1, 1e8], rtol=1e-7)


def test_overdispersion_shows_in_the_dispersion_and_the_errors():
    n, rng = 4000, np.random.default_rng(4)
    x = rng.uniform(size=n)
    mean = np.exp(2 + x)
    data = {"x": x, "y": rng.negative_binomial(mean / 3, 0.25)}
    model = formula("y ~ exp(a + b*x)", {"a": 0, "b": 0}, variance="mu")
    fit = cb.fit(model, data)
    error = np.std((data["y"] - mean) ** 2 / mean) / np.sqrt(n)
    assert fit.dispersion == pytest.approx(4, abs=4 * error)
    design = np.column_stack([np.ones(n), x])
    poisson = np.sqrt(np.diag(np.linalg.inv((design.T * mean) @ design)))
    np.testing.assert_allclose(fit.se(), 2 * poisson, rtol=4 * error / 8)
    assert f"Dispersion  {fit.dispersion:.4g}" in str(fit.summary())


def test_an_optimum_in_a_corner_of_the_mean_is_found():
    x = np.arange(10.0)
    y = np.maximum(x - 4, 0) - 0.6 * (x == 4) + 0.01 * np.cos(3 * x)
    model = formula("y ~ a + b * max(x - c, 0)", {"a": 0.3, "b": 0.5, "c": 2.5})
    fit = cb.fit(model, {"x": x, "y": y})

    def line_at(corner):
        return np.polyfit(np.maximum(x - corner, 0), y, 1, full=True)

    assert min(np.linspace(3, 5, 201), key=lambda corner: line_at(corner)[1][0]) == 4
    np.testing.assert_allclose(fit.params, [*line_at(4)[0][::-1], 4], rtol=1e-6)


def test_names_stay_text_in_a_notebook():
    data = {"<b>x</b>": PARABOLA["x"], "y": PARABOLA["y"]}
    fit = cb.fit(formula("y ~ `<i>` + `<b>x</b>`", {"<i>": 1}), data)
    html = fit.summary()._repr_html_()
    assert "&lt;i&gt;" in html
    assert "<i>" not in html
    assert "<b>x" not in html


def test_a_trend_in_step_follows_time_and_not_the_order_of_the_rows():
    table = pd.DataFrame({"year": [2009, 2003, 2001, 2000], "y": [19.2, 6.9, 3.1, 0.9]})
    fit = cb.fit(formula("y ~ a + b * step", {"a": 0, "b": 0}), table)
    assert fit.params["b"] == pytest.approx(np.polyfit(table.year, table.y, 1)[0])


@pytest.mark.parametrize("prob", [95, 0, "0.95", None])
def test_a_probability_is_a_number_between_0_and_1(prob):
    with pytest.raises(cb.ClseBayesError, match="between 0 and 1"):
        cb.fit(cb.models.GaltonWatson(), GROWTH).conf_int(prob)


def test_a_variance_that_overflows_keeps_its_error_and_puts_no_estimate_on_a_bound():
    model = cb.Model.from_formula("y ~ a * x", {"a": 1e160})
    data = {"x": 1e-150 * np.array([1.0, 2, 3, 4]), "y": 1e10 * np.array([1.1, 1.9, 3.2, 3.9])}
    fit = cb.fit(model, data)
    assert fit.params["a"] == pytest.approx(30.1e160 / 30)
    assert fit.se()["a"] == pytest.approx(1e160 * np.sqrt((30.27 - 30.1**2 / 30) / 3 / 30))
    assert fit.flags["a"] == ""
