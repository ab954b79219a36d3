"""The parameters of a forecast, drawn from a posterior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes.errors import DataError, OptionError
from clsebayes.estimation.solution import Solution
from clsebayes.forecasting.effects import noise_degrees
from clsebayes.inference.draws import coordinate, draws_of, labelled, posterior_of
from clsebayes.models.blocks import constrained, unconstrained
from clsebayes.models.evaluation.terms import Array


class Drawn(NamedTuple):
    """Draws on (draw, 1) by name, phi over its estimate, and the fit with the posterior's law."""

    solution: Solution
    values: dict[str, Array]
    scale: Array
    effects: Mapping[str, Array]

    def of_group(self, group: int) -> dict[str, Array]:
        """Return the values in one group. The solution's problem adds its estimated effects."""
        random, own = self.solution.random, dict(self.values)
        for at, (name, listed) in enumerate(random.members.items() if random else ()):
            assert random is not None
            move = self.effects[name][:, group, None] - random.modes[group, at]
            own |= {x.name: constrained(x, unconstrained(x, own[x.name]) + move) for x in listed}
        return own


def draw(solution: Solution, tree: Any, draws: int, rng: Generator) -> Drawn:
    """Return `draws` of the posterior's draws, each as often as any other."""
    posterior = labelled(posterior_of(tree))
    known, attrs, model = draws_of(posterior), getattr(tree, "attrs", {}), solution.model
    law = solution.law
    if "clsebayes_version" in attrs and attrs.get("law") != "as in the model":
        if attrs.get("model") != model.name:
            raise OptionError(
                f"The posterior is that of {attrs.get('model')}, but the fit is of {model.name}. "
                "Forecast from the fit that was sampled."
            )
        if attrs.get("likelihood") == "exact" and attrs["law"] != (law and law.name):
            try:
                law = model.law(attrs["law"])
            except OptionError:
                raise OptionError(
                    f"The posterior has the law {attrs['law']!r}, which the fit does not know. "
                    "Forecast from cb.refit(fit, law=...) with that law."
                ) from None

    fixed = {*solution.problem.fixed, *solution.problem.searched}
    own = [each for each in (law.parameters if law else ()) if each.name in known]
    sampled = [*(each for each in model.parameters if each.name not in fixed), *own]
    needed = [each.name for each in sampled]
    if random := solution.random:
        needed += [f"effect_{x}[{label}]" for x in random.members for label in _text(random.labels)]
    if missing := [name for name in needed if name not in known]:
        raise OptionError(
            f"The posterior has no draws of {missing[0]!r}. A forecast needs each of the fit's "
            "parameters, and any random effects, under the names that cb.sample gives them."
        )
    for each in sampled:
        if not ((known[each.name] >= each.lower) & (known[each.name] <= each.upper)).all():
            raise DataError(f"The posterior has draws of {each.name!r} outside its bounds.")

    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    rows = np.resize(rng.permutation(count), draws)
    values = {name: np.full((1, 1), each) for name, each in solution.values.items()}
    scale, dispersion = np.ones((draws, 1)), solution.problem.estimator.dispersion
    if dispersion is None:
        scale = (degrees := noise_degrees(solution)) / rng.chisquare(degrees, (draws, 1))
    elif law is not None:
        values.setdefault("dispersion", np.full((1, 1), dispersion))
    values |= {each.name: known[each.name].reshape(-1, 1)[rows] for each in sampled}
    effects = {
        name: np.stack(
            [known[f"effect_{name}[{x}]"].ravel()[rows] for x in _text(random.labels)], 1
        )
        for name in (random.members if random else ())
        if random
    }
    return Drawn(replace(solution, law=law), values, scale, effects)


def _text(labels: Any) -> list[str]:
    return [str(each) for each in coordinate(labels)]
