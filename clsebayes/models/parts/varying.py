"""Models whose parameters vary: by the levels of a factor, or by an effect for each group."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes import limits
from clsebayes.data.series.categories import Factor
from clsebayes.errors import LimitError, OptionError, check_choice
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.scope import Moment, Past, Values
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.simulation import Request
from clsebayes.models.variation import constrained, level_names, spread_name, unconstrained


def split(model: Model, by: Any, find: Callable[[Any], Factor]) -> Model:
    """Return `model` under the option `by`, where `find` gives the factor of some columns."""
    if by is not None and not isinstance(by, Mapping):
        raise OptionError(
            f"by takes a column for each parameter, as in by={{{model.names[0]!r}: 'treatment'}}, "
            f"but it is {by!r:.80}."
        )
    for name in by or ():
        check_choice("parameter in by", name, model.names)
    return by_level(model, {name: find(columns) for name, columns in by.items()}) if by else model


def by_level(model: Model, factors: Mapping[str, Factor]) -> Model:
    """Return `model` with a value of each parameter in `factors` for each level of its factor."""
    count = len(model.names) + sum(len(each.levels) - 1 for each in factors.values())
    if count > limits.PARAMETERS:
        name, most = max(factors.items(), key=lambda pair: len(pair[1].levels))
        raise LimitError(
            f"{most.name!r} has {len(most.levels):,} levels, so by= would make {count:,} "
            f"parameters, past the limit of {limits.PARAMETERS:,}. Let {name!r} vary at random "
            f"instead: group={most.name!r}, random=[{name!r}]."
        )
    parameters: list[Parameter] = []
    for each in model.parameters:
        if each.name in factors and each.candidates:
            raise OptionError(
                f"{each.name!r} is searched for among its candidates, so it cannot have a value "
                "for each level. Fit each level on its own."
            )
        names = level_names(each.name, factors[each.name]) if each.name in factors else [each.name]
        parameters += [replace(each, name=name) for name in names]

    def rule(name: str, factor: Factor) -> Moment:
        names = level_names(name, factor)
        return lambda p, d: _total(
            [p[each] * (1.0 * (d[factor.covariate][0] == at)) for at, each in enumerate(names)]
        )

    def at_levels(p: Values, places: Sequence[int]) -> Values:
        chosen = zip(factors.items(), places, strict=True)
        return Values(vars(p) | {name: p[level_names(name, x)[at]] for (name, x), at in chosen})

    def doubts(p: Values, terms: Terms) -> Iterator[str]:
        by_term = np.concatenate([terms.inputs[each.covariate, 0] for each in factors.values()])
        cells, cell = np.unique(by_term.T.astype(int), axis=0, return_inverse=True)
        said: set[str] = set()
        for index, places in enumerate(cells):
            found = list(model._traits.doubts(at_levels(p, places), terms.where(cell == index)))
            if found and len(said) < 3 and found[0] not in said:
                said.add(found[0])
                pairs = zip(factors.values(), places, strict=True)
                where = dict.fromkeys(f"{each.name} is {each.levels[at]}" for each, at in pairs)
                yield f"Where {' and '.join(where)}: {' '.join(found)}"

    def simulator(request: Request) -> Any:
        raise OptionError(f"{model.name} has a hidden part, which cannot be simulated by level.")

    start, initial = model.start, model.initial
    return _substituted(
        model,
        {name: rule(name, factor) for name, factor in factors.items()},
        parameters=tuple(parameters),
        start=start and (lambda terms: for_each_level(start(terms), factors)),
        initial=initial and (lambda p: initial(at_levels(p, [0] * len(factors)))),
        _traits=replace(
            model._traits,
            by={**model._traits.by, **factors},
            doubts=doubts,
            limit_law=None,
            simulator=model._traits.simulator and simulator,
        ),
    )


def random_names(random: Any) -> tuple[str, ...]:
    """Return the names that the option `random` gives, each once."""
    names = () if random is None else [random] if isinstance(random, str) else random
    if not isinstance(names, list | tuple) or not all(isinstance(each, str) for each in names):
        raise OptionError(f"random takes names of parameters, as in ['a'], not {random!r:.80}.")
    return tuple(dict.fromkeys(names))


def spreads_of(random: Any) -> tuple[Parameter, ...]:
    """Return the parameters that the option `random` adds."""
    return tuple(Parameter(spread_name(name), lower=0) for name in random_names(random))


def members_of(model: Model, name: str) -> tuple[Parameter, ...]:
    """Return the parameter `name`, or its values at each level; none if there is no such name."""
    factor = model._traits.by.get(name)
    names = level_names(name, factor) if factor else [name]
    return tuple(each for each in model.parameters if each.name in names)


def estimated_names(model: Model, fixed: Any, random: Any) -> tuple[str, ...]:
    """Return the names that a fit with these options estimates, in its order."""
    held = for_each_level({} if fixed is None else dict(fixed), model._traits.by)
    free = (name for name in model.names if name not in held)
    return (*free, *(each.name for each in spreads_of(random)))


def for_each_level(values: Any, factors: Mapping[str, Factor]) -> Any:
    """Return `values` by name, with one for "Vm" given to each level that has none of its own."""
    if not factors or not hasattr(values, "items"):
        return values
    shared = {
        each: value
        for name, value in values.items()
        if name in factors
        for each in level_names(name, factors[name])
    }
    return shared | {name: value for name, value in values.items() if name not in factors}


def slope(parameter: Parameter, value: Any) -> Any:
    """Return the derivative of `constrained` where it gives `value`."""
    lower, upper = parameter.lower, parameter.upper
    if np.isfinite(lower) and np.isfinite(upper):
        return (value - lower) * (upper - value) / (upper - lower)
    if np.isfinite(lower):
        return value - lower
    return upper - value if np.isfinite(upper) else 1.0


def scale_name(parameter: Parameter) -> str:
    """Return what the scale of `unconstrained` is called, or "" for a parameter without bounds."""
    return ("", "log", "logit")[int(np.isfinite([parameter.lower, parameter.upper]).sum())]


def effect_covariate(name: str) -> str:
    """Return the name under which `with_effects` reads the effect on a parameter."""
    return f"effect on {name}"


def with_effects(model: Model, effects: Mapping[str, Sequence[Parameter]]) -> Model:
    """Return `model` with a covariate added to parameters, on their unconstrained scale.

    `effects` lists under each name the parameters that share that covariate.
    """

    def rule(name: str, each: Parameter) -> Moment:
        return lambda p, d: constrained(
            each, unconstrained(each, p[each.name]) + d[effect_covariate(name)][0]
        )

    rules = {each.name: rule(name, each) for name, listed in effects.items() for each in listed}
    return _substituted(model, rules, _traits=replace(model._traits, limit_law=None))


def _total(parts: list[Any]) -> Any:
    """Add in pairs, so that a recorded expression of many levels stays shallow."""
    half = len(parts) // 2
    return _total(parts[:half]) + _total(parts[half:]) if half else parts[0]


class _Substituted(Values):
    """The values `p`, of which those in `rules` are computed when they are first read."""

    def __init__(self, p: Values, d: Past, rules: Mapping[str, Moment]) -> None:
        self.__dict__["<source>"] = p, d, rules

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        p, d, rules = self.__dict__["<source>"]
        self.__dict__[name] = rules[name](p, d) if name in rules else p[name]
        return self.__dict__[name]


def _substituted(model: Model, rules: Mapping[str, Moment], **changes: Any) -> Model:
    """Return `model` with each parameter in `rules` read through its function."""

    def through(function: Any) -> Any:
        if not callable(function):
            return function
        return lambda p, d: function(_Substituted(p, d, rules), d)

    def law(each: Law) -> Law:
        logp: Callable[..., Any] | None = each.logp
        draw: Callable[..., Any] | None = each.draw
        return replace(
            each,
            logp=logp and (lambda z, p, d: logp(z, _Substituted(p, d, rules), d)),
            draw=draw and (lambda p, d, rng: draw(_Substituted(p, d, rules), d, rng)),
        )

    return replace(
        model,
        mean=through(model.mean),
        variance=through(model.variance),
        states={name: through(each) for name, each in model.states.items()},
        presample={name: through(each) for name, each in model.presample.items()},
        laws=tuple(law(each) for each in model.laws),
        **changes,
    )
