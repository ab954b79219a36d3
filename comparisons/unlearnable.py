"""Parameters that a longer path does not teach: C and S in the PCR model M2, beside K."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from clsebayes.reporting.figures import COLOURS, panels
from comparisons.common import Run, command, coverage, markdown, measures, number

TRUTH = {"K": 1e6, "C": 0.2, "S": 1e5}
SIZES = [25, 100, 400, 1600]
POSTERIOR_SIZES = [25, 100]


def rows(found: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield a row for each method and n."""
    for (method, n), part in found.groupby(["method", "n"], sort=False):
        row: dict[str, Any] = {"Method": f"`{method}`", "n": f"{n:,}"}
        for _, each in part.iterrows():
            row[f"Width, {each['parameter']}"] = number(each["relative"], each["relative_mcse"])
        for _, each in part.iterrows():
            row[f"Coverage, {each['parameter']}"] = coverage(each)
        yield row | {"Failed": part["failed"].max()}


def plot(found: pd.DataFrame) -> Any:
    """Draw the width of each interval against n."""
    figure, axes = panels(1, 1, size=(5.5, 3.2))
    axis = axes[0, 0]
    for colour, name in zip(COLOURS, TRUTH, strict=False):
        for method, part in found[found["parameter"] == name].groupby("method", sort=False):
            style: dict[str, Any] = {"marker": "o", "markersize": 3}
            if method != "qle":
                style = {"marker": "s", "markersize": 8, "fillstyle": "none", "linestyle": ""}
            axis.loglog(
                part["n"], part["relative"], color=colour, label=f"{name}, {method}", **style
            )
    axis.set_xticks(sizes := sorted(set(found["n"])), map(str, sizes))
    axis.set_xticks([], minor=True)
    axis.set(xlabel="n", ylabel="Median width (% of the true value)")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def report(run: Run) -> Iterator[str]:
    """Yield the table."""
    sizes = SIZES[:2] if run.quick else SIZES
    studies = [run.estimators("unlearnable", "pcr-m2", TRUTH, sizes, initial=100, methods="qle")]
    if run.posteriors and not run.quick:
        design = ("pcr-m2", TRUTH, POSTERIOR_SIZES)
        studies.append(run.chains("unlearnable", *design, initial=100, methods="bayes-quasi"))
    found = measures(*studies)
    for suffix in ("", "_mcse"):
        found[f"relative{suffix}"] = 100 * found[f"median_width{suffix}"] / found["truth"]
    yield "Widths are medians, in per cent of the true value."
    yield markdown(list(rows(found)))
    run.draw("unlearnable", plot, found)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments)


if __name__ == "__main__":
    main()
