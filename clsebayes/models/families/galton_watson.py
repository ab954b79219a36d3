"""Bienayme-Galton-Watson branching processes, of one type (section 8.1) or several (2.4, 2.6)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from clsebayes.errors import OptionError, check_choice
from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions import offspring as distributions
from clsebayes.models.distributions.laws import count_law
from clsebayes.models.distributions.offspring import Offspring
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.families.arguments import check_switch, response_names
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter, check_size, check_value
from clsebayes.models.traits import Limit, Setting, Traits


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
        Add arrivals at each step, whose mean is the parameter ``immigration``. They are Poisson,
        except that with geometric or negative binomial offspring they share the offspring's ratio
        of variance to mean. The CLSE's weights are 1 / (N_{k-1} + 1).
    conditioned
        Use the moments given N_k > 0 (end of section 8.1). The mean is m N_{k-1} / (1 - q^N_{k-1}),
        with q the probability of no offspring, and a step to 0 is left out.
    size
        The size of negative binomial offspring, where it is known. Otherwise it is a parameter of
        that distribution, which `simulate` takes and `refit` estimates.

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
            _traits=Traits(limit_law=_limit_law),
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
    laws = {"poisson": distributions.POISSON_OFFSPRING}
    for family, known in (("geometric", 1.0), ("negative-binomial", size)):
        laws[family] = distributions.negative_binomial_offspring(family, known, immigration)
    if name is not None:
        check_choice("offspring law", name, laws)
    if size is not None and name != "negative-binomial":
        raise OptionError("size belongs to offspring='negative-binomial'. Give that, or no size.")
    chosen = laws.pop(name) if name else distributions.tabulated_offspring(offspring, immigration)
    return [chosen, *laws.values()]


def _conditioned(offspring: Offspring, shared: dict[str, Any]) -> Model:
    if offspring.generation.parameters:
        raise OptionError("The chance of extinction depends on the size. Give it, as in size=2.")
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

    shared["laws"] = distributions.without_zero(offspring.generation, survival)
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


def _limit_law(setting: Setting) -> Limit:
    """Psi_n (m-hat - m) tends to W^-1/2 U on survival (8.1), where the paper prints W^-1 U.

    Psi_n^2 = sum m^(k-1), U is normal with the offspring variance, and W = lim N_n / m^n is
    estimated by sum N_{k-1} / Psi_n^2.
    """
    if not setting.p.m > 1:
        raise OptionError(
            f"The limit law holds on survival for m > 1, but the estimate is {setting.p.m:.4g}. "
            "Use a bootstrap interval, or GaltonWatson(conditioned=True)."
        )
    norming = np.sum(setting.p.m ** (setting.steps - 1.0))
    level = setting.gradient["m"].sum() / norming
    return Limit(
        np.full((1, 1), setting.dispersion / (norming * level)),
        "Psi_n (m-hat - m) tends to U / sqrt(W), with U normal (0, offspring variance)",
        {"Psi_n": np.sqrt(norming), "W": level},
    )


def MultitypeGaltonWatson(response: int | Iterable[str] = 2) -> Model:
    """Return the process in which a parent of type a has ``m_a_b`` offspring of type b on average.

    The count of type b has the mean sum_a m_a_b N_{a,k-1} and phi times that variance, and the
    types are uncorrelated given the past, as with independent Poisson offspring. The CLSE (2.1)
    divides each step by the number of parents. A fit conditions on the first counts.

    Parameters
    ----------
    response
        The names of the types' columns; or their number, for responses y1, y2, ... and parameters
        m_1_1, m_1_2, ...

    Examples
    --------
    >>> import clsebayes as cb
    >>> model = cb.models.MultitypeGaltonWatson(["a", "b"])
    >>> truth = {"m_a_a": 0.2, "m_a_b": 0.6, "m_b_a": 1.5, "m_b_b": 0.4}
    >>> data = model.simulate(truth, n=10, initial=[50_000, 1000], seed=1)
    >>> cb.fit(model, data).params.round(1).to_dict()
    {'m_a_a': 0.2, 'm_a_b': 0.6, 'm_b_a': 1.5, 'm_b_b': 0.4}
    """
    responses = response_names(response)
    count = len(responses)
    check_size(count**2, f"{count:,} types", "Merge some types.")
    labels = responses if isinstance(response, Iterable) else range(1, count + 1)
    means = tuple(f"mu_{name}" for name in responses)
    entries = [[f"m_{parent}_{child}" for parent in labels] for child in labels]
    overdispersed = distributions.proportional_negative_binomial(means, lambda d: 1.0)

    def mean(p: Values, d: Past) -> list[Any]:
        last = [d[name][-1] for name in responses]
        return [sum(p[m] * size for m, size in zip(row, last, strict=True)) for row in entries]

    def start(terms: Terms) -> dict[str, Any]:
        # Steps of the EM algorithm for Poisson offspring, which keep every mean positive.
        parents = np.stack(np.broadcast_arrays(*(terms.past[name][-1] for name in responses)), 1)
        children = np.stack(np.broadcast_arrays(*terms.responses), 1)
        totals = np.maximum(parents.sum(axis=2), 1e-300)[:, None]
        matrix = np.ones((len(parents), count, count))
        for _ in range(25):
            ratios = children / np.maximum(matrix @ parents, 1e-300)
            matrix = np.maximum(matrix * (ratios @ parents.swapaxes(1, 2)) / totals, 1e-9)
        return {m: matrix[:, i, j] for i, row in enumerate(entries) for j, m in enumerate(row)}

    return Model(
        mean=mean,
        variance=lambda p, d: [d[name][0] for name in means],
        weights=lambda d: 1 / np.maximum(sum(d[name][-1] for name in responses), 1.0),
        parameters=[Parameter(m, lower=0) for row in zip(*entries, strict=True) for m in row],
        response=responses,
        nonnegative=True,
        laws=(count_law("poisson", None, means), overdispersed),
        start=start,
        name="Multitype Galton-Watson",
        description="mean of b = sum over a of m_a_b a[-1]; variance = mean",
    )
