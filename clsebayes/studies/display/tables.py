"""A study's measures and problems in words and tables, for reading and for LaTeX."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from clsebayes.comparison.methods import FAILED, OK, UNSOUND
from clsebayes.errors import check_choice
from clsebayes.reporting.text import counted
from clsebayes.studies.measures import COUNTS, DIMS, MEASURES
from clsebayes.studies.records import EXTINCT, NOT_SIMULATED, PENDING

SHOWN = ("usable", "bias", "empirical_se", "model_se", "coverage", "median_width")
TITLES = {
    "empirical_se": "empirical SE",
    "model_se": "model SE",
    "mse": "MSE",
    "rmse": "RMSE",
    "relative_bias": "relative bias, %",
    "rejection": "rejection rate",
    "relative_error": "error of SE, %",
    "precision_gain": "precision gain, %",
    "bias_eliminated_coverage": "bias-eliminated coverage",
    "width": "mean width",
    "ess_bulk": "bulk ESS",
    "rank_p_value": "p-value of ranks",
}

_NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?<!,)(\.\d+)?(e[-+]?\d+)?")


def title(name: str) -> str:
    """Return a measure's name in words."""
    return TITLES.get(name, name.replace("_", " "))


def long(measures: xr.Dataset) -> pd.DataFrame:
    """Return a row for each scenario, method and parameter that the method estimates."""
    frame = measures.to_dataframe(list(DIMS)).reset_index()
    frame = frame[frame.pop("estimated")].reset_index(drop=True)
    settings = [name for name, values in measures.coords.items() if values.dims == ("scenario",)]
    first = ["scenario", "label", *settings, "method", "parameter", "truth", *COUNTS]
    return frame[list(dict.fromkeys([*first, *frame]))]


def with_error(value: float, error: float) -> str:
    """Return "value (error)", rounded to two digits of the error."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value)
    if not (np.isfinite(error) and error > 1e-12 * abs(value)):
        return f"{value:.4g}" + (" (0)" if np.isfinite(error) else "")
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    power = int(np.floor(np.log10(max(abs(value), error))))
    if -5 < power < 6:
        digits = max(-last, 0)
        return f"{round(value, digits) + 0.0:.{digits}f} ({error:.{digits}f})"
    digits, unit = power - last, 10.0**power
    return f"{value / unit:.{digits}f}e{power} ({error / unit:.{digits}f}e{power})"


def chosen(names: Sequence[str]) -> Sequence[str]:
    """Return one name or several as a list, if each is that of a measure or a count."""
    names = [names] if isinstance(names, str) else names
    for name in names:
        check_choice("measure", name, (*MEASURES, *COUNTS, "truth", "rank_p_value"))
    return names


def readable(measures: xr.Dataset, names: Sequence[str]) -> pd.DataFrame:
    """Return measures as text, with their Monte Carlo errors in brackets."""
    names, frame = chosen(names), long(measures)
    frame["place"] = pd.Index(measures["parameter"].to_numpy()).get_indexer(frame["parameter"])
    frame = frame.sort_values(["scenario", "place"], kind="stable")
    cells = {
        title(name): [f"{count:,}" for count in frame[name]]
        if name in COUNTS
        else list(map(with_error, frame[name], frame.get(f"{name}_mcse", frame[name] * np.nan)))
        for name in names
    }
    levels = frame[["label", "parameter", "method"]].rename(columns={"label": "scenario"})
    index = pd.MultiIndex.from_frame(levels)
    return pd.DataFrame(cells, index if measures.sizes["scenario"] > 1 else index.droplevel(0))


def problems(replicates: xr.Dataset) -> pd.DataFrame:
    """Count what went wrong by scenario, method and reason, with the first replicate of each."""
    rows: list[tuple[Any, ...]] = []
    numbers, labels, status, reason, flag, extinct = (
        replicates[name].to_numpy()
        for name in ("replicate", "label", "status", "reason", "flag", "extinct")
    )
    fate = "was not fitted" if replicates.attrs["given_survival"] else "was fitted like the others"

    def count(scenario: int, method: str, marked: Any, kinds: Any, texts: Any) -> None:
        """Reasons that differ only in their numbers are one, and the first stands for all."""
        kinds, texts = (np.broadcast_to(np.array(x, object), marked.shape) for x in (kinds, texts))
        alike: dict[tuple[str, str], list[int]] = {}
        for at in np.flatnonzero(marked).tolist():
            alike.setdefault((kinds[at], _NUMBER.sub("#", texts[at])), []).append(at)
        for at, *rest in sorted(alike.values(), key=len, reverse=True):
            where = scenario, labels[scenario], method
            rows.append((*where, kinds[at], 1 + len(rest), numbers[at], texts[at]))

    for scenario in range(len(labels)):
        count(scenario, "all", extinct[scenario], EXTINCT, f"The path died out, and {fate}.")
        for at, method in enumerate(replicates["method"].to_numpy().tolist()):
            kinds = status[scenario, at]
            count(scenario, method, (kinds != OK) & (kinds != EXTINCT), kinds, reason[scenario, at])
            for name, flags in zip(replicates["parameter"].values, flag[scenario, at], strict=True):
                for text in sorted(set(flags) - {""}):
                    count(scenario, method, flags == text, "flagged", f"{name}: {text}")
    columns = ["scenario", "label", "method", "problem", "count", "first_replicate", "reason"]
    return pd.DataFrame(rows, columns=columns)


def alerts(replicates: xr.Dataset) -> list[str]:
    """Return what makes the measures partial or empty."""
    status, reason = replicates["status"].to_numpy(), replicates["reason"].to_numpy()
    sentences = []
    if (pending := (status == PENDING).any(axis=1)).any():
        left = f"{pending.sum():,} of {counted(pending.size, 'replicate')}"
        sentences.append(f"The study is unfinished: {left} still to run. Run it again to resume.")
    if (lost := status[:, 0] == NOT_SIMULATED).any():
        sentences.append(
            f"{lost.sum():,} of {counted(lost.size, 'path')} could not be simulated, so the "
            f"measures describe only the others. The first: {reason[:, 0][lost][0]}"
        )
    failed = status == FAILED
    empty = failed.any(axis=2) & np.isnan(replicates["estimate"].to_numpy()).all(axis=(2, 3))
    for at in np.flatnonzero(empty.any(axis=0) & (status.shape[2] > 1)):
        first = reason[empty[:, at], at][failed[empty[:, at], at]][0]
        sentences.append(
            f"{replicates['method'][at].item()!r} failed in every replicate of "
            f"{counted(empty[:, at].sum(), 'scenario')}. The first: {first}"
        )
    return sentences


def remarks(replicates: xr.Dataset) -> list[str]:
    """Return how many replicates met each kind of trouble, and whether they are measured."""
    sentences, status, extinct = [], replicates["status"], replicates["extinct"].to_numpy()
    if extinct.any():
        fate = (
            "They were not fitted, so the measures are given survival."
            if replicates.attrs["given_survival"]
            else "Their estimates are in the measures; given_survival leaves them out."
        )
        sentences.append(f"{extinct.sum():,} of {counted(extinct.size, 'path')} died out. {fate}")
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
            sentences.append(f"{text}: {listed}.")
    return sentences
