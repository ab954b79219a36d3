"""Starting quantities against known dilutions, by the indicators of Ruijter et al. (2013).

    python comparisons/ruijter.py FOLDER              the indicators on real curves
    python comparisons/ruijter.py FOLDER --coverage   the early cycles' error, and coverage
    python comparisons/ruijter.py FOLDER --timing     a plate against sigmoid fits, and the command
    python comparisons/ruijter.py --simulate 1000     coverage on simulated curves

FOLDER is the qpcr folder that reference_data.py builds. It holds, for each data set, NAME.csv
(cycle, and a column a well) and NAME_design.csv (curve, target, relative_amount). If it also holds
ruijter2013_f0.csv (method, copies, replicate, and a column a target), the published methods are
scored by the same code. An amount that scores an estimate is never given to `quantify`.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from scipy.stats import linregress

import clsebayes as cb

# This target does not follow its dilution, and the published medians leave it out too.
LEFT_OUT = "ALUsq"
EXPORTS = {"StepOne": "stepone_std.rdml", "QuantStudio": "quantstudio7_standard_curve.xlsx"}


def indicators(quantity: np.ndarray, amount: np.ndarray) -> dict[str, float]:
    """Score one target. The slope is ideally 1, and the bias ratio that of the extreme amounts."""
    table = pd.DataFrame({"quantity": quantity, "x": np.log10(amount)}).dropna()
    table["y"] = np.log10(table["quantity"])
    slope, intercept = np.polyfit(table["x"], table["y"], 1)
    levels = table.groupby("x")
    level_mean, count = levels["y"].transform("mean"), levels.ngroups
    means = levels["quantity"].mean()
    return {
        "slope": slope,
        "variance_within": ((table["y"] - level_mean) ** 2).sum() / (len(table) - count),
        "linearity": ((level_mean - intercept - slope * table["x"]) ** 2).sum() / (count - 2),
        "correlation": table["x"].corr(table["y"]),
        "bias_ratio": means.iloc[-1] / means.iloc[0],
    }


def load(folder: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the curves and the design, with each target's replicates given a sample's name."""
    design = pd.read_csv(folder / f"{name}_design.csv").rename(columns={"curve": "well"})
    design = design[~design["target"].str.startswith(LEFT_OUT)].reset_index(drop=True)
    design["sample"] = [f"S{code}" for code in pd.factorize(design["relative_amount"])[0]]
    return pd.read_csv(folder / f"{name}.csv", index_col=0)[design["well"]], design


def halves(targets: pd.Series) -> dict[str, list[str]]:
    """Split the sorted targets alternately. The defaults were chosen on the first half."""
    names = sorted(set(targets))
    split = {"development": names[::2], "held out": names[1::2]} if len(names) > 1 else {}
    return {"all": names} | split


def score(result: cb.qpcr.Quantification, design: pd.DataFrame) -> pd.DataFrame:
    """Return each target's indicators."""
    wells = result.wells.merge(design[["well", "relative_amount"]], on="well").dropna(subset="f0")
    rows = {
        target: indicators(each["f0"].to_numpy(), each["relative_amount"].to_numpy())
        | {"wells": len(each)}
        for target, each in wells.groupby("target")
        if each["relative_amount"].nunique() > 2
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def summarise(scores: pd.DataFrame) -> pd.Series:
    """Return the medians of the indicators over targets, and the wells used."""
    medians = scores.drop(columns="wells", errors="ignore").median()
    return pd.concat([medians, scores.filter(items=["wells"]).sum()])


def real_curves(folder: Path, law: str) -> pd.DataFrame:
    """Score each data set in the folder, and the published methods if their results are there."""
    rows = {}
    for path in sorted(folder.glob("*_design.csv")):
        name = path.name.removesuffix("_design.csv")
        curves, design = load(folder, name)
        result = cb.qpcr.quantify(curves, design[["well", "target", "sample"]], law=law)
        scores = score(result, design)
        for half, targets in halves(design["target"]).items():
            rows[name, f"clsebayes, {half}"] = summarise(scores[scores.index.isin(targets)])
    if (path := folder / "ruijter2013_f0.csv").exists():
        published = pd.read_csv(path)
        targets = [name for name in published.columns[3:] if not name.startswith(LEFT_OUT)]
        for method, each in published.groupby("method"):
            scores = [
                indicators(each[name].to_numpy(), each["copies"].to_numpy()) for name in targets
            ]
            rows["published", method] = summarise(pd.DataFrame(scores))
    return pd.DataFrame(rows).T


def dilution_series(folder: Path) -> dict[str, cb.qpcr.Plate]:
    """Return the plate of each instrument, with the known amounts as those that it states."""
    plates = {}
    for path in sorted(folder.glob("*_design.csv")):
        name = path.name.removesuffix("_design.csv")
        curves, design = load(folder, name)
        plate = cb.qpcr.read_curves(curves)
        labels = design[["target", "sample"]].assign(amount=design["relative_amount"])
        plates[name] = replace(plate, wells=plate.wells.assign(**labels))
    for name, file in EXPORTS.items():
        if (path := folder / "exports" / file).exists():
            plates[name] = cb.qpcr.read_curves(path)
    return plates


def efficiency_gaps(plate: cb.qpcr.Plate) -> pd.Series:
    """Compare the curves' efficiency with the dilutions', as means over the plate's targets.

    The excess is the squared gap less the variances of the two, which intervals hold already.
    """
    wells = cb.qpcr.quantify(plate, efficiency_error=0).wells.assign(amount=plate.wells["amount"])
    rows = []
    for _, each in wells.dropna(subset=["cq", "amount"]).groupby("target"):
        means = each.groupby("amount")["cq"].mean()
        line = linregress(np.log(means.index), means)
        dilutions, (curves, lower, upper) = np.exp(-1 / line.slope), each.filter(like="eff").iloc[0]
        variance = (dilutions * line.stderr / line.slope**2) ** 2 + ((upper - lower) / 3.92) ** 2
        rows.append((curves, dilutions, (curves - dilutions) ** 2 - variance))
    return pd.DataFrame(rows, columns=["curves", "dilutions", "excess"]).mean()


def efficiency_error(excess: pd.Series) -> float:
    """Return the deviation to expect on a new instrument, from the excess on each of n others.

    A gap over the root of their mean is Student's t on n degrees of freedom, whence the n - 2.
    """
    return float(np.sqrt(excess.clip(lower=0).sum() / (len(excess) - 2)))


def known_ratios(result: cb.qpcr.Quantification, wells: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Return, for each two samples or wells of unlike amounts, how their interval did."""
    rows = []
    for target, each in wells[result.wells["status"] == "ok"].groupby("target"):
        known = each.dropna(subset="amount").groupby(unit)["amount"].first().sort_values()
        for (low, less), (high, more) in itertools.combinations(known.items(), 2):
            if more > less:
                _, lower, upper = result.ratio(high, low, target=target)
                rows.append((more / less, lower <= more / less <= upper, np.sqrt(upper / lower)))
    return pd.DataFrame(rows, columns=["fold", "held", "width"])


def real_coverage(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield titled tables. Each instrument is judged with the error that the others give."""
    plates = dilution_series(folder)
    gaps = pd.DataFrame({name: efficiency_gaps(plate) for name, plate in plates.items()}).T
    if len(plates) < 4:
        raise SystemExit("The error needs at least four series: see reference_data.py.")
    errors = {name: efficiency_error(gaps["excess"].drop(name)) for name in plates}
    title = f"The early cycles' error is {efficiency_error(gaps['excess']):.3f}"
    yield title, gaps.assign(error_from_the_others=errors)
    if "reps" in plates:
        wells = plates["reps"].wells
        amounts = wells["amount"].mask(wells["amount"] == wells["amount"].min())
        shorter = replace(plates["reps"], wells=wells.assign(amount=amounts))
        plates["reps less its last"], errors["reps less its last"] = shorter, errors["reps"]
    # These two come from different laboratories, but from one model of instrument.
    if len(twins := gaps.index.intersection(["reps", "batsch1"])) == 2 and len(gaps) > 4:
        for name in twins:
            label = f"{name}, both left out"
            plates[label], errors[label] = (
                plates[name],
                efficiency_error(gaps["excess"].drop(twins)),
            )
    alone = {}
    for name, plate in plates.items():
        result = cb.qpcr.quantify(plate, efficiency_error=errors[name])
        ratios = known_ratios(result, plate.wells, "sample")
        widths = ratios.groupby(ratios["fold"].round())["width"].median()
        unwidened = known_ratios(cb.qpcr.quantify(plate, efficiency_error=0), plate.wells, "sample")
        alone[name] = {
            "error": errors[name],
            "samples": ratios["held"].mean(),
            "width": ratios["width"].median(),
            "one step": widths.iloc[0],
            "whole series": widths.iloc[-1],
            "wells": known_ratios(result, plate.wells, "well")["held"].mean(),
            "samples, error 0": unwidened["held"].mean(),
            "width, error 0": unwidened["width"].median(),
        }
    yield "Without standards", pd.DataFrame(alone).T


def timing(folder: Path, repeats: int = 5) -> pd.DataFrame:
    """Time 384 wells of the largest data set in process CPU seconds, the best of some repeats."""
    largest = max(folder.glob("*_design.csv"), key=lambda path: path.stat().st_size)
    curves, design = load(folder, largest.name.removesuffix("_design.csv"))
    curves, wells = curves.iloc[:, :384], design[["well", "target", "sample"]].head(384)

    def sigmoid(cycle, floor, height, middle, width):
        return floor + height / (1 + np.exp((middle - cycle) / width))

    def sigmoids():
        for readings in curves.to_numpy().T:
            seen = np.isfinite(readings)
            cycles, values = curves.index.to_numpy(float)[seen], readings[seen]
            start = values.min(), np.ptp(values), cycles[np.diff(values).argmax()], 1.5
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                curve_fit(sigmoid, cycles, values, start, maxfev=10_000)

    triplicates = wells.assign(target=wells["target"] + wells["sample"])
    tasks = {
        "curve_fit": sigmoids,
        "one target": lambda: cb.qpcr.quantify(curves).wells,
        "targets as designed": lambda: cb.qpcr.quantify(curves, wells).wells,
        "a target a sample": lambda: cb.qpcr.quantify(curves, triplicates).wells,
    }
    best = dict.fromkeys(tasks, np.inf)
    for _, (name, task) in itertools.product(range(repeats), tasks.items()):
        began = time.process_time()
        task()
        best[name] = min(best[name], time.process_time() - began)
    return pd.DataFrame({"seconds": best, "ratio": pd.Series(best) / best["curve_fit"]})


def command_timing(folder: Path, repeats: int = 3) -> pd.Series:
    """Time the command on 100 targets of 15 wells, in CPU seconds, the best of some repeats."""
    curves, design = load(folder, "vermeulen2")
    again = design.assign(well=design["well"] + "'", target=design["target"] + "'")
    wells = pd.concat([design, again])[["well", "target", "sample"]].head(1500)
    curves = pd.concat([curves, curves.add_suffix("'")], axis=1)[wells["well"]]
    analysis = (
        "import time; from clsebayes.qpcr import quantify; began = time.process_time(); "
        "result = quantify('curves.csv', 'layout.csv'); result.wells, result.samples, "
        "result.targets; print(time.process_time() - began)"
    )
    command = "from clsebayes.cli import main; main()"
    rows = []
    with tempfile.TemporaryDirectory() as place:
        curves.to_csv(Path(place, "curves.csv"))
        wells.to_csv(Path(place, "layout.csv"), index=False)

        def run(*words: str) -> tuple[float, bytes]:
            began = sum(os.times()[2:4])
            printed = subprocess.check_output([sys.executable, "-c", *words], cwd=place)
            return sum(os.times()[2:4]) - began, printed

        for _ in range(repeats):
            started, alone = run(analysis)
            whole, _ = run(command, "qpcr", "curves.csv", "--wells", "layout.csv", "--out", "out")
            rows.append((float(alone), started, whole))
        size = Path(place, "out/report.html").stat().st_size / 1e6
    times = pd.DataFrame(rows, columns=["analysis", "analysis with start-up", "command"]).min()
    return pd.concat([times, pd.Series({"report, MB": size})])


def _m2(size: np.ndarray, threshold: float, rate: float) -> np.ndarray:
    used = np.maximum(size / CAPACITY, threshold)
    return (1 + np.exp(-rate * (used / threshold - 1))) / (2 + 2 * used)


def _m3(size: np.ndarray, threshold: float, alpha: float) -> np.ndarray:
    used = np.maximum(size / CAPACITY, threshold)
    return (1 + (threshold / used) ** alpha) / (2 + 2 * used)


CAPACITY = 1e10
LAWS = {
    "logistic": lambda size: 0.9 * (1 - size / (2 * CAPACITY)).clip(min=0),
    "exponential": lambda size: 0.92 * 0.5 ** (size / CAPACITY),
    "M1": lambda size: CAPACITY / (CAPACITY + size),
    "M2": lambda size: _m2(size, 0.1, 0.1),
    "M3": lambda size: _m3(size, 0.1, 0.3),
    "M3, low threshold": lambda size: _m3(size, 0.02, 0.3),
}


def simulate_curves(copies, rng, *, law="logistic", noise=0.002, gain=0.0, cycles=45, early=0.0):
    """Return readings on (cycle, well), in units of `CAPACITY` molecules.

    Molecules are copied by binomial draws. Each well has its own baseline and drift, and an
    optical gain whose log has the deviation `gain`. `early` is added to the chance of a copy while
    the signal is under the noise, where no curve can show it.
    """
    size, paths = np.array(copies, dtype=np.int64), []
    for _ in range(cycles):
        size = size + rng.binomial(size, LAWS[law](size) + early * (size < CAPACITY / 1000))
        paths.append(size / CAPACITY)
    count, cycle = len(size), np.arange(1, cycles + 1)
    baseline = rng.normal(0.5, 0.05, count) + rng.normal(0, 5e-4, count) * cycle[:, None]
    signal = np.array(paths) * np.exp(rng.normal(0, gain, count))
    readings = baseline + signal + rng.normal(0, noise, signal.shape)
    return pd.DataFrame(
        readings, pd.Index(cycle, name="cycle"), [f"A{n + 1}" for n in range(count)]
    )


SERIES = np.repeat([100_000, 10_000, 1000, 100], 3)
SCENARIOS = {
    "12 wells": (SERIES, {}),
    "12 wells, five times the noise": (SERIES, {"noise": 0.01}),
    "12 wells, gains differ by 10%": (SERIES, {"gain": 0.1}),
    "12 wells, M1": (SERIES, {"law": "M1"}),
    "12 wells, p falls exponentially": (SERIES, {"law": "exponential"}),
    "12 wells, 100 and 10 copies": (np.repeat([100, 10], 6), {}),
    "2 wells": ([100_000, 1000], {}),
    "12 wells, M3": (SERIES, {"law": "M3"}),
    "2 wells, a fifth of the noise": ([100_000, 1000], {"noise": 0.0004}),
    "12 wells, M2": (SERIES, {"law": "M2"}),
    "12 wells, M3, low threshold": (SERIES, {"law": "M3, low threshold"}),
}


def simulated_ratios(copies, plates: int, seed: int, **options) -> pd.DataFrame:
    """Return each plate's ratio of its first well to its last, over the true ratio."""
    curves = simulate_curves(np.tile(copies, plates), np.random.default_rng(seed), **options)
    names = curves.columns.to_numpy().reshape(plates, -1)
    # Targets share nothing, so a plate can be a target.
    wells = pd.DataFrame({"well": curves.columns, "target": names[:, 0].repeat(len(copies))})
    # The simulated law holds from the first cycle.
    result = cb.qpcr.quantify(curves, wells, fluorescence_per_copy=1 / CAPACITY, efficiency_error=0)
    quantified = (result.wells["status"] == "ok").to_numpy().reshape(plates, -1)
    ratios = {
        plate: result.ratio(names[plate, 0], names[plate, -1], target=names[plate, 0])
        for plate in np.flatnonzero(quantified[:, 0] & quantified[:, -1])
    }
    return pd.DataFrame(ratios).T.reindex(range(plates)) / (copies[0] / copies[-1])


def coverage(ratios: pd.DataFrame) -> float:
    """Return the share of intervals that hold the truth. A plate with none counts as a miss."""
    return ((ratios["lower"] <= 1) & (ratios["upper"] >= 1)).mean()


def coverage_line(name: str, ratios: pd.DataFrame) -> str:
    """Return the coverage and the median width, for printing."""
    width = np.sqrt(ratios["upper"] / ratios["lower"]).median()
    return f"{name:36}coverage {coverage(ratios):.3f}, interval times or over {width:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--law", default="auto")
    parser.add_argument("--coverage", action="store_true")
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--simulate", type=int, metavar="PLATES")
    arguments = parser.parse_args()
    if arguments.simulate:
        for seed, (name, (copies, options)) in enumerate(SCENARIOS.items()):
            print(
                coverage_line(name, simulated_ratios(copies, arguments.simulate, seed, **options))
            )
    elif arguments.folder is None or not any(arguments.folder.glob("*_design.csv")):
        parser.error("give a folder that holds NAME.csv and NAME_design.csv, or --simulate")
    elif arguments.coverage:
        for title, table in real_coverage(arguments.folder):
            print(f"{title}\n{table.round(4).to_string()}\n")
    elif arguments.timing:
        print(timing(arguments.folder).round(3).to_string())
        print(command_timing(arguments.folder).round(2).to_string())
    else:
        table = real_curves(arguments.folder, arguments.law)
        print(table.to_string(float_format="{:.5g}".format, na_rep=""))


if __name__ == "__main__":
    main()
