import arviz_base
import numpy as np
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.diagnostics import prior_influence


def tree_of(draws, **groups):
    return arviz_base.from_dict({"posterior": {"a": draws}, **groups})


def test_intervals_ignore_arvizs_settings():
    draws = np.random.default_rng(0).permutation(stats.expon.ppf((np.arange(8000) + 0.5) / 8000))
    tree = tree_of(draws.reshape(4, -1))
    with arviz_base.rc_context({"stats.ci_prob": 0.5, "stats.ci_kind": "hdi"}):
        shortest = cb.credible_interval(tree, ["a"], 0.9, "hdi").loc["a"]
        equal = cb.credible_interval(tree, ["a"]).loc["a"]
    np.testing.assert_allclose(shortest, [0, np.log(10)], atol=0.01)
    np.testing.assert_allclose(equal, -np.log([0.975, 0.025]), atol=0.01)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_each_failure_is_named_in_any_units(unit):
    draws = unit * np.random.default_rng(0).normal(size=(4, 1000))
    assert cb.diagnose(tree_of(draws)).sound
    assert "R-hat" in cb.diagnose(tree_of(draws + unit * np.arange(4)[:, None])).reason
    assert "too few distinct" in cb.diagnose(tree_of(0 * draws)).reason
    assert "effective sample size" in cb.diagnose(tree_of(np.tile(draws[0, :30], (4, 2)))).reason
    diverged = tree_of(draws, sample_stats={"diverging": draws == draws.max()})
    assert cb.diagnose(diverged).reason == "1 transition diverged"


def test_prior_influence_matches_the_normal_closed_form():
    # A likelihood N(0, 1) and a prior N(2, 1) give the posterior N(1, 1 / 2).
    draws = stats.norm.ppf((np.arange(40_000) + 0.5) / 40_000, 1, np.sqrt(0.5)).reshape(4, -1)
    found = prior_influence(tree_of(draws, log_prior={"a": stats.norm.logpdf(draws, 2)}))
    np.testing.assert_allclose(found.loc["a"], [np.sqrt(2), 0.5], rtol=0.01)
