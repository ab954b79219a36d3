"""The condition of a normal limit, against closed forms and series simulated in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import clsebayes as cb
from clsebayes.models.catalogue import CATALOGUE
from comparisons import normal_limit

pytestmark = pytest.mark.filterwarnings("ignore::clsebayes.errors.ClseBayesWarning")

AR = cb.models.ARMAX(1, 0)


def autoregression(slope, n, seed=1):
    return signal.lfilter([1], [1, -slope], np.random.default_rng(seed).normal(size=n))


def test_the_pivots_mean_is_that_of_the_asymptotic_expansion():
    # Kendall's bias -(1 + 3 a) / n over the error, less what the random error itself takes back.
    n, count, found = 400, 20, []
    for seed in range(count):
        fit = cb.fit(AR, autoregression(0.6, n, seed))
        a = fit.params["ar1"]
        expected = -(1 + 2 * a) / np.sqrt(n * (1 - a**2))
        found.append(fit.conditions().table.loc["ar1", "pivot mean"] / expected)
    # The expansion leaves out terms of relative order 1 / (n (1 - a)).
    assert np.mean(found) == pytest.approx(1, abs=4 * np.std(found) / count**0.5 + 1 / (0.4 * n))


@pytest.mark.parametrize(
    ("name", "against"),
    [
        ("Random walk, n = 200", 0.9),
        ("Drift 1, n = 200", 0.01),
        ("Slope 0.5, t(3) errors, n = 200", 0.01),
        ("Galton-Watson, m = 2 from 5, n = 15", 0.01),
        ("M3, n = 45", 0.01),
        ("Regression on a random walk, n = 100", 0.01),
    ],
)
def test_it_finds_against_a_random_walk_and_not_where_the_pivot_is_normal(name, against):
    count = 30
    found = normal_limit.measure(normal_limit.SETTINGS[name], count)["Against"] / 100
    assert found == pytest.approx(against, abs=3 * np.sqrt(against * (1 - against) / count))


def test_the_remedy_is_named_and_units_and_transforms_do_not_matter():
    walk = autoregression(1, 100) / 10
    found = cb.fit(AR, walk).conditions()
    assert "kind='grid'" in " ".join(found.notes)
    assert "CLT" in str(found)
    logs = cb.Model.from_formula("log(y) ~ a + b * log(y[-1])", {"a": 0, "b": 0})
    for fit in (cb.fit(AR, 1e6 * walk + 5), cb.fit(logs, np.exp(walk))):
        assert fit.conditions().table["pivot mean"].iloc[1] == pytest.approx(
            found.table.loc["ar1", "pivot mean"], rel=1e-5
        )


def test_a_unit_root_is_found_among_several_responses_and_in_a_long_series():
    pair = pd.DataFrame({"y1": autoregression(1, 300), "y2": autoregression(0, 300, seed=2)})
    verdicts = cb.fit(cb.models.VAR(), pair).conditions().table["CLT"]
    assert (verdicts["y1_ar1_y1"], verdicts["y2_ar1_y2"]) == ("against", "for")
    long = [cb.fit(AR, autoregression(a, 3000)).conditions().table["CLT"] for a in (1, 0.8)]
    assert [each["ar1"] for each in long] == ["against", "for"]


def test_the_largest_share_is_that_of_least_squares_and_one_observation_can_break_the_limit():
    x = np.append(np.linspace(0, 1, 29), 50)
    data = pd.DataFrame({"x": x, "y": x + autoregression(0, 30)})
    found = cb.fit(cb.models.ARMAX(0, 0, covariates="x"), data).conditions()
    squares = (x - x.mean()) ** 2
    assert found.table.loc["x", "largest share"] == pytest.approx(squares.max() / squares.sum())
    assert list(found.table["CLT"]) == ["for", "against"]
    assert "'x' rests almost wholly on one observation" in " ".join(found.notes)


def test_a_process_that_cannot_be_run_is_judged_by_its_information_alone():
    entry = CATALOGUE["garch"]
    table = cb.fit(entry.build(), entry.simulate(seed=1)).conditions().table
    assert table["pivot mean"].isna().all()
    assert set(table["CLT"]) == {"for"}


def test_the_study_has_a_row_for_each_setting(capsys):
    normal_limit.main(["--quick"])
    assert capsys.readouterr().out.count("\n| ") == len(normal_limit.SETTINGS) + 2
