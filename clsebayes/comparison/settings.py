"""The methods that a user asks for, and their options, for `compare` and for a study alike."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

from clsebayes.comparison.methods import OWN_EQUATIONS, Method, parse_method, parse_methods
from clsebayes.comparison.priors import as_prior
from clsebayes.data.series.categories import Factor
from clsebayes.errors import OptionError, check_choice, check_prob
from clsebayes.estimation import specification
from clsebayes.estimation.specification import Columns, Specification
from clsebayes.inference.intervals import PLANNED, SIMULATED
from clsebayes.limits import LEAST_SAMPLING
from clsebayes.models.blocks import for_each_level
from clsebayes.models.distributions.laws import Law
from clsebayes.models.groupings import spreads_of
from clsebayes.models.model import Model

SAMPLING = ("priors", "draws", "tune", "chains", "cores", "groups", "sampler", "target_accept")
OPTIONS = (*specification.OPTIONS, *SAMPLING, "ci_kind", "law", "replicates")
Finder = Callable[[Columns], Factor]  # gives the factor of columns in `by`

# The options that only some methods use: those methods in words, and the test of one on a model.
_USERS: dict[str, tuple[str, Callable[[Method, Model], bool]]] = {
    "weights": (
        "clse, and qle where the model states no variance",
        lambda x, model: x.estimator == "clse" or (x.base != "ee" and model.variance is None),
    ),
    **dict.fromkeys(OWN_EQUATIONS, ("the method ee", lambda x, _: x.base == "ee")),
    "law": ("mle and bayes-exact", lambda x, _: x.estimator == "mle"),
    "replicates": (
        "+bootstrap, +grid and +serial",
        lambda x, _: x.kind in SIMULATED + PLANNED,
    ),
    **dict.fromkeys((*SAMPLING, "ci_kind"), ("posteriors", lambda x, _: x.bayesian)),
}
_USERS["bootstrap"] = _USERS["replicates"]  # its name in a study
del _USERS["cores"]  # it is a limit, which every method keeps
# To write out one of these asks for nothing.
_DEFAULTS = {"weights": "model", "ci_kind": "eti"}


def uses(method: Method, model: Model, option: str) -> bool:
    """Say whether an option has any bearing on what `method` gives for `model`."""
    return option not in _USERS or _USERS[option][1](method, model)


def check_used(options: Mapping[str, Any], users: Iterable[tuple[Method, Model]], who: str) -> None:
    """Refuse an option that none of `users` would read. `who` names them in the message."""
    users = list(users)
    for name, value in options.items():
        default = value is None or (isinstance(value, str) and value == _DEFAULTS.get(name))
        if not (default or any(uses(method, model, name) for method, model in users)):
            served = _USERS[name][0] if name in _USERS else "built-in methods"
            raise OptionError(f"{name}= would have no effect on {who}: it serves only {served}.")


class Request(NamedTuple):
    """A built-in method or a function, under its label and with the options of its own."""

    label: str
    method: Method | Callable[..., Any]
    own: dict[str, Any]


def requests(methods: Any, options: Iterable[str]) -> list[Request]:
    """Read the argument `methods`, in which a method may set `options` for itself."""
    asked: dict[str, Request] = {}
    for label, given in _labelled(methods):
        if label in asked:
            raise OptionError(f"Two methods have the label {label!r:.80}. Give each its own.")
        own = dict(given.items()) if hasattr(given, "items") else {"method": given}
        method = own.pop("method", label)
        for name in own:
            check_choice(f"key in the method {label!r:.80}:", name, ("method", *options))
        if not callable(method):
            method = parse_method(method)
            # As in `fit`, equations of one's own take the place of the estimator's.
            if method.base in ("clse", "qle") and any(own.get(name) for name in OWN_EQUATIONS):
                method = replace(method, base="ee")
        asked[label] = Request(label, method, own)
    if not asked:
        raise OptionError("Give at least one method, as in methods=['clse', 'qle'].")
    return list(asked.values())


def _labelled(methods: Any) -> Iterator[tuple[str, Any]]:
    for entry in methods if isinstance(methods, list | tuple) else [methods]:
        if isinstance(entry, Mapping) and isinstance(entry.get("method"), str):
            rest = dict(entry)
            yield str(rest.pop("label", None) or parse_method(entry["method"]).name), rest
        elif hasattr(entry, "items"):
            yield from ((str(label), given) for label, given in entry.items())
        elif callable(entry):
            yield getattr(entry, "__name__", type(entry).__name__), entry
        else:
            yield from ((method.name, method.name) for method in parse_methods(entry))


@dataclass(frozen=True, eq=False)
class Settings:
    """A model with the options that its methods share. One serves every replicate of a study.

    The model has a parameter for each level in "by", and `options` holds only those given.
    """

    model: Model
    options: Mapping[str, Any]
    prob: float

    @classmethod
    def of(cls, model: Model, options: Mapping[str, Any], prob: float, find: Finder) -> "Settings":
        """Check a user's options, of which None is the default."""
        check_prob(prob)
        model = Specification(by=options.get("by")).with_levels(model, find)[0]
        given = {name: value for name, value in options.items() if value is not None}
        for name in given.keys() & {"start", "fixed", "priors"}:
            given[name] = for_each_level(given[name], model._traits.by)
        for name, least in LEAST_SAMPLING.items():
            if not (isinstance(count := given.get(name, least), Integral) and int(count) >= least):
                raise OptionError(f"{name} must be a whole number from {least} up: {count!r:.80}.")
        check_choice("ci_kind", given.get("ci_kind", "eti"), ("eti", "hdi"))
        check_choice("sampler", given.get("sampler", "nutpie"), ("nutpie", "pymc"))
        return cls(model, given, prob)

    def changed(self, **options: Any) -> "Settings":
        """Return the settings with other values of some options."""
        return replace(self, options={**self.options, **options})

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The model's free parameters, and then the spreads of random effects."""
        return self.fitting("qle").estimated(self.model)

    @property
    def ci_kind(self) -> str:
        """A posterior's interval: "eti" (equal tails) or "hdi" (highest density)."""
        return self.options.get("ci_kind", "eti")

    def fitting(self, estimator: str) -> Specification:
        """Return the options of `fit` that reach "clse", "qle" or "ee"."""
        if estimator == "ee" and self.options.keys().isdisjoint(OWN_EQUATIONS):
            raise OptionError("The method 'ee' needs your own divisor= or instruments=.")
        names = self.options.keys() & {*specification.OPTIONS} - {"by"}
        used = (name for name in names if uses(Method(estimator), self.model, name))
        return Specification(**{name: self.options[name] for name in used})

    def sampling(self) -> dict[str, Any]:
        """Return the options of `sample`, with a distribution for each prior in text."""
        options = {name: self.options[name] for name in SAMPLING if name in self.options}
        if isinstance(priors := options.get("priors"), Mapping):
            options["priors"] = {name: as_prior(prior) for name, prior in priors.items()}
        return options

    def check(self, method: Method) -> None:
        """Refuse a law or priors that `method` could not use, before any long work."""
        law = self.options.get("law")
        if method.estimator == "mle" and law not in (None, "auto"):
            self.model.law(law)
        if method.bayesian and "priors" in self.options:
            from clsebayes.bayes import priors

            of_law = law.parameters if isinstance(law, Law) else ()
            others = (*of_law, *spreads_of(self.options.get("random")))
            priors.check(self.model, self.sampling()["priors"], others)
