"""The process run again at any parameter values, always from the same random numbers."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from clsebayes.estimation import equations, whitening
from clsebayes.estimation.solution import Solution
from clsebayes.graph.scope import Past, Values
from clsebayes.inference import resampling
from clsebayes.inference.rerunning import Rerun
from clsebayes.models.distributions.counts import count_quantile
from clsebayes.models.distributions.laws import Law, lower_root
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
        self.scheme = None
        if model.given is not None or (model.transform and not model.inverse):
            self.scheme = resampling.choose(solution, rerun.cov)
            self.description = self.scheme.description
        elif self.counts:
            self.description = "counts with the fitted mean and variance"
        else:
            in_place = resampling.keeps_residuals_in_place(solution, rerun.cov)
            self.errors, self.description = resampling.residual_draws(solution, in_place=in_place)

    def paths(self, trial: Solution, part: int, count: int) -> tuple[dict[str, Array], Array]:
        """Return the first `count` paths of one part of the replicates, and mark the failed."""
        rerun, structure = self.rerun, trial.structure
        if self.scheme is not None:
            drawn, failed = rerun.draw(trial, self.scheme, self._rng(part), rerun.parts[part])
            return {name: each[:count] for name, each in drawn.items()}, failed[:count]
        values = {**trial.problem.fixed, **trial.point, _SCALE: self._dispersion(trial)}
        values |= {name: each[:count] for name, each in self.noise(part).items()}
        work = (structure, rerun.problem.terms, values, rerun.presample(trial))
        kernels = rerun.problem.estimator.backend.kernels
        columns = (kernels and kernels.run_forward(*work, self.step, rerun.first)) or None
        if columns is None:
            law = Law("steps", draw=lambda p, d, rng: self.step(p, d), untransformed=True)
            scheme = resampling.Scheme(replace(law, discrete=self.counts), values, "")
            return rerun.draw(trial, scheme, self._rng(part), count)
        failed = np.zeros(count, dtype=bool)
        for name in structure.response:
            paths = columns[name][:, rerun.problem.terms.rows]
            failed |= ~(np.abs(paths).max(axis=1) < resampling.largest(self.counts))
        return columns, failed

    def step(self, p: Values, d: Past) -> list[Any]:
        """Return each response at one step, from the noise in `p`."""
        solution = self.rerun.solution
        model, means = solution.model, [d[name][0] for name in solution.structure.means]
        root = lower_root(resampling.variance_of(solution, d), len(means))
        if self.counts:
            return [
                count_quantile(mean, p[_SCALE] * row[-1] ** 2, *(p[f"<{x}{i}>"] for x in "uzv"))
                for i, (mean, row) in enumerate(zip(means, root, strict=True))
            ]
        drawn = [
            mean + np.sqrt(p[_SCALE]) * sum(each * p[f"<e{j}>"] for j, each in enumerate(row))
            for mean, row in zip(means, root, strict=True)
        ]
        if model.nonnegative:
            drawn = [np.maximum(each, 0.0) for each in drawn]
        inverse: Callable[[Any], Any] | None = model.inverse if model.transform else None
        return [inverse(each) for each in drawn] if inverse else drawn

    def _rng(self, part: int) -> Generator:
        return np.random.default_rng([self.seed, part])

    def _noise(self, part: int) -> Mapping[str, Array]:
        rng, length = self._rng(part), len(self.rerun.problem.terms)
        shape, responses = (self.rerun.parts[part], length), self.rerun.solution.model.response
        if not self.counts:
            errors = np.moveaxis(self.errors(rng, shape, np.arange(length)), 2, 0)
            return {f"<e{j}>": each.copy() for j, each in enumerate(errors)}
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
            fitted, tried = (
                whitening.diagonal_of(equations.stated_variance(problem, each.trace(), 1))
                for each in (solution, trial)
            )
            scale *= float(np.mean((fitted / tried)[problem.used]))
        return np.full((1, 1), scale)
