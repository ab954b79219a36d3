"""`refit`: maximum likelihood, started at a least squares or quasi-likelihood estimate."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from clsebayes.errors import ClseBayesError, DataError, ModelError, OptionError, check_count
from clsebayes.estimation import findings, law_choice, starts
from clsebayes.estimation.equations import Point
from clsebayes.estimation.fitting import warn
from clsebayes.estimation.likelihood import Likelihood, grid_maxima, law_start, maximise
from clsebayes.estimation.observed_information import inform
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.profiles import has_even_errors
from clsebayes.estimation.result import Fit
from clsebayes.estimation.status import Status
from clsebayes.models.laws import Law
from clsebayes.models.moments import stack
from clsebayes.models.parameter import match_values
from clsebayes.text import counted


def refit(
    fit: Fit,
    law: Law | str | None = None,
    *,
    start: Mapping[str, float] | str | None = None,
    fixed: Mapping[str, float] | None = None,
    max_iter: int = 500,
) -> Fit:
    """Estimate the parameters again by maximum likelihood, as section 1 of Jacob (2010) proposes.

    The likelihood is conditional on what `fit` conditions on, and keeps its terms, window, held
    parameters and bounds. The law's own parameters are estimated too, and listed last. A nuisance
    part is estimated with the rest; refit ``fit.given_nuisance()`` to hold it.

    Parameters
    ----------
    law
        A `Law`, or the name of one of the model's or of "normal", "student-t", "poisson" and
        "negative-binomial". None is the model's first. "auto" chooses by the BIC among the model's
        laws, or the general ones if it lists none, and keeps the evidence in `Fit.law_evidence`.
    start
        Starting values by name in place of the estimates, or "model" for the model's own. After
        a CLSE whose weights are not 1 / V_k, the default tries the model's own start as well.
    fixed
        More parameters to hold, of the model or of the law, by name.
    max_iter
        The limit on iterations for each of the solver's tries.

    Returns
    -------
    A `Fit` with `law` and `loglik`, whose `cov` may be "model" or "hessian", "opg", "robust", or
    "hc0" to "hc3".

    Raises
    ------
    ClseBayesError
        If the law has no `logp`, or rules out a value of the data.

    Warns
    -----
    ClseBayesWarning
        As `fit` does, and if the scores vary far more than the law allows.
    """
    if not isinstance(fit, Fit):
        raise OptionError(f"refit takes what cb.fit returns, but it was given {fit!r:.80}.")
    if not (law is None or isinstance(law, Law | str)):
        raise OptionError(f"law must be a name, 'auto' or a Law, but it is {law!r:.80}.")
    check_count("max_iter", max_iter)
    if law == "auto":
        laws = law_choice.candidates(fit)

        def attempt(each: Law) -> Fit:
            own = {parameter.name for parameter in each.parameters}
            others = {parameter.name for other in laws for parameter in other.parameters} - own
            first, held = _without(start, others), _without(fixed, others)
            return refit_quietly(fit, each, first, held, max_iter)

        return warn(law_choice.choose(laws, attempt))
    if law is None and not fit.model.laws:
        raise OptionError(
            f"{fit.model.name} lists no law. Name one, such as law='normal' or law='poisson', or "
            "let the residuals choose with law='auto'."
        )
    return warn(refit_quietly(fit, fit.model.law(law), start, fixed, max_iter))


def _without(values: Any, names: set[str]) -> Any:
    if not hasattr(values, "items"):
        return values
    return {name: value for name, value in values.items() if name not in names}


@np.errstate(all="ignore")
def refit_quietly(fit: Fit, law: Law, start: Any, fixed: Any, max_iter: int) -> Fit:
    """Do the work of `refit` for one law, without warnings."""
    likelihood = _pose_likelihood(fit._problem, law)
    estimator = replace(fit._problem.estimator, max_iter=int(max_iter), nuisance=None)
    likelihood = replace(likelihood, problem=replace(likelihood.problem, estimator=estimator))
    every = (*fit.model.parameters, *law.parameters)
    likelihood = likelihood.fix(match_values(every, fixed, "fixed value"))
    if not likelihood.parameters:
        raise OptionError("Every parameter is fixed, so there is nothing to estimate.")
    free = {each.name for each in likelihood.parameters}
    if "dispersion" in free and findings.fits_exactly(
        fit, np.where(fit._problem.used[0], fit._errors(), 0)
    ):
        raise DataError(
            "The model fits every value exactly, so the likelihood rises without end as the "
            "dispersion falls to 0. Check the data, or give the dispersion if it is known."
        )
    first = _first_point(fit, likelihood, start)

    point, evaluations, searched = first, 0, likelihood.problem.searched
    if searched:
        points, criterion, evaluations = grid_maxima(likelihood, first)
        point = {name: each[[criterion.argmin()]] for name, each in points.items()}
    held = {name: point[name] for name in searched}
    found = maximise(likelihood.fix(held), point, first)
    if start is None and fit.model.start and not (searched or has_even_errors(fit._problem)):
        # An inefficient estimate can lie at the foot of a lower peak of the likelihood.
        with suppress(ClseBayesError):
            other = maximise(likelihood, _first_point(fit, likelihood, "model"), first)
            lead = other.loglik[0] - found.loglik[0]
            if other.status[0] == Status.CONVERGED and (
                lead > 0.01 or (found.status[0] and lead > -0.01)
            ):
                found, other = other, found
            evaluations += int(other.evaluations[0])
    return Fit(
        method="mle",
        evaluations=evaluations + int(found.evaluations[0]),
        _problem=likelihood.problem,
        _parameters=likelihood.parameters,
        _start=first,
        _point={**found.point, **held},
        _status=Status(found.status[0]),
        _influence=inform(likelihood.fix(held), found),
        law=law,
    )


def _pose_likelihood(problem: Problem, law: Law) -> Likelihood:
    """Return the likelihood of one series under `law`, or say why the law cannot describe it."""
    model, terms = problem.model, problem.terms
    if law.logp is None:
        raise OptionError(
            f"The law {law.name!r} has no `logp`, so it has no likelihood. Give it one, or name "
            "another law."
        )
    own = [each.name for each in law.parameters]
    if clash := [name for name in own if name in model.names]:
        raise ModelError(
            f"The model and the law {law.name!r} both have a parameter {clash[0]!r}. Rename one."
        )
    # What an earlier refit held for its own law has no meaning under this one.
    kept = {name: each for name, each in problem.fixed.items() if name in (*model.names, *own)}
    likelihood = Likelihood(replace(problem, fixed=kept), law)
    if "dispersion" in own and problem.estimator.dispersion is not None:
        likelihood = likelihood.fix({"dispersion": problem.estimator.dispersion})
    if law.discrete:
        z = stack(likelihood.response, 1, len(terms))[0]
        wrong = ((z < 0) | (z != np.round(z))) & likelihood.counted[0, :, None]
        if wrong.any():
            term, response = np.argwhere(wrong)[0]
            source = terms.observations.sources[model.response[response]]
            raise DataError(
                f"The law {law.name!r} is for counts, but the response {source!r} is "
                f"{z[term, response]:.15g} at {terms.describe(term)}. Correct the value, or name "
                "a continuous law such as 'normal'."
            )
    return likelihood


def _first_point(fit: Fit, likelihood: Likelihood, start: Any) -> Point:
    """Return the start: the one given, else the fit, else a model's own that the law allows."""
    problem, law = likelihood.problem, likelihood.law
    free = [each.name for each in likelihood.parameters]
    estimate = {name: fit._point[name] for name in problem.free}
    if isinstance(start, str):
        if start != "model":
            raise OptionError(f"start must be values by name or 'model', but it is {start!r}.")
        points = [starts.best_of(problem, starts.candidates(problem, {}, 1))]
        points[0] |= {name: estimate[name] for name in problem.searched}
    else:
        given = match_values((*fit.model.parameters, *law.parameters), start, "starting value")
        points = [estimate | {n: np.full((1, 1), x) for n, x in given.items() if n in free}]
        if not given:
            earlier = {name: fit._start[name] for name in estimate}
            shares = (0.01, 0.1, 0.5, 1.0)
            points += [{n: x + k * (earlier[n] - x) for n, x in estimate.items()} for k in shares]
    try:
        points[0] = law_start(likelihood, points[0])
        for point in points:
            point = law_start(likelihood, point)
            if not _impossible(likelihood, point).any():
                return point
    except ClseBayesError:
        raise
    except KeyError as error:
        raise ModelError(
            f"The law {law.name!r} reads the series and lag {error}, which the model does not."
        ) from None
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(
            f"The law {law.name!r} failed on a trial call: {error}. Its `logp` must take the "
            "response, the parameters and the past, as in `lambda z, p, d: ...`, and use "
            "elementwise NumPy."
        ) from error
    raise _refusal(likelihood, points[0])


def _impossible(likelihood: Likelihood, point: Point) -> Any:
    """Mark the terms at which the law or its score is undefined, or a count comes from nothing."""
    values, scores = likelihood.terms(point, likelihood.names)
    wrong = ~np.isfinite(values + scores.sum(axis=1))
    if likelihood.law.discrete:
        means = stack(likelihood.trace(point).means(), 1, values.shape[1])
        unborn = (means == 0) & (likelihood.problem.response > 0)
        wrong |= unborn.any(axis=2) & likelihood.counted
    return wrong[0]


def _refusal(likelihood: Likelihood, point: Point) -> ClseBayesError:
    terms, model = likelihood.problem.terms, likelihood.problem.model
    wrong = _impossible(likelihood, point)
    term = int(wrong.argmax())
    inputs = ", ".join(
        f"{terms.observations.sources[name]}{f'[-{lag}]' if lag else ''} = {each[0, term]:.15g}"
        for (name, lag), each in list(terms.inputs.items())[:8]
    )
    means = stack(likelihood.trace(point).means(), 1, len(terms))[0, term]
    values = ", ".join(f"{name} = {each[0, 0]:.6g}" for name, each in point.items())
    more = f" and at {counted(wrong.sum() - 1, 'later row')}" if wrong.sum() > 1 else ""
    return DataError(
        f"The law {likelihood.law.name!r} rules out the value at {terms.describe(term)}{more}. "
        f"There {inputs}, and the mean of {model.name} is {', '.join(f'{x:.6g}' for x in means)} "
        f"(with {values}). Check that row, name another law, or give a start at which the law "
        "allows it."
    )
