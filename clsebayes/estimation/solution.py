"""A solved problem of one series: what inference, diagnostics, forecasts and posteriors read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from clsebayes.estimation.criteria.criterion import Criterion, Estimates, Search
from clsebayes.estimation.groups.effects import RandomEffects
from clsebayes.estimation.groups.precision import DISPERSION, MixedPrecision
from clsebayes.estimation.points import Point
from clsebayes.estimation.precision import extremes
from clsebayes.estimation.precision.influence import Influence
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver.status import Status
from clsebayes.models import refusals
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.parts.named import Smooth
from clsebayes.models.structure import Structure

T = TypeVar("T")


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Return an index of names, which pandas takes a tenth of a small fit to build."""
    return pd.Index(names, name="parameter")


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A problem, which is a batch of one, with the point that solves it and its precision.

    Attributes
    ----------
    method, evaluations, law, law_evidence
        As in `Fit`.
    criterion
        The one that was solved. Whatever solves the fit again goes through it.
    problem
        What gives the fitted values. With random effects it holds each group at its own.
    parameters
        Those that were estimated: the model's free ones, and then the criterion's own.
    start, point
        Where the solver began and ended, by name, each of shape (1, 1).
    precision
        What every covariance is computed from.
    second_stage
        With a nuisance, the solution that takes it as known.
    random
        With random effects, their record.
    search
        What came of trying other starts, if the first solution called for them.
    """

    method: str
    evaluations: int
    criterion: Criterion
    problem: Problem
    parameters: tuple[Parameter, ...]
    start: Point
    point: Point
    status: Status
    precision: Uncertainty
    law: Law | None = None
    law_evidence: pd.DataFrame | None = None
    second_stage: "Solution | None" = None
    random: RandomEffects | None = None
    search: Search | None = None

    @classmethod
    def of(cls, estimates: Estimates) -> "Solution":
        """Return the solution of a batch of one."""
        criterion = estimates.criterion
        problem, effects = criterion.effects(estimates.point, estimates.precision)
        return cls(
            criterion.method,
            int(estimates.evaluations[0]),
            criterion,
            problem,
            criterion.parameters,
            estimates.start,
            estimates.point,
            Status(estimates.status[0]),
            estimates.precision,
            criterion.distribution,
            second_stage=cls.of(estimates.given) if estimates.given else None,
            random=effects,
            search=estimates.search,
        )

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.problem.model

    @property
    def structure(self) -> Structure:
        """What the model's functions read."""
        return self.problem.structure

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return self.status == Status.CONVERGED

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of `parameters`."""
        return tuple(each.name for each in self.parameters)

    @cached_property
    def named(self) -> tuple[str, ...]:
        """Those of `names` that results list: all but the coefficients of smooths."""
        return tuple(name for name in self.names if name not in self.model._traits.coefficients)

    @cached_property
    def index(self) -> pd.Index:
        """`names`, to label a table with."""
        return _labels(self.names).view()

    @cached_property
    def values(self) -> Mapping[str, float]:
        """Every parameter, free or fixed, as a number."""
        every = {**self.problem.fixed, **self.point}
        return {name: float(each[0, -1]) for name, each in every.items()}

    @property
    def held(self) -> dict[str, float]:
        """The parameters that were fixed, other than those of smooths."""
        hidden = self.model._traits.coefficients
        return {name: self.values[name] for name in self.problem.fixed if name not in hidden}

    @property
    def estimate(self) -> Array:
        """The values of `parameters`, in order."""
        return np.array([self.values[name] for name in self.names])

    @property
    def nobs(self) -> int:
        """The number of steps that entered the estimate."""
        return int(self.problem.used[0].any(axis=1).sum())

    @property
    def spent(self) -> float:
        """The number of the model's free parameters, less what a penalty takes from them."""
        known: Any = self.precision
        taken = len(known.names) - known.rank[0] if self.problem.penalty else 0
        return len(self.problem.free) - taken

    @cached_property
    def freedom(self) -> dict[Smooth, float]:
        """The effective degrees of freedom of each smooth."""
        if not (smooths := self.model._traits.smooths):
            return {}
        known: Any = self.precision
        shares = np.ones(len(known.names))
        if penalty := self.problem.penalty:
            root = penalty.root(known.names)[0]
            if isinstance(known, Influence):
                shares -= np.vecdot(known.pulls[0], root[:, : known.pulls.shape[2]])
            else:
                shares -= np.vecdot(known.inverse[0] @ root, root) / penalty.scale[0]
        return {x: float(shares[np.isin(known.names, x.names)].sum()) for x in smooths}

    @property
    def dispersion(self) -> float:
        """phi, or NaN if the fit did not converge."""
        return float(self.precision.dispersion[0]) if self.converged else np.nan

    @property
    def loglik(self) -> float:
        """The maximum of a refit's log-likelihood, or NaN."""
        known: Any = self.precision
        return float(known.loglik[0]) if self.converged and self.law else np.nan

    @cached_property
    def with_dispersion(self) -> "Solution":
        """The solution in which a quantity may read the dispersion, as it does a spread.

        Only random effects have it among the variances whose errors are known.
        """
        known, value = self.precision, np.full((1, 1), self.dispersion)
        if not isinstance(known, MixedPrecision) or DISPERSION in self.values:
            return self
        if self.problem.estimator.dispersion is not None:
            return replace(self, problem=self.problem.fix({DISPERSION: value}))
        return replace(
            self,
            parameters=(*self.parameters, Parameter(DISPERSION, lower=0)),
            point={**self.point, DISPERSION: value},
            precision=replace(known, names=(*known.names, DISPERSION)),
        )

    @cached_property
    def smooth(self) -> Criterion:
        """The criterion with each searched parameter held at its estimate.

        A threshold converges faster than the other parameters, so their limit takes it as known.
        """
        return self.criterion.fix({name: self.point[name] for name in self.problem.searched})

    @property
    def problem_afresh(self) -> Problem:
        """The problem to solve on parts of the data, without the weights learnt from all of it.

        A threshold is searched for again, unless that takes a pilot and so is slow.
        """
        criterion = self.criterion if self.criterion.pilot is self.criterion else self.smooth
        return replace(criterion.problem, whitener=None, correlation=None, penalty=None)

    def allows(self, operation: refusals.Feature) -> bool:
        """Say whether `operation` makes sense for this fit."""
        return not any(refusals.refused_pair([x, operation]) for x in self.criterion.features)

    def require(self, operation: refusals.Feature) -> None:
        """Raise an error, with its reason, if `operation` makes no sense for this fit."""
        for feature in sorted(self.criterion.features, key=str):
            refusals.check([feature, operation])

    def repeat(self, problem: Problem, count: int) -> Estimates:
        """Solve `count` other problems by the fit's criterion, from its estimate."""
        free = (name for name in self.names if name not in problem.fixed)
        start = {name: np.repeat(self.point[name], count, axis=0) for name in free}
        return self.criterion.repeat(problem, start)

    def trace(self) -> Trace:
        """Return the model's series at the estimate."""
        values = {**self.problem.fixed, **self.point}
        return moments.trace(self.structure, self.problem.terms, values)

    @np.errstate(all="ignore")
    def errors(self) -> Array:
        """Return Z_k - g_k at the estimate, of shape (term, response)."""
        means = moments.stack(self.trace().means(), 1, len(self.problem.terms))
        return (self.problem.response - means)[0]

    @cached_property
    def _covariances(self) -> dict[str, Array]:
        return {}

    def covariance(self, kind: str) -> Array:
        """Return the covariance of `parameters`, with NaN for one that has none."""
        if not isinstance(kind, str) or kind not in self._covariances:
            self._covariances[kind] = self.precision.covariance(kind)[0]
        known = self._covariances[kind]
        if self.converged and self.precision.names == self.names:
            return known.copy()
        covariance = np.full((len(self.names),) * 2, np.nan)
        if self.converged:
            covariance[self._places[:, None], self._places] = known
        return covariance

    def standard_errors(self, kind: str) -> Array:
        """Return the roots of the diagonal of `covariance`."""
        if kind == "model":
            return self._model_errors.copy()
        return self._errors(kind)

    def degrees_of_freedom(self, kind: str) -> float:
        """Return those of the t quantiles that go with `covariance`: the least, if several."""
        self.standard_errors(kind)  # refuses an unknown kind
        return float(self.precision.degrees_of_freedom(kind)[0])

    def degrees(self, kind: str, contrasts: Array | None = None) -> Array:
        """Return the degrees of freedom of each row of `contrasts`, or of each of `parameters`."""
        found = np.full(len(self.names if contrasts is None else contrasts), np.nan)
        if self.converged and (own := self.precision.satterthwaite(kind)):
            if contrasts is None:
                found[self._places] = own.degrees()[0]
            else:
                found = own.degrees(np.nan_to_num(contrasts[:, self._places]))[0]
        return np.where(np.isnan(found), self.degrees_of_freedom(kind), found)

    def joint_degrees(self, kind: str, contrasts: Array) -> tuple[float, float]:
        """Return k and d such that k Q / q is F(q, d), for the Wald statistic Q of q contrasts."""
        if own := self.precision.satterthwaite(kind):
            return own.joint(contrasts[:, self._places])
        return 1.0, self.degrees_of_freedom(kind)

    @cached_property
    def _places(self) -> Array:
        return np.array([self.names.index(name) for name in self.precision.names], dtype=int)

    @cached_property
    def _model_errors(self) -> Array:
        return self._errors("model")

    def _errors(self, kind: str) -> Array:
        covariance = self.covariance(kind)[None]
        return extremes.standard_errors(covariance, self.names, self.precision, self.point, kind)[0]


def once_each(work: Callable[[Solution], T]) -> Callable[[Solution], T]:
    """Return `work` with its result remembered for as long as the solution lives."""
    known: WeakKeyDictionary[Solution, T] = WeakKeyDictionary()

    @wraps(work)
    def recall(solution: Solution) -> T:
        if solution not in known:
            known[solution] = work(solution)
        return known[solution]

    return recall
