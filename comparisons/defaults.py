"""Coverage of the intervals that a fit gives with no option, beside Wald's."""

import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import signal

import clsebayes as cb
from comparisons import groups
from comparisons.common import SEED, Run, command, markdown
from comparisons.verdicts import situations
from comparisons.verdicts.situations import LINE, SITUATIONS, Situation

DATA_SETS = 400
F = cb.Model.from_formula


def clusters(count: int, spread: float, rng: Generator) -> pd.DataFrame:
    """Draw groups of 10 whose levels differ, with a covariate of the group."""
    x, site = rng.normal(size=count), np.arange(count).repeat(10)
    level = x + spread * rng.normal(size=count)
    return pd.DataFrame({"site": site, "x": x[site], "y": rng.normal(level[site])})


def products(rng: Generator) -> np.ndarray:
    """Draw an AR(1) whose errors are products of neighbouring normal variables."""
    normal = rng.normal(size=302)
    return signal.lfilter([1], [1, -0.3], normal[1:] * normal[:-1])


def overdispersed(rng: Generator) -> pd.DataFrame:
    """Draw counts whose variance is three times their mean."""
    x = rng.normal(size=100)
    return pd.DataFrame({"x": x, "y": rng.negative_binomial(np.exp(1 + x / 2) / 2, 1 / 3)})


def _panel(sites: int, steps: int, **options: Any) -> Situation:
    draw = partial(groups.autoregression, sites=sites, steps=steps)
    return Situation(draw, groups.AR, "slope", 0.5, {"group": "site", **options})


_NOISY = situations.noisy(0.7, 100, 0.5)
_COUNTS = F("y ~ exp(a + b * x)", {"a": 0, "b": 0}, variance="mu")
ROWS: dict[str, tuple[str, Situation]] = {
    "ar": ("AR(1), slope 0.5, n = 200", situations.autoregression([0.5], 200)),
    "persistent": ("AR(1), slope 0.9, n = 100", situations.autoregression([0.9], 100)),
    "walk": ("Random walk, n = 100", situations.autoregression([1], 100)),
    "critical": ("Counts, m = 0.99, n = 100", SITUATIONS["critical-0.99-n100"]),
    **{
        f"groups-{count}-{spread:g}": (
            f"{count} groups, sd {spread:g}, a covariate of the group",
            Situation(partial(clusters, count, spread), LINE, "b", 1, {"group": "site"}),
        )
        for count, spread in ((20, 0), (20, 0.3), (20, 1), (6, 0.4))
    },
    "branching": ("Six Galton-Watson sites, sd of m 0.03", SITUATIONS["six-sites"]),
    "lag": ("Ten AR(1) sites whose intercepts differ", _panel(10, 20)),
    "panel": ("An intercept for each of 20 sites of 8 steps", _panel(20, 8, by={"c": "site"})),
    "products": (
        "AR(1) with product errors",
        Situation(products, cb.models.with_product_errors(situations.AR), "ar1", 0.3),
    ),
    "noise": (
        "Stationary AR(1), `with_observation_error`",
        Situation(
            _NOISY.simulate, cb.models.with_observation_error(situations.AR, 0.02), "ar1", 0.7
        ),
    ),
    "poisson": (
        "A Poisson refit of overdispersed counts",
        Situation(overdispersed, _COUNTS, "b", 0.5),
    ),
}
_AFTER: dict[str, Callable[[cb.Fit], cb.Fit]] = {"poisson": partial(cb.refit, law="poisson")}


def trial(key: str, index: int) -> dict[str, float]:
    """Return whether each interval holds the truth, their widths, and the default's time."""
    situation = ROWS[key][1]
    data = situation.simulate(np.random.default_rng([SEED, zlib.crc32(key.encode()), index]))
    with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
        fit = _AFTER.get(key, lambda fit: fit)(cb.fit(situation.model, data, **situation.options))
        began, default = perf_counter(), fit.conf_int().loc[situation.name]
        seconds, wald = perf_counter() - began, fit.conf_int(kind="wald").loc[situation.name]
    held = [limits["lower"] <= situation.truth <= limits["upper"] for limits in (wald, default)]
    width = np.ptp(default) / np.ptp(wald)
    return {"wald": held[0], "default": held[1], "width": width, "seconds": seconds}


def report(run: Run) -> Iterator[str]:
    """Yield the table. A missing interval counts as a miss."""
    rows = []
    for key, (label, _) in run.choose(ROWS).items():
        table = pd.DataFrame([trial(key, index) for index in range(2 if run.quick else DATA_SETS)])
        rows.append(
            {
                "Data": label,
                "Wald": f"{100 * table['wald'].mean():.1f}",
                "Default": f"{100 * table['default'].mean():.1f}",
                "Width": f"{table['width'].median():.2f}",
                "Milliseconds": f"{1000 * table['seconds'].median():.0f}",
            }
        )
    yield markdown(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments, ROWS)


if __name__ == "__main__":
    main()
