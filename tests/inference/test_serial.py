"""Intervals that allow for a longer memory, against least squares worked out directly."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal, special, stats

import clsebayes as cb
from clsebayes.errors import OptionError

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})


def averaged(y, design, blocks, at):
    """Return the limits of the mixture of generalised least squares fits, by dense algebra."""
    rows, spare = [], len(y) - design.shape[1]
    for rho in np.linspace(-0.99, 0.99, 397):
        matrix = linalg.block_diag(*(linalg.toeplitz(rho ** np.arange(n)) for n in blocks))
        inverse = np.linalg.inv(matrix)
        covariance = np.linalg.inv(design.T @ inverse @ design)
        estimate = covariance @ design.T @ inverse @ y
        squares = (y - design @ estimate) @ inverse @ (y - design @ estimate)
        height = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(covariance)[1]
        error = np.sqrt(covariance[at, at] * squares / spare)
        rows.append(((height - spare * np.log(squares)) / 2, estimate[at], error))
    heights, centres, errors = np.transpose(rows)

    def excess(x, tail):
        return special.softmax(heights) @ stats.t.cdf(x, spare, centres, errors) - tail

    return [optimize.brentq(excess, -99, 99, tail) for tail in (0.025, 0.975)]


@pytest.mark.parametrize("blocks", [[30], [12, 18]])
def test_without_lags_it_averages_over_the_correlation(blocks):
    x = np.linspace(0, 3, 30)
    y = 1 + x + signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=30))
    table = pd.DataFrame({"x": x, "y": y, "site": np.repeat(range(len(blocks)), blocks)})
    fit = cb.fit(LINE, table, group="site")
    expected = averaged(y, np.column_stack([x**0, x]), blocks, 1)
    spanned = np.sort([*expected, *fit.conf_int().loc["b"]])[[0, -1]]
    assert fit.conf_int(kind="serial").loc["b"].tolist() == pytest.approx(spanned, rel=1e-6)
    assert "AR(1) errors" in str(fit.summary(kind="serial"))


def test_with_lags_it_spans_the_grid_and_the_next_order():
    y = 10 + signal.lfilter([1], [1, -0.5, -0.3], np.random.default_rng(1).normal(size=80))
    fit = cb.fit(cb.models.ARMAX(1, 0), y)
    options = {"seed": 1, "replicates": 79}
    # The first term's own response is the earliest lag that it reads.
    wider = cb.fit(cb.models.ARMAX(2, 0), y[1:]).conf_int(kind="wald").loc["ar1"]
    grid = fit.conf_int(kind="grid", **options).loc["ar1"]
    found = fit.conf_int(kind="serial", **options).loc["ar1"]
    assert found.tolist() == pytest.approx([wider["lower"], grid["upper"]])


def test_with_ar_errors_the_next_lag_is_past_their_order():
    x = np.linspace(0, 3, 200)
    y = 1 + x + signal.lfilter([1], [1, -0.5, -0.2], np.random.default_rng(1).normal(size=200))
    fit = cb.fit(cb.models.with_ar_errors(LINE, 2), {"x": x, "y": y}, backend="numpy")
    found = fit.conf_int(kind="serial", seed=1, replicates=79)
    assert "a lag of 3" in found.attrs["notes"][-1]
    # A line with AR(2) errors and a third lag is an autoregression of order 3 about a line.
    lags = cb.Model.from_formula(
        "y ~ a + b * x + rho1 * y[-1] + rho2 * y[-2] + c * y[-3]",
        dict.fromkeys(["a", "b", "rho1", "rho2", "c"], 0),
    )
    wider = cb.fit(lags, {"x": x, "y": y}).conf_int().loc["rho2"]
    grid = fit.conf_int(kind="grid", seed=1, replicates=79).loc["rho2"]
    spanned = np.sort([*wider, *grid])[[0, -1]]
    assert found.loc["rho2"].tolist() == pytest.approx(spanned)


def test_a_lag_in_the_variance_alone_still_gets_ar_errors():
    x = np.linspace(0, 3, 31)
    y = 1 + x + signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=31))
    model = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0}, variance="1 + y[-1]^2 / 50")
    fit, options = cb.fit(model, {"x": x, "y": y}, backend="numpy"), {"seed": 1, "replicates": 79}
    sd = np.sqrt(1 + y[:-1] ** 2 / 50)
    expected = averaged(y[1:] / sd, np.column_stack([1 / sd, x[1:] / sd]), [30], 1)
    spanned = np.sort([*expected, *fit.conf_int(kind="grid", **options).loc["b"]])[[0, -1]]
    found = fit.conf_int(kind="serial", **options).loc["b"]
    assert found.tolist() == pytest.approx(spanned, rel=1e-6)


def test_a_filter_and_a_lag_that_adds_nothing_are_refused():
    rng = np.random.default_rng(1)
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=200)) + rng.normal(size=200)
    hidden = cb.models.state_space(cb.models.ARMAX(1, 0))
    with pytest.raises(OptionError, match="does not identify a filter"):
        cb.fit(hidden, y).conf_int(kind="serial")
    model = cb.Model.from_formula("y ~ a * y[-1] + b * older", {"a": 0, "b": 0})
    with pytest.raises(OptionError, match="cannot tell the parameters apart"):
        cb.fit(model, {"y": y, "older": np.roll(y, 2)}).conf_int(kind="serial")


def test_what_has_no_such_interval_is_refused():
    rng = np.random.default_rng(1)
    both = cb.fit(cb.models.VAR(), {"y1": rng.normal(size=30), "y2": rng.normal(size=30)})
    with pytest.raises(OptionError, match="one response"):
        both.conf_int(kind="serial")
    with pytest.raises(OptionError, match="too few observations"):
        cb.fit(LINE, {"x": [1, 2, 3, 4], "y": [1.1, 2, 3.3, 4]}).conf_int(kind="serial")
