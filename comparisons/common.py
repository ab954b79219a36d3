"""What the studies share: their options, their sizes, and their tables and pictures."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import clsebayes as cb

SEED = 1
CHAINS = {"chains": 2, "draws": 500}


@dataclass(frozen=True)
class Run:
    """The options of one command."""

    quick: bool = False
    out: Path | None = None
    workers: int | None = None
    posteriors: bool = True
    only: Sequence[str] = ()

    @property
    def paths(self) -> int:
        """The replicates for an estimator."""
        return 12 if self.quick else 2000

    def estimators(self, name: str, *design: Any, **options: Any) -> Any:
        """Run `cb.run_study` at the size for estimators."""
        return self._study(f"{name}-estimators", self.paths, *design, **options)

    def chains(self, name: str, *design: Any, **options: Any) -> Any:
        """Run `cb.run_study` at the size for posteriors, on the first of the estimators' paths."""
        count = 3 if self.quick else 500
        return self._study(f"{name}-posteriors", count, *design, **{"options": CHAINS, **options})

    def _study(self, name: str, count: int, *design: Any, **options: Any) -> Any:
        folder = self.out and self.out / (f"{name}-quick" if self.quick else name)
        study = cb.run_study(
            *design, replicates=count, seed=SEED, out=folder, workers=self.workers, **options
        )
        if folder:
            study.to_csv(folder / "measures.csv")
        return study

    def choose(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings that the command names, or else all."""
        return {name: settings[name] for name in self.only or settings}

    def draw(self, name: str, plot: Callable[..., Any], *results: Any) -> None:
        """Save the figure ``plot(*results)``, if there is a folder for it."""
        if self.out:
            import matplotlib.pyplot as plt

            figure = plot(*results)
            figure.savefig(self.out / f"{name}.png", dpi=100)
            plt.close(figure)


def command(
    report: Callable[[Run], Iterable[str]],
    description: str | None,
    arguments: Sequence[str] | None = None,
    settings: Iterable[str] = (),
) -> None:
    """Read the command line, and print each piece of Markdown that `report` yields."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few paths, to check that it runs")
    parser.add_argument("--out", type=Path, help="a folder for pictures and for results to resume")
    parser.add_argument("--workers", type=int, help="local processes; by default, one a core")
    parser.add_argument(
        "--no-posteriors", dest="posteriors", action="store_false", help="only the estimators"
    )
    if names := list(settings):
        parser.add_argument("--only", nargs="+", choices=names, default=(), help="some settings")
    run = Run(**vars(parser.parse_args(arguments)))
    if run.workers is not None and run.workers < 1:
        parser.error("--workers must be at least 1")
    try:
        if run.out:
            run.out.mkdir(parents=True, exist_ok=True)
        if run.quick:
            print("A quick run: too small to show anything.\n")
        for piece in report(run):
            print(f"{piece}\n", flush=True)
    except (cb.ClseBayesError, OSError) as error:
        parser.exit(2, f"{error}\n")


def measures(*studies: Any) -> pd.DataFrame:
    """Return the measures of the studies, with a row for each n, method and parameter."""
    return pd.concat([each.to_frame() for each in studies], ignore_index=True)


def markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return a table with a column for each key."""
    heads = list(dict.fromkeys(key for row in rows for key in row))
    lines = [heads, ["---"] * len(heads), *([row.get(x, "") for x in heads] for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def number(value: float, error: float) -> str:
    """Return a value and its Monte Carlo error, rounded to one or two digits of the error."""
    if not (np.isfinite(error) and error > 0):
        return f"{value:.3g}"
    places = int(np.ceil(-np.log10(error / 3)))
    return "{:,.{p}f} ({:,.{p}f})".format(*np.round([value, error], places) + 0, p=max(places, 0))


def percent(share: float, count: int) -> str:
    """Return a share of `count` replicates in per cent, with its Monte Carlo error."""
    return f"{100 * share:.1f} ({100 * np.sqrt(share * (1 - share) / count):.1f})"


def coverage(row: Any) -> str:
    """Return the coverage in a row of `measures`, with a failure as a miss."""
    return f"{100 * row['coverage_of_all']:.1f} ({100 * row['coverage_of_all_mcse']:.1f})"


def spread(values: Any) -> str:
    """Return the standard deviation of the finite values, with an error that allows for tails."""
    values = np.asarray(values)[np.isfinite(values)]
    deviation = values.std(ddof=1)
    squares = (values - values.mean()) ** 2
    return number(deviation, squares.std(ddof=1) / (2 * deviation * np.sqrt(len(values))))
