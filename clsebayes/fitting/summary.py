"""What `Fit.summary` shows: the table of estimates, and the facts about the fit."""

import numpy as np
import pandas as pd

from clsebayes.estimation import findings
from clsebayes.estimation.criteria.integrated import Integrated
from clsebayes.estimation.criteria.marginal import Marginal
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.groups import remarks
from clsebayes.estimation.schemes import describe_nuisance
from clsebayes.estimation.solution import Solution
from clsebayes.fitting import smooths
from clsebayes.reporting.summary import Summary, cell

_TITLES = {
    "clse": "Conditional least squares (CLSE)",
    "qle": "Quasi-likelihood (QLE)",
    "ee": "Estimating equations",
    "mle": "Maximum likelihood",
}


def summarise(solution: Solution, limits: pd.DataFrame) -> Summary:
    """Return the summary with these `limits`."""
    cov = limits.attrs["cov"]
    precision, errors = solution.precision, solution.standard_errors(cov)
    table = pd.DataFrame({"estimate": solution.estimate, "se": errors, **limits})
    if solution.converged and precision.satterthwaite(cov):
        table["df"] = np.where(errors > 0, solution.degrees(cov).round(1), np.nan)
    else:
        effective = pd.Series(precision.effective_terms()[0], precision.names)
        table["effective terms"] = effective.round(1) if solution.converged else np.nan
    if any((flags := flags_of(solution)).values()):
        table["flag"] = list(flags.values())

    problem, table = solution.problem, table.loc[list(solution.named)]
    model, estimator, observations = problem.model, problem.estimator, problem.terms.observations
    nuisance, known = estimator.nuisance, estimator.dispersion is not None
    sources = solution.criterion.problem.terms.observations.sources
    columns = dict.fromkeys(name for source in sources.values() for name in source.split(", "))
    facts = {
        "Model": ": ".join(filter(None, [model.name, model.description])),
        "Data": f"{', '.join(columns)}; "
        f"{len(observations.step):,} rows, {solution.nobs:,} terms used, "
        f"{problem.terms.lost:,} left out",
        "Groups": remarks.describe(solution),
        "Random effects": solution.random and _method_of(solution),
        "Law": solution.law and f"{solution.law.name}; log-likelihood {solution.loglik:,.3f}",
        "Fixed": ", ".join(f"{name} = {value:.6g}" for name, value in solution.held.items()),
        **smooths.facts(solution),
        "Nuisance": nuisance and f"{describe_nuisance(nuisance)}; the intervals account for it",
        "Dispersion": f"{cell(solution.dispersion)} ({'fixed' if known else 'estimated'})",
        "Intervals": limits.attrs["name"],
    }
    title = _TITLES[solution.method] + ("" if solution.converged else ": NOT CONVERGED")
    shown = {label: text for label, text in facts.items() if text}
    notes = (*findings.warnings(solution), *findings.remarks(solution), *limits.attrs["notes"])
    return Summary(title, table.rename_axis(None), shown, tuple(dict.fromkeys(notes)))


def _method_of(solution: Solution) -> str:
    """Say how random effects were estimated, as a paper would."""
    criterion = solution.criterion
    assert isinstance(criterion, Marginal)
    if not isinstance(criterion, Integrated):
        additive = criterion.design.additive
        return "restricted maximum likelihood" if additive else "linearised, by maximum likelihood"
    if (nodes := len(criterion.integrand.nodes[1])) > 1:
        return f"integrated by adaptive quadrature on {nodes} nodes"
    return "integrated " + ("exactly" if criterion.integrand.is_normal else "by Laplace's method")
