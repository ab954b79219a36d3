"""Coverage for processes seen through noise or under-reporting, simulated in plain NumPy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import clsebayes as cb
from clsebayes.data.series.observations import Observations
from clsebayes.data.time.index import TimeIndex
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.estimation.problem import pose
from clsebayes.estimation.specification import Specification
from clsebayes.inference.profiles import invert
from clsebayes.inference.wald import critical_value
from comparisons.common import SEED, Run, command, markdown

BURN_IN = 100
AR = cb.models.ARMAX(1, 0)
GOMPERTZ = cb.Model.from_formula("log(y) ~ a + b * log(y[-1])", {"a": 1, "b": 0.5})
RICKER = cb.Model.from_formula(
    "log(y) ~ log(y[-1]) + r * (1 - y[-1] / K)", start={"r": 0.5, "K": 400}, bounds={"K": (0, None)}
)

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
"""Gives series on (data set, time)."""


def normal(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Return normal shocks of variance 1."""
    return rng.normal(size=shape)


def heavy(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Return t(4) shocks of variance 1."""
    return rng.standard_t(4, shape) / np.sqrt(2)


def run_on(step: Callable[[np.ndarray], np.ndarray], first: float, shape: Any) -> np.ndarray:
    """Return the values that `step` leads to, after a burn-in."""
    values = [np.full(shape[0], first)]
    for _ in range(BURN_IN + shape[1]):
        values.append(step(values[-1]))
    return np.column_stack(values[-shape[1] :])


def noisy_ar(ratio: float, shocks: Draw = normal, serial: float = 0.0) -> Draw:
    """Return an AR(1) about 10, with noise of `ratio` times the variance of its shocks."""

    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        def process(slope: float, sd: float) -> np.ndarray:
            return run_on(lambda x: slope * x + sd * shocks(rng, (len(x), 1))[:, 0], 0.0, shape)

        return 10 + process(0.7, 0.2) + process(serial, 0.2 * np.sqrt(ratio * (1 - serial**2)))

    return draw


def noisy_ricker(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Return a Ricker population, with equal errors of process and of observation in its log."""
    sizes = run_on(lambda x: x * np.exp(rng.normal(0.3 * (1 - x / 500), 0.2)), 500.0, shape)
    return sizes * np.exp(rng.normal(0, 0.2, shape))


def half_seen(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Return an INAR(1) of which each case is seen with probability 0.5."""
    cases = run_on(lambda x: rng.binomial(x, 0.7) + rng.poisson(6, len(x)), 20, shape)
    return rng.binomial(cases, 0.5).astype(float)


class Setting(NamedTuple):
    """The data, the model of the process, the parameter that is judged, and what is known."""

    draw: Draw
    n: int
    model: cb.Model = AR
    name: str = "ar1"
    truth: float = 0.7
    known: tuple[tuple[str, float], ...] = ()


REPORTED = (half_seen, 200, cb.models.INAR(1), "alpha1", 0.7)
SETTINGS = {
    "half-noise-100": Setting(noisy_ar(0.5), 100),
    "equal-noise-100": Setting(noisy_ar(1), 100),
    "ricker": Setting(noisy_ricker, 100, RICKER, "r", 0.3),
    "under-reported": Setting(*REPORTED),
    "known-reporting": Setting(*REPORTED, (("reporting", 0.5), ("observation_variance", 0))),
    "half-noise-30": Setting(noisy_ar(0.5), 30),
    "equal-noise-30": Setting(noisy_ar(1), 30),
    "known-noise-30": Setting(noisy_ar(1), 30, known=(("observation_variance", 0.04),)),
    "no-noise": Setting(noisy_ar(0), 100),
    "heavy-tails": Setting(noisy_ar(1, heavy), 100),
    "serial-noise": Setting(noisy_ar(1, serial=0.3), 100),
    "noise-understated": Setting(noisy_ar(1), 100, known=(("observation_variance", 0.02),)),
}


def simulate(setting: Setting, count: int) -> np.ndarray:
    """Return the data sets."""
    return setting.draw(np.random.default_rng([SEED, setting.n]), (count, setting.n))


def intervals(model: cb.Model, data: np.ndarray, name: str, backend: str) -> dict[str, np.ndarray]:
    """Return the limits of `Fit.conf_int` by kind, with all the data sets worked on at once."""
    count, n = data.shape
    observations = Observations(
        columns={"y": data},
        time=TimeIndex.of_rows(n),
        sources={"y": "y"},
        describe=str,
    )
    problem = pose(
        model, observations, choose_estimator(model, "qle", Specification(backend=backend))
    )
    found, index = estimate(problem, search=True), model.names.index(name)
    known = found.precision
    critical = critical_value(0.95, known.degrees_of_freedom("model"))
    half = critical * np.sqrt(known.covariance("model")[:, index, index])
    half[found.status > 0] = np.nan
    ends = {"Wald": found.point[name] + np.outer(half, (-1, 1))}
    if problem.gaussian:
        each = model.parameters[index]
        test = found.criterion.hurried(80).test(found.point, known, name, "model")
        limits = invert(test, found.point, each, half / critical, critical, nested=True)
        ends["profile"] = np.array([x[:2] for x in limits]) + 0 * half.reshape(count, 1)
    return ends


def measure(label: str, setting: Setting, count: int, backend: str) -> dict[str, Any]:
    """Return the coverage of each interval, with a failure as a miss."""
    data, filtered = (
        simulate(setting, count),
        cb.models.state_space(setting.model, **dict(setting.known)),
    )
    with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
        plain = intervals(setting.model, data, setting.name, "numpy")["Wald"]
        ends = intervals(filtered, data, setting.name, backend)

    def covered(limits: np.ndarray) -> str:
        inside = (limits[:, 0] <= setting.truth) & (setting.truth <= limits[:, 1])
        return f"{100 * inside.mean():.1f}"

    return {
        "Data": label,
        "n": setting.n,
        "No filter": covered(plain),
        "Wald": covered(ends["Wald"]),
        "Profile": covered(ends["profile"]),
        "Width": f"{np.nanmedian(np.diff(ends['profile'])):.2f}",
        "Failed": int(np.isnan(ends["profile"]).any(axis=1).sum()),
    }


def sound_posteriors(count: int) -> int:
    """Return how many Gompertz posteriors pass the diagnostics at default settings."""
    model = cb.models.state_space(GOMPERTZ)
    with warnings.catch_warnings(action="ignore", category=cb.ClseBayesWarning):
        fits = [cb.fit(model, np.exp(x)) for x in simulate(SETTINGS["equal-noise-100"], count)]
        return sum(cb.diagnose(cb.sample(x, seed=SEED, groups=())).sound for x in fits)


def report(run: Run) -> Iterator[str]:
    """Yield the table, and how the posteriors fare."""
    count, backend = (3, "numpy") if run.quick else (1000, "numba")
    yield markdown([measure(*each, count, backend) for each in run.choose(SETTINGS).items()])
    if run.posteriors and not run.quick:
        yield f"{sound_posteriors(20)} of 20 Gompertz posteriors pass the diagnostics."


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study."""
    command(report, __doc__, arguments, SETTINGS)


if __name__ == "__main__":
    main()
