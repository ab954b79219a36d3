"""The table of features. Each says how it alters the process, the model and the call of `fit`.

The plain case is the regression y ~ a + b * x. No pair of features has code of its own.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np

import clsebayes as cb

Term = Callable[[SimpleNamespace, SimpleNamespace], Any]
"""A function of the parameters and of one step of the process, in plain NumPy."""

ROWS, GROUPS, AHEAD = 192, 8, 2
DISPERSION, SPIKE = 25.0, 250.0


@dataclass(frozen=True, eq=False)
class Case:
    """One feature, or the union of several.

    Attributes
    ----------
    truth
        The true value of each parameter, under the name that a fit gives it.
    mean, variance
        The summands of the mean and the factors of the variance: each as the text of a formula,
        in which {y}, {e} and {mu} stand for one response's own series, and in NumPy.
    process
        What else the generator does. `process.Settings` has the choices.
    statement, wrappers, options
        The keywords of `Model.from_formula`, the parts of the model from the innermost, and the
        keywords of `fit`.
    instruments
        One for each parameter, if the fit is to use instruments.
    allowances
        What the manual says of this feature, and so what is asked of it. "inefficient" lets the
        errors exceed those of the exact likelihood, and "linearised" lets the estimates stray
        further from its. "robust" asks for a robust covariance, and "wild" lets a forecast allow
        for wild values. "alarm" is part of the name of checks that should fail, and "warning" part
        of one that is due.
    """

    truth: Mapping[str, float] = field(default_factory=dict)
    mean: Mapping[str, Term] = field(default_factory=dict)
    variance: Mapping[str, Term] = field(default_factory=dict)
    process: Mapping[str, Any] = field(default_factory=dict)
    statement: Mapping[str, Any] = field(default_factory=dict)
    wrappers: Mapping[str, Callable[[cb.Model], cb.Model]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    instruments: Mapping[str, str] = field(default_factory=dict)
    allowances: Mapping[str, Any] = field(default_factory=dict)

    def __or__(self, other: "Case") -> "Case":
        names = [each.name for each in fields(self)]
        return Case(*({**getattr(self, name), **getattr(other, name)} for name in names))

    def excludes(self, other: "Case") -> bool:
        """Say whether the two give one keyword different values, so that no call has both."""
        return any(other.options.get(key, value) != value for key, value in self.options.items())

    def model(self) -> cb.Model:
        """Return the model as a user would state it, with starts that are a fifth too low."""
        responses = ["y", "y2"][: self.process.get("responses", 1)]
        left, several = "sqrt({y})" if self.process.get("squared") else "{y}", len(responses) > 1

        def texts(text: str) -> list[str]:
            own = [(y, f"e_{y}", f"mu_{y}") if several else (y, "e", "mu") for y in responses]
            text = text.replace("{lag}", left.replace("{y}", "{y}[-1]"))
            return [text.format(y=y, e=e, mu=mu) for y, e, mu in own]

        start = {name: 0.8 * self.truth[name] for name in self.truth if name in _STATED}
        variance = texts(" * ".join(self.variance)) if self.variance else None
        formulas = texts(f"{left} ~ {' + '.join(self.mean)}")
        model = cb.Model.from_formula(formulas, start, variance=variance, **self.statement)
        if "cut" in start:
            cut = cb.Parameter("cut", candidates=lambda terms: np.arange(-1, 1.5, 0.5))
            model = replace(
                model, parameters=[cut if x.name == "cut" else x for x in model.parameters]
            )
        for wrap in self.wrappers.values():
            model = wrap(model)
        return model

    def keywords(self, model: cb.Model) -> dict[str, Any]:
        """Return the keywords of `fit`."""
        keywords = {"time": "t", **self.options}
        if "instruments" in keywords:
            lag = "sqrt(y[-1])" if self.process.get("squared") else "y[-1]"
            keywords["instruments"] = {
                name: self.instruments[name].format(lag=lag)
                for name in model.names
                if name in self.instruments
            }
        return keywords


def _of_counts(model: cb.Model) -> cb.Model:
    return replace(model, nonnegative=True, laws="poisson" if len(model.response) == 1 else ())


_STATED = {"a", "b", "c", "ar", "ma", "decay", "jump", "cut", "k", "arch"}

PLAIN = Case(
    {"a": 60, "b": 15},
    {"a": lambda p, s: p.a, "b * x": lambda p, s: s.slope * s.x},
    instruments={"a": "1", "b": "x"},
)
_LAG = Case({"ar": 0.5}, {"ar * {lag}": lambda p, s: p.ar * s.lag}, instruments={"ar": "{lag}"})
_GROUPS = Case(process={"groups": GROUPS}, options={"group": "id"})
_TWO = Case(process={"responses": 2})

FEATURES: dict[str, Case] = {
    # What the model's own functions do
    "lag": _LAG,
    "past error": Case(
        {"ma": 0.4},
        {"ma * {e}[-1]": lambda p, s: p.ma * s.error},
        instruments={"ma": "{lag} - 15 * x[-1]"},
    ),
    "state": Case(
        {"decay": 0.6},
        {"m": lambda p, s: s.state},
        statement={"states": {"m": "decay * m[-1] + 8 * u"}},
        instruments={"decay": "m[-1]"},
    ),
    "threshold": Case(
        {"jump": 25, "cut": 0.5},
        {"jump * (q > cut)": lambda p, s: p.jump * (s.q > p.cut)},
        instruments={"jump": "q > cut"},
    ),
    "variance by a column": Case(variance={"v": lambda p, s: s.v}),
    "variance by the mean": Case(variance={"({mu} / 60)**2": lambda p, s: (s.mu / 60) ** 2}),
    "variance parameter": Case({"k": 0.6}, variance={"exp(k * h)": lambda p, s: np.exp(p.k * s.h)}),
    "ARCH": Case(
        {"arch": 0.012},
        variance={"(1 + arch * {e}[-1]**2)": lambda p, s: 1 + p.arch * s.innovation**2},
        statement={"bounds": {"arch": (0, None)}},
    ),
    "counts": Case(
        variance={"{mu} / 60": lambda p, s: s.mu / 60},
        process={"whole": True},
        wrappers={"counts": _of_counts},
    ),
    "transform": Case(process={"squared": True}),
    "two responses": _TWO,
    "correlated": _TWO | Case(process={"correlation": 0.6}, statement={"correlated": True}),
    # Its parts
    "truncation": Case(
        process={"spike": SPIKE},
        wrappers={"truncated": lambda m: cb.models.truncated(m, 150, centre=lambda d: d.centre)},
        allowances={"wild": True},
    ),
    "AR errors": Case(
        {"rho1": 0.6},
        wrappers={"ar": cb.models.with_ar_errors},
        instruments={"rho1": "{lag} - 15 * x[-1]"},
    ),
    "product errors": Case(
        process={"products": True},
        wrappers={"products": cb.models.with_product_errors},
        allowances={"robust": True, "alarm": "variance", "warning": "With product errors"},
    ),
    "observation error": Case(
        {"observation_variance": 2.0, "process_dispersion": DISPERSION},
        wrappers={"noisy": lambda m: cb.models.with_observation_error(m, 2.0)},
    ),
    "state_space": _LAG
    | Case(
        {"observation_variance": 25.0, "process_dispersion": DISPERSION},
        wrappers={"filter": cb.models.state_space},
    ),
    # The options of the fit
    "clse": Case(options={"method": "clse"}, allowances={"inefficient": True}),
    "weights": Case(
        process={"weighted": True},
        options={"method": "clse", "weights": "w"},
        allowances={"inefficient": True},
    ),
    "two-step": Case(options={"method": "clse", "weights": "two-step"}),
    "divisor": Case(options={"divisor": "b * w"}, allowances={"inefficient": True}),
    "instruments": Case(options={"instruments": True}, allowances={"inefficient": True}),
    "fixed": Case({"c": 10}, {"c * z": lambda p, s: p.c * s.z}, options={"fixed": {"c": 10}}),
    "nuisance": Case(
        options={"nuisance": cb.Nuisance("b", "frozen", n0=18)}, allowances={"inefficient": True}
    ),
    "dispersion": Case(options={"dispersion": DISPERSION}),
    "window": Case(process={"window": 8}, options={"window": (8, 2 * ROWS)}),
    "group": _GROUPS,
    "by": Case({"b[p]": 15, "b[q]": 9}, options={"by": {"b": "level"}}),
    "random": _GROUPS | Case({"sd_a": 5}, options={"random": "a"}, allowances={"linearised": True}),
    "blank responses": Case(process={"blank": 0.15}),
    "absent rows": Case(process={"absent": 0.15}),
    "shuffled rows": Case(process={"shuffled": True}),
    "numba": Case(options={"backend": "numba"}),
}


def pairs() -> Iterator[tuple[str, ...]]:
    """Yield each feature alone, and then each pair that one call can state."""
    yield from combinations(FEATURES, 1)
    for first, second in combinations(FEATURES, 2):
        if not FEATURES[first].excludes(FEATURES[second]):
            yield first, second


def case_of(names: tuple[str, ...]) -> Case:
    """Return the plain case with these features."""
    case = PLAIN
    for name in names:
        case |= FEATURES[name]
    return case
