"""The generator and the oracle, in plain NumPy.

Given the past that its variance reads, every case is linear in its shocks. So running it on one
unit shock at a time gives the mean and the covariance of all the observations, and from those
follow the exact Gaussian likelihood, its information and the best forecast.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from comparisons.pairs.features import AHEAD, DISPERSION, ROWS, Case

Array = NDArray[np.float64]

BURN = 8
"""The steps before the first row, in which the covariates are 0."""


@dataclass(frozen=True)
class Settings:
    """What a feature can ask of the generator, besides terms in the mean and the variance.

    Attributes
    ----------
    responses, correlation
        Each response follows the same equations, with shocks that are so correlated.
    squared, whole
        Whether the table has the square of the response, and whether that is rounded.
    products
        Whether each shock is the product of two neighbours.
    weighted
        Whether the variance is 1 / w where the model states none.
    spike
        The size of one wild value, which later steps read as their lag.
    window
        The first time that follows the model. Until shortly before it the level is higher.
    blank, absent
        The shares of rows that have no response, and that are not in the table.
    """

    groups: int = 1
    responses: int = 1
    correlation: float = 0.0
    squared: bool = False
    whole: bool = False
    products: bool = False
    weighted: bool = False
    spike: float = 0.0
    window: int = 0
    blank: float = 0.0
    absent: float = 0.0
    shuffled: bool = False


class Optimum(NamedTuple):
    """The quadratic that matches the exact log-likelihood at some values of the parameters."""

    values: pd.Series
    score: pd.Series
    information: pd.DataFrame

    @property
    def estimate(self) -> pd.Series:
        """Its peak."""
        return self.values + np.linalg.solve(self.information, self.score)

    @property
    def se(self) -> pd.Series:
        """The standard errors that its curvature implies."""
        return pd.Series(np.diag(np.linalg.inv(self.information)) ** 0.5, self.values.index)

    def given_others(self, names: list[str]) -> "Optimum":
        """Return it as a function of `names` alone."""
        return Optimum(self.values[names], self.score[names], self.information.loc[names, names])


class Sample:
    """One simulated data set. Its arrays are on (time, group), and then by response."""

    def __init__(self, case: Case, rng: np.random.Generator) -> None:
        self.case, self.settings = case, Settings(**case.process)
        settings = self.settings
        self.truth = {"dispersion": DISPERSION, **case.truth}
        self.length = ROWS // settings.groups // settings.responses
        self.length += settings.window + 8 * (settings.groups * settings.responses > 8)
        self.time = np.arange(-BURN, self.length + AHEAD)
        shape, begun = (len(self.time), settings.groups), (self.time >= 0)[:, None]
        self.columns = {name: begun * rng.uniform(-1.7, 1.7, shape) for name in "xzuqh"}
        self.columns |= {name: np.exp(rng.uniform(-1, 1, shape)) for name in "vw"}
        self.columns["level"] = rng.choice(["p", "q"], shape)
        self.spikes = np.zeros(shape)
        self.spikes[BURN + self.length // 2, 0] = settings.spike

        # The first and the last rows are always there.
        inner = ((self.time > 1) & (self.time < self.length - 3))[:, None] & (self.spikes == 0)
        self.present = begun & (self.time < self.length)[:, None]
        self.present = self.present & ~(inner & (rng.random(shape) < settings.absent))
        self.seen = self.present & ~(inner & (rng.random(shape) < settings.blank))

        shocks = rng.standard_normal((2, *shape, settings.responses, 1))
        if settings.products:
            shocks[0] *= np.roll(shocks[0], 1, axis=0)
        shocks[0, -AHEAD:] = 1.0  # so that a variance which reads them has its expected value
        effects = rng.standard_normal((settings.groups, 1, 1))
        self.past: list[tuple[Array, Array]] = []
        self.values = self._run(self.truth, shocks[0], shocks[1], effects)[..., 0]
        self.order = rng.permutation if settings.shuffled else np.arange

    def _run(self, values: Mapping, shocks: Array, noise: Array, effects: Array) -> Array:
        """Return the process on (time, ..., group, response, run).

        The first call keeps the means and the innovations, for the variance of later calls.
        """
        p, case, settings = SimpleNamespace(**values), self.case, self.settings
        phi, rho = values.get("process_dispersion", p.dispersion), values.get("rho1", 0.0)
        # As the manual says, AR errors are scaled unless the variance has parameters of its own.
        scaled = bool(case.variance) and not {"k", "arch"} & set(values)
        mixing = np.linalg.cholesky(np.where(np.eye(settings.responses), 1.0, settings.correlation))
        effect = values.get("sd_a", 0.0) * effects
        shocks, noise = mixing @ shocks, np.sqrt(values.get("observation_variance", 0.0)) * noise
        step = SimpleNamespace(lag=120.0, error=0.0, state=0.0)
        carried, innovation, path = 0.0, np.zeros(1), []
        for at, time in enumerate(self.time):
            vars(step).update({name: x[at, :, None, None] for name, x in self.columns.items()})
            step.state = values.get("decay", 0.0) * step.state + 8 * step.u
            step.slope = np.where(step.level == "p", *(values.get(f"b[{x}]", p.b) for x in "pq"))
            mean = sum(term(p, step) for term in case.mean.values()) + effect
            mean = mean + 10.0 * (settings.window and time < settings.window - 4)
            if at == len(self.past):
                self.past.append((mean, innovation))
            step.mu, step.innovation = self.past[at]
            variance = 1 / step.w if settings.weighted and not case.variance else 1.0
            for factor in case.variance.values():
                variance = variance * factor(p, step)
            innovation = np.sqrt(phi * variance) * shocks[at]
            if scaled:
                carried = rho * carried + np.sqrt(phi) * shocks[at]
                step.error = np.sqrt(variance) * carried
            else:
                step.error = carried = rho * carried + innovation
            step.lag = mean + step.error + self.spikes[at, :, None, None]
            path.append(mean + step.error + noise[at])
        return np.stack(np.broadcast_arrays(*path))

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the data as a user has them, and the covariates of the next steps."""
        settings = self.settings
        times, groups = np.meshgrid(self.time, np.arange(settings.groups), indexing="ij")
        columns = {"id": groups, "t": times, **self.columns}
        if settings.spike:
            calm = np.zeros((len(self.time), 1, settings.responses, 1))
            centre = self._run(self.truth, calm, calm, calm[0])[..., 0, 0]
            columns["centre"] = np.where(self.spikes > 0, self.values[..., 0], centre)
        observed = (self.values + self.spikes[..., None]) ** (1 + settings.squared)
        observed = np.where(self.seen[..., None], observed, np.nan)
        observed = observed.round() if settings.whole else observed
        responses = dict(zip(["y", "y2"], np.moveaxis(observed, -1, 0), strict=False))
        table = pd.DataFrame({name: x.T.ravel() for name, x in (columns | responses).items()})
        if settings.groups == 1:
            del table["id"]
        data, future = table[self.present.T.ravel()], table[table["t"] >= self.length]
        future = future.drop(columns=list(responses))
        return data.iloc[self.order(len(data))], future.iloc[self.order(len(future))]

    def _moments(self, points: Sequence[Mapping[str, float]]) -> tuple[Array, Array]:
        """Return the means on (point, group, time and response), and their covariances."""
        values = {x: np.reshape([each[x] for each in points], (-1, 1, 1, 1)) for x in points[0]}
        size = len(self.time) * self.settings.responses
        units = np.eye(size + 2)[2:].reshape(len(self.time), 1, -1, size + 2)
        effect = np.eye(size + 2)[1]
        runs = np.moveaxis(
            self._run(values, units, np.zeros((len(self.time), 1, 1, 1, 1)), effect), 0, 2
        )
        runs = runs.reshape(len(points), self.settings.groups, size, -1)
        loadings = runs[..., 1:] - runs[..., :1]
        noise = values.get("observation_variance", 0.0) * np.eye(size)
        return runs[..., 0], loadings @ loadings.swapaxes(-1, -2) + noise

    def _by_group(self, array: NDArray) -> NDArray:
        whole = np.broadcast_to(np.atleast_3d(array), self.values.shape)
        return whole.swapaxes(0, 1).reshape(self.settings.groups, -1)

    def optimum(
        self, values: Mapping[str, float], names: Sequence[str], counted: NDArray
    ) -> Optimum:
        """Return the exact likelihood's optimum in `names`, near `values`.

        The likelihood is that of the rows `counted`, given those before them that the fit can read.
        """
        steps = [1e-5 * self.truth[name] for name in names]
        moved = [{**values, x: values[x] + step} for x, step in zip(names, steps, strict=True)]
        means, covariances = self._moments([values, *moved])
        readable = self.seen & (self.time >= self.settings.window - self._reach())[:, None]
        errors, logs = [], []
        for group, (rows, used, y) in enumerate(
            zip(*map(self._by_group, (readable, counted, self.values)), strict=True)
        ):
            roots = np.linalg.cholesky(covariances[:, group][:, rows][:, :, rows])
            white = [
                solve_triangular(root, (y - mean)[rows], lower=True, check_finite=False)
                for root, mean in zip(roots, means[:, group], strict=True)
            ]
            spreads = np.diagonal(roots, axis1=1, axis2=2)
            errors.append((white * spreads / spreads[0])[:, used[rows]])
            logs.append(np.log(spreads)[:, used[rows]])
        error, log = np.hstack(errors), np.hstack(logs)
        of_mean, of_spread = ((x[1:] - x[0]) / np.c_[steps] for x in (-error, log))
        return Optimum(
            pd.Series([values[name] for name in names], names),
            pd.Series(of_mean @ error[0] + of_spread @ (error[0] ** 2 - 1), names),
            pd.DataFrame(of_mean @ of_mean.T + 2 * of_spread @ of_spread.T, names, names),
        )

    def _reach(self) -> int:
        return len({"ar", "rho1", "ma"} & set(self.truth))

    def forecast(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        """Return the mean and the deviation of the next steps, on (group and step, response)."""
        [means], [covariances] = self._moments([values])
        ahead = slice(-AHEAD * self.settings.responses, None)
        readable = self.seen & (self.time >= self.settings.window - self._reach())[:, None]
        centres, variances = [], []
        for mean, covariance, rows, y in zip(
            means, covariances, self._by_group(readable), self._by_group(self.values), strict=True
        ):
            cross = covariance[rows, ahead]
            weights = np.linalg.solve(covariance[rows][:, rows], cross)
            centres.append(mean[ahead] + (y - mean)[rows] @ weights)
            variances.append(np.diag(covariance[ahead, ahead] - cross.T @ weights))
        shape = (-1, self.settings.responses)
        return np.reshape(centres, shape), np.sqrt(np.reshape(variances, shape))
