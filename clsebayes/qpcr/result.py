"""The result of `quantify`."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from clsebayes.errors import DataError, OptionError, check_choice, suggestion
from clsebayes.fitting.result import Fit
from clsebayes.pickling import Picklable
from clsebayes.qpcr.curves.screening import FEWEST_CYCLES
from clsebayes.qpcr.plots import panels_of
from clsebayes.qpcr.pooling import Flags, Floats
from clsebayes.qpcr.quantities.assay import Assay, with_ends
from clsebayes.qpcr.reading.layout import RANGES, check_name
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.qpcr.report import STANDARD_COLUMNS, Report, Results, losses
from clsebayes.reporting import output
from clsebayes.reporting.output import PathName
from clsebayes.reporting.sketches import as_figure
from clsebayes.reporting.summary import Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from clsebayes.comparison.result import Comparison

REASONS = {
    "no_amplification": "The curve shows no exponential rise clear of its noise.",
    "faint": "The rise is under 3% of the largest of its dye or target: stray light, or too late.",
    "early": "The curve rises before a baseline can be read. Dilute it, or set the baseline.",
    "late": "The run ends before three cycles of growth are clear of the noise.",
    "poor_fit": "The curve does not follow its target's shape. Check it, or fit it on its own.",
    "outside_window": "The window set by hand misses this well's growth.",
    "no_fit": "The replication law did not converge for this target. Try another law or window.",
    "no_data": f"The well has fewer than {FEWEST_CYCLES} readings.",
    "omitted": "The file or the wells table marks the well as omitted.",
    "not_listed": "The wells table gives the well no target.",
}


def _ends(name: str) -> list[str]:
    return list(with_ends(name, range(3)))


@dataclass(frozen=True, eq=False, repr=False)
class Quantification(Picklable, Summarised):
    """Starting quantities by well and by sample, with the fit of each target.

    Attributes
    ----------
    prob
        The probability of every interval.
    notes
        Sentences on how the plate was read, and on what the intervals leave out.
    """

    _plate: Plate
    _spikes: Flags
    _status: np.ndarray
    _assays: Mapping[str, Assay]
    prob: float
    notes: tuple[str, ...]

    @property
    def fits(self) -> dict[str, Fit]:
        """Each target's replication law, given the wells' baselines and scales."""
        return {name: assay.fit for name, assay in self._assays.items()}

    @cached_property
    def wells(self) -> pd.DataFrame:
        """A row a curve: f0, efficiency and Cq where the status is "ok", and a note."""
        labels = self._plate.wells
        results = [*_ends("f0"), *_ends("efficiency"), "cq", *self._copies]
        details = [*RANGES, "baseline", "drift", "scale"]
        columns = {name: np.full(len(labels), np.nan) for name in results + details}
        notes = np.array([REASONS.get(status, "") for status in self._status], dtype=object)
        for assay in self._assays.values():
            rows = assay.fitted.rows
            notes[rows] = note = assay.well_note
            for name, values in assay.well_columns(self.prob).items():
                columns[name][rows] = values
            for row in rows[self._spikes[rows].any(axis=1)]:
                cycles = ", ".join(f"{k:g}" for k in self._plate.cycles[self._spikes[row]])
                notes[row] = f"Left out as a spike: cycle {cycles}. {note}".strip()
        table = labels.assign(**columns, status=self._status, note=notes)
        order = ["well", "target", "sample", *results, "status", *details, "note"]
        return table[order].astype(dict.fromkeys(RANGES, "Int64"))

    @cached_property
    def samples(self) -> pd.DataFrame:
        """A row for each target and sample: the geometric mean over its quantified wells."""
        rows = {
            (target, sample): {"target": target, "sample": sample, "wells": count, "quantified": 0}
            for (target, sample), count in self._sample_sizes.items()
        }
        for target, assay in self._assays.items():
            columns = assay.amount_columns(list(assay.groups.values()), self.prob)
            for at, (sample, wells) in enumerate(assay.groups.items()):
                rows[target, sample] |= {name: values[at] for name, values in columns.items()}
                rows[target, sample]["quantified"] = len(wells)
        names = ["target", "sample", "wells", "quantified", *_ends("f0"), *self._copies]
        return pd.DataFrame(list(rows.values()), columns=names)

    @cached_property
    def targets(self) -> pd.DataFrame:
        """A row a target: its efficiency, the threshold of its Cq values, and any caution."""
        rows = []
        for target, count in self._target_sizes.items():
            row = {"target": target, "wells": count, "quantified": 0, "law": "", "note": ""}
            if assay := self._assays.get(target):
                row |= assay.efficiency_columns(self.prob)
                if curve := assay.standard_curve:
                    values = curve.curves_efficiency, curve.efficiency, curve.share, curve.r_squared
                    row |= zip(STANDARD_COLUMNS, values, strict=True)
                row |= {"quantified": len(assay.wells), "threshold": assay.threshold}
                row |= {"law": assay.fitted.law.name, "note": " ".join(assay.cautions())}
            rows.append(row)
        names = ["target", "wells", "quantified", *_ends("efficiency")]
        names += STANDARD_COLUMNS * any(each.standard_curve for each in self._assays.values())
        return pd.DataFrame(rows, columns=[*names, "threshold", "law", "note"])

    def ratio(
        self,
        numerator: str,
        denominator: str,
        *,
        target: str | None = None,
        normalize_to: str | Sequence[str] | None = None,
    ) -> pd.Series:
        """Return the "ratio" of two samples or wells, with its "lower" and "upper" limit.

        Parameters
        ----------
        numerator, denominator
            The name of a sample, or else of a well.
        target
            Needed where several targets were quantified in both.
        normalize_to
            Reference targets. The ratio is divided by the geometric mean of theirs.
        """
        pair, references = (str(numerator), str(denominator)), self._references(normalize_to)
        if target is None:
            shared = [x for x in self._assays if x not in references and self._holds(x, *pair)]
            target = _chosen(None, shared or [""])
        else:
            check_choice("target", target, self._target_sizes)
        values = self._ratios(target, [pair[0]], pair[1], references)[0]
        if np.isnan(values[0]):
            for name in pair:
                check_name(self._plate.wells, name)
            needed = ", ".join(map(repr, filter(None, [target, *references]))) or "any one target"
            raise DataError(
                f"{pair[0]!r} and {pair[1]!r} were not both quantified for {needed}. "
                "The status and the note of each well say why."
            )
        return pd.Series(values, index=["ratio", "lower", "upper"])

    def ratios(
        self, control: str, *, normalize_to: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return each other sample's `ratio` to a control by target, or NaN if either was lost.

        Parameters
        ----------
        control
            The sample or well in every denominator.
        normalize_to
            Reference targets, as in `ratio`.
        """
        control, references = str(control), self._references(normalize_to)
        check_name(self._plate.wells, control)
        rows = [
            (target, sample, control)
            for target, sample in self._sample_sizes
            if sample != control and target not in references
        ]
        table = pd.DataFrame(rows, columns=["target", "sample", "control"])
        values = np.empty((len(rows), 3))
        for target, samples in table.groupby("target")["sample"]:
            values[samples.index] = self._ratios(target, list(samples), control, references)
        return table.assign(**with_ends("ratio", values.T))

    def summary(self) -> Summary:
        """Return a table of the targets, with their cautions and the wells that were lost."""
        targets = self.targets.set_index("target").rename_axis(None)
        cautions = [f"{name}: {note}" for name, note in targets["note"].items() if note]
        # Beside the standards' columns, the law would make the table too wide for a terminal.
        hidden = ["law", "r_squared", "standards_weight"] * ("r_squared" in targets)
        return Summary(
            f"Quantified {(self._status == 'ok').sum()} of {len(self._status)} curves",
            targets.drop(columns=["threshold", "note", *hidden]),
            {"Intervals": f"{100 * self.prob:g}%"},
            (*self.notes, *cautions, *losses(self.wells)),
        )

    def plot(self, target: str | None = None) -> "Figure":
        """Draw a target's curves, windows, efficiency against fluorescence, and any standard curve.

        Parameters
        ----------
        target
            Its name, which is needed where the plate has several.
        """
        target = _chosen(target, self._target_sizes)
        return as_figure(*panels_of(target, self._plate, self._assays.get(target), self.prob))

    def compare(
        self,
        target: str | None = None,
        methods: str | Sequence[str] = ("clse", "bayes-clse"),
        **options: Any,
    ) -> "Comparison":
        """Return `clsebayes.compare` of the parameters of a target's replication law.

        Like the fit, its intervals take the wells' baselines and scales as known.

        Parameters
        ----------
        target
            Its name, which is needed where the plate has several.
        methods, **options
            As in `clsebayes.compare`.
        """
        from clsebayes.comparison.comparing import compare

        arguments = self._assays[_chosen(target, self._assays)].arguments
        return compare(methods=methods, **{**arguments, "prob": self.prob, **options})

    def to_html(self, path: PathName, *, ratios: pd.DataFrame | None = None) -> Path:
        """Write the report, one file that works offline, and return its path.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        ratios
            A table from `ratios`, to go with the rest.
        """
        return self._report(ratios).write_page(Path(path))

    def to_csv(self, path: PathName) -> Path:
        """Write `wells` at full precision, and return the path.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        output.check_output(Path(path).parent, [Path(path).name], self._plate.paths)
        return output.write_csv(path, self.wells)

    def save(self, path: PathName, *, ratios: pd.DataFrame | None = None) -> Path:
        """Write the tables as CSV, the plots and the report, and return their folder.

        Parameters
        ----------
        path
            The folder, which is made if it does not exist. It is for reading, not for `load`.
        ratios
            A table from `ratios`, to go with the rest.
        """
        return self._report(ratios).write_folder(Path(path))

    def _report(self, ratios: pd.DataFrame | None) -> Report:
        tables = self.wells, self.samples, self.targets
        return Report(Results(*tables, self.notes, self.prob, self._plate, self._assays), ratios)

    @property
    def _copies(self) -> list[str]:
        return _ends("copies") if any(each.calibration for each in self._assays.values()) else []

    @cached_property
    def _target_sizes(self) -> Counter[str]:
        wells = self._plate.wells
        return Counter(wells["target"][wells["listed"]])

    @cached_property
    def _sample_sizes(self) -> Counter[tuple[str, str]]:
        wells = self._plate.wells[self._plate.wells["listed"]]
        return Counter(zip(wells["target"], wells["sample"], strict=True))

    def _references(self, names: Any) -> list[str]:
        given = names if is_list_like(names) else [] if names is None else [names]
        for name in (distinct := list(dict.fromkeys(given))):
            check_choice("reference target", name, self._target_sizes)
        return distinct

    def _holds(self, target: str, *names: str) -> bool:
        return target in self._assays and all(map(self._assays[target].group, names))

    def _ratios(self, target: str, names: list[str], control: str, references: list[str]) -> Floats:
        """Return each ratio and its interval, with NaN where a side was not quantified."""
        if target in references:
            raise OptionError(f"{target!r} is a reference target, so it cannot be normalized.")
        targets, values = (target, *references), np.full((len(names), 3), np.nan)
        held = [all(self._holds(used, name, control) for used in targets) for name in names]
        if names := list(compress(names, held)):
            logs, *others = (self._assays[used].log_ratios(names, control) for used in targets)
            for other in others:
                logs = logs.plus(other, -1 / len(others))
            values[held] = logs.exponentials(self.prob).T
        return values


def _chosen(target: str | None, known: Collection[str]) -> str:
    if target is None and len(known) != 1:
        raise OptionError(f"Name the target. {suggestion('', known)}")
    target = next(iter(known)) if target is None else target
    check_choice("target", target, known)
    return target
