"""What a comparison gives to its posteriors, and reads from them. PyMC is imported late."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from clsebayes.bayes.diagnostics import FROM_PRIOR, prior_influence
from clsebayes.comparison.methods import Method
from clsebayes.comparison.pairs import SHIFT, WIDTH, Gap
from clsebayes.comparison.priors import as_prior
from clsebayes.errors import OptionError
from clsebayes.inference.draws import draws_of
from clsebayes.limits import LEAST_SAMPLING
from clsebayes.models.blocks import for_each_level
from clsebayes.models.distributions.laws import Law
from clsebayes.models.model import Model
from clsebayes.models.varying import spreads_of
from clsebayes.reporting.text import counted


def sampling_options(
    model: Model, law: Any, given: Mapping[str, Any], random: Any = None
) -> dict[str, Any]:
    """Return the options of `sample` that were given, checked before any long work."""
    options = {name: each for name, each in given.items() if each is not None}
    for name, least in LEAST_SAMPLING.items():
        if not (isinstance(value := options.get(name, least), int | np.integer) and value >= least):
            raise OptionError(f"{name} must be a whole number from {least} up, not {value!r:.80}.")
    if (priors := options.get("priors")) is not None:
        from clsebayes.bayes.priors import check

        if isinstance(priors, Mapping):
            priors = {n: as_prior(x) for n, x in for_each_level(priors, model._traits.by).items()}
        own = law.parameters if isinstance(law, Law) else ()
        check(model, priors, (*own, *spreads_of(random)))
        options["priors"] = priors
    if (groups := options.get("groups", ("prior", "observed_data"))) != "all":
        # The log prior is what measures the prior's pull.
        options["groups"] = [*([groups] if isinstance(groups, str) else groups), "log_prior"]
    return options


def from_prior(tree: Any) -> list[str]:
    """Return the parameters whose posterior, if `sample` made it, only repeats the prior."""
    return [] if tree is None else str(tree.attrs.get(FROM_PRIOR, "")).splitlines()


def pulls(tree: Any, names: Sequence[str]) -> dict[str, Gap]:
    """Return by parameter how the posterior differs from that under flat priors."""
    sampled = draws_of(tree)
    table = prior_influence(tree, [name for name in names if name in sampled])
    found = {}
    for name, shift, share in table[["shift", "share"]].itertuples(name=None):
        ratio = np.sqrt(max(1 - share, 1e-4))
        size = max(abs(shift) * ratio / SHIFT, -np.log(ratio) / np.log(WIDTH))
        found[name] = Gap(shift, ratio, np.nan, size)
    return found


def facts(trees: Mapping[Method, Any], ci_kind: str) -> dict[str, str]:
    """Return how the posteriors were sampled and summarised, and their priors."""
    if not trees:
        return {}
    users: dict[str, list[str]] = {}
    for method, tree in trees.items():
        for line in tree.attrs["priors"].splitlines():
            users.setdefault(line, []).append(method.name)
    priors = [
        line if len(names) == len(trees) else f"{line} (in {', '.join(names)})"
        for line, names in users.items()
    ]
    sizes = next(iter(trees.values()))["posterior"].sizes
    size = f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws"
    kind = {"eti": "equal-tailed", "hdi": "highest-density"}[ci_kind]
    return {
        "Posteriors": f"{size}; the median, standard deviation and {kind} interval",
        "Priors": "; ".join(priors),
    }
