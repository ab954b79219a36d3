"""A recursion that restarts after each gap must not bias the fit."""

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.errors import DataError
from clsebayes.models import ARMAX, GARCH, INGARCH, with_ar_errors

MOVING, MA = ARMAX(0, 1), {"intercept": 1, "ma1": 0.8}
VOLATILITY = {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}


def with_gaps(values, share):
    return np.where(np.random.default_rng(2).random(values.shape[-1]) < share, np.nan, values)


@pytest.mark.parametrize(
    ("model", "truth", "share"),
    [
        (MOVING, MA, 0.1),
        (INGARCH(), {"intercept": 1, "alpha1": 0.4, "beta1": 0.45}, 0.3),
        (GARCH(), VOLATILITY, 0.1),
        (with_ar_errors(GARCH(mean="constant")), VOLATILITY | {"mu": 0, "rho1": 0.6}, 0.1),
    ],
    ids=["arma", "ingarch", "garch", "ar-garch"],
)
def test_many_gaps_leave_the_truth_within_the_errors(model, truth, share):
    fit = cb.fit(model, with_gaps(model.simulate(truth, 20_000, seed=1), share))
    assert (np.abs((fit.params - pd.Series(truth)) / fit.se()) < 3.5).all()
    assert any("only serve as lags" in note for note in fit.notes)


def test_a_batch_is_fitted_as_its_single_series_are_and_without_bias():
    count = 50
    paths = with_gaps(MOVING.simulate(MA, 2000, replicates=count, seed=1), 0.05)
    batch = cb.fit_many(MOVING, paths)
    np.testing.assert_allclose(batch["estimate"][0], cb.fit(MOVING, paths[0]).params, rtol=1e-5)
    misses = ((batch["estimate"] - MA["ma1"]) / batch["se"]).sel(parameter="ma1")
    assert abs(misses.mean()) < 0.2 + 3 / np.sqrt(count)


def test_a_few_gaps_in_a_long_series_cost_hardly_any_observations():
    series = MOVING.simulate(MA, 5000, seed=1)
    assert cb.fit(MOVING, series.drop([1000, 2500, 4000])).nobs > 0.995 * len(series)


def test_stretches_too_short_to_forget_are_refused():
    series = MOVING.simulate(MA, 2000, seed=1).to_numpy().copy()
    series[4::5] = np.nan
    with pytest.raises(DataError, match=r"too many gaps.*ARMAX\(p, 0\)"):
        cb.fit(MOVING, series)
    assert not cb.fit_many(MOVING, series[None])["converged"].any()
