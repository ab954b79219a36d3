"""What the CLSE, the QLE and the maximum-likelihood estimator gain by what they assume."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from comparisons.common import Run, command, markdown, number

METHODS = ("clse", "qle", "mle")
# The likelihood is always that of the law that simulates.
SETTINGS: dict[str, dict[str, Any]] = {
    "pcr": {
        "model": "pcr-m3",
        "truth": {"K": 1e8, "S": 1e6, "alpha": 0.3},
        "n": 30,
        "initial": 100,
    },
    "inar": {"model": "inar(1)", "truth": {"intercept": 1, "alpha1": 0.7}, "n": 100},
    "arch": {
        "model": "arch(1)",
        "truth": {"omega": 0.6, "alpha1": 0.4, "df": 6},
        "n": 1000,
        "law": "student-t",
    },
}


def relative_error(errors: Any, reference: Any) -> str:
    """Return the ratio of two root mean squared errors on the paths where both fits converged.

    Its Monte Carlo error is the delta method's, which allows for the pairing and for heavy tails.
    """
    squares = np.array([errors, reference]) ** 2
    squares = squares[:, np.isfinite(squares).all(axis=0)]
    means = squares.mean(axis=1)
    ratio = np.sqrt(means[0] / means[1])
    linear = squares[0] / means[0] - squares[1] / means[1]
    error = ratio * linear.std(ddof=1) / (2 * np.sqrt(len(linear)))
    # Two estimators that are the same differ only by the solver's tolerance.
    return number(ratio, error) if error > 1e-5 else f"{ratio:.3f}"


def rows(run: Run, name: str, setting: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a row for each parameter of the mean."""
    methods = {"clse": "clse", "qle": "qle", "mle": {"method": "mle", "law": setting.get("law")}}
    study = run.estimators(f"efficiency-{name}", **setting, methods=methods)
    found = study.replicates.isel(scenario=0)
    for parameter in (x for x in setting["truth"] if x != "df"):
        clse, qle, mle = (found["estimate"] - found["truth"]).sel(parameter=parameter).to_numpy()
        measured = study.measures.isel(scenario=0).sel(parameter=parameter)
        yield {
            "Model": name,
            "Parameter": parameter,
            "CLSE / QLE": relative_error(clse, qle),
            "MLE / QLE": relative_error(mle, qle),
            "Coverage": ", ".join(f"{100 * x:.1f}" for x in measured["coverage_of_all"].to_numpy()),
            "Failed": ", ".join(map(str, measured["failed"].to_numpy())),
        }


def report(run: Run) -> Iterator[str]:
    """Yield the table."""
    yield f"Ratios of root mean squared errors. Lists are in the order {', '.join(METHODS)}."
    yield markdown([row for each in run.choose(SETTINGS).items() for row in rows(run, *each)])


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments, SETTINGS)


if __name__ == "__main__":
    main()
