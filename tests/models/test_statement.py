"""Formulas and functions: what they compute, and what they refuse."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import clsebayes as cb
from clsebayes import limits
from clsebayes.graph.parse import parse
from clsebayes.graph.scope import Past, Values

ROWS = {
    ("x", 0): 3.0,
    ("x", 2): 5.0,
    ("lambda", 0): 7.0,
    ("mass (µg)", 0): 11.0,
    ("année", 0): 13.0,
}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a + x * 2 - 1", 7),
        ("-x^2", -9),
        ("2 * a^x / 4", 4),
        ("a ** -1", 0.5),
        ("x[-2] - x", 2),
        ("lambda + `mass (µg)` + année", 31),
        ("(x > a) - (x <= a) + (x == 3)", 2),
        ("where(x < 0, 1, max(a, 010))", 10),
        ("cos(pi)\n + 1e-1 + .5", -0.4),
        ("x % a", 1),
    ],
)
def test_expressions_compute_what_they_say(text, value):
    past = Past(lambda name, lag: ROWS[name, lag])
    assert parse(text, ["a"])(Values({"a": 2.0}), past) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y = a * x", "one '~'"),
        ("y ~ ", "one '~'"),
        ("y ~ a * (x", "bracket"),
        ("y ~ a x", "missing or out of place"),
        ("y ~ a * expp(x)", "Did you mean 'exp'"),
        ("y ~ exp(a, x)", "takes 1 argument"),
        ("y ~ np.exp(a)", "'.' at position"),
        ("y ~ a * y", "present value of 'y'"),
        ("y ~ a * y[1]", "negative whole number"),
        ("y ~ a * y[t-1]", "negative whole number"),
        ("y ~ a[-1]", "parameter, which has no past"),
        ("y ~ a + mu", "give it a starting value"),
        ("y ~ a * average(y[-1])", "sees the future"),
        ("y ~ a * variance", "may only use its past"),
        ("a ~ x", "must name the response"),
        ("y / a ~ x", "data alone"),
        ("y ~ __import__('os')", "not allowed"),
        ("y ~ eval(a)", "no known function"),
        ("y ~ [a, x]", "only numbers"),
        ("y ~ a * y[-10001]", "past the limit"),
        ("y ~ " + "(" * 101 + "a" + ")" * 101, "past the limit"),
        ("y ~ a" + " " * limits.FORMULA_CHARACTERS, "past the limit"),
    ],
    ids=lambda each: each[:25],
)
def test_a_bad_formula_is_explained(text, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.Model.from_formula(text, {"a": 1})


def test_the_number_of_parameters_is_limited():
    with pytest.raises(cb.ClseBayesError, match="past the limit"):
        cb.Model.from_formula("y ~ a0", {f"a{i}": 0 for i in range(limits.PARAMETERS + 1)})


PIECES = [*"axy()[]+-*/^<>=,.`~ 019e%", "**", "exp", "where", "mu", "[-1]", "if", "\0", "é", "٣"]


@settings(max_examples=500, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_a_model_or_our_own_error(text):
    try:
        outcome = cb.Model.from_formula(f"y ~ {text}", {"a": 1})
    except cb.ClseBayesError as error:
        outcome = error
    assert isinstance(outcome, cb.Model) or len(str(outcome)) > 20


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda p, d: math.exp(p.a), "math module"),
        (lambda p, d: p.a if d.x > 0 else 0, "np.where"),
        (lambda p, d: p.a * np.log(d.y)[-1], "only a series can be lagged"),
        (lambda p, d: p.a * np.cumsum(d.x), "cumsum is not among"),
        (lambda p, d: p.a * np.mean(d.x), "mean is not among"),
        (lambda p, d: p.a * np.arange(5), "array from outside"),
        (lambda p, d: p.A, "Did you mean 'a'"),
        (lambda p, d: [p.a, p.a], "1 response"),
        (lambda p, d: None, "no number"),
        (lambda a: a, "lambda p, d"),
    ],
)
def test_a_function_that_cannot_serve_is_explained(mean, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.Model(mean, parameters={"a": 1})


def test_functions_and_formulas_state_the_same_model():
    counts = [2, 4, 7, 13, 21, 34, 47, 63, 72, 82, 83, 88]
    start = {"r": 1.2, "K": 100}

    def mean(p, d):
        total = p.r * d.y[-1]
        total /= 1 + d.y[-1] / p.K
        return total

    first = cb.fit(cb.Model(mean=mean, variance=lambda p, d: d.mu, parameters=start), counts)
    text = cb.Model.from_formula("y ~ r * y[-1] / (1 + y[-1] / K)", start=start, variance="mu")
    np.testing.assert_allclose(cb.fit(text, counts).cov(), first.cov(), rtol=1e-10)


def test_a_parameter_takes_none_for_no_bound():
    assert cb.Parameter("a", lower=None, upper=None) == cb.Parameter("a")
    with pytest.raises(cb.ClseBayesError, match="bound of 'a' must be a number"):
        cb.Parameter("a", lower="none")


@pytest.mark.parametrize("given", [cb.Parameter("s", 2), [cb.Parameter("s", 2)], {"s": 2}])
def test_a_law_takes_parameters_as_a_model_does(given):
    law = cb.Law("shift", draw=lambda p, d, rng: d.mu + p.s, parameters=given)
    model = cb.Model.from_formula("y ~ a", {"a": 0}, laws=law)
    assert model.simulate({"a": 1}, 2).tolist() == [3, 3]


def test_a_transformed_response_is_checked_and_simulated():
    model = cb.Model.from_formula("log(y) ~ a + b * log(y[-1])", {"a": 0, "b": 0})
    path = model.simulate({"a": 1, "b": 0.5, "dispersion": 0.04}, 3, initial=1, seed=5)
    logs = [0.0]
    for noise in np.random.default_rng(5).normal(0, 0.2, 3):
        logs.append(1 + 0.5 * logs[-1] + noise)
    np.testing.assert_allclose(np.log(path), logs, atol=1e-12)
    with pytest.raises(cb.ClseBayesError, match="transformed response is undefined at row"):
        cb.fit(model, [1, 2, 3, 4, 0])


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"m": 2}, {"n": 80, "initial": 5}, "overflows at step"),
        ({"m": 2}, {"n": 10}, "initial=10"),
        ({"m": 2}, {"initial": 5}, "Give n"),
        ({"m": 2}, {"n": 10, "initial": 2.5}, "describes counts"),
        ({"m": 2}, {"n": 10**9, "initial": 5}, "past the limit"),
        ({"m": 2}, {"n": 10, "initial": 5, "seed": -1}, "seed must be"),
        ({}, {"n": 10, "initial": 5}, "needs a value for 'm'"),
    ],
)
def test_a_simulation_that_cannot_run_says_why(params, options, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.models.GaltonWatson().simulate(params, **options)


@pytest.mark.parametrize("presample", [{}, {"y": 0.0}])
@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_a_function_that_works_in_place_changes_neither_data_nor_estimates(presample, backend):
    def mean(p, d):
        half, total = d.y[-1], p.c
        half *= 0.5
        total += p.a * half
        return total

    def variance(p, d):
        double = p.s
        double *= 2
        return double

    y = np.random.default_rng(0).normal(size=60).cumsum()
    model = cb.Model(mean, variance, parameters={"c": 1, "a": 0.2, "s": 1}, presample=presample)
    fit = cb.fit(model, y, fixed={"s": 1}, backend=backend)
    before, after = (np.r_[0, y[:-1]], y) if presample else (y[:-1], y[1:])
    (slope, intercept), (squares,), *_ = np.polyfit(before / 2, after, 1, full=True)
    np.testing.assert_allclose(fit.params, [intercept, slope])
    assert fit.dispersion == pytest.approx(squares / (len(after) - 2) / 2)
    np.testing.assert_allclose(fit.fitted, intercept + slope * before / 2)


def test_a_function_that_works_in_place_gives_the_same_density_and_paths():
    def in_place(p, d):
        total, echo = p.c, d.e[-1]
        echo *= p.b
        total += p.a * d.y[-1] + np.where(d.y[-1] > 0, echo, 0.0)
        return total

    def plain(p, d):
        return p.c + p.a * d.y[-1] + np.where(d.y[-1] > 0, d.e[-1] * p.b, 0.0)

    truth, found = {"c": 1, "a": 0.5, "b": 0.3}, []
    for mean in (in_place, plain):
        model = cb.Model(mean, parameters=truth)
        y = model.simulate(truth, 60, initial=1, seed=1)
        built = cb.to_pymc(cb.fit(model, y))
        density = built.compile_logp(mode="FAST_COMPILE")(built.initial_point())
        found.append([*y, density])
    np.testing.assert_allclose(*found, rtol=1e-7)
