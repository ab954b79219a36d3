"""A posterior in numbers: likelihood, calibration, priors and where the chains begin."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.bayes import priors as prior_rules
from clsebayes.bayes.calibration import CALIBRATIONS, Calibration, calibrate
from clsebayes.bayes.candidates import Candidates, candidates_of
from clsebayes.bayes.coordinates import Coordinates
from clsebayes.bayes.curves import Curve, curves_of
from clsebayes.bayes.default_priors import defaults
from clsebayes.bayes.hierarchy import building, given
from clsebayes.bayes.hierarchy.effects import Hierarchy
from clsebayes.bayes.levels import RESERVED, Levels, dimension_name, levels_of
from clsebayes.bayes.likelihoods import choice
from clsebayes.bayes.likelihoods.summands import LogLikelihood, combine
from clsebayes.bayes.priors import Prior
from clsebayes.errors import ModelError, OptionError, check_choice
from clsebayes.estimation import findings
from clsebayes.estimation.flags import flags_of
from clsebayes.estimation.points import as_point
from clsebayes.estimation.precision.clusters import CLUSTER
from clsebayes.estimation.solution import Solution
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.inference import bootstrap, default
from clsebayes.models.blocks import spread_name
from clsebayes.models.distributions.laws import Law
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.groupings import spreads_of
from clsebayes.models.parameter import Parameter
from clsebayes.models.refusals import Feature
from clsebayes.reporting.text import listed

_FARTHEST = 1e13
"""In standard errors. This far from a bound, draws fall on a grid of a thirtieth of one."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that `to_pymc` and `sample` need. `solution` is the user's, and `priors` is in order.

    With a `hierarchy`, its parameters follow the likelihood's. A vector of all the parameters is
    then followed by the latent variables. With `candidates`, it is followed by the searched ones.
    """

    solution: Solution
    likelihood: LogLikelihood
    calibration_name: str | None
    calibration: Calibration
    priors: Mapping[str, Prior]
    notes: tuple[str, ...]
    hierarchy: Hierarchy | None = None
    candidates: Candidates | None = None

    @cached_property
    def estimate(self) -> Mapping[str, float]:
        """Each parameter's value at the fit."""
        spreads = {curve.spread: curve.estimate for curve in self.curves if curve.estimate}
        others = self.hierarchy.estimate if self.hierarchy else spreads
        return {**self.likelihood.estimate, **others}

    @cached_property
    def curves(self) -> tuple[Curve, ...]:
        """The smooth terms. The spread of each that is penalised follows the likelihood's names."""
        return curves_of(self.likelihood.solution, self.names)

    @cached_property
    def named_priors(self) -> dict[str, Prior]:
        """`priors`, but for those of the smooths' coefficients, which are the `curves`."""
        hidden = self.solution.model._traits.coefficients
        return {name: prior for name, prior in self.priors.items() if name not in hidden}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters that are sampled."""
        return tuple(self.priors)

    @property
    def searched(self) -> tuple[str, ...]:
        """The parameters that are summed over."""
        return self.candidates.names if self.candidates else ()

    @cached_property
    def levels(self) -> list[Levels]:
        """Those of them that results gather in one variable."""
        return levels_of(self.solution.model, self.names)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper ends of the priors."""
        return np.array([(each.lower, each.upper) for each in self.priors.values()]).T

    @cached_property
    def coordinates(self) -> Coordinates:
        """A log or a logit for each bounded parameter."""
        return Coordinates.within(*self.bounds)

    @cached_property
    @np.errstate(all="ignore")
    def start(self) -> tuple[Array, Array]:
        """The estimate, just inside the bounds, and a root of its covariance, in `coordinates`."""
        estimate = np.array([self.estimate[name] for name in self.names])
        lower, upper = self.bounds
        covariance = self._covariance(estimate)
        errors = np.sqrt(np.diag(covariance))
        margin = np.minimum(0.05 * errors, 0.01 * (upper - lower))
        inside = (estimate - lower > 1e-3 * margin) & (upper - estimate > 1e-3 * margin)
        # A large error may only mean that the likelihood is flat on the side away from the bound.
        inside |= (np.minimum(estimate - lower, upper - estimate) > 0) & ~self._on_bound()
        centre = self.coordinates.unconstrain(
            np.where(inside, estimate, np.clip(estimate, lower + margin, upper - margin))
        )
        spread = errors / self.coordinates.slope(centre)
        spread = np.where(self.coordinates.free, spread, np.minimum(spread, 1.0))
        values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
        return centre, spread[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12))

    @cached_property
    def conditional_errors(self) -> Array:
        """The error of each parameter given the others, in `coordinates`."""
        return 1 / np.linalg.norm(np.linalg.inv(self.start[1]), axis=0)

    def _on_bound(self) -> Array:
        flags = flags_of(self.solution if self.hierarchy else self.likelihood.solution)
        return np.array(["bound" in flags.get(name, "") for name in self.names])

    def _covariance(self, estimate: Array) -> Array:
        """Return H^-1 where it is known, and a tenth of the estimate as the error elsewhere."""
        guess = np.where(estimate == 0, 0.1, 0.1 * np.abs(estimate))
        covariance, solution = np.diag(guess**2), self.likelihood.solution
        if solution.converged:
            spread = self.likelihood.spread()
            known = np.flatnonzero(solution.precision.determined[0] & (np.diag(spread) > 0))
            places = [self.names.index(solution.precision.names[index]) for index in known]
            covariance[np.ix_(places, places)] = spread[np.ix_(known, known)]
        if hierarchy := self.hierarchy:
            errors = np.sqrt(np.diag(covariance))
            errors[hierarchy.layout.first :] = list(hierarchy.errors.values())
            covariance, units = np.diag(errors**2), errors[hierarchy.linear]
            outer = np.outer(units, units)
            precision = hierarchy.precision(hierarchy.spreads) * outer
            precision += np.diag(np.where(np.diag(precision) > 0, 1e-10 * np.diag(precision), 1.0))
            covariance[np.ix_(hierarchy.linear, hierarchy.linear)] = (
                np.linalg.inv(precision) * outer
            )
        return covariance / self.calibration.power

    @cached_property
    def dimensions(self) -> dict[str, tuple[str, pd.Index]]:
        """For each of a hierarchy's effects, what results call its dimension, and the labels."""
        taken = {*self.names, *(name for levels in self.levels for name in levels[:2])}
        return {
            effect: (dimension_name(str(factor.labels.name or "group"), taken), factor.labels)
            for factor in (self.hierarchy.factors if self.hierarchy else ())
            for effect in factor.grouping.effects
        }

    def named(self, theta: Array) -> dict[str, Array]:
        """Return values of shape (replicate, parameter) by name, each (replicate, 1 or term)."""
        named = as_point(theta, (*self.names, *self.searched)[: theta.shape[1]])
        if hierarchy := self.hierarchy:
            parameters, latent = np.split(theta, [len(self.names)], axis=1)
            varying = hierarchy.layout.draw(parameters, latent, hierarchy.known).values
            named |= {self.names[at]: values for at, values in varying.items()}
        return named

    def blocks(self, theta: Array) -> list[Array]:
        """Return the likelihood's blocks where the calibration moves `theta`."""
        moved = self.calibration.before(theta) if self.calibration.before.acts else theta
        return self.likelihood.blocks(self.named(moved))

    def pointwise(self, theta: Array) -> Array:
        """Return the calibrated log-likelihood on (replicate, term), or else its total."""
        return combine(self.blocks(theta), self.calibration.power, self.likelihood.dispersion)


def specify(
    fit: Any, likelihood: str, calibration: str | None, priors: Any, law: Law | str | None
) -> Posterior:
    """Check the arguments that `to_pymc` and `sample` share."""
    solution = solution_of(fit, "A posterior")
    told: list[str] = []
    if calibration == "auto":
        solution, calibration, told = _as_the_fit_does(solution, likelihood)
    spreads = spreads_of(solution.problem.estimator.random)
    if calibration is not None:
        check_choice("calibration", calibration, CALIBRATIONS)
        solution.require(Feature.CALIBRATION)
    if solution.random is None:
        built, hierarchy = choice.build(solution, likelihood, law), None
        scales = [
            Parameter(spread_name(smooth.label), lower=0)
            for smooth in solution.model._traits.smooths
        ]
        stated = prior_rules.check(solution.model, priors, (*built.parameters, *scales))
    else:
        built = given.build(solution, likelihood, law)
        hierarchy = building.build(solution, built)
        others = (*built.parameters, *spreads, *hierarchy.parameters)
        stated = prior_rules.check(solution.model, priors, others)
        stated = {hierarchy.parts.get(name, name): prior for name, prior in stated.items()}
    chosen = defaults(solution, built)
    if hierarchy:
        chosen |= building.priors_of(hierarchy, list(chosen.values()))
    chosen = {name: stated.get(name, prior) for name, prior in chosen.items()}
    calibrated = calibrate(built, calibration)
    candidates = candidates_of(built, stated)
    notes = [*told, *built.notes, *calibrated.notes, *_fixed(built), *_summed(candidates, stated)]
    for whole, own in hierarchy.parts.items() if hierarchy else ():
        rest = (
            "that the groups' first values do not predict"
            if own.startswith("own_")
            else "that is left given the effects named before them"
        )
        notes.append(f"{own!r} is the part of {whole!r} {rest}, and takes its prior.")
    held = [x.name for x in spreads if x.name in solution.problem.fixed]
    notes += [f"{name!r} is fixed at {solution.values[name]:.6g}." for name in held]
    if solution.second_stage is not None:
        notes.append("The nuisance is sampled with the rest. Pass fit.given_nuisance() to hold it.")
    if unused := [name for name in stated if name not in (*chosen, *solution.problem.searched)]:
        notes.append(f"Not sampled, so the prior is not used: {', '.join(map(repr, unused))}.")
    parts = calibration, calibrated, chosen, tuple(notes), hierarchy, candidates
    posterior = Posterior(solution, built, *parts)
    variables = {each: levels.name for levels in posterior.levels for each in levels.members}
    check_names(variables.get(name, name) for name in (*posterior.names, *posterior.searched))
    _check_digits(posterior)
    start = posterior.coordinates.constrain(posterior.start[0])
    for name, value in zip(posterior.names, start, strict=True):
        if name in stated and not np.isfinite(stated[name].log_density(value)):
            raise OptionError(
                f"The prior of {name!r}, {stated[name].text}, has no density at {value:.6g}, where "
                "the chains would begin. Check its parameters."
            )
    return posterior


def _as_the_fit_does(solution: Solution, likelihood: str) -> tuple[Solution, str | None, list[str]]:
    """Return the fit and the calibration that allow for the groups as its intervals do."""
    plan = default.plan_of(solution, None)
    account = [f"{plan.account} So does this posterior; give calibration=None for the plain one."]
    if plan.source.random and plan.source is not solution and likelihood != "clse":
        return plan.source, None, account
    if plan.cov == CLUSTER and solution.allows(Feature.CALIBRATION):
        errors = [solution.standard_errors(cov) for cov in (CLUSTER, "model")]
        if not plan.spanning or (errors[0] > errors[1]).any():
            return solution, CLUSTER, account
    return solution, None, []


def alarms(posterior: Posterior) -> list[str]:
    """Return what is wrong with the fit behind a posterior, and so with the posterior."""
    solution = posterior.solution
    plan, said = default.plan_of(solution, None), findings.doubts(solution)
    if biased := [name for name in plan.kinds if plan.reasons[name] == default.BIASED]:
        said.append(
            f"This posterior is as narrow as Wald's interval, which does not hold for "
            f"{listed([*map(repr, biased)], 4)}, because {default.BIASED}. The fit's own interval "
            "allows for that."
        )
    shifts = np.abs(bootstrap.bias_beside_smooths(solution))
    if shifts.any():
        far = solution.index[shifts > default.OFF_CENTRE * solution.standard_errors("model")]
        if named := [repr(x) for x in far if x not in solution.model._traits.coefficients]:
            said.append(
                f"A smooth biases the coefficient of a lag, so this posterior is off centre for "
                f"{listed(named, 4)}. The fit's own interval allows for that."
            )
    allowed = posterior.calibration_name or (plan.source is solution and plan.cov == "model")
    if not (allowed or plan.spanning):
        said.append(f"{plan.account} This posterior does not allow for that.")
    return said


def check_names(names: Iterable[str]) -> None:
    """Raise an error unless each name can be that of a variable."""
    for name in names:
        if name in RESERVED or "/" in name or name.endswith("__"):
            raise ModelError(f"PyMC and ArviZ cannot call a variable {name!r}. Rename it.")


def _check_digits(posterior: Posterior) -> None:
    """Refuse a bound so remote that the distance from it, which is sampled, cannot hold theta."""
    solution, plain = posterior.likelihood.solution, posterior.coordinates
    errors = dict(zip(solution.names, solution.standard_errors("model"), strict=True))
    for name, bound in zip(posterior.names, plain.offset, strict=True):
        estimate, error = posterior.estimate[name], errors.get(name, np.nan)
        if abs(estimate - bound) > _FARTHEST * error + 100 * abs(estimate) and error > 0:
            raise ModelError(
                f"The bound {bound:g} of {name!r}, or of its prior, is so far from the estimate "
                "that the draws would lose their digits. Give a nearer one, or None for no bound."
            )


def _fixed(likelihood: LogLikelihood) -> Iterator[str]:
    for name in likelihood.solution.held:
        values = likelihood.solution.problem.fixed[name]
        where = f"{values[0, 0]:.6g}" if values.size == 1 else "values that vary in time"
        yield f"{name!r} is fixed at {where}."


def _summed(candidates: Candidates | None, stated: Mapping[str, Prior]) -> Iterator[str]:
    for name in candidates.names if candidates else ():
        prior = f"the prior {stated[name].text}" if name in stated else "a uniform prior"
        yield f"{name!r} is summed over the values that the fit searched, under {prior}."


def default_priors(
    fit: Fit, likelihood: str = "quasi", *, law: Law | str | None = None
) -> dict[str, str]:
    """Return the priors that `sample` and `to_pymc` use if given none.

    Parameters
    ----------
    fit, likelihood, law
        As in `sample`.

    Returns
    -------
    dict
        Each sampled parameter's prior, in text.

    Examples
    --------
    A parameter with two bounds is uniform between them.

    >>> import clsebayes as cb
    >>> model = cb.Model.from_formula("y ~ share", {"share": 0.5}, bounds={"share": (0, 1)})
    >>> cb.default_priors(cb.fit(model, [0.2, 0.4, 0.3, 0.5]))
    {'share': 'Uniform(0, 1)'}
    """
    priors = specify(fit, likelihood, "auto", None, law).named_priors
    return {name: each.text for name, each in priors.items()}
