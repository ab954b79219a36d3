"""Asymptotic against posterior intervals, over n, for one model of each family."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from clsebayes.reporting.figures import COLOURS, panels
from comparisons.common import Run, command, markdown, measures

ESTIMATORS = ("clse", "qle", "qle+robust")
POSTERIOR = "bayes-quasi"
SHOWN = (*ESTIMATORS, POSTERIOR)


@dataclass(frozen=True)
class Family:
    """A model, what simulates it, and the methods that it runs beyond those of every family."""

    model: str
    truth: Mapping[str, float]
    sizes: Sequence[int]
    design: Mapping[str, Any] = field(default_factory=dict)
    estimators: Sequence[str] = ()
    posteriors: Sequence[str] = ()


def regimes(jump: float) -> dict[str, float]:
    """Return a SETAR(1) whose mean falls by `jump` at 0."""
    levels = {"low_intercept": jump / 2, "high_intercept": -jump / 2}
    return levels | {"low_ar1": 0.3, "high_ar1": 0.3, "threshold": 0}


FAMILIES = {
    "branching": Family(
        "galton-watson",
        {"m": 1.5},
        [6, 20],
        {"initial": 10, "given_survival": True},
        posteriors=["bayes-exact"],
    ),
    "pcr": Family(
        "pcr-m3",
        {"K": 1e8, "S": 1e6, "alpha": 0.3},
        [25, 45],
        {"initial": 100},
        posteriors=["bayes-clse"],
    ),
    "size-dependent": Family("beverton-holt", {"r": 1.5, "K": 500}, [12, 50], {"initial": 20}),
    "inar": Family("inar(1)", {"intercept": 2, "alpha1": 0.5}, [30, 150]),
    "garch": Family("garch(1, 1)", {"omega": 0.2, "alpha1": 0.3, "beta1": 0.5}, [200, 600]),
    "armax": Family(
        "armax(1, 1, covariates=x)",
        {"intercept": 1, "ar1": 0.5, "ma1": 0.3, "x": 1},
        [30, 150],
        {"covariates": {"x": "normal(0, 1)"}},
    ),
    "threshold": Family("setar(1)", regimes(3), [50, 150], {"initial": 1}),
    "vector": Family(
        "var(1)",
        {"y1_intercept": 1, "y1_ar1_y1": 0.5, "y1_ar1_y2": 0.2}
        | {"y2_intercept": -1, "y2_ar1_y1": -0.3, "y2_ar1_y2": 0.4},
        [25, 100],
    ),
    "regression": Family(
        "regression(variance_power=1)",
        {"scale": 10, "rate": 0.7},
        [8, 40],
        {"covariates": {"x": "uniform(0, 3)"}},
    ),
    "small-jump": Family("setar(1)", regimes(1), [150], {"initial": 1}),
    "unit-root": Family(
        "armax(1, 0)",
        {"intercept": 0, "ar1": 0.98},
        [50],
        {"initial": 0},
        estimators=["qle+bootstrap"],
    ),
}


def sample(run: Run, name: str, n: int) -> Any:
    """Return the study of a family's posteriors at one size."""
    family = FAMILIES[name]
    methods = [POSTERIOR, *([] if run.quick else family.posteriors)]
    design = (family.model, family.truth, n)
    return run.chains(f"{name}-{n}", *design, methods=methods, **family.design)


def against(chains: Any, fits: Any, scenario: int) -> pd.DataFrame:
    """Return the posteriors' measures, with their width over the QLE's on the same paths."""
    same = fits.replicates["replicate"].isin(chains.replicates["replicate"])
    widths = fits.measure(where=same)["median_width"]
    wald = widths.sel({"scenario": scenario, "method": "qle"}).to_pandas()
    found = measures(chains)
    return found.assign(ratio=found["median_width"] / found["parameter"].map(wald))


def measure(run: Run, name: str, family: Family) -> pd.DataFrame:
    """Return the measures of a family's estimators and posteriors."""
    sizes = list(family.sizes[: 1 if run.quick else None])
    methods: dict[str, Any] = {each: each for each in ESTIMATORS}
    methods |= {each: {"method": each, "bootstrap": 199} for each in family.estimators}
    fits = run.estimators(name, family.model, family.truth, sizes, methods=methods, **family.design)
    found = [measures(fits)]
    if run.posteriors and (name == "branching" or not run.quick):
        found += [against(sample(run, name, n), fits, at) for at, n in enumerate(sizes)]
    return pd.concat(found).assign(family=name)


def span(values: pd.Series, form: str) -> str:
    """Return the least and the greatest of the values, or one number if they read the same."""
    if not len(values := values.dropna()):
        return "-"
    return " to ".join(dict.fromkeys(format(x, form) for x in (values.min(), values.max())))


def cells(found: pd.DataFrame) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Yield the measures of each family and n. A threshold stands apart from the coefficients."""
    label = found["family"].where(found["parameter"] != "threshold", found["family"] + ", itself")
    for (name, n), part in found.groupby([label, "n"], sort=False):
        yield {"Family": name, "n": int(n)}, part


def costs(part: pd.DataFrame) -> dict[str, str]:
    """Return a posterior's relative width and the share of its runs that fail their checks."""
    if "ratio" not in part or part["ratio"].isna().all():
        return {}
    unsound = part["unsound"] / part["replicates"]
    return {"Width": span(part["ratio"], ".2f"), "Unsound": span(100 * unsound, ".0f")}


def tables(found: pd.DataFrame) -> Iterator[str]:
    """Yield the table of the methods that every family runs, and that of the others."""
    found = found.reset_index(drop=True)
    shared, others = [], []
    for row, part in cells(found):
        by_method = {str(name): each for name, each in part.groupby("method", sort=False)}
        covered = {x: span(100 * each["coverage_of_all"], ".1f") for x, each in by_method.items()}
        shared.append(
            row
            | {f"`{x}`": covered[x] for x in SHOWN if x in covered}
            | costs(part[part["method"] == POSTERIOR])
        )
        others += [
            row | {"Method": f"`{x}`", "Coverage": covered[x]} | costs(each)
            for x, each in by_method.items()
            if x not in SHOWN
        ]
    yield markdown(shared)
    if others:
        yield markdown(others)
    lost = found.assign(lost=found["usable"] + found["failed"] - found["intervals"])
    lost = lost.groupby(["family", "n", "method"], sort=False)["lost"].max()
    listed = [f"{x}, n = {n}, {method}: {count}" for (x, n, method), count in lost.items() if count]
    yield f"Paths with no interval, which count as misses: {'; '.join(listed) or 'none'}."


def plot(found: pd.DataFrame) -> Any:
    """Draw the coverage of the parameter that each method covers least."""
    parts = list(cells(found[found["parameter"] != "threshold"].reset_index(drop=True)))
    figure, axes = panels(1, 1, size=(7, 1.2 + 0.32 * len(parts)))
    axis = axes[0, 0]
    for at, method in enumerate(x for x in SHOWN if x in set(found["method"])):
        own = {row: part[part["method"] == method] for row, (_, part) in enumerate(parts)}
        worst = pd.concat({row: x.nsmallest(1, "coverage_of_all") for row, x in own.items()})
        axis.errorbar(
            100 * worst["coverage_of_all"],
            worst.index.get_level_values(0) + 0.18 * (at - 1.5),
            xerr=196 * worst["coverage_of_all_mcse"],
            fmt="os^D"[at],
            markersize=3.5,
            linewidth=0.8,
            color=COLOURS[at],
            label=method,
        )
    for at in range(0, len(parts), 2):
        axis.axhspan(at - 0.5, at + 0.5, color="0.95", zorder=0)
    axis.axvline(95, color="0.4", linewidth=0.8)
    axis.set_yticks(range(len(parts)), [f"{row['Family']}, n = {row['n']}" for row, _ in parts])
    axis.set(ylim=(len(parts) - 0.5, -0.5), xlabel="Least coverage among the parameters (%)")
    figure.legend(loc="outside upper center", ncols=len(SHOWN), frameon=False)
    return figure


def report(run: Run) -> Iterator[str]:
    """Yield the tables."""
    found = pd.concat([measure(run, *each) for each in run.choose(FAMILIES).items()])
    yield from tables(found)
    run.draw("families", plot, found)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables."""
    command(report, __doc__, arguments, FAMILIES)


if __name__ == "__main__":
    main()
