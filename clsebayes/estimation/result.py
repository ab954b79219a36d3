"""The result of fitting one series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError
from clsebayes.estimation import (
    checks,
    closed_form,
    conditions,
    derived,
    findings,
    forecast,
    intervals,
    joint,
    paths,
    residuals,
    rivals,
)
from clsebayes.estimation.conditions import Conditions
from clsebayes.estimation.equations import Point
from clsebayes.estimation.observed_information import ObservedInformation
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.status import Status
from clsebayes.estimation.summary import Summary, cell
from clsebayes.estimation.uncertainty import Uncertainty
from clsebayes.models import moments
from clsebayes.models.laws import Law
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.terms import Array
from clsebayes.models.trace import Trace

if TYPE_CHECKING:
    import xarray as xr

_TITLES = {
    "clse": "Conditional least squares (CLSE)",
    "qle": "Quasi-likelihood (QLE)",
    "ee": "Estimating equations",
    "mle": "Maximum likelihood",
}


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Return an index of names, which pandas takes a tenth of a small fit to build."""
    return pd.Index(names, name="parameter")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates with their inference, as `fit` and `refit` return them.

    The kind of covariance and of interval is chosen after fitting. A fit that did not converge
    keeps the values where it stopped, and has no errors or intervals.

    Attributes
    ----------
    method
        "clse", "qle", "ee" (the user's own estimating equations) or "mle".
    evaluations
        How many times the solver evaluated the gradient, and for a refit the Hessian with it.
    law, law_evidence
        The `Law` of a refit, and the table from which ``law="auto"`` chose it; otherwise None.
    """

    method: str
    evaluations: int
    # The rest is internal: the solved problem, a batch of one, and its free parameters.
    _problem: Problem
    _parameters: tuple[Parameter, ...]
    _start: Point
    _point: Point
    _status: Status
    _influence: Uncertainty
    law: Law | None = None
    law_evidence: pd.DataFrame | None = None
    _second_stage: "Fit | None" = None

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._problem.model

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return self._status == Status.CONVERGED

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters that were estimated."""
        return tuple(each.name for each in self._parameters)

    @property
    def params(self) -> pd.Series:
        """The estimates by name. Parameters that were held are in `fixed`."""
        return pd.Series([self._values[name] for name in self.names], self._index, name="estimate")

    @property
    def fixed(self) -> pd.Series:
        """The parameters that were held, by name; the last value of one that varies in time."""
        return pd.Series({name: self._values[name] for name in self._problem.fixed}, dtype=float)

    @property
    def nobs(self) -> int:
        """The number of steps that entered the estimate."""
        return int(self._problem.used[0].any(axis=1).sum())

    @property
    def left_out(self) -> int:
        """The number of rows lost because they, or lags that they need, are missing."""
        return self._problem.terms.lost

    @property
    def dispersion(self) -> float:
        """phi: as fixed, or else from the Pearson residuals on n - p degrees of freedom."""
        return float(self._influence.dispersion[0]) if self.converged else np.nan

    @property
    def loglik(self) -> float:
        """The maximum of a refit's conditional log-likelihood; NaN for any other fit."""
        known = self._influence
        if self.converged and isinstance(known, ObservedInformation):
            return float(known.loglik[0])
        return np.nan

    @property
    def flags(self) -> pd.Series:
        """By parameter, why its estimate is not asymptotically normal, or an empty string."""
        return pd.Series(list(findings.flags(self).values()), self._index, name="flag")

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting the fit, in sentences, the warnings first."""
        return (*findings.warnings(self), *findings.remarks(self))

    @property
    def fitted(self) -> Any:
        """The conditional mean at each term: a Series, or a DataFrame for several responses."""
        return self._by_term(self._problem.response[0] - self._errors(), "fitted")

    def cov(self, cov: str = "model") -> pd.DataFrame:
        """Return the covariance of the estimates.

        "model" trusts the stated variance; "hc0" to "hc3" use the squared residuals instead.
        For a refit "model" is "hessian", and there are also "opg" and "robust", which is "hc0".
        """
        return pd.DataFrame(self._covariance(cov), self._index, self._index.rename(None))

    def se(self, cov: str = "model") -> pd.Series:
        """Return the standard errors. They are NaN for a parameter that has none; see `flags`."""
        return pd.Series(self._standard_errors(cov), self._index, name="se", copy=False)

    def degrees_of_freedom(self, cov: str = "model") -> float:
        """Return those of the t quantiles behind Wald intervals; infinity for normal ones."""
        self._standard_errors(cov)  # refuses an unknown kind
        return float(self._influence.degrees_of_freedom(cov)[0])

    def conf_int(
        self,
        prob: float = 0.95,
        kind: str = "wald",
        *,
        cov: str = "model",
        replicates: int = intervals.REPLICATES,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return the columns "lower" and "upper" of each parameter's interval.

        "wald" is the estimate -+ t errors. "profile" inverts the sum of squares, the likelihood
        ratio or the score. "bootstrap" runs the process `replicates` times from `seed`. A searched
        parameter, or one on a bound, always gets its profile interval. The frame's
        ``attrs["notes"]`` says so, and tells of open limits and lost replicates.
        """
        return intervals.conf_int(self, prob, kind, cov, replicates, seed)

    def summary(
        self,
        prob: float = 0.95,
        kind: str = "wald",
        *,
        cov: str = "model",
        replicates: int = intervals.REPLICATES,
        seed: Any = None,
    ) -> Summary:
        """Return the estimates, errors, intervals and notes, for a terminal or a notebook."""
        limits = intervals.conf_int(self, prob, kind, cov, replicates, seed)
        table = pd.concat([self.params, self.se(cov), limits], axis=1)
        effective = pd.Series(self._influence.effective_terms()[0], self._influence.names)
        table["effective terms"] = (
            effective.reindex(self._index).round(1) if self.converged else np.nan
        )
        if self.flags.any():
            table["flag"] = self.flags
        observations = self._problem.terms.observations
        columns = ", ".join(dict.fromkeys(observations.sources.values()))
        known = self._problem.estimator.dispersion is not None
        nuisance = self._problem.estimator.nuisance if self._second_stage else None
        facts = {
            "Model": ": ".join(filter(None, [self.model.name, self.model.description])),
            "Data": f"{columns}; {len(observations.step):,} rows, {self.nobs:,} terms used, "
            f"{self.left_out:,} left out",
            "Law": self.law and f"{self.law.name}; log-likelihood {self.loglik:,.3f}",
            "Fixed": ", ".join(f"{name} = {value:.6g}" for name, value in self.fixed.items()),
            "Nuisance": nuisance and f"{nuisance._describe()}; the intervals account for it",
            "Dispersion": f"{cell(self.dispersion)} ({'fixed' if known else 'estimated'})",
            "Intervals": intervals.describe(self, prob, kind, cov),
        }
        title = _TITLES[self.method] + ("" if self.converged else ": NOT CONVERGED")
        shown = {label: text for label, text in facts.items() if text}
        notes = tuple(dict.fromkeys((*self.notes, *limits.attrs["notes"])))
        return Summary(title, table.rename_axis(None), shown, notes)

    def given_nuisance(self) -> "Fit":
        """Return the fit with the nuisance taken as known: the paper's narrower intervals."""
        if self._second_stage is None:
            raise OptionError("This fit has no nuisance. Give fit one: nuisance=cb.Nuisance(...).")
        return self._second_stage

    def estimate_path(
        self,
        window: int | None = None,
        prob: float = 0.95,
        *,
        cov: str = "model",
        every: int | None = None,
    ) -> "xr.Dataset":
        """Refit at each time to the steps so far, or to the last `window` of them.

        Returns "estimate" and "se" on (time, parameter), and the Wald "interval"; NaN where there
        is no fit. `every` is the number of steps between fits, by default enough for 200 or fewer.
        """
        return paths.follow(self, window, prob, cov, every)

    def plot_path(self, window: int | None = None, prob: float = 0.95, **options: Any) -> Any:
        """Return a Matplotlib figure of `estimate_path`, which takes the same arguments."""
        return paths.plot_path(self.estimate_path(window, prob, **options))

    def forecast(
        self,
        steps: int = 1,
        prob: float = 0.95,
        *,
        covariates: Any = None,
        cov: str = "model",
        draws: int = 10_000,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return the "mean", "sd", "median", "lower" and "upper" of each future response.

        The process is run forward `draws` times, with noise at the estimated dispersion and
        parameters drawn from `cov`. `covariates` gives their future values by name.
        """
        return forecast.forecast(self, steps, prob, covariates, cov, draws, seed)

    def limit_law(self, prob: float = 0.95) -> Summary:
        """Return the intervals from the paper's closed-form limit: Galton-Watson, M1 and M3."""
        return closed_form.limit_law(self, prob)

    def conditions(self) -> Conditions:
        """Return the path's evidence on the conditions of Jacob (2010), by parameter.

        It warns where more data will not help.
        """
        return conditions.report(self)

    def residuals(self) -> Any:
        """Return (Z_k - g_k) / sqrt(phi V_k), labelled as `fitted`; NaN at a term not used."""
        return self._by_term(residuals.standardised(self), "residual")

    def checks(self, prob: float = 0.95) -> Summary:
        """Test the stated mean and variance. A right model passes all with probability `prob`."""
        return checks.check(self, prob)

    def plot(self, prob: float = 0.95) -> Any:
        """Return a Matplotlib figure of the data and the one-step mean, with its band."""
        return residuals.plot_fit(residuals.to_dataset(self), prob)

    def plot_residuals(self) -> Any:
        """Return a Matplotlib figure of the residuals by time, mean, lag and normal quantile."""
        return residuals.plot_residuals(residuals.to_dataset(self))

    def region(
        self, names: Sequence[str] | None = None, prob: float = 0.95, *, cov: str = "model"
    ) -> joint.Region:
        """Return the joint confidence ellipsoid of some parameters, by default all."""
        return joint.region(self, names, prob, cov)

    def test(self, restrictions: Any, *, cov: str = "model") -> joint.WaldTest:
        """Return the Wald test of restrictions on the parameters, linear or not.

        Give an equation such as "a + b = 1", values by name, a function of ``p`` that should be
        0, or a list of these.
        """
        return joint.wald_test(self, restrictions, cov)

    def derive(self, quantities: Any, prob: float = 0.95, *, cov: str = "model") -> pd.DataFrame:
        """Return "estimate", "se", "lower" and "upper" of functions of the parameters.

        Give an expression such as "S**alpha", a function of ``p``, or a list or mapping of these.
        One that reads the past, such as "mu" or a function of ``p`` and ``d``, has a row for each
        step. The errors are those of the delta method.
        """
        return derived.derive(self, quantities, prob, cov)

    def rivals(self) -> pd.DataFrame:
        """Return other solutions that fit about as well, found from a spread of starting values.

        Each row holds the parameters and "deviance", twice its loss of log-likelihood: that of a
        refit's law, whose maxima are searched, and otherwise the Gaussian one.
        An empty table is evidence, not proof, that the estimate stands alone.
        """
        return self._rivals.copy()

    @cached_property
    def _rivals(self) -> pd.DataFrame:
        return rivals.find(self)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={self._values[name]:.6g}" for name in self.names)
        return f"<Fit {self.method}{'' if self.converged else ' NOT CONVERGED'}: {values}>"

    # What follows serves the rest of the package.

    @cached_property
    def _index(self) -> pd.Index:
        return _labels(self.names).view()

    @cached_property
    def _values(self) -> Mapping[str, float]:
        """Every parameter, free or held, as a number."""
        return {
            name: float(each[0, -1])
            for name, each in {**self._problem.fixed, **self._point}.items()
        }

    def _trace(self) -> Trace:
        """Return the model's series at the estimate."""
        return moments.trace(
            self.model, self._problem.terms, {**self._problem.fixed, **self._point}
        )

    @np.errstate(all="ignore")
    def _errors(self) -> Array:
        """Return Z_k - g_k at the estimate, of shape (term, response)."""
        means = moments.stack(self._trace().means(), 1, len(self._problem.terms))
        return (self._problem.response - means)[0]

    def _by_term(self, values: Array, name: str) -> Any:
        """Label an array of shape (term, response) with the data's own times and columns."""
        observations = self._problem.terms.observations
        labels = observations.labels[self._problem.terms.rows]
        if values.shape[1] == 1:
            return pd.Series(values[:, 0], labels, name=name)
        return pd.DataFrame(
            values, labels, [observations.sources[each] for each in self.model.response]
        )

    def _covariance(self, kind: str) -> Array:
        known = self._influence.covariance(kind)[0]
        if self.converged and self._influence.names == self.names:
            return known.copy()
        covariance = np.full((len(self.names),) * 2, np.nan)
        if self.converged:
            order = np.array([self.names.index(name) for name in self._influence.names], dtype=int)
            covariance[order[:, None], order] = known
        return covariance

    def _standard_errors(self, kind: str) -> Array:
        if kind == "model":
            return self._model_errors.copy()
        return np.sqrt(self._covariance(kind).diagonal())

    @cached_property
    def _model_errors(self) -> Array:
        return np.sqrt(self._covariance("model").diagonal())

    def _require_convergence(self, purpose: str) -> None:
        """Raise an error that says why there can be no `purpose`, unless the fit converged."""
        if not self.converged:
            raise OptionError(f"There can be no {purpose}. {findings.warnings(self)[0]}")
