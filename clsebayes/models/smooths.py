"""A model's smooth terms, given a basis by the data and a parameter for each of its columns."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, OptionError
from clsebayes.graph.nodes import Node, leaf, leaves, node
from clsebayes.graph.program import substituted
from clsebayes.graph.record import Recorded
from clsebayes.graph.scope import Values
from clsebayes.graph.splines import Basis, Request
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts.named import Smooth
from clsebayes.reporting.text import counted

_FEWEST_VALUES = 5
_USUAL_SIZE, _LARGEST_USUAL, _LARGEST_SPACED = 30, 60, 150


def with_bases(model: Model, terms: Terms) -> Model:
    """Return a model with no parts, with each ``s`` in it as a spline on the range of `terms`."""
    smooths: list[Smooth] = []
    for term in model._structure.smooths:
        label = _label(term)
        label += "_" * sum(smooth.label.rstrip("_") == label for smooth in smooths)
        x = values_of(term, terms)
        smooths.append(Smooth(label, term, _basis(label, term.detail, x[np.isfinite(x)])))
    if len(model.names) + sum(smooth.basis.size for smooth in smooths) > limits.PARAMETERS:
        raise LimitError(f"The smooths are past the limit of {limits.PARAMETERS} coefficients.")
    return _lowered(model, tuple(smooths))


def values_of(term: Node, terms: Terms) -> Array:
    """Return the argument of a smooth term, on (replicate or 1, term)."""
    with np.errstate(all="ignore"):
        return np.asarray(Recorded.of(term.arguments[0])(Values({}), terms.past), dtype=float)


def _label(term: Node) -> str:
    keys = (each.detail for each in leaves(term.arguments, "series"))
    read = " ".join(f"{name}_lag{lag}" if lag else name for name, lag in keys)
    return f"s({read}{' periodic' * bool(term.detail.period)})".replace("/", "_")


def _basis(label: str, request: Request, x: Array) -> Basis:
    k, period, spacing, order = request
    distinct = len(np.unique((x % period / period).round(9) % 1 if period else x))
    if distinct < (needed := max(k or 0, _FEWEST_VALUES)):
        advice = (
            f"Give k={distinct} or less" if distinct >= _FEWEST_VALUES else "Use a line, or by="
        )
        raise DataError(
            f"{label} needs at least {needed} distinct values{' within its period' * bool(period)}"
            f", but the data have {counted(distinct, 'value')}. {advice}."
        )
    low, high = (0.0, period) if period else (float(x.min()), float(x.max()))
    usual = np.clip(2 * np.sqrt(distinct), _USUAL_SIZE, _LARGEST_USUAL)
    if spacing:
        usual = np.clip((high - low) / spacing + 3, 8, _LARGEST_SPACED)
    size = k or int(min(usual, distinct, max(len(x) // 3, _FEWEST_VALUES)))
    plain = Basis(low, high, size, bool(period), order or 2)
    return replace(plain, means=tuple((plain.b_splines(x).sum(axis=0) / len(x)).tolist()))


@lru_cache(maxsize=32)
def _lowered(model: Model, smooths: tuple[Smooth, ...]) -> Model:
    def lowered(function: Any) -> Any:
        return with_splines(function, smooths) if isinstance(function, Recorded) else function

    coefficients = [Parameter(name, 0.0) for smooth in smooths for name in smooth.names]
    return replace(
        model,
        mean=lowered(model.mean),
        variance=lowered(model.variance),
        states={name: lowered(each) for name, each in model.states.items()},
        presample={name: lowered(each) for name, each in model.presample.items()},
        parameters=(*model.parameters, *coefficients),
        _traits=replace(model._traits, smooths=smooths, stated=model._traits.stated or model),
    )


def with_splines(function: Recorded, smooths: Sequence[Smooth]) -> Recorded:
    """Return `function` with each ``s`` in it as the one of `smooths` that it stands for."""
    splines = {x: spline_of(_meant(x, smooths)) for x in leaves(function.outputs, "smooth")}
    if not splines:
        return function
    outputs = tuple(substituted(function.outputs, dict(splines)))
    read = dict.fromkeys((*function.read, *leaves(outputs, "parameter", "series")))
    return replace(function, read=tuple(read), outputs=outputs)


def spline_of(smooth: Smooth) -> Node:
    """Return the value of a smooth, as a node."""
    basis = node("basis", smooth.term.arguments[0], detail=smooth.basis)
    return node("spline", basis, *(leaf("parameter", x) for x in smooth.names), detail=smooth.label)


def _meant(term: Node, smooths: Iterable[Smooth]) -> Smooth:
    """Return the smooth that `term` names. It may leave out options that tell none apart."""
    alike = [
        smooth
        for smooth in smooths
        if smooth.term.arguments[0] is term.arguments[0]
        and all(x in (None, y) for x, y in zip(term.detail, smooth.term.detail, strict=True))
    ]
    exact = [x for x in alike if x.term is term] or [x for x in alike if not x.basis.periodic]
    if len(chosen := exact if len(alike) > 1 else alike) != 1:
        known = ", ".join(smooth.label for smooth in smooths) or "none"
        raise OptionError(f"The fit has no single smooth {_label(term)}. It has {known}.")
    return chosen[0]
