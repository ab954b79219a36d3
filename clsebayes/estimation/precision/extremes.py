"""Standard errors whose squares are too small or too large for a float."""

from dataclasses import replace

import numpy as np

from clsebayes.estimation.likelihood.observed_information import ObservedInformation
from clsebayes.estimation.points import Point
from clsebayes.estimation.precision.influence import Influence
from clsebayes.estimation.precision.uncertainty import Uncertainty
from clsebayes.models.evaluation.terms import Array


def standard_errors(
    covariance: Array, names: tuple[str, ...], known: Uncertainty, point: Point, kind: str
) -> Array:
    """Return the roots of the diagonal of `covariance`, which is on (replicate, name, name).

    One that has underflowed or overflowed is found again, in units of the parameter's own size.
    """
    errors = np.sqrt(covariance.diagonal(0, 1, 2))
    if not np.count_nonzero(lost := (errors < 1e-150) | (errors > 1e150)):
        return errors
    places = [names.index(name) for name in known.names]
    sizes = np.abs(np.hstack([point[name] for name in known.names]))
    units = np.where(lost[:, places] & (sizes > 0), sizes, 1.0)
    with np.errstate(all="ignore"):
        if isinstance(known, Influence):
            known = replace(known, loadings=known.loadings / units[..., None, None])
        elif isinstance(known, ObservedInformation):
            known = replace(known, units=known.units / units)
        else:
            return errors
        again = units * np.sqrt(known.covariance(kind).diagonal(0, 1, 2))
    errors[:, places] = np.where(lost[:, places], again, errors[:, places])
    return errors
