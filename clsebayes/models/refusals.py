"""The pairs of model parts, fit options and operations that make no sense, each with its reason.

A pair that is not listed here has to work.
"""

from collections.abc import Iterable
from enum import Enum
from itertools import combinations

from clsebayes.errors import ModelError, OptionError


class Feature(Enum):
    """Something that a model has, a fit is given or a user asks for, as a message calls it."""

    # What a model's own functions do
    SEVERAL_RESPONSES = "several responses"
    CORRELATED = "correlated responses"
    TRANSFORM = "a transformed response"
    NONNEGATIVE = "a response of counts"
    GIVEN = "moments that are conditioned on the present response"
    PAST_ERRORS = "a model that reads its past errors"
    RECURSION = "a recursion in the errors, the mean or the variance"
    VARIANCE_RECURSION = "a variance that reads its own past"
    VARIANCE_OF_ERRORS = "a variance that reads past errors"
    IN_MEAN = "a volatility in the mean"
    ODES = "differential equations"
    SMOOTH = "a smooth term"
    NO_INVERSE = "a transform of the response that has no known inverse"

    # Its parts
    AR_ERRORS = "AR errors"
    PRODUCT_ERRORS = "product errors"
    TRUNCATION = "truncation"
    OBSERVATION_ERROR = "with_observation_error"
    STATE_SPACE = "state_space"
    BY = "by="

    # The options of a fit
    RANDOM = "random="
    SEVERAL_FACTORS = "random effects of several factors"
    SMALL_LEVELS = "counts whose several factors have few observations a level"
    NUISANCE = "nuisance="
    WEIGHTS = "weights="
    DIVISOR = "divisor="
    INSTRUMENTS = "instruments="
    DISPERSION = "dispersion="
    TWO_STEP = "two-step weights"
    SEARCHED = "a parameter that is searched for"
    RESTARTS = "a recursion that restarts after each gap"
    MANY_GAPS = "too many gaps"
    VARIANCE_PARAMETER = "a free parameter that only the variance uses"

    # Operations on a fit
    SIMULATION = "a simulation or a forecast"
    CLUSTER = "cov='cluster'"
    GRID = "kind='grid'"
    SERIAL = "kind='serial'"
    PATH = "a path of estimates"
    CHECKS = "tests of the residuals"
    CONDITIONS = "evidence on the conditions"
    COVERAGE = "a simulation of the coverage"
    OTHER_OPTIMA = "a search for other optima"
    CALIBRATION = "a calibration"


F = Feature
_PLACES = {feature: place for place, feature in enumerate(Feature)}
_OF_MODELS = frozenset(feature for feature in Feature if _PLACES[feature] < _PLACES[F.BY])

_ONE_RESPONSE = "Model each response alone"
_OBSERVED_TWICE = "Each says how the process is observed, so choose one"
_SETS_EQUATIONS = "Each sets a_k, so give only one"

# The first feature cannot be combined with any of the others in its row.
_TABLE: list[tuple[Feature, list[Feature], str]] = [
    (
        F.AR_ERRORS,
        [F.SEVERAL_RESPONSES],
        f"They need one response. {_ONE_RESPONSE}, or put lags of the responses in the means",
    ),
    (
        F.AR_ERRORS,
        [F.OBSERVATION_ERROR],
        "The errors of observation would enter the autoregression and bias it. Filter them out: "
        "state_space(with_ar_errors(model))",
    ),
    (F.PRODUCT_ERRORS, [F.SEVERAL_RESPONSES], _ONE_RESPONSE),
    (F.PRODUCT_ERRORS, [F.NONNEGATIVE], "They are continuous, and of either sign"),
    (F.PRODUCT_ERRORS, [F.TRANSFORM], "Transform the column in the data"),
    (
        F.PRODUCT_ERRORS,
        [F.VARIANCE_OF_ERRORS],
        "Neighbours share a factor, so the variance would take that clustering for its own",
    ),
    (F.TRUNCATION, [F.SEVERAL_RESPONSES], _ONE_RESPONSE),
    (F.TRUNCATION, [F.TRANSFORM], "Transform the column in the data"),
    (
        F.TRUNCATION,
        [F.PAST_ERRORS],
        "Truncation would change those errors. Truncate a model of observed lags and covariates",
    ),
    (F.TRUNCATION, [F.OBSERVATION_ERROR, F.STATE_SPACE], _OBSERVED_TWICE),
    (F.OBSERVATION_ERROR, [F.STATE_SPACE], _OBSERVED_TWICE),
    (F.OBSERVATION_ERROR, [F.VARIANCE_RECURSION], "It would take up the errors as its own"),
    (F.OBSERVATION_ERROR, [F.CORRELATED], "State the model with a list of variances"),
    (F.STATE_SPACE, [F.SEVERAL_RESPONSES], "Filter each alone, or use with_observation_error"),
    (
        F.STATE_SPACE,
        [F.RECURSION],
        "The hidden process would have infinitely many lags. State it in lags of the response, as "
        "in ARMAX(p, 0) or INGARCH(p, 0)",
    ),
    (F.STATE_SPACE, [F.GIVEN], "The hidden response is not known. Use the plain model"),
    (
        F.STATE_SPACE,
        [F.WEIGHTS, F.DIVISOR, F.INSTRUMENTS, F.NUISANCE],
        "The Gaussian quasi-likelihood sets all the equations. Hold a known parameter with fixed=",
    ),
    (
        F.DISPERSION,
        [F.STATE_SPACE, F.OBSERVATION_ERROR],
        "The variance has two sources. Hold that of the process, process_dispersion, with fixed=",
    ),
    (F.DISPERSION, [F.CORRELATED], "One number cannot fix their dispersion matrix"),
    (
        F.VARIANCE_PARAMETER,
        [F.CORRELATED],
        "It cannot be estimated beside a dispersion matrix, so hold it with fixed=. Or leave out "
        "correlated, and give each response's variance a factor of its own with dispersion=1: the "
        "errors still allow for the correlation",
    ),
    (F.WEIGHTS, [F.DIVISOR, F.INSTRUMENTS], _SETS_EQUATIONS),
    (F.DIVISOR, [F.INSTRUMENTS], _SETS_EQUATIONS),
    (
        F.RESTARTS,
        [F.MANY_GAPS],
        "Too few observations come late enough to have forgotten the restart. Use a model without "
        "a recursion, such as ARMAX(p, 0), INGARCH(p, 0) or ARCH(q), or one that runs through "
        "gaps: with_ar_errors on a regression, or state_space. If no time passed in the gaps, "
        "remove those rows and the times",
    ),
    (F.SIMULATION, [F.NO_INVERSE], "Give Model an `inverse`, or transform the column in the data"),
    (
        F.RANDOM,
        [F.STATE_SPACE, F.CORRELATED, F.NUISANCE, F.DIVISOR, F.INSTRUMENTS, F.TWO_STEP, F.SEARCHED],
        "Use cov='cluster' or by=",
    ),
    (
        F.RANDOM,
        [F.GRID, F.SERIAL, F.COVERAGE],
        "The fit's Wald, profile and bootstrap intervals allow for few groups",
    ),
    (
        F.SEVERAL_FACTORS,
        [F.CLUSTER],
        "It needs one set of independent groups. Fit with group= and no other factor",
    ),
    (
        F.SMALL_LEVELS,
        [F.CHECKS],
        "The residuals depend too much on the fitted effects. Check a fit with one of the factors",
    ),
    (
        F.ODES,
        [F.STATE_SPACE, F.OBSERVATION_ERROR, F.TRUNCATION],
        "Run from the start, they put all the noise in the observations; restarted, in the process",
    ),
    (F.SMOOTH, [F.NUISANCE], "The smooth is a nuisance already, and is estimated with the rest"),
    (F.SMOOTH, [F.INSTRUMENTS], "Its coefficients would have none. Give a divisor"),
    (
        F.SMOOTH,
        [F.CONDITIONS, F.OTHER_OPTIMA, F.GRID, F.COVERAGE],
        "Its number of parameters is not fixed. Use kind='bootstrap', or a study",
    ),
    (F.RANDOM, [F.PATH], "Fit parts of the data with window="),
    (F.RANDOM, [F.CONDITIONS, F.OTHER_OPTIMA], "Look at the fit with common parameters"),
    (
        F.RANDOM,
        [F.CALIBRATION],
        "The hierarchical posterior takes its spread from the differences between the groups "
        "already. For robust errors, use the fit's own intervals with cov='cluster'",
    ),
    (F.SERIAL, [F.SEVERAL_RESPONSES], "It needs one response. Put more lags in the means instead"),
    (
        F.SERIAL,
        [F.STATE_SPACE],
        "It rests on the mean alone, which does not identify a filter. Give the hidden process a "
        "further lag, and use kind='profile'",
    ),
    (
        F.IN_MEAN,
        [F.RANDOM, F.NUISANCE, F.SERIAL],
        "The mean alone does not identify it, so all its parameters are estimated together",
    ),
    (
        F.PATH,
        [F.NUISANCE],
        "A path has no first stage. Fit without the nuisance, or hold it with "
        "fit.given_nuisance().estimate_path()",
    ),
]

REFUSED: dict[frozenset[Feature], str] = {
    frozenset((first, second)): f"Cannot combine {first.value} with {second.value}. {reason}."
    for first, others, reason in _TABLE
    for second in others
}
"""The message for each refused pair."""


def refused_pair(features: Iterable[Feature]) -> frozenset[Feature] | None:
    """Return the first pair among `features` that is refused, if any is."""
    pairs = map(frozenset, combinations(sorted(set(features), key=_PLACES.__getitem__), 2))
    return next((pair for pair in pairs if pair in REFUSED), None)


def check(features: Iterable[Feature]) -> None:
    """Raise an error, with its reason, if two of `features` cannot be combined."""
    if pair := refused_pair(features):
        raise (ModelError if pair <= _OF_MODELS else OptionError)(REFUSED[pair])
