"""The range that a model allows its responses, and the refusal of data outside it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from clsebayes.errors import DataError
from clsebayes.graph.scope import Past, Values, present
from clsebayes.models.distributions.laws import ANYWHERE, FROM_ZERO
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model

_NINES = re.compile(r"-?9+(\.9+)?")
_FAR = 3
"""Noise does not take a response this many times further from 0 than its range or its data go."""


@dataclass(frozen=True)
class Support:
    """The range of one response, from `lower` to `upper`.

    A variance only bounds the mean. A quasi-likelihood is valid for responses that noise has
    taken past those bounds, so only the values there that cannot be noise are refused.
    """

    upper: Array | float  # a number, or one for each observation
    reason: str  # what sets the range, as the subject of a sentence
    exact: bool = True  # whether no value at all may lie outside it
    mirrored: bool = False  # whether the variance is also valid for a negative mean, as mu**2 is
    lower: float = 0.0

    def excludes(self, values: Array) -> Array:
        """Say which of `values`, of shape (replicate, observation), must be refused."""
        outside = (values < self.lower) | (values > self.upper)
        if self.exact or not outside.any():
            return outside
        scale = np.where(np.isfinite(self.upper), self.upper, np.nanmax(values, 1, keepdims=True))
        refused = outside & (np.abs(values) > _FAR * scale) & (not self.mirrored)
        for replicate in np.flatnonzero(outside.any(axis=1)):
            strays = values[replicate, outside[replicate]]
            whole = not self.mirrored and not (strays % 1).any()
            if whole or all(_NINES.fullmatch(f"{stray:.12g}") for stray in strays):
                refused[replicate] = outside[replicate]
        return refused


def check_responses(model: Model, terms: Terms, used: Array | None = None) -> None:
    """Raise a `DataError` at the first response that the model cannot take.

    `used` marks the observations that count, on (replicate or 1, observation, response).
    """
    sources = terms.observations.sources
    for name, response in zip(model.response, terms.responses, strict=True):
        if not np.isfinite(response).all():
            replicate, term = np.argwhere(~np.isfinite(response))[0]
            raise DataError(
                f"The transformed response is undefined at {terms.describe(term)}, where "
                f"{sources[name]!r} is {terms.inputs[name, 0][replicate, term]:g}. Change the "
                "transform, or leave that value empty."
            )
    for name, support, values, rows in _bounded(model, terms, used):
        if not (refused := support.excludes(values)).any():
            continue
        replicate, at = np.argwhere(refused)[0]
        value, upper = values[replicate, at], np.broadcast_to(support.upper, values.shape)
        what = "The transformed " * (model.transform is not None and not model.nonnegative)
        allowed = f"no value below {support.lower:g}"
        if upper[replicate, at] < np.inf:
            allowed = f"values from {support.lower:g} to {upper[replicate, at]:g}"
        if others := np.count_nonzero(refused[replicate]) - 1:
            allowed += f" ({others:,} more are outside that)"
        remedy = "" if support.exact else " If it is a true measurement, give laws='normal'."
        raise DataError(
            f"{what}{sources[name]!r} is {f'negative ({value:g})' if value < 0 else f'{value:g}'} "
            f"at {terms.observations.describe(int(rows[at]))}, but {support.reason} allows "
            f"{allowed}. Correct or recode the response. If the value stands for a missing one, "
            f"leave it empty or name it with missing= / --missing.{remedy}"
        )


def impossible_series(model: Model, terms: Terms, used: Array | None = None) -> Array:
    """Say which series of a batch have a response outside the model's range."""
    impossible = np.zeros(terms.replicates, dtype=bool)
    for _, support, values, _ in _bounded(model, terms, used):
        impossible |= support.excludes(values).any(axis=1)
    return impossible


def _bounded(
    model: Model, terms: Terms, used: Array | None
) -> Iterator[tuple[str, Support, Array, Array]]:
    """Yield each response that has a range, with that range, its values and their rows."""
    columns, every_row = terms.observations.columns, np.arange(len(terms.observations.step))
    for index, name in enumerate(model.response):
        if model.nonnegative:
            reason = f"{model.name} describes counts, and so"
            yield name, Support(np.inf, reason), columns[name], every_row
            # The families of counts have no ceiling, but a user's own model may.
            if model.laws and model.laws[0].support in (None, FROM_ZERO, ANYWHERE):
                continue
        if not len(terms) or (support := _support(model, terms, index)) is None:
            continue
        values = terms.responses[index]
        values = values if used is None else np.where(used[..., index], values, np.nan)
        yield name, support, values, terms.rows
        # A row that only serves as a lag has no range of its own, unless all rows share one.
        if terms.conditioned + terms.lost and model.transform is None and used is None:
            upper = np.inf if np.ndim(support.upper) else support.upper
            yield name, replace(support, upper=upper), columns[name], every_row


def _support(model: Model, terms: Terms, index: int) -> Support | None:
    """Return the range that the model's distributions give a response, or else its variance."""
    ranges = [law.support for law in model.laws if law.support]
    if ANYWHERE in ranges:
        return None
    if not ranges or len(ranges) < len(model.laws):
        return _from_variance(model, terms, index)
    uppers = (upper(terms.past) if callable(upper) else upper for _, upper in ranges)
    reason = f"the {model.laws[0].name} distribution"
    return Support(reduce(np.maximum, uppers), reason, lower=min(lower for lower, _ in ranges))


@np.errstate(all="ignore")
def _from_variance(model: Model, terms: Terms, index: int) -> Support | None:
    """Return the range between the levels at which the variance is 0 for any parameters."""
    structure, name = model._structure, model.response[index]
    read = structure.reads["variance"].series
    mean = structure.means[index], 0
    levels = [mean] if mean in read else [key for key in read if key[0] == name]
    if model.variance is None or not levels or (model.transform and levels != [mean]):
        return None
    if any(key not in terms.inputs and key[0] not in structure.means for key in read):
        return None

    def variance(level: Any, parameter: float = 0.6, first: int | None = None) -> Any:
        def value(series: str, lag: int) -> Any:
            known = (series, lag) in terms.inputs and (series, lag) not in levels
            return terms.inputs[series, lag][:, :first] if known else level

        values = Values(dict.fromkeys(model.names, np.float64(parameter)))
        stated = present(structure.equations["variance"](values, Past(value)))
        while isinstance(stated, list):
            stated = stated[index]
        return stated

    def root() -> Array:
        """Return n, if the variance is a multiple of mu (1 - mu / n)."""
        low, high = (variance(level) / level for level in np.array([0.25, 0.5]))
        trials = 0.25 + 0.25 * low / (low - high)
        return np.where(np.abs(trials - np.round(trials)) < 1e-6 * trials, np.round(trials), trials)

    def vanishes_at(level: Any) -> bool:
        ends = [np.abs(variance(level, x) / variance(level / 2, x)) for x in (0.6, 1.7)]
        return bool(np.any(ends[0] < 1e-6)) and not any(np.any(end > 1e-6) for end in ends)

    # Most data pass this test, which is the only work that they cost.
    grows = np.all(variance(np.array([1.0, 100.0, 1e15])[:, None, None], first=8) > 0)
    if grows and not (model.transform or (terms.observations.columns[name] < 0).any()):
        return None
    if np.any(np.abs(variance(np.float64(0))) > 0):
        return None
    for upper in () if grows else (np.float64(1), np.float64(100), root()):
        if vanishes_at(upper):
            return Support(np.where(upper >= 0, upper, np.inf), "its variance", exact=False)
    mirrored = bool(np.any(variance(np.float64(-1)) > 0))
    return Support(np.inf, "its variance", exact=False, mirrored=mirrored)
