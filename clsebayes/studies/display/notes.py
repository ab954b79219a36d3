"""The sentences that qualify a study's measures."""

import numpy as np
import xarray as xr

from clsebayes.comparison.methods import FAILED, UNSOUND
from clsebayes.reporting.text import counted
from clsebayes.studies.records import NOT_SIMULATED, PENDING


def alerts(replicates: xr.Dataset) -> list[str]:
    """Return what makes the measures partial or empty."""
    status, reason, estimate, methods = (
        replicates[name].to_numpy() for name in ("status", "reason", "estimate", "method")
    )
    found = []
    if (pending := (status == PENDING).any(axis=1)).any():
        found.append(
            f"The study is unfinished: {pending.sum():,} of {counted(pending.size, 'replicate')} "
            "still to run. Run it again to resume."
        )
    if (lost := status[:, 0] == NOT_SIMULATED).any():
        found.append(
            f"{lost.sum():,} of {counted(lost.size, 'path')} could not be simulated, so the "
            f"measures describe only the others. The first: {reason[:, 0][lost][0]}"
        )
    failed = status == FAILED
    empty = failed.any(axis=2) & np.isnan(estimate).all(axis=(2, 3))
    for at in np.flatnonzero(empty.any(axis=0) & (status.shape[2] > 1)):
        first = reason[empty[:, at], at][failed[empty[:, at], at]][0]
        found.append(
            f"{str(methods[at])!r} failed in every replicate of "
            f"{counted(empty[:, at].sum(), 'scenario')}. The first: {first}"
        )
    return found


def remarks(replicates: xr.Dataset) -> list[str]:
    """Return how many replicates met each kind of trouble, and whether they are measured."""
    found, status, extinct = [], replicates["status"], replicates["extinct"].to_numpy()
    if extinct.any():
        fate = (
            "They were not fitted, so the measures are given survival."
            if replicates.attrs["given_survival"]
            else "Their estimates are in the measures; given_survival leaves them out."
        )
        found.append(f"{extinct.sum():,} of {counted(extinct.size, 'path')} died out. {fate}")
    flagged = replicates["flag"] != ""
    bare = replicates["estimate"].notnull() & replicates["interval"].isnull().any("ci_bound")
    marks = {
        "Failures, which are left out of the measures": status == FAILED,
        "Posteriors whose chains failed their checks, which are in the measures": status == UNSOUND,
        "Flagged estimates, which are in the measures": flagged.any("parameter"),
        "Estimates with no interval, which are left out of the coverage": bare.any("parameter"),
    }
    for text, marked in marks.items():
        counts = marked.sum(["scenario", "replicate"]).to_series()
        if listed := ", ".join(f"{count:,} for {name}" for name, count in counts.items() if count):
            found.append(f"{text}: {listed}.")
    return found
