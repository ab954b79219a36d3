"""From grids of settings to the list of scenarios that generate the data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.comparison.priors import read_prior
from clsebayes.data.series.categories import Factor, listed_columns
from clsebayes.errors import ModelError, OptionError, check_choice, suggestion
from clsebayes.models.distributions.laws import Law
from clsebayes.models.model import Model, population_of, true_values
from clsebayes.models.parameter import Parameter
from clsebayes.models.population import Population
from clsebayes.models.simulation import GROUP
from clsebayes.models.variation import factor_in, with_group, with_positions
from clsebayes.models.varying import split
from clsebayes.studies.planning import arguments
from clsebayes.studies.planning.arguments import as_model, as_whole, by_name, is_list, levels
from clsebayes.studies.planning.fingerprint import is_tensor

KEYS = ("truth", "n", "groups", "initial", "covariates", "by", "law", "generator", "targets")


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way to generate data.

    Attributes
    ----------
    values, drawn
        The true values that are fixed, and the distributions of those drawn for each replicate.
    groups
        The number of groups of `n` steps in a data set, or None for one path.
    targets
        The true values of fitted parameters, where they are not among those above.
    settings
        Its place in the grid, as numbers and text by name. Its seeds are made from these.
    name
        The user's label for it, or an empty string.
    """

    generator: Model
    law: Law
    values: Mapping[str, float]
    drawn: Mapping[str, Any]
    n: int | None
    groups: int | None
    initial: Any
    covariates: Mapping[str, Any]
    settings: Mapping[str, str | float]
    targets: Mapping[str, Any]
    name: str

    @cached_property
    def population(self) -> Population:
        """Which parameters vary among which levels."""
        return population_of(self.generator, {**self.values, **self.drawn})


def parameters_of(model: Model, law: Law, truth: Mapping[str, Any]) -> dict[str, Parameter]:
    """Return by name all that may have a true value, with the spreads that `truth` names."""
    spreads = population_of(model, truth).parameters
    return {x.name: x for x in (*spreads, *law.parameters, *model.parameters)}


def factor_among(tables: Sequence[Mapping[str, Any]], columns: Any) -> Factor:
    """Return the factor that `by` names, with the levels of every table of covariates."""
    return factor_in(tables, listed_columns(columns, "by"))


def expand(shared: Mapping[str, Any], listed: Any) -> tuple[Scenario, ...]:
    """Return the scenarios of the grid `shared`, or of each listed change to it."""
    scenarios: list[Scenario] = []
    common = [by_name("the true values", truth) for truth in levels("truth", shared["truth"])]
    for entry in levels("scenarios", listed):
        changes = by_name("the settings of each scenario", entry)
        for key in changes:
            check_choice("key of a scenario", key, (*KEYS, "label"))
        own = [by_name("the true values", truth) for truth in levels("truth", changes.get("truth"))]
        grid = {**shared, **changes, "truth": [base | new for base, new in product(common, own)]}
        added = list(_grid(grid, len(scenarios)))
        _check_names(own, added)
        scenarios += added
    _check_names(common, scenarios)
    return tuple(scenarios)


def _check_names(truths: Sequence[Mapping[str, Any]], scenarios: Sequence[Scenario]) -> None:
    """A value may serve only some of the laws or generators, but it must serve one."""
    known = dict.fromkeys(name for x in scenarios for name in (*x.values, *x.drawn))
    if unknown := [name for truth in truths for name in truth if name not in known]:
        raise ModelError(
            f"A true value is given for {unknown[0]!r:.80}, which is no parameter of the "
            f"generating model or its law. {suggestion(unknown[0], known)}"
        )


def _grid(grid: Mapping[str, Any], total: int) -> Iterator[Scenario]:
    """Yield the scenarios of one grid, which follow `total` others."""
    sources, steps = grid["generator"], levels("n", grid["n"])
    named = sources.items() if isinstance(sources, Mapping) else None
    generators = named or [(None, source) for source in levels("generator", sources)]
    layouts = dict(_layouts(grid))
    tables = [with_group(table, groups) for (_, groups), table in layouts.items()]
    targets, laws = by_name("the targets", grid["targets"]), levels("law", grid["law"])
    make = partial(Scenario, targets=targets, name=str(grid.get("label", "")))
    for (title, source), law, truth in product(generators, laws, grid["truth"]):
        generator = split(as_model(source), grid["by"], partial(factor_among, tables))
        if not isinstance(law, str | Law | None):
            raise OptionError(f"law must be a name or a cb.Law, but it is {law!r:.80}.")
        law, starts = generator.law(law), _initials(generator, grid["initial"])
        known = parameters_of(generator, law, truth)
        axes = {name: levels(name, given) for name, given in truth.items() if name in known}
        total += math.prod(map(len, (*axes.values(), starts, layouts, steps)))
        as_whole("The number of scenarios", total, most=limits.STUDY_SCENARIOS)
        for *point, initial, (table, groups), n in product(*axes.values(), starts, layouts, steps):
            values, drawn = _truth(generator, law, dict(zip(axes, point, strict=True)), groups)
            covariates = with_group(layouts[table, groups], groups)
            covariates = with_positions(covariates, generator._traits.by.values())
            if groups:
                del covariates[GROUP]
            if n is not None:
                what = f"n, in each of {groups:,} groups," if groups else "n"
                n = as_whole(what, n, most=limits.STUDY_STEPS // (groups or 1))
            settings = {
                "generator": str(title or (source if isinstance(source, str) else generator.name)),
                "law": law.name,
                **{f"true_{name}": value for name, value in values.items()},
                **{f"true_{name}": "drawn" for name in drawn},
                "initial": _shown(initial),
                "covariates": table if layouts[table, groups] else None,
                "groups": groups,
                "n": n,
            }
            stated = {name: value for name, value in settings.items() if value is not None}
            yield make(generator, law, values, drawn, n, groups, initial, covariates, stated)


def _layouts(grid: Mapping[str, Any]) -> Iterator[tuple[tuple[int, int | None], dict[str, Any]]]:
    """Yield the covariates for each place in their list, from 1, and each number of groups."""
    tables = enumerate(levels("covariates", grid["covariates"]), 1)
    for (place, table), groups in product(tables, levels("groups", grid["groups"])):
        given = by_name("the covariates", table)
        if groups is not None:
            groups = as_whole("groups", groups, most=limits.SIMULATED_GROUPS)
            if GROUP in given:
                raise OptionError(f"{GROUP!r} names the groups of a study. Rename that covariate.")
        yield (place, groups), {x: arguments.as_covariate(x, given[x], groups) for x in given}


def _initials(model: Model, given: Any) -> Sequence[Any]:
    """A list of numbers is a grid, unless the model needs several numbers to begin."""
    begun = set(model.response) - set(model.presample)
    memory = max((lag for name, lag in model._structure.inputs if name in begun), default=0)
    starts = levels("initial", given)
    several = len(model.response) * memory > 1
    return [given] if several and all(isinstance(start, Real) for start in starts) else starts


def _truth(
    model: Model, law: Law, point: Mapping[str, Any], groups: int | None
) -> tuple[dict[str, float], dict[str, Any]]:
    """Return the checked values that are fixed, and the distributions of the others."""
    drawn = {}
    for name, given in point.items():
        in_text = isinstance(given, str) and "(" in given
        if isinstance(given, bool) or (in_text and read_prior(given).name.endswith("Flat")):
            raise ModelError(f"The true value of {name!r} cannot be {given!r:.80}.")
        if in_text or callable(given) or is_tensor(given):
            drawn[name] = given
    known = parameters_of(model, law, point)
    stand_ins = {name: np.clip(0.0, known[name].lower, known[name].upper) for name in drawn}
    values = true_values(model, law, {**point, **stand_ins}, groups)
    return {name: value for name, value in values.items() if name not in drawn}, drawn


def _shown(value: Any) -> str | float | None:
    """Return a setting as a number or as text, the same for 100 and 100.0."""
    if isinstance(value, Mapping):
        return " ".join(f"{name}:{_text(_shown(value[name]))}" for name in sorted(value))
    if is_list(value):
        return f"[{' '.join(_text(_shown(entry)) for entry in value)}]"
    return float(value) if isinstance(value, Real) else None if value is None else str(value)


def _text(value: object) -> str:
    short = isinstance(value, float) and math.isclose(float(f"{value:g}"), value, rel_tol=1e-12)
    return f"{value:g}" if short else str(value)


def described(settings: Mapping[str, object]) -> list[str]:
    """Return each setting in a word, such as "poisson" or "m=1.5"."""
    return [
        str(value) if key in ("generator", "law") else f"{key.removeprefix('true_')}={_text(value)}"
        for key, value in settings.items()
    ]


def labels(scenarios: Sequence[Mapping[str, Any]], skip: str = "") -> list[str]:
    """Name each scenario by its own label, and by the settings that tell it from its like."""
    taken: dict[str, dict[str, set[object]]] = {}
    for settings in scenarios:
        for key, value in settings.items():
            taken.setdefault(settings["name"], {}).setdefault(key, set()).add(value)
    texts = []
    for settings in scenarios:
        varied = [key for key, values in taken[settings["name"]].items() if len(values) > 1]
        telling = {key: settings[key] for key in varied if key in settings and key != skip}
        texts.append(", ".join(filter(None, [settings["name"], *described(telling)])))
    return texts
