"""Functions of the parameters, with errors by the delta method."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.errors import (
    OptionError,
    check_choice,
    check_prob,
    suggestion,
    warn,
)
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.solution import Solution
from clsebayes.graph.nodes import as_node
from clsebayes.graph.parse import parse
from clsebayes.graph.record import Recorded, record
from clsebayes.inference import bootstrap, default, intervals, spreads
from clsebayes.inference.grid import inversion, targets
from clsebayes.inference.wald import critical_value
from clsebayes.models.evaluation.moments import Called, differentiate
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import symbolic
from clsebayes.models.refusals import Feature
from clsebayes.models.smooths import with_splines

Quantity = str | Callable[..., Any]


class Linearised(NamedTuple):
    """A quantity at the estimate, with its gradient on (value, parameter of the fit)."""

    value: Array
    gradient: Array
    by_step: bool  # whether it has a value for each term


def as_function(solution: Solution, quantity: Quantity) -> Recorded:
    """Return an expression, or a function of ``p`` or of ``p`` and ``d``, as one of both."""
    return with_splines(_recorded(solution, quantity), solution.model._traits.smooths)


def _recorded(solution: Solution, quantity: Quantity) -> Recorded:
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
            known = [*solution.named, *solution.held, *structure.defined_by]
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
    pick = np.s_[0, ..., 0] if function.series else np.s_[0, ..., -1, :]
    value, slopes = value[pick], slopes[pick]
    gradient = np.zeros((len(value), len(solution.names)))
    gradient[:, [solution.names.index(name) for name in smooth]] = slopes.T
    if not function.series:
        # Series are taken at the estimated threshold, but a number built on it has no error.
        searched = [name for name in problem.searched if name in function.parameters]
        gradient[:, np.isin(solution.names, searched)] = np.nan
    return Linearised(value, gradient, bool(function.series))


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
        name if len(part.value) == 1 else f"{name}[{k}]"
        for name, part in parts.items()
        for k in range(len(part.value))
    ]
    value = np.concatenate([part.value for part in parts.values()])
    return labels, value, np.concatenate([part.gradient for part in parts.values()])


def _variances(gradient: Array, covariance: Array) -> Array:
    """Return g^T C g for each row, which is NaN only if a parameter that it uses has no error."""
    known = np.isfinite(np.diagonal(covariance))
    inner = np.nan_to_num(covariance[np.ix_(known, known)])
    result = np.vecdot(gradient[:, known] @ inner, gradient[:, known])
    return np.where((gradient[:, ~known] != 0).any(axis=1), np.nan, np.maximum(result, 0))


def irregular(solution: Solution, gradient: Array) -> dict[str, str]:
    """Return the flags of the parameters that `gradient` uses, where they have one."""
    used = compress(flags_of(solution).items(), (gradient != 0).any(axis=0))
    return {name: flag for name, flag in used if flag}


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
    cov: str | None,
    kind: str,
    replicates: int | None,
    seed: Any,
) -> pd.DataFrame:
    """Do the work of `Fit.derive`."""
    check_prob(prob)
    check_choice("kind of interval for a derived quantity", kind, ("auto", "wald", "grid"))
    require_convergence(solution, "derived quantity")
    plan = (
        default.plan_of(solution, cov) if kind == "auto" else default.Plan(solution, cov or "model")
    )
    own, solution, cov = solution, plan.source.with_dispersion, plan.cov
    if not isinstance(quantities, Mapping):
        listed = quantities if isinstance(quantities, list | tuple) else [quantities]
        quantities = numbered([(_name(item), item) for item in listed], "quantity")
    functions = {name: as_function(solution, quantity) for name, quantity in quantities.items()}
    parts = {name: linearise(solution, function) for name, function in functions.items()}
    if not parts or (len(parts) > 1 and any(item.by_step for item in parts.values())):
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

    centre = value
    if kind == "auto" and not by_step:
        centre = value - np.nan_to_num(gradient) @ bootstrap.bias_beside_smooths(solution)
    columns = {"estimate": value, "se": error, "lower": centre - half, "upper": centre + half}
    if by_step and solution.model._traits.smooths:
        columns |= _on_link(solution, *functions.values(), value=value, half=half)
    table, terms = pd.DataFrame(columns, pd.Index(labels, name="quantity")), solution.problem.terms
    if by_step:
        order, index = terms.observations.time.reported(terms.rows)
        table = table.iloc[order].set_axis(index)
    notes, gridded, limits = [], list(table.index) * (kind == "grid"), None
    for name in [] if by_step or gridded else table.index.intersection(list(functions)):
        read = [x for x in solution.names if x in functions[name].parameters]
        if "grid" in (kinds := {plan.kinds.get(x) for x in read}):
            gridded.append(name)
        elif "profile" in kinds or spreads.are_in(solution, read):
            if limits is None:
                limits = intervals.conf_int(
                    plan.source, prob, "auto" if plan.kinds else "wald", cov
                )
            at = partial(_value, solution, functions[name])
            table.loc[name, ["lower", "upper"]] = spreads.propagated(
                solution, at, read, limits, prob, cov
            )
    if flags := irregular(solution, gradient[np.isfinite(value)]):
        notes.append(caveat(flags))
    if not np.isfinite(value).all():
        first = np.isfinite(table["estimate"]).idxmin()
        notes.append(f"The quantity is undefined at the estimate, first for {first!r}.")
    for sentence in notes:
        warn(sentence)
    if kind == "auto":
        replicates, seed = intervals.paths_for(plan, prob, replicates), 0 if seed is None else seed
        notes += filter(None, [plan.account])
    if gridded and replicates == 0:
        table.loc[gridded, ["lower", "upper"]] = np.nan
        notes.append("Only a grid interval holds, and it would take minutes. Give kind='grid'.")
    elif gridded:
        solution.require(Feature.GRID)
        if kind == "grid" and (by_step or len(value) > len(parts)):
            raise OptionError(
                "kind='grid' takes quantities that are one number each and read only the "
                "parameters, such as 'ar1 + ar2'."
            )
        # A bare parameter keeps its bounds.
        single, wanted = targets.parameters(solution, cov), dict[str, targets.Target]()
        for name in table.index[error > 0].intersection(gridded):
            bare = single.get(str(quantities[name]).strip())
            wanted[name] = bare or targets.Function(solution, functions[name])
        if wanted:
            grid = inversion.invert(
                solution, wanted, prob, cov, replicates or intervals.REPLICATES, seed
            )
            notes.append(grid.account)
            for name, (lower, upper, said) in grid.limits.items():
                table.loc[name, ["lower", "upper"]] = lower, upper
                notes += said
    if plan.spanning:
        plain = derive(own, quantities, prob, "model", kind, replicates, seed)
        table["estimate"] = plain["estimate"]
        table["lower"], table["upper"] = (
            np.fmin(table["lower"], plain["lower"]),
            np.fmax(table["upper"], plain["upper"]),
        )
    table.attrs["notes"] = tuple(notes)
    return table


@np.errstate(all="ignore")
def _on_link(
    solution: Solution, function: Recorded, *, value: Array, half: Array
) -> dict[str, Array]:
    """Return the limits of an exp or an expit from those of its argument, and else nothing."""
    link = as_node(symbolic(solution.structure).call(function)).operation
    if link not in (np.exp, special.expit):
        return {}
    centre, slope = np.log(value), value
    if link is special.expit:
        centre, slope = special.logit(value), value * (1 - value)
    return {"lower": link(centre - half / slope), "upper": link(centre + half / slope)}  # type: ignore[operator]


def _value(solution: Solution, function: Recorded, moved: Mapping[str, float]) -> float:
    return float(linearise(solution, function, moved).value[0])


def _name(quantity: Any) -> str:
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "")
    return "" if name == "<lambda>" else name
