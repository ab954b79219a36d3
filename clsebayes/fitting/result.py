"""`Fit`, the documented face of a `Solution`. Each method hands its work on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clsebayes.diagnostics import checks, conditions, optima, plots
from clsebayes.diagnostics.conditions import Conditions
from clsebayes.errors import OptionError, check_choice
from clsebayes.estimation import findings, residuals
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.solution import Solution
from clsebayes.fitting import smooths
from clsebayes.fitting.summary import summarise
from clsebayes.forecasting import fan, forecast, smoothing
from clsebayes.inference import (
    closed_form,
    derived,
    group_effects,
    intervals,
    joint,
    paths,
)
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.lower import as_stated
from clsebayes.models.model import Model
from clsebayes.pickling import Picklable
from clsebayes.reporting.progress import with_progress
from clsebayes.reporting.summary import Summary

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Picklable):
    """Estimates with their inference, as `fit` and `refit` return them.

    The kind of covariance and of interval is chosen after fitting. A fit that did not converge
    keeps the values where it stopped, and has no errors or intervals. A plot is a Matplotlib
    figure, which is neither shown nor saved. These arguments mean the same in every method:

    - `prob`: The probability of each interval, band or region.
    - `cov`: "model" trusts the stated variance; "hc0" to "hc3" use the squared residuals instead;
      "cluster" (CR2) allows for any dependence within each of the fit's groups. For a refit
      "model" is "hessian", and there are also "opg" and "robust", which is "hc0".
    - `kind`: "auto" is Wald's where that holds, and otherwise the grid or the profile. Without a
      `cov` it also allows for groups that differ, and for a variance that the data reject.
      "wald" is the estimate -+ t errors. "profile" inverts the sum of squares, the
      likelihood ratio or the score. "bootstrap" simulates the quantile from the fitted process.
      "grid" simulates it again at each trial value, and so holds near a unit root too. "serial"
      also holds if the errors are AR(1), or if a model with lags lacks the next one. "noise"
      also holds if the lags are observed with error.
    - `replicates`: The number of paths in a bootstrap, or at each value of a grid; by default 999.
    - `seed`: That of the simulated paths. With "auto" they are the same on every call without one.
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
        return as_stated(self._solution.criterion.problem.model)

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return self._solution.converged

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters that were estimated."""
        return self._solution.named

    @property
    def params(self) -> pd.Series:
        """The estimates by name. Parameters that were not estimated are in `fixed`."""
        return self._by_name(self._solution.estimate, "estimate")

    @property
    def fixed(self) -> pd.Series:
        """The parameters that were fixed, by name; the last value of one that varies in time."""
        return pd.Series(self._solution.held, dtype=float)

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
        return self._by_name(list(flags_of(self._solution).values()), "flag")

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting the fit, in sentences, the warnings first."""
        return (*findings.warnings(self._solution), *findings.remarks(self._solution))

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """The conditional mean at each step: a Series, or a DataFrame for several responses."""
        return self._by_term(self._solution.problem.response[0] - self._solution.errors(), "fitted")

    @property
    def states(self) -> pd.DataFrame:
        """The hidden process of a `state_space` model, given all the observations.

        The columns are "estimate" and its standard error "se", on the scale of the model: that of
        log(y) if it states log(y). The error takes the parameters as known. There is a row for each
        time from the first observation to the last, those in gaps included.
        """
        return smoothing.table(self._solution)

    @property
    def group_effects(self) -> pd.DataFrame:
        """Each group's own value of the parameters in `random`, with a row for each group.

        For a parameter "a" the columns are "a", the value drawn towards the common one as far as
        the group's data are weak; "se_a", its error; and "effect_a", its distance from the common
        value on the scale of "sd_a". With several factors the rows are by factor and level.
        """
        return group_effects.table(self._solution)

    def cov(self, cov: str = "model") -> pd.DataFrame:
        """Return the covariance of the estimates, with a row and a column for each."""
        index = self._solution.index
        table = pd.DataFrame(self._solution.covariance(cov), index, index.rename(None))
        return self._shown(self._shown(table).T).T

    def se(self, cov: str = "model") -> pd.Series:
        """Return the standard errors by parameter: NaN for one that has none (see `flags`)."""
        return self._by_name(self._solution.standard_errors(cov), "se")

    def degrees_of_freedom(self, cov: str = "model", name: str | None = None) -> float:
        """Return the degrees of freedom behind Wald intervals, or infinity for normal quantiles.

        Parameters
        ----------
        name
            A parameter. With cluster errors or random effects each has its own, and the default is
            the least of them.
        """
        if name is None:
            return self._solution.degrees_of_freedom(cov)
        check_choice("estimated parameter", name, self.names)
        return float(self._solution.degrees(cov)[self._solution.names.index(name)])

    @with_progress("Finding intervals")
    def conf_int(
        self,
        prob: float = 0.95,
        kind: str = "auto",
        *,
        cov: str | None = None,
        replicates: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return the "lower" and "upper" confidence limits of each parameter.

        A searched parameter, or one on a bound, always gets its profile interval. The table's
        ``attrs["name"]`` says which intervals it has, and ``attrs["notes"]`` tells why, and of
        open limits and lost replicates.

        Examples
        --------
        For a constant mean this is Student's interval, 3 -+ 2.776 sqrt(2.5 / 5).

        >>> import clsebayes as cb
        >>> model = cb.Model.from_formula("y ~ level", start={"level": 0})
        >>> cb.fit(model, [1, 2, 3, 4, 5]).conf_int().loc["level"].round(3).tolist()
        [1.037, 4.963]
        """
        return self._shown(intervals.conf_int(self._solution, prob, kind, cov, replicates, seed))

    @with_progress("Finding intervals")
    def summary(
        self,
        prob: float = 0.95,
        kind: str = "auto",
        *,
        cov: str | None = None,
        replicates: int | None = None,
        seed: Any = None,
    ) -> Summary:
        """Return the estimates, errors, intervals and notes, for a terminal or a notebook."""
        limits = intervals.conf_int(self._solution, prob, kind, cov, replicates, seed)
        return summarise(self._solution, limits)

    def given_nuisance(self) -> "Fit":
        """Return the second stage, with the nuisance `fixed`: the paper's narrower intervals."""
        if self._solution.second_stage is None:
            raise OptionError("This fit has no nuisance. Give fit one: nuisance=cb.Nuisance(...).")
        return Fit(self._solution.second_stage)

    @with_progress("Fitting")
    def estimate_path(
        self,
        window: int | None = None,
        prob: float = 0.95,
        *,
        cov: str = "model",
        every: int | None = None,
    ) -> "xr.Dataset":
        """Return the "estimate", "se" and Wald "interval" of the fit repeated at each time.

        They are on (time, parameter), and NaN where there is no fit.

        Parameters
        ----------
        window
            The number of latest steps in each fit. None takes all the steps so far.
        every
            The number of steps between fits, by default enough for 200 fits or fewer.
        """
        return paths.follow(self._solution, window, prob, cov, every)

    @with_progress("Fitting")
    def plot_path(self, window: int | None = None, prob: float = 0.95, **options: Any) -> Any:
        """Draw each parameter's estimate over time, with its pointwise interval.

        Parameters
        ----------
        window, **options
            As in `estimate_path`.
        """
        return paths.plot_path(self.estimate_path(window, prob, **options))

    @with_progress("Forecasting")
    def forecast(
        self,
        steps: int = 1,
        prob: float = 0.95,
        *,
        covariates: Any = None,
        cov: str = "model",
        posterior: Any = None,
        draws: int = 10_000,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return the response's "mean", "sd", "median", "lower" and "upper" at future times.

        The fitted process is run forward many times, each with its own draw of the parameters and
        noise at the estimated dispersion. The intervals have equal tails. With groups the rows go
        first by group, and each goes on with its own random effects.

        Parameters
        ----------
        steps, draws
            How many steps ahead, and the number of runs.
        covariates
            Their future values by name: a number, one for each step, or an array on (group, step).
            A table or Series that has times or groups is matched by those, in any order.
            A column of `by` takes labels. One that never changes within a group keeps its value.
        posterior
            A DataTree or InferenceData from which to take the parameters by name, in place of
            `cov`. With that of an exact likelihood, the noise follows its distribution.
        """
        request = forecast.Request(steps, covariates, cov, posterior, draws, seed)
        return forecast.forecast(self._solution, request, prob)

    @with_progress("Forecasting")
    def forecast_draws(
        self,
        steps: int = 1,
        *,
        covariates: Any = None,
        cov: str = "model",
        posterior: Any = None,
        draws: int = 10_000,
        seed: Any = None,
    ) -> "xr.DataTree":
        """Return the runs behind `forecast`, as ArviZ's "predictions" on (chain, draw, ahead).

        Parameters
        ----------
        steps, covariates, posterior, draws
            As in `forecast`.
        """
        request = forecast.Request(steps, covariates, cov, posterior, draws, seed)
        return forecast.predictions(self._solution, request)

    @with_progress("Forecasting")
    def plot_forecast(
        self,
        steps: int = 10,
        prob: float | Sequence[float] = (0.5, 0.8, 0.95),
        *,
        groups: Any = None,
        covariates: Any = None,
        cov: str = "model",
        posterior: Any = None,
        draws: int = 10_000,
        seed: Any = None,
    ) -> Any:
        """Draw for each response and group the end of the data, the median forecast and its bands.

        Parameters
        ----------
        steps, covariates, posterior, draws
            As in `forecast`.
        groups
            The labels of the groups to draw, by default the first twelve.
        """
        request = forecast.Request(steps, covariates, cov, posterior, draws, seed)
        probs = np.ravel(prob).tolist()
        return fan.plot(self._solution, forecast.run(self._solution, request, probs), probs, groups)

    def limit_law(self, prob: float = 0.95) -> Summary:
        """Return the intervals from the paper's closed-form limit: Galton-Watson, M1 and M3.

        The `table` sets the limit's standard error beside the fit's own.
        """
        return closed_form.limit_law(self._solution, prob)

    @with_progress("Checking")
    def conditions(self) -> Conditions:
        """Return the path's evidence on the conditions of Jacob (2010), by parameter.

        It warns where more data will not help.
        """
        return conditions.report(self._solution)

    def residuals(self) -> pd.Series | pd.DataFrame:
        """Return (Z_k - g_k) / sqrt(phi V_k), labelled as `fitted`, and NaN where not used."""
        findings.require_convergence(self._solution, "residuals")
        return self._by_term(residuals.standardised(self._solution), "residual")

    @with_progress("Checking")
    def checks(self, prob: float = 0.95) -> Summary:
        """Return tests of the stated mean and variance: each one's statistic, p-value and verdict.

        A right model passes them all with the probability `prob`.
        """
        return checks.check(self._solution, prob)

    def plot(self, prob: float = 0.95, *, groups: Any = None) -> Any:
        """Draw the data and the one-step mean, or else the hidden process, with a normal band.

        Parameters
        ----------
        groups
            The labels of the groups to draw, each of which has its own curve. By default all, or
            an even choice of 50. Up to eight have bands and a key. A hidden process has a panel
            for each, by default for the first twelve.
        """
        if smoothing.has_states(self._solution):
            return smoothing.plot(self._solution, prob, groups)
        return plots.plot_fit(plots.to_dataset(self._solution), prob, groups)

    def plot_smooths(self, prob: float = 0.95, *, cov: str | None = None) -> Any:
        """Draw each smooth term against its argument, with a pointwise band."""
        return smooths.plot(self._solution, prob, cov)

    def plot_residuals(self) -> Any:
        """Draw the standardised residuals: by time, by the mean, by lag, and as a normal plot."""
        return plots.plot_residuals(plots.to_dataset(self._solution))

    def region(
        self, names: Sequence[str] | None = None, prob: float = 0.95, *, cov: str = "model"
    ) -> joint.Region:
        """Return a joint confidence ellipsoid, which can test points and draw its outline.

        Parameters
        ----------
        names
            The parameters, by default all.
        """
        return joint.region(self._solution, names, prob, cov)

    @with_progress("Testing")
    def test(
        self, restrictions: Any, *, kind: str = "auto", cov: str | None = None
    ) -> joint.WaldTest:
        """Return the joint Wald test of restrictions on the parameters, linear or not.

        Parameters
        ----------
        restrictions
            An equation such as "a + b = 1", values by name, a function of ``p`` that should be 0,
            or a list of these.
        kind
            "auto" allows for what the default intervals do. It simulates the p-value where they
            need a grid, or where a threshold was searched for. "wald" takes it from F.
        """
        return joint.wald_test(self._solution, restrictions, kind, cov)

    @with_progress("Finding intervals")
    def derive(
        self,
        quantities: Any,
        prob: float = 0.95,
        kind: str = "auto",
        *,
        cov: str | None = None,
        replicates: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return the "estimate", "se", "lower" and "upper" of functions of the parameters.

        The errors come from the delta method. A quantity that reads the past, such as "mu" or a
        function of ``p`` and ``d``, has a row for each step.

        Parameters
        ----------
        quantities
            An expression such as "S**alpha", a function of ``p``, or a list or mapping of these.
        kind
            "auto", "wald", or "grid" for a quantity that reads only the parameters.
        """
        return derived.derive(self._solution, quantities, prob, cov, kind, replicates, seed)

    @with_progress("Seeking other optima")
    def rivals(self) -> pd.DataFrame:
        """Return other optima that fit about as well, found from a spread of starting values.

        Each row has the parameters and "deviance", twice its loss of log-likelihood: that of a
        refit's distribution, whose maxima are searched, and otherwise the Gaussian one. An empty
        table is evidence, not proof, that the estimate stands alone.
        """
        return optima.other_optima(self._solution)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={self._solution.values[name]:.6g}" for name in self.names)
        return f"<Fit {self.method}{'' if self.converged else ' NOT CONVERGED'}: {values}>"

    def _by_name(self, values: Any, name: str) -> pd.Series:
        return self._shown(pd.Series(values, self._solution.index, name=name, copy=False))

    def _shown(self, table: Any) -> Any:
        return table if len(table) == len(self.names) else table.loc[list(self.names)]

    def _by_term(self, values: Array, name: str) -> pd.Series | pd.DataFrame:
        """Label an array of shape (term, response) with the data's own times and columns."""
        terms = self._solution.problem.terms
        order, labels = terms.observations.time.reported(terms.rows)
        if values.shape[1] == 1:
            return pd.Series(values[order, 0], labels, name=name)
        columns = [terms.observations.sources[response] for response in self.model.response]
        return pd.DataFrame(values[order], labels, columns)


def solution_of(fit: Any, purpose: str = "This") -> Solution:
    """Return the solution behind a user's `fit`, or say that `purpose` needs one."""
    if not isinstance(fit, Fit):
        raise OptionError(f"{purpose} needs what cb.fit returns, but was given {fit!r:.80}.")
    return fit._solution
