"""Time and peak memory at ten times the size in one dimension, each in a new process.

It reads the peak from /proc, so it needs Linux.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from fits import M3, m3_paths
from timing import duration, python, timed

import clsebayes as cb

HEADER = "| Work | Size | Time | Peak memory |\n|---|---|---|---|"


def _rows(size: int, folder: Path) -> Callable[[], Any]:
    file = folder / "counts.csv"
    pd.DataFrame({"t": np.arange(size), "y": np.random.default_rng(1).poisson(9, size)}).to_csv(
        file, index=False
    )
    model = cb.Model.from_formula("y ~ a + b * y[-1]", {"a": 5, "b": 0.3}, variance="mu")
    return lambda: cb.fit(model, cb.read_table(file)).se()


def _parameters(size: int, folder: Path) -> Callable[[], Any]:
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(10_000, size))).add_prefix("x")
    table["y"] = rng.poisson(np.exp(table.sum(axis=1) / size))
    terms = " + ".join(f"b{index} * x{index}" for index in range(size))
    start = {f"b{index}": 0 for index in range(size)}
    model = cb.Model.from_formula(f"y ~ exp({terms})", start, variance="mu")
    return lambda: cb.fit(model, table).se()


def _replicates(size: int, folder: Path) -> Callable[[], Any]:
    run, truth = cb.run_study, {"K": 1e8, "S": 1e6, "alpha": 0.3}
    options = {"n": 45, "initial": 100, "methods": ["clse", "qle"], "seed": 1, "workers": 1}
    return lambda: run(cb.models.PCR("M3"), truth, replicates=size, out=folder, **options).measures


def _batch(size: int, folder: Path) -> Callable[[], Any]:
    paths = m3_paths(size)
    cb.fit_many(M3, paths[:10], "clse", backend="numba")
    return partial(cb.fit_many, M3, paths, "clse", threads=1)


def _groups(size: int, folder: Path, cov: str, random: str | None) -> Callable[[], Any]:
    rng, age = np.random.default_rng(1), np.tile(np.linspace(100, 1600, 50), size)
    tree = np.arange(size).repeat(50)
    y = rng.normal(190, 30, size)[tree] / (1 + np.exp((720 - age) / 350))
    table = pd.DataFrame({"tree": tree, "age": age, "y": rng.normal(y, 8)})
    start = {"Asym": 200, "xmid": 700, "scal": 300}
    model = cb.Model.from_formula("y ~ Asym / (1 + exp((xmid - age) / scal))", start)
    return lambda: cb.fit(model, table, group="tree", random=random).summary(cov=cov)


def _levels(size: int, folder: Path) -> Callable[[], Any]:
    rng, level = np.random.default_rng(1), np.arange(size).repeat(20)
    x = rng.normal(size=len(level))
    table = pd.DataFrame(
        {"level": level, "x": x, "y": rng.normal(rng.normal(size=size)[level] + x)}
    )
    line = cb.Model.from_formula("y ~ a + b * x", {"a": 0, "b": 0})
    work = partial(cb.compare, line, table, "estimators", by={"a": "level"}, seed=1)
    work()
    return work


def _smooth(size: int, folder: Path) -> Callable[[], Any]:
    x, z, noise = np.random.default_rng(1).normal(size=(3, size))
    table = pd.DataFrame({"x": x, "z": z, "y": 2 * x + np.sin(2 * z) + noise})
    return lambda: cb.fit(cb.Model.from_formula("y ~ b * x + s(z)", {"b": 0}), table).se()


def _forecast(size: int, folder: Path) -> Callable[[], Any]:
    model = cb.models.state_space(cb.models.ARMAX(1, 0))
    series = model.simulate(
        dict(zip(model.names, (0.3, 0.7, 0.04, 0.04), strict=True)), 200, seed=1
    )
    return partial(cb.fit(model, series).forecast, 5, draws=size, seed=1)


WORKS = {
    "Rows read from a CSV and fitted": (_rows, 100_000),
    "Parameters of a quasi-Poisson regression on 10,000 rows": (_parameters, 20),
    "Fits of M3 by `fit_many`, on one thread": (_batch, 20_000),
    "Replicates of M3 by CLSE and QLE, stored, on one worker": (_replicates, 10_000),
    "Groups of 50 rows, summarised with cluster errors": (
        partial(_groups, cov="cluster", random=None),
        100,
    ),
    "Groups of 50 rows, summarised with a random asymptote": (
        partial(_groups, cov="model", random="Asym"),
        100,
    ),
    "Levels of `by=`, of 20 rows each, in `compare` of the estimators": (_levels, 10),
    "Rows of a fit with a smooth": (_smooth, 10_000),
    "Runs of a five-step forecast under `state_space`": (_forecast, 10_000),
}


def lines(quick: bool) -> Iterator[str]:
    for work, (_, size) in WORKS.items():
        for each in (size // 10,) if quick else (size, 10 * size):
            seconds, megabytes = map(float, python(__file__, work, str(each)).split())
            yield f"| {work} | {each:,} | {duration(seconds)} | {megabytes:,.0f} MB |"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        took, _ = timed(WORKS[sys.argv[1]][0](int(sys.argv[2]), Path(scratch)))
    # Linux's own figure: getrusage would inherit the peak of the parent process.
    status = Path("/proc/self/status").read_text()
    print(took, int(status.split("VmHWM:")[1].split()[0]) / 1e3)
