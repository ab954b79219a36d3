import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.errors import ClseBayesError
from clsebayes.models.catalogue import CATALOGUE

LINE = cb.Model.from_formula("y ~ a + b * x", {"a": 1, "b": 0}, bounds={"a": (0, None)})
QUIET = {"dispersion": 1e-20}


def test_a_bounded_parameter_is_log_normal_among_the_groups_and_constant_within():
    truth = {"a": 5, "b": 0, "sd_a": 0.4, **QUIET}
    data = LINE.simulate(truth, 3, covariates={"x": 1}, groups=2000, seed=1)
    by_group = data["y"].unstack()
    np.testing.assert_allclose(by_group[0], by_group[2])
    assert stats.kstest(np.log(by_group[0]), stats.norm(np.log(5), 0.4).cdf).pvalue > 0.01


def test_the_rows_of_a_covariate_go_to_the_groups_in_turn():
    data = LINE.simulate(
        {"a": 1, "b": 2, **QUIET}, 2, covariates={"x": [[0], [1]]}, groups=4, seed=1
    )
    np.testing.assert_allclose(data["y"].unstack(), [[1, 1], [3, 3]] * 2)


def test_each_group_starts_from_its_own_level():
    model = cb.models.INAR(1)
    arrivals, survival = model.names
    truth = {arrivals: 50, survival: 0.5, f"sd_{arrivals}": 1}
    paths = model.simulate(truth, 30, groups=50, seed=1)["y"].unstack()
    np.testing.assert_allclose(paths[0], paths.mean(axis=1), rtol=0.2, atol=5)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_built_in_model_draws_groups_that_differ(name):
    entry = CATALOGUE[name]
    model = entry.build()
    truth = {**entry.truth, **{f"sd_{each}": 1e-3 for each in model.names}}
    data = model.simulate(
        truth, 5, initial=entry.initial, covariates=entry.covariates, groups=3, seed=1
    )
    assert data.index.unique("group").tolist() == [0, 1, 2]
    assert np.isfinite(data[list(model.response)].to_numpy()).all()


def test_a_fit_by_level_simulates_from_labels():
    design = pd.DataFrame({"arm": ["new", "old"] * 4, "dose": [1, 1, 2, 2] * 2, "x": np.arange(8)})
    data = design.assign(y=np.sqrt(np.arange(1, 9)))
    fit = cb.fit(LINE, data, by={"a": ["arm", "dose"]})
    again = fit.model.simulate({**fit.params, **QUIET}, covariates=design, seed=1)
    np.testing.assert_allclose(again["y"], fit.fitted)
    assert again[["arm", "dose"]].to_numpy().tolist() == design[["arm", "dose"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("truth", "options", "cause"),
    [
        ({"sd_a": 1}, {"groups": None}, "Give their number"),
        ({"sd_a": -1}, {}, "below its lower bound"),
        ({"a": 0, "sd_a": 1}, {}, "on a bound"),
        ({}, {"replicates": 2}, "groups or replicates"),
        ({}, {"covariates": {"x": [[0], [1]]}}, "dealt evenly"),
        ({}, {"covariates": {"x": [[0], [1, 2], [3]]}}, "one length"),
        ({}, {"groups": 10**9}, "past the limit"),
    ],
)
def test_what_cannot_be_drawn_says_why(truth, options, cause):
    with pytest.raises(ClseBayesError, match=cause):
        LINE.simulate(
            {"a": 1, "b": 0, **truth}, 2, **{"covariates": {"x": 1}, "groups": 3, **options}
        )
