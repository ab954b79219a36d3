"""From grids of settings to the list of scenarios that generate the data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes import limits
from clsebayes.comparison.priors import read_prior
from clsebayes.data.series.categories import listed_columns
from clsebayes.data.series.covariates import in_days
from clsebayes.errors import (
    LimitError,
    ModelError,
    OptionError,
    check_choice,
    check_count,
    suggestion,
)
from clsebayes.models import catalogue
from clsebayes.models.distributions.laws import Law
from clsebayes.models.model import Model, possible_spreads, true_values
from clsebayes.models.parameter import Parameter
from clsebayes.models.simulation import GROUP
from clsebayes.models.variation import dealt, factor_in, with_positions
from clsebayes.models.varying import split
from clsebayes.studies.planning.covariates import Column
from clsebayes.studies.planning.fingerprint import is_tensor

KEYS = (
    *("truth", "n", "groups", "initial", "covariates", "by"),
    *("law", "generator", "targets", "label"),
)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way to generate data.

    Attributes
    ----------
    values, drawn
        The true values that are fixed, and the distributions of those drawn for each replicate.
    targets
        The true values of fitted parameters, where they are not among those above.
    settings
        Its place in the grid, as numbers and text by name.
    name
        The user's label for it, or an empty string.
    groups
        The number of groups of `n` steps in a data set, or None for one path.
    """

    generator: Model
    law: Law
    values: Mapping[str, float]
    drawn: Mapping[str, Any]
    n: int | None
    initial: Any
    covariates: Mapping[str, Any]
    targets: Mapping[str, Any]
    settings: Mapping[str, Any]
    name: str
    groups: int | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        """By name, all that may have a true value."""
        return _parameters(self.generator, self.law)


def _parameters(model: Model, law: Law) -> dict[str, Parameter]:
    spreads = (Parameter(name, lower=0) for name in possible_spreads(model))
    return {each.name: each for each in (*spreads, *law.parameters, *model.parameters)}


def as_model(given: Any) -> Model:
    """Return a model as it is, or the built-in one that a text names."""
    if isinstance(given, str):
        return catalogue.build(given)
    if not isinstance(given, Model):
        raise ModelError(
            "A model must be a Model, such as cb.models.GaltonWatson(), or the name of a built-in "
            f"one, but it is {given!r:.80}."
        )
    return given


def as_count(name: str, value: Any) -> int:
    """Return a whole number above 0, which may be written as 1e4."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    check_count(name, value)
    return int(value)


def as_whole(name: str, value: Any) -> int:
    """Return a whole number from 0 up."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and int(value) >= 0):
        raise OptionError(f"{name} must be a whole number from 0 up, but it is {value!r:.80}.")
    return int(value)


def as_replicate(name: str, value: Any) -> int:
    """Return the number of a replicate that a study could have."""
    if (number := as_whole(name, value)) >= limits.STUDY_RESULTS:
        raise LimitError(
            f"No study has a replicate {number:,}: the limit is {limits.STUDY_RESULTS:,}."
        )
    return number


def by_name(what: str, given: Any) -> dict[str, Any]:
    """Return a mapping, Series or DataFrame as a dictionary, and None as an empty one."""
    if given is not None and not hasattr(given, "items"):
        raise OptionError(f"Give {what} by name, not as {given!r:.80}.")
    return {} if given is None else {str(name): each for name, each in given.items()}


def is_text(covariate: Any) -> bool:
    """Say whether a scenario's covariate holds labels, and not numbers."""
    return isinstance(covariate, np.ndarray) and covariate.dtype.hasobject


def with_group(covariates: Mapping[str, Any], groups: int | None) -> dict[str, Any]:
    """Return all that `by` may name: the covariates, and the number of each group."""
    return {**covariates, **({GROUP: np.arange(groups)[:, None]} if groups else {})}


def expand(shared: Mapping[str, Any], listed: Any) -> tuple[Scenario, ...]:
    """Return the scenarios of the grid `shared`, or of each listed change to it."""
    grids = []
    for each in _levels("scenarios", {} if listed is None else listed):
        changes = by_name("the settings of each scenario", each)
        for key in changes:
            check_choice("key of a scenario", key, KEYS)
        truths = [
            by_name("the true values", base) | by_name("the true values", own)
            for base in _levels("truth", shared["truth"])
            for own in _levels("truth", changes.get("truth"))
        ]
        grids.append(({**shared, **changes, "truth": truths}, changes.get("truth")))
    found: list[Scenario] = []
    for grid, own in grids:
        before = len(found)
        found += _grid(grid, limits.STUDY_SCENARIOS - before)
        _check_names(_levels("truth", own), found[before:])
    _check_names(_levels("truth", shared["truth"]), found)
    return tuple(found)


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range | pd.Index) or (
        isinstance(given, np.ndarray) and given.ndim > 0
    )


def _levels(what: str, given: Any) -> Sequence[Any]:
    if _is_list(given) and not len(given):
        raise OptionError(f"The list for {what} is empty. Give at least one value.")
    return given if _is_list(given) else [given]


def _check_names(truths: Sequence[Any], scenarios: Sequence[Scenario]) -> None:
    """A value may serve only some of the laws or generators, but it must serve one."""
    known = dict.fromkeys(name for each in scenarios for name in (*each.values, *each.drawn))
    for name in (name for truth in truths for name in by_name("the true values", truth)):
        if name not in known:
            raise ModelError(
                f"A true value is given for {name!r:.80}, which is no parameter of the generating "
                f"model or its law. {suggestion(name, known)}"
            )


def _grid(grid: Mapping[str, Any], room: int) -> Iterator[Scenario]:
    given = grid["generator"]
    named = given.items() if isinstance(given, Mapping) else None
    pairs = named or [(None, each) for each in _levels("generator", given)]
    tables, steps = _levels("covariates", grid["covariates"]), _levels("n", grid["n"])
    sizes = [x if x is None else as_count("groups", x) for x in _levels("groups", grid["groups"])]
    layouts = {
        (at, groups): _covariates(table, groups)
        for (at, table), groups in product(enumerate(tables), sizes)
    }
    labelled = [with_group(each, groups) for (_, groups), each in layouts.items()]
    for (title, source), chosen, truth in product(
        pairs, _levels("law", grid["law"]), grid["truth"]
    ):
        generator = split(
            as_model(source), grid["by"], lambda x: factor_in(labelled, listed_columns(x, "by"))
        )
        if not isinstance(chosen, str | Law | None):
            raise OptionError(f"law must be a name or a cb.Law, but it is {chosen!r:.80}.")
        law, starts = generator.law(chosen), _initials(generator, grid["initial"])
        names = _parameters(generator, law)
        axes = {name: _levels(name, each) for name, each in truth.items() if name in names}
        if missing := [name for name in generator.names if name not in axes]:
            spare = [name for name in truth if name not in names]
            raise ModelError(
                f"{generator.name} needs a true value for {', '.join(map(repr, missing))}."
                + (f" It has no {spare[0]!r:.80}. {suggestion(spare[0], missing)}" if spare else "")
            )
        room -= math.prod(map(len, (*axes.values(), starts, layouts, steps)))
        if room < 0:
            raise LimitError(
                f"The grid is past the limit of {limits.STUDY_SCENARIOS:,} scenarios. Use fewer "
                "values, or split the study."
            )
        for *point, initial, (table, groups), n in product(*axes.values(), starts, layouts, steps):
            values, drawn = _truth(generator, law, dict(zip(axes, point, strict=True)), groups)
            covariates = layouts[table, groups]
            places = with_positions(with_group(covariates, groups), generator._traits.by.values())
            n = None if n is None else _steps(n, groups)
            settings = {
                "generator": str(title or (source if isinstance(source, str) else generator.name)),
                "law": law.name,
                **{f"true_{name}": each for name, each in values.items()},
                **{f"true_{name}": "drawn" for name in drawn},
                "initial": _shown(initial),
                "covariates": table + 1 if covariates else None,
                "groups": groups,
                "n": n,
            }
            yield Scenario(
                generator,
                law,
                values,
                drawn,
                n,
                initial,
                {name: each for name, each in places.items() if not (groups and name == GROUP)},
                by_name("the targets", grid["targets"]),
                {name: each for name, each in settings.items() if each is not None},
                str(grid.get("label", "")),
                groups,
            )


def _steps(given: Any, groups: int | None) -> int:
    n = as_count("n", given)
    if n * (groups or 1) > limits.STUDY_STEPS:
        size = f"n = {n:,}" + (f" in {groups:,} groups" if groups else "")
        raise LimitError(
            f"{size} is past the limit of {limits.STUDY_STEPS:,} steps for a data set of a study."
        )
    return n


def _initials(model: Model, given: Any) -> Sequence[Any]:
    """A list of numbers is a grid, unless the model needs several numbers to begin."""
    lags = [
        lag
        for name, lag in model._structure.inputs
        if name in model.response and name not in model.presample
    ]
    levels = _levels("initial", given)
    if len(model.response) * max(lags, default=0) > 1 and all(isinstance(x, Real) for x in levels):
        return [given]
    return levels


def _truth(
    model: Model, law: Law, point: Mapping[str, Any], groups: int | None
) -> tuple[dict[str, float], dict[str, Any]]:
    drawn = {
        name: each
        for name, each in point.items()
        if callable(each) or is_tensor(each) or (isinstance(each, str) and "(" in each)
    }
    for name, each in point.items():
        if isinstance(each, bool):
            raise ModelError(f"The true value of {name!r} must be a number, not {each}.")
        if name in drawn and isinstance(each, str) and read_prior(each).name.endswith("Flat"):
            raise ModelError(f"The true value of {name!r} cannot be drawn from {each!r:.80}.")
    own = tuple(each for each in law.parameters if each.name not in drawn)
    bounds = _parameters(model, law)
    stand_ins = {
        name: float(np.clip(0.0, bounds[name].lower, bounds[name].upper))
        for name in drawn
        if name in (*model.names, *possible_spreads(model))
    }
    fixed = {name: each for name, each in point.items() if name not in drawn}
    values = true_values(model, replace(law, parameters=own), fixed | stand_ins, groups)
    return {name: each for name, each in values.items() if name not in drawn}, drawn


def _covariates(table: Any, groups: int | None) -> dict[str, Any]:
    given = by_name("the covariates", table)
    if groups and GROUP in given:
        raise OptionError(f"{GROUP!r} names the groups of a study. Rename that covariate.")
    if groups and groups > limits.SIMULATED_GROUPS:
        raise LimitError(f"{groups:,} groups are past the limit of {limits.SIMULATED_GROUPS:,}.")
    return {name: _covariate(name, each, groups) for name, each in given.items()}


def _covariate(name: str, given: Any, groups: int | None) -> Any:
    if isinstance(given, str):
        return Column.named(given)
    if callable(given):
        return given
    dated = getattr(getattr(given, "dtype", None), "kind", "O") in "mM"
    if dated and (days := in_days(given, name, str)):
        given = days.values
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(given, dtype=object)
        if not any(isinstance(each, str) for each in values.flat):
            raise OptionError(f"The covariate {name!r} must hold numbers.") from None
    else:
        # The labels 1.1 and 1.10 are one number.
        texts = {cell for cell in np.array(given, dtype=object).flat if isinstance(cell, str)}
        if len(set(map(float, texts))) < len(texts):
            values = np.array(given, dtype=object)
    if values.ndim > (2 if groups else 1):
        raise OptionError(
            f"The covariate {name!r} must have one value a row. For new values in each replicate, "
            "give a function (rng, rows) -> array."
        )
    return dealt(name, values, groups) if groups else values


def _shown(value: Any) -> Any:
    """Return a setting as a number or as text, the same for 100 and 100.0."""
    if isinstance(value, Mapping):
        return " ".join(f"{name}:{_text(_shown(value[name]))}" for name in sorted(value))
    if _is_list(value):
        return f"[{' '.join(_text(_shown(each)) for each in value)}]"
    return float(value) if isinstance(value, Real) else None if value is None else str(value)


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:g}" if math.isclose(float(f"{value:g}"), value, rel_tol=1e-12) else str(value)


def labels(settings: Sequence[Mapping[str, Any]], skip: Sequence[str] = ()) -> list[str]:
    """Name each scenario by its own label, and by the settings that tell it from its like."""
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for each in settings:
        groups.setdefault(each.get("name", ""), []).append(each)
    varied = {
        name: [
            key
            for key in dict.fromkeys(key for each in group for key in each)
            if key not in skip and len({each[key] for each in group if key in each}) > 1
        ]
        for name, group in groups.items()
    }
    found = []
    for each in settings:
        name = each.get("name", "")
        parts = [
            str(each[key])
            if key in ("generator", "law")
            else f"{key.removeprefix('true_')}={_text(each[key])}"
            for key in varied[name]
            if key in each
        ]
        found.append(", ".join(filter(None, [name, *parts])))
    return found
