"""The scores of models with random effects, whose means alone say too little to rank them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from clsebayes.comparison.ranking.common import candidates
from clsebayes.errors import OptionError
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.likelihood.refitting import refit_quietly
from clsebayes.estimation.solution import Solution


def likelihoods(solutions: Mapping[str, Solution]) -> tuple[pd.DataFrame, dict[str, Solution]]:
    """Return each model's number of parameters and deviance, and its fit by maximum likelihood."""
    for label, rival in candidates(solutions).items():
        if rival.converted or len(rival.places) < rival.solution.nobs:
            raise OptionError(
                f"With random effects the models are ranked by their likelihoods, so {label!r} "
                "must describe the same observations as the others, on the same scale. Give every "
                "fit one window= and one transform."
            )
    named = [solution.law.name for solution in solutions.values() if solution.law]
    refits = {label: _refit(label, solution, named) for label, solution in solutions.items()}
    if len({refit.law.discrete for refit in refits.values() if refit.law}) > 1:
        raise OptionError(
            "A density cannot be ranked against a mass. Refit under laws of one kind."
        )
    rows = {label: (_size(refit), -2 * refit.loglik) for label, refit in refits.items()}
    index = pd.Index(list(rows), name="model", tupleize_cols=False)
    return pd.DataFrame(list(rows.values()), index, ["parameters", "deviance"]), refits


def _size(solution: Solution) -> int:
    """Return the number of parameters, with the carry-over from the paths' first values."""
    first = solution.random.design.baseline.values if solution.random else np.zeros((0, 0))
    return len(solution.names) + int(first.any(axis=0).sum())


def _refit(label: str, solution: Solution, named: list[str]) -> Solution:
    """Return a refit under the others' distribution, or else the model's own or the normal."""
    if solution.law:
        return solution
    model = solution.criterion.problem.model
    if not (named or model.laws) and model._structure.in_variance & model._structure.in_mean:
        raise OptionError(
            f"{label}: with random effects the models are ranked by their likelihoods, and this "
            "one names no distribution. Refit it first, say with law='poisson'."
        )
    law = model.law(named[0] if named else None if model.laws else "normal")
    refit = refit_quietly(solution, law, None, None, solution.problem.estimator.max_iter)
    require_convergence(refit, f"likelihood of {label!r}")
    return refit
