"""What a reader must know before trusting a fit, in sentences."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from clsebayes.estimation import law_choice, whitening
from clsebayes.estimation.equations import stated_variance
from clsebayes.estimation.influence import Influence
from clsebayes.estimation.observed_information import ObservedInformation
from clsebayes.estimation.status import Status
from clsebayes.models import moments
from clsebayes.models.scope import Values
from clsebayes.text import counted

if TYPE_CHECKING:
    from clsebayes.estimation.result import Fit

ON_LOWER, ON_UPPER = "on lower bound", "on upper bound"
UNBOUNDED = "at infinity"
UNDETERMINED, SEARCHED, FAILED = "undetermined", "searched", "not converged"

_FEW_TERMS = 10


def flags(fit: "Fit") -> dict[str, str]:
    """Return for each parameter why its estimate is not asymptotically normal, or ""."""
    if not fit.converged:
        return dict.fromkeys(fit.names, FAILED)
    determined = dict(zip(fit._influence.names, fit._influence.determined[0], strict=True))
    found = {}
    for each, error in zip(fit._parameters, fit._standard_errors("model"), strict=True):
        value = fit._values[each.name]
        hair = 1e-5 * error if 0 < error < np.inf else 0.0
        if each.name in fit._problem.searched:
            found[each.name] = SEARCHED
        elif each.name in _unbounded(fit):
            found[each.name] = UNBOUNDED
        elif not determined[each.name]:
            found[each.name] = UNDETERMINED
        elif min(value - each.lower, each.upper - value) <= hair:
            found[each.name] = ON_LOWER if value - each.lower <= hair else ON_UPPER
        else:
            found[each.name] = ""
    return found


def warnings(fit: "Fit") -> list[str]:
    """Return the findings that change what the estimates or intervals mean."""
    if not fit.converged:
        return [" ".join([_failure(fit), *_doubts(fit)])]
    found = []
    marked = flags(fit)
    if names := [name for name, flag in marked.items() if flag == UNDETERMINED]:
        found.append(
            f"The data do not determine {_listed(names)}: other values give the same fit, so there "
            "is no standard error or interval. Fix or remove a parameter, or restate the model."
        )
    for each in fit._parameters:
        if marked[each.name] in (ON_LOWER, ON_UPPER):
            side, bound = (
                ("lower", each.lower) if marked[each.name] == ON_LOWER else ("upper", each.upper)
            )
            found.append(
                f"The estimate of {each.name!r} is on its {side} bound, {bound:g}. It is not "
                "asymptotically normal there, so its standard error is only a guide, and the "
                "intervals of the other parameters may be inexact."
            )
    influence, problem = fit._influence, fit._problem
    if isinstance(influence, Influence):
        found += _variance_warnings(fit, influence)
    found += _law_findings(fit, certain=True)
    found += _doubts(fit)
    if fit._second_stage and (nuisance := problem.estimator.nuisance) and nuisance.n0:
        found += [
            f"The nuisance {name!r} has no derivative, so the intervals cannot account for its "
            "error, which an early estimate does not outgrow. Use scheme='final', or no nuisance."
            for name in problem.searched
            if name in nuisance.names
        ]
    if (first := extinction(fit)) is not None:
        found.append(
            f"The series is extinct from {problem.terms.describe(first)} on. Later rows hold no "
            "information, and the limit theory holds only on survival: treat the intervals as "
            "rough, or pool several paths."
        )
    return found


@np.errstate(all="ignore")
def _doubts(fit: "Fit") -> list[str]:
    if fit.model._doubts is None or not np.isfinite(list(fit._values.values())).all():
        return []
    return list(fit.model._doubts(Values(fit._values), fit._problem.terms))


def _unbounded(fit: "Fit") -> list[str]:
    known = fit._influence
    if not isinstance(known, ObservedInformation):
        return []
    return [name for name, far in zip(known.names, known.unbounded[0], strict=True) if far]


def _law_findings(fit: "Fit", *, certain: bool) -> list[str]:
    """Return what is certainly wrong with a refit's law, or else what only may be."""
    known = fit._influence
    if not (fit.converged and fit.law and isinstance(known, ObservedInformation)):
        return []
    found = [
        f"The likelihood keeps rising as {name!r} grows, so the data do not tell the law "
        f"{fit.law.name!r} from its simpler limit. The value shown is where the search stopped."
        for name in _unbounded(fit) * certain
    ]
    if certain and np.isnan(known.inverse).any():
        found.append(
            "The likelihood is level but not at a maximum here, so there are no standard errors. "
            "Give refit another start."
        )
    # Under the law, the squared scores add up to the curvature.
    ratio, error = (each[0] for each in known.score_excess())
    clear, large = ratio > np.maximum(2, 1 + 4 * error), ratio > 2.25
    if clear.any() if certain else large.any() and not clear.any():
        worst = int(np.nanargmax(np.where(clear | large, ratio, np.nan)))
        found.append(
            f"The robust standard error of {known.names[worst]!r} is {ratio[worst] ** 0.5:.2g} "
            f"times the model-based one, so the data {'vary' if certain else 'may vary'} more than "
            f"the law {fit.law.name!r} allows. Use cov='robust', or another law."
        )
    return found


def extinction(fit: "Fit") -> int | None:
    """Return the term at which a single path reaches 0 for good, if the model cannot leave 0."""
    model, terms = fit.model, fit._problem.terms
    if fit._problem.response[0, -1].any() or terms.observations.path[-1]:
        return None
    alive = fit._problem.response[0].any(axis=1)
    empty = {key: each * (key[0] not in model.response) for key, each in terms.inputs.items()}
    with np.errstate(all="ignore"):
        traced = moments.trace(model, replace(terms, inputs=empty), fit._values)
        variance = stated_variance(fit._problem, traced, 1)
        if moments.stack(traced.means(), 1, len(terms))[0, -1].any() or variance[0, -1].any():
            return None
    return int(np.flatnonzero(alive)[-1]) + 1 if alive.any() else 0


def fits_exactly(fit: "Fit", errors: np.ndarray) -> bool:
    """Say whether `errors` are no more than the rounding of the fit's response."""
    return bool(np.abs(errors).max() <= 2e-15 * np.abs(fit._problem.response).max())


def _variance_warnings(fit: "Fit", influence: Influence) -> list[str]:
    spare, pearson = int(influence.count[0] - influence.rank[0]), float(influence.pearson[0])
    root = influence.root[0].reshape(len(fit._problem.terms), -1)
    diagonal = whitening.diagonal_of(influence.root)[0]
    valid = np.isfinite(root).all(axis=1) & (diagonal > 0).all(axis=1)
    if not valid.all():
        return [
            f"The stated variance is not positive at the estimate, first at "
            f"{fit._problem.terms.describe(int(valid.argmin()))}, so there are no model-based "
            "errors. Bound the parameters, or use cov='hc3'."
        ]
    if spare < 1:
        return (not influence.known) * [
            "No residual is left to estimate the dispersion, so there are no intervals. Widen the "
            "window, or give the dispersion."
        ]
    if not influence.known and fits_exactly(fit, influence.residuals[..., 0]):
        return [
            "The model fits every value exactly, so the estimated dispersion is 0 and the "
            "intervals have no width. Check the data, or give the dispersion if it is known."
        ]
    if influence.known and pearson / fit.dispersion > max(1.5, 1 + 5 * np.sqrt(2 / spare)):
        return [
            f"The dispersion is fixed at {fit.dispersion:.4g}, but the residuals put it at "
            f"{pearson:.4g}. The model-based intervals are too narrow: estimate it, or "
            "use cov='hc3'."
        ]
    return []


def remarks(fit: "Fit") -> list[str]:
    """Return the findings that are worth knowing, but call for no warning."""
    terms = fit._problem.terms
    found = list(terms.observations.notes)
    if terms.lost:
        restart = (
            " The recursion starts afresh after each gap."
            if fit.model._structure.remembered
            else ""
        )
        found.append(
            f"{counted(terms.lost, 'row')} left out: missing, or with a lag that falls in a gap. "
            f"No transition across a gap is used.{restart}"
        )
    elif fit.model._structure.remembered and (
        (terms.run == 0).sum() > terms.observations.path[-1] + 1
    ):
        found.append("The series has gaps, and the recursion starts afresh after each.")
    if fit.law_evidence is not None:
        found.append(law_choice.sentence(fit.law_evidence))
    found += _law_findings(fit, certain=False)
    nuisance = fit._problem.estimator.nuisance
    if nuisance and nuisance.scheme == "updated" and fit.model._structure.remembered:
        found.append(
            "A recursion carries each error of an updated nuisance into later terms, which the "
            "standard errors allow for only roughly. Check them with kind='bootstrap'."
        )
    found += _thin_variance(fit)
    if caution := fit.model._cautions.get(fit.method):
        found.append(caution)
    return found


def _thin_variance(fit: "Fit") -> list[str]:
    """Say where uneven weights leave a variance parameter, and so every error, to a few terms."""
    known = fit._influence
    if not (fit.converged and fit._problem.variance_names and isinstance(known, Influence)):
        return []
    effective = dict(zip(known.names, known.effective_terms()[0], strict=True))
    few = min(_FEW_TERMS, fit.nobs / 4)
    names = [name for name in fit._problem.variance_names if effective[name] < few]
    remedy = "" if fit.method == "qle" else " Use method='qle', or weights nearer to 1 / variance."
    return bool(names) * [
        f"The estimate of {_listed(names)} rests on fewer than {few:.0f} effective terms, so its "
        f"interval and those built on the fitted variance may be far too narrow.{remedy}"
    ]


def _failure(fit: "Fit") -> str:
    start = {name: float(fit._start[name][0, 0]) for name in fit.names if name in fit._start}
    fled = [name for name, value in start.items() if abs(fit._values[name]) > 100 * abs(value) > 0]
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
    }.get(fit._status, "the model is undefined on the way. Try other starting values")
    drift = f" Far from the start: {_listed(fled)}." if fled else ""
    return (
        f"The fit did not converge: {cause}.{drift} The values are where it stopped, not estimates."
    )


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))
