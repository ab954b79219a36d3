"""Posteriors and studies, beside nutpie and PyMC used directly."""

import json
import os
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from timing import Row, agree, in_turn, python, timed

import clsebayes as cb

_X = {"x": lambda rng, rows: rng.uniform(0, 3, rows)}
_REGIMES = {"low_intercept": 1.5, "low_ar1": 0.5, "high_intercept": -1.5, "high_ar1": 0.3}
_VAR = {"y1_intercept": 1, "y1_ar1_y1": 0.5, "y1_ar1_y2": 0.2}
_VAR |= {"y2_intercept": -1, "y2_ar1_y1": -0.3, "y2_ar1_y2": 0.4}
FAMILIES: dict[str, tuple[cb.Model, dict[str, float], dict[str, Any]]] = {
    "M3": (cb.models.PCR("M3"), {"K": 1e8, "S": 1e6, "alpha": 0.3}, {"n": 45, "initial": 100}),
    "Galton-Watson": (cb.models.GaltonWatson(), {"m": 1.5}, {"n": 20, "initial": 20}),
    "Beverton-Holt": (cb.models.BevertonHolt(), {"r": 1.5, "K": 500}, {"n": 40, "initial": 20}),
    "INAR": (cb.models.INAR(1), {"intercept": 2, "alpha1": 0.5}, {"n": 200}),
    "INGARCH": (cb.models.INGARCH(), {"intercept": 2, "alpha1": 0.4, "beta1": 0.3}, {"n": 500}),
    "GARCH": (cb.models.GARCH(), {"omega": 0.2, "alpha1": 0.3, "beta1": 0.5}, {"n": 1000}),
    "ARMA": (cb.models.ARMAX(1, 1), {"intercept": 1, "ar1": 0.5, "ma1": 0.3}, {"n": 400}),
    "SETAR": (cb.models.SETAR(), _REGIMES | {"threshold": 0}, {"n": 200, "initial": 1}),
    "VAR": (cb.models.VAR(), _VAR, {"n": 100}),
    "regression": (cb.models.Regression(), {"scale": 10, "rate": 0.7}, {"n": 50, "covariates": _X}),
}


def effective_draws(quick: bool) -> Iterator[Row]:
    """Time 1,000 effective draws of the slowest parameter, tuning included and compile excluded."""
    import nutpie

    for name, (model, truth, setting) in list(FAMILIES.items())[: 1 if quick else None]:
        fit = cb.fit(model, model.simulate(truth, **setting, seed=1))
        compiled = nutpie.compile_pymc_model(cb.to_pymc(fit))
        costs: list[list[float]] = []
        for seed in range(2 if quick else 6):
            runs = [
                timed(
                    lambda fit=fit, seed=seed: cb.sample(fit, seed=seed, groups=(), rivals=False)
                ),
                timed(
                    lambda compiled=compiled, seed=seed: nutpie.sample(
                        compiled, draws=1000, chains=4, seed=seed, progress_bar=False
                    )
                ),
            ]
            names = [x for x in runs[0][1]["posterior"].data_vars if x != "threshold"]
            draws = [np.array([tree["posterior"][each] for each in names]) for _, tree in runs]
            ours, theirs = (each.reshape(len(names), -1) for each in draws)
            agree(name, ours.mean(axis=1), theirs.mean(axis=1), 0.3 * ours.std(axis=1))
            costs.append(
                [1000 * run[0] / least_ess(each) for run, each in zip(runs, draws, strict=True)]
            )
        medians = [statistics.median(each) for each in zip(*costs[1:], strict=True)]
        peer = "nutpie, started at the estimate"
        yield Row(f"1,000 effective draws of the quasi posterior, {name}", peer, *medians)


def least_ess(draws: Any) -> float:
    from arviz_stats.base import array_stats

    return min(float(array_stats.ess(each, method="bulk")) for each in draws)


def study_of_posteriors(quick: bool) -> Iterator[Row]:
    import by_hand

    count, sampled = (4, 1) if quick else (200, 10)
    ours, study = timed(
        lambda: cb.run_study(
            cb.models.GaltonWatson(),
            {"m": 1.2},
            n=20,
            initial=30,
            methods=["bayes-quasi"],
            options={"chains": 4, "draws": 1000},
            replicates=count,
            seed=1,
        )
    )
    model, seconds = by_hand.pseudo_model(), []
    for replicate in range(sampled + 1):  # the first warms the cache
        counts = study.data(replicate).to_numpy(float)
        took, draws = timed(lambda counts=counts: by_hand.pseudo_draws(model, counts))
        estimate = study.replicates["estimate"].isel(replicate=replicate).item()
        agree("Posteriors", estimate, np.median(draws), 0.2 * draws.std())
        seconds.append(took)
    peer = f"a loop of `pm.sample`, warm cache (median of {sampled}, times {count})"
    work = f"{count} quasi posteriors in a study, compile included"
    yield Row(work, peer, ours, count * statistics.median(seconds[1:]))


_COMPARE = """
import json, sys, numpy, clsebayes as cb
result = cb.compare(cb.models.GaltonWatson(), numpy.loadtxt(sys.argv[1]), seed=1)
names = ["bayes-quasi", "bayes-quasi+curvature", "bayes-exact"]
print(json.dumps(result.intervals["estimate"].sel({"method": names}).values.ravel().tolist()))
"""


def default_compare(quick: bool) -> Iterator[Row]:
    counts = cb.models.GaltonWatson().simulate({"m": 1.05}, 70, initial=30, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "counts.txt"))
        np.savetxt(file, counts)

        def run(cache: str, cold: bool, *arguments: str) -> Any:
            home = Path(folder, cache)
            if cold:
                shutil.rmtree(home, ignore_errors=True)
            caches = {
                "PYTENSOR_FLAGS": f"base_compiledir={home}",
                "NUMBA_CACHE_DIR": str(home / "numba"),
            }
            return json.loads(python(*arguments, file, env=os.environ | caches).splitlines()[-1])

        for cache in ("cold", "warm"):
            times, (ours, theirs) = in_turn(
                1 if quick else 3,
                partial(run, "ours", cache == "cold", "-c", _COMPARE),
                partial(
                    run, "theirs", cache == "cold", str(Path(__file__).with_name("by_hand.py"))
                ),
            )
            means, spreads = np.transpose(theirs)
            agree("compare", ours, means, 0.2 * spreads)
            peer = "a PyMC script for the same three posteriors"
            yield Row(f"Default `compare`, {cache} cache, whole process", peer, *times)


def two_workers(quick: bool) -> Iterator[Row]:
    def study(workers: int) -> Any:
        model, truth, setting = FAMILIES["M3"]
        options = {"methods": ["clse", "qle"], "replicates": 200 if quick else 50_000, "seed": 1}
        return cb.run_study(model, truth, **setting, **options, workers=workers).replicates.estimate

    times, (two, one) = in_turn(1 if quick else 3, lambda: study(2), lambda: study(1))
    agree("Workers", two.fillna(0), one.fillna(0), 0)
    yield Row(
        f"A study of {one.sizes['replicate']:,} replicates on two workers",
        "one worker",
        *times,
    )
