"""Coverage and false alarms for every pair of model parts and fit options.

python -m comparisons.pairs [--replicates 200] [--only FEATURE ...]
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import stats

import clsebayes as cb
from clsebayes.errors import DataError, OptionError
from clsebayes.models.refusals import REFUSED
from comparisons.common import markdown
from comparisons.pairs.features import FEATURES, case_of, pairs
from comparisons.pairs.operations import ALARM, OF_VARIANCE, Trial


def replicated(names: tuple[str, ...], replicates: int) -> list[dict[str, object]]:
    """Return each parameter's coverage, with the pair's rate of alarms; nothing if it is refused.

    A fit that fails counts as a miss.
    """
    covers, alarms = [], []
    try:
        model = case_of(names).model()
        for replicate in range(1, replicates + 1):
            trial = Trial(names, replicate, model)
            with suppress(DataError):
                if trial.result.converged:
                    limits = trial.result.conf_int(kind="wald", cov=trial.cov).drop(
                        "cut", errors="ignore"
                    )
                    truth = pd.Series(trial.sample.truth)[limits.index]
                    covers.append(truth.between(limits["lower"], limits["upper"]))
                    with suppress(OptionError):
                        alarms.append(bool(trial.alarms(0.95)))
    except cb.ClseBayesError as error:
        if str(error) not in REFUSED.values():
            raise
    alarm = np.mean(alarms) if alarms else np.nan
    return [
        {"pair": names, "parameter": name, "covers": count / replicates, "alarm": alarm}
        for name, count in pd.DataFrame(covers).sum().items()
    ]


def report(replicates: int, only: Sequence[str] = ()) -> Iterator[str]:
    """Yield a table by feature, and one of the intervals that miss too often for chance."""
    chosen = [names for names in pairs() if not only or set(names) & set(only)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ClseBayesWarning)
        cells = pd.DataFrame([row for names in chosen for row in replicated(names, replicates)])

    def row(feature: str, own: pd.DataFrame) -> dict[str, object]:
        covers = own.groupby(own["parameter"].isin(OF_VARIANCE))["covers"].mean()
        return {
            "Feature": feature,
            "Cases": own["pair"].nunique(),
            "Mean": f"{100 * covers[False]:.1f}",
            "Variance": f"{100 * covers[True]:.1f}" if True in covers else "",
            "Alarms": f"{100 * own.groupby('pair')['alarm'].mean().mean():.1f}",
        }

    subsets = {name: cells[[name in pair for pair in cells["pair"]]] for name in only or FEATURES}
    yield markdown([row(*each) for each in (subsets | {"all": cells}).items()])
    fewest = stats.binom.ppf(ALARM, replicates, 0.95) / replicates
    low = [
        {"Pair": " with ".join(pair), "Parameter": name, "Coverage": f"{100 * covers:.0f}"}
        for pair, name, covers, _ in cells[cells["covers"] < fewest].itertuples(index=False)
    ]
    yield f"{len(low)} of {len(cells)} intervals cover less than {100 * fewest:.0f}%."
    if low:
        yield markdown(low)


def main(arguments: Sequence[str] | None = None) -> None:
    """Read the command line, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200, help="data sets for each pair")
    parser.add_argument("--only", nargs="+", choices=FEATURES, default=(), help="some features")
    for piece in report(**vars(parser.parse_args(arguments))):
        print(f"{piece}\n", flush=True)


if __name__ == "__main__":
    main()
