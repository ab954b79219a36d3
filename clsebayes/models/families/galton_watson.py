"""The Bienayme-Galton-Watson branching process (section 8.1)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from clsebayes.errors import OptionError, check_choice
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.offspring import (
    POISSON_OFFSPRING,
    Offspring,
    negative_binomial_offspring,
    tabulated_offspring,
    without_zero,
)
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.families import limit_laws
from clsebayes.models.families.arguments import check_switch
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter, check_value
from clsebayes.models.traits import Traits


def GaltonWatson(
    offspring: str | Sequence[float] | Mapping[int, float] = "poisson",
    *,
    immigration: bool = False,
    conditioned: bool = False,
    size: float | None = None,
) -> Model:
    """Return the branching process in which each individual has `m` offspring on average.

    The mean is m N_{k-1} and the variance sigma^2 N_{k-1}, so the dispersion is the offspring
    variance, and both the CLSE and the QLE are the Harris estimator, sum N_k / sum N_{k-1}. A fit
    conditions on the first count, and steps after extinction carry no information.

    Parameters
    ----------
    offspring
        The distribution that simulates and that `refit` tries first: "poisson"; "geometric", on 0,
        1, ...; "negative-binomial", with variance m + m^2 / size, so that a generation has the size
        ``size * N_{k-1}``; or the probabilities p_j of 0, 1, 2, ... offspring. At an m other than
        its own mean, a table becomes p_j theta^j, scaled to sum to 1.
    immigration
        Add arrivals at each step, with mean `immigration`. They are Poisson, except that with
        geometric or negative binomial offspring they share the offspring's ratio of variance to
        mean. The CLSE's weights are 1 / (N_{k-1} + 1).
    conditioned
        Use the moments given N_k > 0 (end of section 8.1). The mean is m N_{k-1} / (1 - q^N_{k-1}),
        with q the probability of no offspring, and a step to 0 is left out.
    size
        The size of negative binomial offspring, where it is known. Otherwise it is a parameter of
        that distribution, which `simulate` takes and `refit` estimates.

    Returns
    -------
    Model
        With the parameter ``m``, and ``immigration`` if there is any.

    Examples
    --------
    The estimate is the children over the parents, 75 / 50.

    >>> import clsebayes as cb
    >>> cb.fit(cb.models.GaltonWatson(), [10, 16, 24, 35]).params.round(4).to_dict()
    {'m': 1.5}
    """
    check_switch("immigration", immigration)
    check_switch("conditioned", conditioned)
    if immigration and conditioned:
        raise OptionError("With immigration a count of 0 is no extinction. Leave out conditioned.")
    chosen, *others = _offspring_laws(offspring, size, immigration)
    tabulated = not isinstance(offspring, str)
    shared: dict[str, Any] = {
        "parameters": [Parameter("m", lower=chosen.lowest, upper=chosen.highest)],
        "start": lambda terms: _start(terms, chosen, immigration or conditioned),
        "nonnegative": True,
        "laws": [each.generation for each in (chosen, *others)],
    }
    if conditioned:
        return _conditioned(chosen, shared)
    if not immigration:
        return Model(
            mean=lambda p, d: p.m * d.y[-1],
            variance=lambda p, d: d.y[-1],
            _traits=Traits(limit_law=limit_laws.galton_watson),
            name="Galton-Watson",
            description="mean = m y[-1]; variance = y[-1]",
            **shared,
        )
    shared["parameters"].append(Parameter("immigration", lower=0))
    return Model(
        mean=lambda p, d: p.m * d.y[-1] + p.immigration,
        variance=lambda p, d: chosen.variance(p) * d.y[-1] + p.immigration if tabulated else d.mu,
        weights=lambda d: 1 / (d.y[-1] + 1),
        name="Galton-Watson with immigration",
        description="mean = m y[-1] + immigration; variance = "
        + ("v y[-1] + immigration, v the offspring variance" if tabulated else "mu"),
        **shared,
    )


def _offspring_laws(offspring: Any, size: float | None, immigration: bool) -> list[Offspring]:
    """Return the chosen offspring law, and then the other parametric ones."""
    name = offspring.casefold().replace("_", "-") if isinstance(offspring, str) else None
    if size is not None:
        size = check_value(Parameter("size", lower=1e-12), size, "value")
    laws = {
        "poisson": POISSON_OFFSPRING,
        "geometric": negative_binomial_offspring("geometric", 1.0, immigration),
        "negative-binomial": negative_binomial_offspring("negative-binomial", size, immigration),
    }
    if name is not None:
        check_choice("offspring law", name, laws)
    if size is not None and name != "negative-binomial":
        raise OptionError("size belongs to offspring='negative-binomial'. Give that, or no size.")
    chosen = tabulated_offspring(offspring, immigration) if name is None else laws.pop(name)
    return [chosen, *laws.values()]


def _conditioned(offspring: Offspring, shared: dict[str, Any]) -> Model:
    if offspring.generation.parameters:
        raise OptionError(
            "The probability of extinction depends on the size of negative binomial offspring. "
            "With conditioned=True, give it, as in size=2."
        )
    if offspring.lowest:
        raise OptionError("These offspring never die out. Leave out conditioned.")

    def fertile(p: Values) -> Values:
        # At m = 0 the moments are limits: one survivor, for certain.
        return Values({"m": p.m + 1e-12})

    def survival(p: Values, d: Past) -> Any:
        return -np.expm1(np.maximum(d.y[-1], 1.0) * offspring.log_childless(fertile(p)))

    def variance(p: Values, d: Past) -> Any:
        log_death = np.maximum(d.y[-1], 1.0) * offspring.log_childless(fertile(p))
        spread = offspring.variance(fertile(p)) * d.y[-1] / -np.expm1(log_death)
        return spread - np.square(d.mu) * np.exp(log_death)

    shared["laws"] = without_zero(offspring.generation, survival)
    return Model(
        mean=lambda p, d: fertile(p).m * d.y[-1] / survival(p, d),
        variance=variance,
        weights=lambda d: 1 / np.maximum(d.y[-1], 1.0),
        given=lambda d: d.y > 0,
        name="Galton-Watson given survival",
        description="mean = m y[-1] / (1 - q^y[-1]), q the probability of no offspring; "
        "variance = that of y given y > 0",
        **shared,
    )


def _start(terms: Terms, offspring: Offspring, inside: bool) -> dict[str, Any]:
    parents, children = terms.past.y[-1], terms.responses[0]
    m = children.sum(axis=1) / np.maximum(parents.sum(axis=1), 1e-300)
    if inside:
        # The variance depends on m, and may vanish at its bounds.
        m = np.clip(m, offspring.lowest + 0.01, min(offspring.highest - 0.01, 1e12))
        m = np.where(parents.any(axis=1), m, offspring.lowest + 0.5)
    arrivals = np.median(children, axis=1) + (children.mean(axis=1) + 0.01) / len(terms)
    return {"m": m, "immigration": 0.1 * arrivals}
