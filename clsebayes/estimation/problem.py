"""A model, its terms and the choice of estimator, checked and ready to solve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.observations import Observations
from clsebayes.errors import DataError, ModelError, OptionError, check_choice, check_count
from clsebayes.estimation.schemes import Nuisance, check_nuisance
from clsebayes.estimation.solver import Rows
from clsebayes.models.expression import parse
from clsebayes.models.formula import of_data
from clsebayes.models.model import Model, check_dispersion
from clsebayes.models.moments import stack
from clsebayes.models.parameter import match_values
from clsebayes.models.probe import probe
from clsebayes.models.scope import Key, Moment, Past, present
from clsebayes.models.terms import Array, Terms, align, take

METHODS = ("clse", "qle")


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
    reads
        The columns and lags that these functions need.
    """

    method: str
    weights: Callable[[Past], Any] | None = None
    by_variance: bool = False
    two_step: bool = False
    divisor: Moment | None = None
    instruments: Callable[..., Mapping[str, Any]] | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    dispersion: float | None = None
    window: int | tuple[Any, Any] | None = None
    max_iter: int = 500
    retry: bool = True
    reads: tuple[Key, ...] = ()
    nuisance: Nuisance | None = None


def choose_estimator(
    model: Model,
    method: str,
    *,
    weights: Any = "model",
    divisor: Moment | str | None = None,
    instruments: Any = None,
    fixed: Any = None,
    dispersion: float | None = None,
    window: Any = None,
    nuisance: Any = None,
    max_iter: int = 500,
    **unknown: Any,
) -> Estimator:
    """Check the options of `fit` against `model`."""
    if not isinstance(model, Model):
        raise ModelError(
            f"The model must be a Model, such as cb.models.GaltonWatson() or "
            f"cb.Model.from_formula(...), but it is {model!r:.80}."
        )
    check_choice("method", method, METHODS)
    for name in unknown:
        check_choice("option", name, choose_estimator.__kwdefaults__ or ())
    check_count("max_iter", max_iter)
    own = weights == "model"
    if sum((not own, divisor is not None, instruments is not None)) > 1:
        raise OptionError("Give only one of weights, divisor and instruments: each sets a_k.")
    if method == "qle" and not own and model.variance is not None:
        raise OptionError(
            "The QLE takes its weights from the variance. Use method='clse' to set them."
        )
    if model.correlated and dispersion is not None:
        raise OptionError("The model estimates a dispersion matrix, so one number cannot fix it.")

    structure = model._structure
    function = model.weights if weights in ("model", "two-step") else None
    if weights not in ("model", "two-step", "none", None):
        function = weights if callable(weights) else of_data(_column_or_expression(weights, model))
    constant = not structure.in_variance
    by_variance = method == "qle" or (
        weights in ("model", "two-step") and function is None and constant
    )
    if method == "qle" and model.variance is not None:
        function = None
    if isinstance(divisor, str):
        divisor = parse(divisor, model.names)
    if isinstance(instruments, Mapping):
        instruments = _instruments_from(instruments, model)

    reads: list[Key] = []
    if function is not None and function is not model.weights:
        reads += probe("weights", lambda p, d: function(d), ()).series
        if any(name in structure.defined_by for name, _ in reads):
            raise OptionError("Weights must be free of parameters. Use divisor= or the variance.")
    if divisor is not None:
        reads += probe("divisor", divisor, model.names).series
    if instruments is not None:
        reads += probe(
            "instruments", lambda p, d: [*instruments(p, d).values()], model.names
        ).series
    for name, lag in reads:
        if lag == 0 and name in (*model.response, *structure.errors):
            raise OptionError(
                f"Weights that use the present value of {name!r} bias the estimate. Use its past, "
                f"as in {name}[-1], or state the variance and use method='qle'."
            )
    held = match_values(model.parameters, fixed, "fixed value")
    custom = divisor is not None or instruments is not None
    stated = function
    if method == "clse" and function is None and model.weights and model.variance is None:
        # Unweighted, but the model's weights state its variance, which the covariance still needs.
        stated, divisor = model.weights, lambda p, d: 1.0
    return Estimator(
        method="ee" if custom else method,
        weights=stated,
        by_variance=instruments is not None or (by_variance and not custom),
        two_step=weights == "two-step",
        divisor=divisor,
        instruments=instruments,
        fixed=held,
        nuisance=check_nuisance(nuisance, model, held),
        dispersion=check_dispersion(dispersion) or model.dispersion,
        window=window,
        max_iter=int(max_iter),
        reads=structure.columns_in(reads),
    )


def _column_or_expression(text: Any, model: Model) -> Moment:
    if not isinstance(text, str):
        raise OptionError(
            "weights must be 'model', 'none', 'two-step', a column, an expression or a function of "
            f"the past, but it is {text!r:.80}."
        )
    try:
        return parse(text, model.names)
    except ModelError:
        return lambda p, d: d[text]


def _instruments_from(given: Mapping[str, Any], model: Model) -> Callable[..., Mapping[str, Any]]:
    parts = {
        name: each if callable(each) else parse(str(each), model.names)
        for name, each in given.items()
    }
    return lambda p, d: {name: each(p, d) for name, each in parts.items()}


@dataclass(frozen=True, eq=False)
class Problem:
    """A batch of estimation problems with one model and estimator.

    Attributes
    ----------
    fixed
        Values of the parameters that are not estimated, of shape (replicate or 1, 1 or term).
    weights
        1 / lambda_k, of shape (replicate or 1, term, response), or None.
    active
        Which terms count, of shape (replicate or 1, term, response), or None for all.
    whitener
        Overrides the estimator's own weights, as in the second of two steps.
    correlation
        For a correlated model, the root of the dispersion matrix that the weights allow for.
    """

    model: Model
    estimator: Estimator
    terms: Terms
    fixed: Mapping[str, Array]
    weights: Array | None = None
    active: NDArray[np.bool_] | None = None
    whitener: Array | None = None
    correlation: Array | None = None

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The parameters to estimate."""
        return tuple(name for name in self.model.names if name not in self.fixed)

    @cached_property
    def searched(self) -> tuple[str, ...]:
        """The free parameters that have no derivative, such as a threshold."""
        parameters = self.model.parameters
        return tuple(each.name for each in parameters if each.candidates and each.name in self.free)

    @cached_property
    def variance_names(self) -> tuple[str, ...]:
        """The free parameters that only the variance uses (section 7)."""
        structure = self.model._structure
        own = structure.in_variance - structure.in_mean
        return tuple(name for name in self.free if name in own and name not in self.searched)

    @cached_property
    def mean_names(self) -> tuple[str, ...]:
        """The other free parameters, which solve (1.2)."""
        others = (*self.searched, *self.variance_names)
        return tuple(name for name in self.free if name not in others)

    @cached_property
    def response(self) -> Array:
        """Z_k, of shape (replicate or 1, term, response)."""
        return stack(
            list(self.terms.responses), max(map(len, self.terms.responses)), len(self.terms)
        )

    @cached_property
    def used(self) -> NDArray[np.bool_]:
        """`active` as an array, also where every term counts."""
        return np.ones(self.response.shape, bool) if self.active is None else self.active

    @cached_property
    def replicates(self) -> int:
        """The size of the batch."""
        arrays = (self.weights, self.active, *self.fixed.values())
        return max(self.terms.replicates, *(len(each) for each in arrays if each is not None), 1)

    def bounds(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the lower and upper bounds of `names`."""
        by_name = {each.name: each for each in self.model.parameters}
        pairs = np.array([(by_name[name].lower, by_name[name].upper) for name in names]).reshape(
            -1, 2
        )
        return pairs[:, 0], pairs[:, 1]

    def take(self, rows: Rows) -> "Problem":
        """Return the problems of the given replicates, which may repeat."""
        return replace(
            self,
            terms=self.terms.take(rows),
            fixed={name: take(each, rows) for name, each in self.fixed.items()},
            weights=take(self.weights, rows),
            active=take(self.active, rows),
            whitener=take(self.whitener, rows),
            correlation=take(self.correlation, rows),
        )

    def fix(self, values: Mapping[str, Any]) -> "Problem":
        """Hold more parameters, at numbers or at values of shape (replicate, 1 or term)."""
        return replace(self, fixed={**self.fixed, **_as_arrays(values)})

    def restrict(self, active: NDArray[np.bool_]) -> "Problem":
        """Return the problems with only the terms that are also `active` (replicate, term, 1)."""
        active = np.broadcast_to(active, (len(active), *self.response.shape[1:]))
        return replace(self, active=active if self.active is None else active & self.active)


def _as_arrays(values: Mapping[str, Any]) -> dict[str, Array]:
    return {name: np.array(each, dtype=float, ndmin=2) for name, each in values.items()}


def pose(model: Model, observations: Observations, estimator: Estimator) -> Problem:
    """Return the problem of fitting `model` to each replicate of `observations`."""
    terms = align(model, observations, estimator.reads)
    problem = Problem(model, estimator, terms, _as_arrays(estimator.fixed))
    if not problem.free:
        raise OptionError("Every parameter is fixed, so there is nothing to estimate.")
    if estimator.weights is not None:
        with np.errstate(all="ignore"):
            weights = stack(present(estimator.weights(terms.past)), terms.replicates, len(terms))
        if weights.ndim != 3 or weights.shape[2] not in (1, len(model.response)):
            raise OptionError(
                "The weights must be one value at each step, or one for each response."
            )
        if not (weights >= 0).all():
            term = int(np.argwhere(~(weights >= 0))[0, 1])
            raise DataError(f"A weight is negative or undefined at {terms.describe(term)}.")
        problem = replace(problem, weights=weights)
        if not weights.all():
            problem = problem.restrict(weights > 0)
    if model.given is not None:
        held = stack(present(model.given(terms.past)), terms.replicates, len(terms)) > 0
        problem = problem if held.all() else problem.restrict(held)
    if estimator.window is not None:
        problem = problem.restrict(_in_window(terms, estimator.window)[None, :, None])
    return problem


def _in_window(terms: Terms, window: Any) -> NDArray[np.bool_]:
    """Mark the last `window` steps of each path, or the steps between two times, inclusive."""
    observations = terms.observations
    if isinstance(window, int | np.integer) and window > 0:
        path, step = observations.path[terms.rows], observations.step[terms.rows]
        last = np.zeros(observations.path[-1] + 1, dtype=np.int64)
        np.maximum.at(last, path, step)
        return step > last[path] - window
    times = observations.labels.get_level_values(-1)[terms.rows]
    try:
        first, final = window
        inside = np.ones(len(terms), dtype=bool) if first is None else np.asarray(times >= first)
        return inside if final is None else inside & np.asarray(times <= final)
    except (TypeError, ValueError):
        raise OptionError(
            "window must be a number of last steps, or a pair of times (first, last) like those of "
            f"the data, but it is {window!r}."
        ) from None
