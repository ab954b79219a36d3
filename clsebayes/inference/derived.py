"""Functions of the parameters, with errors by the delta method."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clsebayes.errors import ClseBayesWarning, OptionError, check_choice, check_prob, suggestion
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.solution import Solution
from clsebayes.graph.parse import parse
from clsebayes.graph.record import Recorded, record
from clsebayes.inference.grid import inversion, targets
from clsebayes.inference.wald import critical_value
from clsebayes.models.evaluation.moments import Called, differentiate
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.refusals import Feature

Quantity = str | Callable[..., Any]


class Linearised(NamedTuple):
    """A quantity at the estimate, with its gradient on (value, parameter of the fit).

    `by_step` says that it has a value for each term.
    """

    value: Array
    gradient: Array
    by_step: bool


def as_function(solution: Solution, quantity: Quantity) -> Recorded:
    """Return an expression, or a function of ``p`` or of ``p`` and ``d``, as one of both."""
    if isinstance(quantity, str):
        return parse(quantity, solution.values)
    if not callable(quantity):
        raise OptionError(
            "A quantity must be an expression such as 'a / b', or a function such as "
            f"`lambda p: p.a / p.b`, but it is {quantity!r:.80}."
        )
    try:
        inspect.signature(quantity).bind(None)
    except (TypeError, ValueError):
        return record("quantity", quantity, solution.values)
    return record("quantity", lambda p, d: quantity(p), solution.values)


@np.errstate(all="ignore")
def linearise(
    solution: Solution, function: Recorded, moved: Mapping[str, float] | None = None
) -> Linearised:
    """Return the value and exact gradient of a function of the parameters and the past.

    They are taken at the estimate, but for any parameters that are `moved`.
    """
    problem, structure = solution.problem, solution.structure
    for name, lag in structure.columns_in(function.series):
        if (name, lag) not in problem.terms.inputs:
            known = [*solution.values, *structure.defined_by]
            known += [f"{each}[-{back}]" if back else each for each, back in problem.terms.inputs]
            shown = f"{name}[-{lag}]" if lag else name
            raise OptionError(
                f"{shown!r} is no parameter, and no series that the model reads. "
                + suggestion(shown, known)
            )
    if len(function.shape) > 1 or (function.shape and function.series):
        raise OptionError("A quantity with a value for each step must be one series, not a list.")
    smooth = solution.precision.names
    values = {**problem.fixed, **solution.point}
    values |= {name: np.full((1, 1), each) for name, each in (moved or {}).items()}
    value, slopes, _ = differentiate(structure, problem.terms, values, smooth, Called(function))
    value, slopes = (
        (value[0, :, 0], slopes[0, :, :, 0])
        if function.series
        else (value[0, -1], slopes[0, :, -1])
    )
    gradient = np.zeros((len(value), len(solution.names)))
    gradient[:, [solution.names.index(name) for name in smooth]] = slopes.T
    if not function.series:
        # Series are taken at the estimated threshold, but a number built on it has no error.
        gradient[
            :, [name in function.parameters for name in solution.names] & _searched(solution)
        ] = np.nan
    return Linearised(value, gradient, bool(function.series))


def _searched(solution: Solution) -> Array:
    return np.isin(solution.names, solution.problem.searched)


def numbered(named: Sequence[tuple[str, Any]], noun: str) -> dict[str, Any]:
    """Return the items by name, with its place in the list added to a blank or repeated name."""
    counts = Counter(name for name, _ in named)
    return {
        name if name and counts[name] == 1 else f"{name or noun} {place}": item
        for place, (name, item) in enumerate(named, 1)
    }


def joined(parts: Mapping[str, Linearised]) -> tuple[list[str], Array, Array]:
    """Return the labels, values and gradients of several quantities, with a row for each value."""
    labels = [
        name if len(each.value) == 1 else f"{name}[{k}]"
        for name, each in parts.items()
        for k in range(len(each.value))
    ]
    value = np.concatenate([each.value for each in parts.values()])
    return labels, value, np.concatenate([each.gradient for each in parts.values()])


def _variances(gradient: Array, covariance: Array) -> Array:
    """Return g^T C g for each row, which is NaN only if a parameter that it uses has no error."""
    known = np.isfinite(np.diagonal(covariance))
    inner = np.nan_to_num(covariance[np.ix_(known, known)])
    result = np.vecdot(gradient[:, known] @ inner, gradient[:, known])
    return np.where((gradient[:, ~known] != 0).any(axis=1), np.nan, np.maximum(result, 0))


def irregular(solution: Solution, gradient: Array) -> dict[str, str]:
    """Return the flags of the parameters that `gradient` uses, where they have one."""
    used = (gradient != 0).any(axis=0)
    flags = flags_of(solution)
    return {
        name: flags[name]
        for name, on in zip(solution.names, used, strict=True)
        if on and flags[name]
    }


def caveat(flags: Mapping[str, str]) -> str:
    """Say which flagged parameters a result rests on."""
    listed = ", ".join(f"{name!r} ({flag})" for name, flag in flags.items())
    return (
        f"This rests on {listed}, whose estimate is not asymptotically normal. Rely on "
        "conf_int(kind='profile') instead, with the quantity as a parameter of the model."
    )


def derive(
    solution: Solution,
    quantities: Quantity | Mapping[str, Quantity] | list[Quantity],
    prob: float,
    cov: str,
    kind: str,
    replicates: int,
    seed: Any,
) -> pd.DataFrame:
    """Do the work of `Fit.derive`."""
    check_prob(prob)
    check_choice("kind of interval for a derived quantity", kind, ("wald", "grid"))
    require_convergence(solution, "derived quantity")
    if not isinstance(quantities, Mapping):
        listed = quantities if isinstance(quantities, list | tuple) else [quantities]
        quantities = numbered([(_name(each), each) for each in listed], "quantity")
    parts = {
        name: linearise(solution, as_function(solution, each)) for name, each in quantities.items()
    }
    if not parts or (len(parts) > 1 and any(each.by_step for each in parts.values())):
        raise OptionError(
            "Give one or more quantities of the parameters alone, or a single one with a value "
            "for each step."
        )
    labels, value, gradient = joined(parts)
    error = np.sqrt(_variances(gradient, solution.covariance(cov)))
    by_step = next(iter(parts.values())).by_step
    # A contrast for each step would cost the square of their number.
    degrees = solution.degrees_of_freedom(cov) if by_step else solution.degrees(cov, gradient)
    half = critical_value(prob, degrees) * error

    if by_step:
        order, index = solution.problem.terms.observations.time.reported(
            solution.problem.terms.rows
        )
        value, error, half = value[order], error[order], half[order]
    else:
        index = pd.Index(labels, name="quantity")
    table = pd.DataFrame(
        {"estimate": value, "se": error, "lower": value - half, "upper": value + half}, index
    )
    notes = []
    if flags := irregular(solution, gradient[np.isfinite(value)]):
        notes.append(caveat(flags))
    if not np.isfinite(value).all():
        first = index[np.isfinite(value).argmin()]
        notes.append(f"The quantity is undefined at the estimate, first for {first!r}.")
    for sentence in notes:
        warnings.warn(sentence, ClseBayesWarning, stacklevel=3)
    if kind == "grid":
        wanted = _targets(solution, quantities, parts, cov)
        wanted = {name: each for name, each in wanted.items() if table.loc[name, "se"] > 0}
        if wanted:
            found = inversion.invert(solution, wanted, prob, cov, replicates, seed)
            notes.append(found.account)
            for name, (lower, upper, said) in found.limits.items():
                table.loc[name, ["lower", "upper"]] = lower, upper
                notes += said
    table.attrs["notes"] = tuple(notes)
    return table


def _targets(
    solution: Solution,
    quantities: Mapping[str, Quantity],
    parts: Mapping[str, Linearised],
    cov: str,
) -> dict[str, targets.Target]:
    """Return the quantities as targets of a grid. A bare parameter keeps its bounds."""
    solution.require(Feature.GRID)
    if any(each.by_step or len(each.value) > 1 for each in parts.values()):
        raise OptionError(
            "kind='grid' takes quantities that are one number each and read only the parameters, "
            "such as 'ar1 + ar2'."
        )
    own, found = targets.parameters(solution, cov), dict[str, targets.Target]()
    for name, each in quantities.items():
        if isinstance(each, str) and each.strip() in own:
            found[name] = own[each.strip()]
        else:
            found[name] = targets.Function(solution, as_function(solution, each))
    return found


def _name(quantity: Any) -> str:
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "")
    return "" if name == "<lambda>" else name
