"""Fits from poor starts, against SciPy from good ones and against NIST."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import clsebayes as cb
from clsebayes.estimation.starting import search
from clsebayes.estimation.starting.roles import roles_of
from clsebayes.fitting.result import solution_of
from comparisons import poor_starts

DECAY = "y ~ a*exp(-x/b) + c"
GOOD = {"a": 500, "b": 2e4, "c": 100}
X = np.linspace(2e3, 1e5, 60)
MAY_WARN = pytest.mark.filterwarnings("ignore::clsebayes.ClseBayesWarning")


def ones(formula, names, **statement):
    return cb.Model.from_formula(formula, dict.fromkeys(names, 1.0), **statement)


def decay(*shape, x=X):
    noise = np.random.default_rng(1).normal(size=(*shape, len(x)))
    return (500 * np.exp(-x / 2e4) + 100) * (1 + 0.03 * noise)


def moved(fit):
    return any("best found by a search" in note for note in fit.notes)


def test_a_runaway_that_looks_converged():
    x = [0.04, 0.1, 0.25, 0.5, 0.8, 1.2, 1.6, 2.2]
    y = [352.1, 329.7, 291.1, 235.7, 187.2, 134.9, 101.3, 73.8]
    fit = cb.fit(ones(DECAY, "abc"), {"x": x, "y": y})
    assert fit.params["b"] == pytest.approx(1.023, abs=5e-4)
    assert fit.se()["b"] == pytest.approx(0.033, abs=5e-4)
    assert moved(fit)


def test_a_saddle_is_no_failure_of_the_data():
    def mean(x, a, b, c, f):
        return a * np.exp(-b * x) + c * np.exp(-f * x)

    x = np.linspace(0, 10, 60)
    y = mean(x, 5, 2, 2, 0.2) + 0.03 * np.random.default_rng(1).normal(size=60)
    fit = cb.fit(ones("y ~ a*exp(-b*x) + c*exp(-f*x)", "abcf"), {"x": x, "y": y})
    best, _ = curve_fit(mean, x, y, [5, 2, 2, 0.2])
    assert_allclose(sorted(fit.params), sorted(best), rtol=1e-5)
    assert not fit.flags.any()


def test_a_start_where_the_mean_or_the_variance_is_undefined():
    x, y = np.array([1.0, 2, 7, 3]), [3, 2.8, 1.7, 2.6]
    fit = cb.fit(cb.Model.from_formula("y ~ sqrt(a - x)", {"a": 5}), {"x": x, "y": y})
    assert_allclose(fit.params, curve_fit(lambda x, a: np.sqrt(a - x), x, y, [10])[0], rtol=1e-6)
    # Here the least squares line is negative at the end, so it is no start either.
    data = {"x": X, "y": decay() - 90}
    line = cb.Model.from_formula("y ~ a + b*x", {"a": -1, "b": -1}, variance="mu")
    assert_allclose(cb.fit(line, data).params, cb.fit(line, data, start={"a": 99, "b": 0}).params)


@MAY_WARN
@pytest.mark.parametrize(
    ("statement", "options"),
    [
        ({"variance": "mu^2"}, {}),
        ({"variance": "mu^2"}, {"method": "clse", "weights": "two-step"}),
        ({"variance": "mu^k"}, {}),
        ({"bounds": {"c": (0, 90), "b": (0, None)}}, {}),
        ({}, {"fixed": {"c": 100}}),
        ({}, {"window": 50}),
        ({}, {"divisor": "mu^2"}),
        ({}, {"instruments": {"a": "exp(-x/2e4)", "b": "x*exp(-x/2e4)", "c": "1"}}),
        ({}, {"nuisance": cb.Nuisance("c", n0=45)}),
        ({}, {"nuisance": cb.Nuisance("c", "final")}),
    ],
)
def test_every_estimator_ends_where_it_does_from_a_good_start(statement, options):
    names = "abck" if "k" in statement.get("variance", "") else "abc"
    model, data = ones(DECAY, names, **statement), {"x": X, "y": decay()}
    fit, good = (cb.fit(model, data, start=start, **options) for start in (None, GOOD | {"c": 80}))
    assert moved(fit)
    assert not moved(good)
    assert_allclose(fit.params, good.params, rtol=1e-6)
    assert_allclose(fit.se("hc3"), good.se("hc3"), rtol=1e-5)


def test_a_recursion_and_a_mean_that_underflows_at_the_start():
    rng, counts = np.random.default_rng(1), [50]
    for _ in range(60):
        counts.append(rng.poisson(counts[-1] * np.exp(0.4 * (1 - counts[-1] / 5000))))
    fit = cb.fit(ones("y ~ y[-1]*exp(r*(1 - y[-1]/K))", "rK", variance="mu"), counts)
    assert fit.nobs == 60
    assert_allclose(fit.params, cb.fit(fit.model, counts, start={"r": 0.4, "K": 5e3}).params)
    assert_allclose(cb.fit(cb.models.Ricker(), counts, start={"K": 1}).params["K"], 5e3, rtol=0.02)

    t = np.arange(1, 31)
    y = 1e4 * np.exp(-t / 50) + 50 * rng.normal(size=30)
    model = cb.Model.from_formula(
        "y ~ C", {"c0": 1, "k": 900}, states={"C": "C[-1]*exp(-k)"}, presample={"C": "c0"}
    )
    best, _ = curve_fit(lambda t, c0, k: c0 * np.exp(-k * t), t, y, [1e4, 0.02])
    assert_allclose(cb.fit(model, y).params, best, rtol=1e-6)


@pytest.mark.parametrize("by", ["a", "b", "abc"])
def test_a_value_for_each_level(by):
    data = {"x": np.tile(X, 6), "y": decay(6).ravel(), "g": np.arange(6).repeat(len(X))}
    data["y"] += 15 * data["g"]
    model, by = ones(DECAY, "abc"), dict.fromkeys(by, "g")
    fit, good = (cb.fit(model, data, by=by, start=start) for start in (None, GOOD))
    assert_allclose(fit.params, good.params, rtol=1e-6)


def test_a_long_series_is_searched_on_a_sample_and_solved_whole():
    x = np.linspace(2e3, 1e5, 5000)
    fit = cb.fit(ones(DECAY, "abc"), {"x": x, "y": (y := decay(x=x))})
    best, _ = curve_fit(lambda x, a, b, c: a * np.exp(-x / b) + c, x, y, list(GOOD.values()))
    assert moved(fit)
    assert_allclose(fit.params, best, rtol=1e-6)


def test_a_replicate_has_the_result_that_it_would_have_alone():
    paths, model = decay(12), ones(DECAY, "abc")
    paths[3] *= 1e-6
    found = cb.fit_many(model, paths, covariates={"x": X})
    for row in (0, 3, 11):
        alone = cb.fit(model, {"x": X, "y": paths[row]})
        assert_allclose(found["estimate"][row], alone.params, rtol=1e-6)
        assert_allclose(found["se"][row], alone.se(), rtol=1e-6)
    assert_allclose(found["estimate"][:, 1], 2e4, rtol=0.1)
    assert set(found["search"].values) == {"improved"}
    assert cb.fit(model, {"x": X, "y": paths[11]}).params.equals(alone.params)


def test_healthy_fits_and_refits_from_a_solution_never_search(monkeypatch):
    data = {"x": X, "y": decay()}
    poor = cb.fit(ones(DECAY, "abc"), data)
    monkeypatch.delattr(search, "_search")
    good = cb.fit(poor.model, data, start=GOOD)
    assert good.notes == ()
    drawn = {"replicates": 99, "seed": 1}
    for options in ({"kind": "profile"}, {"kind": "bootstrap", **drawn}, {"kind": "grid", **drawn}):
        assert_allclose(poor.conf_int(**options), good.conf_int(**options), rtol=1e-5)
    assert cb.fit(ones("y ~ a + b*x", "ab"), data).notes == ()


@MAY_WARN
def test_comparisons_and_studies_search():
    model, data = ones(DECAY, "abc"), {"x": X, "y": decay()}
    found = cb.compare(model, data, methods=["qle", "clse"], seed=1).intervals["estimate"]
    assert_allclose(found, [cb.fit(model, data, start=GOOD).params] * 2, rtol=1e-6)
    methods = {"ones": "qle", "truth": {"method": "qle", "start": "truth"}}
    design = {"truth": GOOD | {"dispersion": 100}, "n": len(X), "covariates": {"x": X}}
    study = cb.run_study(model, **design, methods=methods, replicates=10, seed=1, workers=1)
    poor, good = (study.replicates["estimate"].sel(method=each) for each in methods)
    assert_allclose(poor, good, rtol=1e-6, equal_nan=False)


def test_the_data_are_blamed_only_after_a_search():
    with pytest.warns(cb.ClseBayesWarning, match="do not determine 'a', 'b'"):
        fit = cb.fit(ones("y ~ a*b*exp(-x/c)", "abc"), {"x": X, "y": decay()})
    assert any("other starts" in note for note in fit.notes)


def test_units_and_linear_parameters_are_found_from_any_formula():
    model = ones("y ~ a + b/(1 + exp(c - r*x)) + x/(k + g*x^2)", "abcrkg")
    with pytest.warns(cb.ClseBayesWarning):
        roles = roles_of(solution_of(cb.fit(model, {"x": X, "y": decay()}, max_iter=1)).problem)
    assert roles.linear == ("a", "b")
    powers = [(unit.get("x", 0), unit.get("y", 0)) for unit in roles.units.values()]
    assert powers == [(0, 1), (0, 1), (0, 0), (-1, 0), (1, -1), (-1, -1)]
    assert [(each.name, each.slope) for each in roles.intercepts] == [("c", "r")]


def test_nist_from_starts_of_all_ones(reference_data):
    outcomes = dict(poor_starts.nist(reference_data / "nist")).values()
    assert len(outcomes) == 27
    assert sum(each.found for each in outcomes) >= 23
    assert sum(each.silent for each in outcomes) <= 2


def test_everyday_curves_from_starts_of_all_ones(capsys):
    poor_starts.main(["--quick"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if " | 1 | " in line]
    assert len(rows) == len(poor_starts.CURVES | poor_starts.UNSEEN)
    # Were even 2% of such fits to miss, three misses would have a chance below 1%.
    assert sum(row[2] == "0" for row in rows) < 3


def test_a_weak_signal_among_very_many_parameters_starts_no_search(monkeypatch):
    rng = np.random.default_rng(1)
    table = {f"x{j}": rng.normal(size=300) for j in range(12)} | {"y": rng.poisson(1, 300)}
    terms = " + ".join(f"b{j} * x{j}" for j in range(12))
    model = cb.Model.from_formula(f"y ~ exp({terms})", {f"b{j}": 0 for j in range(12)})
    searched = []
    monkeypatch.setattr(search, "_search", lambda _, found, *rest: searched.append(1) or found)
    cb.fit(model, table)
    assert searched == [1]
    monkeypatch.setattr(search, "_WORK", 100)
    cb.fit(model, table)
    assert searched == [1]


@pytest.mark.parametrize(
    ("formula", "mean", "truth"),
    [
        ("c + a*exp(-(x - 1.7e9)/s)", lambda t, c, a, s: c + a * np.exp(-t / s), (2, 5, 6e5)),
        ("c*(1 - exp(-a*(x - 1.7e9)))", lambda t, c, a: c * (1 - np.exp(-a * t)), (5, 2e-6)),
    ],
)
def test_a_large_constant_in_the_formula_does_not_pass_it_off_as_linear(formula, mean, truth):
    seconds = 86400.0 * np.arange(30)
    y = mean(seconds, *truth) + np.random.default_rng(1).normal(0, 0.1, 30)
    fit = cb.fit(ones(f"y ~ {formula}", "cas"[: len(truth)]), {"x": 1.7e9 + seconds, "y": y})
    assert_allclose(fit.params, curve_fit(mean, seconds, y, truth)[0], rtol=1e-4)


def test_a_short_series_does_not_hide_a_missed_peak():
    def mean(x, a, m, w, b, c):
        return a / (1 + ((x - m) / w) ** 2) + b + c * x

    model, x = ones("y ~ a/(1 + ((x - m)/w)**2) + b + c*x", "amwbc"), np.linspace(50, 2500, 15)
    rng = np.random.default_rng(1)
    truths = [(1, centre, 150, 1, 4e-4) for centre in np.linspace(600, 1900, 12)]
    paths = np.array([mean(x, *each) + rng.normal(0, 0.02, 15) for each in truths])
    best = [curve_fit(mean, x, y, each)[0][1] for y, each in zip(paths, truths, strict=True)]
    fits = cb.fit_many(model, paths, covariates={"x": x})
    assert_allclose(fits["estimate"].sel(parameter="m"), best, rtol=1e-5)
