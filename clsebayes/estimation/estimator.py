"""The options of `fit`, checked against the model and put in strict form."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clsebayes.errors import ModelError, OptionError, check_choice, check_count
from clsebayes.estimation.schemes import Nuisance, check_nuisance
from clsebayes.estimation.solver.backend import Backend, choose_backend, is_large
from clsebayes.estimation.solver.descent import TOLERANCE
from clsebayes.estimation.specification import WEIGHTS, Specification
from clsebayes.graph.nodes import ONE, leaf
from clsebayes.graph.parse import parse
from clsebayes.graph.record import OfData, Recorded, of_data, record, record_each, record_of_data
from clsebayes.graph.scope import Key, Moment
from clsebayes.models import refusals
from clsebayes.models.blocks import Block
from clsebayes.models.groupings import Grouping, groupings_of
from clsebayes.models.lower import features_of
from clsebayes.models.model import Model, check_dispersion
from clsebayes.models.parts.substitution import through
from clsebayes.models.refusals import Feature

METHODS = ("clse", "qle")

_GAUSSIAN_TOLERANCE = 1e-5
"""Scoring on two variances converges only linearly, so each further digit costs a step.
Differential equations are not solved to more."""


@dataclass(frozen=True)
class Estimator:
    """The options of `fit` in strict form. They hold no data, so they serve a bootstrap too.

    Attributes
    ----------
    weights
        Gives the CLSE's 1 / lambda_k. None means 1 / V_k if `by_variance`, and otherwise 1.
    by_variance
        Whether b_k is V_k(theta): the QLE, or a CLSE whose variance is free of parameters.
    two_step
        Whether to fit again with lambda_k = V_k at the first estimate.
    divisor, instruments
        The user's b_k(theta) or a_k(theta) of section 9.
    retry
        Whether the solver tries again where it fails.
    tolerance
        The step, in standard errors, below which a point is a solution.
    reads
        The columns and lags that these functions need.
    """

    method: str
    weights: OfData | None = None
    by_variance: bool = False
    two_step: bool = False
    divisor: Recorded | None = None
    instruments: Mapping[str, Recorded] | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    dispersion: float | None = None
    window: int | tuple[Any, Any] | None = None
    max_iter: int = 500
    retry: bool = True
    tolerance: float = TOLERANCE
    reads: tuple[Key, ...] = ()
    nuisance: Nuisance | None = None
    random: tuple[Grouping, ...] = ()
    backend: Backend = field(default_factory=Backend)

    def for_job(self, fits: int, values: int) -> "Estimator":
        """Return the estimator for so many `fits`, each of so many `values`.

        A large job stops a step or two earlier, on either back end.
        """
        tolerance = max(self.tolerance, 1e-5 * is_large(fits, values))
        return replace(self, backend=self.backend.for_job(fits, values), tolerance=tolerance)


def choose_estimator(model: Model, method: str, options: Specification | None = None) -> Estimator:
    """Return the equations that `method` solves under `options`, checked against `model`."""
    options = options or Specification()
    weights = f"`{WEIGHTS}`" if options.numeric_weights else options.weights
    divisor: Any = options.divisor
    instruments: Any = options.instruments
    check_choice("method", method, METHODS)
    check_count("max_iter", options.max_iter)
    given = {
        Feature.WEIGHTS: weights != "model",
        Feature.DIVISOR: divisor is not None,
        Feature.INSTRUMENTS: instruments is not None,
        Feature.NUISANCE: options.nuisance is not None,
        Feature.DISPERSION: options.dispersion not in (None, model.dispersion),
    }
    if any(given.values()):
        refusals.check([*features_of(model), *filter(given.get, given)])
    if method == "qle" and given[Feature.WEIGHTS] and model.variance is not None:
        raise OptionError(
            "The QLE takes its weights from the variance. Use method='clse' to set them."
        )

    structure = model._structure
    function = model.weights if weights in ("model", "two-step") else None
    if weights not in ("model", "two-step", "none", None):
        function = _weights_from(weights, model)
    constant = not structure.in_variance
    by_variance = (
        method == "qle"
        or model._traits.gaussian
        or (weights in ("model", "two-step") and function is None and constant)
    )
    if method == "qle" and model.variance is not None:
        function = None
    if divisor is not None:
        divisor = _recorded("divisor", divisor, model)
    if isinstance(instruments, Mapping):
        instruments = {name: _recorded("instruments", x, model) for name, x in instruments.items()}
        instruments = _for_each_level(instruments, model)
    elif instruments is not None:
        instruments = record_each("instruments", instruments, model.names)

    reads: list[Key] = []
    if function is not None and function is not model.weights:
        reads += function.series
        if any(name in structure.defined_by for name, _ in reads):
            raise OptionError("Weights must be free of parameters. Use divisor= or the variance.")
    for each in (*([divisor] if divisor else ()), *(instruments or {}).values()):
        reads += each.series
    for name, lag in reads:
        if lag == 0 and name in (*model.response, *structure.errors):
            raise OptionError(
                f"Weights that use the present value of {name!r} bias the estimate. Use its past, "
                f"as in {name}[-1], or state the variance and use method='qle'."
            )
    held, random = options.fixed_values(model), groupings_of(options.random)
    reads += [(grouping.factor.covariate, 0) for grouping in random if grouping.factor]
    custom = divisor is not None or instruments is not None
    stated = function
    if method == "clse" and function is None and model.weights and model.variance is None:
        # Unweighted, but the model's weights state its variance, which the covariance still needs.
        stated, divisor = model.weights, Recorded.of(ONE)
    return Estimator(
        method="ee" if custom else method,
        weights=stated,
        by_variance=instruments is not None or (by_variance and not custom),
        two_step=weights == "two-step",
        divisor=divisor,
        instruments=instruments,
        fixed=held,
        random=random,
        nuisance=check_nuisance(options.nuisance, model, held),
        dispersion=check_dispersion(options.dispersion) or model.dispersion,
        window=tuple(options.window) if isinstance(options.window, list) else options.window,
        max_iter=int(options.max_iter),
        tolerance=_GAUSSIAN_TOLERANCE if model._traits.gaussian or model.odes else TOLERANCE,
        backend=choose_backend(options.backend),
        reads=structure.columns_in(reads),
    )


def _weights_from(given: Any, model: Model) -> OfData:
    if callable(given):
        return record_of_data("weights", given)
    if not isinstance(given, str):
        raise OptionError(
            "weights must be 'model', 'none', 'two-step', a column, an expression or a function of "
            f"the past, but it is {given!r:.80}."
        )
    try:
        expression = parse(given, model.names)
    except ModelError:
        expression = Recorded.of(leaf("series", (given, 0)))
    return of_data(expression)


def _recorded(role: str, given: Any, model: Model) -> Recorded:
    blocks = model._traits.parts.blocks
    function = given if callable(given) else parse(str(given), (*model.names, *blocks))
    rules = {name: block.read for name, block in blocks.items()}
    return record(role, through(rules, function) if rules else function, model.names)


def _for_each_level(instruments: dict[str, Recorded], model: Model) -> dict[str, Recorded]:
    """Give each level in `by` the instrument of its parameter, on its own rows."""

    def masked(block: Block, level: int) -> Moment:
        return lambda p, d: np.where(
            d[block.factor.covariate] == level, instruments[block.name](p, d), 0.0
        )

    return {
        name: record("instruments", masked(block, level), model.names)
        for block in model._traits.parts.blocks.values()
        if block.name in instruments
        for level, name in enumerate(block.names)
    } | instruments
