"""A wrapper fills a part of a model, so the order of wrapping makes no difference."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import clsebayes as cb
from clsebayes.models import (
    state_space,
    truncated,
    with_ar_errors,
    with_observation_error,
    with_product_errors,
)

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
COVARIATES = {"x": np.linspace(0, 1, 50)}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (with_ar_errors, state_space),
        (with_ar_errors, with_product_errors),
        (with_product_errors, with_observation_error),
        (with_product_errors, partial(truncated, limit=30)),
    ],
)
def test_two_wrappers_give_one_model_in_either_order(first, second):
    one, other = first(second(LINE)), second(first(LINE))
    assert (one.name, one.names) == (other.name, other.names)
    truth = dict.fromkeys(one.names, 0.5)
    pd.testing.assert_frame_equal(
        *(x.simulate(truth, covariates=COVARIATES, law="normal", seed=1) for x in (one, other))
    )


def test_product_errors_are_the_innovations_of_ar_errors():
    truth, plain = {"a": 0, "b": 0}, with_product_errors(LINE)
    # Products have a kurtosis of 9, and normal errors one of 3.
    many = {"x": np.zeros(20_000)}
    series = with_ar_errors(plain).simulate(truth | {"rho1": 0.6}, covariates=many, seed=1)["y"]
    assert np.mean(signal.lfilter([1, -0.6], [1], series) ** 4) > 6


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (with_ar_errors, with_observation_error, "Filter them out"),
        (state_space, with_observation_error, "choose one"),
        (state_space, partial(truncated, limit=30), "choose one"),
    ],
)
def test_a_pair_that_makes_no_sense_is_refused_in_either_order(first, second, reason):
    for outer, inner in ((first, second), (second, first)):
        with pytest.raises(cb.ClseBayesError, match=reason):
            outer(inner(LINE))
