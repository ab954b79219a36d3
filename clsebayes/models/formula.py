"""From formulas to the parts of a model."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from clsebayes.errors import ModelError
from clsebayes.graph.parse import check_length, parse
from clsebayes.graph.record import Recorded, of_data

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
    lefts, rights = zip(*(_sides(text, parameters) for text in formulas), strict=True)
    parts: dict[str, Any] = {
        "mean": _together(rights),
        "response": [next(name for name, lag in left.series if not lag) for left in lefts],
        "states": {name: parse(text, parameters) for name, text in states.items()},
        "presample": {
            name: parse(rule, parameters) if isinstance(rule, str) else rule
            for name, rule in presample.items()
        },
        "name": "; ".join(" ".join(each.split()) for each in formulas),
    }
    lines = [f"{name} = {text}" for name, text in states.items()]
    modelled = _together(lefts)
    if any(each.arguments for each in modelled.outputs) or modelled.parameters:
        parts["transform"], first = of_data(modelled), modelled.outputs[0]
        forms = {(z.operation, *(x.operation for x in z.arguments)) for z in modelled.outputs}
        if forms == {(first.operation, "series")}:
            parts["inverse"] = _INVERSES.get(first.operation)
    if variance is not None:
        texts = _texts(variance)
        parts["variance"] = _together([parse(text, parameters) for text in texts])
        lines.append(f"variance = {', '.join(texts)}")
    if weights is not None:
        parts["weights"] = of_data(parse(weights, parameters))
        lines.append(f"weights = {weights}")
    return parts | {"description": "; ".join(lines)}


def equations(parameters: Sequence[str], description: str, **parts: Any) -> dict[str, Any]:
    """Return those that the texts of its differential equations stand for, with the description."""
    parsed: dict[str, Any] = dict(parts)
    for role, texts in parts.items():
        if isinstance(texts, Mapping):
            parsed[role] = {
                x: parse(y, parameters) if isinstance(y, str) else y for x, y in texts.items()
            }
    forms = {"odes": "{}' = {}", "initial": "{} starts at {}", "jumps": "{} gains {}"}
    stated = ((forms[role], texts) for role, texts in parts.items() if isinstance(texts, Mapping))
    lines = [form.format(*pair) for form, texts in stated for pair in texts.items()]
    return parsed | {"description": "; ".join(filter(None, [*lines, description]))}


def _texts(given: Any) -> list[str]:
    if isinstance(given, list | tuple) and given:
        return list(given)
    return [repr(given) if isinstance(given, int | float) else given]


def _sides(formula: str, parameters: Sequence[str]) -> tuple[Recorded, Recorded]:
    check_length(formula)
    sides = _TILDE.split(formula)
    if len(sides) == 2 and all(side.strip() for side in sides):
        left, right = (parse(side, parameters) for side in sides)
        if any(not lag for _, lag in left.series):
            return left, right
    raise ModelError(
        f"The formula {formula[:200]!r} needs the response, one '~' and the mean, as in "
        "'y ~ a + b * y[-1]'. The left side must name the response, a column that is no parameter."
    )


def _together(expressions: Sequence[Recorded]) -> Recorded:
    if len(expressions) == 1:
        return expressions[0]
    read = dict.fromkeys(leaf for each in expressions for leaf in each.read)
    outputs = tuple(each.outputs[0] for each in expressions)
    constants = dict.fromkeys(name for each in expressions for name in each.constants)
    return Recorded(tuple(read), outputs, (len(outputs),), tuple(constants))
