"""What the functions that turn one model into another share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from clsebayes.errors import ModelError
from clsebayes.models.evaluation.scope import Past, present
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model, simulate_columns
from clsebayes.models.probe import probe
from clsebayes.models.simulation import Request

NOISE, DISPERSION = "observation_variance", "process_dispersion"


def check_plain(model: Model, what: str) -> None:
    """Raise a `ModelError` unless `model` has one response, which it does not transform."""
    if not isinstance(model, Model):
        raise ModelError(f"{what} applies to a Model, but this is {model!r:.80}.")
    if len(model.response) > 1 or model.transform is not None:
        raise ModelError(
            f"{what} needs one response without a transform, which {model.name} does not have. "
            "Transform the column in the data, or model each response alone."
        )


def cautioned(model: Model, sentence: str) -> dict[str, str]:
    """Return the cautions of `model`, with `sentence` added for each estimator of the moments."""
    added = {
        method: f"{model._traits.cautions.get(method, '')} {sentence}".lstrip()
        for method in ("clse", "qle", "ee")
    }
    return {**model._traits.cautions, **added}


def transform_fault(model: Model) -> str | None:
    """Say why no error can be added on the scale on which the response is modelled, if so."""
    transform = model.transform
    if transform is None:
        return None
    if model.inverse is None or len(model.response) > 1:
        return "it transforms the response, and the transform has no single inverse"
    if probe("transform", lambda p, d: transform(d), ()).series != ((model.response[0], 0),):
        return "its transform reads more than the present response. Transform the column first"
    return None


def modelled(model: Model, value: Any) -> Any:
    """Return a value of the response on the scale of the model."""
    return value if model.transform is None else present(model.transform(Past(lambda *_: value)))


def moved(model: Model, value: Any, move: Callable[[Any], Any]) -> Any:
    """Return the response after `move` has been applied on the scale of the model."""
    there = move(modelled(model, value))
    return there if model.transform is None or model.inverse is None else model.inverse(there)


def hidden_paths(model: Model, request: Request, dispersion: float | None) -> dict[str, Array]:
    """Simulate the process itself, by its first distribution unless one but "normal" is named."""
    law = model.law(None if request.law.name == "normal" else request.law.name)
    values: dict[str, Any] = {each.name: each.start for each in law.parameters}
    values |= request.values
    values["dispersion"] = dispersion or values[DISPERSION]
    if missing := [name for name, value in values.items() if value is None]:
        raise ModelError(f"A simulation needs a value for {missing[0]!r}: name its law too.")
    return dict(simulate_columns(model, replace(request, values=values, law=law)))
