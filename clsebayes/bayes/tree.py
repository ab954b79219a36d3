"""The groups of a DataTree beside the draws: which to make, and those that follow from a fit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from clsebayes.bayes import observations
from clsebayes.bayes.diagnostics import UNDIAGNOSED
from clsebayes.bayes.levels import scatter
from clsebayes.bayes.observations import response_names, term_coords
from clsebayes.bayes.posterior import Posterior
from clsebayes.errors import LimitError, OptionError, check_choice, warn
from clsebayes.estimation.problem import BATCH_VALUES
from clsebayes.graph.nodes import leaves
from clsebayes.graph.record import Recorded
from clsebayes.inference.draws import LABELLED, coordinate
from clsebayes.limits import SIMULATED_VALUES
from clsebayes.models.evaluation.moments import stack
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.smooths import spline_of

SMALL = ("prior", "log_prior", "observed_data")
LARGE = ("log_likelihood", "posterior_predictive", "prior_predictive")
"""These hold a value for each draw and observation."""

_MODEST = 2_000_000


class Limits(NamedTuple):
    """The number of observations, and by group why it is undefined, or why it would be slow."""

    observations: int
    undefined: Mapping[str, str]
    slow: Mapping[str, str] = {}


class Wanted(NamedTuple):
    """The groups to make, those of them that were asked for by name, and notes on the others."""

    groups: tuple[str, ...]
    named: tuple[str, ...]
    notes: tuple[str, ...] = ()


def choose(groups: str | Iterable[str] | None, limits: Sequence[Limits], draws: int) -> Wanted:
    """Return the groups to make for so many `draws` of a posterior whose parts have `limits`.

    "all" and the default leave out those that are undefined, and the default the slow ones too.
    """
    size = draws * sum(part.observations for part in limits)
    undefined = {name: cause for part in limits for name, cause in part.undefined.items()}
    possible = tuple(name for name in SMALL + LARGE if name not in undefined)
    if groups is None:
        slow = {name: cause for part in limits for name, cause in part.slow.items()}
        slow |= dict.fromkeys(LARGE if size > _MODEST else (), f"it would hold {size:,} values")
        usual = [name for name in possible if name != "prior_predictive"]
        notes = (
            f"The group {x!r} is made only if asked for, as by groups='all': {slow[x]}."
            for x in usual
            if x in slow
        )
        return Wanted(tuple(name for name in usual if name not in slow), (), tuple(notes))
    named = () if groups == "all" else (groups,) if isinstance(groups, str) else tuple(groups)
    for name in named:
        check_choice("group", name, ("posterior", "sample_stats", "constant_data", *SMALL, *LARGE))
        if name in undefined:
            raise OptionError(f"There can be no group {name!r}, because {undefined[name]}.")
    chosen = tuple(name for name in possible if groups == "all" or name in named)
    if size > SIMULATED_VALUES and set(chosen) & set(LARGE):
        raise LimitError(
            f"A group with a value for each draw and term would hold {size:,} values, past the "
            f"limit of {SIMULATED_VALUES:,}. Ask for fewer draws, or leave that group out."
        )
    return Wanted(chosen, named)


def make(parts: Sequence[object], wanted: Wanted) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return the `wanted` groups, and a note on each that fails: the chains are worth keeping.

    A part has a method for each group. The first part that has a variable gives it.
    """
    groups: dict[str, xr.Dataset] = {}
    notes = list(wanted.notes)
    for name in wanted.groups:
        try:
            group = xr.merge([getattr(x, name)() for x in parts], join="exact", compat="override")
        except Exception as error:  # a user's distribution may raise anything
            cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
            notes.append(f"The group {name!r} is left out: {cause:.300}.")
            if name in wanted.named or name == "posterior_predictive":
                warn(notes[-1])
        else:
            groups |= {name: group} if group.data_vars else {}
    return groups, notes


def by_draw(values: Mapping[str, Any], coords: Any = None) -> xr.Dataset:
    """Return a Dataset from arrays on (chain, draw), or pairs of further dimensions and arrays."""
    pairs = {name: x if isinstance(x, tuple) else ((), x) for name, x in values.items()}
    chains, draws = next(iter(pairs.values()))[1].shape[:2]
    return xr.Dataset(
        {name: (("chain", "draw", *dims), array) for name, (dims, array) in pairs.items()},
        {"chain": np.arange(chains), "draw": np.arange(draws), **(coords or {})},
    )


def limits_of(posterior: Posterior) -> Limits:
    """Return those of the groups that follow from a fit."""
    law, undefined = posterior.likelihood.solution.law, {}
    if posterior.curves:
        undefined["prior_predictive"] = "the prior of a smooth is improper"
    if not all(prior.proper for prior in posterior.named_priors.values()):
        undefined["prior"] = undefined["prior_predictive"] = "a prior is improper"
    if posterior.hierarchy and posterior.hierarchy.layout.carried:
        undefined["prior_predictive"] = "the groups' effects depend on their observed first values"
    if law is not None and law.draw is None:
        reason = f"the law {law.name!r} has no `draw`"
        undefined["posterior_predictive"] = undefined["prior_predictive"] = reason
    return Limits(posterior.solution.problem.response.size, undefined)


@dataclass(frozen=True, eq=False)
class FitGroups:
    """The groups of a posterior, computed in NumPy from the model's own functions.

    Attributes
    ----------
    sampled
        The parameters and any latent variables, on (chain, draw, dimension). The densities are
        those of these draws, before a calibration moves them, so that reweighting is right.
    model_prior
        Gives the group "prior" of a PyMC model that holds the posterior.
    """

    posterior: Posterior
    sampled: Array
    seed: int
    model_prior: Callable[[], xr.Dataset] | None = None

    def variables(self) -> xr.Dataset:
        """Return the parameters, with a hierarchy's effects by group."""
        values: dict[str, Any] = self._by_name(self._moved)
        if (hierarchy := self.posterior.hierarchy) is None:
            searched = self.sampled[..., len(values) :].transpose(2, 0, 1)
            values |= zip(self.posterior.searched, searched, strict=False)
            return by_draw(values).assign(self._curves())
        dimensions, parts = self.posterior.dimensions, np.split(self._moved, [len(values)], axis=2)
        for name, draws in hierarchy.reported(*parts).items():
            values[name] = (dimensions[name][:1], draws) if name in dimensions else draws
        variables = by_draw(values, {name: coordinate(x) for name, x in dimensions.values()})
        for name, (dimension, _) in dimensions.items():
            variables[name].attrs[LABELLED] = dimension
        return variables.assign(self._curves())

    def _curves(self) -> xr.Dataset:
        """Return by observation each smooth and each state that reads one, unless too large."""
        posterior, likelihood = self.posterior, self.posterior.likelihood
        model, count = likelihood.solution.model, len(likelihood.solution.problem.terms)
        curves = {smooth.label: Recorded.of(spline_of(smooth)) for smooth in model._traits.smooths}
        curves |= {
            x: y
            for x, y in model.states.items()
            if x.isidentifier() and leaves(y.outputs, "spline")
        }
        if not curves or self.sampled[..., 0].size * count > 5 * _MODEST:
            return xr.Dataset()

        def values(rows: Array) -> Array:
            trace = likelihood.trace(posterior.named(rows))
            return stack([*map(trace.call, curves.values())], len(rows), count)[
                :, likelihood.counted
            ]

        drawn, coords = self._batched(self._moved, values), term_coords(posterior)
        named = {name: (tuple(coords), drawn[..., at]) for at, name in enumerate(curves)}
        variables = by_draw(named, coords)
        for each in variables.values():
            each.attrs[UNDIAGNOSED] = "it follows from the coefficients"
        return variables

    def prior(self) -> xr.Dataset:
        """Return one chain of independent draws from the priors."""
        return by_draw(self._by_name(self._from_prior, self.posterior.named_priors))

    def log_prior(self) -> xr.Dataset:
        """Return each parameter's log prior density."""
        priors, values = self.posterior.named_priors, self._by_name(self.sampled)
        return by_draw({name: prior.log_density(values[name]) for name, prior in priors.items()})

    def observed_data(self) -> xr.Dataset:
        """Return the responses as the likelihood describes them."""
        values, likelihood = observations.observed(self.posterior), self.posterior.likelihood
        seen = likelihood.solution.problem.used[0, likelihood.counted]
        values = (values if seen.all() else np.where(seen, values, np.nan))[None, None]
        return self._by_response(values).isel(chain=0, draw=0, drop=True)

    def log_likelihood(self) -> xr.Dataset:
        """Return a log density of each observation. Several responses share one."""
        posterior, rng, coords = self.posterior, self._stream(3), term_coords(self.posterior)
        values = self._batched(
            self.sampled, lambda x: observations.log_densities(posterior, x, rng)
        )
        return by_draw({"_".join(response_names(posterior)): (tuple(coords), values)}, coords)

    def posterior_predictive(self) -> xr.Dataset:
        """Return for each draw of the parameters one of each response, given the observed past."""
        return self._predictions(self._moved, self.posterior.named, self._stream(1))

    def prior_predictive(self) -> xr.Dataset:
        """Return the same for draws from the priors, with new effects for a hierarchy's groups."""
        posterior, hierarchy, rng = self.posterior, self.posterior.hierarchy, self._stream(2)
        if hierarchy is None:
            return self._predictions(self._from_prior, posterior.named, rng)

        def with_effects(rows: Array) -> dict[str, Array]:
            varying = hierarchy.with_new_effects(rows, rng).items()
            return self._by_name(rows[:, None]) | {posterior.names[at]: x for at, x in varying}

        return self._predictions(self._from_prior, with_effects, rng)

    @cached_property
    @np.errstate(all="ignore")
    def _moved(self) -> Array:
        after = self.posterior.calibration.after
        return after(self.sampled) if after.acts else self.sampled

    @cached_property
    def _from_prior(self) -> Array:
        if self.model_prior:
            return scatter(self.model_prior(), self.posterior.levels, self.posterior.names)
        count, rng = self.sampled.shape[1], self._stream(0)
        priors = self.posterior.named_priors.values()
        return np.stack([prior.draw(count, rng) for prior in priors], axis=1)[None]

    def _stream(self, index: int) -> np.random.Generator:
        """Return a group's own generator, so that it does not depend on which others are made."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))

    def _by_name(self, theta: Array, names: Iterable[str] = ()) -> dict[str, Array]:
        listed = enumerate(names or self.posterior.names)
        return {name: theta[..., index].copy() for index, name in listed}

    def _by_response(self, values: Array) -> xr.Dataset:
        coords, names = term_coords(self.posterior), enumerate(response_names(self.posterior))
        return by_draw({name: (tuple(coords), values[..., at]) for at, name in names}, coords)

    def _predictions(
        self, theta: Array, named: Callable[[Array], dict[str, Array]], rng: np.random.Generator
    ) -> xr.Dataset:
        drawn = self._batched(theta, lambda x: observations.predict(self.posterior, named(x), rng))
        return self._by_response(drawn)

    @np.errstate(all="ignore")
    def _batched(self, theta: Array, function: Callable[[Array], Array]) -> Array:
        rows = theta.reshape(-1, theta.shape[-1])
        size = max(1, BATCH_VALUES // (4 * self.posterior.solution.problem.response.size))
        parts = [function(rows[first : first + size]) for first in range(0, len(rows), size)]
        return np.concatenate(parts).reshape(*theta.shape[:2], *parts[0].shape[1:])
