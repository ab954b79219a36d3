"""Parameters that vary: by the levels of a factor, or by an effect for each group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.errors import OptionError
from clsebayes.graph.scope import Computed, Moment, Past, Values
from clsebayes.models.blocks import Block, Members, effect_covariate, for_each_level, shifted
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter, check_size
from clsebayes.models.parts.wrapping import Lowered
from clsebayes.models.simulation import Request


def lower_blocks(model: Model, blocks: Mapping[str, Block]) -> Lowered:
    """Replace each parameter in `blocks` by its value at the level of the row."""
    factors, traits = {name: block.factor for name, block in blocks.items()}, model._traits
    name, most = max(factors.items(), key=lambda pair: len(pair[1].levels))
    check_size(
        len(model.names) + sum(len(factor.levels) - 1 for factor in factors.values()),
        f"{most.name!r} has {len(most.levels):,} levels, so by=",
        f"Let {name!r} vary at random instead: group={most.name!r}, random=[{name!r}].",
    )
    parameters: list[Parameter] = []
    for each in model.parameters:
        if each.name in factors and each.candidates:
            raise OptionError(f"{each.name!r} is searched for, so fit each level on its own.")
        parameters += blocks[each.name].members(each) if each.name in blocks else [each]

    def at_levels(p: Values, places: Sequence[int] = (0,) * len(blocks)) -> Values:
        chosen = zip(blocks.items(), places, strict=True)
        return Values(vars(p) | {name: p[block.names[at]] for (name, block), at in chosen})

    def doubts(p: Values, terms: Terms) -> Iterator[str]:
        by_term = np.concatenate([terms.inputs[each.covariate, 0] for each in factors.values()])
        cells, cell = np.unique(by_term.T.astype(int), axis=0, return_inverse=True)
        said: set[str] = set()
        for index, places in enumerate(cells):
            reasons = list(traits.doubts(at_levels(p, places), terms.where(cell == index)))
            if reasons and len(said) < 3 and reasons[0] not in said:
                said.add(reasons[0])
                pairs = zip(factors.values(), places, strict=True)
                where = dict.fromkeys(f"{each.name} is {each.levels[at]}" for each, at in pairs)
                yield f"Where {' and '.join(where)}: {' '.join(reasons)}"

    def simulator(request: Request) -> Mapping[str, Array]:
        assert traits.simulator is not None
        values = vars(at_levels(Values(request.values)))
        return traits.simulator(replace(request, values=values, blocks=blocks))

    start, initial = model.start, model.initial
    return Lowered(
        {
            **_substituted(model, {name: block.read for name, block in blocks.items()}),
            "parameters": tuple(parameters),
            "start": start and (lambda terms: for_each_level(start(terms), factors)),
            "initial": initial and (lambda p: initial(at_levels(p))),
        },
        {"doubts": doubts, "simulator": traits.simulator and simulator},
    )


def lower_effects(model: Model, effects: Members) -> Lowered:
    """Add each group's effect to the parameters that it moves, on their unconstrained scale."""

    def rule(name: str, member: Parameter) -> Moment:
        return lambda p, d: shifted(member, p[member.name], d[effect_covariate(name)][0])

    rules = {each.name: rule(name, each) for name, members in effects.items() for each in members}
    return Lowered(_substituted(model, rules))


def through(rules: Mapping[str, Moment], function: Any) -> Any:
    """Return `function`, with each parameter in `rules` read through its rule."""
    return (lambda p, d: function(_at_row(rules, p, d), d)) if callable(function) else function


def _at_row(rules: Mapping[str, Moment], p: Values, d: Past) -> Values:
    return Computed(lambda name: rules[name](p, d) if name in rules else p[name])


def _substituted(model: Model, rules: Mapping[str, Moment]) -> dict[str, Any]:
    """Return the functions of `model`, each read `through` the rules."""

    def law(plain: Law) -> Law:
        logp: Any = plain.logp
        draw: Any = plain.draw
        return replace(
            plain,
            logp=logp and (lambda z, p, d: logp(z, _at_row(rules, p, d), d)),
            draw=draw and (lambda p, d, rng: draw(_at_row(rules, p, d), d, rng)),
        )

    return {
        "mean": through(rules, model.mean),
        "variance": through(rules, model.variance),
        "states": {name: through(rules, each) for name, each in model.states.items()},
        "presample": {name: through(rules, each) for name, each in model.presample.items()},
        "odes": model.odes and model.odes.map(lambda function: through(rules, function)),
        "laws": tuple(law(each) for each in model.laws),
    }
