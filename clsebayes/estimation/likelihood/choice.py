"""Choosing a law from the standardised residuals (section 1 of Jacob, 2010)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import DataError, OptionError
from clsebayes.estimation import residuals
from clsebayes.estimation.criteria.likelihood import Likelihood
from clsebayes.estimation.flags import UNDETERMINED, flags_of
from clsebayes.estimation.likelihood.refitting import refit_quietly
from clsebayes.estimation.solution import Solution
from clsebayes.models.distributions.laws import Law, general_laws
from clsebayes.models.evaluation.terms import Array

_RESIDUALS = "(residuals)"
_SHAPE = ["variance", "skewness", "kurtosis"]


def _candidates(solution: Solution) -> list[Law]:
    """Return the laws to choose from, with those of the kind that suits the data first."""
    model = solution.model
    laws = [law for law in model.laws or general_laws(model._structure) if law.logp is not None]
    if not laws:
        raise OptionError(f"No law of {model.name} has a `logp`. Name one such as law='normal'.")
    if model.laws:
        return sorted(laws, key=lambda law: not law.discrete)
    # Whole numbers that scatter far less than Poisson counts are rounded measurements.
    counted = Likelihood(solution.problem, laws[0]).counted
    errors = solution.errors()[counted[0]]
    counts = np.sum(errors**2) >= 0.25 * np.sum(solution.problem.response[counted] - errors)
    return sorted(laws, key=lambda law: law.discrete != counts)


def choose(solution: Solution, start: Any, fixed: Any, max_iter: int) -> Solution:
    """Return the refit of least BIC among the laws of the first kind that the data allow."""
    laws = _candidates(solution)
    every = {parameter.name for law in laws for parameter in law.parameters}
    fits: dict[str, Solution] = {}
    rows: dict[str, dict[str, Any]] = {}
    errors, kind = [], None
    for law in laws:
        row = rows[law.name] = {"remark": ""}
        if kind is not None and kind != (law.discrete, law.untransformed):
            why = "another scale" if kind[0] == law.discrete else "a density against a mass"
            row["remark"] = f"not comparable: {why}"
            continue
        others = every - {parameter.name for parameter in law.parameters}
        first, held = _without(start, others), _without(fixed, others)
        try:
            refit = fits[law.name] = refit_quietly(solution, law, first, held, max_iter)
        except DataError as error:
            errors.append(error)
            row["remark"] = "rules out the data"
            continue
        if not refit.converged:
            row["remark"] = "not converged"
            continue
        kind = (law.discrete, law.untransformed)
        size = sum(flag != UNDETERMINED for flag in flags_of(refit).values())
        bic = size * np.log(refit.nobs) - 2 * refit.loglik
        row |= {"parameters": size, "loglik": refit.loglik, "bic": bic}
        row |= _shape(residuals.implied_residuals(refit, law, refit.point))
    if not fits:
        raise errors[0]
    table = pd.DataFrame.from_dict(rows, orient="index")
    table = table.reindex(columns=["parameters", "loglik", "bic", "weight", *_SHAPE, "remark"])
    odds = np.exp((table["bic"].min() - table["bic"]) / 2)
    table["weight"] = odds / odds.sum()
    table = table.sort_values("bic", kind="stable")
    best = fits[next(name for name in table.index if name in fits)]
    observed = residuals.pearson_residuals(best, best.problem.response)
    table.loc[_RESIDUALS] = pd.Series(_shape(observed))
    table["remark"] = table["remark"].fillna("")
    return replace(best, law_evidence=table.rename_axis("law"))


def _without(values: Any, names: set[str]) -> Any:
    if not hasattr(values, "items"):
        return values
    return {name: value for name, value in values.items() if name not in names}


@np.errstate(all="ignore")
def _shape(residuals: Array) -> dict[str, float]:
    counted = residuals[np.isfinite(residuals)]
    second, third, fourth = (np.sum(counted**power) / len(counted) for power in (2, 3, 4))
    return dict(zip(_SHAPE, (second, third / second**1.5, fourth / second**2), strict=True))


def sentence(evidence: pd.DataFrame) -> str:
    """Say which law was chosen, and on what evidence."""
    laws, residuals = evidence.drop(index=_RESIDUALS), evidence.loc[_RESIDUALS]
    best, others, shape = laws.iloc[0], [], []
    for name, row in laws.iloc[1:].iterrows():
        others.append(f"{name!r} ({row['remark'] or f'BIC {row.bic - best.bic:+.1f}'})")
    for name in _SHAPE:
        implied = f" (the law gives {best[name]:.3g})" if np.isfinite(best[name]) else ""
        shape.append(f"{name} {residuals[name]:.3g}{implied}")
    how = f"was chosen over {', '.join(others)}" if others else "is the only one to choose from"
    return (
        f"The law {best.name!r} {how}. The standardised residuals have {', '.join(shape)}. The "
        "intervals take the choice as given; `law_evidence` has the table."
    )
