"""What a reader must know before trusting a fit, in sentences."""

import math

import numpy as np

from clsebayes.errors import OptionError
from clsebayes.estimation import whitening
from clsebayes.estimation.flags import (
    ON_LOWER,
    ON_UPPER,
    UNDETERMINED,
    extinction,
    fits_exactly,
    flags_of,
    unbounded,
)
from clsebayes.estimation.groups import remarks as about_groups
from clsebayes.estimation.groups.precision import MixedPrecision
from clsebayes.estimation.likelihood import choice, sources
from clsebayes.estimation.likelihood.observed_information import ObservedInformation
from clsebayes.estimation.precision.clusters import CLUSTER
from clsebayes.estimation.precision.influence import Influence
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.starting.screening import advice_to_shift
from clsebayes.graph.scope import Values
from clsebayes.models.refusals import Feature
from clsebayes.reporting.text import counted, listed

_FEW_TERMS = 10
_SATURATED, _FEW_SPLINES = 0.9, 12


def warnings(solution: Solution) -> list[str]:
    """Return the findings that change what the estimates or intervals mean."""
    if not solution.converged:
        return [" ".join([_failure(solution), *doubts(solution)])]
    found = []
    marked = flags_of(solution)
    names = [name for name, flag in marked.items() if flag == UNDETERMINED]
    if solution.search and solution.search.doubtful[0]:
        found.append(
            f"This may not be the best optimum. {_tried(solution)} the fit still looks poor, and "
            "the search did not settle on it. Give starting values that follow the data, and plot "
            "the fit."
        )
    if names:
        found.append(
            f"The data do not determine {_listed(names)}: other values give the same fit, so there "
            "is no standard error or interval. Fix or remove a parameter, or restate the model."
            + advice_to_shift(solution.problem)
        )
    spreads = solution.random.spread_names if solution.random else ()
    for each in solution.parameters:
        if marked[each.name] in (ON_LOWER, ON_UPPER) and each.name not in spreads:
            side, bound = (
                ("lower", each.lower) if marked[each.name] == ON_LOWER else ("upper", each.upper)
            )
            errors = (
                "it has no standard error. The others' errors are given it, and their intervals"
                if solution.law
                else "its standard error is only a guide, and the intervals of the other parameters"
            )
            found.append(
                f"The estimate of {each.name!r} is on its {side} bound, {bound:g}. It is not "
                f"asymptotically normal there, so {errors} may be inexact."
            )
    influence, problem = solution.precision, solution.problem
    if isinstance(influence, Influence):
        found += _variance_warnings(solution, influence)
    if isinstance(influence, MixedPrecision):
        found += _mixed_warnings(solution, influence)
    found += _law_findings(solution, certain=True)
    found += doubts(solution)
    found += about_groups.short_panel(solution)
    found += [
        f"{smooth.label} uses nearly all of its {smooth.basis.size} B-splines, so it may miss part "
        f"of the curve. Try k={2 * smooth.basis.size}."
        for smooth, freedom in solution.freedom.items()
        if problem.penalty and _FEW_SPLINES < _SATURATED * smooth.basis.size < freedom
    ]
    if solution.second_stage and (nuisance := problem.estimator.nuisance) and nuisance.n0:
        found += [
            f"The nuisance {name!r} has no derivative, so the intervals cannot account for its "
            "error, which an early estimate does not outgrow. Use scheme='final', or no nuisance."
            for name in problem.searched
            if name in nuisance.names
        ]
    if (first := extinction(solution)) is not None:
        found.append(
            f"The series is extinct from {problem.terms.describe(first)} on. Later rows hold no "
            "information, and the limit theory holds only on survival: treat the intervals as "
            "rough, or pool several paths."
        )
    return found


@np.errstate(all="ignore")
def doubts(solution: Solution) -> list[str]:
    """Return what the model itself has to say against the estimates."""
    if not all(map(math.isfinite, solution.values.values())):
        return []
    return list(solution.model._traits.doubts(Values(solution.values), solution.problem.terms))


def _law_findings(solution: Solution, *, certain: bool) -> list[str]:
    """Return what is certainly wrong with a refit's law, or else what only may be."""
    known = solution.precision
    if not (solution.converged and solution.law and isinstance(known, ObservedInformation)):
        return []
    why = f"do not tell the law {solution.law.name!r} from its simpler limit"
    if flags_of(solution).get("df") == ON_LOWER:
        why = "have tails too heavy for any finite variance"
    found = [
        f"The likelihood keeps rising as {name!r} grows, so the data {why}. The value shown is "
        "where the search stopped."
        for name in unbounded(solution) * certain
    ]
    if certain and np.isnan(known.inverse).any():
        found.append(
            "The likelihood is level but not at a maximum here, so there are no standard errors. "
            f"Give refit another start.{advice_to_shift(solution.problem)}"
        )
    # Under the law, the squared scores add up to the curvature.
    ratio, error = (each[0] for each in known.score_excess())
    clear, large = ratio > np.maximum(2, 1 + 4 * error), ratio > 2.25
    if clear.any() if certain else large.any() and not clear.any():
        worst = int(np.nanargmax(np.where(clear | large, ratio, np.nan)))
        found.append(
            f"The robust standard error of {known.names[worst]!r} is {ratio[worst] ** 0.5:.2g} "
            f"times the model-based one, so the data {'vary' if certain else 'may vary'} more than "
            f"the law {solution.law.name!r} allows. Use cov='robust', or another law."
        )
    return found


def _variance_warnings(solution: Solution, influence: Influence) -> list[str]:
    spare, pearson = int(influence.count[0] - influence.rank[0]), float(influence.pearson[0])
    root = influence.root[0].reshape(len(solution.problem.terms), -1)
    finite, positive = np.isfinite(root), whitening.diagonal_of(influence.root)[0] > 0
    if not (finite.all() and positive.all()):
        valid = finite.all(axis=1) & positive.all(axis=1)
        return [
            f"The stated variance is not positive at the estimate, first at "
            f"{solution.problem.terms.describe(int(valid.argmin()))}, so there are no model-based "
            "errors. Bound the parameters, or use cov='hc3'."
        ]
    if spare < 1:
        return (not influence.known) * [
            "No residual is left to estimate the dispersion, so there are no intervals. Widen the "
            "window, or give the dispersion."
        ]
    if not influence.known and fits_exactly(solution, influence.residuals[..., 0]):
        return [
            "The model fits every value exactly, so the estimated dispersion is 0 and the "
            "intervals have no width. Check the data, or give the dispersion if it is known."
        ]
    return _overdispersion(solution, pearson, spare, "hc3") if influence.known else []


def _mixed_warnings(solution: Solution, precision: MixedPrecision) -> list[str]:
    problem, found = solution.problem, []
    binary = np.isin(problem.response[problem.used], (0, 1)).all()
    if problem.estimator.dispersion is not None and not binary:
        found += _overdispersion(solution, *precision.pearson, CLUSTER)
    return found + about_groups.uneven_panel(solution)


def _overdispersion(solution: Solution, pearson: float, spare: int, robust: str) -> list[str]:
    if spare > 0 and pearson / solution.dispersion > max(1.5, 1 + 5 * np.sqrt(2 / spare)):
        return [
            f"The dispersion is fixed at {solution.dispersion:.4g}, but the residuals put it at "
            f"{pearson:.4g}. The model-based intervals are too narrow: estimate it, or "
            f"use cov={robust!r}."
        ]
    return []


def remarks(solution: Solution) -> list[str]:
    """Return the findings that are worth knowing, but call for no warning."""
    terms = solution.problem.terms
    found = list(terms.observations.notes)
    found += _gaps(solution)
    if solution.law_evidence is not None:
        found.append(choice.sentence(solution.law_evidence))
    found += _law_findings(solution, certain=False)
    nuisance = solution.problem.estimator.nuisance
    if nuisance and nuisance.scheme == "updated" and solution.structure.remembered:
        found.append(
            "A recursion carries each error of an updated nuisance into later terms, which the "
            "standard errors allow for only roughly. Check them with kind='bootstrap'."
        )
    found += _search_remarks(solution)
    found += _thin_variance(solution) + sources.remarks(solution)
    found += about_groups.advice(solution) + about_groups.about_spreads(solution)
    caution = solution.model._traits.cautions.get(solution.method)
    if caution and (solution.allows(Feature.GRID) or Feature.GRID.value not in caution):
        found.append(caution)
    return found


def _tried(solution: Solution) -> str:
    assert solution.search is not None
    return f"After a search from {counted(int(solution.search.starts[0]), 'other start')},"


def _search_remarks(solution: Solution) -> list[str]:
    search = solution.search
    if search is None or not solution.converged:
        return []
    tried = counted(int(search.starts[0]), "other start")
    if search.moved[0]:
        return [
            "The starting values led to a poorer fit or to none. This is the best found by a "
            f"search from {tried}, scaled to the data."
        ]
    return [f"To check this optimum, the solver also ran from {tried}. None gave a better fit."]


def _gaps(solution: Solution) -> list[str]:
    """Say which rows were lost, and what the model's own series do at the gaps."""
    terms, structure = solution.problem.terms, solution.structure
    paths = terms.observations.path[terms.rows]
    broken = (terms.run == 0).sum() > len(np.unique(paths))
    bridges = terms.timeline.bridges if terms.timeline else {}
    restarts = broken and any(
        name not in bridges or (bridges[name].run == 0).sum() > len(np.unique(paths))
        for name in structure.remembered
        if name not in structure.optional
    )
    sentences = []
    if terms.lost:
        sentences.append(
            f"{counted(terms.lost, 'row')} left out: missing, or with a lag that falls in a gap."
        )
    elif broken and structure.remembered:
        sentences.append("The series has gaps.")
    if bridges:
        sentences.append(
            "A recursion runs through a gap unless it needs a value that is missing there, as "
            "here: it then starts afresh."
            if restarts
            else "The recursion runs on through the missing steps."
        )
    elif terms.lost:
        sentences.append("No transition across a gap is used.")
    if restarts and not bridges:
        sentences.append("The recursion starts afresh after each gap.")
    return [" ".join(sentences)] if sentences else []


def _thin_variance(solution: Solution) -> list[str]:
    """Say where uneven weights leave a variance parameter, and so every error, to a few terms."""
    known = solution.precision
    if not (
        solution.converged and solution.problem.variance_names and isinstance(known, Influence)
    ):
        return []
    effective = dict(zip(known.names, known.effective_terms()[0], strict=True))
    few = min(_FEW_TERMS, solution.nobs / 4)
    names = [name for name in solution.problem.variance_names if effective[name] < few]
    remedy = (
        "" if solution.method == "qle" else " Use method='qle', or weights nearer to 1 / variance."
    )
    return bool(names) * [
        f"The estimate of {_listed(names)} rests on fewer than {few:.0f} effective terms, so its "
        f"interval and those built on the fitted variance may be far too narrow.{remedy}"
    ]


def _failure(solution: Solution) -> str:
    start = {
        name: float(solution.start[name][0, 0]) for name in solution.names if name in solution.start
    }
    fled = [
        name for name, value in start.items() if abs(solution.values[name]) > 100 * abs(value) > 0
    ]
    cause = {
        Status.ITERATION_LIMIT: (
            "the limit on iterations was reached. Raise max_iter, or start nearer"
        ),
        Status.STALLED: (
            "no step improves the fit, yet the equations are not solved. The optimum may lie where "
            "the mean or variance is undefined: bound the parameters, or try other starting values"
        ),
        Status.RUNAWAY: (
            "a parameter grew until the mean no longer depends on it, so these data may set it no "
            "limit. Fix or bound it, simplify the model, or try other starting values"
        ),
    }.get(solution.status, "the model is undefined on the way. Try other starting values")
    drift = f" Far from the start: {_listed(fled)}." if fled else ""
    if solution.search:
        drift += f" {_tried(solution)} there is still no better solution."
    return (
        f"The fit did not converge: {cause}.{drift} The values are where it stopped, not estimates."
        + advice_to_shift(solution.problem)
    )


def _listed(names: list[str]) -> str:
    return listed([*map(repr, names)])


def require_convergence(solution: Solution, purpose: str) -> None:
    """Raise an error that says why there can be no `purpose`, unless the fit converged."""
    if not solution.converged:
        raise OptionError(f"There can be no {purpose}. {warnings(solution)[0]}")
