"""Posteriors in a study: one compile, calibration ranks, and workers with an empty cache."""

import gc

import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest
import xarray as xr

import clsebayes as cb
from clsebayes.studies.planning.fingerprint import fingerprint

# With a Normal(0, 1) prior and four terms of variance 1, the posterior is Normal(0.8 b-hat, 1/5).
DESIGN = {
    "model": cb.Model(lambda p, d: p.b * d.x, parameters={"b": 0.0}, dispersion=1),
    "truth": {"b": "Normal(0, 1)"},
    "covariates": {"x": [1, -1, 1, -1]},
    "methods": {
        "clse": "clse",
        "right": "bayes-clse",
    },
    "options": {"draws": 300, "chains": 1, "tune": 100},
    "seed": 1,
}


@pytest.fixture(scope="module")
def counted():
    compiles, compile_model = [], nutpie.compile_pymc_model
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            nutpie,
            "compile_pymc_model",
            lambda *given, **options: compiles.append(1) or compile_model(*given, **options),
        )
        return cb.run_study(**DESIGN, replicates=200, workers=1), len(compiles)


@pytest.mark.slow
def test_200_data_sets_share_a_compile_and_each_posterior_follows_its_own(counted):
    study, compiles = counted
    assert compiles <= 1
    found = study.replicates.sel(scenario=0, parameter="b")
    least, posterior = (found.sel({"method": each}) for each in ("clse", "right"))
    error = np.sqrt(np.pi / 2 / 5 / posterior["ess_bulk"])
    assert (abs(posterior["estimate"] - 0.8 * least["estimate"]) < 6 * error).all()
    gc.collect()
    assert sum(type(each) is xr.DataTree for each in gc.get_objects()) < 200


def test_ranks_are_uniform_under_the_generating_prior_and_not_under_another(counted):
    study, _ = counted
    right = study.measures.sel({"method": "right"}).squeeze()
    assert right["rank_p_value"] > 0.001
    assert abs(right["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)
    narrow = {"narrow": {"method": "bayes-clse", "priors": {"b": pm.Normal.dist(0, 0.1)}}}
    wrong = cb.run_study(**DESIGN | {"methods": narrow}, replicates=30, workers=1)
    assert wrong.measures["rank_p_value"] < 0.001
    figure = study.plot("ranks")
    ranks = study.replicates["rank"].sel(method="right")
    expected = np.histogram(ranks, np.arange(0, 101, 5))[0]
    np.testing.assert_array_equal(figure.axes[0].containers[0].datavalues, expected)
    plt.close(figure)


def test_a_drawn_parameter_of_the_law_is_a_prior_too():
    # With a dispersion of 4, the posterior of b has the variance 1 / (1 + 4 / 4).
    changes = {
        "model": cb.Model.from_formula("y ~ b * x", start={"b": 1}),
        "truth": {"b": "Normal(0, 1)", "dispersion": "Uniform(3.999, 4.001)"},
        "methods": ["bayes-clse"],
        "options": {},
    }
    found = cb.run_study(**DESIGN | changes, replicates=5, workers=1).replicates
    assert (abs(found["se"] / 0.5**0.5 - 1) < 5 / np.sqrt(2 * found["ess_tail"])).all()


def test_a_drawn_value_is_no_prior_for_a_parameter_that_only_shares_its_name():
    # The generator's b is half of the fitted one, so its prior would hold the posterior below 2.
    changes = {
        "generator": cb.Model(lambda p, d: 2 * p.b * d.x, parameters={"b": 0.0}, dispersion=1),
        "truth": {"b": "Uniform(1.5, 2)"},
        "targets": {"b": "2 * b"},
    }
    found = cb.run_study(**DESIGN | changes, replicates=3, workers=1).replicates
    least, posterior = (found.sel(method=each) for each in ("clse", "right"))
    # The default prior is nearly flat, and the standard error is 1/2.
    error = 0.5 * np.sqrt(np.pi / 2 / posterior["ess_bulk"])
    assert (abs(posterior["estimate"] - least["estimate"]) < 6 * error).all()


def test_short_chains_are_counted_as_unsound_and_kept(counted):
    study, _ = counted
    right = study.measures.sel({"method": "right"}).squeeze()
    assert right["unsound"] == study.problems["count"].sum() > 150
    assert right["usable"] == 200
    assert study.problems["reason"].str.contains("effective sample size|R-hat").all()


def test_a_users_posterior_is_summarised_and_ranked():
    def exact(data, rng):
        draws = rng.normal(0.2 * data["x"] @ data["y"], 0.2**0.5, (4, 1000))
        return xr.DataTree.from_dict({"posterior": xr.Dataset({"b": (("chain", "draw"), draws)})})

    found = cb.run_study(
        **DESIGN | {"methods": [exact], "options": {}}, replicates=5, workers=1
    ).replicates
    assert (found["status"] == "ok").all()
    assert (abs(found["se"] / 0.2**0.5 - 1) < 5 / np.sqrt(8000)).all()
    assert found["rank"].notnull().all()


@pytest.mark.slow
def test_two_workers_with_an_empty_cache_equal_the_serial_run(
    counted, assert_same, tmp_path, monkeypatch, recwarn
):
    monkeypatch.setenv("PYTENSOR_FLAGS", f"base_compiledir={tmp_path}")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    study = cb.run_study(**DESIGN, replicates=6, workers=2)
    assert_same(study, counted[0].replicates.isel(replicate=slice(6)))
    assert not [each for each in recwarn if "worker" in str(each.message)]


def test_a_prior_is_known_by_its_family_and_numbers():
    priors = [pm.Normal.dist(0, 1), pm.Normal.dist(0, 1.0000001), pm.LogNormal.dist(0, 1)]
    assert len(set(map(fingerprint, priors))) == 3
    assert fingerprint(priors[0]) == fingerprint(pm.Normal.dist(0, 1))


def test_a_prior_is_known_by_its_density_where_its_graph_hides_the_numbers():
    scale, numbers = pytensor.shared(1.0), [1.0]
    priors = [
        pm.Normal.dist(0, scale),
        pm.CustomDist.dist(logp=lambda x: -numbers[0] * x**2),
    ]
    before = [fingerprint(each) for each in priors]
    assert before == [fingerprint(each) for each in priors]
    scale.set_value(2.0)
    numbers[0] = 2.0
    assert not {*before} & {fingerprint(each) for each in priors}
