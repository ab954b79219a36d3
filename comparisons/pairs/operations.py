"""Run one pair through the operations, and measure each result against the oracle."""

import pickle
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import clsebayes as cb
from clsebayes.bayes.posterior import specify
from clsebayes.models.refusals import REFUSED
from comparisons.pairs.features import AHEAD, case_of, pairs
from comparisons.pairs.process import BURN, Optimum, Sample

ALARM = 0.01 / sum(1 for _ in pairs())
"""The chance of a false alarm in one operation on one pair: 1% over all the pairs."""

DRAWS = 1000

# What two right methods may differ by, since they treat the first rows and the estimated variances
# differently: a share of a standard error in an estimate, and a factor in a standard error.
SHIFT, FACTOR = 0.5, 1.2

OF_VARIANCE = {"k", "arch", "sd_a", "dispersion", "process_dispersion", "observation_variance"}


def critical(comparisons: int) -> float:
    """Return the normal quantile for so many comparisons in one operation."""
    return float(stats.norm.isf(ALARM / comparisons / 2))


@dataclass
class Outcome:
    """By operation, the reason for which it was refused, or what was wrong with it."""

    refused: dict[str, str] = field(default_factory=dict)
    faults: dict[str, list[str]] = field(default_factory=dict)


class Trial:
    """One pair on one simulated data set. Each operation yields its faults."""

    def __init__(
        self, names: tuple[str, ...], replicate: int = 0, model: cb.Model | None = None
    ) -> None:
        self.case, self.model = case_of(names), model
        rng = np.random.default_rng([zlib.crc32(" ".join(names).encode()), replicate])
        self.sample = Sample(self.case, rng)
        self.data, self.future = self.sample.tables()
        robust = "cluster" if "group" in self.case.options else "hc3"
        self.cov = robust if "robust" in self.case.allowances else "model"
        self.shift = SHIFT * (1 + ("linearised" in self.case.allowances))

    @cached_property
    def result(self) -> cb.Fit:
        """The fit."""
        model = self.model or self.case.model()
        return cb.fit(model, self.data, **self.case.keywords(model))

    @cached_property
    def of_mean(self) -> list[str]:
        """The parameters of the mean that have a standard error."""
        return [name for name in self.result.names if name not in {*OF_VARIANCE, "cut"}]

    @cached_property
    def values(self) -> dict[str, float]:
        """The estimates, and the truth for what was not estimated."""
        values = {**self.sample.truth, **self.result.params}
        return values | (
            {} if self.result.model.correlated else {"dispersion": self.result.dispersion}
        )

    @cached_property
    def counted(self) -> np.ndarray:
        """Whether the fit used each row, on (time, group)."""
        residuals = pd.DataFrame(self.result.residuals()).dropna().index.to_frame()
        counted = np.zeros_like(self.sample.seen)
        counted[BURN + residuals["t"], residuals.get("id", 0)] = True
        return counted

    @cached_property
    def oracle(self) -> Optimum:
        """The exact likelihood about the estimates."""
        return self._oracle_at(self.values)

    def _oracle_at(self, values: dict[str, float]) -> Optimum:
        names = [name for name in self.result.names if name != "cut"]
        known = "dispersion" in self.case.options or "process_dispersion" in values
        return self.sample.optimum(values, names + ["dispersion"] * (not known), self.counted)

    def fit(self) -> Iterator[str]:
        """The fit uses the right rows, and if efficient it is the exact likelihood's."""
        if not self.result.converged:
            raise RuntimeError("not converged")
        seen, time = self.sample.seen, self.sample.time[:, None]
        usable = seen & (time >= self.sample.settings.window)
        with_lags = usable & np.all([np.roll(seen, lag, axis=0) for lag in (1, 2, 3)], axis=0)
        if (self.counted & ~usable).any() or (with_lags & ~self.counted).any():
            yield f"uses {self.counted.sum()} rows, of {with_lags.sum()} to {usable.sum()}"
        if self.values.get("cut") != self.sample.truth.get("cut"):
            yield f"the threshold is {self.values['cut']}"
        # An inefficient estimate differs from the efficient one by the excess of its variance.
        excess = (self.result.se(self.cov) / self.oracle.se) ** 2 - 1
        slack = critical(len(self.of_mean)) * np.sqrt(excess.clip(lower=0))
        limit = self.shift + slack * ("inefficient" in self.case.allowances)
        shift = (self.result.params - self.oracle.estimate) / self.oracle.se
        yield from _beyond("errors from the oracle's estimate", shift[self.of_mean], limit)
        # The product's estimates of a variance allow for those of the mean, or come after them.
        others = self.oracle.se.index.difference(self.of_mean)
        others = others.drop("dispersion") if self.result.model.correlated else others
        shift = (pd.Series(self.values) - self.oracle.estimate.clip(lower=0)) / self.oracle.se
        limit = critical(len(others) or 1) if "inefficient" in self.case.allowances else 2 * SHIFT
        yield from _beyond("errors from the oracle's estimate", shift[others], limit)

    def intervals(self) -> Iterator[str]:
        """The intervals hold the truth, and the errors are the exact likelihood's."""
        result, names = self.result, self.of_mean
        limits = result.conf_int(1 - ALARM / len(result.names), cov=self.cov)
        for name in names:
            if not limits["lower"][name] <= self.sample.truth[name] <= limits["upper"][name]:
                yield f"the interval of {name} misses: {limits.loc[name].round(3).tolist()}"
        ratio = np.log(result.se(self.cov) / self.oracle.se)[names]
        if "inefficient" in self.case.allowances:
            ratio = ratio.clip(upper=0) + 0 * ratio
        if self.cov != "model":
            ratio = ratio.clip(upper=0) / 3
        yield from _beyond("log ratio to the oracle's error", ratio, np.log(FACTOR))

    def alarms(self, prob: float) -> list[str]:
        """Return the checks that fail and should not."""
        table = self.result.checks(prob).table
        failed = table["p_value"][table["verdict"] == "fails"]
        due = self.case.allowances.get("alarm", "?")
        return [f"{label}, p = {p:.1g}" for label, p in failed.items() if due not in label]

    def checks(self) -> Iterator[str]:
        """A right model raises no alarm."""
        yield from self.alarms(1 - ALARM)

    @cached_property
    def ahead(self) -> pd.DataFrame:
        """The forecast."""
        return self._forecast(self.result)

    def _forecast(self, result: cb.Fit) -> pd.DataFrame:
        table = result.forecast(AHEAD, 0.9, covariates=self.future, draws=DRAWS, seed=1)
        return table.sort_index(level=0, sort_remaining=False, kind="stable")

    def forecast(self) -> Iterator[str]:
        """The forecast is the process's own, at the estimates, with a little for their error."""
        mean, deviation = self.sample.forecast(self.values)
        times = self.ahead.index.get_level_values(-1).to_numpy().reshape(-1, AHEAD)
        if (times != self.sample.time[-AHEAD:]).any():
            yield f"is for the times {times[0]}"

        def column(name: str) -> np.ndarray:
            return self.ahead.loc[:, self.ahead.columns.get_level_values(-1) == name].to_numpy()

        centre, spread, settings = column("mean"), column("sd"), self.sample.settings
        if settings.squared or settings.spike:
            power = 0.5 if settings.squared else 1
            lower, centre, upper = (column(x) ** power for x in ("lower", "median", "upper"))
            spread = (upper - lower) / (2 * stats.norm.ppf(0.95))
        error = critical(mean.size) * 1.25 / np.sqrt(DRAWS)  # that of a median
        shift, ratio = (centre - mean) / deviation, np.log(spread / deviation)
        if {"inefficient", "wild"} & set(self.case.allowances):
            ratio = np.minimum(ratio, 0)
        yield from _beyond("deviations from the oracle's mean", _worst(shift), error + 0.1)
        yield from _beyond("log ratio to the oracle's deviation", _worst(ratio), error + 0.1)

    def posterior(self) -> Iterator[str]:
        """The log-likelihood of the quasi posterior has the exact one's mode and curvature."""
        posterior = specify(self.result, "quasi", None, None, None)
        names = [name for name in self.of_mean if name in posterior.names]
        centre = np.array([posterior.estimate[name] for name in posterior.names])
        units = np.eye(len(centre))[[posterior.names.index(name) for name in names]]
        oracle = self.oracle
        if "inefficient" in self.case.allowances:  # the posterior lies about another estimate
            own = {name: posterior.estimate[name] for name in self.result.names if name != "cut"}
            oracle = self._oracle_at(self.values | own)
        oracle = oracle.given_others(names)
        steps = 0.05 * oracle.se.to_numpy()
        moves = units * steps[:, None]
        signs = list(product([1, -1], repeat=2))
        theta = np.array([centre + i * x + j * y for i, j in signs for x in moves for y in moves])
        density = 0.0
        if hierarchy := posterior.hierarchy:
            latent = np.zeros((len(theta), hierarchy.size))
            density = hierarchy.layout.draw(theta, latent, hierarchy.known).log_density
            theta = np.hstack([theta, latent])
        logp = (posterior.pointwise(theta).sum(axis=1) + density).reshape(4, len(names), -1)
        covariance = np.linalg.inv((logp[1] + logp[2] - logp[0] - logp[3]) / 4)
        mode = units @ centre + steps * (covariance @ np.diag(logp[0] - logp[3])) / 4
        shift = (mode - oracle.estimate) / oracle.se
        ratio = np.log(steps * np.sqrt(np.diag(covariance)) / oracle.se)
        yield from _beyond("errors from the oracle's estimate", shift, self.shift)
        # The curvature of a sample differs from the expected one by about 1 / sqrt(n).
        limit = critical(len(names)) / np.sqrt(self.result.nobs)
        yield from _beyond("log ratio to the oracle's error", ratio, limit)

    def pickle(self) -> Iterator[str]:
        """A fit that was pickled gives the same results."""
        copy = pickle.loads(pickle.dumps(self.result))
        if not (copy.params.equals(self.result.params) and copy.cov().equals(self.result.cov())):
            yield "the estimates or their covariance differ"
        if not self._forecast(copy).equals(self.ahead):
            yield "the forecast differs"


OPERATIONS = ("fit", "intervals", "checks", "forecast", "posterior", "pickle")


def _worst(values: np.ndarray) -> pd.Series:
    return pd.Series({"the worst step": values.flat[np.abs(values).argmax()]})


def _beyond(what: str, values: pd.Series, limit: float | pd.Series) -> Iterator[str]:
    limits = pd.Series(limit, values.index)
    for name in values.index[~(values.abs() <= limits)]:
        yield f"{name}: {values[name]:.2f} {what}, past {limits[name]:.2f}"


def attempt(trial: Trial, operation: Callable[[], Iterator[str]], outcome: Outcome) -> bool:
    """Note the faults of `operation`, or its refusal, in `outcome`. Say whether it ran."""
    name, faults, ran = operation.__name__, [], False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cb.ClseBayesWarning)
        try:
            faults, ran = list(operation()), True
        except Exception as error:
            if isinstance(error, cb.ClseBayesError) and str(error) in REFUSED.values():
                outcome.refused[name] = str(error)
            else:
                faults = [f"{type(error).__name__}: {error}"]
    due = trial.case.allowances.get("warning", "?!")
    faults += [f"warns: {x.message}" for x in caught if due not in str(x.message)]
    if faults:
        outcome.faults[name] = faults
    return ran


def examine(names: tuple[str, ...], replicate: int = 0) -> Outcome:
    """Return what becomes of the features `names` in every operation."""
    trial, outcome = Trial(names, replicate), Outcome()
    if attempt(trial, trial.fit, outcome):
        for name in OPERATIONS[1:]:
            attempt(trial, getattr(trial, name), outcome)
    return outcome
