"""What a comparison gives to its posteriors, and reads from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from clsebayes.bayes.diagnostics import FROM_PRIOR, prior_influence
from clsebayes.comparison.pairs import SHIFT, WIDTH, Gap
from clsebayes.comparison.settings import Settings
from clsebayes.inference.draws import draws_of
from clsebayes.reporting.text import counted


def with_log_prior(settings: Settings) -> Settings:
    """Return settings under which a posterior keeps its log prior, which measures its pull."""
    if (groups := settings.options.get("groups", ("prior", "observed_data"))) == "all":
        return settings
    groups = [groups] if isinstance(groups, str) else groups
    return settings.changed(groups=[*groups, "log_prior"])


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


def facts(trees: Mapping[str, Any], ci_kind: str) -> dict[str, str]:
    """Return how the posteriors were sampled and summarised, and their priors."""
    if not trees:
        return {}
    users: dict[str, list[str]] = {}
    for label, tree in trees.items():
        for line in tree.attrs["priors"].splitlines():
            users.setdefault(line, []).append(label)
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
