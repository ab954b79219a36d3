"""Responses outside the range of a model's variance or distribution."""

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.errors import DataError

F = cb.Model.from_formula
START = {"a": 0.1, "b": 0.1}
LOGISTIC, LOG_LINEAR = "y ~ 1 / (1 + exp(-a - b * x))", "y ~ exp(a + b * x)"


def table(kind: str) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x, n = rng.normal(size=60), rng.integers(3, 12, 60)
    chance = 1 / (1 + np.exp(-x))
    y = {
        "binary": rng.binomial(1, chance),
        "successes": rng.binomial(n, chance),
        "shares": rng.binomial(n, chance) / n,
        "counts": rng.poisson(20, 60),
        "amounts": rng.gamma(2, 30, 60),
    }[kind]
    return pd.DataFrame({"x": x, "n": n, "y": y.astype(float)})


@pytest.mark.parametrize(
    ("formula", "options", "kind", "code"),
    [
        (LOGISTIC, {"variance": "mu * (1 - mu)"}, "binary", 9),
        (LOGISTIC, {"variance": "mu - mu**2"}, "binary", -1),
        (LOGISTIC, {"variance": "mu**2 * (1 - mu)**2"}, "shares", 2),
        (LOGISTIC, {"variance": "mu * (1 - mu) / n"}, "shares", 45.3),
        (LOGISTIC, {"laws": "binomial(1)"}, "binary", 2),
        ("y ~ n / (1 + exp(-a - b * x))", {"variance": "mu * (1 - mu / n)"}, "successes", 12),
        ("y ~ n / (1 + exp(-a - b * x))", {"laws": "binomial(n)"}, "successes", 12),
        (LOG_LINEAR, {"variance": "mu"}, "counts", -9),
        (LOG_LINEAR, {"variance": "mu"}, "amounts", -99.9),
        (LOG_LINEAR, {"variance": "mu + mu**2 / 3"}, "counts", -1),
        (LOG_LINEAR, {"variance": "mu**2"}, "amounts", -9),
        (LOG_LINEAR, {"laws": "poisson"}, "counts", -0.5),
        (LOG_LINEAR, {"laws": "gamma", "variance": "mu**2"}, "amounts", -2),
        ("y ~ a + b * y[-1]", {"variance": "y[-1]"}, "counts", -9),
    ],
)
def test_a_code_is_refused_with_its_row(formula, options, kind, code):
    model, data = F(formula, START, **options), table(kind)
    assert np.isfinite(cb.fit(model, data).params).all()
    data.loc[[6, 20], "y"] = code
    with pytest.raises(DataError, match=rf"{code}\)? at row 7.*1 more"):
        cb.fit(model, data)


def test_a_law_states_its_own_support():
    below_n = cb.Law("own", support=(1, lambda d: d.n))
    model, data = F("y ~ a * n", {"a": 1}, laws=below_n), {"n": [4, 5, 6], "y": [1, 5, 3]}
    assert cb.fit(model, data).params["a"] == pytest.approx(47 / 77)
    for code in (0, 6):
        with pytest.raises(DataError, match=rf"is {code} at row 2,.* from 1 to 5"):
            cb.fit(model, data | {"y": [1, code, 3]})
    with pytest.raises(cb.ClseBayesError, match="must be a pair"):
        cb.Law("own", support="positive")


def test_a_response_coded_one_and_two_is_refused():
    data = table("binary").eval("y = y + 1")
    row = np.argmax(data.y == 2) + 1
    with pytest.raises(DataError, match=rf"is 2 at row {row},.* from 0 to 1"):
        cb.fit(F(LOGISTIC, START, variance="mu * (1 - mu)"), data)


def test_a_code_that_only_serves_as_a_lag_is_refused():
    with pytest.raises(DataError, match="at row 1,"):
        cb.fit(F("y ~ a + b * y[-1]", START, variance="mu"), [-9, 3, 4, 2, 5, 3, 6])


@pytest.mark.parametrize(
    ("options", "y"),
    [
        ({"variance": "mu"}, [2.3, -0.4, 1.7, 3.1, -1.0, 0.9]),
        ({"variance": "mu", "laws": "normal"}, [5, -1, 4, 7, -2, 3]),
        ({"variance": "1 + mu"}, [5, -1, 4, 7, -2, 3]),
        ({"variance": "mu**2"}, [-5, -9, -4, -7, -2, -3]),
        ({"variance": "mu * (1 - mu)"}, [0.2, 1.03, 0.5, -0.02, 0.7, 0.4]),
        ({"laws": "poisson"}, [0.5, 1.5, 0.0, 2.25, 1.0, 3.0]),
    ],
)
def test_what_a_quasi_likelihood_fits_is_fitted(options, y):
    fit = cb.fit(F("y ~ a", {"a": np.mean(y) / 2}, **options), y)
    assert fit.params["a"] == pytest.approx(np.mean(y))


def test_only_the_series_with_a_code_fails_in_a_batch():
    series = np.array([[3, 5, 4, 8, 6], [3, 5, -9, 8, 6]], float)
    fits = cb.fit_many(F("y ~ a", {"a": 1}, variance="mu"), series)
    np.testing.assert_allclose(fits["estimate"].values.ravel(), [5.2, np.nan])
