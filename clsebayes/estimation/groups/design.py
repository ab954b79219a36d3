"""What stays the same throughout a fit with random effects: which vary, and where they act."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from clsebayes.data.series.observations import Observations
from clsebayes.estimation.equations import Block
from clsebayes.estimation.groups.baseline import Baseline
from clsebayes.estimation.groups.incidence import Effects, Incidence, Levels
from clsebayes.estimation.groups.spreads import Spreads, described
from clsebayes.estimation.points import as_point
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.steps import lengths
from clsebayes.graph.scope import Key
from clsebayes.models.blocks import effect_covariate
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping, spreads_of
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.refusals import Feature


class Linearised(NamedTuple):
    """The linear mixed model about a point, whitened by the stated variance.

    Attributes
    ----------
    columns
        The gradient in the coefficients: the mean's parameters, and then the carry-over.
    effects
        The gradient in the effect on each varying parameter.
    residual, response
        What is left of the observations, and that with the levels' own effects put back.
    """

    block: Block
    columns: Array
    effects: Array
    residual: Array
    response: Array

    @property
    def is_defined(self) -> bool:
        """Whether the model has a mean and a gradient everywhere."""
        return bool(np.isfinite(np.sum(self.columns**2) + self.residual @ self.residual))


def labels_of(grouping: Grouping, data: Observations) -> pd.Index:
    """Return the label of each level of a factor."""
    if grouping.factor is not None:
        return pd.Index(grouping.factor.levels, name=grouping.title)
    assert data.groups is not None
    return data.groups.labels


def incidence_of(
    groupings: Sequence[Grouping], varying: Sequence[str], data: Observations, rows: Array | slice
) -> Incidence:
    """Return the effects that reach some `rows`. One without a label is no observation."""
    levels = []
    for grouping in groupings:
        if grouping.factor is not None:
            codes = np.nan_to_num(data.columns[grouping.factor.covariate][0]).astype(np.int64)
        else:
            assert data.groups is not None
            codes = data.groups.codes
        levels.append(Levels(codes[rows], len(labels_of(grouping, data))))
    places = tuple([varying.index(name) for name in grouping.names] for grouping in groupings)
    return Incidence(tuple(levels), places)


@dataclass(frozen=True, eq=False)
class Design:
    """The random effects of one model and one table.

    Attributes
    ----------
    members
        By the name of each varying parameter: itself, or its value at each level of `by`.
    model
        The user's model, reading the effects as covariates.
    incidence
        For each response of each observation.
    names
        The estimated parameters that are coefficients of the linear mixed model.
    others
        Those that shape its covariance instead, each with about its standard error. They are the
        variance's own, and those of AR errors.
    additive, linear
        Whether the effects only add known multiples of themselves to the mean, so that no mean
        parameter changes the covariance; and whether the rest of the mean is linear too.
    lagged
        Whether the mean reads the response's past.
    carrier, baseline
        The factor whose levels are the paths, and their first values. There may be no such values.
    """

    groupings: tuple[Grouping, ...]
    members: Mapping[str, tuple[Parameter, ...]]
    model: Model
    incidence: Incidence
    names: tuple[str, ...]
    others: Mapping[Parameter, float]
    additive: bool
    linear: bool
    lagged: bool
    carrier: int
    baseline: Baseline

    @property
    def features(self) -> set[Feature]:
        """What it has, besides random effects, that rules out some operations."""
        return {Feature.SEVERAL_FACTORS} if len(self.groupings) > 1 else set()

    def is_solved_at_once(self, problem: Problem) -> bool:
        """Say whether the first step solves the linear mixed model, and so the problem."""
        held = any(name in problem.fixed for name in self.groupings[self.carrier].spreads)
        unbounded = np.isinf(problem.bounds(self.names)).all()
        return self.linear and bool(unbounded) and not (held and self.baseline.values.size)

    def named(self, others: Array) -> dict[str, Array]:
        """Return values of the `others` by name."""
        return as_point(others[None], [parameter.name for parameter in self.others])

    def given(self, problem: Problem, effects: Effects) -> Problem:
        """Return `problem` with these effects, on (replicate, level, effect), in its gaps too."""
        names = [effect_covariate(name) for name in self.members]

        def added(data: Observations) -> Observations:
            rows = incidence_of(self.groupings, list(self.members), data, slice(None))
            columns = dict(zip(names, np.moveaxis(rows.by_row(effects), 2, 0), strict=True))
            sources = {**data.sources, **{name: name for name in names}}
            return replace(data, columns={**data.columns, **columns}, sources=sources)

        def inputs(known: Mapping[Key, Array], data: Observations, rows: Array) -> dict[Key, Array]:
            return {**known, **{(name, 0): data.columns[name][:, rows] for name in names}}

        terms = problem.terms
        if timeline := terms.timeline:
            data, crossed = added(timeline.observations), timeline.bridges
            new = {x: replace(x, inputs=inputs(x.inputs, data, x.rows)) for x in crossed.values()}
            bridges = {name: new[bridge] for name, bridge in crossed.items()}
            terms = replace(terms, timeline=replace(timeline, observations=data, bridges=bridges))
        data = added(terms.observations)
        terms = replace(terms, observations=data, inputs=inputs(terms.inputs, data, terms.rows))
        return replace(problem, model=self.model, terms=terms)

    @property
    def carried_places(self) -> list[int]:
        """The places of the carrier's effects among the varying parameters."""
        return self.incidence.places[self.carrier]

    def with_carried(self, own: Effects, carry_over: Array) -> list[Array]:
        """Return the levels' `own` effects plus what the first values predict."""
        effects = list(own)
        carried = np.vecdot(self.baseline.values, carry_over[..., None, :, :])
        effects[self.carrier] = effects[self.carrier] + carried
        return effects

    def carried_columns(self, effects: Array) -> Array:
        """Return the gradient in the carry-over, given that in the effects."""
        first = self.baseline.values[self.baseline.levels.codes]
        return (effects[:, self.carried_places, None] * first).reshape(len(effects), -1)

    def carried_spreads(self, carry_over: Array) -> dict[str, float]:
        """Return by the name of a standard deviation the part that the first values predict."""
        return dict(zip(self.groupings[self.carrier].spreads, lengths(carry_over), strict=True))

    def sampling(self, columns: Array, effects: Array, carry_over: Array) -> Array:
        """Return the covariance that the mean's parameters owe to which paths were drawn."""
        gradients = columns[:, : len(self.names)], effects[:, self.carried_places]
        return self.baseline.sampling(*gradients, carry_over)

    def variances(self, spreads: Spreads, carry_over: Array) -> Array:
        """Return by trial what `described` does, for both parts of the effects together."""
        roots = spreads.absolute
        if self.baseline.values.size:
            first = self.baseline.values
            unit = first / np.maximum(np.linalg.norm(first, axis=0), 1e-300)
            carried = np.vecdot(unit, carry_over[:, None]).mT
            roots[self.carrier] = np.concatenate([roots[self.carrier], carried], axis=2)
        return described(self.groupings, roots)

    def spreads(self, spreads: Spreads, carry_over: Array) -> Array:
        """Return by trial the standard deviations and the correlations that a fit reports."""
        values = self.variances(spreads, carry_over)
        deviations = [parameter.lower == 0 for parameter in spreads_of(self.groupings)]
        values[:, deviations] **= 0.5
        return values
