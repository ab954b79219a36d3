"""Running each method on one data set to a uniform outcome."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from clsebayes.bayes.diagnostics import diagnose
from clsebayes.comparison.methods import HELD, Method
from clsebayes.comparison.outcome import Outcome, of_failure, of_fit, of_posterior
from clsebayes.comparison.settings import Settings
from clsebayes.errors import ClseBayesWarning
from clsebayes.fitting.result import Fit
from clsebayes.fitting.single import announced, refit, solve
from clsebayes.inference.intervals import PLANNED, SIMULATED


def seed_for(seed: int | np.random.SeedSequence, name: str) -> int:
    """Return a method's own seed, which does not depend on what else is run."""
    root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    key = (*root.spawn_key, zlib.crc32(name.encode()))
    return int(np.random.SeedSequence(root.entropy, spawn_key=key).generate_state(1)[0] >> 1)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the sentences of our own warnings in a list, and let all others pass."""
    sentences: list[str] = []
    with warnings.catch_warnings():
        show: Callable[..., None] = warnings.showwarning

        def keep(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
            if not issubclass(category, ClseBayesWarning):
                show(message, category, *rest, **options)
            elif str(message) not in sentences:
                sentences.append(str(message))

        warnings.simplefilter("always", ClseBayesWarning)
        warnings.showwarning = keep
        yield sentences


class Runner:
    """Runs methods on one data set, making each fit once. A failure is an outcome, not an error."""

    def __init__(self, settings: Settings, data: Any, seed: int | np.random.SeedSequence) -> None:
        self.settings, self.data, self.seed, self.names = settings, data, seed, settings.names
        self._fits: dict[str, Fit | Exception] = {}
        self._seconds: dict[str, float] = {}
        self._warnings: dict[str, list[str]] = {}

    @property
    def fits(self) -> dict[str, Fit]:
        """The fits made so far, by estimator."""
        return {name: fit for name, fit in self._fits.items() if isinstance(fit, Fit)}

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
        if isinstance(result := self._fits[estimator], Exception):
            raise result
        return result

    def run(self, method: Method) -> Outcome:
        """Return what `method` gives, or why it gives nothing."""
        fit, began = None, None
        with collected_warnings() as warned:
            try:
                fit, began = self.fit(method.estimator), perf_counter()
                sampled = method.bayesian and fit.converged
                outcome = self._posterior(method, fit) if sampled else self._intervals(method, fit)
            except Exception as error:
                outcome = of_failure(error)
        inherited = [] if method.bayesian else self._warnings[method.estimator]
        said = dict.fromkeys(text for text in (*inherited, *warned) if text != outcome.reason)
        seconds = self._seconds[method.estimator] + (perf_counter() - began if began else 0.0)
        outcome = outcome.over(self.names, HELD)
        return replace(outcome, warnings=tuple(said), seconds=seconds, fit=fit)

    def _start(self) -> str:
        """Return the estimator that a refit starts from: the QLE, unless only the CLSE stands."""
        for estimator in ("qle", "clse"):
            with suppress(Exception):
                if self.fit(estimator).converged:
                    return estimator
        return "qle"

    def _estimate(self, estimator: str, start: str | None) -> Fit:
        settings = self.settings
        options = settings.fitting(estimator)
        if start is not None:
            return refit(self.fit(start), settings.options.get("law"), max_iter=options.max_iter)
        method = "clse" if estimator == "clse" else "qle"
        return announced(solve(settings.model, self.data, method, options))

    def _intervals(self, method: Method, fit: Fit) -> Outcome:
        options: dict[str, int] = {}
        if method.kind in SIMULATED + PLANNED:
            options["seed"] = seed_for(self.seed, method.name)
            if "replicates" in self.settings.options:
                options["replicates"] = self.settings.options["replicates"]
        return of_fit(fit, method, self.settings.prob, **options)

    def _posterior(self, method: Method, fit: Fit) -> Outcome:
        from clsebayes.bayes.sampling import sample

        tree = sample(
            fit,
            method.likelihood,
            calibration=method.option or None,
            seed=seed_for(self.seed, method.name),
            progress=False,
            rivals=False,
            **self.settings.sampling(),
        )
        health, notes = diagnose(tree), tree.attrs["notes"].splitlines()
        reason = "" if health.sound else next(note for note in notes if health.reason in note)
        outcome = of_posterior(tree, self.names, health, self.settings.prob, self.settings.ci_kind)
        return replace(outcome, reason=reason, notes=tuple(x for x in notes if x != reason))
