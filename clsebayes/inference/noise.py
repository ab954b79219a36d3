"""Intervals that allow for error in the observations, which a series can hardly rule out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clsebayes.errors import OptionError
from clsebayes.estimation import findings
from clsebayes.estimation.estimate import solve_series
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.estimation.problem import pose
from clsebayes.estimation.solution import Solution, once_each
from clsebayes.estimation.specification import Specification
from clsebayes.inference import profiles
from clsebayes.inference.wald import critical_value
from clsebayes.models.lower import fill
from clsebayes.models.parts import named
from clsebayes.models.wrappers import state_space


class Hidden(NamedTuple):
    """The fit of the same model under `state_space`, with the profiles worked out so far."""

    solution: Solution
    known: dict[tuple[str, float], tuple[float, float]]

    @property
    def is_noisy(self) -> bool:
        """Whether the errors of observation are estimated to be there at all."""
        return self.solution.values.get(named.NOISE, 1.0) > 0

    def limits(self, name: str, prob: float) -> tuple[float, float]:
        """Return the profile interval of a parameter, or NaN if this fit lacks it."""
        solution = self.solution
        if (name, prob) not in self.known:
            self.known[name, prob] = np.nan, np.nan
            for at, parameter in enumerate(solution.parameters):
                critical = critical_value(prob, solution.degrees("model"))[at]
                if parameter.name == name and not parameter.candidates and np.isfinite(critical):
                    self.known[name, prob] = profiles.limits(
                        solution, parameter, critical, "model"
                    )[:2]
        return self.known[name, prob]


@once_each
@np.errstate(all="ignore")
def hidden(solution: Solution) -> Hidden:
    """Return the filtered fit, or say why there is none. A known variance of the noise is kept."""
    problem, parts = solution.problem, solution.model._traits.parts
    if isinstance(parts.observation, named.Noisy):
        seen = named.Filtered(parts.observation.variance, 1.0, "auto")
        model = fill(parts.dynamics, observation=seen, blocks=parts.blocks)
    else:
        model = state_space(solution.model)
    estimator = choose_estimator(model, "qle", Specification(window=problem.estimator.window))
    estimator = replace(estimator, backend=problem.estimator.backend)
    fixed = {name: value for name, value in problem.fixed.items() if name in model.names}
    start = {name: solution.values[name] for name in problem.mean_names}
    filtered = solve_series(pose(model, problem.terms.observations, estimator).fix(fixed), start)
    if not filtered.converged:
        raise OptionError(f"With observation error: {findings.warnings(filtered)[0]}")
    return Hidden(filtered, {})
