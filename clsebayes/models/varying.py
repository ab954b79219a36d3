"""The options `by` and `random`: the models that they give, and the names of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

from clsebayes.data.series.categories import Factor
from clsebayes.errors import OptionError, check_choice
from clsebayes.models.blocks import Block, Members, for_each_level
from clsebayes.models.groupings import spreads_of
from clsebayes.models.lower import fill
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter


def split(model: Model, by: Any, find: Callable[[Any], Factor]) -> Model:
    """Return `model` under the option `by`, where `find` gives the factor of some columns."""
    if by is not None and not isinstance(by, Mapping):
        raise OptionError(
            f"by takes a column for each parameter, as in by={{{model.names[0]!r}: 'treatment'}}, "
            f"but it is {by!r:.80}."
        )
    if not by:
        return model
    blocks = model._traits.parts.blocks
    levels = {name for block in blocks.values() for name in block.names}
    for name in by:
        check_choice("parameter in by", name, [x for x in model.names if x not in levels])
    return fill(model, blocks={**blocks, **{x: Block(x, find(by[x])) for x in by}})


def with_effects(model: Model, effects: Members) -> Model:
    """Return `model` with an effect for each group, added to the parameters under each name."""
    return fill(model, effects=effects)


def members_of(model: Model, name: str) -> tuple[Parameter, ...]:
    """Return the parameter `name`, or its values at each level; none if there is no such name."""
    block = model._traits.parts.blocks.get(name)
    names = block.names if block else [name]
    return tuple(each for each in model.parameters if each.name in names)


def estimated_names(model: Model, fixed: Any, random: Any) -> tuple[str, ...]:
    """Return the names that a fit with these options estimates, in its order."""
    held = for_each_level({} if fixed is None else dict(fixed), model._traits.by)
    names = (*model.names, *(parameter.name for parameter in spreads_of(random)))
    return tuple(name for name in names if name not in held)
