"""Coverage where sites or subjects differ, on data simulated in plain NumPy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import clsebayes as cb
from comparisons.common import SEED, Run, command, markdown

DATA_SETS = 1000
AGES = np.array([118, 484, 664, 1004, 1231, 1372, 1582])

AR = cb.Model.from_formula("y ~ c + slope * y[-1]", {"c": 0, "slope": 0})
CURVE = cb.Model.from_formula(
    "y ~ (Asym + effect * treated) / (1 + exp((xmid - age) / scal))",
    {"Asym": 200, "effect": 0, "xmid": 700, "scal": 350},
)
COUNTS = cb.Model.from_formula(
    "y ~ exp(a + effect * treated)", {"a": 1, "effect": 0}, variance="mu"
)


def _long(y: Any, **by_site: Any) -> pd.DataFrame:
    """Return values on (site, step) as a table."""
    columns = {"y": y, "site": np.arange(len(y))[:, None], **by_site}
    return pd.DataFrame({name: np.broadcast_to(x, y.shape).ravel() for name, x in columns.items()})


def branching(rng: Generator, spread: float) -> pd.DataFrame:
    """Draw 10 sites of 20 steps from 100, with Poisson offspring of a mean near 1.05."""
    means, y = rng.normal(1.05, spread, 10), [np.full(10, 100)]
    for _ in range(20):
        y.append(rng.poisson(means * y[-1]))
    return _long(np.transpose(y))


def autoregression(
    rng: Generator,
    spread: float = 0.1,
    sites: int = 10,
    steps: int = 20,
    slope: float = 0.5,
    settled: bool = True,
) -> pd.DataFrame:
    """Draw AR(1) sites, each from its own stationary distribution or all from the same value."""
    intercepts = rng.normal(1, spread, sites)
    first = intercepts / (1 - slope) + rng.normal(0, 0.2 / np.sqrt(1 - slope**2), sites)
    y = [first if settled else np.full(sites, 1 / (1 - slope))]
    for _ in range(steps):
        y.append(intercepts + slope * y[-1] + rng.normal(0, 0.2, sites))
    return _long(np.transpose(y))


def curves(rng: Generator, subjects: int = 20, wrong: bool = False) -> pd.DataFrame:
    """Draw logistic curves, of which half are treated to no effect.

    If `wrong`, the asymptotes are skewed, the midpoints vary too, and the noise is Student's t(3).
    """
    shape = (subjects, len(AGES))
    effects, middle, noise = rng.normal(size=(subjects, 1)), 723.0, rng.normal(size=shape)
    if wrong:
        effects, noise = rng.exponential(size=(subjects, 1)) - 1, rng.standard_t(3, shape) / 3**0.5
        middle = middle + 60 * rng.normal(size=(subjects, 1))
    y = (191 + 31.5 * effects) / (1 + np.exp((middle - AGES) / 344)) + 7.85 * noise
    return _long(y, age=AGES, treated=np.arange(subjects)[:, None] % 2)


def unequal_curves(rng: Generator) -> pd.DataFrame:
    """Draw curves of 20 subjects, of which five are treated, each seen at 2 to 7 of the ages."""
    data = curves(rng)
    seen = rng.permuted(np.arange(len(AGES)) < rng.integers(2, 8, (20, 1)), axis=1)
    return data.assign(treated=1 * (data["site"] < 5))[seen.ravel()]


def counts(rng: Generator) -> pd.DataFrame:
    """Draw four Poisson counts of 30 subjects whose log rates differ; treatment adds 0.3."""
    treated = np.arange(30)[:, None] % 2
    rates = np.exp(rng.normal(1.5, 0.5, (30, 1)) + 0.3 * treated)
    return _long(rng.poisson(rates, (30, 4)), treated=treated)


class Setting(NamedTuple):
    """A way to draw data, the parameter of interest with its value, and the one that varies."""

    label: str
    draw: Callable[[Generator], pd.DataFrame]
    model: Any
    name: str
    truth: float
    varies: str
    spread: float


def _branching(spread: float) -> Setting:
    label, model = f"Galton-Watson, sd of m {spread:g}", cb.models.GaltonWatson()
    return Setting(label, partial(branching, spread=spread), model, "m", 1.05, "m", spread / 1.05)


def _ar(label: str, **options: Any) -> Setting:
    slope, spread = options.get("slope", 0.5), options.get("spread", 0.1)
    return Setting(label, partial(autoregression, **options), AR, "slope", slope, "c", spread)


def _curves(label: str, **options: Any) -> Setting:
    return Setting(label, partial(curves, **options), CURVE, "effect", 0.0, "Asym", 31.5)


SETTINGS = {
    "branching-alike": _branching(0.0),
    "branching-0.02": _branching(0.02),
    "branching-0.05": _branching(0.05),
    "ar-alike": _ar("AR(1), equal intercepts", spread=0.0),
    "ar": _ar("AR(1), sd of intercepts 0.1"),
    "ar-same-start": _ar("The same, all from one value", settled=False),
    "ar-persistent": _ar("The same, slope 0.8", slope=0.8),
    "ar-short": _ar("The same, 100 sites of 5 steps", sites=100, steps=5),
    "curves": _curves("Logistic curves, 20 subjects"),
    "curves-few": _curves("The same, 6 subjects", subjects=6),
    "curves-wrong": _curves("20 subjects, wrong model", wrong=True),
    "counts": Setting("Counts, 30 subjects", counts, COUNTS, "effect", 0.3, "a", 0.5),
    "curves-unequal": Setting(
        "Curves, unequal groups", unequal_curves, CURVE, "effect", 0.0, "Asym", 31.5
    ),
}


def outcomes(setting: Setting, data: pd.DataFrame) -> dict[str, bool]:
    """Return whether each interval holds the truth, and whether the groups are said to differ."""

    def holds(limits: pd.DataFrame, name: str = setting.name, truth: float = setting.truth) -> bool:
        return bool(limits.loc[name, "lower"] <= truth <= limits.loc[name, "upper"])

    fit = partial(cb.fit, setting.model, data, group="site")
    common, random = fit(), fit(random=setting.varies)
    limits = random.conf_int()
    found = {
        "Said to differ": any("differ, most clearly" in each for each in common.notes),
        "Common": holds(common.conf_int()),
        "Cluster": holds(common.conf_int(cov="cluster")),
        "Random": holds(limits),
        "Its spread": holds(limits, f"sd_{setting.varies}", setting.spread),
    }
    if setting.model is AR:
        found["By site"] = holds(fit(by={"c": "site"}).conf_int())
    return found


def by_site(setting: Setting, data: pd.DataFrame) -> dict[str, bool]:
    """Return whether the grid interval holds the slope, with an intercept for each site."""
    fit = cb.fit(setting.model, data, group="site", by={setting.varies: "site"})
    seed = int(np.abs(data["y"].to_numpy()).sum() * 1e6)
    limits = fit.derive(setting.name, kind="grid", replicates=199, seed=seed).iloc[0]
    return {"By site, grid": bool(limits["lower"] <= setting.truth <= limits["upper"])}


ROWS = {key: (key, outcomes, DATA_SETS) for key in SETTINGS}
ROWS["ar-grid"] = ("ar", by_site, DATA_SETS // 2)


def report(run: Run) -> Iterator[str]:
    """Yield the table. A fit that does not converge has no interval, and counts as a miss."""
    rows: dict[str, dict[str, str]] = {}
    for key, measure, count in run.choose(ROWS).values():
        setting, rng = SETTINGS[key], np.random.default_rng([SEED, list(SETTINGS).index(key)])
        with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
            found = [measure(setting, setting.draw(rng)) for _ in range(2 if run.quick else count)]
        shares = (100 * pd.DataFrame(found).mean()).map("{:.1f}".format)
        rows.setdefault(key, {"Data": setting.label}).update(shares)
    yield markdown(list(rows.values()))


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments, ROWS)


if __name__ == "__main__":
    main()
