"""`to_pymc`: a posterior as an ordinary PyMC model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from clsebayes.bayes import observations
from clsebayes.bayes.coordinates import Coordinates
from clsebayes.bayes.graphs.assembly import assemble
from clsebayes.bayes.graphs.response import observe
from clsebayes.bayes.graphs.tensors import without_replicates
from clsebayes.bayes.posterior import Posterior, check_names, specify
from clsebayes.bayes.priors import Prior
from clsebayes.errors import OptionError
from clsebayes.fitting.result import Fit
from clsebayes.graph.nodes import Node, leaf
from clsebayes.inference.draws import coordinate
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array


class Origin(NamedTuple):
    """What a model was made from, its response and data, and what a hierarchy adds."""

    posterior: Posterior
    response: Any
    data: Mapping[str, Array]
    latent: Any = None
    potentials: tuple[Any, ...] = ()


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


class _Model(pm.Model):
    """A model in which `pm.set_data` on the response's name reaches the response's container."""

    def set_data(self, name: str, *values: Any, **options: Any) -> None:
        if self[name] in self.observed_RVs and f"{name}_data" in self.named_vars:
            name = f"{name}_data"
        super().set_data(name, *values, **options)


class Scaled(Transform):
    """The usual log or logit, centred at the estimate and in units of the spread about it.

    PyMC jitters its chains by 1 in these coordinates, which would else be thousands of standard
    errors. It changes the geometry and not the posterior.
    """

    name = "scaled"
    ndim_supp = 0

    def __init__(self, coordinates: Coordinates, centre: Any, scale: Any) -> None:
        self.coordinates, self.centre, self.scale = coordinates, centre, scale

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (self.coordinates.unconstrain(value, pt) - self.centre) / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.coordinates.constrain(self.centre + self.scale * value, pt)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        u = self.centre + self.scale * value
        return self.coordinates.log_slope(u, pt) + np.log(self.scale)


def to_pymc(
    fit: Fit,
    likelihood: str = "quasi",
    *,
    calibration: str | None = "auto",
    priors: Mapping[str, Any] | None = None,
    law: Law | str | None = None,
) -> pm.Model:
    """Return the posterior that matches `fit` as a PyMC model, to inspect, extend or sample.

    Each parameter is a variable of the same name, which starts at its estimate. The response is
    an observed variable on the dimension "term", so PyMC's predictive sampling and
    `pymc.compute_log_likelihood` work. Where the likelihood is no density, as for "quasi" or after
    a calibration, its log-likelihood is one total; "quasi" draws from the mean and the variance.
    Both `pymc.sample` and `sample` take the model, also after variables and terms were added to it.
    With `random`, the effects are deterministics of the variable "latent", and the potential
    "hierarchy" makes them normal.

    Parameters
    ----------
    fit
        The fit, whose observations, window and fixed parameters the posterior keeps.
    likelihood, calibration, priors, law
        As in `sample`. The calibration "sandwich" moves draws, so no model can hold it.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import clsebayes as cb
    >>> fit = cb.fit(cb.models.GaltonWatson(), [20, 24, 31, 35, 44, 50, 63, 71])
    >>> model = cb.to_pymc(fit)
    >>> [each.name for each in model.free_RVs], [each.name for each in model.observed_RVs]
    (['m'], ['y'])
    """
    if calibration == "sandwich":
        raise OptionError(
            "The sandwich calibration moves the draws after sampling, so a model cannot hold it. "
            "Use calibration='curvature', or cb.sample(fit, calibration='sandwich')."
        )
    posterior = specify(fit, likelihood, calibration, priors, law)
    check_names(posterior.names)
    responses = observations.response_names(posterior)
    [(dimension, labels)] = observations.term_coords(posterior).items()
    taken = {*posterior.names, *(x for each in posterior.levels for x in each[:2])}
    if hierarchy := posterior.hierarchy:
        taken |= {*hierarchy.parts, *posterior.dimensions, *dict(posterior.dimensions.values())}

    def unused(name: str) -> str:
        name = name.replace("/", "_").replace("::", "_")
        while name in taken:
            name += "_data"
        taken.add(name)
        return name

    # PyMC would return a container that has the name of a response as its prediction.
    response, dimension, data = unused("_".join(responses)), unused(dimension), {}
    taken |= set(responses)

    def datum(name: str, values: Array) -> Node:
        name = unused(name)
        data[name] = np.array(without_replicates(values), dtype=float)
        return leaf("parameter", name)

    assembly, terms = assemble(posterior, datum), posterior.likelihood.solution.problem.terms
    coords, every = {dimension: labels}, dimension
    if len(labels) < len(terms):
        every = unused("every_term")
        coords[every] = coordinate(terms.observations.labels[terms.rows])
    dims = (dimension, unused("response")) if len(responses) > 1 else (dimension,)
    coords |= dict.fromkeys(dims[1:], np.array(responses))
    settings = [pt.constant(np.asarray(each, dtype=float)) for each in assembly.settings]
    arrays, count = [pt.constant(each) for each in assembly.data], len(posterior.names)

    def graph(unknowns: Any, inputs: Mapping[str, Any]) -> tuple[Any, Any]:
        theta, latent = (unknowns[:count], unknowns[count:]) if hierarchy else (unknowns, None)
        return assembly.graph(theta, latent, settings, arrays, inputs)

    with _Model(coords=coords, model=None) as model:
        inputs = {name: _container(name, values, every) for name, values in data.items()}
        unknowns = theta = pt.stack(_parameters(model, posterior))
        latent = hierarchy and _latent(unused("latent"), hierarchy.size)
        if hierarchy:
            unknowns = pt.concatenate([theta, latent])
            for among, levels in dict(posterior.dimensions.values()).items():
                model.add_coord(among, coordinate(levels))
            for name, value in hierarchy.reported(theta, latent, pt).items():
                pm.Deterministic(name, value, dims=posterior.dimensions.get(name, ())[:1])
        pointwise, density = graph(unknowns, inputs)
        if hierarchy or posterior.curves:
            pm.Potential(unused("hierarchy" if hierarchy else "penalty"), density)
        observed = observe(response, dims, posterior, data, unknowns, lambda *x: graph(*x)[0])
        model.add_named_variable(pointwise.copy(unused("likelihood")))
    model.clsebayes_origin = Origin(posterior, observed, data, latent, tuple(model.potentials))
    return model


def _parameters(model: pm.Model, posterior: Posterior) -> list[Any]:
    """Add a variable for each parameter, or one for all its levels, and return them singly."""
    # In units of the error given the others, jitter stays on a narrow ridge.
    centre, scales = posterior.start[0], posterior.conditional_errors
    start = posterior.coordinates.constrain(centre)
    singly: list[Any] = []
    by_first = {levels.members[0]: levels for levels in posterior.levels}
    priors = list(posterior.priors.values())
    while (index := len(singly)) < len(priors):
        name, dims, stop = posterior.names[index], None, index + 1
        if levels := by_first.get(name):
            model.add_coord(levels.dimension, levels.labels)
            name, dims, stop = levels.name, (levels.dimension,), index + len(levels.members)
        at: Any = slice(index, stop) if levels else index
        coordinates = Coordinates(*(field[at] for field in posterior.coordinates))
        transform = Scaled(coordinates, centre[at], scales[at])
        prior = _starting_at(start[at], priors[index:stop])
        variable = model.register_rv(prior, name, dims=dims, default_transform=transform)
        singly += [variable[place] for place in range(stop - index)] if levels else [variable]
    return singly


def _starting_at(start: Array, priors: Sequence[Prior]) -> Any:
    """Return the distribution of a number, or of a vector, whose chains begin at `start`.

    That is its support point, since PyMC refuses to copy a model that has an `initval`, and
    `compute_log_likelihood` and `do` work on a copy.
    """

    def logp(value: Any) -> Any:
        if not start.ndim:
            return _log_prior(priors[0], value)
        return pt.stack([_log_prior(prior, value[at]) for at, prior in enumerate(priors)])

    def random(*, rng: Any, size: Any) -> Array:
        shape = start.shape if size is None else tuple(size)
        draws = [prior.draw(int(np.prod(shape)) // len(priors), rng) for prior in priors]
        return np.stack(draws, axis=-1).reshape(shape)

    return pm.CustomDist.dist(
        logp=logp,
        random=random,
        support_point=lambda variable, size: pt.constant(start),
        class_name=priors[0].label.partition("(")[0],
        shape=start.shape,
    )


def _log_prior(prior: Prior, value: Any) -> Any:
    """Return the log density with the constant of any truncation, where PyMC can find that."""
    distribution = prior.family(*map(np.float64, prior.numbers))
    if prior.truncated and prior.proper:
        ends = (np.float64(end) if np.isfinite(end) else None for end in (prior.lower, prior.upper))
        with suppress(NotImplementedError):  # it has no distribution function
            return pm.logp(pm.Truncated.dist(distribution, *ends), value, warn_rvs=False)
    return pm.logp(distribution, value, warn_rvs=False)


def _latent(name: str, size: int) -> Any:
    """Return a hierarchy's latent variables, whose density is in a potential."""

    def random(*, rng: Any, size: Any) -> Array:
        raise OptionError(
            f"PyMC cannot draw the groups' effects, which are {name!r} in units that come from the "
            "data. Ask cb.sample for groups=['prior_predictive', 'posterior_predictive']."
        )

    origin = pt.zeros(size)
    return pm.CustomDist(
        name, logp=pt.zeros_like, random=random, support_point=lambda *_: origin, shape=size
    )


def _container(name: str, values: Array, dimension: str) -> Any:
    """Return a data container. `pm.Data` would refuse the NaN that marks a pre-sample value."""
    container = pm.Data(name, np.nan_to_num(values), dims=(dimension,) * values.ndim)
    container.set_value(values)
    return container
