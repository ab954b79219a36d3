"""Amplification in the polymerase chain reaction, with saturation (section 8.2)."""

from functools import partial
from typing import Any

import numpy as np

from clsebayes.errors import OptionError, check_choice
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions import densities
from clsebayes.models.distributions.laws import Law
from clsebayes.models.families.pcr_start import capacity_start, threshold_start
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.traits import Limit, Setting, Traits


def _m1(p: Values, size: Any) -> Any:
    return p.K / (p.K + size)


def _m2(p: Values, size: Any) -> Any:
    saturated = np.maximum(size, p.S)
    return p.K / (p.K + saturated) * (0.5 + 0.5 * np.exp(-p.C * np.maximum(size / p.S - 1, 0)))


def _m3(p: Values, size: Any) -> Any:
    saturated = np.maximum(np.maximum(size, 1e-300), p.S)
    return 0.5 * p.K / (p.K + saturated) * (1.0 + (p.S / saturated) ** p.alpha)


# The probability of a copy, the parameters, and that probability in words.
_VARIANTS = {
    "M1": (_m1, ["K"], "K / (K + y[-1])"),
    "M2": (_m2, ["K", "C", "S"], "K / (K + n) (1 + exp(-C (n / S - 1))) / 2, n = max(y[-1], S)"),
    "M3": (_m3, ["K", "S", "alpha"], "K / (K + n) (1 + (S / n)^alpha) / 2, n = max(y[-1], S)"),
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

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.PCR("M1")
    >>> data = model.simulate({"K": 1e6}, n=40, initial=100, seed=1)
    >>> cb.fit(model, data).params.round(-4).to_dict()
    {'K': 1000000.0}
    """
    check_choice("PCR variant", variant, _VARIANTS)
    probability, names, text = _VARIANTS[variant]
    rate = {"M2": "C", "M3": "alpha"}.get(variant)

    def variance(p: Values, d: Past) -> Any:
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
        start=partial(threshold_start, name=rate) if rate else capacity_start,
        nonnegative=True,
        laws=binomial,
        _traits=Traits(limit_law={"M1": _m1_limit, "M3": _m3_limit}.get(variant)),
        name=f"PCR {variant}",
        description=f"mean = y[-1] (1 + p); variance = y[-1] p (1 - p); p = {text}",
    )


def _m1_limit(setting: Setting) -> Limit:
    """sqrt(n) (K-hat - K) / sqrt(K) is asymptotically standard normal (section 8.2)."""
    count = len(setting.steps)
    statement = "sqrt(n) (K-hat - K) / sqrt(K) tends to the standard normal law"
    return Limit(np.full((1, 1), setting.p.K / count), statement, {"n": count})


def _m3_limit(setting: Setting) -> Limit:
    """The laws of K-hat given S and alpha, and of K-hat and S-hat given alpha (section 8.2).

    The second uses sum f' f'^T, because the matrix that the paper prints states only orders, and is
    singular for alpha < 1/2. Its S^alpha is a smooth function of S, so the law carries over.
    """
    names, count = list(setting.gradient), len(setting.steps)
    if names == ["K"]:
        statement = "sqrt(n) (K-hat - K) / sqrt(2 K) tends to the standard normal law"
        facts = {"n": count, "Phi_n": float(np.linalg.norm(setting.gradient["K"]))}
        return Limit(np.full((1, 1), 2 * setting.p.K / count), statement, facts)
    if names != ["K", "S"]:
        raise OptionError(
            "The paper gives M3 a limit law for K, or for K and S. Hold alpha, and S if you wish, "
            "with fixed= or nuisance=."
        )
    if setting.p.alpha >= 0.5:
        raise OptionError(
            f"The joint limit law of K and S needs alpha < 1/2, but it is {setting.p.alpha:.4g}: "
            "the information on S levels off. Hold S too."
        )
    gradient = np.array(list(setting.gradient.values()))
    return Limit(
        setting.p.K / 2 * np.linalg.inv(gradient @ gradient.T),
        "(sum f' f'^T)^(1/2) (theta-hat - theta) tends to the normal law with covariance (K / 2) I",
        {"n": count},
    )
