"""Other units for the data rescale the estimates and their errors, and change nothing else."""

import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.models import (
    ARMAX,
    GARCH,
    Regression,
    state_space,
    truncated,
    with_ar_errors,
    with_observation_error,
    with_product_errors,
)

F = cb.Model.from_formula
LINE = F("y ~ a + b * x", {"a": 0, "b": 0})
WALK = F("y ~ y[-1] + drift", {"drift": 0})
LOG_AR = F("log(y) ~ a * log(y[-1] / K) + log(K)", {"a": 0.5, "K": 1}, bounds={"K": (0, None)})
RESPONSES = ("y", "y1", "y2")

# The dimension of a quantity, as the powers of the units of y and of x.
PURE, Y, Y2, X, PER_X, Y_PER_X = (0, 0), (1, 0), (2, 0), (0, 1), (0, -1), (1, -1)
UNITS = {"small": (1e-9, 1e7), "large": (1e9, 1e-7)}
# Two fits stop at different points within the solver's tolerance, which is in standard errors.
IN_ERRORS = 0.01
DRAWS = 1000


@dataclass(frozen=True)
class Case:
    """A model, or a function from the unit of y to one, and each true value with its dimension."""

    model: object
    truth: dict
    n: int = 150
    initial: float | None = None
    gaps: bool = False
    simulation: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def stated_in(self, unit):
        return self.model if isinstance(self.model, cb.Model) else self.model(unit)


OF_LINE = {"a": (1, Y), "b": (2, Y_PER_X)}
OF_AR = {"intercept": (1, Y), "ar1": (0.7, PURE)}
OF_GARCH = {"omega": (0.2, Y2), "alpha1": (0.3, PURE), "beta1": (0.5, PURE)}
SOURCES = {"process_dispersion": (1, Y2), "observation_variance": (1, Y2)}
REGIMES = {
    "low_intercept": (2, Y),
    "low_ar1": (0.5, PURE),
    "threshold": (0, Y),
    "high_intercept": (-2, Y),
    "high_ar1": (0.3, PURE),
}
CASES = {
    "armax": Case(ARMAX(1, 1, covariates="x"), OF_AR | {"ma1": (0.3, PURE), "x": (1, Y_PER_X)}),
    "bilinear": Case(
        cb.models.Bilinear(),
        {"intercept": (0.5, Y), "ar1": (0.3, PURE), "bilinear1_1": (0.2, (-1, 0))},
    ),
    "setar": Case(cb.models.SETAR(), REGIMES),
    "tarma": Case(cb.models.TARMA(), REGIMES | {"low_ma1": (0.4, PURE), "high_ma1": (-0.3, PURE)}),
    "var": Case(
        cb.models.VAR(),
        {f"y{i}_intercept": (1, Y) for i in "12"}
        | {f"y{i}_ar1_y{j}": (0.3, PURE) for i in "12" for j in "12"},
    ),
    "garch": Case(GARCH(), OF_GARCH, n=600),
    "garch with a mean": Case(GARCH(mean="constant"), OF_GARCH | {"mu": (0.1, Y)}, n=600),
    "exponential": Case(Regression(), {"scale": (10, Y), "rate": (0.7, PER_X)}),
    "michaelis-menten": Case(
        Regression("michaelis-menten", variance_power=1), {"maximum": (50, Y), "K": (1, X)}
    ),
    "logistic": Case(
        Regression("logistic"), {"maximum": (20, Y), "rate": (3, PER_X), "midpoint": (2, X)}
    ),
    "power of the variance": Case(
        Regression(variance_power=None),
        {"scale": (10, Y), "rate": (1, PER_X), "variance_power": (1, PURE)},
    ),
    "formula": Case(F("y ~ a * exp(b * x)", {"a": 1, "b": 1}), {"a": (10, Y), "b": (-0.7, PER_X)}),
    "ar errors": Case(with_ar_errors(LINE), OF_LINE | {"rho1": (0.6, PURE)}),
    "ar errors with gaps": Case(
        with_ar_errors(LINE, 2), OF_LINE | {"rho1": (0.6, PURE), "rho2": (0.2, PURE)}, gaps=True
    ),
    "ar errors of a curve": Case(
        with_ar_errors(Regression(variance_power=1)),
        {"scale": (30, Y), "rate": (0.7, PER_X), "rho1": (0.6, PURE)},
    ),
    "ar errors of garch": Case(
        with_ar_errors(GARCH(mean="constant")),
        OF_GARCH | {"mu": (0.1, Y), "rho1": (0.4, PURE)},
        n=600,
    ),
    "product errors": Case(with_product_errors(LINE), OF_LINE),
    "truncated": Case(lambda unit: truncated(LINE, 30 * unit), OF_LINE),
    "observation error": Case(
        with_observation_error(Regression(variance_power=2)),
        {"scale": (2, Y), "rate": (1, PER_X)} | SOURCES | {"process_dispersion": (0.01, PURE)},
        n=400,
    ),
    "known observation error": Case(
        lambda unit: with_observation_error(ARMAX(1, 0), 0.1 * unit**2),
        OF_AR | {"process_dispersion": (1, Y2)},
    ),
    "hidden walk": Case(state_space(WALK), {"drift": (0.1, Y)} | SOURCES, initial=10),
    "hidden autoregression": Case(state_space(ARMAX(1, 0)), OF_AR | SOURCES, 300, gaps=True),
    "hidden formula": Case(
        state_space(F("y ~ intercept + ar1 * y[-1]", {"intercept": 1, "ar1": 0.5})),
        OF_AR | SOURCES,
        n=300,
        initial=3,
    ),
    "hidden with known noise": Case(
        lambda unit: state_space(ARMAX(1, 0), unit**2), OF_AR | {"process_dispersion": (1, Y2)}
    ),
    "hidden on the log scale": Case(
        state_space(LOG_AR),
        {"a": (0.7, PURE), "K": (5, Y)} | dict.fromkeys(SOURCES, (0.04, PURE)),
        n=300,
        initial=5,
    ),
    "hidden ar errors": Case(
        state_space(with_ar_errors(LINE)), OF_LINE | {"rho1": (0.8, PURE)} | SOURCES, n=300
    ),
    "by": Case(LINE, OF_LINE, 30, simulation={"groups": 4}, options={"by": {"b": "group"}}),
    "random": Case(
        LINE,
        OF_LINE | {"sd_a": (2, Y)},
        n=10,
        simulation={"groups": 12},
        options={"group": "group", "random": ["a"]},
    ),
}


@cache
def data_of(name):
    case = CASES[name]
    truth = {parameter: value for parameter, (value, _) in case.truth.items()}
    covariates = {"x": lambda rng, rows: rng.uniform(0.1, 4, rows)}
    simulated = case.stated_in(1).simulate(
        truth, case.n, initial=case.initial, covariates=covariates, seed=1, **case.simulation
    )
    data = pd.DataFrame(simulated).reset_index()
    if case.gaps:
        data.loc[5::7, "y"] = np.nan
    return data


def warned(function, *arguments, **options):
    """Return the result, and the number of warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cb.ClseBayesWarning)
        return function(*arguments, **options), len(caught)


@cache
def fitted(name, y=1, x=1):
    case, data = CASES[name], data_of(name)
    units = dict.fromkeys(RESPONSES, y) | {"x": x}
    data = data.assign(**{column: data[column] * units[column] for column in units.keys() & data})
    return warned(cb.fit, case.stated_in(y), data, **case.options)


def assert_same_fit(name, units, fit, plain):
    names = list(fitted(name)[0].names)
    dimensions = [CASES[name].truth[parameter.split("[")[0]][1] for parameter in names]
    factors = np.prod(np.power(units, dimensions), axis=1)
    assert fit.converged
    assert fit.nobs == plain.nobs
    errors = plain.se()[names]
    np.testing.assert_allclose(fit.se()[names] / factors, errors, rtol=IN_ERRORS)
    apart = (fit.params[names] / factors - plain.params[names]) / errors.fillna(1e-6)
    assert apart.abs().max() < IN_ERRORS, apart


in_units = pytest.mark.parametrize("units", UNITS.values(), ids=UNITS)


@in_units
@pytest.mark.parametrize("name", CASES)
def test_a_fit_follows_the_units(name, units):
    (fit, doubts), (plain, expected) = fitted(name, *units), fitted(name)
    assert_same_fit(name, units, fit, plain)
    assert doubts == expected
    # A formula's starts stay in the old units, and a note may say that others were needed.
    assert sum("starting values" not in note for note in fit.notes) == len(plain.notes)


@in_units
@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in ("random", "product errors")]
)
def test_a_likelihood_follows_the_units(name, units):
    (fit, doubts), (plain, expected) = (
        warned(cb.refit, fitted(name, *given)[0], law="normal") for given in (units, ())
    )
    assert_same_fit(name, units, fit, plain)
    assert doubts == expected


@in_units
@pytest.mark.parametrize("name", [name for name in CASES if name not in ("var", "by", "random")])
def test_a_forecast_follows_the_units(name, units):
    def forecast(y, x):
        fit = fitted(name, y, x)[0]
        covariates = {"x": 2 * x} if fit.model.covariates else None
        ahead = warned(fit.forecast, 3, covariates=covariates, draws=DRAWS, seed=1)[0]
        return ahead["mean"] / y, ahead["sd"] / y

    (mean, sd), (expected, spread) = forecast(*units), forecast(1, 1)
    error = np.sqrt(2 / DRAWS)  # of a difference between two means, in standard deviations
    assert (np.abs(mean - expected) < 4 * error * spread).all()
    np.testing.assert_allclose(sd, spread, rtol=4 * error)


@pytest.mark.parametrize("unit", [1e-9, 1e-30, 1e12])
def test_the_nile_has_the_variances_of_durbin_and_koopman_in_any_units(unit):
    nile = pytest.importorskip("statsmodels.api").datasets.nile.load_pandas().data["volume"]
    fit, plain = (cb.fit(state_space(WALK), nile * u, fixed={"drift": 0}) for u in (unit, 1))
    np.testing.assert_allclose(fit.params / unit**2, [1469.1, 15099], rtol=1e-3)
    np.testing.assert_allclose(fit.se() / unit**2, plain.se(), rtol=1e-3)
    np.testing.assert_allclose(fit.states / unit, plain.states, rtol=1e-3)
    profiled = fit.conf_int(kind="profile") / unit**2
    np.testing.assert_allclose(profiled, plain.conf_int(kind="profile"), rtol=1e-2)
