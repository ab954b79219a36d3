"""What the functions that turn one model into another share."""

from clsebayes.errors import ModelError
from clsebayes.models.model import Model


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
