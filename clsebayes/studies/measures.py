"""Performance measures, each with its Monte Carlo error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from clsebayes.comparison.methods import FAILED, OK, UNSOUND
from clsebayes.models.evaluation.terms import Array
from clsebayes.studies.records import NOT_SIMULATED, PENDING, RANK_DRAWS

Measure = tuple[float, float]
"""A value and its Monte Carlo error."""

MEASURES = (
    *("bias", "empirical_se", "mse", "rmse", "model_se", "relative_error", "precision_gain"),
    *("coverage", "bias_eliminated_coverage", "coverage_of_all", "miss_below", "miss_above"),
    *("width", "median_width", "interval_score", "failure_rate", "relative_bias", "rejection"),
    *("seconds", "evaluations", "ess_bulk"),
)
TROUBLES = ("failed", "unsound", "flagged", "extinct", "not_simulated")
COUNTS = ("replicates", "usable", "intervals", *TROUBLES)
DIMS = ("scenario", "method", "parameter")

_NONE = (np.nan, np.nan)


def mean(values: Array) -> Measure:
    """Return the mean, with the error sd / sqrt(R)."""
    if len(values) < 2:
        return (values[0], np.nan) if len(values) else _NONE
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def share(events: NDArray[np.bool_]) -> Measure:
    """Return a proportion c, with the error sqrt(c (1 - c) / R).

    A share of 0 or 1 is not exact, so its error takes c as (R c + 1) / (R + 2).
    """
    if not (count := len(events)):
        return _NONE
    rate = events.mean()
    inner = rate if 0 < rate < 1 else 1 / (count + 2)
    return rate, np.sqrt(inner * (1 - inner) / count)


def median(values: Array) -> Measure:
    """Return the median. Its error is from the quantiles at 1/2 -+ 1 / sqrt(R), two errors away."""
    if len(values) < 4:
        return (np.median(values), np.nan) if len(values) else _NONE
    reach = 1 / np.sqrt(len(values))
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="inverted_cdf")
    return np.median(values), (high - low) / 4


def _root(measure: Measure) -> Measure:
    root = np.sqrt(measure[0])
    return root, measure[1] / (2 * root) if root else measure[1]


def of_standard_errors(errors: Array, reported: Array) -> dict[str, Measure]:
    """Return M = sqrt(mean(s^2)), and 100 (M / E - 1) with E from the same replicates."""
    model, error = _root(mean(reported**2))
    if len(errors) < 2:
        return {"model_se": (model, error)}
    ratio = model / errors.std(ddof=1)
    spread = np.sqrt((error / model) ** 2 + 1 / (2 * (len(errors) - 1)))
    return {"model_se": (model, error), "relative_error": (100 * (ratio - 1), 100 * ratio * spread)}


def precision_gain(errors: Array, reference: Array) -> Measure:
    """Return 100 ((E_ref / E)^2 - 1), on the replicates in which both methods gave an estimate."""
    both = np.isfinite(errors) & np.isfinite(reference)
    if both.sum() < 2:
        return _NONE
    (own, joint), (_, other) = np.cov(errors[both], reference[both])
    unexplained = np.maximum(1 - (joint / own) * (joint / other), 0.0)
    return 100 * (other / own - 1), 200 * other / own * np.sqrt(unexplained / (both.sum() - 1))


def of_intervals(
    lower: Array, upper: Array, truth: Array, bias: float, prob: float
) -> dict[str, Measure]:
    """Return the coverage, the misses and the interval score, width + 2 miss / (1 - prob)."""
    known = np.isfinite(truth)
    widths = {"width": mean(upper - lower), "median_width": median(upper - lower)}
    lower, upper, truth = lower[known], upper[known], truth[known]
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return widths | {
        "coverage": share((lower <= truth) & (truth <= upper)),
        "bias_eliminated_coverage": share((lower <= truth + bias) & (truth + bias <= upper)),
        "miss_below": share(upper < truth),
        "miss_above": share(lower > truth),
        "interval_score": mean(upper - lower + 2 * miss / (1 - prob)),
    }


def rank_counts(ranks: Array) -> NDArray[np.int64]:
    """Count ranks in 20, 10, 5 or 2 equal bins: the most in which five or more are expected."""
    bins = next((count for count in (20, 10, 5) if len(ranks) >= 5 * count), 2)
    return np.bincount(ranks.astype(int) * bins // (RANK_DRAWS + 1), minlength=bins)


def rank_p_value(ranks: Array) -> float:
    """Return the p-value of Pearson's test that the ranks are uniform."""
    if len(ranks) < 10:
        return np.nan
    counts = rank_counts(ranks)
    return float(special.chdtrc(len(counts) - 1, len(counts) * counts.var() / counts.mean()))


def _cell(cell: Mapping[str, Any], reference: Array, prob: float, null: float) -> dict[str, Any]:
    """Return the measures of one scenario, method and parameter, from arrays by replicate."""
    status, estimate, truth = cell["status"], cell["estimate"], cell["truth"]
    lower, upper = cell["interval"].T
    tried = (status == OK) | (status == UNSOUND) | (status == FAILED)
    usable = np.isfinite(estimate)
    bounded = usable & ~np.isnan(lower) & ~np.isnan(upper)
    # Where no true value exists, the spread of the estimates still does.
    stated = np.isfinite(truth).any()
    errors = estimate - truth if stated else estimate
    scored = np.isfinite(errors)
    count, error = scored.sum(), errors[scored]
    spread = error.std(ddof=1) if count > 1 else np.nan
    measured = {"empirical_se": (spread, spread / np.sqrt(2 * (count - 1)))}
    if stated:
        measured |= {"bias": mean(error), "mse": mean(error**2), "rmse": _root(mean(error**2))}
    if stated and truth[scored].all():
        measured["relative_bias"] = mean(100 * error / truth[scored])
    if np.isfinite(null):
        measured["rejection"] = share(((lower > null) | (upper < null))[bounded])
    reported = scored & np.isfinite(cell["se"])
    measured |= of_standard_errors(errors[reported], cell["se"][reported])
    bias = measured.get("bias", _NONE)[0]
    measured |= of_intervals(lower[bounded], upper[bounded], truth[bounded], bias, prob)
    covered = bounded & (lower <= truth) & (truth <= upper)
    if bounded.any():
        measured["coverage_of_all"] = share(covered[tried & np.isfinite(truth)])
    measured["precision_gain"] = precision_gain(errors, reference - truth if stated else reference)
    measured["failure_rate"] = share(status[tried] == FAILED)
    for name in ("seconds", "evaluations", "ess_bulk"):
        measured[name] = mean(cell[name][np.isfinite(cell[name])])
    marks = {
        "replicates": status != PENDING,
        "usable": usable,
        "intervals": bounded,
        "failed": status == FAILED,
        "unsound": status == UNSOUND,
        "flagged": cell["flag"] != "",
        "extinct": cell["extinct"] & (status != PENDING),
        "not_simulated": status == NOT_SIMULATED,
    }
    values = truth[np.isfinite(truth)]
    drawn = len(values) > 1 and np.ptp(values) > 0
    ranks = cell["rank"][np.isfinite(cell["rank"])]
    return {
        **{name: pair[0] for name, pair in measured.items()},
        **{f"{name}_mcse": pair[1] for name, pair in measured.items()},
        **{name: marked.sum() for name, marked in marks.items()},
        "truth": values[0] if len(values) and not drawn else np.nan,
        "rank_p_value": rank_p_value(ranks) if drawn else np.nan,
    }


@np.errstate(all="ignore")
def measure(
    replicates: xr.Dataset, reference: str, null: Mapping[str, float], where: Any = None
) -> xr.Dataset:
    """Return every measure on (scenario, method, parameter), from the replicates `where` marks."""
    shape = tuple(replicates.sizes[name] for name in DIMS)
    names = [*(name + end for name in MEASURES for end in ("", "_mcse")), "truth", "rank_p_value"]
    measured: dict[str, Any] = {name: np.full(shape, np.nan) for name in names}
    measured |= {name: np.zeros(shape, dtype=np.int64) for name in COUNTS}
    like = replicates["estimate"]

    def spread(array: xr.DataArray) -> Any:
        sizes = {**like.sizes, **array.sizes}
        return array.variable.set_dims(sizes).transpose(*sizes).to_numpy()

    arrays = {str(name): spread(array) for name, array in replicates.data_vars.items()}
    kept = None if where is None else spread(where)
    base = replicates["method"].to_numpy().tolist().index(reference)
    for at in np.ndindex(shape):
        if not replicates["estimated"].to_numpy()[at[1:]]:
            continue
        rows = slice(None) if kept is None else kept[at]
        cell = {name: array[at][rows] for name, array in arrays.items()}
        other = arrays["estimate"][at[0], base, at[2]][rows]
        tested = null.get(replicates["parameter"].to_numpy()[at[2]], np.nan)
        for name, value in _cell(cell, other, replicates.attrs["prob"], tested).items():
            measured[name][at] = value
    coords = {k: x for k, x in replicates.coords.items() if k not in ("replicate", "ci_bound")}
    attrs = replicates.attrs | {"reference": reference}
    return xr.Dataset({name: (DIMS, values) for name, values in measured.items()}, coords, attrs)
