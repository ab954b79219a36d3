"""Amplification in the polymerase chain reaction, with saturation (section 8.2)."""

from functools import partial
from typing import Any

import numpy as np

from clsebayes.errors import check_choice
from clsebayes.graph.scope import Values
from clsebayes.models.distributions import densities
from clsebayes.models.distributions.laws import Law
from clsebayes.models.families import limit_laws
from clsebayes.models.families.pcr_start import capacity_start, threshold_start
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.traits import Traits


def _m1(p: Values, size: Any) -> Any:
    return p.K / (p.K + size)


def _m2(p: Values, size: Any) -> Any:
    saturated = np.maximum(size, p.S)
    return p.K / (p.K + saturated) * (0.5 + 0.5 * np.exp(-p.C * np.maximum(size / p.S - 1, 0)))


def _m3(p: Values, size: Any) -> Any:
    saturated = np.maximum(np.maximum(size, 1e-300), p.S)
    return 0.5 * p.K / (p.K + saturated) * (1.0 + (p.S / saturated) ** p.alpha)


_VARIANTS: dict[str, tuple[Any, ...]] = {
    "M1": (_m1, ("K",), capacity_start, "K / (K + y[-1])"),
    "M2": (
        _m2,
        ("K", "C", "S"),
        partial(threshold_start, name="C"),
        "K / (K + n) (1 + exp(-C (n / S - 1))) / 2, n = max(y[-1], S)",
    ),
    "M3": (
        _m3,
        ("K", "S", "alpha"),
        partial(threshold_start, name="alpha"),
        "K / (K + n) (1 + (S / n)^alpha) / 2, n = max(y[-1], S)",
    ),
}


def PCR(variant: str = "M1") -> Model:
    """Return the process in which each molecule is copied with a probability that falls with N.

    The mean is N_{k-1} (1 + p_k) and the variance N_{k-1} p_k (1 - p_k). The variance is bounded,
    so the CLSE is unweighted, as in (8.2). A fit conditions on the first count.

    Parameters
    ----------
    variant
        With n = max(N_{k-1}, S), the probability p_k is K / (K + N_{k-1}) for "M1";
        K / (K + n) (1 + exp(-C (n / S - 1))) / 2 for "M2"; and
        K / (K + n) (1 + (S / n)^alpha) / 2 for "M3".

    Returns
    -------
    Model
        With the parameter ``K``; also ``C`` and ``S`` in M2, or ``S`` and ``alpha`` in M3.

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.PCR("M1")
    >>> truth = {"K": 1e6}
    >>> data = model.simulate(truth, n=40, initial=100, seed=1)
    >>> cb.fit(model, data).params.round(-4).to_dict()
    {'K': 1000000.0}
    """
    check_choice("PCR variant", variant, _VARIANTS)
    probability, names, start, text = _VARIANTS[variant]

    def variance(p: Values, d: Any) -> Any:
        # Written in the mean, so that the quasi-likelihood is the binomial one.
        size = d.y[-1]
        copies = d.mu - size
        return copies * (size - copies) / np.maximum(size, 1e-300)

    binomial = Law(
        "binomial",
        logp=lambda z, p, d: densities.binomial(z - d.y[-1], d.y[-1], probability(p, d.y[-1])),
        draw=lambda p, d, rng: d.y[-1] + rng.binomial(d.y[-1].astype(int), probability(p, d.y[-1])),
        discrete=True,
    )
    return Model(
        mean=lambda p, d: d.y[-1] * (1.0 + probability(p, d.y[-1])),
        variance=variance,
        parameters=[Parameter(name, lower=0) for name in names],
        start=start,
        nonnegative=True,
        laws=binomial,
        _traits=Traits(limit_law={"M1": limit_laws.pcr_m1, "M3": limit_laws.pcr_m3}.get(variant)),
        name=f"PCR {variant}",
        description=f"mean = y[-1] (1 + p); variance = y[-1] p (1 - p); p = {text}",
    )
