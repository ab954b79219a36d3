"""The choice among the four log-likelihoods, the fit that matches each, and those under a law."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.bayes.likelihoods.pseudo import pseudo_likelihood
from clsebayes.bayes.likelihoods.summands import LogLikelihood, Part
from clsebayes.errors import OptionError, check_choice
from clsebayes.estimation.criteria.gaussian import Gaussian, under_normal_errors
from clsebayes.estimation.criteria.likelihood import Likelihood
from clsebayes.estimation.estimate import solve_series
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.likelihood import choice, refitting
from clsebayes.estimation.likelihood.density import LogDensity
from clsebayes.estimation.problem import pose
from clsebayes.estimation.solution import Solution
from clsebayes.estimation.specification import Specification
from clsebayes.graph.scope import Past, Values, present
from clsebayes.models.distributions import densities
from clsebayes.models.distributions.laws import Law, general_laws
from clsebayes.models.evaluation import moments
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Trace

LIKELIHOODS = ("clse", "quasi", "gaussian", "exact")

_AS_STATED = Law(
    "normal",
    logp=lambda z, p, d: densities.normal(z - d.mu, d.variance),
    draw=lambda p, d, rng: rng.normal(d.mu, np.sqrt(d.variance)),
)
"""The likelihood of a model that every estimator fits by it, such as a filter."""


@np.errstate(all="ignore")
def build(solution: Solution, name: str, law: Law | str | None) -> LogLikelihood:
    """Return the log-likelihood `name` on the terms of `fit`, or say why there is none."""
    check_choice("likelihood", name, LIKELIHOODS)
    if law is not None and name != "exact":
        raise OptionError(f"A law belongs to likelihood='exact', but the likelihood is {name!r}.")
    require_convergence(solution, "posterior")
    if (solution.problem.gaussian or solution.structure.volatility_in_mean) and name != "exact":
        mode = _matching(solution, "qle")
        built = replace(
            _under_law(name, mode, _AS_STATED),
            spread=lambda: _given_smoothness(
                mode, under_normal_errors(Gaussian(mode.problem).precision(mode.point))
            ),
        )
    elif name in ("clse", "quasi"):
        built = pseudo_likelihood(name, _matching(solution, "clse" if name == "clse" else "qle"))
    else:
        mode = _refit(solution, law if name == "exact" else general_laws(solution.structure)[0])
        assert mode.law is not None
        built = _under_law(name, mode, mode.law)
    if not built.parameters:
        raise OptionError("Every parameter is fixed or searched for, so there is none to sample.")
    return built


def _given_smoothness(solution: Solution, covariance: Array) -> Array:
    penalty, names = solution.problem.penalty, solution.precision.names
    return (covariance - penalty.among(penalty.doubt, names) if penalty else covariance)[0]


def _matching(solution: Solution, method: str) -> Solution:
    """Return the estimate by `method` with the terms, window and fixed values of `fit`."""
    if solution.method == method and solution.second_stage is None:
        return solution
    model, old = solution.model, solution.problem
    estimator = replace(old.estimator, nuisance=None)
    if estimator.method != method:
        # Weights stand in for the variance where the model states none.
        weights = estimator.weights if model.variance is None and estimator.weights else "model"
        chosen = choose_estimator(
            model, method, Specification(weights=weights, dispersion=estimator.dispersion)
        )
        estimator = replace(chosen, window=estimator.window, reads=estimator.reads)
    problem = pose(model, old.terms.observations, estimator)
    problem = problem.fix({name: each for name, each in old.fixed.items() if name in model.names})
    if old.active is not None:
        problem = problem.restrict(old.active)
    found = solve_series(
        problem, {name: solution.values[name] for name in problem.free}, search=False
    )
    require_convergence(found, f"posterior that matches the {method.upper()}")
    return found


def _refit(solution: Solution, law: Law | str | None) -> Solution:
    if not (law is None or isinstance(law, Law | str)):
        raise OptionError(f"law must be a name, 'auto' or a Law, but it is {law!r:.80}.")
    if solution.law is not None and law in (None, solution.law):
        return solution
    if law is None and not solution.model.laws:
        raise OptionError(
            f"{solution.model.name} lists no law, so it has no exact likelihood. Name one, such as "
            "law='normal' or law='poisson', or use likelihood='quasi'."
        )
    if law == "auto":
        return choice.choose(solution, None, None, 500)
    chosen = solution.model.law(law)
    if chosen is solution.law:
        return solution
    return refitting.refit_quietly(solution, chosen, None, None, 500)


def _under_law(name: str, solution: Solution, law: Law) -> LogLikelihood:
    criterion = Likelihood(solution.problem, law)
    factors = {key: np.atleast_2d(factor) for key, factor in criterion.factors.items()}

    def predict(trace: Trace, count: int, rng: Generator) -> Array:
        if law.draw is None:
            raise OptionError(f"The law {law.name!r} has no `draw`, so it cannot predict.")
        counted, d = solution.problem.used.any(axis=2)[0], criterion.past(trace)

        def only(value: Any) -> Any:
            if isinstance(value, list):
                return [only(each) for each in value]
            return np.broadcast_to(value, (count, len(counted)))[:, counted]

        p = {key: only(each) if each.shape[1] > 1 else each for key, each in vars(trace.p).items()}
        drawn = law.draw(Values(p), Past(lambda name, lag: only(d[name][-lag])), rng)
        return moments.stack(present(drawn), count, counted.sum())

    parameters = tuple(each for each in solution.parameters if not each.candidates)
    # Where no maximum was found the posterior may still exist, and the chains begin at the start.
    point = solution.point if solution.converged else solution.start
    return LogLikelihood(
        name,
        solution,
        parameters,
        {each.name: float(point[each.name][0, 0]) for each in parameters},
        (Part(LogDensity(law, tuple(factors)), factors),),
        normalised=True,
        predict=predict,
        spread=lambda: _given_smoothness(solution, solution.precision.covariance("model")),
        notes=(f"No maximum of the {law.name} likelihood was found.",) * (not solution.converged),
    )
