"""The result of fitting one series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clsebayes.diagnostics import checks, conditions, optima, plots
from clsebayes.diagnostics.conditions import Conditions
from clsebayes.errors import OptionError
from clsebayes.estimation import findings, residuals
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.schemes import describe_nuisance
from clsebayes.estimation.solution import Solution
from clsebayes.forecasting import forecast
from clsebayes.inference import closed_form, derived, intervals, joint, paths
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.reporting.summary import Summary, cell

if TYPE_CHECKING:
    import xarray as xr

_TITLES = {
    "clse": "Conditional least squares (CLSE)",
    "qle": "Quasi-likelihood (QLE)",
    "ee": "Estimating equations",
    "mle": "Maximum likelihood",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates with their inference, as `fit` and `refit` return them.

    The kind of covariance and of interval is chosen after fitting. A fit that did not converge
    keeps the values where it stopped, and has no errors or intervals.
    """

    _solution: Solution

    @property
    def method(self) -> str:
        """One of "clse", "qle", "ee" (the user's own estimating equations) or "mle"."""
        return self._solution.method

    @property
    def evaluations(self) -> int:
        """How many times the solver evaluated the gradient, and for a refit the Hessian with it."""
        return self._solution.evaluations

    @property
    def law(self) -> Law | None:
        """The distribution of a refit, or None."""
        return self._solution.law

    @property
    def law_evidence(self) -> pd.DataFrame | None:
        """The table from which ``law="auto"`` chose the distribution, or None."""
        return self._solution.law_evidence

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._solution.model

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return self._solution.converged

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters that were estimated."""
        return self._solution.names

    @property
    def params(self) -> pd.Series:
        """The estimates by name. Parameters that were held are in `fixed`."""
        return pd.Series(self._solution.estimate, self._solution.index, name="estimate")

    @property
    def fixed(self) -> pd.Series:
        """The parameters that were held, by name; the last value of one that varies in time."""
        return pd.Series(
            {name: self._solution.values[name] for name in self._solution.problem.fixed},
            dtype=float,
        )

    @property
    def nobs(self) -> int:
        """The number of steps that entered the estimate."""
        return self._solution.nobs

    @property
    def left_out(self) -> int:
        """The number of rows lost because they, or lags that they need, are missing."""
        return self._solution.problem.terms.lost

    @property
    def dispersion(self) -> float:
        """phi: as fixed, or else from the Pearson residuals on n - p degrees of freedom."""
        return self._solution.dispersion

    @property
    def loglik(self) -> float:
        """The maximum of a refit's conditional log-likelihood; NaN for any other fit."""
        return self._solution.loglik

    @property
    def flags(self) -> pd.Series:
        """By parameter, why its estimate is not asymptotically normal, or an empty string."""
        return pd.Series(list(flags_of(self._solution).values()), self._solution.index, name="flag")

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting the fit, in sentences, the warnings first."""
        return (*findings.warnings(self._solution), *findings.remarks(self._solution))

    @property
    def fitted(self) -> Any:
        """The conditional mean at each term: a Series, or a DataFrame for several responses."""
        return self._by_term(self._solution.problem.response[0] - self._solution.errors(), "fitted")

    def cov(self, cov: str = "model") -> pd.DataFrame:
        """Return the covariance of the estimates.

        "model" trusts the stated variance; "hc0" to "hc3" use the squared residuals instead.
        For a refit "model" is "hessian", and there are also "opg" and "robust", which is "hc0".
        """
        return pd.DataFrame(
            self._solution.covariance(cov), self._solution.index, self._solution.index.rename(None)
        )

    def se(self, cov: str = "model") -> pd.Series:
        """Return the standard errors. They are NaN for a parameter that has none; see `flags`."""
        return pd.Series(
            self._solution.standard_errors(cov), self._solution.index, name="se", copy=False
        )

    def degrees_of_freedom(self, cov: str = "model") -> float:
        """Return those of the t quantiles behind Wald intervals; infinity for normal ones."""
        return self._solution.degrees_of_freedom(cov)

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
        return intervals.conf_int(self._solution, prob, kind, cov, replicates, seed)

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
        limits = intervals.conf_int(self._solution, prob, kind, cov, replicates, seed)
        table = pd.concat([self.params, self.se(cov), limits], axis=1)
        effective = pd.Series(
            self._solution.precision.effective_terms()[0], self._solution.precision.names
        )
        table["effective terms"] = (
            effective.reindex(self._solution.index).round(1) if self.converged else np.nan
        )
        if self.flags.any():
            table["flag"] = self.flags
        observations = self._solution.problem.terms.observations
        columns = ", ".join(dict.fromkeys(observations.sources.values()))
        known = self._solution.problem.estimator.dispersion is not None
        nuisance = (
            self._solution.problem.estimator.nuisance if self._solution.second_stage else None
        )
        facts = {
            "Model": ": ".join(filter(None, [self.model.name, self.model.description])),
            "Data": f"{columns}; {len(observations.step):,} rows, {self.nobs:,} terms used, "
            f"{self.left_out:,} left out",
            "Law": self.law and f"{self.law.name}; log-likelihood {self.loglik:,.3f}",
            "Fixed": ", ".join(f"{name} = {value:.6g}" for name, value in self.fixed.items()),
            "Nuisance": nuisance and f"{describe_nuisance(nuisance)}; the intervals account for it",
            "Dispersion": f"{cell(self.dispersion)} ({'fixed' if known else 'estimated'})",
            "Intervals": intervals.describe(self._solution, prob, kind, cov),
        }
        title = _TITLES[self.method] + ("" if self.converged else ": NOT CONVERGED")
        shown = {label: text for label, text in facts.items() if text}
        notes = tuple(dict.fromkeys((*self.notes, *limits.attrs["notes"])))
        return Summary(title, table.rename_axis(None), shown, notes)

    def given_nuisance(self) -> "Fit":
        """Return the fit with the nuisance taken as known: the paper's narrower intervals."""
        if self._solution.second_stage is None:
            raise OptionError("This fit has no nuisance. Give fit one: nuisance=cb.Nuisance(...).")
        return Fit(self._solution.second_stage)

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
        return paths.follow(self._solution, window, prob, cov, every)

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
        return forecast.forecast(self._solution, steps, prob, covariates, cov, draws, seed)

    def limit_law(self, prob: float = 0.95) -> Summary:
        """Return the intervals from the paper's closed-form limit: Galton-Watson, M1 and M3."""
        return closed_form.limit_law(self._solution, prob)

    def conditions(self) -> Conditions:
        """Return the path's evidence on the conditions of Jacob (2010), by parameter.

        It warns where more data will not help.
        """
        return conditions.report(self._solution)

    def residuals(self) -> Any:
        """Return (Z_k - g_k) / sqrt(phi V_k), labelled as `fitted`; NaN at a term not used."""
        findings.require_convergence(self._solution, "residuals")
        return self._by_term(residuals.standardised(self._solution), "residual")

    def checks(self, prob: float = 0.95) -> Summary:
        """Test the stated mean and variance. A right model passes all with probability `prob`."""
        return checks.check(self._solution, prob)

    def plot(self, prob: float = 0.95) -> Any:
        """Return a Matplotlib figure of the data and the one-step mean, with its band."""
        return plots.plot_fit(plots.to_dataset(self._solution), prob)

    def plot_residuals(self) -> Any:
        """Return a Matplotlib figure of the residuals by time, mean, lag and normal quantile."""
        return plots.plot_residuals(plots.to_dataset(self._solution))

    def region(
        self, names: Sequence[str] | None = None, prob: float = 0.95, *, cov: str = "model"
    ) -> joint.Region:
        """Return the joint confidence ellipsoid of some parameters, by default all."""
        return joint.region(self._solution, names, prob, cov)

    def test(self, restrictions: Any, *, cov: str = "model") -> joint.WaldTest:
        """Return the Wald test of restrictions on the parameters, linear or not.

        Give an equation such as "a + b = 1", values by name, a function of ``p`` that should be
        0, or a list of these.
        """
        return joint.wald_test(self._solution, restrictions, cov)

    def derive(self, quantities: Any, prob: float = 0.95, *, cov: str = "model") -> pd.DataFrame:
        """Return "estimate", "se", "lower" and "upper" of functions of the parameters.

        Give an expression such as "S**alpha", a function of ``p``, or a list or mapping of these.
        One that reads the past, such as "mu" or a function of ``p`` and ``d``, has a row for each
        step. The errors are those of the delta method.
        """
        return derived.derive(self._solution, quantities, prob, cov)

    def rivals(self) -> pd.DataFrame:
        """Return other solutions that fit about as well, found from a spread of starting values.

        Each row holds the parameters and "deviance", twice its loss of log-likelihood: that of a
        refit's law, whose maxima are searched, and otherwise the Gaussian one.
        An empty table is evidence, not proof, that the estimate stands alone.
        """
        return optima.other_optima(self._solution)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={self._solution.values[name]:.6g}" for name in self.names)
        return f"<Fit {self.method}{'' if self.converged else ' NOT CONVERGED'}: {values}>"

    def _by_term(self, values: Array, name: str) -> Any:
        """Label an array of shape (term, response) with the data's own times and columns."""
        observations = self._solution.problem.terms.observations
        labels = observations.labels[self._solution.problem.terms.rows]
        if values.shape[1] == 1:
            return pd.Series(values[:, 0], labels, name=name)
        return pd.DataFrame(
            values, labels, [observations.sources[each] for each in self.model.response]
        )


def solution_of(fit: Any, purpose: str = "This") -> Solution:
    """Return the solution behind a user's `fit`, or say that `purpose` needs one."""
    if not isinstance(fit, Fit):
        raise OptionError(f"{purpose} needs what cb.fit returns, but was given {fit!r:.80}.")
    return fit._solution
