"""Do posteriors hold their level on short series, with a right and with a wrong variance?

The data are simulated in plain NumPy.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import clsebayes as cb
from comparisons import common

GROWTH = 1.5
CURVE = {"a": 10.0, "b": 0.7}


def branching(rng: np.random.Generator, n: int, wrong: bool = False) -> tuple[Any, dict]:
    """Return a fit to a surviving path. If `wrong`, m varies by 20% from step to step."""
    counts = [0]
    while not counts[-1]:
        counts = [10]
        for _ in range(n):
            counts.append(rng.poisson(GROWTH * counts[-1] * (rng.gamma(25, 0.04) if wrong else 1)))
    return cb.fit(cb.models.GaltonWatson(), counts), {"m": GROWTH}


def regression(rng: np.random.Generator, n: int, wrong: bool = False) -> tuple[Any, dict]:
    """Return a fit with V = mean to a exp(b x). If `wrong`, V is a hundredth of its square."""
    x = rng.uniform(0, 3, n)
    mean = CURVE["a"] * np.exp(CURVE["b"] * x)
    y = rng.normal(mean, mean / 10 if wrong else np.sqrt(mean))
    model = cb.Model.from_formula("y ~ a * exp(b * x)", {"a": 5, "b": 0.5}, variance="mu")
    return cb.fit(model, {"x": x, "y": y}), CURVE


SETTINGS = {
    "branching-6": partial(branching, n=6),
    "branching-20": partial(branching, n=20),
    "branching-10-wrong": partial(branching, n=10, wrong=True),
    "regression-8": partial(regression, n=8),
    "regression-15-wrong": partial(regression, n=15, wrong=True),
}


def hits(fit: Any, truth: dict, seed: int) -> dict[str, list[bool]]:
    """Return by method whether each parameter's interval holds its true value."""
    found = {"qle": fit.conf_int(kind="wald"), "qle+robust": fit.conf_int(kind="wald", cov="hc3")}
    options = {"seed": seed, "groups": (), "rivals": False, "progress": False, "cores": 1}
    for name, calibration in {"bayes-quasi": None, "bayes-quasi+curvature": "curvature"}.items():
        tree = cb.sample(fit, calibration=calibration, **options, **common.CHAINS)
        found[name] = cb.credible_interval(tree)
    return {
        method: [each.loc[x, "lower"] <= truth[x] <= each.loc[x, "upper"] for x in truth]
        for method, each in found.items()
    }


def report(run: common.Run) -> Iterator[str]:
    """Yield the coverage of each parameter, in per cent."""
    rows = []
    for name, simulate in run.choose(SETTINGS).items():
        rng = np.random.default_rng(common.SEED)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cb.ClseBayesWarning)
            found = [hits(*simulate(rng), seed) for seed in range(2 if run.quick else 500)]
        row = {"Setting": name}
        for method in found[0]:
            shares = np.mean([each[method] for each in found], axis=0)
            row[f"`{method}`"] = ", ".join(f"{100 * each:.1f}" for each in shares)
        rows.append(row)
    yield common.markdown(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study from the command line."""
    common.command(report, __doc__, arguments, SETTINGS)


if __name__ == "__main__":
    main()
