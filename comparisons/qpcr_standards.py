"""Whether qPCR intervals hold the pipetted ratios when a plate has standards.

    python -m comparisons.qpcr_standards FOLDER           the departures' prior, and real coverage
    python -m comparisons.qpcr_standards --simulate 300   coverage on simulated plates

FOLDER is as in ruijter.py. Each series is judged with the early cycles' error and the prior that
the other series give, and an amount that scores an estimate is never given to `quantify`.
"""

import argparse
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

import clsebayes as cb
from clsebayes.qpcr.quantities import departures
from comparisons import ruijter

SCALES = np.linspace(0.005, 0.3, 60)
FREEDOMS = {"2": [2.0], "learnt too": 1 / np.linspace(0.05, 0.95, 10)}


def evidence(plate: cb.qpcr.Plate) -> np.ndarray:
    """Return the log likelihood of a departure's variance, on (target, variance)."""
    assays = cb.qpcr.quantify(plate, standards="file")._assays.values()
    return np.array([assay.standard_curve.log_likelihood() for assay in assays])


def learnt_prior(
    series: Iterable[np.ndarray], freedoms: Sequence[float] = (2.0,)
) -> tuple[float, float]:
    """Return the prior's scale and freedom, from the posterior means of scale and 1 / freedom.

    The targets of a series share its dilutions, so together they count as one.
    """
    grid = np.array(list(itertools.product(SCALES, freedoms)))
    priors = np.array([departures.log_prior(*point) for point in grid])[:, None]
    posterior = softmax(sum(logsumexp(priors + logs, axis=2).mean(axis=1) for logs in series))
    return float(posterior @ grid[:, 0]), float(1 / (posterior @ (1 / grid[:, 1])))


def with_standards(
    plate: cb.qpcr.Plate, error: float, prior: tuple[float, float], chosen: Sequence[float]
) -> pd.DataFrame:
    """Take the `chosen` amounts as standards, and score the ratios and the copies of the rest."""
    wells = plate.wells
    used = wells["amount"].isin(chosen)
    standards = dict(zip(wells["sample"][used], wells["amount"][used], strict=True))
    others = wells.assign(amount=wells["amount"].mask(used))
    with patch.object(departures, "PRIOR", prior):
        result = cb.qpcr.quantify(plate, standards=standards, efficiency_error=error)
        ratios = ruijter.known_ratios(result, others, "sample")
    known = others[["target", "sample", "amount"]].dropna().drop_duplicates()
    samples = result.samples.merge(known)
    held = samples["amount"].between(samples["copies_lower"], samples["copies_upper"])
    return ratios.assign(copies_held=held.mean())


def every_choice(
    plate: cb.qpcr.Plate, error: float, prior: tuple[float, float], count: int
) -> dict[str, float]:
    """Score every choice of `count` standards. Each pair is then left equally often."""
    choices = itertools.combinations(plate.wells["amount"].dropna().unique(), count)
    scores = pd.concat(with_standards(plate, error, prior, chosen) for chosen in choices)
    return {
        "ratios": scores["held"].mean(),
        "width": scores["width"].median(),
        "copies": scores["copies_held"].mean(),
    }


def real_coverage(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield titled tables, with the prior's freedom as in the package, and learnt."""
    plates = ruijter.dilution_series(folder)
    excess = pd.Series({name: ruijter.efficiency_gaps(plates[name])["excess"] for name in plates})
    logs = {name: evidence(plate) for name, plate in plates.items()}
    for label, freedoms in FREEDOMS.items():
        rows = {}
        for name, plate in plates.items():
            error = ruijter.efficiency_error(excess.drop(name))
            prior = learnt_prior([logs[other] for other in logs if other != name], freedoms)
            for count in (3, 2) if len(freedoms) == 1 else (3,):
                scores = every_choice(plate, error, prior, count)
                rows[count, name] = {"scale": prior[0], "freedom": prior[1]} | scores
        scale, freedom = learnt_prior(logs.values(), freedoms)
        title = f"Freedom {label}: all series give a scale of {scale:.3f} on {freedom:.1f}"
        yield title, pd.DataFrame(rows).T.sort_index()


def simulated(plates: int, seed: int, pipetting: float, count: int = 4) -> pd.DataFrame:
    """Return, by plate, intervals over their true values, with `count` standards and without.

    The early efficiency is below the curves' 1.9 by up to 0.2. Standards are diluted in series from
    100,000 copies to 100. Each step, each of two unknowns and each well is off by the deviation
    `pipetting`, and wells get Poisson counts. The unknowns were meant to differ a hundredfold.
    """
    rng = np.random.default_rng(seed)
    standards = {f"s{at}": amount for at, amount in enumerate(np.geomspace(1e5, 1e2, count))}
    amounts = standards | {"high": 3e4, "low": 3e2}
    errors = rng.normal(0, pipetting, (plates, len(amounts)))
    errors[:, 0] = 0  # Copies are in the unit of the stock.
    errors[:, :count] = errors[:, :count].cumsum(axis=1)
    means = (list(amounts.values()) * np.exp(errors)).repeat(3)
    copies = rng.poisson(means * np.exp(rng.normal(0, pipetting, len(means))))
    early = rng.uniform(-0.2, 0, plates).repeat(3 * len(amounts))
    curves = ruijter.simulate_curves(copies, rng, early=early)
    targets, samples = np.arange(plates).repeat(3 * len(amounts)), np.repeat(list(amounts), 3)
    wells = {"well": curves.columns, "target": targets, "sample": np.tile(samples, plates)}
    plain, helped = (
        cb.qpcr.quantify(curves, wells, standards=given) for given in (None, standards)
    )
    lone = helped.wells.query("sample == 'low'").iloc[::3]
    tables = {
        "ratio, no standards": plain.ratios("low").query("sample == 'high'").iloc[:, -3:] / 100,
        "ratio": helped.ratios("low").query("sample == 'high'").iloc[:, -3:] / 100,
        "copies of a sample": helped.samples.query("sample == 'low'").iloc[:, -3:] / 300,
        "copies of one well": lone.filter(like="copies") / 300,
    }
    names = ["estimate", "lower", "upper"]
    return pd.concat({name: table.set_axis(names, axis=1) for name, table in tables.items()})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--simulate", type=int, metavar="PLATES")
    arguments = parser.parse_args()
    if arguments.simulate:
        for count, pipetting in itertools.product((4, 2), (0, 0.05, 0.1, 0.2)):
            print(f"{count} standards, pipetting {pipetting:.0%}")
            for name, table in simulated(arguments.simulate, 0, pipetting, count).groupby(level=0):
                print(ruijter.coverage_line(name, table))
    elif arguments.folder is None or not any(arguments.folder.glob("*_design.csv")):
        parser.error("give a folder that holds NAME.csv and NAME_design.csv, or --simulate")
    else:
        for title, table in real_coverage(arguments.folder):
            print(f"{title}\n{table.round(3).to_string()}\n")


if __name__ == "__main__":
    main()
