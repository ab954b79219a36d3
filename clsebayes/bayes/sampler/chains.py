"""Running NUTS on a whitened density, by nutpie or by PyMC."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from functools import partial
from time import process_time
from typing import NamedTuple

import numpy as np
import pymc as pm

from clsebayes.bayes.diagnostics import examine
from clsebayes.bayes.graphs.density import POSITION
from clsebayes.bayes.internals import nutpie_chains
from clsebayes.bayes.internals.compiling import CFunction, Evaluate
from clsebayes.bayes.internals.fallback import attempt
from clsebayes.bayes.sampler.parameterisation import Parameterisation, revise
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.text import counted

SAMPLERS = ("nutpie", "pymc")

_USUAL_ACCEPTANCE = 0.8
_CAREFUL_ACCEPTANCE = 0.98
_UTMOST_ACCEPTANCE = 0.998
_CAREFUL_TUNING = 1000
_RARE = 0.005
"""The share of divergences under which still smaller steps are likely to end them."""
_PYMC_STEP = 5e-5
_WORTH_PROCESSES = 30.0
"""In seconds. A new process that imports PyMC takes five or more."""


@dataclass(frozen=True)
class Settings:
    """The options of `sample` that concern the sampler. None as `target_accept` allows a retry."""

    sampler: str
    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int
    target_accept: float | None
    progress: bool


class Chains(NamedTuple):
    """Draws of u and any latent variables on (chain, draw, dimension), and how they were made."""

    parameterisation: Parameterisation
    points: Array
    statistics: Mapping[str, Array]
    settings: Settings
    notes: tuple[str, ...] = ()


def run(current: Parameterisation, settings: Settings) -> Chains:
    """Sample the parameterisation's density, again with more care if that goes badly."""
    usual = replace(settings, target_accept=settings.target_accept or _USUAL_ACCEPTANCE)
    first = _sample(current, usual)
    diverged = int(first.statistics["diverging"].sum())
    # Short chains fail the checks by their length alone, which no care can mend.
    if settings.target_accept or not (diverged or (settings.draws >= 1000 and _mixed_badly(first))):
        return first
    current = revise(current, np.concatenate(first.points)[:, : current.density.size])
    tune = max(settings.tune, min(settings.draws, _CAREFUL_TUNING))
    careful = replace(first.settings, target_accept=_CAREFUL_ACCEPTANCE, tune=tune)
    trouble = f"had {counted(diverged, 'divergence')}" if diverged else "mixed badly"
    again, which = _sample(current, careful), "second"
    if 0 < again.statistics["diverging"].mean() < _RARE and settings.draws >= 1000:
        again = _sample(current, replace(careful, target_accept=_UTMOST_ACCEPTANCE))
        which = "third"
    note = f"A first run {trouble}, so these draws come from a {which} one with smaller steps."
    return again._replace(notes=(note,))


def _mixed_badly(chains: Chains) -> bool:
    own = chains.points[..., : chains.parameterisation.density.size]
    return any(examine(each).problem for each in np.moveaxis(own, 2, 0))


def _sample(current: Parameterisation, settings: Settings) -> Chains:
    density, centre, root = current[:3]
    compiled = density.compiled(centre, root)
    start, size = current.start, density.size + density.latent
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    options = {
        "draws": settings.draws,
        "tune": settings.tune,
        "chains": settings.chains,
        "cores": settings.cores or min(settings.chains, available or 1),
        "target_accept": settings.target_accept,
    }
    shown = settings.progress and sys.stderr.isatty()
    found = None
    if settings.sampler == "nutpie" and isinstance(compiled, CFunction):
        direct = partial(nutpie_chains.sample, compiled, size, start, **options)
        direct = partial(direct, seed=settings.seed, progress_bar=shown)
        found = attempt(direct, "nutpie", "PyMC's own sampler runs")
    if found is not None:
        z, statistics = found
    else:
        settings = replace(settings, sampler="pymc")
        if _seconds(compiled, size, settings) < _WORTH_PROCESSES:
            options["cores"] = 1
        seeds = np.random.SeedSequence(settings.seed).generate_state(settings.chains)
        with _quietly():
            result = pm.sample(
                model=density.model(centre, root),
                nuts_sampler="pymc",
                init="adapt_diag",
                initvals=[{POSITION: start(int(each))} for each in seeds],
                random_seed=settings.seed,
                progressbar=shown,
                compute_convergence_checks=False,
                **options,
            )
        z, kept = result["posterior"][POSITION].to_numpy(), result["sample_stats"]
        statistics = {each: kept[each].to_numpy() for each in nutpie_chains.STATISTICS.values()}
        if z.shape[:2] != (settings.chains, settings.draws):
            raise KeyboardInterrupt  # PyMC swallows it
    return Chains(current, current.points(z), statistics, settings)


def _seconds(compiled: Evaluate, size: int, settings: Settings) -> float:
    """Return roughly how long PyMC's sampler takes on one core, at eight steps for each draw."""
    began = process_time()
    for _ in range(5):
        compiled(np.zeros(size))
    step = (process_time() - began) / 5 + _PYMC_STEP
    return 8 * step * (settings.draws + settings.tune) * settings.chains


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence PyMC's log, and send its progress bar to standard error."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    finally:
        logger.setLevel(level)
