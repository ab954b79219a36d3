"""The one step from a model's named parts to its functions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from clsebayes.data.series.observations import TIME, Observations
from clsebayes.graph.scope import Key, Past, Values
from clsebayes.models import refusals
from clsebayes.models.evaluation.terms import Array, Terms, align
from clsebayes.models.model import Model
from clsebayes.models.odes.restarting import restarted, with_time
from clsebayes.models.parts import (
    ar_errors,
    named,
    observation_error,
    product_errors,
    state_space,
    substitution,
    truncation,
)
from clsebayes.models.parts.hidden_step import reads_response
from clsebayes.models.parts.named import Parts
from clsebayes.models.parts.wrapping import Lowered
from clsebayes.models.refusals import Feature
from clsebayes.models.smooths import with_bases

_KINDS: dict[type, tuple[Feature, Callable[[Model, Any], Lowered]]] = {
    named.Autoregression: (Feature.AR_ERRORS, ar_errors.lower),
    named.ProductErrors: (Feature.PRODUCT_ERRORS, product_errors.with_products),
    named.Truncation: (Feature.TRUNCATION, truncation.truncate),
    named.Noisy: (Feature.OBSERVATION_ERROR, observation_error.with_noise),
    named.Filtered: (Feature.STATE_SPACE, state_space.lower),
}


def fill(model: Model, **filled: Any) -> Model:
    """Return `model` with more of its `Parts` filled. The order of filling makes no difference."""
    before = model._traits.parts
    parts = replace(before, **{"dynamics": before.dynamics or model, **filled})
    refusals.check(_features(parts.dynamics, before) | _features(parts.dynamics, parts))
    done, steps = _steps(before), _steps(parts)
    if steps[: len(done)] == done and "dynamics" not in filled:
        return _lower(model, parts, steps[len(done) :])
    lowered = _lower(parts.dynamics, parts, steps)
    # A start or a bound may have been changed since the model was last lowered.
    known = {each.name: each for each in model.parameters}
    parameters = tuple(
        replace(known.get(each.name, each), candidates=each.candidates)
        for each in lowered.parameters
    )
    return lowered if parameters == lowered.parameters else replace(lowered, parameters=parameters)


def _steps(parts: Parts) -> list[tuple[str, Any]]:
    """Return the parts that are filled, with their names, from the innermost."""
    order = ["errors", "innovations", "observation", "blocks", "effects"]
    if parts.errors and parts.errors.of_truncated:
        order[:3] = "observation", "errors", "innovations"
    return [(name, part) for name in order if (part := getattr(parts, name))]


def _lower(model: Model, parts: Parts, steps: Iterable[tuple[str, Any]]) -> Model:
    varying = {"blocks": substitution.lower_blocks, "effects": substitution.lower_effects}
    for name, part in steps:
        lowering: Callable[..., Lowered] = varying.get(name) or _KINDS[type(part)][1]  # type: ignore[assignment]
        so_far = replace(model._traits.parts, dynamics=parts.dynamics, **{name: part})
        model = _apply(model, lowering(model, part), so_far)
    return model


def _apply(model: Model, lowered: Lowered, parts: Parts) -> Model:
    """Return `model` as one part leaves it. No closed-form limit law allows for a part."""
    traits = replace(model._traits, limit_law=None, parts=parts, **lowered.hooks)
    cautions = dict(traits.cautions)
    for method in ("clse", "qle", "ee") if lowered.caution else ():
        cautions[method] = f"{cautions.get(method, '')} {lowered.caution}".lstrip()

    def doubts(p: Values, terms: Terms) -> list[str]:
        return [*traits.doubts(p, terms), *lowered.doubts(result, p, terms)]

    result = replace(
        model,
        **lowered.changes,
        name=", ".join(filter(None, [model.name, lowered.title])),
        description="; ".join(filter(None, [model.description, lowered.words])),
        _traits=replace(traits, cautions=cautions, doubts=doubts),
    )
    return result


def features_of(model: Model) -> set[Feature]:
    """Return what `model` has that the table of refusals knows."""
    return _features(model._traits.parts.dynamics or model, model._traits.parts)


def _features(dynamics: Model, parts: Parts) -> set[Feature]:
    structure = dynamics._structure
    variance = structure.reads["variance"]
    present = {
        Feature.SEVERAL_RESPONSES: len(dynamics.response) > 1,
        Feature.CORRELATED: dynamics.correlated or len(variance.shape) > 1,
        Feature.TRANSFORM: dynamics.transform is not None,
        Feature.NONNEGATIVE: dynamics.nonnegative,
        Feature.GIVEN: dynamics.given is not None,
        Feature.PAST_ERRORS: "e" in structure.reserved,
        Feature.RECURSION: any(
            name in behind and (name not in dynamics.states or reads_response(structure, name))
            for name, behind in structure.upstream.items()
        ),
        Feature.VARIANCE_RECURSION: any(name == "variance" for name, _ in variance.series),
        Feature.VARIANCE_OF_ERRORS: any(name in structure.errors for name, _ in variance.series),
        Feature.IN_MEAN: structure.volatility_in_mean,
        Feature.ODES: dynamics.odes is not None,
        Feature.SMOOTH: bool(structure.smooths or dynamics._traits.smooths),
        Feature.BY: bool(parts.blocks),
    }
    filled = (parts.errors, parts.innovations, parts.observation)
    present |= {_KINDS[type(part)][0]: True for part in filled if part}
    return {feature for feature, has in present.items() if has}


def for_data(
    model: Model,
    observations: Observations,
    extra: Iterable[Key] = (),
    weights: Callable[[Past], Any] | None = None,
    inside: Callable[[Terms], Array] | None = None,
) -> tuple[Model, Terms, Array | None]:
    """Return the form of `model` that these data need, its terms, and those that count if not all.

    The last is on (replicate or 1, term). `extra` has further columns and lags, as in `align`, and
    `weights` are the estimator's. `inside` marks its window, which a smooth's knots then span.
    """
    plain = model._traits.parts.dynamics
    if weights and plain and model.variance and not (plain.variance or plain.weights):
        # Weights state the variance of a model that states none, whatever parts it has since.
        model = fill(model, dynamics=replace(plain, weights=weights))
    if model.odes and (time := observations.sources[TIME]) != TIME:
        for name in (
            x for x in model.odes.columns if x != TIME and observations.sources.get(x) == time
        ):
            model = _on(model, with_time(model._traits.parts.dynamics or model, name))
    if model._structure.smooths:
        plain = model._traits.parts.dynamics or model
        spanned = align(plain._structure, observations)
        for marks in filter(None, (plain._traits.usable, inside)) if len(spanned) else ():
            kept = np.atleast_2d(marks(spanned)).any(axis=0)
            spanned = spanned.where(kept) if kept.any() else spanned
        model = _on(model, with_bases(plain, spanned))
    terms, parts = align(model._structure, observations, extra), model._traits.parts
    usable = model._traits.usable
    if parts.errors is None or model._traits.gaussian or not len(terms):
        return model, terms, usable(terms) if usable and len(terms) else None
    if weights and (fewer := ar_errors.without_unweighted(model, terms, weights)):
        observations, terms = fewer, align(model._structure, fewer, extra)
    across_gaps, counted = ar_errors.meet_gaps(model, terms)
    if across_gaps and not parts.errors.across_gaps:
        model = _across_gaps(model)
        terms = align(model._structure, observations, extra)
    if usable:
        counted = usable(terms) & (True if counted is None else counted)
    return model, terms, counted


@lru_cache(maxsize=16)
def _on(model: Model, plain: Model) -> Model:
    """Return `plain` with the parts of `model`."""
    return fill(model, dynamics=plain) if model._traits.parts.dynamics else plain


def as_stated(model: Model) -> Model:
    """Return `model` as it was before it met some data."""
    return _on(model, model._traits.stated) if model._traits.stated else model


def in_restarted_form(model: Model) -> Model | None:
    """Return `restarted` with the parts of `model`, if it keeps every parameter that they vary."""
    model, parts = as_stated(model), model._traits.parts
    plain = restarted(model._traits.parts.dynamics or model)
    return _on(model, plain) if plain and {*parts.blocks} <= {*plain.names} else None


@lru_cache(maxsize=16)
def _across_gaps(model: Model) -> Model:
    errors = model._traits.parts.errors
    assert errors is not None
    return fill(model, errors=replace(errors, across_gaps=True))
