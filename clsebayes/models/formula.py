"""From formulas to the parts of a model."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from clsebayes.errors import ModelError
from clsebayes.models.evaluation.scope import Moment, Past, Values
from clsebayes.models.expression import Expression, check_length, parse

_INVERSES: dict[Any, Callable[[Any], Any]] = {
    np.log: np.exp,
    np.log2: np.exp2,
    np.log10: lambda z: 10.0**z,
    np.log1p: np.expm1,
    np.sqrt: np.square,
    special.logit: special.expit,
}
_TILDE = re.compile(r"~(?=[^`]*(?:`[^`]*`[^`]*)*$)")


def statement(
    formula: str | Sequence[str],
    parameters: Sequence[str],
    variance: str | Sequence[str] | None,
    weights: str | None,
    states: Mapping[str, str],
    presample: Mapping[str, float | str],
) -> dict[str, Any]:
    """Return the arguments of `Model` that the texts of `Model.from_formula` stand for."""
    formulas = _texts(formula)
    lefts, rights = zip(*(_sides(each, parameters) for each in formulas), strict=True)
    parts: dict[str, Any] = {
        "mean": _together(rights),
        "response": [_response(left, text) for left, text in zip(lefts, formulas, strict=True)],
        "states": {name: parse(text, parameters) for name, text in states.items()},
        "presample": {
            name: parse(rule, parameters) if isinstance(rule, str) else rule
            for name, rule in presample.items()
        },
        "name": "; ".join(" ".join(each.split()) for each in formulas),
    }
    lines = [f"{name} = {text}" for name, text in states.items()]
    if any(len(left.steps) > 1 for left in lefts):
        parts["transform"] = of_data(_together(lefts))
        if len(lefts) == 1 and len(lefts[0].steps) == 2:
            parts["inverse"] = _INVERSES.get(lefts[0].steps[1][1])
    if variance is not None:
        texts = _texts(variance)
        parts["variance"] = _together([parse(text, parameters) for text in texts])
        lines.append(f"variance = {', '.join(texts)}")
    if weights is not None:
        parts["weights"] = of_data(parse(weights, parameters))
        lines.append(f"weights = {weights}")
    return parts | {"description": "; ".join(lines)}


def of_data(function: Moment) -> Callable[[Past], Any]:
    """Return `function`, which must use no parameter, as a function of the past alone."""
    return lambda d: function(_NO_PARAMETERS, d)


class _NoParameters(Values):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise ModelError(
            f"Weights and the left side of a formula may use the data alone, but {name!r} is a "
            "parameter. Put what depends on parameters in the mean or the variance."
        )


_NO_PARAMETERS = _NoParameters({})


def _texts(given: Any) -> list[str]:
    if isinstance(given, list | tuple) and given:
        return list(given)
    return [repr(given) if isinstance(given, int | float) else given]


def _sides(formula: str, parameters: Sequence[str]) -> tuple[Expression, Expression]:
    check_length(formula)
    sides = _TILDE.split(formula)
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise ModelError(
            f"The formula {formula[:200]!r} needs the response, one '~' and the mean, "
            "as in 'y ~ a + b * y[-1]'."
        )
    return parse(sides[0], parameters), parse(sides[1], parameters)


def _response(left: Expression, formula: str) -> str:
    for kind, name, lag in left.steps:
        if kind == "series" and lag == 0:
            return str(name)
    raise ModelError(
        f"The left side of {formula[:200]!r} must name the response, a column that is no parameter."
    )


def _together(expressions: Sequence[Expression]) -> Moment:
    if len(expressions) == 1:
        return expressions[0]
    return lambda p, d: [each(p, d) for each in expressions]
