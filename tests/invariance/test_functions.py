"""A user's function may change, or work in place, and a fit stays what it was."""

import pickle

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb

pytestmark = pytest.mark.filterwarnings("ignore::clsebayes.ClseBayesWarning")

# Each part, as a wrapper of the model and as options of the fit.
PARTS = {
    "plain": (lambda model: model, {}),
    "ar errors": (cb.models.with_ar_errors, {}),
    "product errors": (cb.models.with_product_errors, {}),
    "observation error": (lambda model: cb.models.with_observation_error(model, 0.01), {}),
    "state space": (lambda model: cb.models.state_space(model, 0.01), {}),
    "truncation": (lambda model: cb.models.truncated(model, limit=50), {}),
    "by": (lambda model: model, {"by": {"a": "site"}, "group": "site"}),
    "random": (lambda model: model, {"random": ["a"], "group": "site"}),
}


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    x, site = rng.uniform(1, 3, 120), np.arange(120) // 20
    y = 1 + rng.normal(size=6)[site] + 2 * x**2 + rng.normal(size=120) * np.sqrt(x)
    return pd.DataFrame({"y": y, "x": x, "site": site})


def results(fit):
    future = {"x": [1.5, 2.5]}
    forecast = fit.forecast(2, covariates=future, seed=1)
    return [fit.conf_int(), fit.fitted, fit.derive("1 / b"), forecast.select_dtypes("number")]


def assert_same(fit, expected):
    for found, value in zip(results(fit), expected, strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-8)


def line(mean, variance=None, **others):
    return cb.Model(mean, variance, parameters={"a": 1, "b": 1}, **others)


def plainly(part, data):
    wrap, options = PARTS[part]
    model = cb.Model.from_formula("y ~ a + b * x**2", {"a": 1, "b": 1}, variance="x")
    return results(cb.fit(wrap(model), data, **options))


@pytest.mark.parametrize("part", PARTS)
def test_a_fit_outlasts_its_loop_its_settings_and_its_data(part, data):
    (wrap, options), expected = PARTS[part], plainly(part, data)
    settings, fits = {"variance": np.array([1.0])}, []
    for power in (2, 1):
        model = line(
            lambda p, d: p.a + p.b * d.x**power,  # noqa: B023
            lambda p, d: d.x ** settings["variance"][0],
        )
        fits.append(cb.fit(wrap(model), data, **options))
        settings["variance"] *= 2
    data.loc[:, ["y", "x"]] = 0.0
    assert_same(fits[0], expected)


@pytest.mark.parametrize("part", PARTS)
def test_functions_that_work_in_place_leave_the_data_alone(part, data):
    def mean(p, d):
        value = d.x
        value *= d.x
        value *= p.b
        value += p.a
        return value

    def variance(p, d):
        value = d.x[0]
        value /= 2
        return 2 * value

    (wrap, options), before = PARTS[part], data.copy()
    assert_same(cb.fit(wrap(line(mean, variance)), data, **options), plainly(part, before))
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("part", PARTS)
def test_a_pickled_fit_gives_the_same(part, data):
    wrap, options = PARTS[part]
    model = wrap(line(lambda p, d: p.a + p.b * d.x**2, lambda p, d: d.x))
    fit = cb.fit(pickle.loads(pickle.dumps(model)), data, **options)
    assert_same(pickle.loads(pickle.dumps(fit)), plainly(part, data))


def test_each_function_is_called_once(data):
    calls = []

    def mean(p, d):
        calls.append("mean")
        return p.a + p.b * d.x**2

    def weights(d):
        calls.append("weights")
        return 1 / d.x

    fit = cb.fit(cb.models.with_ar_errors(line(mean)), data, "clse", weights=weights)
    results(fit), fit.conf_int(kind="profile"), cb.refit(fit, "normal")
    assert calls == ["mean", "weights"]


@pytest.mark.parametrize("given_to", ["model", "fit"])
def test_weights_that_work_in_place_give_weighted_least_squares(data, given_to):
    def weights(d):
        value = d.x[0]
        value **= -2
        return value

    own, option = ({"weights": weights}, {})[:: 1 if given_to == "model" else -1]
    fit = cb.fit(line(lambda p, d: p.a + p.b * d.x, **own), data, "clse", **option)
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(data.x, data.y, 1, w=1 / data.x))


def test_writing_into_the_data_is_refused():
    with pytest.raises(cb.ClseBayesError, match="writes into its data"):
        line(lambda p, d: p.a + p.b * np.square(d.x[0], out=d.x[0]))


def test_candidates_and_starts_that_work_in_place_find_the_best_threshold(data):
    def candidates(terms):
        values = terms.past.x[0].ravel()
        values.sort()
        return values[10:-10]

    def start(terms):
        values = terms.past.y[0]
        values -= values.mean()
        return {"a": 0.0}

    parameters = [
        cb.Parameter("a", 1),
        cb.Parameter("b", 1),
        cb.Parameter("r", candidates=candidates),
    ]
    model = cb.Model(lambda p, d: p.a + p.b * (d.x > p.r), parameters=parameters, start=start)

    def squares(threshold):
        return data.y.groupby(data.x > threshold).transform(lambda y: y - y.mean()).pow(2).sum()

    assert cb.fit(model, data).params["r"] == min(np.sort(data.x)[10:-10], key=squares)


def test_a_distribution_keeps_its_values_and_may_work_in_place(data):
    space = {"cb": cb, "np": np, "laws": []}
    exec(
        """
table = {"scale": 1.0}
def noise(rng, shape):
    return width * table["scale"] * rng.uniform(-1, 1, shape)
def draw(p, d, rng):
    value = d.mu[0]
    value += noise(rng, value.shape)
    return value
for width in (0.5, 100):
    laws.append(cb.Law("uniform", draw=draw))
table["scale"] = 7.0
""",
        space,
    )
    model = cb.Model(lambda p, d: p.a + p.b * d.mu[-1], parameters={"a": 1, "b": 0.5})
    start = {"mu": 2.0}
    y = model.simulate({"a": 1, "b": 0.5}, 400, initial=start, law=space["laws"][0], seed=1)
    assert 0.49 < np.abs(y - 2).max() <= 0.5
