"""Workers and resumed studies run the caller's code as the caller has it, or stop."""

import importlib
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import clsebayes as cb
from clsebayes.studies.execution import pools, shipping
from clsebayes.studies.records import Task

# Each method reaches its number by another way. Only one path in some thirty is `rare`.
LAB = """
import enum, functools, os, threading
import clsebayes as cb
import lab.parts

FACTOR, TABLE, LOCK = 1.0, {"k": 1.0}, threading.Lock()

class Kind(enum.Enum):
    ONE = 1

class Rule:
    _constant = 1.0
    _cache = {}
    _calls = 0

    def __init__(self):
        self.library = lab.parts

    def __call__(self, data):
        Rule._calls += 1
        self._cache[len(self._cache)] = Kind.ONE
        return rare(data, self._constant * self.library.HELD)

def rare(data, value):
    return value if data.iloc[-1] % 30 == 0 else 0.0

def mean(p, d):
    with LOCK:
        return FACTOR * p.m * d.y[-1]

def dotted(data): return rare(data, lab.parts.f())
def entry(data): return rare(data, TABLE["k"])
def by_text(data): return rare(data, getattr(lab.parts, "NAMED"))
def attribute(data): return rare(data, attribute.k)
def default(data, k=1.0): return rare(data, k)
attribute.k = 1.0

def late(data):
    from .later import LATE
    return rare(data, LATE)

def outside(data):
    return float(os.environ.get("LAB_NUMBER", 1))

def model(mean=mean):
    return cb.Model(mean, lambda p, d: d.y[-1], parameters={"m": 1.0}, laws="poisson")

METHODS = ["qle", Rule(), dotted, entry, by_text, attribute, default, late]
"""
PARTS = "HELD = NAMED = 1.0\ndef f():\n    return 1.0\n"
EDITS = {
    "a global": "core.FACTOR = 1.1",
    "a private constant": "core.Rule._constant = 2.0",
    "a module in an object": "lab.parts.HELD = 3.0",
    "a function of a submodule": "lab.parts.f = lambda: 4.0",
    "an entry": "core.TABLE['k'] = 5.0",
    "a name in text": "lab.parts.NAMED = 6.0",
    "a function's attribute": "core.attribute.k = 7.0",
    "a default": "core.default.__defaults__ = (8.0,)",
    "a late import": "import lab.later; lab.later.LATE = 9.0",
}
SETTING = {"truth": {"m": 1.3}, "n": 8, "initial": 20, "seed": 1, "replicates": 120}


@pytest.fixture
def core(tmp_path, monkeypatch):
    (folder := tmp_path / "code" / "lab").mkdir(parents=True)
    for name, text in {"__init__": "", "core": LAB, "parts": PARTS, "later": "LATE = 1.0"}.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(folder.parent)
    yield importlib.import_module("lab.core")
    for name in [name for name in sys.modules if name.partition(".")[0] == "lab"]:
        del sys.modules[name]


def edit(core, *lines):
    exec("\n".join(lines), {"__name__": "__main__", "core": core, "lab": core.lab})


def run(core, **changes):
    return cb.run_study(**{"model": core.model(), "methods": core.METHODS} | SETTING | changes)


def reading_the_environment(core):
    covariates = {"x": lambda rng, rows: np.full(rows, core.outside(None))}
    model = core.model(lambda p, d: d.x * p.m * d.y[-1])
    return {"model": model, "generator": core.model(), "covariates": covariates}


def test_local_workers_see_every_change_that_the_caller_made(core, assert_same):
    edit(core, *EDITS.values())
    # The file has moved on since it was imported.
    Path(core.__file__).write_text(LAB.replace("rare(data, k)", "rare(data, -k - 1)"))
    serial = run(core, workers=1)
    largest = serial.replicates["estimate"].max("replicate").values.ravel()
    assert largest[1:].tolist() == [6, 4, 5, 6, 7, 8, 9]
    assert_same(run(core, workers=2), serial)


def test_a_cluster_follows_each_study_and_is_left_as_it_was(
    core, local_cluster, tmp_path, assert_same, monkeypatch
):
    with (
        local_cluster(n_workers=1, threads_per_worker=2) as cluster,
        cluster.get_client() as client,
    ):
        for change in (EDITS.values(), ["core.FACTOR = 0.9"]):
            edit(core, *change)
            assert_same(run(core, scheduler=client), run(core, workers=1))
        assert client.submit(lambda: sys.modules["lab.core"].FACTOR).result() == 1.0

        monkeypatch.setenv("LAB_NUMBER", "2")
        with pytest.raises(cb.ClseBayesError, match="results of 'outside' differ"):
            run(core, methods=["qle", core.outside], scheduler=client, out=tmp_path / "study")
        assert not list(tmp_path.glob("study/parts/*single*"))
        client.run(lambda: os.environ.update(LAB_NUMBER="2"))
        mended = run(core, methods=["qle", core.outside], scheduler=client, out=tmp_path / "study")
        assert (mended.replicates["estimate"].sel(method="outside") == 2).all()

        monkeypatch.setattr(shipping, "of_sources", lambda: "an edited copy")
        with pytest.raises(cb.ClseBayesError, match="other code than the caller's"):
            run(core, scheduler=client)


def test_by_default_a_study_that_workers_would_change_stays_in_this_process(
    core, monkeypatch, assert_same
):
    # The state of an installed package does not travel.
    monkeypatch.setattr(np, "euler_gamma", 1.1)
    setting = {"methods": {"own": lambda data: np.euler_gamma * data.mean()}, "n": [8, 9, 10]}
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setattr(pools, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(pools, "_WORTH_SECONDS", 0)
    with pytest.warns(cb.ClseBayesWarning, match="this process alone.*results of 'own' differ"):
        assert_same(run(core, **setting), run(core, **setting, workers=1))


def test_a_function_that_draws_without_a_seed_passes_its_trial(core):
    def unseeded(rng, rows):
        return np.random.default_rng().normal(size=rows)

    line = cb.Model.from_formula("y ~ m * x", {"m": 1})
    methods = ["qle", lambda data: np.random.default_rng().normal()]
    study = cb.run_study(
        line, {"m": 1}, 9, covariates={"x": unseeded}, methods=methods, replicates=2
    )
    parcel = shipping.pack(study._design)
    for batched in (True, False):
        shipping.Examiner(study._design).check(shipping.run(parcel, Task(0, batched, 0, 1)))


def test_draws_from_the_global_state_repeat_and_differ_by_block():
    def study():
        covariates = {"x": lambda rng, rows: np.random.normal(size=rows)}  # noqa: NPY002
        line = cb.Model.from_formula("y ~ m * x", {"m": 1})
        return cb.run_study(line, {"m": 1}, 5, covariates=covariates, replicates=1, seed=1)

    first = study()
    np.random.normal()  # noqa: NPY002
    assert first.data(0).equals(study().data(0))
    assert (first.data(0)["x"] != first.data(250)["x"]).all()


@pytest.mark.parametrize("change", EDITS)
def test_an_edit_is_refused_on_resuming(core, tmp_path, change):
    # Few stored replicates are rare, so the fingerprint must see these.
    setting = {"out": tmp_path / "study", "workers": 1, "replicates": 2}
    run(core, **setting)
    run(core, **setting)  # what its counter and its cache hold is no edit
    edit(core, EDITS[change])
    with pytest.raises(cb.ClseBayesError, match="another design"):
        run(core, **setting)


@pytest.mark.parametrize("method", ["qle", "qle+profile", "outside"])
def test_a_change_that_no_fingerprint_sees_is_refused_on_resuming(
    core, tmp_path, monkeypatch, method
):
    setting = reading_the_environment(core) | {"methods": vars(core).get(method, method)}
    setting |= {"out": tmp_path / "study", "workers": 1}
    run(core, **setting, replicates=3)
    before = {each: each.read_bytes() for each in tmp_path.glob("study/**/*.[jn]*")}
    monkeypatch.setenv("LAB_NUMBER", "1.001")
    with pytest.raises(cb.ClseBayesError, match=r"another design.*results of.*run again"):
        run(core, **setting, replicates=6)
    assert {each: each.read_bytes() for each in tmp_path.glob("study/**/*.[jn]*")} == before
    del os.environ["LAB_NUMBER"]
    assert (run(core, **setting, replicates=6).replicates["status"] == "ok").all()


def test_a_change_within_a_posteriors_sampling_error_is_refused(core, tmp_path, monkeypatch):
    setting = reading_the_environment(core) | {"methods": "bayes-quasi", "workers": 1}
    setting |= {"out": tmp_path / "study", "options": {"draws": 200, "chains": 1}, "replicates": 1}
    run(core, **setting)
    run(core, **setting)
    monkeypatch.setenv("LAB_NUMBER", "1.001")
    with pytest.raises(cb.ClseBayesError, match="results of 'bayes-quasi'"):
        run(core, **setting)
