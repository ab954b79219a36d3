"""The result of `compare`, and its saved form."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from clsebayes.comparison import pairs
from clsebayes.comparison.display.tables import SideBySide, side_by_side
from clsebayes.comparison.methods import methods_in
from clsebayes.comparison.selection import by_method, choose
from clsebayes.comparison.verdict.findings import Finding, for_reading
from clsebayes.comparison.verdict.remedies import Remedy
from clsebayes.comparison.verdict.sensitivity import to_dataset
from clsebayes.diagnostics import plots as fit_plots
from clsebayes.diagnostics.conditions import Conditions, conditions_from
from clsebayes.errors import OptionError, check_choice
from clsebayes.fitting.result import Fit
from clsebayes.pickling import Picklable
from clsebayes.reporting import netcdf
from clsebayes.reporting.output import PathName, write_csv, write_text
from clsebayes.reporting.pages import Block, Picture, Table, page
from clsebayes.reporting.summary import Summarised, Summary

FORMAT = 1
ASSUMPTIONS = "What the data say of each assumption."
KINDS = ("overview", "forest", "density", "pairs", "fit", "residuals", "conditions")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Picklable, Summarised):
    """The intervals of several methods on one data set, and what their differences mean.

    Attributes
    ----------
    intervals
        "estimate", "se" and "flag" on (method, parameter), and "interval" on those and ci_bound.
        For a posterior they are the median, the standard deviation and the credible interval.
        "coverage" and "coverage_mcse" are those of each Wald interval on paths simulated at the
        main fit. By method: "definition", the name that its label stands for; "status" ("ok",
        "unsound" or "failed"), "reason", "r_hat", "ess_bulk", "ess_tail", "divergences", "seconds",
        and an estimator's "degrees_of_freedom" and "covariance" (on parameter and other_parameter).
        By parameter: "recommended", a method or an empty string, and "bounds". The
        attributes are "model", "prob", "ci_kind" and "seed".
    sensitivity
        The "estimate" and "interval" that would hold under "observation error", "serial errors" or
        "differing groups", on (assumption, parameter), for those that apply. "fitted" says how each
        was made, and "reason" why it is missing.
    verdict
        Which intervals are recommended and why, and what was checked, unchecked or assumed.
    findings
        One for each cause of disagreement or doubt, with its `cause`, `methods`, `parameters`,
        `sentence`, and `alarm`, which is false for a difference that is no fault.
    posteriors, fits
        By method, the DataTree, and the `Fit` that it reports or starts from. A fit holds the
        model's code, so a loaded result has none.
    facts, notes
        What was run, and sentences that qualify the numbers.
    conditions, checks
        As `Fit.conditions` and `Fit.checks` give them for the main fit, or None.
    assumptions
        For each that a method may make, its "status" ("holds", "doubtful", "fails" or
        "unchecked") and the "evidence". A file from an earlier release has None.
    remedies
        By the label of a check that fails: the `change` that mends it, the `fit` with that change,
        and any `options` of `compare` that go with its model. A loaded result has none.
    """

    intervals: xr.Dataset
    verdict: str
    findings: tuple[Finding, ...]
    facts: Mapping[str, str]
    notes: tuple[str, ...]
    posteriors: Mapping[str, xr.DataTree]
    fits: Mapping[str, Fit]
    conditions: Conditions | None
    checks: Summary | None
    sensitivity: xr.Dataset
    _series: xr.Dataset | None  # the main fit's
    _extras: Mapping[str, pd.DataFrame]  # further tables for the report, by their captions
    _answer: str  # the verdict's first sentences: what is recommended, and why
    remedies: Mapping[str, Remedy] = field(default_factory=dict)

    @property
    def assumptions(self) -> pd.DataFrame | None:
        """See the attributes of the class."""
        return self._extras.get(ASSUMPTIONS)

    @cached_property
    def pairs(self) -> xr.Dataset:
        """Each method against each other, on (method, reference, parameter).

        "shift" is the difference of the estimates in the reference's standard errors,
        "width_ratio" the ratio of the widths, and "overlap" the length of the intersection over
        that of the union. "disagree" marks a shift of half an error, or a factor of 1.25 in width.
        """
        return by_method(pairs.every_pair(self.intervals))

    def summary(self, reference: str | None = None) -> SideBySide:
        """Return the verdict, and a `table` with a row for each parameter and method.

        Parameters
        ----------
        reference
            The method against which shifts, widths and overlaps are measured. The default is the
            QLE, or else the first method whose status is "ok".
        """
        title, table, key = side_by_side(self.intervals, self.pairs, reference)
        words = self.facts, self.notes, key, self.verdict, for_reading(self.findings, self.verdict)
        return SideBySide(title, table, *words, self.sensitivity, methods_in(self.intervals))

    def plot(
        self,
        kind: str = "overview",
        *,
        parameters: str | Sequence[str] | None = None,
        methods: str | Sequence[str] | None = None,
    ) -> Any:
        """Return a new Matplotlib figure.

        Parameters
        ----------
        kind
            "forest" draws the intervals, "density" each posterior with the asymptotic densities,
            and "overview" both. "pairs" draws Wald ellipses over the posterior draws. "fit",
            "residuals" and "conditions" show the main fit.
        parameters, methods
            Those to draw, for the first four kinds. By default all, or five parameters in "pairs".
        """
        from clsebayes.comparison.display import plots

        check_choice("kind of plot", kind, KINDS)
        if kind == "conditions" and self.conditions is not None:
            return self.conditions.plot()
        if kind == "fit" and self._series is not None:
            return fit_plots.plot_fit(self._series, self.intervals.attrs["prob"])
        if kind == "residuals" and self._series is not None:
            return fit_plots.plot_residuals(self._series)
        if kind in ("fit", "residuals", "conditions"):
            raise OptionError(f"There is no plot of the {kind}: the summary's notes say why.")
        chosen = self.intervals.sel(choose(self.intervals, parameter=parameters, method=methods))
        if kind == "pairs":
            shown = slice(plots.PAIRED if parameters is None else None)
            return plots.pairs(chosen.isel(parameter=shown), self.posteriors)
        return plots.marginals(chosen, self.posteriors, kind)

    def to_html(self, path: PathName) -> Path:
        """Write the report, one file that works offline, and return its path.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        from clsebayes.comparison.display import report

        summary, prob = self.summary(), self.intervals.attrs["prob"]
        answer = report.answer(summary, self._answer or self.verdict, prob)
        residuals: list[Block] = [self.checks] if self.checks else []
        extras = {caption: Table(table, caption) for caption, table in self._extras.items()}
        standings: list[Block] = [extras.pop(ASSUMPTIONS)] if ASSUMPTIONS in extras else []
        residuals += extras.values()
        answer += report.forest(summary, self.plot)
        if self._series is not None:
            main = self._series.attrs["method"]
            residuals[:0] = [
                Picture.of(self.plot("fit"), f"The data and the fitted band of {main}."),
                Picture.of(self.plot("residuals"), f"The standardised residuals of {main}."),
            ]
        conditions: list[Block] = [self.conditions.summary()] if self.conditions else []
        if self.conditions and len(self.conditions.table) <= report.MOST_DRAWN:
            caption = "The information on each parameter as the series grows."
            conditions.append(Picture.of(self.plot("conditions"), caption))
        status = self.intervals["status"].to_series()
        sections: dict[str, list[Block]] = {
            "Answer": answer,
            "Intervals": [*report.intervals(summary, self.plot)],
            "Verdict": [
                self.verdict.removeprefix(self._answer).strip(),
                summary.findings,
                *standings,
            ],
            "Coverage": report.coverage(self.intervals),
            "Sensitivity": [*report.sensitivity(summary)],
            "Posteriors": [*report.posteriors(summary, self.posteriors, prob)],
            "Fit and residuals": residuals,
            "Conditions": conditions,
            "Model and data": [self.facts, self.notes],
            "Pairs of methods": [report.disagreements(self.pairs, status)],
        }
        data = f"Data: {self.facts['Data']}"
        text = page(summary.title, sections, data, answer_first=True, folded=["Pairs of methods"])
        return write_text(path, text)

    def to_csv(self, path: PathName) -> Path:
        """Write the table of `summary` at full precision, and return the path.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        return write_csv(path, self.summary().table, index=True)

    def save(self, path: PathName) -> Path:
        """Write all but the fits as NetCDF, for `load`, and return the path.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        groups = {"intervals": self.intervals}
        for method, tree in self.posteriors.items():
            for node in tree.subtree:
                groups[f"posteriors/{method}{node.path}".rstrip("/")] = node.to_dataset(False)
        if self._series is not None:
            groups["series"] = self._series
        if self.conditions is not None:
            groups["conditions"] = self.conditions.to_dataset()
        if self.sensitivity.sizes["assumption"]:
            groups["sensitivity"] = self.sensitivity
        checks = self.checks
        values = {
            "verdict": self.verdict,
            "answer": self._answer,
            "findings": [asdict(finding) for finding in self.findings],
            "facts": self.facts,
            "notes": self.notes,
            "checks": checks and {**vars(checks), "table": checks.table.to_dict("tight")},
            "extras": {caption: x.to_dict("tight") for caption, x in self._extras.items()},
        }
        return netcdf.write(path, "comparison", FORMAT, groups, values)


def load(path: PathName) -> Comparison:
    """Read a result that `Comparison.save` wrote. No code in the file is run, and none is needed.

    Raises
    ------
    ClseBayesError
        If the file is missing, damaged, or from a newer release with a later format.
    """
    groups, values = netcdf.read(path, "comparison", FORMAT)
    try:
        return _rebuild(groups, values)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise netcdf.damaged(path, f"a part is missing or malformed ({error})") from error


def _rebuild(groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Comparison:
    intervals, posteriors = groups["intervals"], {}
    frame = partial(pd.DataFrame.from_dict, orient="tight")
    if checks := values["checks"]:
        table, notes = frame(checks["table"]), tuple(checks["notes"])
        checks = Summary(checks["title"], table, checks["facts"], notes)
    for method in intervals["method"].values.tolist():
        home = f"posteriors/{method}/"
        if nodes := {f"/{x[len(home) :]}": groups[x] for x in groups if f"{x}/".startswith(home)}:
            posteriors[method] = xr.DataTree.from_dict(nodes)
    findings = (
        Finding(**saved | {name: tuple(saved[name]) for name in ("methods", "parameters")})
        for saved in values["findings"]
    )
    result = Comparison(
        by_method(intervals),
        values["verdict"],
        tuple(findings),
        values["facts"],
        tuple(values["notes"]),
        posteriors,
        {},
        conditions_from(groups["conditions"]) if "conditions" in groups else None,
        checks,
        groups.get("sensitivity", to_dataset((), intervals["parameter"].values.tolist())),
        groups.get("series"),
        {caption: frame(table) for caption, table in values["extras"].items()},
        values.get("answer", ""),
    )
    result.summary()  # a missing variable shows now, and not at first use
    return result
