"""The folder: resuming, extending, refusing, and opening without code."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import clsebayes as cb
from clsebayes.models.catalogue import CATALOGUE
from clsebayes.studies.execution import work
from clsebayes.studies.planning.fingerprint import fingerprint
from clsebayes.studies.storage import store

STORED = Path(__file__).parent / "format_1"


def model(mean=lambda p, d: p.m * d.y[-1]):
    return cb.Model(mean, lambda p, d: d.y[-1], parameters={"m": 1.0}, laws="poisson")


def scaled(factor):
    return model(lambda p, d: factor * p.m * d.y[-1])


def run(out, **changes):
    setting = {"model": scaled(1), "truth": {"m": 1.5}, "n": 8, "initial": 20, "seed": 1}
    setting |= {"methods": ["qle", {"last": lambda y: y.iloc[-1] / y.iloc[-2]}], "replicates": 30}
    return cb.run_study(**setting | changes, out=out, workers=1)


def test_extending_computes_only_the_rest_and_equals_one_run(tmp_path, assert_same, monkeypatch):
    whole, done = run(None, replicates=270), []
    run(tmp_path)

    def counted(design, task):
        done.append(task.stop - task.first)
        return work.perform(design, task)

    monkeypatch.setattr("clsebayes.studies.execution.pools.perform", counted)
    assert_same(run(tmp_path, replicates=270, seed=None), whole)
    assert_same(run(tmp_path, replicates=5), whole.replicates.isel(replicate=slice(5)))
    assert sum(done) == 2 * 240
    assert_same(cb.load(tmp_path), whole)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"model": scaled(2)}, "the fitted model"),
        ({"model": model(lambda p, d: p.m + d.y[-1])}, "the fitted model"),
        ({"methods": ["qle", {"last": lambda y: y.iloc[-1] / y.iloc[-3]}]}, "the methods"),
        ({"options": {"window": 4}}, "the methods"),
        ({"truth": {"m": 1.5000001}}, "the true values"),
        ({"law": "normal"}, "its law"),
        ({"seed": 2}, "the seed"),
        ({"n": 9}, "differs: n"),
        ({"given_survival": True}, "given_survival"),
    ],
)
def test_another_design_is_refused_and_nothing_is_lost(tmp_path, changes, named):
    run(tmp_path, replicates=2)
    before = {each: each.read_bytes() for each in tmp_path.rglob("*.[jn]*")}
    with pytest.raises(cb.ClseBayesError, match=f"another design.*{named}"):
        run(tmp_path, **changes)
    assert {each: each.read_bytes() for each in tmp_path.rglob("*.[jn]*")} == before


def test_targets_in_another_order_are_not_mixed_up(tmp_path):
    setting = {"methods": [lambda y: {"first": y.iloc[0], "last": y.iloc[-1]}], "replicates": 2}
    run(tmp_path, **setting, targets={"first": 20, "last": 500})
    with pytest.raises(cb.ClseBayesError, match="arrangement"):
        run(tmp_path, **setting, targets={"last": 500, "first": 20})


def test_a_fingerprint_follows_globals_helpers_and_formulas_but_not_line_numbers():
    def defined(text):
        space = {"__name__": "__main__"}
        exec(text, space)
        return fingerprint(space["f"])

    text = "K = 2\ndef g(x): return x * K\nf = lambda x: [g(each) + 1 for each in x]"
    assert defined(text) == defined(f"\n\nunused = 1\n{text}")
    changes = [("K = 2", "K = 3"), ("x * K", "x / K"), ("+ 1", "+ 2")]
    assert len({defined(text), *(defined(text.replace(*each)) for each in changes)}) == 4
    formulas = [{}, {"variance": "mu"}, {"variance": "mu**2"}, {"bounds": {"a": (0, None)}}]
    models = [cb.Model.from_formula("y ~ a * x", {"a": 1}, **each) for each in formulas]
    assert len(set(map(fingerprint, models))) == 4


def test_the_fingerprints_of_built_in_models_differ_and_do_not_change_with_use():
    found = set()
    for entry in CATALOGUE.values():
        used = entry.build()
        used.simulate(entry.truth, 5, initial=entry.initial, covariates=entry.covariates, seed=1)
        assert fingerprint(used) == fingerprint(entry.build())
        found.add(fingerprint(used))
    assert len(found) == len(CATALOGUE)


def test_a_second_writer_is_refused_and_a_reader_is_not(tmp_path):
    run(tmp_path)
    with store.locked(tmp_path):
        with pytest.raises(cb.ClseBayesError, match="Another run is writing"):
            run(tmp_path)
        assert cb.load(tmp_path).measures["usable"].values.ravel().tolist() == [30, 30]


def test_a_damaged_file_is_reported_and_computed_again(tmp_path, assert_same):
    whole = run(tmp_path)
    (part,) = tmp_path.glob("parts/*batch*")
    content = bytearray(part.read_bytes())
    content[300] ^= 1
    part.write_bytes(content)
    with pytest.warns(cb.ClseBayesWarning, match="damaged"):
        assert "unfinished: 30 of 30" in str(cb.load(tmp_path))
    with pytest.warns(cb.ClseBayesWarning, match="damaged"):
        assert_same(run(tmp_path), whole)
    assert_same(cb.load(tmp_path), whole)


def test_folders_that_cannot_serve_are_found_before_the_work(tmp_path, monkeypatch):
    monkeypatch.delattr("clsebayes.studies.execution.pools.perform")
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(cb.ClseBayesError, match="would write over"):
        run(tmp_path)
    with pytest.raises(cb.ClseBayesError, match="not a folder"):
        run(tmp_path / "report.html" / "study")
    with pytest.raises(cb.ClseBayesError, match="holds no study"):
        cb.load(tmp_path)
    (tmp_path / "study.json").write_text("{}")
    with pytest.raises(cb.ClseBayesError, match="not the header of a study"):
        run(tmp_path)
    assert (tmp_path / "study.json").read_text() == "{}"
    (tmp_path / "shut").mkdir(mode=0o500)
    if not os.access(tmp_path / "shut", os.W_OK):
        with pytest.raises(cb.ClseBayesError, match="Cannot write"):
            run(tmp_path / "shut" / "study")


def test_a_study_of_format_1_opens():
    # Its method "counts" gave the first and last count of each path, as estimate and error.
    study = cb.load(STORED)
    found = study.replicates.sel(parameter="m")
    assert study.scenarios["label"].tolist() == ["n=1", "n=6"]
    assert (found["estimate"].sel({"method": "counts"}) == 3).all()
    last = found["se"].sel({"method": "counts"})
    assert ((last == 0) == found["extinct"]).all()
    ratio = found["estimate"].sel({"method": "qle", "scenario": 0})
    np.testing.assert_allclose(ratio[last[0] > 0], last[0][last[0] > 0] / 3)
    assert (study.measures["replicates"] == 8).all()
    with pytest.raises(cb.ClseBayesError, match="no code"):
        study.replay(0)


def test_a_later_format_is_refused(tmp_path):
    header = shutil.copytree(STORED, tmp_path / "study") / "study.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"format_version": 2}))
    with pytest.raises(cb.ClseBayesError, match="newer clsebayes"):
        cb.load(header.parent)


@pytest.mark.parametrize("where", ["own", "fit", "batch", "disk"])
def test_a_lack_of_memory_or_space_stops_the_study_and_changes_no_number(
    tmp_path, monkeypatch, assert_same, where
):
    def lacking(*arguments, **options):
        if where == "disk":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        np.empty(2**60, np.uint8)

    setting = {"methods": ["qle", "qle+profile", {"last": lambda y: y.iloc[-1] / y.iloc[-2]}]}
    run(tmp_path, **setting, replicates=2)
    target = {
        "own": "clsebayes.studies.execution.answers.read",
        "fit": "clsebayes.comparison.runner.solve",
        "batch": "clsebayes.studies.execution.work.fit_batch",
        "disk": "numpy.savez",
    }
    with monkeypatch.context() as patch:
        patch.setattr(target[where], lacking)
        with pytest.raises(cb.ClseBayesError, match=r"not enough memory|Free some space"):
            run(tmp_path, **setting, replicates=4)
    assert not list(tmp_path.rglob("*.part"))
    assert_same(run(tmp_path, **setting, replicates=4), run(None, **setting, replicates=4))
