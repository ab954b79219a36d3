"""The result of `compare`, and its saved form."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from clsebayes.comparison import pairs
from clsebayes.comparison.display import tables
from clsebayes.comparison.methods import methods_in
from clsebayes.comparison.selection import by_method, choose
from clsebayes.comparison.verdict.findings import Finding, for_reading
from clsebayes.comparison.verdict.sensitivity import to_dataset
from clsebayes.diagnostics import plots as fit_plots
from clsebayes.diagnostics.conditions import Conditions, conditions_from
from clsebayes.errors import OptionError, check_choice
from clsebayes.fitting.result import Fit
from clsebayes.pickling import Picklable
from clsebayes.reporting import netcdf
from clsebayes.reporting.output import PathName, write_csv, write_text
from clsebayes.reporting.summary import Summarised, Summary

FORMAT = 1
KINDS = ("overview", "forest", "density", "pairs", "fit", "residuals", "conditions")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Picklable, Summarised):
    """The intervals of several methods on one data set, and what their differences mean.

    Attributes
    ----------
    intervals
        "estimate", "se" and "flag" on (method, parameter), and "interval" on those and ci_bound.
        For a posterior they are the median, the standard deviation and the credible interval.
        By method: "definition", the name that its label stands for; "status" ("ok", "unsound" or
        "failed"), "reason", "r_hat", "ess_bulk", "ess_tail", "divergences" and "seconds". By
        parameter: "recommended", the method to
        believe, or an empty string. An estimator also has its "covariance", on (method, parameter,
        other_parameter), and its "degrees_of_freedom"; "bounds" holds the parameters' limits. The
        attributes are "model", "prob", "ci_kind" and "seed". "coverage" and "coverage_mcse", on
        (method, parameter), are those of each Wald interval on paths simulated at the main fit.
    sensitivity
        The "estimate" and "interval" that would hold under "observation error", "serial errors" or
        "differing groups", on (assumption, parameter), for those that apply. "fitted" says how each
        was made, and "reason" why it is missing.
    verdict
        Which intervals to believe and why, what was checked, and what is only assumed.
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
    """

    intervals: xr.Dataset
    verdict: str
    findings: tuple[Finding, ...]
    facts: Mapping[str, str]
    notes: tuple[str, ...]
    posteriors: Mapping[str, xr.DataTree]
    fits: Mapping[str, Fit] = field(default_factory=dict)
    conditions: Conditions | None = None
    checks: Summary | None = None
    sensitivity: xr.Dataset = field(default_factory=lambda: to_dataset((), ()))
    # The main fit's series, and further tables for the report by their captions.
    _series: xr.Dataset | None = None
    _extras: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    # The verdict's first sentences: what to believe, and why.
    _answer: str = ""

    @cached_property
    def pairs(self) -> xr.Dataset:
        """Each method against each other, on (method, reference, parameter).

        "shift" is the difference of the estimates in the reference's standard errors,
        "width_ratio" the ratio of the widths, and "overlap" the length of the intersection over
        that of the union. "disagree" marks a shift of half an error, or a factor of 1.25 in width.
        """
        return by_method(pairs.every_pair(self.intervals))

    def summary(self, reference: str | None = None) -> tables.SideBySide:
        """Return the table, diagnostics and verdict, for a terminal or a notebook.

        Parameters
        ----------
        reference
            The method against which shifts, widths and overlaps are measured. The default is the
            QLE, or else the first method whose status is "ok".

        Returns
        -------
        Summary
            Its `table` has a row for each parameter and method, at full precision.
        """
        title, table, key = tables.side_by_side(self.intervals, self.pairs, reference)
        findings, methods = for_reading(self.findings), methods_in(self.intervals)
        return tables.SideBySide(
            title,
            table,
            self.facts,
            self.notes,
            key,
            self.verdict,
            findings,
            self.sensitivity,
            methods,
        )

    def plot(
        self,
        kind: str = "overview",
        *,
        parameters: str | Sequence[str] | None = None,
        methods: str | Sequence[str] | None = None,
    ) -> Any:
        """Return a Matplotlib figure.

        Parameters
        ----------
        kind
            "forest" draws the intervals, "density" each posterior with the asymptotic densities,
            and "overview" both. "pairs" draws Wald ellipses over the posterior draws. "fit",
            "residuals" and "conditions" show the main fit.
        parameters, methods
            Those to draw, for the first four kinds. By default all, or five parameters in "pairs".

        Returns
        -------
        Figure
            A new figure.
        """
        from clsebayes.comparison.display import plots

        check_choice("kind of plot", kind, KINDS)
        if kind in ("fit", "residuals", "conditions"):
            if kind == "conditions" and self.conditions is not None:
                return self.conditions.plot()
            if kind == "conditions" or self._series is None:
                raise OptionError(f"There is no plot of the {kind}: the summary's notes say why.")
            if kind == "fit":
                return fit_plots.plot_fit(self._series, self.intervals.attrs["prob"])
            return fit_plots.plot_residuals(self._series)
        chosen = self.intervals.sel(choose(self.intervals, parameter=parameters, method=methods))
        if kind == "pairs":
            shown = slice(plots.PAIRED if parameters is None else None)
            return plots.pairs(chosen.isel(parameter=shown), self.posteriors)
        return plots.marginals(
            chosen, self.posteriors, densities=kind != "forest", forest=kind != "density"
        )

    def to_html(self, path: PathName) -> Path:
        """Write the report, one file that works offline.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.

        Returns
        -------
        Path
            The file that was written.
        """
        from clsebayes.comparison.display.report import Contents, report

        contents = Contents(
            self.summary(),
            self.intervals,
            self.pairs,
            self.conditions,
            self.checks,
            self._series,
            self._extras,
            self.plot,
            self._answer or self.verdict,
            self.posteriors,
        )
        return write_text(path, report(contents))

    def to_csv(self, path: PathName) -> Path:
        """Write the table of `summary` at full precision.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.

        Returns
        -------
        Path
            The file that was written.
        """
        return write_csv(path, self.summary().table, index=True)

    def save(self, path: PathName) -> Path:
        """Write all but the fits as NetCDF, for `load`.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.

        Returns
        -------
        Path
            The file that was written.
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
            "findings": [asdict(each) for each in self.findings],
            "facts": self.facts,
            "notes": self.notes,
            "checks": checks and {**vars(checks), "table": checks.table.to_dict("tight")},
            "extras": {caption: each.to_dict("tight") for caption, each in self._extras.items()},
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
    def frame(saved: Any) -> pd.DataFrame:
        return pd.DataFrame.from_dict(saved, "tight")

    intervals, posteriors = groups["intervals"], {}
    conditions = conditions_from(groups["conditions"]) if "conditions" in groups else None
    if checks := values["checks"]:
        table, notes = frame(checks["table"]), tuple(checks["notes"])
        checks = Summary(checks["title"], table, checks["facts"], notes)
    for method in intervals["method"].values.tolist():
        home = f"posteriors/{method}/"
        nodes = {
            "/" + name[len(home) :]: each
            for name, each in groups.items()
            if f"{name}/".startswith(home)
        }
        if nodes:
            posteriors[method] = xr.DataTree.from_dict(nodes)
    found = Comparison(
        by_method(intervals),
        values["verdict"],
        tuple(
            Finding(**each | {name: tuple(each[name]) for name in ("methods", "parameters")})
            for each in values["findings"]
        ),
        values["facts"],
        tuple(values["notes"]),
        posteriors,
        conditions=conditions,
        checks=checks,
        _series=groups.get("series"),
        _extras={caption: frame(each) for caption, each in values["extras"].items()},
        sensitivity=groups.get(
            "sensitivity", to_dataset((), intervals["parameter"].values.tolist())
        ),
        _answer=values.get("answer", ""),
    )
    found.summary()  # a missing variable shows now, and not at first use
    return found
