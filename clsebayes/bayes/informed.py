"""Which parameters' posteriors only repeat their priors."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.priors import Prior
from clsebayes.inference.draws import draws_of
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import listed

_ALIKE = 0.8
"""The least share of the prior's mass, against the posterior's, in the posterior's middle half."""


def repeats_prior(posterior: Array, prior: Array, vague: bool) -> bool:
    """Say whether the draws `posterior` are much like the draws `prior`.

    Under a `vague` prior, whose tails mean nothing, it is enough that one half is: the likelihood
    levels off on that side, so the prior's width sets the median.
    """
    cuts = np.quantile(posterior, [0.025, 0.25, 0.5, 0.75, 0.975])
    lowest, low, middle, high, highest = np.searchsorted(np.sort(prior), cuts) / len(prior)
    if high - low > _ALIKE / 2:
        return True
    tails = (1 - middle, 1 - highest), (middle, lowest)
    # Half a Cauchy distribution has only one tail: its mass near the bound is no vagueness.
    outward = cuts[4] > 5 * np.abs(cuts[2]), cuts[0] < -5 * np.abs(cuts[2])
    halves = (half > 0.1 and end < 0.1 * half for half, end in tails)
    return vague and any(flat and far for flat, far in zip(halves, outward, strict=True))


def from_prior(tree: Any, posterior: Posterior | None, names: Sequence[str]) -> list[str]:
    """Return those of the variables `names`, or of their elements, that repeat their priors.

    A user's own model has its priors in the group "prior". There the elements of a vector are
    left alone, since standardised effects are meant to be like their prior.
    """
    draws = draws_of(tree, names)
    if posterior is None:
        known = tree["prior"].data_vars if "prior" in tree.children else {}
        single = (name for name in draws if name in known and known[name].size >= 500)
        return [x for x in single if repeats_prior(draws[x], known[x].to_numpy()[0], vague=False)]
    found = []
    for name, prior in posterior.named_priors.items():
        if name in draws and (sample := prior_draws(prior)) is not None:
            found += [name] * repeats_prior(draws[name], sample, prior.vague)
    return found


@lru_cache(maxsize=64)
def prior_draws(prior: Prior) -> Array | None:
    """Return the same draws on every call, or None if the prior gives none."""
    try:
        return prior.draw(2000, np.random.default_rng(0))
    except Exception:  # it is improper, or a user's distribution that cannot be drawn from
        return None


def sentences(repeated: Sequence[str]) -> list[str]:
    """Return what to say of those parameters."""
    sentence = (
        f"The posterior of {listed(list(map(repr, repeated)), 8)} only repeats its prior: the data "
        "say little of it, so its median and limits are the prior's, and no estimate."
    )
    return [sentence] if repeated else []
