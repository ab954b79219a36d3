"""Log-likelihoods against integrals, densities and loops that are worked out independently."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import clsebayes as cb
from clsebayes.bayes.likelihoods import choice
from clsebayes.bayes.likelihoods.summands import Part

RNG = np.random.default_rng(0)
X = np.linspace(0, 1, 25)
POSITIVE = pd.DataFrame({"x": X, "y": RNG.uniform(0.1, 0.6, 25) + 0.3 * X})
POSITIVE.loc[3, "y"] = 0


def assert_mode(fit, likelihood, in_pytensor):
    built = choice.build(fit._solution, likelihood, None)
    terms, score = in_pytensor(built)(built.estimate)
    names = fit._solution.precision.names
    assert len(terms) == fit.nobs
    np.testing.assert_allclose(score[: len(names)] * fit.se()[list(names)], 0, atol=2e-3)
    return built


@pytest.mark.parametrize(
    ("text", "variance"),
    [
        ("mu", lambda u: u),
        ("2 + 3 * mu", lambda u: 2 + 3 * u),
        ("mu**2", lambda u: u**2),
        ("mu**1.5", lambda u: u**1.5),
        ("mu**3", lambda u: u**3),
        ("mu * (1 - mu)", lambda u: u * (1 - u)),
        ("mu + mu**2 / 4", lambda u: u + u**2 / 4),
        ("1 + mu**2", lambda u: 1 + u**2),
        ("(1 + mu)**2", lambda u: (1 + u) ** 2),
        ("mu**2 * (1 - mu)**2", lambda u: u**2 * (1 - u) ** 2),
        ("exp(mu)", np.exp),
    ],
)
def test_quasi_is_wedderburns_integral(text, variance, in_pytensor):
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0.3, "b": 0.3}, variance=text)
    fit = cb.fit(model, POSITIVE)
    terms, _ = in_pytensor(choice.build(fit._solution, "quasi", None))({"a": 0.2, "b": 0.55})
    expected = [
        integrate.quad(lambda u, z=z: (z - u) / variance(u), start, end)[0] / fit.dispersion
        for z, start, end in zip(POSITIVE.y, fit.fitted, 0.2 + 0.55 * X, strict=True)
    ]
    np.testing.assert_allclose(terms, expected, atol=1e-8)


def test_quasi_rules_out_a_mean_with_no_variance():
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0.3, "b": 0.3}, variance="mu")
    built = choice.build(cb.fit(model, POSITIVE)._solution, "quasi", None)
    assert built.pointwise({"a": np.array([[-0.1]]), "b": np.array([[0.5]])})[0, 3] == -np.inf


def test_quasi_keeps_its_digits_at_huge_counts():
    model = cb.Model.from_formula("y ~ m * y[-1]", {"m": 1.0}, variance="mu", dispersion=1)
    fit = cb.fit(model, cb.models.GaltonWatson().simulate({"m": 2.0}, 35, initial=30, seed=1))
    steps = np.linspace(-3, 3, 13)
    values = fit.params["m"] + fit.se()["m"] * steps
    total = choice.build(fit._solution, "quasi", None).pointwise({"m": values[:, None]}).sum(axis=1)
    np.testing.assert_allclose(total, -(steps**2) / 2, atol=2e-5)


@pytest.mark.parametrize("likelihood", ["clse", "gaussian"])
def test_normal_likelihoods_are_densities(likelihood, in_pytensor):
    model = cb.Model.from_formula(
        "y ~ a + b * x", {"a": 0.3, "b": 0.3}, variance="mu", weights="1 + x"
    )
    built = choice.build(cb.fit(model, POSITIVE)._solution, likelihood, None)
    terms, _ = in_pytensor(built)({"a": 0.2, "b": 0.5, "dispersion": 0.07})
    mean = 0.2 + 0.5 * X
    variance = 0.07 * (1 / (1 + X) if likelihood == "clse" else mean)
    np.testing.assert_allclose(terms, stats.norm.logpdf(POSITIVE.y, mean, np.sqrt(variance)))


@pytest.mark.parametrize("lags", [(1,), (2,), (1, 3)])
def test_nonlinear_recursion_equals_a_loop_across_a_gap(lags, in_pytensor):
    def mean(p, d):
        return p.a + p.b * sum(np.tanh(d.e[-lag]) / lag for lag in lags)

    model = cb.Model(mean, parameters={"a": 1.0, "b": 0.4}, dispersion=1)
    y = model.simulate({"a": 1.0, "b": 0.4}, 40, seed=1).to_numpy().copy()
    y[17] = np.nan
    built = assert_mode(cb.fit(model, y), "clse", in_pytensor)
    errors, expected = [], []
    for z in y:
        past = sum(np.tanh(errors[-lag]) / lag for lag in lags if lag <= len(errors))
        errors = [] if np.isnan(z) else [*errors, z - 0.8 - 0.6 * past]
        expected += errors[-1:]
    terms, _ = in_pytensor(built)({"a": 0.8, "b": 0.6})
    np.testing.assert_allclose(terms, stats.norm.logpdf(expected))


@pytest.mark.parametrize(("method", "likelihood"), [("clse", "clse"), ("qle", "quasi")])
def test_windows_paths_and_fixed_values_keep_the_mode(method, likelihood, in_pytensor):
    model = cb.models.GARCH(1, 1)
    truth = {"omega": 0.2, "alpha1": 0.3, "beta1": 0.5}
    paths = [model.simulate(truth, 300, seed=seed) for seed in (1, 2)]
    fit = cb.fit(model, paths, method, window=250, fixed={"beta1": 0.5})
    assert list(assert_mode(fit, likelihood, in_pytensor).estimate)[:2] == ["omega", "alpha1"]


def test_a_nuisance_is_sampled_jointly_or_fixed_as_it_varies_in_time(in_pytensor):
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0.3, "b": 0.3}, variance="mu")
    fit = cb.fit(model, POSITIVE, nuisance=cb.Nuisance("a", "updated", n0=12))
    joint = choice.build(fit._solution, "quasi", None).estimate
    assert joint == pytest.approx(cb.fit(model, POSITIVE).params.to_dict(), rel=1e-4)
    assert_mode(fit.given_nuisance(), "quasi", in_pytensor)
    assert list(choice.build(fit.given_nuisance()._solution, "clse", None).estimate) == [
        "b",
        "dispersion",
    ]


def test_terms_after_extinction_do_not_spoil_the_gradient(in_pytensor):
    model = cb.Model.from_formula("y ~ a * y[-1]**b", {"a": 1.0, "b": 0.9}, variance="mu")
    paths = [[9, 7, 8, 3, 1, 0, 0, 0], [20, 24, 15, 17, 9, 11, 6, 5]]
    assert_mode(cb.fit(model, paths), "quasi", in_pytensor)


@pytest.mark.parametrize(("method", "likelihood"), [("clse", "clse"), ("qle", "quasi")])
def test_variance_parameters_are_sampled_with_the_dispersion(method, likelihood, in_pytensor):
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 2, "b": 9, "k": 1}, variance="mu**k")
    truth = {"a": 2, "b": 9, "k": 1.5, "dispersion": 0.05}
    data = model.simulate(truth, 300, covariates={"x": np.linspace(0, 1, 300)}, seed=1)
    built = assert_mode(cb.fit(model, data, method), likelihood, in_pytensor)
    assert list(built.estimate) == ["a", "b", "k", "dispersion"]


def test_every_allowed_function_has_a_tensor(in_pytensor):
    from clsebayes.graph.functions import SLOPES, STEPWISE
    from clsebayes.models.evaluation.moments import differentiate

    base = choice.build(
        cb.fit(cb.Model.from_formula("y ~ a + 0 * x", {"a": 1}), POSITIVE)._solution, "quasi", None
    )
    logical = (np.logical_and, np.logical_or, np.logical_not)
    for ufunc in (*SLOPES, *STEPWISE):

        def function(trace, ufunc=ufunc):
            inputs = [trace.p.a * (0.1 + trace.read("x", 0)), 1.013 - trace.p.a][: ufunc.nin]
            inputs = [each > 0.3 for each in inputs] if ufunc in logical else inputs
            return trace.p.a * ufunc(*inputs)

        tensor = in_pytensor(replace(base, parts=(Part(function, {}),)))({"a": 0.6})
        terms = base.solution.problem.terms
        value, slope, _ = differentiate(
            base.solution.model._structure, terms, {"a": 0.6}, ["a"], function
        )
        np.testing.assert_allclose(tensor[0], value[0, :, 0], err_msg=ufunc.__name__)
        np.testing.assert_allclose(tensor[1], slope.sum(), err_msg=ufunc.__name__)
