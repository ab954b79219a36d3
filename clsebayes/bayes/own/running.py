"""The chains and the groups of a PyMC model, which the user wrote or extended."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from clsebayes.bayes import tree
from clsebayes.bayes.levels import scatter
from clsebayes.bayes.own import extended, groups, starting
from clsebayes.bayes.pymc_model import Origin
from clsebayes.bayes.sampler import chains


def sample_model(
    model: pm.Model,
    origin: Origin | None,
    start: Any,
    match: Any,
    settings: chains.Settings,
    asked: str | Iterable[str] | None,
    rng: np.random.Generator,
) -> tuple[chains.Chains, dict[str, xr.Dataset], list[str]]:
    """Return the chains, the groups and notes. What came from `to_pymc` is computed in NumPy."""
    ours = [origin.response, origin.latent] if origin else []
    free, observed, potentials = (
        [each for each in listed if each not in ours]
        for listed in (model.free_RVs, model.observed_RVs, model.potentials)
    )
    data = groups.observed_data(model, observed) if observed else xr.Dataset()
    size, undefined = sum(each.size for each in data.data_vars.values()), {}
    if origin:
        size += origin.posterior.solution.problem.response.size
        undefined = tree.undefined(origin.posterior)
    elif not observed:
        undefined = dict.fromkeys(("observed_data", *tree.LARGE), "no variable is observed")
    if any("Flat" in type(each.owner.op).__name__ for each in free):
        undefined |= dict.fromkeys(("prior", "prior_predictive"), "a prior is improper")
    wanted = tree.choose(asked, undefined, size * settings.draws * settings.chains)

    if origin:
        point, chosen, notes = extended.locate(model, origin, settings.seed)
    else:
        point, chosen, notes = starting.locate(model, start, match, settings.seed)
    run = chains.run(chosen, settings)
    points = run.parameterisation.values(run.points)
    posterior = groups.variables(model, point, points, free)

    @cache
    def from_prior() -> xr.Dataset:
        also = observed if "prior_predictive" in wanted.groups else []
        return groups.from_prior(model, [*free, *also], settings.draws, rng)

    makers: dict[str, Callable[[], Any]] = {
        "prior": lambda: from_prior()[[each.name for each in free]],
        "log_prior": lambda: groups.log_density(model, point, points, free, totals=False),
        "observed_data": lambda: data,
        "log_likelihood": lambda: groups.log_density(model, point, points, observed, wanted.totals),
        "posterior_predictive": lambda: groups.predictive(model, point, points, observed, rng),
        "prior_predictive": lambda: from_prior()[[each.name for each in observed]],
    }
    if origin:
        known = origin.posterior
        latent = points[..., chosen.density.size :]

        def parameters(drawn: xr.Dataset) -> np.ndarray:
            return scatter(drawn, known.levels, known.names)

        theta = np.concatenate([parameters(posterior), latent], axis=2)
        own: dict[str, Callable[[], xr.Dataset]] = {
            "observed_data": lambda: tree.observed_data(known),
            "log_likelihood": lambda: tree.log_likelihood(known, theta, wanted.totals),
            "posterior_predictive": lambda: tree.posterior_predictive(known, theta, rng),
            "prior_predictive": lambda: tree.prior_predictive(known, parameters(from_prior()), rng),
        }
        makers |= {x: _merged(y, makers[x]) if observed else y for x, y in own.items()}
    found, lost = tree.make(makers, wanted)
    potentials = [x for x in potentials if not (origin and x in origin.potentials)]
    if potentials:
        names = ", ".join(repr(each.name) for each in potentials)
        notes.append(f"The posterior includes the potentials ({names}), and no other group does.")
    return run, {"posterior": posterior, **found}, [*notes, *lost]


def _merged(*makers: Callable[[], xr.Dataset]) -> Callable[[], xr.Dataset]:
    return lambda: xr.merge([each() for each in makers], join="exact", compat="no_conflicts")
