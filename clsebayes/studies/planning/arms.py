"""The methods of a study, each under its label and with its options."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from clsebayes.comparison.methods import Method, parse_method, parse_methods
from clsebayes.comparison.priors import as_prior, read_prior
from clsebayes.comparison.runner import Settings
from clsebayes.errors import OptionError, check_choice
from clsebayes.estimation.estimator import Estimator, choose_estimator
from clsebayes.estimation.schemes import Nuisance, describe_nuisance
from clsebayes.limits import LEAST_SAMPLING
from clsebayes.models.blocks import for_each_level
from clsebayes.models.distributions.laws import general_laws
from clsebayes.models.model import Model
from clsebayes.models.parameter import match_values
from clsebayes.models.varying import estimated_names, random_names, spreads_of
from clsebayes.studies.planning.levels import by_levels, with_group
from clsebayes.studies.planning.scenarios import Scenario, as_count, as_model, by_name

FITTING = (
    *("start", "fixed", "weights", "divisor", "instruments"),
    *("dispersion", "window", "nuisance", "max_iter", "backend", "random"),
)
SAMPLING = ("priors", "draws", "tune", "chains", "sampler", "target_accept")
OPTIONS = (*FITTING, *SAMPLING, "by", "law", "bootstrap", "ci_kind")
KEYS = ("method", "model", *OPTIONS)

_LEAST = {name: LEAST_SAMPLING[name] for name in ("draws", "tune", "chains")} | {"bootstrap": 1}


@dataclass(frozen=True, eq=False)
class Arm:
    """A built-in method or the user's function, with the model that it fits.

    Arms with the same `options` object and model share their fits.
    """

    label: str
    method: Method | Callable[..., Any]
    model: Model
    options: Mapping[str, Any]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that it estimates."""
        options = self.options if isinstance(self.method, Method) else {}
        return estimated_names(self.model, options.get("fixed"), options.get("random"))

    @property
    def needs_groups(self) -> bool:
        """Whether it has random effects or cluster errors."""
        return isinstance(self.method, Method) and bool(
            self.options.get("random") or self.method.cov == "cluster"
        )

    @property
    def bayesian(self) -> bool:
        """Whether it is a built-in posterior."""
        return isinstance(self.method, Method) and self.method.bayesian

    @property
    def batched(self) -> bool:
        """Whether a block of replicates is solved at once. A search gains nothing by that."""
        method = self.method
        searched = any(x.candidates for x in self.model.parameters if x.name in self.names)
        return (
            isinstance(method, Method)
            and method.base in ("clse", "qle", "ee")
            and method.kind == "wald"
            and not (searched or self.needs_groups or self.model._traits.by)
        )

    def settings(self, prob: float, truth: Mapping[str, Any], drawn: Mapping[str, Any]) -> Settings:
        """Return the options for a `Runner`. A distribution in `drawn` is the default prior."""
        options = self.options
        fitting = {name: options[name] for name in FITTING if name in options}
        if isinstance(fitting.get("start"), str):
            known = [name for name in self.names if name in truth and name in self.model.names]
            fitting["start"] = {name: truth[name] for name in known}
        sampling = {name: options[name] for name in SAMPLING if name in options}
        priors = {
            name: each for name, each in drawn.items() if not callable(each) and self._samples(name)
        }
        if priors := priors | sampling.pop("priors", {}):
            sampling["priors"] = priors
        return Settings(
            prob,
            fitting,
            sampling | {"cores": 1, "progress": False, "groups": (), "rivals": False},
            options.get("law"),
            options.get("bootstrap"),
            options.get("ci_kind", "eti"),
        )

    def _samples(self, name: str) -> bool:
        """Return whether a posterior may sample `name`, for the model or for one of its laws."""
        if name in (*self.model.names, *self.names):
            return name in self.names
        laws = (*general_laws(self.model._structure), *self.model.laws)
        return any(each.name == name for law in laws for each in law.parameters)

    def estimator(self) -> Estimator:
        """Return the checked options of the fit that a built-in method reports or starts from."""
        assert isinstance(self.method, Method)
        base = "qle" if self.method.estimator == "mle" else self.method.estimator
        options = self.settings(0.5, {}, {}).options_of(base, self.model)
        options = {name: x for name, x in options.items() if name not in ("start", "random")}
        return choose_estimator(self.model, **options)

    def describe(self) -> str:
        """Return the method and its options in a few words."""
        if not isinstance(self.method, Method):
            return f"the function {getattr(self.method, '__name__', type(self.method).__name__)}"
        unused = () if self.bayesian else (*SAMPLING, "ci_kind")
        shown = [f"{name} = {_shown(x)}" for name, x in self.options.items() if name not in unused]
        return "; ".join([f"{self.method.name} on {self.model.name}", *shown])


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"({', '.join(f'{name}: {_shown(each)}' for name, each in value.items())})"
    if isinstance(value, Nuisance):
        return describe_nuisance(value)
    return "a function" if callable(value) else str(getattr(value, "name", None) or value)[:200]


def as_arms(
    model: Model, methods: Any, options: Any, by: Any = None, scenarios: Sequence[Scenario] = ()
) -> tuple[Arm, ...]:
    """Check the arguments `methods` and `options` of `run_study`, whose `by` is for `model`."""
    shared = _checked("options", options, OPTIONS)
    tables = [with_group(each.covariates, each.groups) for each in scenarios]

    def by_level(base: Model, given: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
        fitted = by_levels(base, given.get("by", by if base is model else None), tables)
        named = [
            name for name in ("start", "fixed", "priors") if name in given and fitted._traits.by
        ]
        levels = {name: for_each_level(given[name], fitted._traits.by) for name in named}
        return fitted, given | levels if levels else given

    common = cache(partial(by_level, given=shared))
    arms: dict[str, Arm] = {}
    for label, given in _labelled(methods):
        if label in arms:
            raise OptionError(f"Two methods have the label {label!r:.80}. Give each its own.")
        own = _checked(f"the method {label!r:.80}", given, KEYS) if hasattr(given, "items") else {}
        method = own.pop("method", label) if hasattr(given, "items") else given
        fitted = as_model(own.pop("model", model))
        if callable(method) and own:
            raise OptionError(f"The function {label!r:.80} takes no options: set them inside it.")
        method = method if callable(method) else parse_method(method)
        arms[label] = _check(
            Arm(label, method, *(by_level(fitted, shared | own) if own else common(fitted)))
        )
    if not arms:
        raise OptionError("Give at least one method, as in methods=['clse', 'qle'].")
    return tuple(arms.values())


def _labelled(methods: Any) -> Iterator[tuple[str, Any]]:
    for each in methods if isinstance(methods, list | tuple) else [methods]:
        if isinstance(each, Mapping) and isinstance(each.get("method"), str):
            rest = dict(each)
            yield str(rest.pop("label", None) or parse_method(each["method"]).name), rest
        elif isinstance(each, Mapping):
            yield from ((str(label), given) for label, given in each.items())
        elif callable(each):
            yield getattr(each, "__name__", type(each).__name__), each
        else:
            yield from ((method.name, method.name) for method in parse_methods(each))


def _checked(what: str, given: Any, known: tuple[str, ...]) -> dict[str, Any]:
    options = {name: x for name, x in by_name(what, given).items() if x is not None}
    for name, value in options.items():
        check_choice(f"key in {what}:", name, known)
        if name in _LEAST:
            options[name] = as_count(name, value)
            if options[name] < _LEAST[name]:
                raise OptionError(f"{name} must be at least {_LEAST[name]}, but it is {value}.")
        elif name in ("fixed", "priors") or (name == "start" and not isinstance(value, str)):
            options[name] = by_name(name, value)
    if isinstance(options.get("start"), str):
        check_choice("start", options["start"], ["truth"])
    check_choice("ci_kind", options.get("ci_kind", "eti"), ("eti", "hdi"))
    check_choice("sampler", options.get("sampler", "nutpie"), ("nutpie", "pymc"))
    if not isinstance(weights := options.get("weights", ""), str) and not callable(weights):
        raise OptionError("In a study, weights must be a word, an expression or a function.")
    for each in options.get("priors", {}).values():
        if isinstance(each, str):
            read_prior(each)
    return options


def _check(arm: Arm) -> Arm:
    """Find now what would fail in every replicate."""
    if isinstance(arm.method, Method):
        arm.estimator()
        if not arm.names:
            raise OptionError("Every parameter is fixed, so there is nothing to estimate.")
        for name in random_names(arm.options.get("random")):
            check_choice("parameter in random", name, (*arm.model._traits.by, *arm.model.names))
        if not isinstance(start := arm.options.get("start"), str):
            match_values(arm.model.parameters, start, "starting value")
        if arm.method.estimator == "mle" and arm.options.get("law") != "auto":
            arm.model.law(arm.options.get("law"))
        if arm.bayesian and (given := arm.options.get("priors")):
            from clsebayes.bayes import priors

            stated = {name: as_prior(each) for name, each in given.items()}
            priors.check(arm.model, stated, spreads_of(arm.options.get("random")))
    return arm
