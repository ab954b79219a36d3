import numpy as np
import pandas as pd
import pytest
from delicatessen import MEstimator

import clsebayes as cb

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 1})
M3 = cb.models.PCR("M3")
TRUTH = {"K": 1e4, "S": 300, "alpha": 0.3}


@pytest.fixture(scope="module")
def line():
    rng = np.random.default_rng(1)
    x = rng.normal(1, 1, 40)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + rng.normal(size=40) * (1 + abs(x))})


def stacked(equations, start):
    oracle = MEstimator(equations, init=list(start))
    oracle.estimate(deriv_method="capprox", dx=1e-6, tolerance=1e-12)
    return oracle.theta, oracle.variance


def covered(interval, truth):
    truth = np.array(list(truth.values()))
    usable = interval.dropna("replicate", how="all").values
    return ((usable[..., 0] < truth) & (truth < usable[..., 1])).mean(axis=0)


@pytest.mark.parametrize(("scheme", "n0"), [("frozen", 15), ("final", None)])
def test_the_stacked_covariance_agrees_with_delicatessen(line, scheme, n0):
    x, y, early = line.x.to_numpy(), line.y.to_numpy(), np.arange(40) < (n0 or 40)

    def equations(theta):
        a, first_b, b = theta
        first = early * (y - a - first_b * x)
        return np.array([first, first * x, (y - a - b * x) * x])

    theta, variance = stacked(equations, [0, 1, 1])
    fit = cb.fit(LINE, line, nuisance=cb.Nuisance("a", scheme, n0=n0))
    np.testing.assert_allclose(fit.params, theta[[0, 2]], rtol=1e-7)
    np.testing.assert_allclose(fit.cov("hc0"), variance[np.ix_([0, 2], [0, 2])], rtol=1e-6)


def test_intervals_given_the_nuisance_are_those_with_it_fixed(line):
    fit = cb.fit(LINE, line, nuisance=cb.Nuisance("a", n0=15))
    fixed = cb.fit(LINE, line, fixed={"a": cb.fit(LINE, line[:15]).params["a"]})
    pd.testing.assert_frame_equal(fit.given_nuisance().conf_int(), fixed.conf_int())
    assert fit.se()["b"] > fixed.se()["b"]
    assert "first 15 steps" in str(fit.summary())


def test_a2_with_the_stacked_equations_is_the_joint_fit():
    data = M3.simulate(TRUTH, 50, initial=100, seed=1)
    fit, joint = cb.fit(M3, data, nuisance=cb.Nuisance(["S", "alpha"], "final")), cb.fit(M3, data)
    np.testing.assert_allclose(fit.params, joint.params, rtol=1e-7)
    np.testing.assert_allclose(fit.cov(), joint.cov(), rtol=1e-5)


@pytest.mark.parametrize("every", [1, 7])
def test_an_updated_nuisance_uses_the_past_alone(line, every):
    x = line.x.to_numpy()

    def slope(y):
        ends = 10 + np.arange(30) // every * every
        held = [np.polyfit(x[:end], y[:end], 1)[1] for end in ends]
        return x[10:] @ (y[10:] - held) / (x[10:] @ x[10:])

    fit = cb.fit(LINE, line, nuisance=cb.Nuisance("a", "updated", n0=10, every=every))
    assert fit.params["b"] == pytest.approx(slope(line.y.to_numpy()), rel=1e-7)
    # The estimate is linear in the responses, so its exact variance comes from unit vectors.
    exact = np.linalg.norm([slope(each) for each in np.eye(40)]) * np.sqrt(fit.dispersion)
    assert fit.se()["b"] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "nuisance",
    [
        cb.Nuisance(["S", "alpha"], "frozen", n0=25),
        cb.Nuisance(["S", "alpha"], "updated", n0=25, every=5),
        cb.Nuisance(["S", "alpha"], "final"),
    ],
    ids=lambda each: each.scheme,
)
def test_only_the_intervals_that_account_for_the_nuisance_cover(nuisance):
    paths = M3.simulate(TRUTH, 60, initial=100, replicates=1000, seed=1)
    many = cb.fit_many(M3, paths, nuisance=nuisance)
    assert many["converged"].all()
    assert covered(many["interval"], TRUTH)[0] == pytest.approx(0.95, abs=3 * 0.0069)
    assert covered(many["interval_given_nuisance"], TRUTH)[0] < 0.5
    one = cb.fit(M3, paths.values[7], nuisance=nuisance)
    np.testing.assert_allclose(many["se"][7], one.se(), rtol=1e-5)
    assert many["se_given_nuisance"][7, 0] == pytest.approx(one.given_nuisance().se()["K"], 1e-5)


VARYING = cb.Model.from_formula(
    "y ~ a + b * x", {"a": 1, "b": 1, "c": 1, "d": 1}, variance="c + d * mu**2", dispersion=1
)


@pytest.mark.parametrize("method", ["clse", "qle"])
def test_the_variance_parameters_of_section_7_agree_with_delicatessen(method):
    # With two groups the equations are saturated, so observed and expected derivatives are equal.
    x = np.arange(200) % 2.0
    y = VARYING.simulate({"a": 1, "b": 3, "c": 1, "d": 0.3}, covariates={"x": x}, seed=1).y.values

    def equations(theta):
        mean = theta[0] + theta[1] * x
        variance = theta[2] + theta[3] * mean**2
        weight = 1 / variance if method == "qle" else 1
        first, second = weight * (y - mean), weight**2 * ((y - mean) ** 2 - variance)
        return np.array([first, first * x, second, second * mean**2])

    theta, variance = stacked(equations, [1, 3, 1, 0.3])
    fit = cb.fit(VARYING, {"x": x, "y": y}, method)
    np.testing.assert_allclose(fit.params, theta, rtol=1e-6)
    np.testing.assert_allclose(fit.cov("hc0"), variance, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("nuisance", [None, cb.Nuisance("a", n0=400), cb.Nuisance("c", n0=400)])
def test_the_intervals_of_variance_parameters_cover(nuisance):
    truth = {"a": 1, "b": 3, "c": 1, "d": 0.3}
    x = {"x": np.random.default_rng(0).random(800)}
    paths = VARYING.simulate(truth, covariates=x, replicates=400, seed=1)
    many = cb.fit_many(VARYING, paths, nuisance=nuisance)
    np.testing.assert_allclose(covered(many["interval"], truth), 0.95, atol=3 * 0.0109)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": "alhpa", "n0": 20}, "Did you mean 'alpha'"),
        ({"names": "S"}, "need n0"),
        ({"names": "S", "scheme": "A1", "n0": 20}, "'frozen', 'updated', 'final'"),
        ({"names": "S", "n0": 2.5}, "whole number"),
        ({"names": "S", "n0": 99}, "Lower n0"),
        ({"names": ["S", "alpha"], "n0": 2}, "Raise n0"),
        ({"names": ["K", "S", "alpha"], "n0": 20}, "Every free parameter"),
    ],
)
def test_a_bad_nuisance_is_explained(arguments, message):
    with pytest.raises(cb.ClseBayesError, match=message):
        cb.fit(M3, M3.simulate(TRUTH, 40, initial=100, seed=1), nuisance=arguments)


def test_a_batch_records_a_first_stage_that_fails():
    paths = M3.simulate(TRUTH, 40, initial=100, replicates=3, seed=1)
    many = cb.fit_many(M3, paths, nuisance=cb.Nuisance("S", n0=2))
    assert set(many["status"].values) == {"too few terms"}
    assert many["estimate"].isnull().all()


def test_the_whole_mean_may_be_a_nuisance_to_a_variance():
    model = cb.Model.from_formula("y ~ a", {"a": 0, "v": 1}, variance="v", dispersion=1)
    y = np.random.default_rng(1).normal(3, 2, 50)
    fit = cb.fit(model, y, nuisance=cb.Nuisance("a", n0=20))
    assert fit.params["v"] == pytest.approx(np.mean((y - y[:20].mean()) ** 2))
    assert cb.fit(model, y, fixed={"a": 3}).params["v"] == pytest.approx(np.mean((y - 3) ** 2))


def test_an_updated_nuisance_in_a_recursion_is_noted():
    model = cb.models.ARMAX()
    data = model.simulate({"intercept": 1, "ar1": 0.5, "ma1": 0.3}, 100, seed=1)
    fit = cb.fit(model, data, nuisance=cb.Nuisance("ma1", "updated", n0=60, every=20))
    assert any("only roughly" in each for each in fit.notes)
