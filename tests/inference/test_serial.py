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
    wider = cb.fit(cb.models.ARMAX(2, 0), y[1:]).conf_int().loc["ar1"]
    grid = fit.conf_int(kind="grid", **options).loc["ar1"]
    found = fit.conf_int(kind="serial", **options).loc["ar1"]
    assert found.tolist() == pytest.approx([wider["lower"], grid["upper"]])


def test_what_has_no_such_interval_is_refused():
    rng = np.random.default_rng(1)
    both = cb.fit(cb.models.VAR(), {"y1": rng.normal(size=30), "y2": rng.normal(size=30)})
    with pytest.raises(OptionError, match="one response"):
        both.conf_int(kind="serial")
    with pytest.raises(OptionError, match="too few observations"):
        cb.fit(LINE, {"x": [1, 2, 3, 4], "y": [1.1, 2, 3.3, 4]}).conf_int(kind="serial")
