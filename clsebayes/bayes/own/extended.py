"""A model that came from `to_pymc`, whatever the user has added to it."""

import numpy as np
import pymc as pm
from scipy import linalg

from clsebayes.bayes.graphs import density
from clsebayes.bayes.own.matching import initial_point
from clsebayes.bayes.own.starting import Located, check_model
from clsebayes.bayes.pymc_model import Origin
from clsebayes.bayes.sampler import parameterisation
from clsebayes.errors import OptionError


def origin_of(model: pm.Model) -> Origin | None:
    """Return what `model` was made from, or None if the user wrote it."""
    origin = getattr(model, "clsebayes_origin", None)
    for name, values in origin.data.items() if origin else ():
        if not np.array_equal(model[name].get_value(), values, equal_nan=True):
            raise OptionError(
                f"The data {name!r} were changed, but the lags, weights, calibration and priors "
                "belong to the old ones. Fit the new data, and pass that fit."
            )
    return origin


def locate(model: pm.Model, origin: Origin, seed: int) -> Located:
    """Return the model's variables, with a hierarchy's latent ones last, and their coordinates."""
    check_model(model)
    posterior, latent = origin.posterior, origin.latent
    initial = initial_point(model, seed, {})
    free = [each for each in model.free_RVs if each is not latent]
    order = [model.rvs_to_values[each].name for each in (*free, latent) if each is not None]
    point = {name: initial[name] for name in order}
    start = np.concatenate([np.ravel(point[name]) for name in order[: len(free)]])
    # The first variables are those of `to_pymc`, each in units of its spread given the others.
    known = posterior.start[1]
    scales = 1 / np.linalg.norm(np.linalg.inv(known), axis=0)
    if posterior.hierarchy:
        own = density.of_model(model, point, posterior.hierarchy.size)
        return Located(point, parameterisation.hierarchical(posterior, own, start, scales), [])
    root = linalg.block_diag(known / scales[:, None], np.eye(len(start) - len(known)))
    return Located(
        point, parameterisation.whitened(density.of_model(model, point), start, root), []
    )
