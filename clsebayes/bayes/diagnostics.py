"""Reading a posterior: whether to trust the chains, its intervals, and what the prior did."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from clsebayes.errors import OptionError, check_choice, check_prob
from clsebayes.inference.draws import draws_of, posterior_of
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import counted

RHAT_LIMIT = 1.01
LEAST_ESS = 400

FROM_PRIOR = "from_prior"
"""The attribute of a result with a line for each parameter that only repeats its prior."""
UNDIAGNOSED = "not_diagnosed"
"""The attribute of a variable that `diagnose` passes over unless it is named, with the reason."""


class Mixing(NamedTuple):
    """The rank-normalised split R-hat and the effective sample sizes of one quantity."""

    r_hat: float
    ess_bulk: float
    ess_tail: float

    def problem(self, among: int) -> str:
        """Return the first check that fails, in words, for one of so many entries of a variable.

        Chance alone takes one of hundreds over the usual limit on R-hat. So past ten entries the
        limit grows as the largest of so many chi-squares does.
        """
        limit = 1 + (RHAT_LIMIT - 1) * chdtri(7, 0.5 / max(among, 10)) / chdtri(7, 0.05)
        if not np.isfinite(self.r_hat):
            return "too few distinct draws for R-hat"
        if self.r_hat >= limit:
            return f"R-hat {self.r_hat:.3f}, not below {limit:.4g}"
        least = np.min([self.ess_bulk, self.ess_tail])
        return "" if least >= LEAST_ESS else f"effective sample size {least:.0f}, under {LEAST_ESS}"


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The checks of one run.

    Attributes
    ----------
    table
        The columns "r_hat", "ess_bulk" and "ess_tail", by parameter.
    divergences
        The number of divergent transitions after tuning.
    reason
        What failed, or an empty string.
    """

    table: pd.DataFrame
    divergences: int
    reason: str

    @property
    def sound(self) -> bool:
        """Whether every R-hat is below 1.01, every ESS at least 400, and nothing diverged.

        A variable with more than ten entries has a wider limit on R-hat: 1.02 for a thousand.
        """
        return not self.reason


def examine(draws: Array) -> Mixing:
    """Return the mixing of one quantity's draws, on (chain, draw), and remember it."""
    if draws.shape[1] < 4 or not draws.min() < draws.max():
        return Mixing(np.nan, np.nan, np.nan)
    return _examine(np.asarray(draws, dtype=float).tobytes(), len(draws))


@lru_cache(maxsize=256)
def _examine(content: bytes, chains: int) -> Mixing:
    from arviz_stats.base import array_stats

    draws = np.frombuffer(content).reshape(chains, -1)
    # ArviZ counts an array as constant by an absolute tolerance, which omega = 1e-20 would meet.
    draws = (draws - np.median(draws)) / np.ptp(draws)
    half = draws.shape[1] // 2
    compared = draws if chains > 1 else draws[0, : 2 * half].reshape(2, half)
    if compared.shape[1] < 4:
        return Mixing(np.nan, np.nan, np.nan)
    with np.errstate(all="ignore"):
        return Mixing(
            float(array_stats.rhat(compared, method="rank")),
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
        )


def _table(rows: dict[str, Any], columns: Iterable[str]) -> pd.DataFrame:
    index = pd.Index(list(rows), name="parameter")
    return pd.DataFrame(np.array(list(rows.values()), dtype=float), index, list(columns))


def diagnose(tree: Any, names: Iterable[str] | None = None) -> Diagnosis:
    """Check whether the chains have mixed.

    Parameters
    ----------
    tree
        The result of `sample`, another DataTree or InferenceData, or an array on (chain, draw).
    names
        The variables to read, by default all of them.

    Returns
    -------
    Diagnosis
        R-hat and the effective sample sizes, the divergences, and what failed.

    Examples
    --------
    Independent draws pass. They fail once one chain is moved away from the others.

    >>> import clsebayes as cb
    >>> import numpy as np
    >>> import xarray as xr
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> for shift in (0, [[3], [0], [0], [0]]):
    ...     posterior = xr.Dataset({"m": (("chain", "draw"), draws + shift)})
    ...     print(cb.diagnose(xr.DataTree.from_dict({"posterior": posterior})).sound)
    True
    False
    """
    if names is None:
        names = [name for name, x in posterior_of(tree).items() if UNDIAGNOSED not in x.attrs]
    mixing = {name: examine(each) for name, each in draws_of(tree, names).items()}
    statistics = tree.get("sample_stats", {}) if hasattr(tree, "get") else {}
    divergences = int(statistics["diverging"].to_numpy().sum()) if "diverging" in statistics else 0
    sizes = Counter(name.partition("[")[0] for name in mixing)
    problems = {name: mixing[name].problem(sizes[name.partition("[")[0]]) for name in mixing}
    reasons = [f"{name!r} has {problem}" for name, problem in problems.items() if problem]
    if len(reasons) > 3:
        reasons[3:] = [f"{len(reasons) - 3:,} more fail likewise"]
    if divergences:
        reasons.insert(0, f"{counted(divergences, 'transition')} diverged")
    return Diagnosis(_table(mixing, Mixing._fields), divergences, "; ".join(reasons))


def credible_interval(
    tree: Any, names: Iterable[str] | None = None, prob: float = 0.95, kind: str = "eti"
) -> pd.DataFrame:
    """Return credible intervals, whatever ArviZ's global settings.

    Parameters
    ----------
    tree
        The result of `sample`, another DataTree or InferenceData, or an array on (chain, draw).
    names
        The variables to read, by default all of them.
    prob
        The share of the draws that each interval holds.
    kind
        "eti" leaves equal tails, and "hdi" is the shortest interval.

    Returns
    -------
    pandas.DataFrame
        The columns "lower" and "upper", by parameter.

    Examples
    --------
    Draws spread evenly from 0 to 100 leave a twentieth below 5, and a twentieth above 95.

    >>> import clsebayes as cb
    >>> import xarray as xr
    >>> draws = xr.Dataset({"m": (("chain", "draw"), [range(101)])})
    >>> tree = xr.DataTree.from_dict({"posterior": draws})
    >>> cb.credible_interval(tree, prob=0.9).loc["m"].round(6).tolist()
    [5.0, 95.0]
    """
    from arviz_stats.base import array_stats

    check_prob(prob)
    check_choice("kind of credible interval", kind, ("eti", "hdi"))
    rows = {
        name: np.quantile(each, [(1 - prob) / 2, (1 + prob) / 2])
        if kind == "eti"
        else array_stats.hdi(each.ravel(), prob, method="nearest")
        for name, each in draws_of(tree, names).items()
    }
    return _table(rows, ("lower", "upper"))


def prior_influence(tree: Any, names: Iterable[str] | None = None) -> pd.DataFrame:
    """Return by parameter how much the priors moved the posterior from that under flat ones.

    Raising the prior to a power changes a posterior expectation at the rate of its covariance with
    the log prior. The rates for a parameter's normal scores and their squares are carried to the
    power 0 as they would be for normal densities. Unlike weights of 1 / prior, this stays stable
    when the prior is strong.

    Returns
    -------
    The column "shift" is the move of the centre, in posterior standard deviations. "share" is the
    part of the posterior's precision that is due to the priors: near 0 if they are weak.
    """
    if "log_prior" not in tree.children:
        raise OptionError("The result has no log prior. Sample with 'log_prior' among the groups.")
    priors = tree["log_prior"].data_vars.values()
    total = sum(
        each.to_numpy().reshape(each.shape[0] * each.shape[1], -1).sum(1) for each in priors
    )
    total = total - np.mean(total)
    rows = {}
    for name, draws in draws_of(tree, names).items():
        scores = ndtri((draws.ravel().argsort().argsort() + 0.5) / draws.size)
        share = float(np.clip(-np.mean(scores**2 * total), 0, 1))
        rows[name] = np.mean(scores * total) / max(1 - share, 0.05), share
    return _table(rows, ("shift", "share"))
