"""A folder that another installation wrote: replayed replicates decide whether it resumes."""

import json
from dataclasses import replace

import numpy as np
import pytest

import clsebayes as cb
from clsebayes.comparison.runner import Runner


def model(factor=1, power=1):
    return cb.Model(
        lambda p, d: factor * p.m * d.y[-1],
        lambda p, d: d.y[-1] ** power,
        parameters={"m": 1.0},
        laws="poisson",
    )


def last(y):
    return y.iloc[-1] / y.iloc[-2]


def run(out, **changes):
    setting = {"model": model(), "truth": {"m": [1.2, 1.5]}, "n": 8, "initial": 20, "seed": 1}
    setting |= {"methods": {"qle": "qle", "profile": "qle+profile", "last": last}, "replicates": 10}
    return cb.run_study(**setting | changes, out=out, workers=1)


def age(folder):
    """Make a folder look as one does after an upgrade: no fingerprint of code matches."""
    header = json.loads((folder / "study.json").read_text())
    for name in header["fingerprints"]:
        if name.startswith("the") and name != "the seed":
            header["fingerprints"][name] = "0" * 64
    (folder / "study.json").write_text(json.dumps(header | {"installation": "another"}))


def contents(folder):
    return {each: each.read_bytes() for each in folder.rglob("*.[jn]*")}


def test_the_same_design_resumes_and_is_then_known_by_its_fingerprints(tmp_path, assert_same):
    run(tmp_path)
    age(tmp_path)
    before = contents(tmp_path / "parts")
    assert_same(run(tmp_path, replicates=14), run(None, replicates=14))
    assert before.items() < contents(tmp_path / "parts").items()
    with pytest.raises(cb.ClseBayesError, match="differs: the fitted model"):
        run(tmp_path, model=model(1 + 1e-12), generator=model())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"model": model(1.001), "generator": model()}, "results of 'qle'"),
        ({"model": model(power=1.1), "generator": model()}, "results of 'qle'"),
        ({"generator": model(1.01)}, "results of 'qle'.*'last'"),
        ({"targets": {"m": "m + 1e-6"}}, "the true values"),
        ({"options": {"max_iter": 90}}, "options of 'qle'"),
        ({"methods": {"qle": "qle", "profile": "qle+bootstrap", "last": last}}, "of 'profile'"),
        (
            {"methods": {"qle": "qle", "profile": "qle+profile", "last": lambda y: last(y[:-1])}},
            "differs: the results of 'last'",
        ),
        ({"law": "normal"}, "settings"),
        ({"seed": 2}, "the seed"),
        ({"prob": 0.9}, "prob"),
    ],
)
def test_an_edit_of_the_design_is_still_refused(tmp_path, changes, named):
    run(tmp_path)
    age(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(cb.ClseBayesError, match=f"another design.*{named}"):
        run(tmp_path, **changes)
    assert contents(tmp_path) == before


def narrower(outcome):
    return replace(outcome, lower=(outcome.lower + outcome.estimate) / 2)


def failing(outcome):
    if outcome.estimate[0] < 1.5:
        return outcome
    blank = dict.fromkeys(("estimate", "se", "lower", "upper"), np.full(1, np.nan))
    return replace(outcome, **blank, status="failed")


@pytest.mark.parametrize("fault", [narrower, failing])
def test_results_that_were_corrected_are_kept_apart_and_computed_again(
    tmp_path, monkeypatch, assert_same, fault
):
    with monkeypatch.context() as patch:
        usual = Runner.run
        patch.setattr(Runner, "run", lambda self, method: fault(usual(self, method)))
        old = run(tmp_path)
    age(tmp_path)
    before = contents(tmp_path)
    run(tmp_path, replay=3)
    assert contents(tmp_path) == before
    with pytest.warns(cb.ClseBayesWarning, match="other results for 'profile'. They are computed"):
        assert_same(run(tmp_path, replicates=12), run(None, replicates=12))
    assert_same(cb.load(tmp_path / "superseded-1"), old)
    assert_same(run(tmp_path, replicates=12), cb.load(tmp_path))


def test_a_function_that_never_repeats_itself_is_no_evidence(tmp_path):
    methods = {"qle": "qle", "noisy": lambda y: last(y) + np.random.default_rng().normal()}
    before = run(tmp_path, methods=methods).replicates["estimate"]
    age(tmp_path)
    np.testing.assert_array_equal(run(tmp_path, methods=methods).replicates["estimate"], before)


def test_other_draws_from_the_same_posterior_are_kept(tmp_path, monkeypatch):
    setting = {"truth": {"m": 1.5}, "methods": "bayes-quasi", "replicates": 3}
    with monkeypatch.context() as patch:
        patch.setattr("clsebayes.comparison.runner.seed_for", lambda seed, name: 5)
        before = run(tmp_path, **setting).replicates["estimate"]
    age(tmp_path)
    with pytest.raises(cb.ClseBayesError, match="results of 'bayes-quasi'"):
        run(tmp_path, **setting, model=model(1.1), generator=model())
    np.testing.assert_array_equal(run(tmp_path, **setting).replicates["estimate"], before)
