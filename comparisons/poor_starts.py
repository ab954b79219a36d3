"""How often a fit finds the optimum from starts of all ones, and how often a good one is doubted.

The data are simulated in plain NumPy. The optimum is what SciPy reaches from the generating values.
"""

import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import clsebayes as cb
from comparisons.common import SEED, Run, command, markdown

PARTS = ("nist", "curves", "unseen")


class Curve(NamedTuple):
    """A formula, and its values from the units of x and y and a uniform draw ``u(low, high)``."""

    formula: str
    truth: Callable[[float, float, Callable[[float, float], float]], dict[str, float]]
    design: str = "even"


# fmt: off
CURVES = {
    "Decay to a floor": Curve(
        "a*exp(-x/b) + c", lambda X, Y, u: {"a": Y, "b": X * u(.1, .5), "c": Y * u(0, 1)}),
    "Michaelis-Menten": Curve("v*x/(k + x)", lambda X, Y, u: {"v": Y, "k": X * u(.03, .5)}),
    "Dose-response": Curve(
        "lo + (hi - lo)/(1 + (ec/x)**h)",
        lambda X, Y, u: {"lo": Y * u(0, .3), "hi": Y, "ec": X * 10**u(-2.5, -1), "h": u(.7, 2.5)},
        "logarithmic"),
    "Logistic": Curve(
        "a/(1 + exp(-r*(x - m)))",
        lambda X, Y, u: {"a": Y, "r": u(6, 20) / X, "m": X * u(.3, .7)}),
    "Gompertz": Curve(
        "a*exp(-b*exp(-c*x))", lambda X, Y, u: {"a": Y, "b": u(3, 12), "c": u(4, 9) / X}),
    "Power law": Curve(
        "a*x**b + c", lambda X, Y, u: {"b": (b := u(1.3, 3)), "a": Y / X**b, "c": Y * u(0, 1)}),
    "Breakpoint": Curve(
        "a + b*x + c*maximum(x - k, 0)",
        lambda X, Y, u: {"a": Y, "b": Y / X, "c": -u(1.5, 4) * Y / X, "k": X * u(.25, .75)}),
    "Sinusoid": Curve(
        "m + a*sin(w*x + f)",
        lambda X, Y, u: {"m": Y * u(0, 3), "a": Y, "w": u(8, 35) / X, "f": u(-3, 3)}),
    "Two exponentials": Curve(
        "a*exp(-b*x) + c*exp(-f*x)",
        lambda X, Y, u: {"a": Y * u(1, 3), "b": u(12, 25) / X, "c": Y, "f": u(.5, 2) / X}),
    "Peak": Curve(
        "c + a*exp(-(x - m)**2/(2*s**2))",
        lambda X, Y, u: {"c": Y * u(0, 1), "a": Y, "m": X * u(.2, .8), "s": X * u(.04, .15)}),
    "Logistic in years": Curve(
        "k*expit(a + b*x)",
        lambda X, Y, u: {"k": Y, "b": (b := u(.2, .6)), "a": -b * u(2000, 2012)}, "years"),
    "Weibull growth": Curve(
        "a - b*exp(-(x/s)**k)",
        lambda X, Y, u: {"a": Y, "b": Y * u(.5, 1), "s": X * u(.25, .5), "k": u(1.5, 4)}),
    "Von Bertalanffy": Curve(
        "l*(1 - exp(-k*(x - t0)))",
        lambda X, Y, u: {"l": Y, "k": u(2, 6) / X, "t0": -X * u(0, .1)}),
    "Oral dose": Curve(
        "d*ka/(ka - ke)*(exp(-ke*x) - exp(-ka*x))",
        lambda X, Y, u: {"d": Y, "ka": u(10, 25) / X, "ke": u(1.5, 4) / X}),
    "Substrate inhibition": Curve(
        "v*x/(k + x + x**2/ki)",
        lambda X, Y, u: {"v": Y, "k": X * u(.005, .03), "ki": X * u(.1, .4)}, "logarithmic"),
    "Log-logistic": Curve(
        "c + (d - c)/(1 + exp(b*(log(x) - log(g))))",
        lambda X, Y, u: {"c": Y * u(0, .3), "d": Y, "b": u(.8, 3), "g": X * 10**u(-2.5, -1)},
        "logarithmic"),
    "Damped wave": Curve(
        "a*exp(-k*x)*cos(2*pi*x/p + f)",
        lambda X, Y, u: {"a": Y, "k": u(1, 3) / X, "p": X * u(.18, .5), "f": u(-3, 3)}),
    "Lorentz peak on a slope": Curve(
        "a/(1 + ((x - m)/w)**2) + b + c*x",
        lambda X, Y, u: {"a": Y, "m": X * u(.2, .8), "w": X * u(.04, .12), "b": Y, "c": Y / X}),
    "Rise to a plateau": Curve(
        "a + b*minimum(x, k)", lambda X, Y, u: {"a": Y * u(0, 1), "b": Y / X, "k": X * u(.3, .7)}),
    "Two steps": Curve(
        "a*expit((x - m)/s) + b*expit((x - n)/t)",
        lambda X, Y, u: {"a": Y, "m": X * u(.2, .35), "s": X * u(.03, .05),
                         "b": Y * u(.5, 2), "n": X * u(.65, .8), "t": X * u(.03, .05)}),
    "Decay in timestamps": Curve(
        "c + a*exp(-(x - 1.7e9)/s)",
        lambda X, Y, u: {"c": Y * u(0, 1), "a": Y, "s": 86400 * u(3, 12)}, "timestamps"),
}
# These had no part in the design or the tuning of the search.
UNSEEN = {
    "Richards": Curve(
        "a/(1 + exp(-r*(x - m)))**v",
        lambda X, Y, u: {"a": Y, "r": u(8, 16) / X, "m": X * u(.3, .5), "v": u(.5, 2)}),
    "Gompertz with a lag": Curve(
        "a*exp(-exp(r*2.71828/a*(g - x) + 1))",
        lambda X, Y, u: {"a": Y, "r": u(2, 5) * Y / X, "g": X * u(.1, .35)}),
    "Dose-response in log10": Curve(
        "lo + (hi - lo)/(1 + 10**((g - log10(x))*h))",
        lambda X, Y, u: {"lo": Y * u(0, .3), "hi": Y, "g": np.log10(X) - u(1, 2.5), "h": -u(.7, 2)},
        "logarithmic"),
    "Two binding sites": Curve(
        "a*x/(k + x) + b*x/(g + x)",
        lambda X, Y, u: {"a": Y, "k": X * u(.0005, .002), "b": Y * u(1, 2), "g": X * u(.05, .2)},
        "logarithmic"),
    "Power law with a cutoff": Curve(
        "a*x**b*exp(-x/s)",
        lambda X, Y, u: {"b": (b := u(.5, 2.5)), "a": Y / X**b, "s": X * u(.1, .3)}),
    "Log-normal peak": Curve(
        "a*exp(-log(x/m)**2/(2*s**2))",
        lambda X, Y, u: {"a": Y, "m": X * 10**u(-3, -1), "s": u(.5, 1.2)}, "logarithmic"),
    "Delayed decay": Curve(
        "c + a*exp(-k*maximum(x - g, 0))",
        lambda X, Y, u: {"c": Y * u(0, 1), "a": Y, "k": u(5, 12) / X, "g": X * u(.2, .5)}),
    "Two breakpoints": Curve(
        "a + b*maximum(x - k, 0) + c*maximum(x - g, 0)",
        lambda X, Y, u: {"a": Y, "b": Y / X, "k": X * u(.2, .4), "c": -u(1.5, 3) * Y / X,
                         "g": X * u(.6, .8)}),
}
# fmt: on

_NUMPY = {**vars(np), "expit": lambda z: 1 / (1 + np.exp(-z))}


class Outcome(NamedTuple):
    """What one fit did."""

    found: bool
    silent: bool
    searched: bool
    seconds: float


@np.errstate(all="ignore")
def simulate(curve: Curve, rng: np.random.Generator) -> tuple[Any, dict[str, float], float]:
    """Return a data set in random units, its generating values, and the least sum of squares."""
    unit, size = 10 ** rng.uniform(-3, 4, 2)
    count = int(rng.choice([15, 30, 100]))
    x = {
        "even": unit * np.linspace(0.02, 1, count),
        "logarithmic": unit * np.geomspace(1e-4, 1, count),
        "years": np.linspace(1990, 2022, count),
        "timestamps": 1.7e9 + 86400 * np.linspace(0, 30, count),
    }[curve.design]
    truth = curve.truth(unit, size, rng.uniform)
    code, values = compile(curve.formula, "curve", "eval"), np.array(list(truth.values()))

    def mean(factors: Any) -> Any:
        return eval(code, _NUMPY, {"x": x, **dict(zip(truth, factors * values, strict=True))})

    noise = np.ptp(mean(1.0)) * rng.choice([0.01, 0.03, 0.06])
    y = mean(1.0) + noise * rng.normal(size=count)
    best = least_squares(lambda factors: (y - mean(factors)) / noise, np.ones(len(values)))
    return {"x": x, "y": y}, truth, 2 * best.cost * noise**2


def attempt(formula: str, data: Any, start: dict[str, float], least: float) -> Outcome:
    """Fit from `start`. A miss is silent if it is called converged with no word of the start."""
    model, began = cb.Model.from_formula(formula, start), process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = cb.fit(model, data)
        except cb.ClseBayesError:
            return Outcome(False, False, True, process_time() - began)
    seconds = process_time() - began
    with np.errstate(all="ignore"):
        errors = eval(f"{formula.replace('~', '- (')})", _NUMPY, {**data, **fit.params})
    # The certified sum of Lanczos1 is at the rounding error of its data.
    found = fit.converged and errors @ errors <= least * (1 + 1e-4) + 1e-22
    warned = not fit.converged or any("start" in str(each.message) for each in caught)
    searched = any("other start" in note for note in fit.notes)
    return Outcome(bool(found), not (found or warned), searched, seconds)


def nist(folder: Path) -> Iterator[tuple[str, Outcome]]:
    """Yield the outcome of each NIST problem from starts of all ones."""
    for name, problem in json.loads((folder / "certified.json").read_text()).items():
        formula = f"{problem['response']} ~ {problem['formula']}"
        ones = dict.fromkeys(problem["parameters"], 1.0)
        yield name, attempt(formula, pd.read_csv(folder / f"{name}.csv"), ones, problem["rss"])


def curve_rows(curves: dict[str, Curve], count: int) -> Iterator[dict[str, Any]]:
    """Yield a row for each curve, over `count` data sets."""
    for name, curve in curves.items():
        rng, poor, good = np.random.default_rng([SEED, *name.encode()]), [], []
        for _ in range(count):
            data, truth, least = simulate(curve, rng)
            poor.append(attempt(f"y ~ {curve.formula}", data, dict.fromkeys(truth, 1.0), least))
            good.append(attempt(f"y ~ {curve.formula}", data, truth, least))
        yield {
            "Curve": name,
            "Data sets": count,
            "Optimum from ones": sum(each.found for each in poor),
            "Silent misses": sum(each.silent for each in poor),
            "Searched from the truth": sum(each.searched for each in good),
            "Median ms from ones": f"{1e3 * np.median([each.seconds for each in poor]):.0f}",
        }


def report(run: Run) -> Iterator[str]:
    """Yield a table for each part. The NIST problems need the folder of reference data."""
    parts, folder = run.only or PARTS, os.environ.get("CLSEBAYES_REFERENCE_DATA")
    if "nist" in parts and folder and not run.quick:
        yield markdown(
            [
                {
                    "Problem": name,
                    "Optimum": each.found,
                    "Silent miss": each.silent,
                    "Searched": each.searched,
                    "Seconds": f"{each.seconds:.2f}",
                }
                for name, each in nist(Path(folder) / "nist")
            ]
        )
    for part, curves in (("curves", CURVES), ("unseen", UNSEEN)):
        if part in parts:
            yield markdown(list(curve_rows(curves, 1 if run.quick else 60)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables."""
    command(report, __doc__, arguments, PARTS)


if __name__ == "__main__":
    main()
