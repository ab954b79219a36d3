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
from clsebayes.fitting.summary import summarise
from clsebayes.forecasting import fan, forecast, smoothing
from clsebayes.inference import closed_form, derived, group_effects, intervals, joint, paths
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.pickling import Picklable
from clsebayes.reporting.summary import Summary

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Picklable):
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
        return self._solution.criterion.problem.model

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
        """The estimates by name. Parameters that were not estimated are in `fixed`."""
        return pd.Series(self._solution.estimate, self._solution.index, name="estimate", copy=False)

    @property
    def fixed(self) -> pd.Series:
        """The parameters that were fixed, by name; the last value of one that varies in time."""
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
        value on the scale of "sd_a".
        """
        return group_effects.table(self._solution)

    def cov(self, cov: str = "model") -> pd.DataFrame:
        """Return the covariance of the estimates.

        Parameters
        ----------
        cov
            "model" trusts the stated variance; "hc0" to "hc3" use the squared residuals instead;
            "cluster" (CR2) allows for any dependence within each of the fit's groups.
            For a refit "model" is "hessian", and there are also "opg" and "robust", which is "hc0".

        Returns
        -------
        pandas.DataFrame
            A row and a column for each free parameter.
        """
        return pd.DataFrame(
            self._solution.covariance(cov), self._solution.index, self._solution.index.rename(None)
        )

    def se(self, cov: str = "model") -> pd.Series:
        """Return the standard errors.

        Parameters
        ----------
        cov
            The kind of covariance, as in `cov`.

        Returns
        -------
        pandas.Series
            By parameter. It is NaN for one that has no error; see `flags`.
        """
        return pd.Series(
            self._solution.standard_errors(cov), self._solution.index, name="se", copy=False
        )

    def degrees_of_freedom(self, cov: str = "model", name: str | None = None) -> float:
        """Return the degrees of freedom of the t quantiles behind Wald intervals.

        Parameters
        ----------
        cov
            The kind of covariance, as in `cov`.
        name
            A parameter. With cluster errors or random effects each has its own, and the default is
            the least of them.

        Returns
        -------
        float
            Infinity where the quantiles are normal.
        """
        if name is None:
            return self._solution.degrees_of_freedom(cov)
        check_choice("estimated parameter", name, self.names)
        return float(self._solution.degrees(cov)[self.names.index(name)])

    def conf_int(
        self,
        prob: float = 0.95,
        kind: str = "wald",
        *,
        cov: str = "model",
        replicates: int = intervals.REPLICATES,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Return a confidence interval for each parameter.

        A searched parameter, or one on a bound, always gets its profile interval.

        Parameters
        ----------
        prob
            The probability of each interval.
        kind
            "wald" is the estimate -+ t errors. "profile" inverts the sum of squares, the likelihood
            ratio or the score. "bootstrap" simulates the quantile from the fitted process. "grid"
            simulates it again at each trial value, and so holds near a unit root too.
            "serial" also holds if the errors are AR(1), or if a model with lags lacks the next one.
        cov
            The kind of covariance, as in `cov`.
        replicates, seed
            The number of paths in a bootstrap or at each value of a grid, and their seed.

        Returns
        -------
        pandas.DataFrame
            The columns "lower" and "upper", by parameter. Its ``attrs["notes"]`` tells of
            substituted intervals, open limits and lost replicates.

        Examples
        --------
        For a constant mean this is Student's interval, 3 -+ 2.776 sqrt(2.5 / 5).

        >>> import clsebayes as cb
        >>> model = cb.Model.from_formula("y ~ level", start={"level": 0})
        >>> cb.fit(model, [1, 2, 3, 4, 5]).conf_int().loc["level"].round(3).tolist()
        [1.037, 4.963]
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
        """Return the estimates, errors, intervals and notes, for a terminal or a notebook.

        Parameters
        ----------
        prob, kind, cov, replicates, seed
            The intervals to show, as in `conf_int`.

        Returns
        -------
        Summary
            It prints as text or as HTML, and its `table` keeps full precision.
        """
        limits = intervals.conf_int(self._solution, prob, kind, cov, replicates, seed)
        described = intervals.describe(self._solution, prob, kind, cov)
        return summarise(self._solution, limits, described, cov)

    def given_nuisance(self) -> "Fit":
        """Return the fit with the nuisance taken as known: the paper's narrower intervals.

        Returns
        -------
        Fit
            The second stage alone, with the nuisance parameters among its `fixed`.
        """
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
        """Repeat the fit at each time, to show how the estimates change.

        Parameters
        ----------
        window
            The number of latest steps in each fit. None takes all the steps so far.
        prob
            The probability of each interval.
        cov
            The kind of covariance, as in `cov`.
        every
            The number of steps between fits, by default enough for 200 fits or fewer.

        Returns
        -------
        xarray.Dataset
            "estimate" and "se" on (time, parameter), and the Wald "interval"; NaN where there is no
            fit.
        """
        return paths.follow(self._solution, window, prob, cov, every)

    def plot_path(self, window: int | None = None, prob: float = 0.95, **options: Any) -> Any:
        """Draw the estimates over time.

        Parameters
        ----------
        window, prob, **options
            As in `estimate_path`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each parameter, with its pointwise interval.
        """
        return paths.plot_path(self.estimate_path(window, prob, **options))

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
        """Forecast the response, by running the fitted process forward many times.

        Each run has its own draw of the parameters, and noise at the estimated dispersion.

        Parameters
        ----------
        steps
            How many steps ahead.
        prob
            The probability of each equal-tailed interval.
        covariates
            Their future values by name: a number, one for each step, or an array on (group, step).
            A table or Series that has times or groups is matched by those, in any order.
            A column of `by` takes labels. One that never changes within a group keeps its value.
        cov
            The kind of covariance from which the parameters are drawn, as in `cov`.
        posterior
            A DataTree or InferenceData from which to take the parameters instead, by name. With
            that of an exact likelihood, the noise follows its distribution.
        draws, seed
            The number of runs, and their seed.

        Returns
        -------
        pandas.DataFrame
            The "mean", "sd", "median", "lower" and "upper" of the response, by future time, and
            first by group if there are groups. Each goes on with its own random effects.
        """
        request = forecast.Request(steps, covariates, cov, posterior, draws, seed)
        return forecast.forecast(self._solution, request, prob)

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
        """Draw a fan chart: the end of the data, the median forecast and nested intervals.

        Parameters
        ----------
        steps, covariates, cov, posterior, draws, seed
            As in `forecast`.
        prob
            The probability of each band.
        groups
            The labels of the groups to draw, by default the first twelve.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each response and group.
        """
        request = forecast.Request(steps, covariates, cov, posterior, draws, seed)
        probs = np.ravel(prob).tolist()
        return fan.plot(self._solution, forecast.run(self._solution, request, probs), probs, groups)

    def limit_law(self, prob: float = 0.95) -> Summary:
        """Return the intervals from the paper's closed-form limit: Galton-Watson, M1 and M3.

        Parameters
        ----------
        prob
            The probability of each interval.

        Returns
        -------
        Summary
            Its `table` sets the limit's standard error beside the fit's own.
        """
        return closed_form.limit_law(self._solution, prob)

    def conditions(self) -> Conditions:
        """Return the path's evidence on the conditions of Jacob (2010), by parameter.

        It warns where more data will not help.

        Returns
        -------
        Conditions
            The evidence for or against each condition, and the growth of the information.
        """
        return conditions.report(self._solution)

    def residuals(self) -> Any:
        """Return the standardised residuals, (Z_k - g_k) / sqrt(phi V_k).

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Labelled as `fitted`, with NaN at an observation that was not used.
        """
        findings.require_convergence(self._solution, "residuals")
        return self._by_term(residuals.standardised(self._solution), "residual")

    def checks(self, prob: float = 0.95) -> Summary:
        """Test the stated mean and variance against the residuals.

        Parameters
        ----------
        prob
            The probability with which a right model passes all the checks.

        Returns
        -------
        Summary
            Its `table` has each check's statistic, p-value and verdict.
        """
        return checks.check(self._solution, prob)

    def plot(self, prob: float = 0.95, *, groups: Any = None) -> Any:
        """Draw the data and the one-step mean with its band, or else the hidden process with its.

        Parameters
        ----------
        prob
            The probability of the band, from normal quantiles.
        groups
            The labels of the groups to draw, each of which has its own curve. By default all, or
            an even choice of 50. Up to eight have bands and a key. A hidden process has a panel
            for each, by default for the first twelve.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is neither shown nor saved.
        """
        if smoothing.has_states(self._solution):
            return smoothing.plot(self._solution, prob, groups)
        return plots.plot_fit(plots.to_dataset(self._solution), prob, groups)

    def plot_residuals(self) -> Any:
        """Draw the standardised residuals.

        Returns
        -------
        matplotlib.figure.Figure
            The residuals against time and against the mean, their autocorrelations, and their
            normal quantiles.
        """
        return plots.plot_residuals(plots.to_dataset(self._solution))

    def region(
        self, names: Sequence[str] | None = None, prob: float = 0.95, *, cov: str = "model"
    ) -> joint.Region:
        """Return the joint confidence ellipsoid of some parameters.

        Parameters
        ----------
        names
            The parameters, by default all.
        prob
            The probability of the region.
        cov
            The kind of covariance, as in `cov`.

        Returns
        -------
        Region
            The ellipsoid, which can test points and draw its outline.
        """
        return joint.region(self._solution, names, prob, cov)

    def test(self, restrictions: Any, *, cov: str = "model") -> joint.WaldTest:
        """Return the Wald test of restrictions on the parameters, linear or not.

        Parameters
        ----------
        restrictions
            An equation such as "a + b = 1", values by name, a function of ``p`` that should be 0,
            or a list of these.
        cov
            The kind of covariance, as in `cov`.

        Returns
        -------
        WaldTest
            The test of all the restrictions together, with its `p_value`.
        """
        return joint.wald_test(self._solution, restrictions, cov)

    def derive(
        self,
        quantities: Any,
        prob: float = 0.95,
        kind: str = "wald",
        *,
        cov: str = "model",
        replicates: int = intervals.REPLICATES,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Estimate functions of the parameters, with errors by the delta method.

        Parameters
        ----------
        quantities
            An expression such as "S**alpha", a function of ``p``, or a list or mapping of these.
        prob
            The probability of each interval.
        kind
            "wald", or "grid" for a quantity that reads only the parameters.
        cov, replicates, seed
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            The columns "estimate", "se", "lower" and "upper", by quantity. One that reads the past,
            such as "mu" or a function of ``p`` and ``d``, has a row for each step.
        """
        return derived.derive(self._solution, quantities, prob, cov, kind, replicates, seed)

    def rivals(self) -> pd.DataFrame:
        """Return other optima that fit about as well, found from a spread of starting values.

        Returns
        -------
        pandas.DataFrame
            A row for each, with the parameters and "deviance", twice its loss of log-likelihood:
            that of a refit's distribution, whose maxima are searched, and otherwise the Gaussian
            one. An empty table is evidence, not proof, that the estimate stands alone.
        """
        return optima.other_optima(self._solution)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={self._solution.values[name]:.6g}" for name in self.names)
        return f"<Fit {self.method}{'' if self.converged else ' NOT CONVERGED'}: {values}>"

    def _by_term(self, values: Array, name: str) -> Any:
        """Label an array of shape (term, response) with the data's own times and columns."""
        observations = self._solution.problem.terms.observations
        order, labels = observations.time.reported(self._solution.problem.terms.rows)
        values = values[order]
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
