"""A study's design: all that decides its numbers, checked before any work."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from clsebayes.comparison.methods import Method
from clsebayes.data.series.categories import Factor
from clsebayes.data.series.observations import TIME
from clsebayes.errors import ModelError, OptionError, check_choice
from clsebayes.estimation.problem import covariates_of
from clsebayes.graph.parse import parse
from clsebayes.graph.scope import Past, Values
from clsebayes.models.blocks import level_names
from clsebayes.models.simulation import GROUP
from clsebayes.studies.planning.arguments import is_text
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.fingerprint import fingerprint
from clsebayes.studies.planning.scenarios import Scenario
from clsebayes.studies.records import Layout

# The replicates in a block, by the most steps that a path has. These decide the last bits of a
# batched estimate, so they are part of the stored format.
_BLOCKS = {400: 250, 2_000: 100, 20_000: 20, 200_000: 4, math.inf: 1}


@dataclass(frozen=True, eq=False)
class Design:
    """The scenarios, the methods and the seed. The number of replicates is no part of it."""

    scenarios: tuple[Scenario, ...]
    arms: tuple[Arm, ...]
    seed: int
    prob: float
    given_survival: bool

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """What the methods estimate. The user's own may also estimate further targets."""
        names = [name for arm in self.arms for name in arm.names]
        if not all(isinstance(arm.method, Method) for arm in self.arms):
            names += [name for scenario in self.scenarios for name in scenario.targets]
        return tuple(dict.fromkeys(names))

    @cached_property
    def _keys(self) -> tuple[int, ...]:
        """A number for each scenario, from its settings and not from its place in the grid."""
        seen: Counter[str] = Counter()
        keys = []
        for scenario in self.scenarios:
            text = json.dumps(scenario.settings, sort_keys=True)
            seen[text] += 1
            keys.append(int.from_bytes(hashlib.sha256(f"{text}{seen[text]}".encode()).digest()[:8]))
        return tuple(keys)

    @cached_property
    def first_alike(self) -> tuple[int, ...]:
        """For each scenario, the first that runs the same functions, if with other numbers."""
        first: dict[tuple[object, ...], int] = {}

        def code(source: Scenario) -> tuple[object, ...]:
            given = (*source.drawn.values(), *source.covariates.values(), *source.targets.values())
            return id(source.generator), source.law.name, *map(id, filter(callable, given))

        return tuple(first.setdefault(code(x), at) for at, x in enumerate(self.scenarios))

    def seed_of(self, scenario: int, replicate: int) -> np.random.SeedSequence:
        """Return a replicate's own seed."""
        return np.random.SeedSequence(self.seed, spawn_key=(self._keys[scenario], replicate))

    def block_size(self, scenario: int) -> int:
        """Return how many replicates are simulated and solved together."""
        source = self.scenarios[scenario]
        steps = source.n or max(map(np.size, source.covariates.values()), default=1)
        return next(size for most, size in _BLOCKS.items() if steps * (source.groups or 1) <= most)

    def members(self, batched: bool) -> list[Arm]:
        """Return the methods that run in batches, or the others."""
        return [self.arms[at] for at in self.layout.members(batched)]

    def targets(
        self, scenario: int, values: Mapping[str, float], own: Mapping[str, Any]
    ) -> list[float]:
        """Return the true value of each of `parameters`, given the generating `values`.

        A spread that was not given is 0. A level that the generator lacks has the common value,
        or if it is a group, that group's value in `own`.
        """
        source = self.scenarios[scenario]
        stated: dict[str, Any] = {}
        for grouping in (grouping for arm in self.arms for grouping in arm.groupings):
            if set(grouping.names) <= set(source.population.members):
                stated |= source.population.truth(grouping, values)
        for name, factor in (pair for arm in self.arms for pair in arm.model._traits.by.items()):
            if name in (*values, *source.targets):
                truth = source.targets.get(name, values.get(name))
                stated |= dict.fromkeys(level_names(name, factor), truth)
            by_group = factor.columns == (GROUP,) and name not in source.targets
            if by_group and np.ndim(own.get(name, 0)):
                stated |= zip(level_names(name, factor), own[name][:, 0].tolist(), strict=False)
        stated |= {**values, **source.targets}
        if missing := [name for name in self.parameters if name not in stated]:
            raise OptionError(
                f"The fitted parameter {missing[0]!r} has no true value, because "
                f"{source.generator.name} generates the data. State it in "
                f"targets, as in targets={{{missing[0]!r}: 0.0}}, or give nan if it has none."
            )
        return [_target(name, stated[name], values) for name in self.parameters]

    def check(self) -> None:
        """Raise an error if a method needs what a scenario does not give."""
        fitted = [*self.parameters]
        factors: dict[str, Factor] = {}
        for arm in self.arms:
            fitted += [*arm.model.names, *arm.model._traits.by]
            for name, factor in arm.model._traits.by.items():
                for level in level_names(name, factor):
                    if factors.setdefault(level, factor) != factor:
                        raise OptionError(
                            f"{level!r} would stand for a level of {factor.name!r} in one method "
                            f"and of {factors[level].name!r} in another. Give them other labels."
                        )
        for name in (name for scenario in self.scenarios for name in scenario.targets):
            check_choice("parameter in targets", name, dict.fromkeys(fitted))
        made = {"step", *(factor.covariate for factor in factors.values())}
        for arm in (arm for arm in self.arms if isinstance(arm.method, Method)):
            who, reads = f"The method {arm.label!r:.80}", covariates_of(arm.model, arm.estimator())
            for scenario in self.scenarios:
                if len(arm.model.response) != len(scenario.generator.response):
                    raise ModelError(f"{who} fits another number of responses than are generated.")
                if arm.needs_groups and not scenario.groups:
                    raise OptionError(f"{who} needs groups. Give their number, as in groups=10.")
                given = scenario.covariates
                labels = {*given, *[GROUP] * bool(scenario.groups)}
                if lacking := [name for x in arm.groupings for name in {*x.columns} - labels]:
                    raise OptionError(f"{who} needs the labels of {lacking[0]!r} as a covariate.")
                numeric = made | {name for name, values in given.items() if not is_text(values)}
                numeric |= {TIME} if scenario.generator.odes else set()
                if lacking := [name for name in reads if name not in numeric]:
                    raise OptionError(f"{who} needs numbers for the covariate {lacking[0]!r}.")

    @cached_property
    def layout(self) -> Layout:
        """The design in plain values, which is all that reading its results needs."""
        settings = [{"name": scenario.name, **scenario.settings} for scenario in self.scenarios]
        methods = [
            {
                "label": arm.label,
                "about": arm.describe(),
                "model": arm.model.name,
                "batched": arm.batched,
                "parameters": list(self.parameters if callable(arm.method) else arm.names),
            }
            for arm in self.arms
        ]
        names = list(self.parameters)
        return Layout(settings, methods, names, self.seed, self.prob, self.given_survival)

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """A digest of each part that may hold code or arrays, by its name in a refusal."""

        def of_scenarios(*names: str) -> list[list[object]]:
            return [[getattr(scenario, name) for name in names] for scenario in self.scenarios]

        models = [fingerprint(arm.model) for arm in self.arms]
        parts = {
            "the true values": of_scenarios("values", "drawn", "targets"),
            "the initial values": of_scenarios("initial"),
            "the covariates": of_scenarios("covariates"),
            "the generating model or its law": of_scenarios("generator", "law"),
            "the fitted model": list(dict.fromkeys(models)),
            "the methods or their options": [
                (arm.label, arm.method, arm.options, models.index(model))
                for arm, model in zip(self.arms, models, strict=True)
            ],
        }
        return {name: fingerprint(part) for name, part in parts.items()}


def _target(name: str, given: Any, values: Mapping[str, float]) -> float:
    def refuse(column: str, lag: int) -> Any:
        raise OptionError(f"The target of {name!r} uses {column!r}, which has no true value.")

    if isinstance(given, str):
        given = parse(given, list(values))(Values(values), Past(refuse))
    elif callable(given):
        given = given(Values(values))
    if not isinstance(given, Real) or isinstance(given, bool):
        raise OptionError(f"The target of {name!r} must give a number, not {given!r:.80}.")
    return float(given)
