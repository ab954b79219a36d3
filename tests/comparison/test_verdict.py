"""The verdict in situations where methods agree and are wrong together."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import clsebayes as cb
from comparisons.verdicts import __main__ as study
from comparisons.verdicts import situations
from comparisons.verdicts.situations import AR, SITUATIONS

pytestmark = pytest.mark.filterwarnings("ignore::clsebayes.errors.ClseBayesWarning")

WALK = np.random.default_rng(1).normal(size=50).cumsum()


def run(situation, methods="estimators", **options):
    data = situation.simulate(np.random.default_rng(1))
    return cb.compare(situation.model, data, methods, seed=1, **situation.options, **options)


def believed(result):
    return set(result.intervals["recommended"].values)


def alarms(result):
    return [each.cause for each in result.findings if each.alarm]


@pytest.fixture(scope="module")
def walk():
    return cb.compare(AR, WALK, "estimators", seed=1)


def test_a_random_walk_gets_the_grid_and_no_alarm(walk):
    assert believed(walk) == {"qle+grid"}
    assert not alarms(walk)
    assert walk.verdict.startswith("Recommended: qle+grid. Wald's interval does not hold")
    assert "Unchecked: observations without error" in walk.verdict


def test_the_simulated_coverage_is_that_of_least_squares_at_the_estimate(walk):
    fit, count = walk.fits["qle"], 4000
    (level, slope), rng = fit.params, np.random.default_rng(2)
    y = np.full((50, count), WALK[0])
    for k in range(1, 50):
        y[k] = level + slope * y[k - 1] + fit.dispersion**0.5 * rng.normal(size=count)
    x, z = y[:-1] - y[:-1].mean(axis=0), y[1:] - y[1:].mean(axis=0)
    estimate = (x * z).sum(axis=0) / (x**2).sum(axis=0)
    error = np.sqrt(((z - estimate * x) ** 2).sum(axis=0) / 47 / (x**2).sum(axis=0))
    share = np.mean(np.abs(estimate - slope) < stats.t.ppf(0.975, 47) * error)
    found = walk.intervals.sel(method="qle", parameter="ar1")
    both = np.hypot(found["coverage_mcse"].item(), np.sqrt(share * (1 - share) / count))
    assert found["coverage"].item() == pytest.approx(share, abs=3.5 * both)
    assert walk.intervals["coverage"].sel(method="qle+grid").isnull().all()


def test_a_list_with_no_sound_method_gets_no_recommendation():
    result = cb.compare(AR, WALK, ["qle", "clse", "qle+profile"], seed=1, sensitivity=False)
    assert believed(result) == {""}
    assert alarms(result) == ["coverage"]
    assert "Add the method qle+grid" in result.verdict


@pytest.mark.parametrize(
    ("situation", "remedy"),
    [
        (situations.autoregression([0.5, 0.3], 400), "with a term in y[-2]"),
        (situations.curve(0.7, 100), "with_ar_errors(model, 1)"),
        (situations.poisson(5, 0.5, 360, 0.5), "sine and cosine of 2 * pi * step / 12"),
        (situations.autoregressive_sites(0.3), "Let it vary with random=["),
    ],
)
def test_after_an_alarm_about_the_mean_nothing_is_believed(situation, remedy):
    result = run(situation, ["qle"], sensitivity=False)
    assert believed(result) == {""}
    assert "Recommended" not in result.verdict
    assert remedy in result.verdict
    assert all(each.fit.converged for each in result.remedies.values())
    assert alarms(result)[0] in ("mean", "groups")


def test_subjects_that_differ_are_the_cause_and_get_the_cluster_interval():
    result = run(SITUATIONS["subjects"])
    assert alarms(result) == ["groups"]
    assert believed(result) == {"qle+cluster"}
    assert "'subject' differ" in result.verdict
    assert "differing groups" in result.sensitivity["assumption"]


def test_serial_errors_have_the_interval_of_the_wider_model(tmp_path):
    situation = situations.curve(0.3, 30)
    result, data = run(situation, ["qle"]), situation.simulate(np.random.default_rng(1))
    wider = cb.fit(cb.models.with_ar_errors(situation.model), data).conf_int(kind="profile")
    found = result.sensitivity["interval"].sel(assumption="serial errors")
    np.testing.assert_allclose(found, wider.iloc[:3], rtol=1e-3)
    loaded = cb.load(result.save(tmp_path / "saved.nc"))
    xr.testing.assert_equal(loaded.sensitivity, result.sensitivity)
    assert str(loaded) == str(result)


def test_information_that_levels_off_is_in_the_verdict():
    result = run(situations.branching(1.3, 10, 40, 5), ["qle"], sensitivity=False)
    assert "The information on 'immigration' levels off" in result.verdict


def test_the_black_robins_set_no_upper_limit_to_their_capacity(reference_data):
    table = pd.read_csv(reference_data / "populations/black_robin.csv")
    result = cb.compare(cb.models.Ricker(), table, ["qle", "qle+robust"], time="year", seed=1)
    assert result.intervals["recommended"].sel(parameter="K").item() == ""
    assert "qle+profile" in result.verdict


def test_the_summary_and_the_report_open_with_the_answer(walk, tmp_path):
    lower, upper = walk.intervals["interval"].sel(method="qle+grid", parameter="ar1").values
    line = next(each for each in str(walk).splitlines()[:5] if each.startswith("ar1"))
    _, _, shown_lower, _, shown_upper, method = line.split()
    assert method == "qle+grid"
    np.testing.assert_allclose([float(shown_lower), float(shown_upper)], [lower, upper], atol=0.01)
    page = walk.to_html(tmp_path / "report.html").read_text()
    order = [
        f"{shown_lower} to {shown_upper}",
        "does not hold",
        "<img",
        "<h2>Intervals",
        "<h2>Coverage",
    ]
    assert sorted(order, key=page.index) == order


def test_an_interval_that_spans_decades_gets_a_logarithmic_axis():
    model = cb.Model.from_formula("y ~ x / b", [cb.Parameter("b", 1, lower=0)])
    errors = stats.norm.ppf((np.random.default_rng(1).permutation(50) + 0.5) / 50)
    result = cb.compare(model, {"x": np.ones(50), "y": 1 + 3.45 * errors}, "qle, qle+profile")
    assert [axis.get_xscale() for axis in result.plot().axes] == ["log", "log"]


def test_the_estimators_load_no_pymc_and_progress_names_each_stage():
    code = (
        "import sys, clsebayes as cb; stages = []\n"
        "cb.compare(cb.models.GaltonWatson(), [50, 61, 70, 88, 99, 125, 151], 'estimators', seed=1,"
        " progress=lambda done, total, name: stages.append(name))\n"
        "print(stages, 'pymc' in sys.modules, 'pytensor' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "'mle', 'checks and coverage'" in done.stdout
    assert done.stdout.endswith("'sensitivity'] False False\n")


def test_the_study_resumes_and_counts_only_misses_without_a_word(tmp_path, capsys):
    arguments = ["--only", "branching", "serial-n100", "--out", str(tmp_path / "trials")]
    study.main([*arguments, "--quick"])
    study.main([*arguments, "--sets", "2"])
    assert len((tmp_path / "trials").read_text().splitlines()) == 4
    assert "| Galton-Watson, m = 1.2, n = 30 (right) |" in capsys.readouterr().out
    miss = study.trial("branching", 0) | {"method": "qle", "alarms": [], "covered": False}
    others = ({"alarms": ["mean"]}, {"method": ""}, {"covered": True})
    assert study.measures([miss, *(miss | each for each in others)])["Silent miss"] == 1 / 4


@pytest.mark.parametrize("label", SITUATIONS)
def test_every_situation_can_be_fitted(label):
    situation = SITUATIONS[label]
    fit = cb.fit(situation.model, situation.simulate(np.random.default_rng(1)), **situation.options)
    assert np.isfinite(fit.params[situation.name])


def test_error_in_the_observations_is_shown_where_it_cannot_be_tested():
    data = situations.noisy(0.7, 100, 1).simulate(np.random.default_rng(1))
    result = cb.compare(AR, data, ["qle", "qle+grid"], seed=1, replicates=199)
    hidden = cb.compare(cb.models.state_space(AR), data, "estimators", seed=1)
    assert hidden.intervals["recommended"].sel(parameter="ar1").item() == "qle+profile"
    found = result.sensitivity["interval"].sel(assumption="observation error", parameter="ar1")
    expected = hidden.intervals["interval"].sel(method="qle+profile", parameter="ar1")
    further = cb.fit(cb.models.ARMAX(2, 0), data[1:]).conf_int(kind="wald").loc["ar1"]
    ends = np.array([expected, further, cb.fit(AR, data).conf_int().loc["ar1"]])
    spanning = ends.min(), ends.max()
    np.testing.assert_allclose(found, spanning, atol=0.01)
    assert "With observation error the conclusion would change" in result.verdict


@pytest.mark.parametrize("label", ["serial-n30", "omitted-lag"])
def test_a_narrow_pass_of_the_serial_check_gets_the_serial_interval(label):
    situation = situations.SITUATIONS[label]
    for seed in range(200):
        data = situation.simulate(np.random.default_rng(seed))
        checks = cb.fit(situation.model, data).checks().table
        if 0.05 < checks["p_value"].iloc[0] < 0.1 and (checks["verdict"] == "passes").all():
            break
    result = cb.compare(situation.model, data, "estimators", seed=1, sensitivity=False, exact=True)
    assert result.intervals["recommended"].sel(parameter=situation.name).item() == "qle+serial"
    assert "may have a longer memory" in result.verdict
    assert not any(each.alarm for each in result.findings)
