"""Counts by binomial thinning and immigration (section 2.4)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.errors import OptionError
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.convolution import FEW, log_mass, log_mass_of_few
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.families import linear
from clsebayes.models.families.arguments import chosen_lags, order_in_words
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter


def INAR(p: int | Iterable[int] = 1) -> Model:
    """Return the process that keeps each unit counted i steps ago with probability alpha_i.

    The thinnings are independent, and a Poisson number of units with mean `intercept` arrives. So
    the mean is intercept + sum alpha_i y[-i], and the variance is intercept + sum alpha_i (1 -
    alpha_i) y[-i]. The CLSE is unweighted. A fit conditions on the counts before the longest lag; a
    simulation starts by default at the stationary mean, rounded. The exact distribution is
    "convolution".

    Parameters
    ----------
    p
        The order, or a list of lags such as ``[1, 12]``, which name ``alpha1`` and ``alpha12``.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.INAR(1)
    >>> data = model.simulate({"intercept": 1, "alpha1": 0.5}, n=5000, seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'intercept': 1.0, 'alpha1': 0.5}
    """
    names = {lag: f"alpha{lag}" for lag in chosen_lags("p", p)}
    if not names:
        raise OptionError("INAR needs at least one lag, as in INAR(1).")

    def thinned(p: Values, d: Past) -> list[tuple[Any, Any]]:
        return [(d.y[-lag], p[name]) for lag, name in names.items()]

    def logp(z: Any, p: Values, d: Past) -> Any:
        [(parents, chance), *others] = thinned(p, d)
        if (
            not others
            and isinstance(least := np.minimum(z, parents), np.ndarray)
            and least.max() < FEW
        ):
            return log_mass_of_few(z, parents, chance, p.intercept)
        return log_mass(z, [(y, {0: 1 - a, 1: a}) for y, a in thinned(p, d)], p.intercept)

    def draw(p: Values, d: Past, rng: Generator) -> Any:
        shape = np.shape(d.mu[0])
        kept = sum(rng.binomial(y.astype(np.int64), a, shape) for y, a in thinned(p, d))
        return kept + rng.poisson(p.intercept, shape)

    def initial(p: Values) -> Any:
        spare = 1 - sum(p[name] for name in names.values())
        return round(p.intercept / spare) if spare > 1e-9 else None

    def start(terms: Terms) -> dict[str, Any]:
        counts, lagged = terms.responses[0], [terms.past.y[-lag] for lag in names]
        alphas = np.clip(linear.slopes_of(lagged, counts), 0.01, 0.99).T
        level = counts.mean(axis=1)
        rest = level - sum(a * y.mean(axis=1) for a, y in zip(alphas, lagged, strict=True))
        intercept = np.maximum(rest, 0.01 * level + 1e-6)
        return {"intercept": intercept, **dict(zip(names.values(), alphas, strict=True))}

    chances = [Parameter(name, lower=0, upper=1) for name in names.values()]
    return Model(
        mean=lambda p, d: p.intercept + sum(a * y for y, a in thinned(p, d)),
        variance=lambda p, d: p.intercept + sum(a * (1 - a) * y for y, a in thinned(p, d)),
        parameters=[Parameter("intercept", lower=0), *chances],
        nonnegative=True,
        laws=Law("convolution", logp=logp, draw=draw, discrete=True, costly=True),
        start=start,
        initial=initial,
        name=f"INAR({order_in_words(names)})",
        description="mean = intercept"
        + "".join(f" + {name} y[-{lag}]" for lag, name in names.items())
        + "; variance = intercept"
        + "".join(f" + {name} (1 - {name}) y[-{lag}]" for lag, name in names.items()),
    )
