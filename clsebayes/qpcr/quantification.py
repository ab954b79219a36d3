"""From a plate's curves to its starting quantities."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import OptionError, check_choice, check_prob
from clsebayes.qpcr.amounts import Amounts
from clsebayes.qpcr.curves.alternation import fit_wells
from clsebayes.qpcr.curves.laws import LAWS, replication_law
from clsebayes.qpcr.curves.other_laws import explains_misfit, weigh_other_laws
from clsebayes.qpcr.curves.screening import screen
from clsebayes.qpcr.quantities.assay import Assay
from clsebayes.qpcr.quantities.uncertainty import EFFICIENCY_ERROR, starting_quantities
from clsebayes.qpcr.reading.files import read_curves, read_wells
from clsebayes.qpcr.reading.layout import channels, choices_for, label_plate
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.qpcr.result import Quantification
from clsebayes.reporting.progress import with_progress


@with_progress("Quantifying")
def quantify(
    curves: Any,
    wells: Any = None,
    *,
    law: str = "auto",
    baseline: tuple[int, int] | float | None = None,
    window: tuple[int, int] | None = None,
    standards: Mapping[str, float] | str | None = None,
    calibrator: Mapping[str, float] | None = None,
    fluorescence_per_copy: float | None = None,
    optical_share: float | None = None,
    efficiency_error: float | None = None,
    prob: float = 0.95,
) -> Quantification:
    """Estimate each well's starting quantity from its amplification curve (section 8.2).

    A target's replication law is the CLSE (1.1) over a window of each of its wells, as in
    Proposition 3.2. The starting quantity f0 is the well's mean curve run back to cycle 0.

    Parameters
    ----------
    curves
        A file or a DataFrame that `read_curves` takes, or the `Plate` that it returns.
    wells
        A file or a DataFrame with the columns well, and target or sample. It may add dye, omit,
        amount, baseline_first, baseline_last, window_first and window_last. By default the curves'
        own labels are used, or else all wells are one target.
    law
        "plateau", or the paper's "M1", "M2" or "M3". "auto" takes "plateau" for each target unless
        another fits its curves decisively better. The intervals weigh the laws by their likelihood,
        and trust one that is named more.
    baseline
        The first and last cycle of the baseline, or its known level, such as 0 for curves that
        are already corrected. By default, up to 15 cycles before each well's window.
    window
        The first and last cycle to fit. By default, from where each well is clear of its baseline
        until its replication probability has halved.
    standards
        The amounts of a dilution series by sample or well, as in ``{"std1": 1e6, "std2": 1e5}``,
        or "file" for those that the file or the wells table states. The standard curve's efficiency
        and the curves' are averaged by their precisions, and copies are in the amounts' unit.
    calibrator
        Known copies in a reaction, by sample or well, as in ``{"standard": 1500}``. It sets the
        scale of copy numbers, and has no effect on the efficiency or on f0.
    fluorescence_per_copy
        That scale, where it is known without a calibrator.
    optical_share
        How much of the variance in scale between a target's wells is optical, and so is divided
        out of f0: 1 for all of it, 0 for none. By default half, up to a deviation of 10%.
    efficiency_error
        The standard deviation of the gap between the efficiency that the curves show and that of
        the cycles before them. By default 0.12, from dilution series on five instruments.
    prob
        The probability of every interval.

    Returns
    -------
    Quantification
        Tables by well, sample and target, and ratios with their intervals.

    Examples
    --------
    Two noisy wells, of which the first began with eight times as much:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import clsebayes as cb
    >>> signal = [np.array([8e-8, 1e-8])]
    >>> for cycle in range(40):
    ...     signal.append(signal[-1] * (1 + 0.9 * (1 - signal[-1])))
    >>> readings = np.random.default_rng(1).normal(signal[1:], 0.002)
    >>> curves = pd.DataFrame(readings, columns=["A1", "A2"]).assign(cycle=range(1, 41))
    >>> cb.qpcr.quantify(curves).ratio("A1", "A2").round(1).to_dict()
    {'ratio': 8.0, 'lower': 5.0, 'upper': 12.7}
    """
    check_prob(prob)
    check_choice("replication law", law, ("auto", *LAWS))
    error = EFFICIENCY_ERROR if efficiency_error is None else efficiency_error
    for name, value in (("optical_share", optical_share), ("efficiency_error", error)):
        if not (value is None or (isinstance(value, Real) and 0 <= float(value) <= 1)):
            raise OptionError(f"{name} must lie between 0 and 1, but it is {value!r}.")
    plate = curves if isinstance(curves, Plate) else read_curves(curves)
    # A plate that was made by hand may lack these.
    blanks = {"amount": plate.wells.get("amount", np.nan), "run": plate.wells.get("run", "")}
    plate = replace(plate, wells=plate.wells.assign(**blanks))
    table, paths = read_wells(wells)
    plate = replace(label_plate(plate, table), paths=plate.paths + paths)
    choices = choices_for(plate, baseline, window)
    known = Amounts(plate.wells, standards, calibrator, fluorescence_per_copy)

    labels = plate.wells
    wanted = (labels["listed"] & ~labels["omitted"]).to_numpy(bool)
    first_look = screen(plate.readings, np.where(wanted, channels(labels) + 1, 0))
    status = first_look.status.copy()
    by_hand = ~np.isnan(choices.level) | ~np.isnan(choices.baseline[:, 0])
    status[by_hand & (status == "early")] = "ok"
    status[~labels["listed"].to_numpy(bool)] = "not_listed"
    status[labels["omitted"].to_numpy(bool)] = "omitted"

    names, samples = (labels[name].to_numpy(object) for name in ("well", "sample"))
    codes, targets = pd.factorize(labels["target"].to_numpy(object))

    def by_law(name: str, reasons: np.ndarray) -> Iterator[tuple[str, Assay, bool]]:
        """Fit the wells that are "ok". Yield each target, and whether another law wins."""
        tried = replication_law(name)
        for fitted in fit_wells(plate.cycles, codes, first_look, choices, tried, reasons):
            others = weigh_other_laws(fitted, law != "auto")
            quantities = starting_quantities(fitted, others, optical_share, error)
            best, beaten = others.best(fitted.alignment.curves.efficiency)
            for part in fitted.pools.slices:
                rows, better = fitted.rows[part], str(best[part.start])
                results = fitted.take(part), quantities.take(part)
                assay = Assay(*results, names[rows], samples[rows], better)
                yield targets[codes[rows[0]]], assay, bool(beaten[part.start])

    assays = {}
    retries = {name: np.full(len(status), "", dtype=object) for name in LAWS}
    for target, assay, beaten in by_law(LAWS[0] if law == "auto" else law, status):
        assays[target] = assay
        if law == "auto" and beaten:
            retries[assay.better_law][assay.fitted.rows] = "ok"
    for name, reasons in retries.items():
        for target, assay, _ in by_law(name, reasons):
            if explains_misfit(assay.fitted, assays[target].fitted):
                assays[target] = assay
    assays = {target: known.applied(assays[target]) for target in targets if target in assays}
    notes = [*dict.fromkeys(assay.well_note for assay in assays.values() if assay.well_note)]
    if not all(assay.standardised for assay in assays.values()):
        usual = error == EFFICIENCY_ERROR
        source = "as in dilution series on five instruments" if usual else "as was set"
        notes.append(
            "Without standards, intervals allow the early cycles' efficiency to differ from the "
            f"curves' by a standard deviation of {error:g}, {source}. That matters little in a "
            "twofold ratio, and much in a large one or in f0 itself."
        )
    notes += [*plate.notes, *known.notes(assays)]
    return Quantification(plate, first_look.spikes, status, assays, prob, tuple(notes))
