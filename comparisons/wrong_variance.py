"""Counts whose variance grows as the mean squared, fitted with a variance equal to the mean."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

import clsebayes as cb
from clsebayes.reporting.figures import COLOURS, panels
from comparisons.common import Run, command, coverage, markdown, measures, number

# The counts are negative binomial, with variance mu + mu^2 / size.
TRUTH = {"a": 3, "b": 0.7, "size": 4}
SIZES = [100, 500]
ESTIMATORS = ("qle", "qle+robust")
POSTERIORS = (
    *("bayes-quasi", "bayes-quasi+curvature", "bayes-quasi+sandwich", "bayes-quasi+magnitude"),
    "bayes-gaussian",
)


def design(sizes: list[int]) -> dict[str, Any]:
    """Return the arguments of `run_study` that set the model and the data."""
    model = cb.Model.from_formula(
        "y ~ a + b * y[-1]",
        {"a": 1, "b": 0.5},
        variance="mu",
        bounds={"a": (0, None), "b": (0, None)},
    )
    return {"model": model, "truth": TRUTH, "n": sizes, "initial": 10, "law": "negative-binomial"}


def rows(found: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield a row for each n and method."""
    ordered = found.sort_values("n", kind="stable")
    for (n, method), part in ordered.groupby(["n", "method"], sort=False):
        a, b = (part.set_index("parameter").loc[name] for name in "ab")
        yield {
            "n": n,
            "Method": f"`{method}`",
            "Coverage of a": coverage(a),
            "Coverage of b": coverage(b),
            "Bias of b": number(b["bias"], b["bias_mcse"]),
            "Median width for b": number(b["median_width"], b["median_width_mcse"]),
            "Unsound": f"{100 * b['unsound'] / b['replicates']:.0f}" if "bayes" in method else "",
            "Failed": b["failed"],
        }


def plot(study: Any) -> Any:
    """Draw the first 60 intervals for b of three posteriors, at the largest n."""
    found = study.replicates.isel(scenario=-1, replicate=slice(60)).sel(parameter="b")
    shown = [x for x in (*POSTERIORS[:2], POSTERIORS[-1]) if x in found["method"]]
    figure, axes = panels(1, len(shown), size=(2.7, 3.2), sharex=True, sharey=True)
    for axis, method in zip(axes.flat, shown, strict=True):
        lower, upper = found["interval"].sel({"method": method}).to_numpy().T
        missed = (upper < TRUTH["b"]) | (lower > TRUTH["b"])
        axis.hlines(found["replicate"], lower, upper, colors=[COLOURS[int(x)] for x in missed])
        axis.axvline(TRUTH["b"], color="black", linewidth=0.8)
        axis.set(title=method, xlabel="b")
    axes[0, 0].set_ylabel("Replicate")
    return figure


def report(run: Run) -> Iterator[str]:
    """Yield the table."""
    setting = design(SIZES[:1] if run.quick else SIZES)
    studies = [run.estimators("wrong-variance", **setting, methods=ESTIMATORS)]
    if run.posteriors:
        methods = POSTERIORS[:-1] if run.quick else POSTERIORS  # the last needs its own compile
        studies.append(run.chains("wrong-variance", **setting, methods=methods))
        run.draw("wrong-variance", plot, studies[-1])
    yield markdown(list(rows(measures(*studies))))


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments)


if __name__ == "__main__":
    main()
