"""Posteriors that were made elsewhere, matched to a comparison by the names of its parameters."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from clsebayes.bayes.diagnostics import diagnose
from clsebayes.comparison.methods import ABSENT, Method, method_named
from clsebayes.comparison.outcome import Outcome, of_posterior
from clsebayes.comparison.settings import Settings
from clsebayes.comparison.verdict.findings import quoted
from clsebayes.errors import DataError, OptionError, check_choice
from clsebayes.inference.draws import draws_of, posterior_of, with_fit_names

_MOST_CHECKED = 200
"""The elements of a variable that is no parameter, past which its mixing is not checked."""


def check_label(label: object, taken: bool, others: str) -> None:
    """Refuse a label that is `taken`, or under which a saved comparison could keep no posterior."""
    plain = isinstance(label, str) and label.isprintable() and "" != label == label.strip(" .")
    if taken or not plain or "/" in str(label):
        raise OptionError(
            f"{label!r:.80} cannot label a method. Give text that names {others}, with no '/' in "
            "it, and no blank or dot at its ends."
        )


def read_external(
    external: Any, vouch: Any, settings: Settings
) -> tuple[dict[Method, Outcome], list[Method]]:
    """Return the outcome of each posterior in `external`, and those that the user vouches for."""
    external = {} if external is None else external
    if not isinstance(external, Mapping) or hasattr(external, "groups"):
        raise OptionError("Give each external posterior a label, as in external={'mine': tree}.")
    outcomes = {}
    for label, given in external.items():
        check_label(label, not method_named(label).external, "none of our methods")
        outcomes[method_named(label)] = _outcome(label, _as_tree(given), settings)
    if isinstance(vouch, bool):
        vouch = list(external) * vouch
    labels = [vouch] if isinstance(vouch, str) else list(vouch or ())
    for label in labels:
        check_choice("external posterior", label, external)
    return outcomes, [method_named(label) for label in labels]


def _as_tree(given: Any) -> xr.DataTree:
    """Return a copy in memory whose vectors' elements are called by their coordinates."""
    if isinstance(given, str | os.PathLike):
        try:
            with xr.open_datatree(os.path.expanduser(given), engine="h5netcdf") as opened:
                given = opened.load()
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot read {given} as a NetCDF posterior: {error!s:.200}") from None
    groups = {}
    if isinstance(given, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in given.children.items()}
    elif isinstance(given, Mapping) and hasattr(given, "groups"):
        groups = {name: given[name] for name in given}
    posterior = with_fit_names(posterior_of(given))
    kept = {name: x for name, x in groups.items() if not name.startswith("warmup")}
    attrs = xr.Dataset(attrs=dict(getattr(given, "attrs", {})))
    return xr.DataTree.from_dict({"/": attrs, **kept, "posterior": posterior})


def _outcome(label: str, tree: xr.DataTree, settings: Settings) -> Outcome:
    draws = draws_of(tree)
    matched = [name for name in settings.names if name in draws]
    if not matched:
        raise OptionError(
            f"The posterior {label!r} has none of the parameters {quoted(settings.names)}, but "
            f"{quoted(draws)}. Rename its variables, or add them as pm.Deterministic."
        )
    if lost := [name for name in matched if not np.isfinite(draws[name]).all()]:
        raise DataError(f"The posterior {label!r} has draws of {lost[0]!r} that are no numbers.")
    posterior = tree["posterior"].to_dataset()
    most = _MOST_CHECKED * posterior.sizes["chain"] * posterior.sizes["draw"]
    others = draws_of(tree, [str(name) for name, x in posterior.items() if x.size <= most])
    # A deterministic may be constant, or take so few values that it has no tails.
    varied = [x for x, y in others.items() if np.isfinite(y).all() and len(np.unique(y)) > 20]
    health = diagnose(tree, [*matched, *varied])
    reason = health.reason and f"The chains failed their checks: {health.reason}."
    notes = ["It was made elsewhere, so its data, likelihood and priors were not checked."]
    if absent := [name for name in settings.names if name not in matched]:
        notes.append(f"It has no variable for {quoted(absent)}.")
    if "sample_stats" not in tree.children or "diverging" not in tree["sample_stats"]:
        notes.append("It has no record of divergences.")
    outcome = of_posterior(tree, matched, health, settings.prob, settings.ci_kind)
    return replace(outcome.over(settings.names, ABSENT), reason=reason, notes=tuple(notes))
