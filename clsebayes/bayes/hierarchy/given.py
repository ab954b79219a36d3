"""The likelihood of a fit with random effects, given those effects."""

from dataclasses import replace

import numpy as np

from clsebayes.bayes.likelihoods import choice
from clsebayes.bayes.likelihoods.pseudo import pseudo_likelihood
from clsebayes.bayes.likelihoods.summands import LogLikelihood
from clsebayes.errors import OptionError
from clsebayes.estimation import equations, whitening
from clsebayes.estimation.criteria.two_stage import criterion_of
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.precision.influence import expand
from clsebayes.estimation.solution import Solution
from clsebayes.models import blocks, varying
from clsebayes.models.distributions.laws import Law


@np.errstate(all="ignore")
def build(solution: Solution, name: str, law: Law | str | None) -> LogLikelihood:
    """Return the log-likelihood `name`, in which a varying parameter has a value for each row."""
    require_convergence(solution, "posterior")
    random = solution.random
    assert random is not None
    leverage = random.leverage.reshape(solution.problem.response.shape)
    mode, notes = _given_effects(
        solution, name, solution.law if law is None and name == "exact" else law
    )
    if mode.law is None:
        likelihood = pseudo_likelihood(name, mode, leverage)
    else:
        likelihood = replace(choice.build(mode, "exact", None), name=name, notes=notes)
    if name == "clse":
        _check_weights(mode)
        likelihood = replace(likelihood, notes=())
    estimate = dict(likelihood.estimate)
    if likelihood.normalised and "dispersion" in estimate.keys() - {*solution.model.names}:
        estimate["dispersion"] /= 1 - leverage.sum() / solution.problem.used.sum()
    known = solution.values if mode.law and mode.law == solution.law else solution.model.names
    estimate |= {key: solution.values[key] for key in estimate if key in known}
    return replace(likelihood, estimate=estimate)


def _given_effects(
    solution: Solution, name: str, law: Law | str | None
) -> tuple[Solution, tuple[str, ...]]:
    """Return the user's own model, with each varying parameter at its value in each observation.

    What else the likelihood `name` needs, such as a distribution's own parameters, is estimated
    with the effects taken as known. The notes are those of that step.
    """
    random = solution.random
    assert random is not None
    plain, members = random.problem.model, random.design.members
    fixed = {key: x for key, x in solution.problem.fixed.items() if key not in random.spread_names}
    problem = replace(solution.problem.using(random=()), fixed=fixed)
    criterion = criterion_of(problem)
    own = {x.name for x in solution.law.parameters} if solution.law else set()
    point = {key: x for key, x in solution.point.items() if key not in (*random.spread_names, *own)}
    if problem.variance_names and problem.estimator.dispersion is None:
        point[equations.SCALE] = np.full((1, 1), solution.dispersion)
    known = replace(
        solution,
        method=criterion.method,
        criterion=criterion,
        problem=problem,
        parameters=criterion.parameters,
        point=point,
        precision=expand(problem, point),
        law=None,
        random=None,
    )
    laws = dict(zip(solution.model.laws, plain.laws, strict=True))
    if isinstance(law, Law):
        given, law = law, varying.with_effects(replace(plain, laws=(law,)), members).laws[0]
        laws[law] = given
    first = choice.build(known, name, law)
    mode = first.solution
    point = {**(mode.point if mode.converged else mode.start), **known.point}
    by_row = random.design.incidence.by_row(random.modes)[:: problem.response.shape[2]]
    for listed, effects in zip(members.values(), by_row.T, strict=True):
        point |= {x.name: blocks.shifted(x, point[x.name], effects) for x in listed}
    problem = replace(mode.problem, model=plain, terms=random.problem.terms)
    law = mode.law and laws.get(mode.law, mode.law)
    return replace(mode, problem=problem, point=point, law=law, status=known.status), first.notes


def _check_weights(solution: Solution) -> None:
    problem = solution.problem
    block = equations.mean_block(problem, solution.point, problem.mean_names)
    variance = whitening.diagonal_of(equations.stated_variance(problem, block.trace, 1))
    ratio = (variance * whitening.diagonal_of(block.whitener) ** 2)[problem.used]
    if not np.allclose(ratio, ratio.mean(), atol=0):
        raise OptionError(
            "Random effects are told from the noise by its stated variance, and the CLSE's weights "
            "are not 1 / variance. Use likelihood='quasi'."
        )
