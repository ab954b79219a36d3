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
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from clsebayes.bayes.diagnostics import examine
from clsebayes.bayes.graphs.density import POSITION
from clsebayes.bayes.internals import nutpie_chains
from clsebayes.bayes.internals.compiling import CFunction, Evaluate
from clsebayes.bayes.internals.fallback import attempt
from clsebayes.bayes.sampler.parameterisation import Parameterisation, revise
from clsebayes.errors import OptionError, check_choice
from clsebayes.limits import LEAST_SAMPLING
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

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, SAMPLERS)
        for name, least in LEAST_SAMPLING.items():
            value = getattr(self, name)
            whole = isinstance(value, int | np.integer) and value >= least
            if not (whole or (name == "cores" and value is None)):
                raise OptionError(f"{name} must be a whole number from {least} up, not {value!r}.")
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, float) and 0 < accept < 1):
            raise OptionError(f"target_accept must lie between 0 and 1, but it is {accept!r}.")


class Chains(NamedTuple):
    """Draws on (chain, draw, dimension), as u and as the parameters, with latent variables last."""

    points: Array
    values: Array
    statistics: Mapping[str, Array]
    settings: Settings
    notes: tuple[str, ...] = ()


def run(current: Parameterisation, settings: Settings) -> Chains:
    """Sample the parameterisation's density, again with more care if that goes badly."""
    usual = replace(settings, target_accept=settings.target_accept or _USUAL_ACCEPTANCE)
    first = _sample(current, usual)
    diverged = int(first.statistics["diverging"].sum())
    own = np.moveaxis(first.values[..., : current.density.size], 2, 0)
    # No care mends chains that are too short, or the funnel of a user's own long latent series.
    mendable = settings.draws >= 1000 and (current.coordinates or not current.density.latent)
    mixed_badly = (examine(draws).problem(len(own)) for draws in own if mendable)
    if settings.target_accept or not (diverged or any(mixed_badly)):
        return first
    current = revise(current, np.concatenate(first.points)[:, : current.density.size])
    tune = max(settings.tune, min(settings.draws, _CAREFUL_TUNING if current.coordinates else 0))
    careful = replace(first.settings, target_accept=_CAREFUL_ACCEPTANCE, tune=tune)
    trouble = f"had {counted(diverged, 'divergence')}" if diverged else "mixed badly"
    again, which = _sample(current, careful), "second"
    if 0 < again.statistics["diverging"].mean() < _RARE and settings.draws >= 1000:
        again = _sample(current, replace(careful, target_accept=_UTMOST_ACCEPTANCE))
        which = "third"
    note = f"A first run {trouble}, so these draws come from a {which} one with smaller steps."
    return again._replace(notes=(note,))


def _sample(current: Parameterisation, settings: Settings) -> Chains:
    density, centre, root = current[:3]
    compiled, size = density.compiled(centre, root), density.size + density.latent
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    options = {x: getattr(settings, x) for x in ("draws", "tune", "chains", "target_accept")}
    options["cores"] = settings.cores or min(settings.chains, available or 1)
    drawn = None
    if settings.sampler == "nutpie" and isinstance(compiled, CFunction):
        direct = partial(nutpie_chains.sample, compiled, size, current.start, **options)
        direct = partial(direct, seed=settings.seed, progress_bar=False)
        drawn = attempt(direct, "nutpie", "PyMC's own sampler runs")
    if drawn is None:
        settings = replace(settings, sampler="pymc")
        if _seconds(compiled, size, settings) < _WORTH_PROCESSES:
            options["cores"] = 1
        drawn = _by_pymc(current, random_seed=settings.seed, progressbar=False, **options)
    with np.errstate(all="ignore"):
        points = current.points(drawn[0])
        return Chains(points, current.values(points), drawn[1], settings)


def _by_pymc(current: Parameterisation, **options: Any) -> tuple[Array, dict[str, Array]]:
    """Return what `nutpie_chains.sample` does. `options` are those of `pymc.sample`."""
    seeds = np.random.SeedSequence(options["random_seed"]).generate_state(options["chains"])
    with _quietly():
        result = pm.sample(
            model=current.density.model(current.centre, current.root),
            nuts_sampler="pymc",
            init="adapt_diag",
            initvals=[{POSITION: current.start(int(seed))} for seed in seeds],
            compute_convergence_checks=False,
            **options,
        )
    z, statistics = result["posterior"][POSITION].to_numpy(), result["sample_stats"]
    if z.shape[:2] != (options["chains"], options["draws"]):
        raise KeyboardInterrupt  # PyMC swallows it
    return z, {name: statistics[name].to_numpy() for name in nutpie_chains.STATISTICS.values()}


def _seconds(compiled: Evaluate, size: int, settings: Settings) -> float:
    """Return roughly how long PyMC's sampler takes on one core, at eight steps for each draw."""
    began = process_time()
    for _ in range(5):
        compiled(np.zeros(size))
    step = (process_time() - began) / 5 + _PYMC_STEP
    return 8 * step * (settings.draws + settings.tune) * settings.chains


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence PyMC's log, and keep standard output clear."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    finally:
        logger.setLevel(level)
