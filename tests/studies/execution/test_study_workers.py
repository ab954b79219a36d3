"""Killed, interrupted, parallel and distributed runs, each against the serial run."""

import os
import runpy
import signal
import subprocess
import sys
import time

import psutil
import pytest

import clsebayes as cb

# It has no main guard. With VICTIM set, one replicate kills that process, or else its own.
SCRIPT = """
import os, sys
import clsebayes as cb

model = cb.Model(
    lambda p, d: p.r * d.y[-1] / (1 + d.y[-1] / p.K), lambda p, d: d.mu,
    parameters={"r": 1.4, "K": 800.0}, laws="poisson",
)

def fragile(data, rng):
    if "FIXED_PARENT" in os.environ:
        os.getppid = lambda parent=os.getppid(): parent  # as on Windows, where it never changes
    victim = os.environ.get("VICTIM", "")
    if len(data) in {26, 27} and rng.random() < 0.02 and os.path.exists(victim):
        os.rename(victim, victim + ".done")
        os.kill(int(open(victim + ".done").read() or os.getpid()), 9)
    return {"r": data.iloc[1] / data.iloc[0]}

design = dict(
    model=model, truth={"r": 1.5, "K": 1000}, n=[20, 25], initial=30,
    methods=["clse", "qle+robust", fragile], replicates=300, seed=5,
)
if len(sys.argv) == 3 and sys.argv[1] == "--run":
    open(os.environ["VICTIM"], "w").write(str(os.getpid()))
    cb.run_study(**design, out=sys.argv[2], workers=2)
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("script") / "study.py"
    path.write_text(SCRIPT)
    return path


@pytest.fixture(scope="module")
def design(script):
    return runpy.run_path(str(script))["design"]


@pytest.fixture(scope="module")
def serial(design):
    return cb.run_study(**design, workers=1)


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(session):
    def belongs(process):
        try:
            return os.getsid(process.pid) == session and process.status() != psutil.STATUS_ZOMBIE
        except (OSError, psutil.Error):
            return False

    return not any(map(belongs, psutil.process_iter()))


def test_two_workers_equal_the_serial_run(design, serial, assert_same):
    assert_same(cb.run_study(**design, workers=2), serial)


def test_workers_have_one_thread_and_are_not_replaced_as_they_grow():
    caller = os.getpid()

    def surroundings(data):
        from loky import process_executor
        from threadpoolctl import threadpool_info

        assert os.getpid() == caller or process_executor._MAX_MEMORY_LEAK_SIZE > 1e15
        return max(each["num_threads"] for each in threadpool_info())

    found = cb.run_study(
        "galton-watson", {"m": 2}, 2, initial=9, methods=surroundings, replicates=2, workers=2
    ).replicates
    assert (found["estimate"] == 1).all()


def test_a_killed_study_leaves_no_worker_and_resumes(script, design, serial, tmp_path, assert_same):
    out = tmp_path / "study"
    process = subprocess.Popen(
        [sys.executable, script, "--run", out],
        env=os.environ
        | {"VICTIM": str(tmp_path / "victim"), "PYTHONHASHSEED": "random", "FIXED_PARENT": "1"},
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    assert process.wait() == -signal.SIGKILL
    assert set(cb.load(out).replicates["status"].values.ravel()) >= {"ok", "pending"}
    assert_same(cb.run_study(**design, out=out, workers=1), serial)
    assert_same(cb.load(out), serial)
    wait_until(lambda: has_ended(process.pid))


def test_a_local_worker_that_dies_is_an_error_and_changes_no_number(
    design, serial, tmp_path, monkeypatch, assert_same
):
    (tmp_path / "victim").touch()
    monkeypatch.setenv("VICTIM", str(tmp_path / "victim"))
    with pytest.raises(cb.ClseBayesError, match="worker process died"):
        cb.run_study(**design, workers=2, out=tmp_path / "study")
    assert_same(cb.run_study(**design, workers=1, out=tmp_path / "study"), serial)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["starting", "working"])
def test_ctrl_c_leaves_no_traceback_worker_or_broken_file(tmp_path, moment):
    spec, out = tmp_path / "study.toml", tmp_path / "out"
    spec.write_text(
        'model = "galton-watson"\ntruth.m = 1.5\nn = 9\ninitial = 20\nmethods = ["qle+bootstrap"]\n'
        "replicates = 100_000"
    )
    process = subprocess.Popen(
        [sys.executable, "-m", "clsebayes", "study", spec, "--out", out, "--workers", "2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        if moment == "starting":
            wait_until(lambda: len(psutil.Process(process.pid).children()) >= 3)
        else:
            wait_until(lambda: any(out.glob("parts/*.npz")))
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate(timeout=180)[1]
    finally:
        process.kill()
    assert process.returncode == 130
    assert said == f"What was finished is in {out}. The same command resumes.\nInterrupted.\n"
    wait_until(lambda: has_ended(process.pid))
    assert not list(out.rglob("*.part"))
    assert "unfinished" in str(cb.load(out))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_equals_the_serial_run(
    design, serial, tmp_path, assert_same, local_cluster
):
    distributed = pytest.importorskip("distributed")
    victim = tmp_path / "victim"
    victim.touch()
    with local_cluster(n_workers=2, threads_per_worker=1, env={"VICTIM": str(victim)}) as cluster:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        study = cb.run_study(**design, scheduler=cluster.scheduler_address, out=tmp_path / "study")
        assert not victim.exists()
        assert_same(study, serial)
        with distributed.Client(cluster, set_as_default=False) as client:
            few = cb.run_study(**design | {"replicates": 3}, scheduler=client)
            assert client.status == "running"
        assert_same(few, serial.replicates.isel(replicate=slice(3)))
