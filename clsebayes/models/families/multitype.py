"""The branching process with several types of individual (sections 2.4 and 2.6)."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from clsebayes.graph.scope import Past, Values
from clsebayes.models.distributions.laws import count_law
from clsebayes.models.distributions.offspring import proportional_negative_binomial
from clsebayes.models.evaluation.terms import Terms
from clsebayes.models.families.arguments import response_names
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter, check_size

_START_ROUNDS = 25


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

    Returns
    -------
    Model
        With a parameter for each ordered pair of types.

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

    def mean(p: Values, d: Past) -> list[Any]:
        return [
            sum(p[m] * d[name][-1] for m, name in zip(row, responses, strict=True))
            for row in entries
        ]

    def start(terms: Terms) -> dict[str, Any]:
        # Steps of the EM algorithm for Poisson offspring, which keep every mean positive.
        parents = np.stack(np.broadcast_arrays(*(terms.past[name][-1] for name in responses)), 1)
        children = np.stack(np.broadcast_arrays(*terms.responses), 1)
        totals = np.maximum(parents.sum(axis=2), 1e-300)[:, None]
        matrix = np.ones((len(parents), count, count))
        for _ in range(_START_ROUNDS):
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
        laws=(
            count_law("poisson", None, means),
            proportional_negative_binomial(means, lambda d: 1.0),
        ),
        start=start,
        name="Multitype Galton-Watson",
        description="mean of b = sum over a of m_a_b a[-1]; variance = mean",
    )
