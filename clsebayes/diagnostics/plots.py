"""The fit with its band, and its residuals, as arrays that can be saved and as plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from clsebayes.errors import check_prob
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.residuals import spread, standardised
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting import figures

if TYPE_CHECKING:
    import xarray as xr

_MOST_POINTS = 5_000


def to_dataset(solution: Solution) -> "xr.Dataset":
    """Return all that `plot_fit` and `plot_residuals` draw, on (term, response)."""
    import xarray as xr

    require_convergence(solution, "residuals")
    terms, both = solution.problem.terms, ("term", "response")
    observations, observed = terms.observations, solution.problem.response[0]
    times = observations.labels.get_level_values(-1)[terms.rows]
    names = [observations.sources[each] for each in solution.model.response]
    return xr.Dataset(
        {
            "residual": (both, standardised(solution)),
            "observed": (both, observed),
            "fitted": (both, observed - solution.errors()),
            "sd": (both, spread(solution)),
            "run": ("term", terms.run),
        },
        {
            "time": ("term", figures.drawable(times, observations.step[terms.rows])),
            "response": [f"transformed {each}" for each in names]
            if solution.model.transform
            else names,
        },
        {"time": str(times.name or "time"), "nonnegative": int(solution.model.nonnegative)},
    )


def _thinned(data: "xr.Dataset") -> "xr.Dataset":
    return data.isel(term=slice(None, None, -(-data.sizes["term"] // _MOST_POINTS)))


def plot_fit(data: "xr.Dataset", prob: float = 0.95) -> Any:
    """Draw the response, its one-step mean, and a band of normal quantiles about the mean."""
    check_prob(prob)
    whole, data = data.sizes["term"], _thinned(data)
    breaks = np.flatnonzero(data["run"].values == 0)[1:]
    time = np.insert(data["time"].values, breaks, data["time"].values[breaks])
    figure, axes = figures.panels(data.sizes["response"], 1, (7.5, 3.2), sharex=True)
    for index, axis in enumerate(axes[:, 0]):
        one = data.isel(response=index)
        mean, sd = (np.insert(one[name].values, breaks, np.nan) for name in ("fitted", "sd"))
        half = special.ndtri((1 + prob) / 2) * sd
        lower = np.maximum(mean - half, 0 if data.attrs["nonnegative"] else -np.inf)
        colour, label = figures.COLOURS[0], f"{100 * prob:g}% one-step band"
        axis.fill_between(time, lower, mean + half, color=colour, alpha=0.2, lw=0, label=label)
        axis.plot(time, mean, color=colour, linewidth=1, label="conditional mean")
        size = 4 if len(time) < 300 else 1.5
        axis.plot(one["time"].values, one["observed"].values, "k.", ms=size, label="observed")
        axis.set_ylabel(figures.literal(one["response"].item()))
        if lower[np.isfinite(lower)].min(initial=np.inf) > 0 and _spans_decades(mean):
            axis.set_yscale("log")
    axes[-1, 0].set_xlabel(figures.literal(data.attrs["time"]) + _shown(data, whole))
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_residuals(data: "xr.Dataset") -> Any:
    """Draw the standardised residuals against time and the mean, by lag, and as a normal plot."""
    figure, axes = figures.panels(2 * data.sizes["response"], 2, (4.0, 2.7))
    shown, blue, grey = _thinned(data), figures.COLOURS[0], figures.COLOURS[6]
    dots = {"color": blue, "marker": ".", "ls": "", "ms": 4 if data.sizes["term"] < 300 else 2}
    for index, (by_time, by_mean, by_lag, normal) in enumerate(axes.reshape(-1, 4)):
        one, every = shown.isel(response=index), data["residual"].values[:, index]
        label = f"residual of {figures.literal(one['response'].item())}"
        for axis, name in ((by_time, "time"), (by_mean, "fitted")):
            axis.axhline(0, color=grey, linewidth=0.8)
            axis.plot(one[name].values, one["residual"].values, **dots)
        by_time.set_ylabel(label)
        by_time.set_xlabel(figures.literal(data.attrs["time"]) + _shown(shown, len(every)))
        by_mean.set_xlabel("conditional mean")
        if one["time"].dtype.kind == "M":
            by_time.tick_params(axis="x", labelrotation=30)
        if _spans_decades(one["fitted"].values):
            by_mean.set_xscale("log")
        ordered = np.sort(every[np.isfinite(every)])
        if len(ordered) < 3:
            continue
        lags = np.arange(1, min(20, max(len(ordered) // 4, 1)) + 1)
        for power, name in enumerate(("residuals", "squares")):
            heights = _autocorrelations(every ** (power + 1), data["run"].values, lags)
            by_lag.bar(
                lags + 0.4 * power - 0.2, heights, 0.4, fc=figures.COLOURS[power], label=name
            )
        limit = 1.96 / np.sqrt(len(ordered))
        by_lag.axhspan(-limit, limit, color=grey, alpha=0.15, linewidth=0, zorder=0)
        by_lag.set(xlabel="lag", ylabel="autocorrelation")
        by_lag.locator_params(axis="x", integer=True)
        by_lag.legend(frameon=False, fontsize="small", ncols=2, loc=(0.15, 1.0))
        kept = np.unique(np.rint(np.linspace(0, len(ordered) - 1, _MOST_POINTS)).astype(int))
        normal.axline((0, 0), slope=1, color=grey, linewidth=0.8)
        normal.plot(special.ndtri((kept + 0.5) / len(ordered)), ordered[kept], **dots)
        normal.set(xlabel="normal quantile", ylabel="sorted residual")
    return figure


def _autocorrelations(values: Array, run: Array, lags: Array) -> Array:
    centred = np.nan_to_num(values - np.nanmean(values))
    products = [(centred[lag:] * (run[lag:] >= lag)) @ centred[:-lag] for lag in lags]
    return np.array(products) / (centred @ centred or 1.0)


def _spans_decades(values: Array) -> bool:
    return bool(0 < 1000 * np.nanmin(values) < np.nanmax(values))


def _shown(data: "xr.Dataset", whole: int) -> str:
    count = data.sizes["term"]
    return f" ({count:,} of {whole:,} terms shown)" if count < whole else ""
