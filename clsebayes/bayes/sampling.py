"""`sample`: from a fit, or a model made from one, to draws that ArviZ reads."""

import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from clsebayes.bayes import tree as grouping
from clsebayes.bayes.diagnostics import LABELLED, diagnose
from clsebayes.bayes.levels import gather
from clsebayes.bayes.posterior import Posterior, specify
from clsebayes.bayes.sampler import chains as runner
from clsebayes.bayes.sampler import extended, parameterisation
from clsebayes.diagnostics.optima import other_optima, sentences
from clsebayes.errors import ClseBayesWarning, OptionError, check_choice
from clsebayes.fitting.result import Fit
from clsebayes.limits import LEAST_SAMPLING
from clsebayes.models.distributions.laws import Law
from clsebayes.seeds import whole_seed
from clsebayes.version import __version__

_WHITENED_TUNING = 200
_PLAIN_TUNING = 1000


def sample(
    fit_or_model: Fit | pm.Model,
    likelihood: str = "quasi",
    *,
    calibration: str | None = None,
    priors: Mapping[str, Any] | None = None,
    law: Law | str | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    seed: Any = None,
    sampler: str = "nutpie",
    target_accept: float | None = None,
    groups: str | Iterable[str] | None = None,
    rivals: bool = True,
    cores: int | None = None,
    progress: bool = True,
) -> xr.DataTree:
    """Sample the posterior that matches a fit, by NUTS in coordinates whitened at the estimate.

    Posteriors that differ only in their data, calibration or the numbers in their priors share one
    compiled function, so only the first call is slow.

    Parameters
    ----------
    fit_or_model
        A fit, whose observations, window and fixed parameters the posterior keeps; or a model from
        `to_pymc`, which has its likelihood, calibration and priors already. A fit with `random`
        gives the hierarchical posterior, with "sd_<name>" and, by group, "effect_<name>".
    likelihood
        "clse", Normal(g_k, phi lambda_k), whose mode is the CLSE; "quasi", Wedderburn's
        quasi-likelihood, whose mode is the QLE, with an estimated phi integrated out;
        "gaussian", Normal(g_k, phi V_k(theta)); or "exact", the `law`.
    calibration
        "curvature", "magnitude" or "sandwich", to give the posterior the robust (hc3) spread,
        widened where few observations stand behind it; or "cluster", to give it that of the
        fit's ``cov="cluster"``, widened for few groups.
    priors
        Distributions by parameter name, such as ``pm.LogNormal.dist(18, 3)``, which are cut off at
        the parameter's bounds. The others get those of `default_priors`. One for a parameter
        that has levels is given to each level.
    law
        For "exact", as in `refit`. It defaults to that of a refit, or else the model's first.
    draws, tune, chains
        The draws kept and spent on tuning in each chain. Tuning defaults to 200 draws, or to 1,000
        for a model or for PyMC's sampler.
    seed
        A whole number, or anything else that `numpy.random.default_rng` takes.
    sampler
        "nutpie" or "pymc".
    target_accept
        By default 0.8, with a second run at 0.98 if the first diverges or mixes badly.
    groups
        Which to add of "prior", "log_prior", "observed_data", "log_likelihood" and
        "posterior_predictive", or "all". The default is the first three, and the last two
        where they hold at most two million values.
    rivals
        Whether to look for other optima, which the chains would not find, and report them. There
        is no such search with `random`.
    cores
        How many chains run at once. The draws do not depend on it.
    progress
        Whether to show a bar on standard error, if that is a terminal.

    Returns
    -------
    xarray.DataTree
        Its attributes record the settings, priors and versions, and "notes" to read.

    Warns
    -----
    ClseBayesWarning
        If the chains fail their checks, or there is another optimum.

    Examples
    --------
    >>> import clsebayes as cb
    >>> fit = cb.fit(cb.models.GaltonWatson(), [20, 24, 31, 35, 44, 50, 63, 71])
    >>> tree = cb.sample(fit, "exact", seed=1)
    >>> round(float(tree["posterior"]["m"].median()), 1)
    1.2
    """
    given_model = isinstance(fit_or_model, pm.Model)
    if tune is None:
        tune = _PLAIN_TUNING if given_model or sampler == "pymc" else _WHITENED_TUNING
    settings = runner.Settings(
        sampler, draws, tune, chains, cores, whole_seed(seed), target_accept, progress
    )
    _check(settings)
    rng = np.random.default_rng(settings.seed)
    if isinstance(fit_or_model, pm.Model):
        posterior = extended.origin_of(fit_or_model).posterior
        changed = likelihood not in ("quasi", posterior.likelihood.name)
        if changed or any(each is not None for each in (calibration, priors, law)):
            raise OptionError(
                "A model has its likelihood, calibration, priors and law already. Give them to "
                "to_pymc, or pass the fit."
            )
        wanted = grouping.choose(groups, posterior, draws * chains)
        run, found = extended.sample_model(fit_or_model, settings, wanted, rng)
        latent = extended.origin_of(fit_or_model).latent
        checked = [each.name for each in fit_or_model.free_RVs if each is not latent]
    else:
        posterior = specify(fit_or_model, likelihood, calibration, priors, law)
        wanted = grouping.choose(groups, posterior, draws * chains)
        run, found = _sample_posterior(posterior, settings, wanted, rng)
        checked = list(posterior.names)

    found["sample_stats"] = grouping.by_draw(dict(run.statistics))
    hierarchy = posterior.hierarchy
    effects = hierarchy.effect_names if hierarchy else ()
    for name in effects:
        found["posterior"][name].attrs[LABELLED] = posterior.group_dimension
    tree = xr.DataTree.from_dict({name: gather(x, posterior.levels) for name, x in found.items()})
    searched = rivals and not hierarchy
    doubts = sentences(other_optima(posterior.likelihood.solution)) if searched else []
    if reason := diagnose(
        tree, [*checked, *(hierarchy.parts if hierarchy else ()), *effects]
    ).reason:
        doubts.insert(
            0,
            f"The chains failed their checks: {reason}. Do not rely on this posterior. More draws "
            "may help; if the data say little about a parameter, fix it or give it a prior.",
        )
    tree.attrs = _attributes(posterior, run, doubts, checked)
    for sentence in doubts:
        warnings.warn(sentence, ClseBayesWarning, stacklevel=2)
    return tree


def _sample_posterior(
    posterior: Posterior, settings: runner.Settings, wanted: Iterable[str], rng: np.random.Generator
) -> tuple[runner.Chains, dict[str, xr.Dataset]]:
    run = runner.run(parameterisation.choose(posterior), settings)
    with np.errstate(all="ignore"):
        sampled = run.parameterisation.values(run.points)
        sandwich = posterior.calibration_name == "sandwich"
        theta = posterior.calibration.after(sampled) if sandwich else sampled
    streams = rng.spawn(2)
    # Densities are those of the draws before any move, so that reweighting by them is right.
    makers = {
        "prior": lambda: grouping.prior(posterior, settings.draws, streams[0]),
        "log_prior": lambda: grouping.log_prior(posterior, sampled),
        "observed_data": lambda: grouping.observed_data(posterior),
        "log_likelihood": lambda: grouping.log_likelihood(posterior, sampled),
        "posterior_predictive": lambda: grouping.posterior_predictive(posterior, theta, streams[1]),
    }
    found = {"posterior": grouping.variables(posterior, theta)}
    made = {name: make() for name, make in makers.items() if name in wanted}
    return run, found | {name: each for name, each in made.items() if each is not None}


def _check(settings: runner.Settings) -> None:
    check_choice("sampler", settings.sampler, runner.SAMPLERS)
    for name, least in LEAST_SAMPLING.items():
        value = getattr(settings, name)
        whole = isinstance(value, int | np.integer) and value >= least
        if not (whole or (name == "cores" and value is None)):
            raise OptionError(f"{name} must be a whole number from {least} up, not {value!r}.")
    accept = settings.target_accept
    if accept is not None and not (isinstance(accept, float) and 0 < accept < 1):
        raise OptionError(f"target_accept must lie between 0 and 1, but it is {accept!r}.")


@cache
def _versions() -> dict[str, str]:
    packages = ("pymc", "pytensor", "nutpie", "arviz_stats", "numpy")
    return {f"{each}_version": version(each) for each in packages} | {
        "clsebayes_version": __version__
    }


def _attributes(
    posterior: Posterior, run: runner.Chains, doubts: list[str], variables: list[str]
) -> dict[str, Any]:
    """Return what made the result, as text and numbers. A list has an item on each line."""
    law, settings = posterior.likelihood.solution.law, run.settings
    priors = {name: each.text for name, each in posterior.priors.items()}
    return {
        "model": posterior.solution.model.name,
        "likelihood": posterior.likelihood.name,
        "law": law.name if law else "none",
        "calibration": posterior.calibration_name or "none",
        "priors": "\n".join(f"{name} ~ {priors.get(name, 'as added')}" for name in variables),
        "notes": "\n".join([*doubts, *posterior.notes, *run.notes]),
        "sampler": settings.sampler,
        "seed": settings.seed,
        "tune": int(settings.tune),
        "target_accept": settings.target_accept,
        **_versions(),
    }
