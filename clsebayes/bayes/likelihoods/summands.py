"""A log-likelihood as a sum of elementwise parts, which run in NumPy or are recorded."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.errors import ModelError
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.scope import Past, present
from clsebayes.models.evaluation.symbols import Symbol, SymbolicHistory, select
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.parameter import Parameter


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

    @np.errstate(all="ignore")
    def pointwise(self, values: Mapping[str, Any]) -> Array:
        """Return the log-likelihood on (replicate, term that counts)."""
        total: Any = sum(part.logp(self.trace({**values, **part.fixed})) for part in self.parts)
        return total[:, self.counted]

    @np.errstate(all="ignore")
    def record(self, datum: Callable[[str, Array], Any] = lambda name, values: values) -> Symbol:
        """Return `pointwise` as a symbol. `datum` may put a symbol in place of each named array."""
        model, terms = self.solution.model, self.solution.problem.terms
        inputs = {
            (name, lag): datum(f"{name}_lag{lag}" if lag else name, each)
            for (name, lag), each in terms.inputs.items()
        }
        responses = [inputs[name, 0] for name in model.response]
        if model.transform is not None:
            transformed = present(model.transform(Past(lambda *key: inputs[key])))
            responses = transformed if isinstance(transformed, list) else [transformed]
        values = {each.name: Symbol("input", detail=each.name) for each in self.parameters}
        values |= {name: datum(name, each) for name, each in self.fixed.items()}
        summands = []
        for part in self.parts:
            fixed = {
                name: datum(name.strip("<>") if name not in values else f"{name}_estimate", each)
                for name, each in part.fixed.items()
            }
            history = SymbolicHistory(terms.run)
            summands.append(
                part.logp(Trace(model._structure, values | fixed, inputs, responses, history))
            )
        total = sum(summands[1:], summands[0])
        if not isinstance(total, Symbol):
            raise ModelError("The likelihood depends on no parameter, so there is no posterior.")
        return total if len(self.counted) == len(terms) else select(total, self.counted)
