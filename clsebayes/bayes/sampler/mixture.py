"""Sampling a posterior that is a mixture over the candidates of a threshold or a delay.

Its components lie apart, and NUTS would seldom pass between them. But each is nearly normal about
its own estimate. So a mixture of t distributions proposes for an independence Metropolis chain,
which is exact whatever the quality of the proposals.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from clsebayes.bayes.candidates import Candidates
from clsebayes.bayes.diagnostics import examine
from clsebayes.bayes.informed import prior_draws
from clsebayes.bayes.posterior import Posterior
from clsebayes.bayes.sampler.chains import Chains, Settings
from clsebayes.estimation.points import rows_of
from clsebayes.estimation.problem import in_parts
from clsebayes.models.evaluation.terms import Array

_DEGREES = 10
_ROUNDS, _TRIALS = 3, 2000
_MOST_THINNING = 40


class _Proposal(NamedTuple):
    """By candidate: the log of its chance, and the centre and the root of its t distribution."""

    log_chances: Array
    centres: Array
    roots: Array


@np.errstate(all="ignore")
def run(posterior: Posterior, settings: Settings) -> Chains:
    """Return draws of the parameters, with the searched ones last."""
    rng, proposal = np.random.default_rng(settings.seed), _first_proposal(posterior)
    for _ in range(_ROUNDS):
        proposal, efficiency = _improved(posterior, proposal, rng)
    thinning = int(min(np.ceil(3 / efficiency), _MOST_THINNING))
    first = _chains(posterior, proposal, thinning, settings, rng)
    own = np.moveaxis(first.values[..., : len(posterior.names)], 2, 0)
    if settings.draws < 1000 or not any(examine(draws).problem(len(own)) for draws in own):
        return first
    return _chains(posterior, proposal, 5 * max(thinning, 10), settings, rng)


def _chains(
    posterior: Posterior, proposal: _Proposal, thinning: int, settings: Settings, rng: Generator
) -> Chains:
    shape = ((settings.draws + settings.tune // 4) * thinning, settings.chains)
    *_, values, densities, ratios = _propose(posterior, proposal, shape[0] * shape[1], rng)
    ratios, states = ratios.reshape(shape), np.zeros(shape, dtype=int)
    bars, chains = ratios + rng.exponential(size=shape), np.arange(settings.chains)
    for step in range(1, shape[0]):
        states[step] = np.where(
            bars[step] > ratios[states[step - 1], chains], step, states[step - 1]
        )
    moved = (states == np.arange(shape[0])[:, None]).reshape(-1, thinning, settings.chains)
    kept = (states * settings.chains + chains)[thinning - 1 :: thinning][-settings.draws :].T
    statistics = {
        "lp": densities[kept],
        "acceptance_rate": moved.mean(axis=1)[-settings.draws :].T,
        "diverging": np.zeros(kept.shape, dtype=bool),
    }
    note = "The chains are Metropolis's with independent proposals, which pass between candidates."
    return Chains(values[kept], values[kept], statistics, settings, (note,))


def with_searched(posterior: Posterior, theta: Array, rng: Generator) -> Array:
    """Return `theta`, followed on its last axis by a draw of any searched parameters given it."""
    if (candidates := posterior.candidates) is None:
        return theta
    rows = theta.reshape(-1, theta.shape[-1])
    logs = candidates.log_prior + np.column_stack(
        [
            _log_likelihood(posterior, np.hstack([rows, np.tile(values, (len(rows), 1))]))
            for values in candidates.values
        ]
    )
    drawn = candidates.within((logs + rng.gumbel(size=logs.shape)).argmax(axis=1), rng)
    return np.concatenate([theta, drawn.reshape(*theta.shape[:-1], -1)], axis=-1)


@np.errstate(all="ignore")
def _log_likelihood(posterior: Posterior, values: Array) -> Array:
    parts = in_parts(np.arange(len(values)), 4 * posterior.solution.problem.response.size)
    totals = np.concatenate([posterior.pointwise(values[rows]).sum(axis=1) for rows in parts])
    return np.where(np.isnan(totals), -np.inf, totals)


def _log_posterior(posterior: Posterior, u: Array, searched: Array) -> tuple[Array, Array]:
    """Return the parameters, and the log density of u and the searched ones less their prior."""
    theta, coordinates = posterior.coordinates.constrain(u), posterior.coordinates
    values = np.hstack([theta, searched])
    priors = (x.log_density(y) for x, y in zip(posterior.priors.values(), theta.T, strict=True))
    total = sum(priors, _log_likelihood(posterior, values) + coordinates.log_slope(u).sum(axis=1))
    return values, np.where(np.isnan(total), -np.inf, total)


def _first_proposal(posterior: Posterior) -> _Proposal:
    """Return Laplace's approximation at each candidate, with each stated prior taken as normal."""
    candidates, coordinates = posterior.candidates, posterior.coordinates
    assert candidates is not None
    centres, precisions = _normals(posterior, candidates)
    pulls = np.matvec(precisions, centres)
    for at, prior in enumerate(posterior.priors.values()):
        if not prior.vague and (draws := prior_draws(prior)) is not None:
            quartiles = np.quantile(draws, [0.25, 0.5, 0.75])[:, None]
            low, middle, high = coordinates.unconstrain(quartiles)[:, at]
            precisions[:, at, at] += (weight := (1.35 / (high - low)) ** 2)
            pulls[:, at] += weight * middle
    roots = np.linalg.inv(np.linalg.cholesky(precisions)).mT
    centres = np.matvec(roots, np.vecmat(pulls, roots))
    masses = _log_posterior(posterior, centres, candidates.values)[1] + np.linalg.slogdet(roots)[1]
    # Flattened a little, so that no candidate that the approximation slights is starved.
    return _Proposal(special.log_softmax(0.85 * (masses + candidates.log_prior)), centres, roots)


def _normals(posterior: Posterior, candidates: Candidates) -> tuple[Array, Array]:
    """Return each candidate's estimate and its precision, or else those at the fit's own."""
    (centre, root), names, count = posterior.start, posterior.names, len(candidates.values)
    coordinates, criterion = posterior.coordinates, posterior.likelihood.solution.criterion
    theta = np.tile(coordinates.constrain(centre), (count, 1))
    for at, name in enumerate(names):
        theta[:, at] = (
            candidates.estimates[name][:, 0] if name in candidates.estimates else theta[0, at]
        )
    centres = coordinates.unconstrain(theta)
    centres = np.where(np.isfinite(centres), centres, centre)
    covariances = np.tile(root @ root.T, (count, 1, 1))
    for rows in criterion.batches(np.arange(count)):
        point = rows_of(candidates.estimates, rows)
        held = criterion.at_once().fix({name: point[name] for name in candidates.names})
        precision = held.precision(point)
        places = np.array([names.index(name) for name in precision.names])
        slopes = coordinates.slope(centres[rows])[:, places]
        own = precision.covariance("model") / slopes[:, None] / slopes[..., None]
        errors = np.sqrt(own.diagonal(0, 1, 2) / posterior.calibration.power)
        known = ((errors > 0) & ((errors < 1) | (coordinates.free[places] > 0))).all(axis=1)
        covariances[rows[known]] *= np.eye(len(names))
        covariances[np.ix_(rows[known], places, places)] = own[known] / posterior.calibration.power
        centres[rows[~known]] = np.where(coordinates.free, centres[rows[~known]], centre)
    errors = np.sqrt(covariances.diagonal(0, 1, 2))
    units = errors[:, None] * errors[..., None]
    return centres, np.linalg.inv(covariances / units + 1e-10 * np.eye(len(names))) / units


def _propose(
    posterior: Posterior, proposal: _Proposal, count: int, rng: Generator
) -> tuple[Array, Array, Array, Array]:
    """Return standardised draws, the parameters, their log density, and its excess."""
    candidates, size = posterior.candidates, proposal.centres.shape[1]
    assert candidates is not None
    chosen = rng.choice(len(proposal.centres), count, p=np.exp(proposal.log_chances))
    z = rng.standard_normal((count, size)) * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
    u = proposal.centres[chosen]
    for rows in in_parts(np.arange(count), size**2):
        u[rows] += np.matvec(proposal.roots[chosen[rows]], z[rows])
    values, densities = _log_posterior(posterior, u, candidates.within(chosen, rng))
    densities += candidates.log_prior[chosen]
    own = (proposal.log_chances - np.linalg.slogdet(proposal.roots)[1])[chosen]
    own -= (_DEGREES + size) / 2 * np.log1p(np.vecdot(z, z) / _DEGREES)
    return z, values, densities, densities - own


def _improved(posterior: Posterior, proposal: _Proposal, rng: Generator) -> tuple[_Proposal, float]:
    """Return the proposal moved to the moments of its weighted draws, and its former efficiency."""
    z, *_, ratios = _propose(posterior, proposal, _TRIALS, rng)
    weights = special.softmax(ratios)
    effective, size = 1 / (weights @ weights), z.shape[1]
    trust = effective / (effective + 5 * size)
    shift = trust * (weights @ z)
    spread = trust * (weights * (z - shift).T) @ (z - shift) + (1 - trust) * np.eye(size)
    centres, roots = (
        proposal.centres + proposal.roots @ shift,
        proposal.roots @ np.linalg.cholesky(spread),
    )
    return _Proposal(proposal.log_chances, centres, roots), effective / _TRIALS
