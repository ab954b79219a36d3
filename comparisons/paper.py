"""From nothing to a paper's table and figure: a branching process under two variances."""

from collections.abc import Iterator, Sequence
from typing import Any

import clsebayes as cb
from comparisons.common import Run, command

STATED = cb.Model.from_formula("y ~ m * y[-1]", {"m": 1}, variance="mu")
MEASURES = ["relative_bias", "coverage", "rejection"]


def study(run: Run) -> Any:
    """Fit a variance in proportion to the mean, to counts with that and with a larger one."""
    return run.estimators(
        "paper",
        STATED,
        {"m": [1.0, 1.03]},
        n=[20, 60],
        initial=200,
        scenarios=[
            {"label": "right", "law": "poisson"},
            {"label": "wrong", "law": "negative-binomial", "truth": {"size": 100}},
        ],
        methods=["clse", "qle", "qle+robust", "mle"],
        options={"law": "poisson"},
        null={"m": 1},
    )


def report(run: Run) -> Iterator[str]:
    """Yield the table in LaTeX, and draw the figure."""
    result = study(run)
    run.draw("paper", lambda: result.plot("coverage", nested=True))
    yield result.to_latex(run.out and run.out / "paper.tex", MEASURES)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    command(report, __doc__, arguments)


if __name__ == "__main__":
    main()
