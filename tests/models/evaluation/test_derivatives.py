"""Derivatives and recursions against central differences and plain loops."""

import numpy as np
import pytest

import clsebayes as cb
from clsebayes.data.series.intake import as_observations
from clsebayes.data.series.replicates import as_replicates
from clsebayes.graph.derive import derivatives
from clsebayes.graph.functions import SLOPES
from clsebayes.graph.nodes import leaf
from clsebayes.graph.program import Program
from clsebayes.models.evaluation.moments import differentiate
from clsebayes.models.evaluation.terms import align


@pytest.mark.parametrize("function", SLOPES, ids=lambda each: each.__name__)
def test_each_rule_is_the_slope(function):
    inputs = [np.array([0.23, 0.71]), np.array([0.52, 0.33])][: function.nin]
    for index, value in enumerate(inputs):

        def at(argument, index=index):
            return function(*inputs[:index], argument, *inputs[index + 1 :])

        expected = (at(value + 1e-6) - at(value - 1e-6)) / 2e-6
        variable = leaf("parameter", "a")
        [partials] = derivatives([at(variable)], [variable])
        [found] = Program([variable], [partials[variable]])(value)
        np.testing.assert_allclose(found + 0 * value, expected, rtol=1e-7, atol=1e-9)


def evaluate(text, values, data, **options):
    model = cb.Model.from_formula(text, values, **options)
    observations = as_observations(data, responses=["y"], covariates=model.covariates)
    with np.errstate(all="ignore"):
        mean, gradient, _ = differentiate(
            model._structure, align(model._structure, observations), values, list(values)
        )
    return mean[0, :, 0], gradient[0, :, :, 0]


@pytest.mark.parametrize(
    ("text", "x", "slope"),
    [
        ("y ~ a + sqrt(a * x)", 0, 1),
        ("y ~ a + x**a", 0, 1),
        ("y ~ a + 1 / (1 + exp(a * x))", 1e4, 1),
        ("y ~ abs(a - x)", 3, -1),
    ],
)
def test_slopes_at_awkward_points(text, x, slope):
    assert evaluate(text, {"a": 0.5}, {"x": [x], "y": [0]})[1] == slope


RECURSIONS = {
    "y ~ a + b*e[-1] + c*e[-2]*y[-1]": lambda p, y, m, e: p[0] + p[1] * e[-1] + p[2] * e[-2] * y,
    "y ~ a + b*y[-1] + c*mu[-3]": lambda p, y, m, e: p[0] + p[1] * y + p[2] * m[-3],
    "y ~ a + b*tanh(3*e[-1]) + c*mu[-1]": lambda p, y, m, e: (
        p[0] + p[1] * np.tanh(3 * e[-1]) + p[2] * m[-1]
    ),
    "y ~ a*y[-1]**6 / mu[-1]**b + c*sqrt(mu[-2])": lambda p, y, m, e: (
        p[0] * y**6 / m[-1] ** p[1] + p[2] * np.sqrt(m[-2])
    ),
}


@pytest.mark.parametrize("text", RECURSIONS)
def test_a_recursion_equals_its_loop_and_restarts_after_a_gap(text):
    y = np.random.default_rng(1).uniform(0.1, 2, 60)
    y[25] = np.nan
    rule = {"mu": "2 * a"} if "mu[" in text else {}

    def loop(p):
        means = []
        for part in (y[:25], y[26:]):
            m, e = [2 * p[0]] * 3, [0.0] * 3
            for k in range(1 if "y[-1]" in text[1:] else 0, len(part)):
                m.append(RECURSIONS[text](p, part[k - 1], m, e))
                e.append(part[k] - m[-1])
            means += m[3:]
        return np.array(means)

    point = np.array([0.4, 0.6, 0.2])
    mean, gradient = evaluate(text, dict(zip("abc", point, strict=True)), y, presample=rule)
    np.testing.assert_allclose(mean, loop(point), rtol=1e-9)
    slopes = [(loop(point + step) - loop(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("product", ["s[-1] * a * x", "a * s[-1] * x", "maximum(s[-1], a) * a * x"])
def test_a_recursion_has_slopes_at_an_awkward_point_in_any_order(product):
    x = np.array([0.0, 3.0, 0.0, 0.0, 2.0, 5.0])

    def loop(a):
        path = [1.0]
        for each in x:
            path.append(1 + np.sqrt(a * path[-1] * each))
        return np.array(path[1:])

    options = {"states": {"s": f"1 + sqrt({product})"}, "presample": {"s": 1.0}}
    mean, gradient = evaluate("y ~ s", {"a": 0.5}, {"x": x, "y": x}, **options)
    np.testing.assert_allclose(mean, loop(0.5))
    np.testing.assert_allclose(gradient[0], (loop(0.5 + 1e-6) - loop(0.5 - 1e-6)) / 2e-6, 1e-7)


def test_an_overflow_stays_in_its_own_replicate():
    model = cb.Model.from_formula("y ~ b * e[-1]", {"b": 0})
    paths = np.random.default_rng(2).normal(size=(3, 400))
    terms = align(model._structure, as_replicates(paths, responses=["y"]))
    with np.errstate(all="ignore"):
        mean, gradient, _ = differentiate(
            model._structure, terms, {"b": np.array([[0.5], [50], [0.5]])}, ["b"]
        )
    alone, slope = evaluate("y ~ b * e[-1]", {"b": 0.5}, paths[2])
    assert not np.isfinite(mean[1]).all()
    np.testing.assert_allclose(mean[2, :, 0], alone)
    np.testing.assert_allclose(gradient[2, :, :, 0], slope)
