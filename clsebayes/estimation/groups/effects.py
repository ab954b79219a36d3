"""What a fit with random effects knows of its groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.observations import Observations
from clsebayes.estimation.problem import Problem
from clsebayes.graph.scope import Key
from clsebayes.models.blocks import spread_name
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.parameter import Parameter


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """Parameters that vary among groups, and the estimate of each group's effects.

    In group g a parameter is ``constrained(unconstrained(value) + b[g, j])``, with the functions of
    `models.blocks` and the parameter's own bounds. The effect is

        b[g, j] = baseline[g, j] @ carry_over[j] + spreads[j] * (a standard normal variable),

    independently among groups and effects. The first part is there if the mean reads a lagged
    response whose first value differs among the groups: that value has already felt the group's
    effects, and to ignore it biases the slope (Wooldridge 2005). The reported "sd_<name>" is that
    of both parts together.

    Attributes
    ----------
    problem
        The user's model and data with no effects. To evaluate it at any effects, give each varying
        parameter a value for each term, of shape (1, term). The solution's own problem is this
        one with `modes` added, so that its fitted values and residuals are each group's own.
    members
        By effect, in order, the parameters that it moves: one, or one for each level of `by`.
    labels, groups
        The label of each group, and the place among them of each term's group.
    spreads, carry_over
        Maximum likelihood estimates, on (effect) and (effect, response or 0).
    spread_errors, carry_over_errors
        Their standard errors, which are positive even at a spread of 0.
    baseline
        The first values, centred and of unit variance, on (group, effect, response or 0).
    modes, covariances
        The mean and covariance of b[g] given the data and the estimates, in the linearised model:
        on (group, effect) and (group, effect, effect).
    information
        What each group's data alone say of b[g]: Z_g^T Z_g / phi, on (group, effect, effect).
    slopes
        The derivative of `modes` in the mean's parameters, ``problem.mean_names`` on their natural
        scale, on (group, effect, parameter).
    """

    problem: Problem
    members: Mapping[str, tuple[Parameter, ...]]
    labels: pd.Index
    groups: NDArray[np.int64]
    spreads: Array
    carry_over: Array
    spread_errors: Array
    carry_over_errors: Array
    baseline: Array
    modes: Array
    covariances: Array
    information: Array
    slopes: Array

    @property
    def spread_names(self) -> tuple[str, ...]:
        """The names under which the fit reports the standard deviations of the effects."""
        return tuple(map(spread_name, self.members))


def with_effects(terms: Terms, effects: Mapping[str, Array]) -> Terms:
    """Return `terms` with covariates that are given by name on (replicate, group), in gaps too."""

    def added(data: Observations) -> Observations:
        assert data.groups is not None
        columns = {name: values[:, data.groups.codes] for name, values in effects.items()}
        sources = {**data.sources, **dict.fromkeys(effects, str(data.groups.labels.name))}
        return replace(data, columns={**data.columns, **columns}, sources=sources)

    def inputs(known: Mapping[Key, Array], data: Observations, rows: Array) -> dict[Key, Array]:
        return {**known, **{(name, 0): data.columns[name][:, rows] for name in effects}}

    if timeline := terms.timeline:
        data = added(timeline.observations)
        new = {
            x: replace(x, inputs=inputs(x.inputs, data, x.rows)) for x in timeline.bridges.values()
        }
        bridges = {name: new[bridge] for name, bridge in timeline.bridges.items()}
        terms = replace(terms, timeline=replace(timeline, observations=data, bridges=bridges))
    data = added(terms.observations)
    return replace(terms, observations=data, inputs=inputs(terms.inputs, data, terms.rows))
