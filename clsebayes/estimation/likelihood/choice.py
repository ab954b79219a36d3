"""Choosing a law from the standardised residuals (section 1 of Jacob, 2010)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import DataError, OptionError
from clsebayes.estimation import residuals
from clsebayes.estimation.criteria.likelihood import Likelihood
from clsebayes.estimation.flags import UNDETERMINED, flags_of
from clsebayes.estimation.solution import Solution
from clsebayes.models.distributions.laws import Law, general_laws
from clsebayes.models.evaluation.terms import Array

_RESIDUALS = "(residuals)"
_SHAPE = ["variance", "skewness", "kurtosis"]


def candidates(solution: Solution) -> list[Law]:
    """Return the laws to choose from, with those of the kind that suits the data first."""
    model = solution.model
    laws = [each for each in model.laws or general_laws(model._structure) if each.logp is not None]
    if not laws:
        raise OptionError(
            f"No law of {model.name} has a `logp`. Name a general one, such as law='normal'."
        )
    if model.laws:
        return sorted(laws, key=lambda each: not each.discrete)
    # Whole numbers that scatter far less than Poisson counts are rounded measurements.
    counted = Likelihood(solution.problem, laws[0]).counted
    errors = solution.errors()[counted[0]]
    counts = np.sum(errors**2) >= 0.25 * np.sum(solution.problem.response[counted] - errors)
    return sorted(laws, key=lambda each: each.discrete != counts)


def choose(laws: list[Law], attempt: Callable[[Law], Solution]) -> Solution:
    """Return the refit of least BIC among the laws of the first kind that the data allow."""
    fits: dict[str, Solution] = {}
    rows: dict[str, dict[str, Any]] = {}
    errors, kind = [], None
    for law in laws:
        row = rows[law.name] = {"remark": ""}
        if kind is not None and kind != (law.discrete, law.untransformed):
            row["remark"] = "not comparable: " + (
                "another scale" if kind[0] == law.discrete else "a density against a mass"
            )
            continue
        try:
            solution = fits[law.name] = attempt(law)
        except DataError as error:
            errors.append(error)
            row["remark"] = "rules out the data"
            continue
        if not solution.converged:
            row["remark"] = "not converged"
            continue
        kind = (law.discrete, law.untransformed)
        size = sum(flag != UNDETERMINED for flag in flags_of(solution).values())
        row |= {"parameters": size, "loglik": solution.loglik}
        row["bic"] = size * np.log(solution.nobs) - 2 * solution.loglik
        row |= _shape(residuals.implied_residuals(solution, law, solution.point))
    if not fits:
        raise errors[0]
    table = pd.DataFrame.from_dict(rows, orient="index")
    table = table.reindex(columns=["parameters", "loglik", "bic", "weight", *_SHAPE, "remark"])
    odds = np.exp((table["bic"].min() - table["bic"]) / 2)
    table["weight"] = odds / odds.sum()
    table = table.sort_values("bic", kind="stable")
    best = fits[next(name for name in table.index if name in fits)]
    table.loc[_RESIDUALS] = pd.Series(
        _shape(residuals.pearson_residuals(best, best.problem.response))
    )
    table["remark"] = table["remark"].fillna("")
    return replace(best, law_evidence=table.rename_axis("law"))


@np.errstate(all="ignore")
def _shape(residuals: Array) -> dict[str, float]:
    counted = residuals[np.isfinite(residuals)]
    second, third, fourth = (np.sum(counted**power) / len(counted) for power in (2, 3, 4))
    return dict(zip(_SHAPE, (second, third / second**1.5, fourth / second**2), strict=True))


def sentence(evidence: pd.DataFrame) -> str:
    """Say which law was chosen, and on what evidence."""
    laws, residuals = evidence.drop(index=_RESIDUALS), evidence.loc[_RESIDUALS]
    others = [
        f"{name!r} ({row['remark'] or f'BIC {row.bic - laws.bic.iloc[0]:+.1f}'})"
        for name, row in laws.iloc[1:].iterrows()
    ]
    text = f"The law {laws.index[0]!r} " + (
        f"was chosen over {', '.join(others)}." if others else "is the only one to choose from."
    )
    text += " The standardised residuals have " + ", ".join(
        f"{name} {residuals[name]:.3g}"
        + (f" (the law gives {law:.3g})" if np.isfinite(law := laws[name].iloc[0]) else "")
        for name in _SHAPE
    )
    return text + ". The intervals take the choice as given; `law_evidence` has the table."
