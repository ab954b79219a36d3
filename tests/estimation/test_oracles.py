"""Estimates and covariances against statsmodels, NIST and other published values."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import clsebayes as cb

ROBUST = ["hc0", "hc1", "hc2", "hc3"]
NIST = (
    "Bennett5 BoxBOD Chwirut1 Chwirut2 DanWood ENSO Eckerle4 Gauss1 Gauss2 Gauss3 Hahn1 Kirby2 "
    "Lanczos1 Lanczos2 Lanczos3 MGH09 MGH10 MGH17 Misra1a Misra1b Misra1c Misra1d Nelson Rat42 "
    "Rat43 Roszman1 Thurber"
)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    x, z, w = rng.uniform(0.5, 3, (3, 60))
    y = 1 + 2 * x - z + rng.normal(size=60) / np.sqrt(w)
    count = rng.negative_binomial(3, 3 / (3 + np.exp(0.5 + 0.6 * x)))
    return pd.DataFrame({"x": x, "z": z, "w": w, "y": y, "count": count})


def linear(**options):
    return cb.Model.from_formula("y ~ a + b*x + c*z", {"a": 0, "b": 0, "c": 0}, **options)


@pytest.mark.parametrize(
    ("statement", "options"),
    [
        ({"variance": "1 / w"}, {"method": "qle"}),
        ({"variance": "1 / w"}, {"method": "clse"}),
        ({"weights": "w"}, {"method": "clse"}),
        ({}, {"method": "clse", "weights": "w"}),
        ({}, {"method": "clse", "weights": lambda d: d.w}),
        ({}, {"method": "qle", "weights": "array"}),
        ({"variance": "1 / w"}, {"divisor": "1 / w"}),
        ({"variance": "1 / w"}, {"instruments": {"a": "w", "b": "w * x", "c": "w * z"}}),
    ],
)
def test_every_way_to_weigh_agrees_with_wls(table, statement, options):
    if options.get("weights") == "array":
        options = options | {"weights": table.w.to_numpy()}
    fit = cb.fit(linear(**statement), table, **options)
    oracle = sm.WLS(table.y, sm.add_constant(table[["x", "z"]]), weights=table.w).fit()
    np.testing.assert_allclose(fit.params, oracle.params, rtol=1e-9)
    np.testing.assert_allclose(fit.cov(), oracle.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(fit.conf_int(0.9), oracle.conf_int(0.1), rtol=1e-8)
    np.testing.assert_allclose(fit.fitted, oracle.fittedvalues, rtol=1e-9)
    assert fit.dispersion == pytest.approx(oracle.scale, rel=1e-9)
    for kind in ROBUST:
        np.testing.assert_allclose(fit.cov(kind), getattr(oracle, f"cov_{kind.upper()}"), rtol=1e-8)


def test_qle_agrees_with_quasi_poisson_glm(table):
    model = cb.Model.from_formula("count ~ exp(a + b*x)", {"a": 0, "b": 0}, variance="mu")
    fit = cb.fit(model, table, "qle")
    glm = sm.GLM(table["count"], sm.add_constant(table.x), family=sm.families.Poisson())
    oracle = glm.fit(scale="X2", tol=1e-13)
    np.testing.assert_allclose(fit.params, oracle.params, rtol=1e-7)
    np.testing.assert_allclose(fit.cov(), oracle.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(fit.cov("hc0"), glm.fit(cov_type="HC0").cov_params(), rtol=1e-6)
    assert fit.dispersion == pytest.approx(oracle.scale, rel=1e-7)


def test_a_known_dispersion_gives_normal_quantiles_and_is_questioned(table):
    model = cb.Model.from_formula("count ~ exp(a + b*x)", {"a": 0, "b": 0}, variance="mu")
    with pytest.warns(cb.ClseBayesWarning, match="fixed at 1, but the residuals"):
        fit = cb.fit(model, table, dispersion=1)
    oracle = sm.GLM(table["count"], sm.add_constant(table.x), family=sm.families.Poisson()).fit()
    np.testing.assert_allclose(fit.conf_int(kind="wald"), oracle.conf_int(), rtol=1e-6)


def test_unweighted_clse_has_the_sandwich_of_the_stated_variance(table):
    fit = cb.fit(linear(variance="1 / w"), table, "clse", weights="none")
    design = sm.add_constant(table[["x", "z"]]).to_numpy()
    oracle = sm.OLS(table.y, design).fit()
    dispersion = (oracle.resid**2 * table.w).sum() / 57
    bread = np.linalg.inv(design.T @ design)
    expected = dispersion * bread @ (design.T / table.w.to_numpy()) @ design @ bread
    np.testing.assert_allclose(fit.params, oracle.params, rtol=1e-9)
    np.testing.assert_allclose(fit.cov(), expected, rtol=1e-8)


def test_a_very_inefficient_clse_does_not_inflate_the_dispersion():
    x = np.geomspace(1, 1e4, 30)
    y = 1 + 2 * x + x * np.random.default_rng(2).normal(size=30)
    model = cb.Model.from_formula("y ~ a + b*x", {"a": 0, "b": 0}, variance="x**2")
    fit = cb.fit(model, {"x": x, "y": y}, "clse", weights="none")
    assert ((y - fit.fitted) ** 2 / x**2).sum() / 28 > 100
    assert fit.dispersion == pytest.approx(sm.WLS(y, sm.add_constant(x), 1 / x**2).fit().scale)


def test_two_step_weights_are_the_variance_at_the_first_estimate(table):
    model = cb.Model.from_formula("count ~ a + b*x", {"a": 1, "b": 1}, variance="mu**2")
    design = sm.add_constant(table.x)
    first = sm.OLS(table["count"], design).fit()
    second = sm.WLS(table["count"], design, weights=first.fittedvalues**-2).fit()
    fit = cb.fit(model, table, "clse", weights="two-step")
    np.testing.assert_allclose(fit.params, second.params, rtol=1e-8)


def test_instruments_give_the_instrumental_variables_estimator(table):
    model = cb.Model.from_formula("y ~ a + b*x", {"a": 0, "b": 0})
    fit = cb.fit(model, table, instruments={"a": "1", "b": "x**3 + z"})
    design = np.column_stack([np.ones(60), table.x])
    tools = np.column_stack([np.ones(60), table.x**3 + table.z])
    solver = np.linalg.solve(tools.T @ design, tools.T)
    residuals = table.y.to_numpy() - design @ solver @ table.y
    np.testing.assert_allclose(fit.params, solver @ table.y, rtol=1e-9)
    np.testing.assert_allclose(fit.cov("hc0"), (solver * residuals**2) @ solver.T, rtol=1e-8)


def test_a_fixed_parameter_is_an_offset(table):
    fit = cb.fit(linear(), table, fixed={"c": -1})
    oracle = sm.OLS(table.y + table.z, sm.add_constant(table.x)).fit()
    np.testing.assert_allclose(fit.params, oracle.params, rtol=1e-9)
    np.testing.assert_allclose(fit.se(), oracle.bse, rtol=1e-9)
    assert fit.fixed.to_dict() == {"c": -1}


def test_a_bound_gives_the_constrained_optimum(table):
    with pytest.warns(cb.ClseBayesWarning, match="'c' is on its lower bound, 0"):
        fit = cb.fit(linear(bounds={"c": (0, None)}), table, start={"c": 2})
    oracle = sm.OLS(table.y, sm.add_constant(table.x)).fit()
    np.testing.assert_allclose(fit.params, [*oracle.params, 0], rtol=1e-9)
    assert fit.flags["c"] == "on lower bound"


def test_a_known_covariance_matrix_gives_generalised_least_squares(table):
    model = cb.Model(
        mean=lambda p, d: [p.a * d.x, p.a * d.w + p.b],
        variance=lambda p, d: [[d.x, 0.5], [0.5, 2.0]],
        parameters={"a": 0, "b": 0},
        response=["y", "z"],
    )
    fit = cb.fit(model, table, "clse")
    design = np.column_stack([table[["x", "w"]].to_numpy().ravel(), np.tile([0, 1], 60)])
    sigma = np.kron(np.eye(60), [[0, 0.5], [0.5, 2]]) + np.kron(np.diag(table.x), [[1, 0], [0, 0]])
    oracle = sm.GLS(table[["y", "z"]].to_numpy().ravel(), design, sigma).fit()
    np.testing.assert_allclose(fit.params, oracle.params, rtol=1e-9)
    np.testing.assert_allclose(fit.cov(), oracle.cov_params(), rtol=1e-8)


@pytest.mark.parametrize("start", ["start1", "start2"])
@pytest.mark.parametrize("name", NIST.split())
def test_nist_certified_values(reference_data, name, start):
    problem = json.loads((reference_data / "nist/certified.json").read_text())[name]
    model = cb.Model.from_formula(
        f"{problem['response']} ~ {problem['formula']}",
        dict(zip(problem["parameters"], problem[start], strict=True)),
    )
    fit = cb.fit(model, pd.read_csv(reference_data / f"nist/{name}.csv"))
    np.testing.assert_allclose(fit.params, problem["certified"], rtol=1e-6)
    if name != "Lanczos1":  # its residuals are at rounding level
        np.testing.assert_allclose(fit.se(), problem["certified_sd"], rtol=1e-4)


@pytest.mark.parametrize(
    ("key", "variance"),
    [("var_mu(1-mu)", "mu * (1 - mu)"), ("var_mu^2(1-mu)^2", "(mu * (1 - mu))**2")],
)
def test_leaf_blotch(reference_data, reference_values, key, variance):
    data = pd.read_csv(reference_data / "regression/leaf_blotch.csv")
    data = pd.get_dummies(data, columns=["site", "variety"])
    names = reference_values["leaf_blotch"]["parameters"]
    formula = f"y ~ expit({' + '.join(f'b_{name} * {name}' for name in names)})"
    model = cb.Model.from_formula(formula, {f"b_{name}": 0 for name in names}, variance=variance)
    fit = cb.fit(model, data)
    expected = reference_values["leaf_blotch"]["computed"][key]
    np.testing.assert_allclose(fit.params, expected["coef"], rtol=1e-5)
    np.testing.assert_allclose(fit.se(), expected["se"], rtol=1e-5)
    assert fit.dispersion == pytest.approx(expected["dispersion"], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "key"),
    [("whooping_crane", "harris_mean"), ("black_robin", "harris_mean_one_year_steps")],
)
@pytest.mark.parametrize("method", ["clse", "qle"])
def test_real_populations_give_the_harris_estimator(
    reference_data, reference_values, name, key, method
):
    data = pd.read_csv(reference_data / f"populations/{name}.csv")
    with warnings.catch_warnings(action="error"):
        fit = cb.fit(cb.models.GaltonWatson(), data, method, response="count", time="year")
    assert fit.params["m"] == pytest.approx(reference_values[name]["computed"][key], rel=1e-12)
    assert fit.left_out == (name == "black_robin")


@pytest.mark.parametrize("closeness", [1.0, 1e-3, 1e-7])
def test_many_columns_keep_their_digits_however_nearly_dependent(closeness):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(200, 30)) + rng.normal(size=(200, 1))
    design[:, 1] = design[:, 0] + closeness * design[:, 1]
    table = pd.DataFrame(design).add_prefix("x").assign(y=rng.normal(design.sum(axis=1)))
    mean = " + ".join(f"b{index} * x{index}" for index in range(30))
    model = cb.Model.from_formula(f"y ~ {mean}", {f"b{index}": 0 for index in range(30)})
    fit, peer = cb.fit(model, table), sm.OLS(table["y"], design).fit()
    assert np.abs((fit.params.values - peer.params.values) / peer.bse.values).max() < 1e-5
    assert fit.se().values == pytest.approx(peer.bse.values, rel=1e-6)
