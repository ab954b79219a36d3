"""`sample`: from a fit, or a PyMC model, to draws that ArviZ reads."""

from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from clsebayes.bayes import informed
from clsebayes.bayes import tree as grouping
from clsebayes.bayes.calibration import out_of_reach
from clsebayes.bayes.diagnostics import FROM_PRIOR, UNDIAGNOSED, diagnose
from clsebayes.bayes.levels import gather, scatter
from clsebayes.bayes.own import groups as own_groups
from clsebayes.bayes.own import starting
from clsebayes.bayes.posterior import Posterior, alarms, specify
from clsebayes.bayes.pymc_model import origin_of
from clsebayes.bayes.sampler import chains as runner
from clsebayes.bayes.sampler import mixture, parameterisation
from clsebayes.diagnostics.optima import other_optima, sentences
from clsebayes.errors import OptionError, warn
from clsebayes.fitting.result import Fit, solution_of
from clsebayes.inference.draws import MATCHES
from clsebayes.models.distributions.laws import Law
from clsebayes.models.refusals import Feature
from clsebayes.reporting.progress import with_progress
from clsebayes.seeds import whole_seed
from clsebayes.version import __version__

_WHITENED_TUNING = 200
_PLAIN_TUNING = 1000
_OLD_ARVIZ = ["Beside PyMC 5, give ArviZ's own functions arviz.from_datatree(result)."] * (
    pm.__version__.startswith("5.")
)


@with_progress("Sampling")
def sample(
    fit_or_model: Fit | pm.Model,
    likelihood: str = "quasi",
    *,
    start: Fit | None = None,
    match: Mapping[str, Any] | None = None,
    calibration: str | None = "auto",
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

    A threshold or a delay is sampled too, and then the chains are Metropolis's.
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
        "auto" allows for groups that differ as the fit's intervals do, and None for nothing.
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
        The draws kept and spent on tuning in each chain. Tuning defaults to 200 draws, 400 for a
        model, and 1,000 for PyMC's sampler.
    seed
        A whole number, or anything else that `numpy.random.default_rng` takes.
    sampler
        "nutpie" or "pymc".
    target_accept
        By default 0.8, with a second run at 0.98 if the first diverges or mixes badly.
    groups
        Which to add of "prior", "log_prior", "observed_data", "log_likelihood",
        "posterior_predictive" and "prior_predictive", or "all". The default is the first five,
        less any that would hold over two million values or be drawn step by step.
    rivals
        Whether to look for other optima, which the chains would not find, and report them. There
        is no such search with `random`.
    cores
        The most chains that run at once. The draws do not depend on it. PyMC's sampler starts
        processes only for work that repays them.
    progress
        Whether to show a bar after a second, on a terminal or in a notebook.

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
    model = fit_or_model if isinstance(fit_or_model, pm.Model) else None
    if tune is None:
        tune = _PLAIN_TUNING if sampler == "pymc" else _WHITENED_TUNING * (1 + (model is not None))
    seed = whole_seed(seed)
    settings = runner.Settings(sampler, draws, tune, chains, cores, seed, target_accept)
    if model is None:
        if start is not None or match is not None:
            raise OptionError("start and match belong to a pm.Model. A fit starts at its estimate.")
        posterior: Posterior | None = specify(fit_or_model, likelihood, calibration, priors, law)
    else:
        origin = origin_of(model)
        posterior = origin.posterior if origin else None
        stated = None if calibration == "auto" else calibration
        _check_model_options(posterior, likelihood, (stated, priors, law), start, match)
        starting.check_model(model)
    limits = [grouping.limits_of(posterior)] if posterior else []
    limits += [] if model is None else [own_groups.limits_of(model)]
    wanted = grouping.choose(groups, limits, draws * chains)

    doubts: list[str] = []
    notes: list[str] = []
    if model is None:
        assert posterior is not None
        if posterior.candidates:
            run = mixture.run(posterior, settings)
        else:
            run = runner.run(parameterisation.choose(posterior), settings)
        parts: list[Any] = [grouping.FitGroups(posterior, run.values, seed)]
        datasets, checked = {"posterior": parts[0].variables()}, list(posterior.names)
        if posterior.calibration_name:
            doubts = out_of_reach(posterior.calibration, posterior.names, run.values)
    else:
        point, chosen, notes = (
            starting.locate_extended(model, origin, seed)
            if origin
            else starting.locate(model, start, match, seed)
        )
        run = runner.run(chosen, settings)
        parts = [own := own_groups.ModelGroups(model, point, run.values, seed, wanted)]
        datasets, notes = {"posterior": own.variables()}, notes + own.notes
        for name, told in (match or {}).items():
            if isinstance(told, str) and name in datasets["posterior"]:
                datasets["posterior"][name].attrs[MATCHES] = told
        checked = [x.name for x in model.free_RVs if x.name in datasets["posterior"]]
        if constants := own.constant_data():
            datasets["constant_data"] = constants
        if posterior:
            theta = scatter(datasets["posterior"], posterior.levels, posterior.names)
            sampled = np.concatenate([theta, run.values[..., chosen.density.size :]], axis=2)
            sampled = mixture.with_searched(posterior, sampled, np.random.default_rng(seed))
            parts.append(grouping.FitGroups(posterior, sampled, seed, own.prior))
            if posterior.searched or posterior.curves:
                derived = parts[-1].variables().drop_vars(posterior.names)
                datasets["posterior"] = datasets["posterior"].merge(derived, compat="override")

    others, lost = grouping.make(parts, wanted)
    datasets |= {**others, "sample_stats": grouping.by_draw(run.statistics)}
    levels, hierarchy = (posterior.levels, posterior.hierarchy) if posterior else ((), None)
    tree = xr.DataTree.from_dict({name: gather(x, levels) for name, x in datasets.items()})
    for name in posterior.searched if posterior else ():
        tree["posterior"][name].attrs[UNDIAGNOSED] = "it may rightly keep to one value"
    solution = posterior.likelihood.solution if posterior else solution_of(start)
    if rivals and not hierarchy and solution.allows(Feature.OTHER_OPTIMA):
        doubts = [*sentences(other_optima(solution)), *doubts]
    effects = [*hierarchy.parts, *posterior.dimensions] if posterior and hierarchy else []
    if reason := diagnose(tree, [*checked, *effects]).reason:
        doubts.insert(
            0,
            f"The chains failed their checks: {reason}. Do not rely on this posterior. More draws "
            "may help; if the data say little about a parameter, fix it or give it a prior.",
        )
    carried = alarms(posterior) if posterior else []
    repeated = informed.from_prior(tree, posterior, checked)
    said = [
        *doubts,
        *carried,
        *informed.sentences(repeated),
        *(posterior.notes if posterior else ()),
    ]
    tree.attrs = _described(posterior, checked) | {
        "notes": "\n".join([*said, *notes, *lost, *run.notes, *_OLD_ARVIZ]),
        **{x: getattr(run.settings, x) for x in ("sampler", "seed", "tune", "target_accept")},
        **_versions(),
        FROM_PRIOR: "\n".join(repeated),
    }
    for sentence in doubts:
        warn(sentence)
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
    names = [name for name in names if name not in posterior.solution.model._traits.coefficients]
    return {
        "model": posterior.solution.model.name,
        "likelihood": posterior.likelihood.name,
        "law": law.name if law else "none",
        "calibration": posterior.calibration_name or "none",
        "priors": "\n".join(
            f"{x} ~ {priors[x].text if x in priors else 'as added'}" for x in names
        ),
    }
