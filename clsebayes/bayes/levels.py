"""The values of a `by=` parameter as one variable, with the levels as its coordinate."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from clsebayes.inference.draws import LABELLED
from clsebayes.models.blocks import level_names
from clsebayes.models.model import Model

RESERVED = ("chain", "draw")


class Levels(NamedTuple):
    """A parameter, its dimension, and the levels that are sampled with their parameters' names."""

    name: str
    dimension: str
    labels: tuple[str, ...]
    members: tuple[str, ...]


def dimension_name(wanted: str, taken: Collection[str]) -> str:
    """Return `wanted`, changed as little as PyMC and xarray require of a new dimension."""
    name = wanted.replace("/", "_").replace("::", "_")
    while name in taken or name in RESERVED:
        name += "_"
    return name


def levels_of(model: Model, sampled: Sequence[str]) -> list[Levels]:
    """Return the parameters of `model` that have levels, and its smooths, among those `sampled`."""
    found, taken = [], {*sampled, *model._traits.by}
    dimensions: dict[tuple[str, ...], str] = {}
    for name, factor in model._traits.by.items():
        pairs = zip(factor.levels, level_names(name, factor), strict=True)
        if kept := {level: each for level, each in pairs if each in sampled}:
            key = factor.name, *kept
            dimensions.setdefault(key, dimension_name(factor.name, {*taken, *dimensions.values()}))
            found.append(Levels(name, dimensions[key], tuple(kept), tuple(kept.values())))
    for smooth in model._traits.smooths:
        own = {name.rpartition("[")[2][:-1]: name for name in smooth.names if name in sampled}
        found.append(
            Levels(
                f"coef_{smooth.label}", f"column_{smooth.label}", tuple(own), tuple(own.values())
            )
        )
    return found


def gather(dataset: xr.Dataset, levels: Iterable[Levels]) -> xr.Dataset:
    """Return `dataset` with each parameter's levels in one variable, in the place of the first."""
    for name, dimension, labels, members in levels:
        if all(each in dataset for each in members):
            values = np.stack([dataset[each].to_numpy() for each in members], axis=-1)
            whole = xr.Variable((*RESERVED, dimension), values, {LABELLED: dimension})
            variables = {
                name if key == members[0] else key: whole if key == members[0] else each
                for key, each in dataset.data_vars.items()
                if key not in (name, *members[1:])
            }
            dataset = xr.Dataset(variables, {**dataset.coords, dimension: list(labels)})
    return dataset


def scatter(dataset: xr.Dataset, levels: Iterable[Levels], names: Sequence[str]) -> np.ndarray:
    """Return the parameters `names` on (chain, draw, parameter), undoing `gather`."""
    columns = {x: dataset[own.name][..., at] for own in levels for at, x in enumerate(own.members)}
    return np.stack([columns[x] if x in columns else dataset[x] for x in names], axis=2)
