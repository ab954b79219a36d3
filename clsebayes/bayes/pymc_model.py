"""`to_pymc`: a posterior as an ordinary PyMC model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from clsebayes.bayes.coordinates import Coordinates
from clsebayes.bayes.graphs.assembly import assemble
from clsebayes.bayes.observations import term_labels
from clsebayes.bayes.posterior import Posterior, check_names, specify
from clsebayes.bayes.priors import Prior
from clsebayes.errors import OptionError
from clsebayes.fitting.result import Fit
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.symbols import Symbol, without_replicates
from clsebayes.models.evaluation.terms import Array


class Origin(NamedTuple):
    """What a model was made from, its likelihood, its data, and a hierarchy's latent variables."""

    posterior: Posterior
    likelihood: Any
    data: Mapping[str, Array]
    latent: Any = None
    potentials: tuple[Any, ...] = ()


class Scaled(Transform):
    """The usual log or logit, centred at the estimate and in units of the spread about it.

    PyMC jitters its chains by 1 in these coordinates, which would else be thousands of standard
    errors. It changes the geometry and not the posterior.
    """

    name = "scaled"
    ndim_supp = 0

    def __init__(self, coordinates: Coordinates, centre: float, scale: float) -> None:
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
    calibration: str | None = None,
    priors: Mapping[str, Any] | None = None,
    law: Law | str | None = None,
) -> pm.Model:
    """Return the posterior that matches `fit` as a PyMC model, to inspect, extend or sample.

    Each parameter is a variable of the same name, which starts at its estimate. The data are
    containers on the dimension "term", and the likelihood is the potential "likelihood". Both
    `pymc.sample` and `sample` take the model, also after variables and terms were added to it.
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
    >>> [each.name for each in model.free_RVs], [each.name for each in model.potentials]
    (['m'], ['likelihood'])
    """
    if calibration == "sandwich":
        raise OptionError(
            "The sandwich calibration moves the draws after sampling, so a model cannot hold it. "
            "Use calibration='curvature', or cb.sample(fit, calibration='sandwich')."
        )
    posterior = specify(fit, likelihood, calibration, priors, law)
    check_names(posterior.names)
    taken = {*posterior.names, *(x for each in posterior.levels for x in each[:2])}
    if hierarchy := posterior.hierarchy:
        taken |= {posterior.group_dimension, *hierarchy.parts, *hierarchy.effect_names}

    def unused(name: str) -> str:
        name = name.replace("/", "_").replace("::", "_")
        while name in taken:
            name += "_data"
        taken.add(name)
        return name

    dimension, data = unused("term"), {}

    def datum(name: str, values: Array) -> Symbol:
        name = unused(name)
        data[name] = np.array(without_replicates(values), dtype=float)
        return Symbol("input", detail=name)

    assembly = assemble(posterior, datum)
    centre, root = posterior.start
    # The spread of each parameter given the others, so that jitter stays on a narrow ridge.
    scales = 1 / np.linalg.norm(np.linalg.inv(root), axis=0)
    start = posterior.coordinates.constrain(centre)
    terms = posterior.likelihood.solution.problem.terms
    labels = term_labels(terms.observations.labels[terms.rows])
    with pm.Model(coords={dimension: labels}, model=None) as model:
        inputs = {name: _container(name, values, dimension) for name, values in data.items()}
        variables = [
            model.register_rv(
                _distribution(prior),
                name,
                default_transform=Scaled(
                    Coordinates(*(each[i] for each in posterior.coordinates)), centre[i], scales[i]
                ),
                initval=start[i],
            )
            for i, (name, prior) in enumerate(posterior.priors.items())
        ]
        for name, own, levels, members in posterior.levels:
            model.add_coord(own, levels)
            pm.Deterministic(name, pt.stack([model[each] for each in members]), dims=own)
        settings = [pt.constant(np.asarray(each, dtype=float)) for each in assembly.settings]
        arrays = [pt.constant(each) for each in assembly.data]
        latent = hierarchy and pm.Normal(unused("latent"), shape=hierarchy.size)
        theta = pt.stack(variables)
        pointwise, density = assembly.graph(theta, latent, settings, arrays, inputs)
        if hierarchy:
            model.add_coord(posterior.group_dimension, term_labels(hierarchy.labels))
            totals, effects = hierarchy.reported(theta, latent)
            for name, each in (totals | effects).items():
                pm.Deterministic(name, each, dims=(posterior.group_dimension,) * each.ndim)
            pm.Potential(unused("hierarchy"), density + pt.sum(pt.square(latent)) / 2)
        potential = pm.Potential(unused("likelihood"), pointwise)
    model.clsebayes_origin = Origin(posterior, potential, data, latent, tuple(model.potentials))
    return model


def _container(name: str, values: Array, dimension: str) -> Any:
    """Return a data container. `pm.Data` would refuse the NaN that marks a pre-sample value."""
    container = pm.Data(name, np.nan_to_num(values), dims=(dimension,) * values.ndim)
    container.set_value(values)
    return container


def _distribution(prior: Prior) -> Any:
    """Return the prior with its truncation, so that prior predictive draws respect the bounds."""
    distribution = prior.family(*map(np.float64, prior.numbers))
    if not (prior.truncated and prior.proper):
        return distribution
    if prior.family == pm.Cauchy.dist and (prior.lower, prior.upper) == (0, np.inf):
        return pm.HalfCauchy.dist(np.float64(prior.numbers[1]))
    lower, upper = (
        np.float64(each) if np.isfinite(each) else None for each in (prior.lower, prior.upper)
    )
    try:
        truncated = pm.Truncated.dist(distribution, lower, upper)
        pm.logp(truncated, 0.0)
    except NotImplementedError:  # it has no distribution function; the transform keeps the bounds
        return distribution
    return truncated
