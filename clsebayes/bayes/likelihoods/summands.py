"""A log-likelihood as a sum of elementwise parts, which run in NumPy or are recorded."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes.errors import ModelError
from clsebayes.estimation.solution import Solution
from clsebayes.graph.flows import explicit_only
from clsebayes.graph.nodes import Node, leaf, leaves
from clsebayes.graph.operations import take
from clsebayes.graph.program import substituted
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.gaps import modelled
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.parameter import Parameter

LEAST_SHARE = 0.1
"""The share of the fit's sum of squares below which `Integrated` goes on along its tangent."""


class Integrated(NamedTuple):
    """An estimated dispersion phi, integrated out under the prior 1 / phi.

    With l the log-likelihood at the estimate of phi, the result is
    -count / 2 log(1 + 2 (peak - l) / degrees). For a linear model that is the t distribution.

    Attributes
    ----------
    degrees, count
        Those of the estimate of phi, and the same plus the number of parameters in l.
    peak
        l at the estimate.
    """

    degrees: Any
    count: Any
    peak: Any


def combine(blocks: Sequence[Any], power: Any, dispersion: Integrated | None, xp: Any = np) -> Any:
    """Return the log-likelihood to a `power`, from its blocks with the observations last.

    Integrating a dispersion out ties the observations together, and leaves only their total.
    """
    if dispersion is None:
        return power * blocks[0]
    first, *rest = (power * each.sum(axis=-1, keepdims=True) for each in blocks)
    excess = 2 * (power * dispersion.peak - first) / dispersion.degrees
    # A quasi-deviance, unlike a sum of squares, can fall by more than Pearson's statistic.
    above = xp.maximum(excess, LEAST_SHARE - 1)
    return sum(rest, -dispersion.count / 2 * (xp.log1p(above) + (excess - above) / LEAST_SHARE))


@dataclass(frozen=True, eq=False)
class Part:
    """One summand at each term: a function of the model's series, and the values that it holds.

    `fixed` has constants that the function reads from ``trace.p``, and parameters that this part
    takes at their estimates. Each has the shape (1, 1 or term).
    """

    logp: Callable[[Trace], Any]
    fixed: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """A log-likelihood of one series, with the fit that is its mode.

    Attributes
    ----------
    solution
        The matching estimate: the CLSE, the QLE or a refit.
    parameters, estimate
        The parameters to sample, and their values at the mode.
    normalised
        Whether each term is the log density or mass of the response.
    predict
        Draws each response given the observed past, on (replicate, term, response).
    spread
        Gives H^-1, the covariance that the curvature implies, for ``solution.precision.names``.
    dispersion
        That of the first part, if it was estimated and is not among `parameters`.
    fitted_density
        Unless it is `normalised`, gives the normal log density about the fitted means on
        (replicate, term), from each replicate's estimate of the dispersion over its value.
    """

    name: str
    solution: Solution
    parameters: tuple[Parameter, ...]
    estimate: Mapping[str, float]
    parts: tuple[Part, ...]
    normalised: bool
    predict: Callable[[Trace, int, Generator], Array]
    spread: Callable[[], Array]
    notes: tuple[str, ...] = ()
    dispersion: Integrated | None = None
    fitted_density: Callable[[Array], Array] | None = None

    @property
    def fixed(self) -> dict[str, Array]:
        """The parameters that the fit fixed or searched for."""
        problem = self.solution.problem
        return {**problem.fixed, **{name: self.solution.point[name] for name in problem.searched}}

    @property
    def counted(self) -> Array:
        """The positions of the terms that count."""
        return np.flatnonzero(self.solution.problem.used.any(axis=2))

    def trace(self, values: Mapping[str, Any]) -> Trace:
        """Return the model's series at `values`, of shape (replicate, 1)."""
        return moments.trace(
            self.solution.structure, self.solution.problem.terms, {**self.fixed, **values}
        )

    def meets_infinity(self) -> bool:
        """Say whether the moments pass through an infinite value, as (c / x)^h does at x = 0."""
        met: list[str] = []
        with np.errstate(all="ignore", divide="call", over="call", call=lambda x, _: met.append(x)):
            trace = self.solution.trace()
            trace.means(), trace.read("variance", 0)
        return bool(met)

    @np.errstate(all="ignore")
    def is_stiff(self) -> bool:
        """Say whether the explicit method cannot finish the differential equations at the mode."""
        with explicit_only():
            odes, used = self.solution.model.odes, self.solution.problem.used[0]
            return odes is not None and not np.isfinite(self.solution.errors()[used]).all()

    @np.errstate(all="ignore")
    def blocks(self, values: Mapping[str, Any]) -> list[Array]:
        """Return what `combine` takes, each on (replicate, term that counts)."""
        parts = [part.logp(self.trace({**values, **part.fixed})) for part in self.parts]
        return [each[:, self.counted] for each in self._gathered(parts)]

    def pointwise(self, values: Mapping[str, Any]) -> Array:
        """Return the log-likelihood on (replicate, term that counts), at a fixed `dispersion`."""
        return np.sum(np.broadcast_arrays(*self.blocks(values)), axis=0)

    def _gathered(self, parts: Sequence[Any]) -> Sequence[Any]:
        return parts if self.dispersion else [sum(parts[1:], parts[0])]

    @np.errstate(all="ignore")
    def record(
        self, datum: Callable[[str, Array], Any] = lambda name, values: values
    ) -> list[Node]:
        """Return `blocks` as nodes. `datum` may put a node in place of each named array."""
        structure, terms = self.solution.structure, self.solution.problem.terms
        smooths = self.solution.model._traits.smooths
        # The basis of a smooth is computed here, from the numbers themselves.
        read = {x.detail[0] for x in leaves((smooth.term for smooth in smooths), "series")}
        inputs = {
            (name, lag): each if name in read else datum(f"{name}_lag{lag}" if lag else name, each)
            for (name, lag), each in terms.inputs.items()
        }
        named = replace(terms, inputs=inputs, responses=modelled(structure, inputs))
        problem = self.solution.problem
        free = (*(each.name for each in self.parameters), *problem.searched)
        values: dict[str, Any] = {name: leaf("parameter", name) for name in free}
        values |= {**problem.fixed} | {x: datum(x, problem.fixed[x]) for x in self.solution.held}
        summands = []
        for part in self.parts:
            fixed = {
                name: datum(name.strip("<>") if name not in values else f"{name}_estimate", each)
                for name, each in part.fixed.items()
            }
            summands.append(part.logp(moments.trace(structure, named, values | fixed)))
        blocks = list(self._gathered(summands))
        if not all(isinstance(each, Node) for each in blocks):
            raise ModelError("The likelihood depends on no parameter, so there is no posterior.")
        whole = len(self.counted) == len(terms)
        return blocks if whole else [_at(each, self.counted) for each in blocks]


def _at(root: Node, places: Array) -> Node:
    """Return `root` at the given observations, evaluating nothing elsewhere that they do not need.

    A mask would not do: the gradient of an undefined value stays undefined when multiplied by 0.
    """
    whole = leaves([root], "parameter", "shift", "average", "row", "take", "spline")
    taken = {each: take(each, places) for each in whole}
    taken |= {each: take(each.detail, places) for each in leaves([root], "array")}
    return substituted([root], taken)[0]
