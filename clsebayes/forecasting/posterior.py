"""The parameters of a forecast, drawn from a posterior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from clsebayes.errors import DataError, OptionError
from clsebayes.estimation.groups.effects import FactorEffects
from clsebayes.estimation.groups.spreads import symmetric_root
from clsebayes.estimation.solution import Solution
from clsebayes.forecasting.effects import NEW, noise_degrees
from clsebayes.inference.draws import coordinate, draws_of, posterior_of, with_fit_names
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import Grouping


class Drawn(NamedTuple):
    """Draws on (draw, 1) by name, phi over its estimate, and the fit with the posterior's law.

    For each factor of random effects there are draws of its `effects`, on (draw, level, effect),
    and of their covariance's `roots`.
    """

    solution: Solution
    values: dict[str, Array]
    scale: Array
    effects: list[Array]
    roots: list[Array]

    def errors_of(self, levels: Array, rng: Generator) -> list[Array]:
        """Do what `effects.errors_of` does, from the posterior."""
        assert self.solution.random is not None
        errors, modes = [], self.solution.random.modes
        for row, draws, root, estimate in zip(levels, self.effects, self.roots, modes, strict=True):
            new = np.matvec(root, rng.standard_normal(root.shape[:2]))[:, None]
            errors.append(np.where(row[:, None] == NEW, new, draws[:, row] - estimate[row]))
        return errors


def draw(solution: Solution, tree: Any, draws: int, rng: Generator) -> Drawn:
    """Return `draws` of the posterior's draws, each as often as any other."""
    posterior = with_fit_names(posterior_of(tree))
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

    fixed = {*solution.problem.fixed, *(x for x in solution.problem.searched if x not in known)}
    own = [each for each in (law.parameters if law else ()) if each.name in known]
    sampled = [*(each for each in model.parameters if each.name not in fixed), *own]
    needed = [each.name for each in sampled]
    factors = solution.random.factors if solution.random else []
    needed += [name for factor in factors for name in np.ravel(_effect_names(factor)).tolist()]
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
    effects = [
        np.transpose([[known[x].ravel()[rows] for x in names] for names in _effect_names(factor)])
        for factor in factors
    ]
    spreads = solution.random.spread_names if solution.random else ()
    drawn = values | {name: known[name].reshape(-1, 1)[rows] for name in spreads if name in known}
    roots = [_roots(factor.grouping, drawn, draws) for factor in factors]
    return Drawn(replace(solution, law=law), values, scale, effects, roots)


def _effect_names(factor: FactorEffects) -> list[list[str]]:
    """Return the name of each effect at each level."""
    labels = coordinate(factor.labels)
    return [[f"{name}[{label}]" for label in labels] for name in factor.grouping.effects]


def _roots(grouping: Grouping, values: Mapping[str, Array], draws: int) -> Array:
    correlations = np.tile(np.eye(len(grouping.names)), (draws, 1, 1))
    for name, (i, j) in grouping.correlations.items():
        correlations[:, i, j] = correlations[:, j, i] = values[name][:, 0]
    spreads = np.hstack(np.broadcast_arrays(*(values[name] for name in grouping.spreads)))
    return spreads[:, :, None] * symmetric_root(correlations)
