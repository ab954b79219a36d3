"""The process run again at any parameter values, always from the same random numbers."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from clsebayes.estimation import equations, whitening
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Past, Values
from clsebayes.inference import resampling
from clsebayes.inference.rerunning import Paths, Refits, Rerun, largest, process_at
from clsebayes.models.distributions.counts import count_quantile
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array

_SCALE = "<dispersion of the noise>"


class Process:
    """Draws paths that have the two moments of a solution's model, at trial values.

    A step is an elementwise function of noise that is drawn beforehand: a resampled standardised
    residual, or for a count two uniform numbers. A model with no such step, as when its transform
    has no inverse, is run by its own distribution from one seed.
    """

    def __init__(self, rerun: Rerun, seed: int) -> None:
        self.rerun, self.seed = rerun, seed
        solution, model = rerun.solution, rerun.solution.model
        self.noise = lru_cache(maxsize=4)(self._noise)
        self.counts = resampling.are_counts(solution) and resampling.uncorrelated(model)
        self.scheme, self.description = None, resampling.COUNTS
        if model.given is not None or (model.transform and not model.inverse):
            self.scheme = resampling.choose(solution, rerun.cov)
            self.description = self.scheme.description
        elif not self.counts:
            self.errors, self.description = resampling.residual_draws(solution, rerun.cov)

    def refits(self, trial: Solution, count: int) -> Refits:
        """Return the fits to the first `count` paths of the process at the point of `trial`."""
        sizes = np.diff(np.minimum(np.cumsum(self.rerun.parts), count), prepend=0).tolist()
        parts = (self.paths(trial, part, size) for part, size in enumerate(sizes) if size)
        return self.rerun.fit(trial, parts, self.description)

    def paths(self, trial: Solution, part: int, count: int) -> Paths:
        """Return the first `count` paths of one part of the replicates."""
        rerun, rng = self.rerun, np.random.default_rng([self.seed, part])
        if self.scheme is not None:
            drawn, failed = rerun.draw(trial, self.scheme, rng, rerun.parts[part])
            return {name: column[:count] for name, column in drawn.items()}, failed[:count]
        values = {name: noise[:count] for name, noise in self.noise(part).items()}
        values[_SCALE] = self._dispersion(trial)
        kernels, process = rerun.problem.estimator.backend.kernels, process_at(trial, values)
        columns = kernels and kernels.run_forward(*process, self.step, rerun.first)
        if not columns:
            law = Law("steps", draw=self.step, discrete=self.counts, untransformed=True)
            return rerun.draw(trial, resampling.Scheme(law, values, ""), rng, count)
        rows, limit = rerun.problem.terms.rows, largest(self.counts)
        sizes = [np.abs(columns[name][:, rows]).max(axis=1) for name in trial.model.response]
        return columns, ~(np.max(sizes, axis=0) < limit)

    def step(self, p: Values, d: Past, rng: Generator | None = None) -> list[Any]:
        """Return each response at one step, from the noise in `p`."""
        solution, model = self.rerun.solution, self.rerun.solution.model
        if self.counts:
            return [
                count_quantile(mean, p[_SCALE] * row[-1] ** 2, *(p[f"<{x}{i}>"] for x in "uzv"))
                for i, (mean, row) in enumerate(resampling.step_moments(solution, d))
            ]
        errors = [np.sqrt(p[_SCALE]) * p[f"<e{i}>"] for i in range(len(model.response))]
        drawn = resampling.with_errors(solution, d, errors)
        return list(map(model.inverse, drawn)) if model.transform and model.inverse else drawn

    def _noise(self, part: int) -> Mapping[str, Array]:
        rng, length = np.random.default_rng([self.seed, part]), len(self.rerun.problem.terms)
        shape, responses = (self.rerun.parts[part], length), self.rerun.solution.model.response
        if not self.counts:
            errors = np.moveaxis(self.errors(rng, shape, np.arange(length)), 2, 0)
            return {f"<e{j}>": column.copy() for j, column in enumerate(errors)}
        noise: dict[str, Array] = {}
        for i in range(len(responses)):
            u, v = rng.random((2, *shape))
            noise |= {f"<u{i}>": u, f"<z{i}>": special.ndtri(u), f"<v{i}>": v}
        return noise

    def _dispersion(self, trial: Solution) -> Array:
        """Return the factor of the variance. The resampled residuals already have the fit's phi.

        Where the variance has parameters of its own, phi follows them so that it fits the data.
        """
        solution = self.rerun.solution
        problem, scale = solution.problem, solution.dispersion if self.counts else 1.0
        if problem.variance_names and problem.estimator.dispersion is None:
            fitted = whitening.diagonal_of(equations.stated_variance(problem, solution.trace(), 1))
            tried = whitening.diagonal_of(equations.stated_variance(problem, trial.trace(), 1))
            scale *= float(np.mean((fitted / tried)[problem.used]))
        return np.full((1, 1), scale)
