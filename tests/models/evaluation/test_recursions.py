"""Series that read each other's past, and that run through gaps, against plain loops."""

from itertools import accumulate

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize

import clsebayes as cb
from clsebayes.bayes.graphs.tensors import translate, without_arrays
from clsebayes.bayes.likelihoods.choice import build
from clsebayes.errors import ModelError

DECAY = cb.Model.from_formula(
    "conc ~ C", {"c0": 50, "k": 0.1}, states={"C": "C[-1] * exp(-k)"}, presample={"C": "c0"}
)
SIR = cb.Model.from_formula(
    "y ~ I",
    {"beta": 0.45, "gamma": 0.15},
    states={
        "S": "S[-1] - beta * S[-1] * I[-1] / 1000",
        "I": "I[-1] + beta * S[-1] * I[-1] / 1000 - gamma * I[-1]",
    },
    presample={"S": 995, "I": 5},
)


def infected(beta, gamma, n=60):
    s, i, path = 995.0, 5.0, []
    for _ in range(n):
        s, i = s - beta * s * i / 1000, i + beta * s * i / 1000 - gamma * i
        path.append(i)
    return np.array(path)


def epidemic(missing=()):
    y = infected(0.5, 0.2) + np.random.default_rng(1).normal(0, 4, 60)
    y[list(missing)] = np.nan
    return y


def decay():
    t = np.arange(1, 21)
    noise = np.random.default_rng(2).normal(0, 0.5, 20)
    return pd.DataFrame({"t": t, "conc": 100 * np.exp(-0.2 * t) + noise})


@pytest.mark.parametrize("missing", [[9], [0, 1, 9, 10, 19]])
@pytest.mark.parametrize("absent", [False, True])
def test_a_state_that_needs_no_missing_value_runs_through_the_gap(missing, absent):
    whole = decay()
    seen = whole.drop(missing)
    data = whole.assign(conc=seen.conc)
    fit = cb.fit(DECAY, data.drop(9) if absent else data, time="t")
    curve = lambda t, c0, k: c0 * np.exp(-k * t)  # noqa: E731
    values, covariance = optimize.curve_fit(curve, seen.t, seen.conc, (100, 0.2))
    np.testing.assert_allclose(fit.params, values, rtol=1e-6)
    np.testing.assert_allclose(fit.cov(), covariance, rtol=1e-4)
    assert any("runs on through" in note for note in fit.notes)


def test_the_bootstrap_and_the_forecast_cross_the_gap_too():
    fit = cb.fit(DECAY, decay().drop([9, 17]), time="t")
    widths = [np.diff(fit.conf_int(kind=kind, seed=1)) for kind in ("wald", "bootstrap")]
    np.testing.assert_allclose(*widths, rtol=0.15)  # 999 replicates leave an error of about 4%
    ahead = fit.params.c0 * np.exp(-fit.params.k * np.array([21, 22]))
    np.testing.assert_allclose(fit.forecast(2, seed=1)["mean"], ahead, rtol=0.005)


def test_each_state_restarts_only_where_its_own_input_is_missing():
    model = cb.Model.from_formula(
        "y ~ B", {"a": 0.9, "b": 0.5}, states={"A": "a * A[-1] + 1", "B": "b * B[-1] + A * x"}
    )
    rng = np.random.default_rng(3)
    x = rng.uniform(1, 2, 30)
    x[20] = np.nan

    def path(a, b):
        first, second, values = 0.0, 0.0, []
        for each in x:
            first = a * first + 1
            second = 0.0 if np.isnan(each) else b * second + first * each
            values.append(second + 0 * each)
        return np.array(values)

    y = path(0.8, 0.4) + rng.normal(0, 0.1, 30)
    y[10] = np.nan
    fit = cb.fit(model, {"y": y, "x": x})
    seen = ~np.isnan(y)
    seen[21 : 21 + seen.sum() - fit.nobs] = False  # these only serve as lags
    assert seen[-1]
    found = optimize.least_squares(lambda p: (path(*p) - y)[seen], (0.8, 0.4))
    np.testing.assert_allclose(fit.params, found.x, rtol=1e-6)
    assert any("starts afresh" in note for note in fit.notes)


@pytest.mark.parametrize("missing", [(), (7, 30, 31)])
def test_states_may_read_each_others_past(missing):
    y = epidemic(missing)
    seen = ~np.isnan(y)
    fit = cb.fit(SIR, y)
    values, covariance = optimize.curve_fit(
        lambda _, *p: infected(*p)[seen], 0, y[seen], (0.5, 0.2)
    )
    np.testing.assert_allclose(fit.params, values, rtol=1e-6)
    np.testing.assert_allclose(fit.cov(), covariance, rtol=1e-4)


def test_joint_states_simulate_and_fit_in_batches():
    truth = {"beta": 0.5, "gamma": 0.2, "dispersion": 1e-6}
    paths = SIR.simulate(truth, 60, replicates=3, seed=1)
    np.testing.assert_allclose(paths, np.tile(infected(0.5, 0.2), (3, 1)), atol=0.005)
    np.testing.assert_allclose(cb.fit_many(SIR, paths)["estimate"], [[0.5, 0.2]] * 3, rtol=1e-4)


def test_the_mean_the_variance_and_a_state_may_feed_each_other():
    model = cb.Model.from_formula(
        "y ~ c * variance[-1] + s",
        {"c": 0.1, "m": 0.3, "w": 0.5},
        variance="w + 0.2 * e[-1]^2 + 0.3 * variance[-1]",
        states={"s": "m * e[-1] + 0.2 * s[-2]"},
        dispersion=1,
    )
    y = np.random.default_rng(4).normal(size=80)
    fit = cb.fit(model, y, fixed={"w": 0.5})
    c, m = fit.params
    variance, error, states, means = y.var(), 0.0, [0.0, 0.0], []
    for each in y:
        states.append(m * error + 0.2 * states[-2])
        means.append(c * variance + states[-1])
        variance, error = 0.5 + 0.2 * error**2 + 0.3 * variance, each - means[-1]
    np.testing.assert_allclose(fit.fitted, means, atol=1e-12)


def test_a_presample_rule_cannot_need_its_own_series():
    with pytest.raises(ModelError, match="pre-sample rule of 'A' needs the"):
        cb.Model.from_formula(
            "y ~ A", {"a": 0.5}, states={"A": "a * A[-1]"}, presample={"A": "average(mu)"}
        )


def test_pytensor_runs_joint_states_through_gaps():
    y = epidemic((7, 30, 31))
    [recorded] = build(cb.fit(SIR, y)._solution, "gaussian", None).record()
    form, arrays = without_arrays(recorded)
    inputs = {name: pt.dscalar(name) for name in ("beta", "gamma", "dispersion")}
    total = translate(form, inputs, [pt.constant(each) for each in arrays]).sum()
    outputs = [total, pytensor.grad(total, inputs["beta"])]
    value, slope = pytensor.function(list(inputs.values()), outputs, "FAST_COMPILE")(0.49, 0.2, 16)

    def loglik(beta):
        return -0.5 * np.nansum((y - infected(beta, 0.2)) ** 2 / 16 + np.log(32 * np.pi))

    assert value == pytest.approx(loglik(0.49))
    assert slope == pytest.approx((loglik(0.49 + 1e-6) - loglik(0.49 - 1e-6)) / 2e-6, rel=1e-5)


def test_the_search_from_a_poor_start_runs_through_gaps():
    y = epidemic((7, 30, 31))
    found = cb.fit(SIR, y, start={"beta": 0.02, "gamma": 0.9})
    assert found.params.to_numpy() == pytest.approx(cb.fit(SIR, y).params.to_numpy(), rel=1e-5)


def test_an_infinite_slope_carries_nothing_from_a_state_that_is_still_zero():
    model = cb.Model.from_formula(
        "y ~ s", {"a": 1}, states={"s": "sqrt(s[-1]) + a * x"}, presample={"s": 0}
    )
    x = np.array([0.0, 0, 0, 1, 2, 1, 3, 2])

    def path(a):
        return np.array(list(accumulate(x, lambda s, each: np.sqrt(s) + a * each)))

    y = path(2) + np.random.default_rng(1).normal(0, 0.1, len(x))
    expected = optimize.least_squares(lambda a: path(a[0]) - y, [1.0]).x
    np.testing.assert_allclose(cb.fit(model, {"y": y, "x": x}).params, expected, rtol=1e-6)


@pytest.mark.parametrize("absent", [False, True])
def test_a_state_with_a_nan_rule_is_missing_in_a_gap_and_lets_its_readers_cross(absent):
    model = cb.Model(
        mean=lambda p, d: d.total,
        states={
            "dose": lambda p, d: p.a * d.x,
            "total": lambda p, d: d.total[-1] + np.where(np.isnan(d.dose[-1]), 1.0, d.dose[-1]),
        },
        presample={"dose": np.nan},
        parameters={"a": 1},
        dispersion=1e-20,
    )
    x = np.array([2.0, 3, np.nan, np.nan, 5, 7, 11])
    y = np.cumsum(np.append(1, np.nan_to_num(4 * x[:-1], nan=1)))
    data = pd.DataFrame({"t": np.arange(7), "x": x, "y": y + 0 * x})
    fit = cb.fit(model, data.dropna() if absent else data, time="t")
    assert fit.params["a"] == pytest.approx(4)
    ahead = fit.forecast(1, covariates={"x": 0}, seed=1)["mean"]
    np.testing.assert_allclose(ahead, y[-1] + 4 * x[-1])
