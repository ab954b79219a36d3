"""The built-in models by their names on the command line and in study files, with an example."""

import ast
import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from clsebayes import limits, models
from clsebayes.errors import LimitError, OptionError, check_choice, suggestion
from clsebayes.models.model import Model


@dataclass(frozen=True)
class Entry:
    """A built-in model, a line about it, and a setting in which its intervals are validated.

    `build` gives the model of the setting when called with no arguments, and receives those that
    follow the name, as in "inar(2)".
    """

    build: Callable[..., Model]
    about: str
    truth: Mapping[str, float]
    n: int
    initial: Any = None
    covariates: Mapping[str, Any] | None = None

    def simulate(self, **options: Any) -> Any:
        """Simulate the example; `options` are passed to `Model.simulate`."""
        setting = {"n": self.n, "initial": self.initial, "covariates": self.covariates}
        return self.build().simulate(self.truth, **(setting | options))


def _size_dependent(m: str = "1 + c / sqrt(N)", start: Any = ("c",), *, beta: float = 0) -> Model:
    """Take the names of the parameters, each started at 1, since a name cannot carry a mapping."""
    names = [start] if isinstance(start, str) else start
    return models.SizeDependent(m, dict.fromkeys(names, 1), beta=beta)


def _renewal(weights: Any = (0.2, 0.5, 0.3), r: str = "constant", **options: Any) -> Model:
    """Take the weights of the lags from 1 in a list, since a name cannot carry a mapping."""
    return models.Renewal(dict(enumerate(weights, 1)), r, **options)


_INGARCH = {"intercept": 2, "alpha1": 0.4, "beta1": 0.3}
_GARCH = {"omega": 0.2, "alpha1": 0.3, "beta1": 0.5}
_ARMA = {"intercept": 1, "ar1": 0.5, "ma1": 0.3}
_SETAR = {"low_intercept": 1.5, "low_ar1": 0.5}
_SETAR |= {"high_intercept": -1.5, "high_ar1": 0.3, "threshold": 0}
_TARMA = {"low_intercept": 2, "low_ar1": 0.5, "low_ma1": 0.4}
_TARMA |= {"high_intercept": -2, "high_ar1": 0.3, "high_ma1": -0.3, "threshold": 0}
_VAR = {"y1_intercept": 1, "y1_ar1_y1": 0.5, "y1_ar1_y2": 0.2}
_VAR |= {"y2_intercept": -1, "y2_ar1_y1": -0.3, "y2_ar1_y2": 0.4}

CATALOGUE: dict[str, Entry] = {
    "galton-watson": Entry(models.GaltonWatson, "branching process", {"m": 1.5}, n=20, initial=20),
    "galton-watson-immigration": Entry(
        partial(models.GaltonWatson, immigration=True),
        "branching process with Poisson arrivals",
        {"m": 0.7, "immigration": 3},
        n=100,
        initial=10,
    ),
    "galton-watson-conditioned": Entry(
        partial(models.GaltonWatson, conditioned=True),
        "branching process given that it has not died out",
        {"m": 0.8},
        n=50,
        initial=3,
    ),
    "multitype-galton-watson": Entry(
        models.MultitypeGaltonWatson,
        "branching process with several types",
        {"m_1_1": 0.3, "m_1_2": 0.8, "m_2_1": 0.9, "m_2_2": 0.2},
        n=10,
        initial=[100, 10],
    ),
    "size-dependent": Entry(
        _size_dependent, "branching process with any offspring mean m(N)", {"c": 2}, 20, 20
    ),
    "beverton-holt": Entry(
        models.BevertonHolt, "growth that levels off at a capacity", {"r": 1.5, "K": 500}, 20, 20
    ),
    "ricker": Entry(
        models.Ricker, "growth that may overshoot a capacity", {"r": 0.5, "K": 500}, 20, 20
    ),
    "inar": Entry(
        models.INAR,
        "counts that survive by thinning, with arrivals",
        {"intercept": 2, "alpha1": 0.5},
        50,
    ),
    "ingarch": Entry(
        models.INGARCH, "Poisson counts with a mean linear in past counts and means", _INGARCH, 800
    ),
    "ingarch-negative-binomial": Entry(
        partial(models.INGARCH, law="negative-binomial"),
        "overdispersed counts with a mean linear in past counts and means",
        _INGARCH | {"overdispersion": 0.1},
        n=500,
    ),
    "renewal": Entry(
        _renewal, "epidemic with a serial interval, by lag from 1", {"R": 1.2}, n=40, initial=15
    ),
    "pcr-m1": Entry(
        lambda: models.PCR("M1"), "PCR with Michaelis-Menten saturation", {"K": 1e4}, 40, 100
    ),
    "pcr-m2": Entry(
        lambda: models.PCR("M2"),
        "PCR with exponential loss of efficiency past a threshold",
        {"K": 1e6, "C": 0.2, "S": 1e5},
        n=40,
        initial=100,
    ),
    "pcr-m3": Entry(
        lambda: models.PCR("M3"),
        "PCR with power-law loss of efficiency past a threshold",
        {"K": 1e8, "S": 1e6, "alpha": 0.3},
        n=45,
        initial=100,
    ),
    "arch": Entry(
        models.ARCH,
        "returns whose variance follows their past squares",
        {"omega": 0.6, "alpha1": 0.4},
        800,
    ),
    "garch": Entry(
        models.GARCH,
        "returns whose variance follows their past squares and its own past",
        _GARCH,
        1500,
    ),
    "garch-constant-mean": Entry(
        partial(models.GARCH, mean="constant"),
        "GARCH around a constant mean",
        {"mu": 0.1} | _GARCH,
        1500,
    ),
    "armax": Entry(
        models.ARMAX,
        "autoregression with a moving average, and covariates if they are named",
        _ARMA,
        400,
    ),
    "armax-input": Entry(
        partial(models.ARMAX, covariates={"x": 1}),
        "ARMAX driven by the present and last value of a column x",
        _ARMA | {"x": 1, "x_lag1": -0.4},
        n=500,
        covariates={"x": lambda rng, rows: rng.normal(size=rows).cumsum()},
    ),
    "setar": Entry(
        models.SETAR, "autoregression with two regimes and a searched threshold", _SETAR, 100, 1
    ),
    "tarma": Entry(models.TARMA, "ARMA with two regimes and a searched threshold", _TARMA, 400, 1),
    "bilinear": Entry(
        models.Bilinear,
        "autoregression in which past values multiply past errors",
        {"intercept": 0.5, "ar1": 0.3, "bilinear1_1": 0.2},
        n=300,
    ),
    "var": Entry(models.VAR, "vector autoregression with correlated errors", _VAR, 100),
    "regression": Entry(
        models.Regression,
        "curve in a column x, with equal variances unless variance_power is given",
        {"scale": 10, "rate": 0.7},
        n=20,
        covariates={"x": lambda rng, rows: rng.uniform(0, 3, rows)},
    ),
    "regression-product-errors": Entry(
        lambda curve="exponential", covariate="x": models.with_product_errors(
            models.Regression(curve, covariate)
        ),
        "curve in a column x, with the dependent errors eps[-1] eps",
        {"scale": 10, "rate": 0.7},
        n=100,
        covariates={"x": lambda rng, rows: rng.uniform(0, 3, rows)},
    ),
    "regression-observation-error": Entry(
        lambda curve="exponential", covariate="x": models.with_observation_error(
            models.Regression(curve, covariate, variance_power=2)
        ),
        "curve in a column x, with errors in proportion to the mean and errors of observation",
        {"scale": 2, "rate": 1, "process_dispersion": 0.01, "observation_variance": 1},
        n=1000,
        covariates={"x": lambda rng, rows: rng.uniform(0, 4, rows)},
    ),
    "galton-watson-observation-error": Entry(
        lambda variance=25: models.with_observation_error(models.GaltonWatson(), variance),
        "branching process counted with errors of known variance, 25 unless it is given",
        {"m": 1.05, "process_dispersion": 1.05},
        n=300,
        initial=200,
    ),
    "regression-truncated": Entry(
        lambda limit=30, covariate="x": models.truncated(
            models.ARMAX(0, 0, covariates=covariate), limit
        ),
        "straight line in a column x, with errors of infinite variance, cut at limit=30",
        {"intercept": 0.5, "x": 1},
        n=100,
        covariates={"x": lambda rng, rows: rng.normal(size=rows)},
    ),
}


_FILTERING = ("observation_variance", "reporting", "first_state")
WRAPPING = ("ar_errors", "state_space", *_FILTERING)
"""The options that any model takes, in a name, a study file or a command."""

_WORD = re.compile(r""""[^"]*"|'[^']*'|[\w.+-]+""")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_EXAMPLE = "'garch(2, 1)' or 'galton-watson(offspring=geometric)', and quote an expression"


class Call(NamedTuple):
    """A name, and the values given with it by position and by keyword."""

    name: str
    arguments: list[Any]
    options: dict[str, Any]

    def apply(self, function: Callable[..., Any]) -> Any:
        """Call `function` with the values, or say why they do not suit it."""
        signature = inspect.signature(function)
        known = {name.casefold(): name for name in signature.parameters}
        options = {known.get(name, name): value for name, value in self.options.items()}
        if all(each.kind is not each.VAR_KEYWORD for each in signature.parameters.values()):
            for name in options:
                check_choice(f"argument of {self.name}:", name, known.values())
        try:
            signature.bind(*self.arguments, **options)
            return function(*self.arguments, **options)
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"{self.name} cannot take these arguments: {error}. "
                f"It takes {', '.join(known.values()) or 'none'}."
            ) from error


def read_call(text: str, what: str = "model", example: str = _EXAMPLE) -> Call:
    """Read a name and any arguments: numbers, words, quoted text and lists of those.

    Python's grammar finds their places, and nothing is evaluated. Keywords come in lower case.
    """
    if not isinstance(text, str):
        raise OptionError(f"A {what}'s name must be text, but it is {text!r:.80}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise LimitError(f"The name is past the limit of {limits.FORMULA_CHARACTERS:,} characters.")
    name, _, rest = (text.strip() if "(" in text else f"{text}()").partition("(")
    # Each word gets a stand-in, since "negative-binomial" is no name in Python.
    words = {f"w{word.start()}": word[0] for word in _WORD.finditer(rest)}
    inside = _WORD.sub(lambda word: f" w{word.start()} ", rest)

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.List):
            return [value(item) for item in node.elts]
        return _plain(words[node.id])  # type: ignore[attr-defined]

    try:
        lists = inside[:-1].replace("(", "[").replace(")", "]")
        call: Any = ast.parse(f"call({lists}{inside[-1]}", mode="eval").body
        options = {words[each.arg].casefold(): value(each.value) for each in call.keywords}
        if len(options) < len(call.keywords):
            raise OptionError(f"An argument is given twice in {text!r:.200}.")
        return Call(name.strip(), [value(each) for each in call.args], options)
    except (SyntaxError, AttributeError, LookupError, RecursionError, MemoryError):
        raise OptionError(
            f"Cannot read the {what} {text!r:.200}: a bracket, a comma or a value is missing or "
            f"out of place. Write plain values, as in {example}."
        ) from None


def _plain(word: str) -> Any:
    if word[0] in "'\"":
        return word[1:-1]
    if not _NUMBER.fullmatch(word):
        return {"true": True, "false": False, "none": None}.get(word.casefold(), word)
    if not math.isfinite(float(word)):
        raise OptionError(f"The number {word!r:.40} is too large.")
    return int(word) if word.lstrip("+-").isdigit() else float(word)


def find(name: str) -> tuple[str, Call]:
    """Return the key in `CATALOGUE` that `name` stands for, and the arguments written after it."""
    call = read_call(name)
    keys = {_folded(key): key for key in CATALOGUE}
    if key := keys.get(_folded(call.name)):
        return key, call._replace(name=key)
    # A variant may be written as the first argument, as in "PCR(M3)".
    if call.arguments and (key := keys.get(_folded(f"{call.name}{call.arguments[0]}"))):
        return key, Call(key, call.arguments[1:], call.options)
    raise OptionError(f"Unknown model {call.name!r:.80}. {suggestion(call.name[:80], CATALOGUE)}")


def build(name: str) -> Model:
    """Return the built-in model that `name` stands for.

    The name may be in any case, and may carry plain arguments for the model's function, as in
    "garch(2,1)", "INAR(2)" or "galton-watson(offspring=geometric)". Nothing in it is evaluated.
    Any name may add the options of `wrapped`.
    """
    key, call = find(name)
    own = {name: each for name, each in call.options.items() if name not in WRAPPING}
    return wrapped(call._replace(options=own).apply(CATALOGUE[key].build), call.options)


def wrapped(model: Model, options: Mapping[str, Any]) -> Model:
    """Return `model` inside the wrappers that options in text call for.

    ``ar_errors=N`` is `with_ar_errors` of that order. ``state_space=true`` is `state_space`, which
    any of its own arguments implies.
    """
    if "ar_errors" in options:
        model = models.with_ar_errors(model, options["ar_errors"])
    own = {name: options[name] for name in _FILTERING if name in options}
    filtered = options.get("state_space", bool(own))
    if not isinstance(filtered, bool) or (own and not filtered):
        allowed = "true" if own else "true or false"
        raise OptionError(f"state_space must be {allowed}, not {filtered!r:.80}.")
    return models.state_space(model, **own) if filtered else model


def _folded(name: str) -> str:
    return re.sub("[-_ ]", "", name.casefold())
