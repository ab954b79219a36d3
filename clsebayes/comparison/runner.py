"""Running each method on one data set to a uniform outcome."""

import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from clsebayes.comparison.methods import (
    DIAGNOSTICS,
    FAILED,
    HELD,
    OK,
    OWN_EQUATIONS,
    UNSOUND,
    Method,
)
from clsebayes.errors import ClseBayesError, ClseBayesWarning, OptionError, check_prob
from clsebayes.estimation import findings
from clsebayes.estimation.flags import flags_of
from clsebayes.fitting.refit import refit
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.fitting.single import fit
from clsebayes.inference.intervals import SIMULATED
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.models.varying import estimated_names


@dataclass(frozen=True)
class Settings:
    """What the methods share. It holds no data, so one serves every replicate of a study.

    Attributes
    ----------
    fitting
        Options of `fit`. "weights" reaches the CLSE, and the QLE where no variance is stated;
        "divisor" and "instruments" reach "ee".
    sampling
        Options of `sample`, such as priors, draws, tune, chains, groups and cores.
    law
        The law of "mle" and "bayes-exact"; None is the model's first.
    replicates
        The size of a bootstrap or grid; None is the default of `Fit.conf_int`.
    ci_kind
        A posterior's interval: "eti" (equal tails) or "hdi" (highest density).
    """

    prob: float = 0.95
    fitting: Mapping[str, Any] = field(default_factory=dict)
    sampling: Mapping[str, Any] = field(default_factory=dict)
    law: Any = None
    replicates: int | None = None
    ci_kind: str = "eti"

    def __post_init__(self) -> None:
        check_prob(self.prob)

    def options_of(self, estimator: str, model: Model) -> dict[str, Any]:
        """Return the arguments of `fit` for "clse", "qle" or "ee"."""
        options = {name: each for name, each in self.fitting.items() if each is not None}
        own = {name: options.pop(name) for name in OWN_EQUATIONS if name in options}
        if estimator == "ee" and not own:
            raise OptionError("The method 'ee' needs your own divisor= or instruments=.")
        if estimator == "ee" or (estimator == "qle" and model.variance is not None):
            options.pop("weights", None)
        return options | ({"method": "qle", **own} if estimator == "ee" else {"method": estimator})


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one method gave on one data set. Arrays follow `names`, and are NaN where it gave none.

    Attributes
    ----------
    names
        The model's free parameters, and then the spreads of random effects.
    estimate, se
        The estimate and its standard error, or the posterior median and standard deviation.
    status, reason
        "ok"; "unsound" for a posterior that failed its diagnostics, whose numbers are kept; or
        "failed", with no numbers. The reason is a sentence, and empty for "ok".
    flags
        By parameter, as `Fit.flags`. A posterior flags as "held" one that it does not sample.
    diagnostics
        A posterior's "r_hat", "ess_bulk", "ess_tail" and "divergences", each the worst value.
    warnings, notes
        What the method would have warned of, had it been called alone, and what else it says.
    seconds
        The method's time, with that of the fits that it needs, even if they were shared.
    posterior
        The DataTree. Drop it to keep an outcome small.
    error
        The exception behind a failure, if there was one.
    """

    method: str
    names: tuple[str, ...]
    estimate: Array
    se: Array
    lower: Array
    upper: Array
    flags: tuple[str, ...]
    status: str = OK
    reason: str = ""
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    seconds: float = 0.0
    posterior: Any = None
    error: Exception | None = None


def seed_for(seed: int | np.random.SeedSequence, name: str) -> int:
    """Return a method's own seed, which does not depend on what else is run."""
    root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    key = (*root.spawn_key, zlib.crc32(name.encode()))
    return int(np.random.SeedSequence(root.entropy, spawn_key=key).generate_state(1)[0] >> 1)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the sentences of our own warnings in a list, and let all others pass."""
    found: list[str] = []
    with warnings.catch_warnings():
        show: Callable[..., None] = warnings.showwarning

        def keep(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
            if not issubclass(category, ClseBayesWarning):
                show(message, category, *rest, **options)
            elif str(message) not in found:
                found.append(str(message))

        warnings.simplefilter("always", ClseBayesWarning)
        warnings.showwarning = keep
        yield found


class Runner:
    """Runs methods on one data set, making each fit once. A failure is an outcome, not an error."""

    def __init__(
        self, model: Model, data: Any, settings: Settings, seed: int | np.random.SeedSequence
    ) -> None:
        self.model, self.data, self.settings, self.seed = model, data, settings, seed
        self.names = estimated_names(model, *map(settings.fitting.get, ("fixed", "random")))
        self._fits: dict[str, Fit | Exception] = {}
        self._seconds: dict[str, float] = {}
        self._warnings: dict[str, list[str]] = {}

    @property
    def fits(self) -> dict[str, Fit]:
        """The fits made so far, by estimator."""
        return {name: each for name, each in self._fits.items() if isinstance(each, Fit)}

    def fit(self, estimator: str) -> Fit:
        """Return the fit of "clse", "qle", "ee" or "mle", or raise the error that it met."""
        if estimator not in self._fits:
            start = self._start() if estimator == "mle" else None
            began = perf_counter()
            with collected_warnings() as self._warnings[estimator]:
                try:
                    self._fits[estimator] = self._estimate(estimator, start)
                except Exception as error:
                    self._fits[estimator] = error
            self._seconds[estimator] = perf_counter() - began + self._seconds.get(start or "", 0.0)
        found = self._fits[estimator]
        if isinstance(found, Exception):
            raise found
        return found

    def run(self, method: Method) -> Outcome:
        """Return what `method` gives, or why it gives nothing."""
        began = None
        with collected_warnings() as warned:
            try:
                found = self.fit(method.estimator)
                began = perf_counter()
                if not found.converged:
                    outcome = self._failure(method, findings.warnings(solution_of(found))[0])
                elif method.bayesian:
                    outcome = self._posterior(method, found)
                else:
                    outcome = self._intervals(method, found)
            except Exception as error:
                # Samplers and users' functions raise errors of their own, even for Ctrl-C.
                if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                kind = "" if isinstance(error, ClseBayesError) else f"{type(error).__name__}: "
                outcome = replace(self._failure(method, f"{kind}{error!s:.600}"), error=error)
        inherited = [] if method.bayesian else self._warnings[method.estimator]
        said = dict.fromkeys(each for each in (*inherited, *warned) if each != outcome.reason)
        seconds = self._seconds[method.estimator] + (perf_counter() - began if began else 0.0)
        return replace(outcome, warnings=tuple(said), seconds=seconds)

    def _start(self) -> str:
        """Return the estimator that a refit starts from: the QLE, unless only the CLSE stands."""
        for estimator in ("qle", "clse"):
            try:
                if self.fit(estimator).converged:
                    return estimator
            except Exception:
                continue
        return "qle"

    def _estimate(self, estimator: str, start: str | None) -> Fit:
        if start is not None:
            return refit(self.fit(start), law=self.settings.law)
        return fit(self.model, self.data, **self.settings.options_of(estimator, self.model))

    def _intervals(self, method: Method, found: Fit) -> Outcome:
        options: dict[str, Any] = {"cov": method.cov}
        if method.kind in SIMULATED:
            options["seed"] = seed_for(self.seed, method.name)
            if self.settings.replicates is not None:
                options["replicates"] = self.settings.replicates
        order = [found.names.index(name) for name in self.names]
        limits = found.conf_int(self.settings.prob, method.kind, **options)
        solution = solution_of(found)
        flags = flags_of(solution)
        notes = (*findings.remarks(solution), *limits.attrs["notes"])
        return Outcome(
            method.name,
            self.names,
            np.array([solution.values[name] for name in self.names]),
            solution.standard_errors(method.cov)[order],
            limits["lower"].to_numpy()[order],
            limits["upper"].to_numpy()[order],
            tuple(flags[name] for name in self.names),
            notes=notes,
        )

    def _posterior(self, method: Method, found: Fit) -> Outcome:
        from clsebayes.bayes.diagnostics import diagnose
        from clsebayes.bayes.sampling import sample

        tree = sample(
            found,
            method.likelihood,
            calibration=method.option or None,
            seed=seed_for(self.seed, method.name),
            **{"progress": False, "rivals": False, **self.settings.sampling},
        )
        health, notes = diagnose(tree), tree.attrs["notes"].splitlines()
        reason = "" if health.sound else next(each for each in notes if health.reason in each)
        return self.summarise(method.name, tree, health, reason, notes, HELD)

    def summarise(
        self, method: str, tree: Any, health: Any, reason: str, notes: Sequence[str], lacking: str
    ) -> Outcome:
        """Return the outcome of a posterior, with the flag `lacking` where it has no draws."""
        from clsebayes.bayes.diagnostics import credible_interval
        from clsebayes.inference.draws import draws_of

        draws = draws_of(tree)
        sampled = [name for name in self.names if name in draws]
        limits = credible_interval(tree, sampled, self.settings.prob, self.settings.ci_kind)
        numbers = np.full((4, len(self.names)), np.nan)
        for name, ends in zip(sampled, limits.to_numpy(), strict=True):
            values = draws[name]
            numbers[:, self.names.index(name)] = np.median(values), values.std(ddof=1), *ends
        r_hat, bulk, tail = health.table[["r_hat", "ess_bulk", "ess_tail"]].to_numpy().T
        worst = (r_hat.max(), bulk.min(), tail.min(), health.divergences)
        return Outcome(
            method,
            self.names,
            estimate=numbers[0],
            se=numbers[1],
            lower=numbers[2],
            upper=numbers[3],
            flags=tuple("" if name in draws else lacking for name in self.names),
            status=OK if health.sound else UNSOUND,
            reason=reason,
            diagnostics=dict(zip(DIAGNOSTICS, map(float, worst), strict=True)),
            notes=tuple(each for each in notes if each != reason),
            posterior=tree,
        )

    def _failure(self, method: Method, reason: str) -> Outcome:
        blank = np.full(len(self.names), np.nan)
        flags = ("",) * len(self.names)
        return Outcome(method.name, self.names, blank, blank, blank, blank, flags, FAILED, reason)
