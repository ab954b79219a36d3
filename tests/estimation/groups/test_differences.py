import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb


def test_the_test_of_a_level_is_the_restricted_likelihood_ratio_of_the_analysis_of_variance():
    rng = np.random.default_rng(8)
    y = rng.normal(size=(9, 1)) + rng.normal(size=(9, 4))
    data = {"y": y.ravel(), "site": np.arange(9).repeat(4)}
    fit = cb.fit(cb.Model.from_formula("y ~ a", {"a": 0}), data, group="site")
    f = stats.f_oneway(*y).statistic
    p_value = stats.chi2.sf(35 * np.log((8 * f + 27) / 35) - 8 * np.log(f), 1) / 2
    assert fit.summary().facts["Groups"] == (
        f"9 by site; common to all: a; test that they are alike: p = {p_value:.2g}"
    )


def test_the_summary_of_orange_names_the_parameter_and_the_options(orange):
    (note,) = cb.fit(*orange, group="Tree").notes
    assert "random=['Asym']" in note
    assert "cov='cluster'" in note


def test_a_fit_without_groups_says_nothing_of_them(line, uneven):
    assert "Groups" not in cb.fit(line, uneven).summary().facts


@pytest.mark.parametrize(("spread", "least", "most"), [(0.0, 0, 12), (0.1, 60, 100)])
def test_false_alarms_and_power_between_sites(ar_panel, spread, least, most):
    rng, model = np.random.default_rng(7), cb.models.ARMAX(1, 0)
    fits = (cb.fit(model, ar_panel(rng, 10, 20, spread=spread), group="site") for _ in range(100))
    alarms = pd.Series([" ".join(each.notes) for each in fits]).str.contains("differ").sum()
    # 5% of 100 has a standard deviation of 2.2, and 75% one of 4.3.
    assert least <= alarms <= most
