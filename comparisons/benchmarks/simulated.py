"""Compiled work: grid intervals, the Kalman filter, and what it costs to compile a model."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from fits import M3, m3_paths
from timing import Row, agree, duration, in_turn, python, timed

import clsebayes as cb

AR = cb.models.ARMAX(1, 0)
GARCH = cb.models.GARCH(1, 1)


def _series() -> dict[str, tuple[Any, Any]]:
    volatile = GARCH.simulate({"omega": 0.1, "alpha1": 0.12, "beta1": 0.8}, 1000, seed=1)
    ricker = cb.Model.from_formula(
        "log(y) ~ log(y[-1]) + r * (1 - y[-1] / K)", {"r": 0.3, "K": 100}
    )
    sizes = ricker.simulate({"r": 0.2, "K": 100, "dispersion": 0.02}, 40, initial=60, seed=1)
    truth = {"A": 10, "m": 20, "s": 5}
    curve = cb.models.with_ar_errors(cb.Model.from_formula("y ~ A * expit((step - m) / s)", truth))
    growth = curve.simulate(truth | {"rho1": 0.6, "dispersion": 0.2}, 40, seed=1)
    return {
        "AR(1), n = 100": (AR, AR.simulate({"intercept": 1, "ar1": 0.9}, 99, initial=10, seed=1)),
        "M3, n = 60": (M3, m3_paths(1)[0]),
        "GARCH(1,1), n = 1,000": (GARCH, volatile),
        "Ricker in logs, n = 40": (ricker, sizes),
        "a logistic curve with AR errors, n = 40": (curve, growth),
    }


def grids(quick: bool) -> Iterator[Row]:
    from statsmodels.tsa.arima.model import ARIMA

    cases, size = _series(), 39 if quick else 999
    plain = np.asarray(cases["AR(1), n = 100"][1])
    for name, (model, data) in cases.items():

        def ours(model: Any = model, data: Any = data) -> Any:
            return cb.fit(model, data).conf_int(kind="grid", replicates=size, seed=1)

        ours()
        times, _ = in_turn(1 if quick else 5, ours, lambda: ARIMA(plain, order=(1, 0, 0)).fit())
        yield Row(f"Every grid interval of {name}", "one statsmodels ARIMA(1,0,0) fit", *times)


def filters(quick: bool) -> Iterator[Row]:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    model = cb.models.state_space(AR)
    truth = dict(zip(model.names, (0.3, 0.7, 0.04, 0.04), strict=True))

    def ours(series: Any, backend: str) -> Any:
        fit = cb.fit(model, series, backend=backend)
        return fit.params["ar1"], fit.se()["ar1"]

    def theirs(series: Any) -> Any:
        fit = SARIMAX(series, order=(1, 0, 0), trend="c", measurement_error=True).fit(disp=False)
        return fit.params[1], fit.bse[1]

    for n in (200,) if quick else (200, 2000):
        paths = model.simulate(truth, n, replicates=2 if quick else 10, seed=1).to_numpy()
        ways = [partial(ours, backend="auto"), partial(ours, backend="numba"), theirs]
        works = [lambda way=way, paths=paths: [*map(way, paths)] for way in ways]
        works[1]()
        (*own, peer), (found, _, other) = in_turn(1 if quick else 5, *works)
        gaps = [abs(a[0] - b[0]) / a[1] for a, b in zip(found, other, strict=True)]
        agree("The filter", np.median(gaps), 0, 0.05)
        works = [f"AR(1) with noise, n = {n:,}, with errors", 'The same with `backend="numba"`']
        for work, took in zip(works, own, strict=True):
            yield Row(work, "statsmodels SARIMAX", took / len(paths), peer / len(paths))


def _batch() -> Callable[[], Any]:
    return partial(cb.fit_many, M3, m3_paths(20_000), "clse", threads=1)


def _grid() -> Callable[[], Any]:
    return partial(cb.fit(*_series()["AR(1), n = 100"]).conf_int, kind="grid", seed=1)


HEADER = "| Work | Empty cache | Warm cache | Second call |\n|---|---|---|---|"
_FIRST = {"20,000 M3 fits": _batch, "Every grid interval of the AR(1)": _grid}


def compiling(quick: bool) -> Iterator[str]:
    for work in list(_FIRST)[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            env = {**os.environ, "CLSEBAYES_CACHE": folder}
            (cold, _), warm = (python(__file__, work, env=env).split() for _ in range(2))
        yield f"| {work} | {' | '.join(duration(float(each)) for each in (cold, *warm))} |"


if __name__ == "__main__":
    call = _FIRST[sys.argv[1]]()
    print(*(timed(call)[0] for _ in range(2)))
