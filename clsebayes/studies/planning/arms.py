"""The methods of a study, each under its label and with its options."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from clsebayes.comparison.methods import Method
from clsebayes.comparison.settings import OPTIONS, Settings, check_used, requests, uses
from clsebayes.errors import OptionError, check_choice
from clsebayes.estimation.estimator import Estimator, choose_estimator
from clsebayes.estimation.schemes import Nuisance, describe_nuisance
from clsebayes.models.distributions.laws import general_laws
from clsebayes.models.groupings import Grouping, groupings_of, random_names
from clsebayes.models.model import Model
from clsebayes.models.simulation import GROUP
from clsebayes.models.variation import with_group
from clsebayes.studies.planning.arguments import as_model, as_whole, by_name
from clsebayes.studies.planning.scenarios import Scenario, factor_among

# A study lays out its data, keeps no draws, has one core a worker, and says "bootstrap" for a size.
_SET_BY_STUDY = ("response", "time", "group", "groups", "cores", "replicates")
_OPTIONS = (*(name for name in OPTIONS if name not in _SET_BY_STUDY), "bootstrap")


@dataclass(frozen=True, eq=False)
class Arm:
    """A built-in method or the user's function. Arms with the same `settings` share their fits.

    `wanted` has those of "model", "rng" and "prob" that a function takes after the data.
    """

    label: str
    method: Method | Callable[..., Any]
    settings: Settings
    wanted: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        """The model that it fits."""
        return self.settings.model

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that it estimates."""
        return self.settings.names if isinstance(self.method, Method) else self.model.names

    @property
    def options(self) -> dict[str, Any]:
        """The options that it uses."""
        return {name: value for name, value in self.settings.options.items() if self.uses(name)}

    def uses(self, option: str) -> bool:
        """Say whether an option bears on its results. A function gets the model with its levels."""
        built_in = isinstance(self.method, Method) and uses(self.method, self.model, option)
        return built_in or option == "by"

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """The factors of its random effects."""
        return groupings_of(self.options.get("random"))

    @property
    def needs_groups(self) -> bool:
        """Whether its random effects or its cluster errors are those of the study's groups."""
        clustered = isinstance(self.method, Method) and self.method.cov == "cluster"
        return any(not x.columns for x in self.groupings) if self.groupings else clustered

    @property
    def bayesian(self) -> bool:
        """Whether it is a built-in posterior."""
        return isinstance(self.method, Method) and self.method.bayesian

    @property
    def batched(self) -> bool:
        """Whether a block of replicates is solved at once. A search gains nothing by that."""
        searched = any(x.candidates for x in self.model.parameters if x.name in self.names)
        if not isinstance(self.method, Method) or searched or self.needs_groups or self.groupings:
            return False
        solved = self.method.base in ("clse", "qle", "ee") and self.method.kind == "wald"
        return solved and not self.model._traits.by

    def settings_in(self, scenario: Scenario, truth: Mapping[str, float]) -> Settings:
        """Return the settings for one data set. The distribution of a drawn truth is its prior."""
        given = self.settings.options
        options: dict[str, Any] = {"cores": 1, "groups": ()}
        options |= {"response": list(self.model.response), "time": "row"}
        options["group"] = GROUP if scenario.groups else None
        if "bootstrap" in given:
            options["replicates"] = given["bootstrap"]
        if isinstance(given.get("start"), str):
            known = [name for name in self.names if name in truth and name in self.model.names]
            options["start"] = {name: truth[name] for name in known}
        # A name with a target of its own means something else in the generator.
        priors = {
            name: source
            for name, source in scenario.drawn.items()
            if not callable(source) and name not in scenario.targets and self._samples(name)
        }
        return self.settings.changed(**options, priors=priors | given.get("priors", {}) or None)

    def _samples(self, name: str) -> bool:
        """Return whether a posterior may sample `name`, for the model or for one of its laws."""
        laws = (*general_laws(self.model._structure), *self.model.laws)
        of_laws = {parameter.name for law in laws for parameter in law.parameters}
        return name in self.names or name in of_laws - set(self.model.names)

    def estimator(self) -> Estimator:
        """Return the checked options of the fit that a built-in method reports or starts from."""
        assert isinstance(self.method, Method)
        method = "clse" if self.method.estimator == "clse" else "qle"
        return choose_estimator(self.model, method, self.settings.fitting(self.method.estimator))

    def describe(self) -> str:
        """Return the method and its options in a few words."""
        if not isinstance(self.method, Method):
            return f"the function {getattr(self.method, '__name__', type(self.method).__name__)}"
        shown = [f"{name} = {_shown(value)}" for name, value in self.options.items()]
        return "; ".join([f"{self.method.name} on {self.model.name}", *shown])


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"({', '.join(f'{name}: {_shown(part)}' for name, part in value.items())})"
    if isinstance(value, Nuisance):
        return describe_nuisance(value)
    return "a function" if callable(value) else str(getattr(value, "name", None) or value)[:200]


def as_arms(
    model: Model, methods: Any, options: Any, by: Any, prob: float, scenarios: Sequence[Scenario]
) -> tuple[Arm, ...]:
    """Check the arguments `methods` and `options` of `run_study`, whose `by` is for `model`."""
    shared = _checked(by_name("options", options))
    tables = [with_group(scenario.covariates, scenario.groups) for scenario in scenarios]

    def settings_of(fitted: Model, **own: Any) -> Settings:
        given = {"by": by if fitted is model else None} | shared | own
        return Settings.of(fitted, given, prob, partial(factor_among, tables))

    common, arms = cache(settings_of), []
    for label, method, own in requests(methods, ("model", *_OPTIONS)):
        fitted, own = as_model(own.pop("model", None) or model), _checked(own)
        if isinstance(method, Method):
            arms.append(Arm(label, method, settings_of(fitted, **own) if own else common(fitted)))
            check_used(own, [(method, fitted)], f"the method {label!r:.80}")
            _check(arms[-1], method)
        elif own:
            raise OptionError(f"The function {label!r:.80} takes no options: set them inside it.")
        else:
            arms.append(Arm(label, method, common(fitted), _wanted_by(method, label)))
    built_in = [(arm.method, arm.model) for arm in arms if isinstance(arm.method, Method)]
    check_used(shared | {"by": None}, built_in, "any method of the study")
    return tuple(arms)


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(given)
    for name, value in given.items():
        if name in _SET_BY_STUDY:
            raise OptionError(f"A study's methods take no {name}=: the study lays out its work.")
        check_choice("key in options:", name, _OPTIONS)
        if value is None:
            continue
        if name in ("draws", "tune", "chains", "bootstrap"):
            options[name] = as_whole(name, value)
        elif name == "start" and isinstance(value, str):
            check_choice("start", value, ["truth"])
        elif name in ("start", "fixed", "priors"):
            options[name] = by_name(name, value)
        elif name == "weights" and not (isinstance(value, str) or callable(value)):
            raise OptionError("In a study, weights must be a word, an expression or a function.")
    return options


def _wanted_by(function: Callable[..., Any], label: str) -> tuple[str, ...]:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return ()
    names = tuple(x for x in list(signature.parameters)[1:] if x in ("model", "rng", "prob"))
    try:
        signature.bind(None, **dict.fromkeys(names))
    except TypeError as error:
        raise OptionError(
            f"The method {label!r:.80} cannot be called ({error}). It must take the data first, "
            "and then any of model, rng and prob by name."
        ) from None
    return names


def _check(arm: Arm, method: Method) -> None:
    """Find now what would fail in every replicate."""
    arm.estimator()
    arm.settings.check(method)
    options = arm.settings.fitting("qle")
    if not arm.names:
        raise OptionError("Every parameter is fixed, so there is nothing to estimate.")
    for name in random_names(options.random):
        check_choice("parameter in random", name, (*arm.model._traits.by, *arm.model.names))
    if not isinstance(options.start, str):
        options.starting_values(arm.model)
    if method.estimator == "mle" and "law" not in arm.options:
        arm.model.law(None)
