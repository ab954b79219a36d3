"""Grids, methods, the data that they see, and what is counted."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clsebayes as cb
from clsebayes import limits
from clsebayes.errors import LimitError
from clsebayes.models.catalogue import CATALOGUE
from clsebayes.studies.planning import design as designing

GW = {"model": "galton-watson", "truth": {"m": 1.5}, "n": 8, "initial": 20}
LINE = cb.Model.from_formula("y ~ a + b * x", start={"a": 0, "b": 1})


def run(base=GW, **changes):
    return cb.run_study(**{"seed": 1, "workers": 1, "replicates": 10, **base, **changes})


def of(study, name, method, **where):
    return study.replicates[name].sel({"method": method, **where}).squeeze().to_numpy()


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_path_of_a_block_is_what_simulate_gives_from_its_seed(name, monkeypatch):
    monkeypatch.setattr(designing, "_BLOCKS", {np.inf: 3})
    entry = CATALOGUE[name]
    setting = {"n": 12, "initial": entry.initial, "covariates": entry.covariates}
    model = entry.build()
    study = run(
        setting,
        model=model,
        truth=entry.truth,
        methods=[lambda y: [0] * len(model.names)],
        replicates=1,
    )
    alone = model.simulate(entry.truth, **setting, seed=study._design.seed_of(0, 4))
    pd.testing.assert_frame_equal(pd.DataFrame(study.data(4)), pd.DataFrame(alone), rtol=1e-12)


def test_a_law_that_draws_one_number_does_not_share_it_between_paths():
    law = cb.Law("shift", draw=lambda p, d, rng: d.mu + rng.normal())
    study = run(
        {},
        model=LINE,
        truth={"a": 0, "b": 1},
        covariates={"x": range(5)},
        law=law,
        methods=[lambda data: {"a": data["y"][0]}],
    )
    assert len(np.unique(of(study, "estimate", "<lambda>", parameter="a"))) == 10


def test_every_method_sees_the_same_data_and_gives_what_fit_gives():
    model = cb.models.GaltonWatson()

    def spoiler(data):
        data.iloc[:] = 1
        return 1.0

    methods = [
        spoiler,
        "qle+robust",
        "mle",
        {"harris": lambda y: y.iloc[1:].sum() / y.iloc[:-1].sum()},
        {
            "own fit": lambda data, model: cb.fit(model, data),
            "last": {"method": "qle", "window": 3},
        },
    ]
    study = run(methods=methods, prob=0.9)
    for method in ("qle+robust", "mle", "own fit"):
        np.testing.assert_allclose(of(study, "estimate", method), of(study, "estimate", "harris"))
    data = study.data(7)
    expected = {
        "qle+robust": cb.fit(model, data).conf_int(0.9, cov="hc3"),
        "mle": cb.refit(cb.fit(model, data)).conf_int(0.9),
        "own fit": cb.fit(model, data).conf_int(0.9),
        "last": cb.fit(model, data, window=3).conf_int(0.9),
    }
    for method, limits_ in expected.items():
        np.testing.assert_allclose(of(study, "interval", method, replicate=7), limits_.iloc[0])


def test_an_exact_interval_covers_and_the_spread_is_the_closed_form():
    x = np.arange(6.0)
    truth = {"a": 1, "b": 2, "dispersion": 4}
    found = run({}, model=LINE, truth=truth, covariates={"x": x}, replicates=4000).measures
    slope = found.sel({"method": "clse", "parameter": "b", "scenario": 0})
    expected = {"coverage": 0.95, "miss_below": 0.025, "bias": 0}
    expected |= dict.fromkeys(["empirical_se", "model_se"], 2 / np.sqrt(6 * x.var()))
    for name, value in expected.items():
        assert abs(slope[name] - value) < 4 * slope[f"{name}_mcse"], name


def test_an_estimate_on_a_bound_has_its_profile_interval():
    model = cb.Model.from_formula("y ~ b * x", start={"b": 1}, bounds={"b": (0, None)})
    study = run(
        {}, model=model, truth={"b": 0}, n=9, covariates={"x": "normal(0, 1)"}, methods="clse"
    )
    flagged = np.flatnonzero(of(study, "flag", "clse") == "on lower bound")
    assert len(flagged) == study.measures["flagged"].item() == study.problems["count"].item() > 0
    with pytest.warns(cb.ClseBayesWarning, match="lower bound"):
        fit = cb.fit(model, study.data(flagged[0]), "clse")
    np.testing.assert_allclose(of(study, "interval", "clse")[flagged[0]], fit.conf_int().iloc[0])


def test_one_step_is_enough_in_a_batch_where_it_is_for_one_fit():
    study = run(n=1, methods="qle", options={"dispersion": 1.5})
    np.testing.assert_allclose(of(study, "estimate", "qle")[4], study.data(4).iloc[1] / 20)
    np.testing.assert_allclose(of(study, "se", "qle"), np.sqrt(1.5 / 20))


def test_a_grid_is_crossed_and_a_scenario_does_not_depend_on_the_others():
    study = run(truth={"m": [1.2, 1.5]}, n=[5, 8], initial=[10, 20], law=["poisson", "geometric"])
    assert len(study.scenarios) == 16
    at = study.scenarios["label"].tolist().index("poisson, m=1.5, initial=20, n=8")
    alone = run(methods=["qle", "mle"])
    assert (of(study, "estimate", "qle", scenario=at) == of(alone, "estimate", "qle")).all()
    assert len(np.unique(of(study, "se", "qle"))) == 160


def test_initial_values_of_several_types_are_one_setting():
    entry = CATALOGUE["multitype-galton-watson"]
    setting = {"model": entry.build(), "truth": entry.truth, "n": 8, "replicates": 2}
    assert len(run(setting, initial=[100, 10]).scenarios) == 1
    assert run(setting, initial=[[100, 10], [5, 50]]).data(0, 1).iloc[0].tolist() == [5, 50]


def test_another_generator_needs_the_true_values_of_what_is_fitted():
    model = cb.Model.from_formula("z ~ a + b * z[-1] + c * x", start={"a": 1, "b": 0.3, "c": 0})
    setting = {"model": model, "generator": "inar", "truth": {"intercept": 2, "alpha1": 0.5}}
    setting |= {"n": 300, "covariates": {"x": lambda rng, rows: rng.normal(size=rows)}}
    with pytest.raises(cb.ClseBayesError, match="'a' has no true value"):
        run(setting)
    targets = {"a": np.nan, "b": lambda p: p.alpha1, "c": "0 * intercept"}
    study = run(
        setting,
        targets=targets,
        methods=["clse", {"own": lambda data, model: cb.fit(model, data)}],
        replicates=20,
    )
    found = study.measures.sel({"method": "clse", "scenario": 0})
    np.testing.assert_array_equal(found["truth"], [np.nan, 0.5, 0])
    assert (abs(found["bias"]) < 4 * found["bias_mcse"]).values.tolist() == [False, True, True]
    assert found["coverage"].isnull().values.tolist() == [True, False, False]
    assert found["empirical_se"].notnull().all()
    np.testing.assert_allclose(of(study, "estimate", "own"), of(study, "estimate", "clse"), 1e-6)


def test_listed_scenarios_and_methods_with_their_own_model_and_nuisance():
    schemes = {
        "A1": {"names": ["immigration"], "n0": 20},
        "A2": {"names": ["immigration"], "scheme": "final"},
    }
    methods = {name: {"method": "qle", "nuisance": each} for name, each in schemes.items()}
    methods["plain"] = {"method": "qle", "model": "galton-watson"}
    scenarios = [{"label": "slow", "truth": {"m": 0.3}}, {"label": "fast", "n": [40, 50]}]
    truth = {"m": 0.7, "immigration": 9}
    study = run(
        model="galton-watson-immigration", truth=truth, n=60, methods=methods, scenarios=scenarios
    )
    assert study.scenarios["label"].tolist() == ["slow", "fast, n=40", "fast, n=50"]
    fit = cb.fit(study._design.arms[0].model, study.data(3, 1), nuisance=schemes["A1"])
    np.testing.assert_allclose(of(study, "se", "A1", scenario=1, replicate=3), fit.se(), 1e-6)
    assert len(study.to_frame()) == 3 * 5


def test_extinct_paths_are_counted_and_left_out_only_on_request():
    setting = GW | {"n": 6, "initial": 2, "replicates": 1000, "methods": "qle"}
    every, alive = run(setting), run(setting, given_survival=True)
    chance = 0.0
    for _ in range(6):
        chance = np.exp(1.5 * (chance - 1))
    extinct = every.replicates["extinct"].values[0]
    assert abs(extinct.mean() - chance**2) < 4 * np.sqrt(chance**2 * (1 - chance**2) / 1000)
    assert ((of(alive, "status", "qle") == "extinct") == extinct).all()
    assert alive.measures["extinct"] == extinct.sum()
    assert alive.measures["usable"] + alive.measures["failed"] == 1000 - extinct.sum()
    assert alive.measures["failure_rate"] == alive.measures["failed"] / (1000 - extinct.sum())
    assert every.measures["usable"] + every.measures["failed"] == 1000
    assert every.measures["bias"] < alive.measures["bias"]
    assert f"{extinct.sum()} of 1,000 paths died out" in str(alive)


def test_a_count_of_zero_is_no_extinction_where_there_are_arrivals():
    study = run(
        model="inar",
        truth={"intercept": 0.1, "alpha1": 0.2},
        initial=0,
        methods=[lambda y: {"alpha1": y.iloc[-1]}],
    )
    assert (of(study, "estimate", "<lambda>", parameter="alpha1") == 0).any()
    assert not study.replicates["extinct"].any()


def test_an_overflow_stays_in_its_own_replicate():
    with pytest.warns(cb.ClseBayesWarning, match="could not be simulated.*overflows"):
        study = run(truth={"m": 100}, n=7, initial=90, replicates=40, methods="qle")
    status = of(study, "status", "qle")
    assert set(status) == {"ok", "not simulated"}
    assert study.problems["count"].tolist() == [(status != "ok").sum()]
    with pytest.raises(cb.ClseBayesError, match="overflows"):
        study.data(study.problems["first_replicate"].item())


def test_failures_are_counted_by_reason():
    def fragile(data):
        if data.iloc[-1] % 2:
            raise ValueError(f"odd at {data.iloc[-1]}")
        return {"estimate": 1.5, "se": 0.1}

    study = run(methods=[fragile])
    odd = [at for at in range(10) if study.data(at).iloc[-1] % 2]
    (row,) = study.problems.itertuples()
    assert (row.problem, row[5], row.first_replicate) == ("failed", len(odd), odd[0])
    assert row.reason.startswith("ValueError: odd at")
    assert study.measures["width"].item() == pytest.approx(0.2 * stats.norm.ppf(0.975))
    with pytest.warns(cb.ClseBayesWarning, match="failed in every replicate.*'estimate'"):
        run(methods=[lambda y: {"estimat": 1, "se": 1}])


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ({"a": 0, "bb": 1}, "'bb'. Did you mean 'b'"),
        ({"estimate": {"a": 0, "b": 1}, "se": pd.Series({"a": 1, "B": 1})}, "se: 'B'"),
        (pd.DataFrame({"estimate": {"a": 0, "slope": 1}}), "'slope'"),
        (cb.fit(cb.models.GaltonWatson(), [10, 14, 22, 30]), "none of the parameters a, b"),
    ],
)
def test_a_misnamed_estimate_is_a_failure(answer, reason):
    setting = {"model": LINE, "truth": {"a": 0, "b": 1}, "covariates": {"x": range(5)}}
    methods = {
        "misnamed": lambda data: answer,
        "some": lambda data: {"a": 0},
        "more": lambda data: {"a": 0, "b": 1, "sigma": 2},
    }
    with pytest.warns(cb.ClseBayesWarning, match=f"'misnamed' failed in every.*{reason}"):
        study = run(setting, methods=methods)
    assert study.measures["usable"].values[0].tolist() == [[0, 0], [10, 0], [10, 10]]


def test_a_replicate_alone_repeats_and_the_global_state_is_untouched(assert_same):
    entry = CATALOGUE["pcr-m3"]
    methods = [
        "clse",
        "qle",
        {"global": lambda y: stats.norm.rvs(size=3), "own": lambda y, rng: rng.random(3)},
    ]
    setting = {"model": "pcr-m3", "truth": entry.truth, "n": 45, "initial": 100, "methods": methods}
    before = str(np.random.get_state())  # noqa: NPY002
    whole = run(setting, replicates=20)
    assert str(np.random.get_state()) == before  # noqa: NPY002
    assert len(np.unique(of(whole, "estimate", "global"))) == 60
    for alone in (whole.replay(13), run(setting, replay=13)):
        assert_same(alone, whole.replicates.sel(replicate=[13]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth": {"mm": 1}}, "needs a value for 'm'"),
        ({"truth": {"m": 1, "df": 3}}, "'df', which is no parameter"),
        ({"truth": {"m": -1}}, "lower bound"),
        ({"truth": {"m": []}}, "is empty"),
        ({"truth": {"m": "Unifrom(1, 2)"}}, "Did you mean 'Uniform'"),
        ({"truth": 1.5}, "by name"),
        ({"n": 2.5}, "whole number"),
        ({"n": None}, "Give n"),
        ({"initial": None}, "before the first step"),
        ({"methods": ["qle", "qle"]}, "Two methods"),
        ({"methods": []}, "at least one"),
        ({"methods": {"a": {"method": "qle", "windw": 3}}}, "Did you mean 'window'"),
        ({"methods": [lambda data, other: 1]}, "cannot be called"),
        ({"methods": "mle", "options": {"law": "poison"}}, "Did you mean 'poisson'"),
        ({"options": {"window": "all"}}, "window must be"),
        ({"options": {"fixed": {"m": 1}}}, "Every parameter is fixed"),
        ({"model": LINE, "generator": "galton-watson"}, "covariate 'x'"),
        ({"targets": {"n": 1}}, "parameter in targets"),
        ({"scenarios": [{"inital": 3}]}, "Did you mean 'initial'"),
        ({"replicates": 0}, "whole number"),
        ({"seed": -1}, "seed must be"),
        ({"prob": 95}, "between 0 and 1"),
        ({"scheduler": object()}, "not both"),
    ],
)
def test_a_faulty_design_is_refused_before_the_folder_is_made(changes, message, tmp_path):
    with pytest.raises(cb.ClseBayesError, match=message):
        run(**changes, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"replicates": limits.STUDY_RESULTS + 1, "methods": "qle"},
        {"n": range(1, limits.STUDY_SCENARIOS + 2)},
        {"n": limits.STUDY_STEPS + 1},
        {"workers": limits.STUDY_WORKERS + 1},
    ],
)
def test_each_limit_holds_just_past_its_value(changes):
    with pytest.raises(LimitError, match="past the limit"):
        run(**changes)
