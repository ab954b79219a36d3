"""Point estimates with errors, beside lmfit, SciPy, arch and statsmodels."""

import json
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal
from timing import Row, agree, in_turn, python

import clsebayes as cb

M3 = cb.models.PCR("M3")
TRUTH = {"K": 1e5, "S": 2e3, "alpha": 0.3}
START = {"K": 8e4, "S": 2.4e3, "alpha": 0.35}


def m3_mean(size: Any, K: float, S: float, alpha: float) -> Any:
    saturated = np.maximum(size, S)
    return size * (1 + K / (K + saturated) * (1 + (S / saturated) ** alpha) / 2)


def m3_paths(count: int) -> Any:
    return M3.simulate(TRUTH, 60, initial=100, replicates=count, seed=1).to_numpy().astype(float)


def m3(quick: bool) -> Iterator[Row]:
    import lmfit
    from scipy.optimize import curve_fit

    count = 100 if quick else 20_000
    paths, peer = m3_paths(count), lmfit.Model(m3_mean)

    def by_lmfit(path: Any) -> list[float]:
        return list(peer.fit(path[1:], size=path[:-1], **START).best_values.values())

    def by_scipy(path: Any) -> Any:
        return curve_fit(m3_mean, path[:-1], path[1:], list(START.values()))[0]

    def single(path: Any) -> Any:
        fit = cb.fit(M3, path, "clse")
        return fit.params, fit.se()

    few = paths[:20]
    times, (ours, theirs) = in_turn(
        1 if quick else 101, lambda: [*map(single, few)], lambda: [*map(by_lmfit, few)]
    )
    agree("One M3 fit", [x for x, _ in ours], theirs, [0.05 * se for _, se in ours])
    work = "One M3 fit with errors, n = 60, from its own start"
    yield Row(work, "`lmfit.Model.fit`, from near the truth", *(each / len(few) for each in times))

    def many(**options: Any) -> Any:
        return lambda: cb.fit_many(M3, paths, "clse", **{"threads": 1, **options})

    tenth = paths[: count // 10]
    ways = [many(start=START), many(), many(threads=2), many(start=START, backend="numpy")]
    ways[0]()
    (given, own, two, plain, slow, fast), (*batches, first, second) = in_turn(
        1 if quick else 5,
        *ways,
        lambda: [by_lmfit(each) for each in tenth],
        lambda: [by_scipy(each) for each in tenth],
    )
    for batch, found in product(batches, (first, second)):
        agree("M3 fits", batch.estimate[: len(found)], found, 0.05 * batch.se[: len(found)])
    work = f"{count:,} M3 fits by `fit_many`"
    yield Row(f"{work}, from the peer's start", "a loop of `curve_fit`", given, 10 * fast)
    yield Row("The same", 'the same with `backend="numpy"`', given, plain)
    yield Row(f"{work}, from their own start", "a loop of `curve_fit`", own, 10 * fast)
    yield Row("The same", "a loop of `lmfit.Model.fit`", own, 10 * slow)
    yield Row("The same on two threads", "one thread", two, own)


def exchange_rate(quick: bool) -> Iterator[Row]:
    from arch import arch_model

    if not (folder := os.environ.get("CLSEBAYES_REFERENCE_DATA")):
        return
    returns = pd.read_csv(Path(folder, "garch", "dem2gbp.csv"))["ret"].to_numpy()

    def ours(mean: str, **options: Any) -> Any:
        model = cb.models.GARCH(1, 1, mean=mean)
        return lambda: ((fit := cb.fit(model, returns, **options)), fit.se("hc0"))

    def theirs(mean: str) -> Any:
        peer = arch_model(returns, mean=mean, rescale=False)
        fit = peer.fit(disp="off", backcast=np.mean(returns**2))
        return fit.params, fit.std_err

    rounds = 2 if quick else 200
    cases = [
        ("GARCH(1,1) of zero mean on DEM/GBP, each from its own start", ours("zero"), "Zero", 0.02),
        ('The same with `backend="numba"`', ours("zero", backend="numba"), "Zero", 0.02),
        ("The same with a constant mean, by default", ours("constant"), "Constant", 0.25),
    ]
    for work, way, mean, allowed in cases:
        times, ((fit, se), (params, _)) = in_turn(rounds, way, partial(theirs, mean))
        # The QLE of mu leaves out what the variance says of it, so only the others are compared.
        agree(work, fit.params.iloc[-3:], params.iloc[-3:], allowed * se.iloc[-3:])
        yield Row(
            work, "arch" if mean == "Zero" else "arch (likelihood, so another estimator)", *times
        )


def garch(quick: bool) -> Iterator[Row]:
    from arch import arch_model

    model, start = cb.models.GARCH(1, 1), {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
    returns = model.simulate({"omega": 0.1, "alpha1": 0.12, "beta1": 0.8}, 2000, seed=1).to_numpy()

    def ours() -> Any:
        fit = cb.fit(model, returns, start=start)
        return fit, fit.se("hc0")

    def theirs() -> Any:
        fit = arch_model(returns, mean="Zero").fit(
            disp="off", starting_values=np.array([*start.values()]), backcast=np.mean(returns**2)
        )
        return fit.params, fit.std_err

    times, ((fit, se), (params, _)) = in_turn(2 if quick else 50, ours, theirs)
    agree("GARCH", fit.params, params, 0.02 * se)
    yield Row("GARCH(1,1) by QLE with robust errors, n = 2,000", "arch", *times)


def arma(quick: bool) -> Iterator[Row]:
    from statsmodels.tsa.arima.model import ARIMA

    model = cb.models.ARMAX(1, 1)
    series = model.simulate({"intercept": 1, "ar1": 0.6, "ma1": 0.3}, 2000, seed=1).to_numpy()

    def ours() -> Any:
        fit = cb.fit(model, series)
        return fit, fit.se()

    def theirs() -> Any:
        fit = ARIMA(series, order=(1, 0, 1)).fit()
        return fit.params, fit.bse

    times, ((fit, se), (params, _)) = in_turn(2 if quick else 30, ours, theirs)
    agree("ARMA", fit.params.iloc[1:], params[1:3], 0.25 * se.iloc[1:])
    peer = "statsmodels ARIMA (exact likelihood, so another estimator)"
    yield Row("ARMA(1,1), n = 2,000, each from its own start", peer, *times)


def var(quick: bool) -> Iterator[Row]:
    from statsmodels.tsa.api import VAR

    size = 3 if quick else 20
    series = signal.lfilter([1], [1, -0.4], np.random.default_rng(1).normal(size=(500, size)), 0)
    model = cb.models.VAR(1, size)

    def ours() -> Any:
        fit = cb.fit(model, series)
        return fit.params, fit.se()

    def theirs() -> Any:
        fit = VAR(series).fit(1)
        return fit.params, fit.stderr

    times, (own, other) = in_turn(1 if quick else 7, ours, theirs)
    agree("VAR", own, np.transpose(other, (0, 2, 1)).reshape(2, -1), 1e-6)
    yield Row(f"A VAR(1) of {size} series, n = 500, with errors", "statsmodels", *times)


def command(quick: bool) -> Iterator[Row]:
    counts = cb.models.GaltonWatson().simulate({"m": 1.05}, 70, initial=30, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "counts.csv")
        counts.rename_axis("year").to_csv(file)
        times, (printed, _) = in_turn(
            1 if quick else 21,
            lambda: python(
                "-m", "clsebayes", "fit", str(file), "--model", "galton-watson", "--json"
            ),
            lambda: python("-c", "import pymc"),
        )
    harris = counts.iloc[1:].sum() / counts.iloc[:-1].sum()
    agree("The command", json.loads(printed)["parameters"]["m"]["estimate"], harris, 1e-9)
    yield Row("`clsebayes fit` on a small file, whole process", '`python -c "import pymc"`', *times)
