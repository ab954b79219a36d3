"""Coverage where sites or subjects differ, on data simulated in plain NumPy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import signal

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
LINE = "a + b * x + effect * treated"
START = dict.fromkeys(["a", "b", "effect"], 0)
PANELS = {
    "binary": cb.Model.from_formula(f"y ~ logistic({LINE})", START, variance="mu * (1 - mu)"),
    "counts": cb.Model.from_formula(f"y ~ exp({LINE})", START, variance="mu"),
    "ar": cb.models.with_ar_errors(cb.Model.from_formula(f"y ~ {LINE}", START)),
}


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


def panel(
    rng: Generator, kind: str, subjects: int, visits: int, spread: float, wrong: bool = False
) -> pd.DataFrame:
    """Draw a response with a random intercept, a covariate and a treatment, each with effect 0.5.

    If `wrong`, the intercepts are skewed, and counts are overdispersed.
    """
    x, treated = rng.normal(size=(subjects, visits)), np.arange(subjects)[:, None] % 2
    effects = rng.exponential(size=(subjects, 1)) - 1 if wrong else rng.normal(size=(subjects, 1))
    level = spread * effects + (x + treated) / 2
    if kind == "binary":
        y = 1 * (rng.logistic(level) > 0)
    elif kind == "counts":
        y = rng.poisson(np.exp(level) * (rng.gamma(4, 1 / 4, x.shape) if wrong else 1))
    else:
        errors = rng.normal(size=x.shape) / np.append(0.75**0.5, np.ones(visits - 1))
        y = level + signal.lfilter([1], [1, -0.5], errors)
    return _long(y, x=x, treated=treated)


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
        "Common": holds(common.conf_int(kind="wald")),
        "Cluster": holds(common.conf_int(cov="cluster")),
        "Random": holds(limits),
        "Its spread": holds(limits, f"sd_{setting.varies}", setting.spread),
    }
    if setting.model is AR:
        found["By site"] = holds(fit(by={"c": "site"}).conf_int(kind="wald"))
    return found


def by_site(setting: Setting, data: pd.DataFrame) -> dict[str, bool]:
    """Return whether the grid interval holds the slope, with an intercept for each site."""
    fit = cb.fit(setting.model, data, group="site", by={setting.varies: "site"})
    seed = int(np.abs(data["y"].to_numpy()).sum() * 1e6)
    limits = fit.derive(setting.name, kind="grid", replicates=199, seed=seed).iloc[0]
    return {"By site, grid": bool(limits["lower"] <= setting.truth <= limits["upper"])}


def _panel(
    label: str, kind: str, subjects: int, visits: int, spread: float, **options: Any
) -> Setting:
    draw = partial(panel, kind=kind, subjects=subjects, visits=visits, spread=spread, **options)
    return Setting(label, draw, PANELS[kind], "effect", 0.5, "a", spread)


SHORT = {
    "binary-2": _panel("Binary, 100 by 2, sd 2", "binary", 100, 2, 2.0),
    "binary-3": _panel("Binary, 100 by 3, sd 1", "binary", 100, 3, 1.0),
    "binary-5": _panel("Binary, 50 by 5, sd 2", "binary", 50, 5, 2.0),
    "binary-wrong": _panel("The same, skewed effects", "binary", 50, 5, 2.0, wrong=True),
    "counts-1": _panel("Counts, 200 by 1, sd 0.8", "counts", 200, 1, 0.8),
    "counts-2": _panel("Counts, 100 by 2, sd 0.8", "counts", 100, 2, 0.8),
    "counts-wrong": _panel("The same, skewed and overdispersed", "counts", 100, 2, 0.8, wrong=True),
    "ar-errors": _panel("AR(1) errors, 30 by 8, sd 2", "ar", 30, 8, 2.0),
    **{
        f"lag-{sites}": _ar(f"AR(1), {sites} sites of 14 steps", sites=sites, steps=14, spread=0.4)
        for sites in (3, 4, 6, 10, 30)
    },
}


def of_every_parameter(setting: Setting, data: pd.DataFrame) -> dict[str, bool]:
    """Return whether the intervals of a fit with random effects hold each kind of parameter."""
    truth = {"a": 0.0, "c": 1.0, "b": 0.5, "slope": 0.5, "effect": 0.5, "rho1": 0.5}
    titles = {"a": "Intercept", "c": "Intercept", "b": "Slope", "slope": "Slope"}
    titles |= {"effect": "Treatment", "rho1": "AR errors", f"sd_{setting.varies}": "Spread"}
    fit = cb.fit(setting.model, data, group="site", random=setting.varies)
    held = {
        titles[name]: bool(lower <= truth.get(name, setting.spread) <= upper)
        for name, lower, upper in fit.conf_int().itertuples()
    }
    return held | {"Alarms": fit.converged and (fit.checks().table["verdict"] == "fails").any()}


ROWS = {key: (key, outcomes, DATA_SETS) for key in SETTINGS}
ROWS["ar-grid"] = ("ar", by_site, DATA_SETS // 2)
ROWS |= {key: (key, of_every_parameter, DATA_SETS // 2) for key in SHORT}


def report(run: Run) -> Iterator[str]:
    """Yield the tables. A fit that does not converge has no interval, and counts as a miss."""
    rows: dict[str, dict[str, str]] = {}
    every = SETTINGS | SHORT
    for key, measure, count in run.choose(ROWS).values():
        setting, rng = every[key], np.random.default_rng([SEED, list(every).index(key)])
        with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
            found = [measure(setting, setting.draw(rng)) for _ in range(2 if run.quick else count)]
        shares = (100 * pd.DataFrame(found).mean()).map("{:.1f}".format)
        rows.setdefault(key, {"Data": setting.label}).update(shares)
    for settings in (SETTINGS, SHORT):
        if table := [row for key, row in rows.items() if key in settings]:
            yield markdown(table)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments, ROWS)


if __name__ == "__main__":
    main()
