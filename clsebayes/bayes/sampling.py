"""`sample`: from a fit, or a PyMC model, to draws that ArviZ reads."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from clsebayes.bayes import informed
from clsebayes.bayes import tree as grouping
from clsebayes.bayes.calibration import out_of_reach
from clsebayes.bayes.diagnostics import FROM_PRIOR, diagnose
from clsebayes.bayes.levels import gather
from clsebayes.bayes.own import extended
from clsebayes.bayes.own.running import sample_model
from clsebayes.bayes.posterior import Posterior, specify
from clsebayes.bayes.sampler import chains as runner
from clsebayes.bayes.sampler import parameterisation
from clsebayes.diagnostics.optima import other_optima, sentences
from clsebayes.errors import ClseBayesWarning, OptionError, check_choice
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.inference.draws import LABELLED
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
    start: Fit | None = None,
    match: Mapping[str, Any] | None = None,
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
        A fit, whose observations, window and fixed parameters the posterior keeps; a model from
        `to_pymc`; or, with `start`, any `pymc.Model` whose free variables are continuous. A model
        has its likelihood and priors already, and is not changed. A fit with `random` gives the
        hierarchical posterior, with "sd_<name>" and, by group, "effect_<name>".
    start
        For your own model, the fit at which it begins. A free or deterministic variable is matched
        to the parameter of the same name, and the notes say which were.
    match
        By variable, what it is in the fit's terms, where the name does not say: an expression such
        as ``{"log_K": "log(K)", "sigma": "sqrt(dispersion)"}``, a number, a list of these for a
        vector, or None for no match.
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
        Which to add of "prior", "log_prior", "observed_data", "log_likelihood",
        "posterior_predictive" and "prior_predictive", or "all". The default is the first five.
        Past two million values it has no predictions, and only the log-likelihood's total.
    rivals
        Whether to look for other optima, which the chains would not find, and report them. There
        is no such search with `random`.
    cores
        The most chains that run at once. The draws do not depend on it. PyMC's sampler starts
        processes only for work that repays them.
    progress
        Whether to show a bar on standard error, if that is a terminal.

    Returns
    -------
    xarray.DataTree
        Its attributes record the settings, priors and versions, and "notes" to read.

    Warns
    -----
    ClseBayesWarning
        If the chains fail their checks, there is another optimum, or many draws lie beyond the
        reach of the calibration.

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
    posterior: Posterior | None
    if isinstance(fit_or_model, pm.Model):
        origin = extended.origin_of(fit_or_model)
        posterior = origin.posterior if origin else None
        _check_model_options(posterior, likelihood, (calibration, priors, law), start, match)
        run, found, notes = sample_model(fit_or_model, origin, start, match, settings, groups, rng)
        checked = [each.name for each in fit_or_model.free_RVs if each.name in found["posterior"]]
    else:
        if start is not None or match is not None:
            raise OptionError("start and match belong to a pm.Model. A fit starts at its estimate.")
        posterior = specify(fit_or_model, likelihood, calibration, priors, law)
        size = draws * chains * posterior.solution.problem.response.size
        wanted = grouping.choose(groups, grouping.undefined(posterior), size)
        run, found, notes = _sample_posterior(posterior, settings, wanted, rng)
        checked = list(posterior.names)

    found["sample_stats"] = grouping.by_draw(dict(run.statistics))
    hierarchy, derived = posterior and posterior.hierarchy, []
    if posterior and hierarchy:
        derived = [*hierarchy.parts, *hierarchy.effect_names]
        for name in hierarchy.effect_names:
            found["posterior"][name].attrs[LABELLED] = posterior.group_dimension
    levels = posterior.levels if posterior else ()
    tree = xr.DataTree.from_dict({name: gather(x, levels) for name, x in found.items()})
    solution = posterior.likelihood.solution if posterior else solution_of(start)
    searched = rivals and not hierarchy and solution.random is None
    doubts = sentences(other_optima(solution)) if searched else []
    if posterior and posterior.calibration_name and not given_model:
        points = run.parameterisation.values(run.points)
        doubts += out_of_reach(posterior.calibration, posterior.names, points)
    repeated = informed.from_prior(tree, posterior, checked)
    if reason := diagnose(tree, [*checked, *derived]).reason:
        doubts.insert(
            0,
            f"The chains failed their checks: {reason}. Do not rely on this posterior. More draws "
            "may help; if the data say little about a parameter, fix it or give it a prior.",
        )
    said = [
        *doubts,
        *informed.sentences(repeated),
        *(posterior.notes if posterior else ()),
        *notes,
        *run.notes,
    ]
    tree.attrs = _described(posterior, checked) | _attributes(run.settings, said)
    tree.attrs[FROM_PRIOR] = "\n".join(repeated)
    for sentence in doubts:
        warnings.warn(sentence, ClseBayesWarning, stacklevel=2)
    return tree


def _check_model_options(
    posterior: Posterior | None, likelihood: str, others: Iterable[Any], start: Any, match: Any
) -> None:
    own = posterior.likelihood.name if posterior else "quasi"
    if likelihood not in ("quasi", own) or any(each is not None for each in others):
        remedy = "Give them to to_pymc, or pass the fit." if posterior else "Leave them out."
        if isinstance(likelihood, Fit):
            remedy = "Give the fit by name: start=fit."
        raise OptionError(
            f"A model has its likelihood, calibration, priors and law already. {remedy}"
        )
    if posterior is None and start is None:
        raise OptionError(
            "This PyMC model did not come from cb.to_pymc, so it needs a fit to begin at: "
            "cb.sample(model, start=fit)."
        )
    if posterior is not None and match is not None:
        raise OptionError(
            "A model from cb.to_pymc begins at its own fit, so it takes no match. Give an added "
            "variable an initval."
        )


def _sample_posterior(
    posterior: Posterior,
    settings: runner.Settings,
    wanted: grouping.Wanted,
    rng: np.random.Generator,
) -> tuple[runner.Chains, dict[str, xr.Dataset], list[str]]:
    run = runner.run(parameterisation.choose(posterior), settings)
    with np.errstate(all="ignore"):
        sampled = run.parameterisation.values(run.points)
        sandwich = posterior.calibration_name == "sandwich"
        theta = posterior.calibration.after(sampled) if sandwich else sampled
    streams = rng.spawn(3)
    # Densities are those of the draws before any move, so that reweighting by them is right.
    log_prior = cache(lambda: grouping.log_prior(posterior, sampled))
    from_prior = cache(lambda: grouping.draw_priors(posterior, settings.draws, streams[0]))

    def log_likelihood() -> xr.Dataset:
        total = None
        if not posterior.hierarchy:
            # The sampler has worked out the total already, as part of its own density.
            total = run.statistics["lp"] - run.parameterisation.log_slope(run.points)
            total = total - sum(each.to_numpy() for each in log_prior().data_vars.values())
        return grouping.log_likelihood(posterior, sampled, wanted.totals, total)

    makers: dict[str, Callable[[], xr.Dataset]] = {
        "prior": lambda: grouping.by_draw(grouping.by_parameter(posterior, from_prior())),
        "log_prior": log_prior,
        "observed_data": lambda: grouping.observed_data(posterior),
        "log_likelihood": log_likelihood,
        "posterior_predictive": lambda: grouping.posterior_predictive(posterior, theta, streams[1]),
        "prior_predictive": lambda: grouping.prior_predictive(posterior, from_prior(), streams[2]),
    }
    found, notes = grouping.make(makers, wanted)
    return run, {"posterior": grouping.variables(posterior, theta), **found}, notes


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


def _described(posterior: Posterior | None, variables: list[str]) -> dict[str, str]:
    """Return what the posterior is, in text. A list has an item on each line."""
    if posterior is None:
        stated = dict.fromkeys(("likelihood", "law", "priors"), "as in the model")
        return {"model": "a PyMC model", "calibration": "none", **stated}
    law, priors = posterior.likelihood.solution.law, posterior.priors
    members = {each.name: each.members for each in posterior.levels}
    names = [each for name in variables for each in members.get(name, [name])]
    return {
        "model": posterior.solution.model.name,
        "likelihood": posterior.likelihood.name,
        "law": law.name if law else "none",
        "calibration": posterior.calibration_name or "none",
        "priors": "\n".join(
            f"{x} ~ {priors[x].text if x in priors else 'as added'}" for x in names
        ),
    }


def _attributes(settings: runner.Settings, notes: list[str]) -> dict[str, Any]:
    """Return how the result was made, as text and numbers."""
    return {
        "notes": "\n".join(notes),
        "sampler": settings.sampler,
        "seed": settings.seed,
        "tune": int(settings.tune),
        "target_accept": settings.target_accept,
        **_versions(),
    }
