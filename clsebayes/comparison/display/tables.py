"""A comparison as a table, and its layout for reading."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd
import xarray as xr

from clsebayes.comparison.methods import DIAGNOSTICS, OK, Method, methods_in
from clsebayes.errors import check_choice
from clsebayes.estimation.flags import UNDETERMINED
from clsebayes.reporting.summary import Summary, wrap
from clsebayes.reporting.text import printable

MEASURES = {"shift": "shift", "width_ratio": "width", "overlap": "overlap"}
_SAMPLER = {
    "r_hat": ("R-hat", ".3f"),
    "ess_bulk": ("bulk ESS", ",.0f"),
    "ess_tail": ("tail ESS", ",.0f"),
    "divergences": ("divergences", ",.0f"),
}


def number(value: float, form: str) -> str:
    """Return a measure as text, and a dash where there is none."""
    return "-" if np.isnan(value) else format(value, ".1e" if abs(value) >= 1e6 else form)


@dataclass(frozen=True, eq=False, repr=False)
class SideBySide(Summary):
    """A `Summary` with a row for each parameter and method, and the answer above it."""

    key: str = ""
    verdict: str = ""
    findings: tuple[str, ...] = ()
    sensitivity: xr.Dataset = field(default_factory=xr.Dataset)
    methods: Mapping[str, Method] = field(default_factory=dict)

    @property
    def posteriors(self) -> list[str]:
        """Their labels."""
        return [label for label, method in self.methods.items() if method.bayesian]

    def answer(self) -> pd.DataFrame:
        """Return each parameter's estimate and recommended interval as text."""
        rows = {}
        for name, group in self.table.groupby(level=0, sort=False):
            group = group.droplevel(0)
            usable = (group["status"] == OK) & (group["flag"] != UNDETERMINED)
            plain = group["estimate"][usable].drop(self.posteriors, errors="ignore")
            rows[name] = f"{plain.get('qle', plain.iloc[0]):.4g}" if len(plain) else "-", "none", ""
            for label, row in group[group["recommended"]].iterrows():
                rows[name] = *rounded(row["estimate"], row["lower"], row["upper"]), str(label)
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "interval", "method"])

    def alternatives(self) -> pd.DataFrame:
        """Return as text the interval of each parameter under each assumption of `sensitivity`."""
        limits = self.sensitivity["interval"]
        rows = zip(limits["assumption"].values, limits.values, strict=True)
        cells = {f"with {name}": [span(*ends) for ends in row] for name, row in rows}
        return pd.DataFrame(cells, limits["parameter"].values.tolist())

    def cells(self) -> pd.DataFrame:
        """Return the intervals and their measures as text."""
        table = self.table
        # Every method shows a parameter to the digits that its most precise one needs.
        errors = table["se"].where(table["se"] > 0, (table["upper"] - table["lower"]) / 4)
        finest = errors.where(errors > 0).groupby(level=0, sort=False).transform("min")
        text = pd.DataFrame(index=table.index)
        for column in ("estimate", "se", "lower", "upper"):
            text[column] = list(map(_aligned, table[column], finest, table["estimate"]))
        for column, heading in MEASURES.items():
            form = "+z.2f" if column == "shift" else ".2f"
            text[heading] = [number(value, form) for value in table[column]]
        if "coverage" in table and table["coverage"].notna().any():
            text["covers"] = [number(share, ".0%") for share in table["coverage"]]
        text["remark"] = [
            ", ".join(filter(None, [status.upper() * (status != OK), "recommended" * best, flag]))
            for status, best, flag in table[["status", "recommended", "flag"]].to_numpy()
        ]
        return text

    def sampler(self) -> pd.DataFrame:
        """Return each posterior's diagnostics as text."""
        rows = self.table.xs(self.table.index[0][0]).loc[self.posteriors].rename_axis(None)
        text = pd.DataFrame(index=rows.index)
        for column, (heading, form) in _SAMPLER.items():
            text[heading] = [number(value, form) for value in rows[column]]
        return text.assign(remark=["sound" if x == OK else x.upper() for x in rows["status"]])

    def __str__(self) -> str:
        width, wider = max(map(len, self.facts), default=0), self.alternatives()
        blocks = [
            [self.title],
            _lines(self.answer()),
            [wrap(self.verdict, "Verdict: ", ""), *(wrap(text, "- ") for text in self.findings)],
            [*_lines(self.cells()), "", wrap(self.key, "")],
            _lines(wider.assign(remark="")) if wider.size else [],
            _lines(self.sampler()) if self.posteriors else [],
            [wrap(text, f"{label:<{width}}  ") for label, text in self.facts.items()],
            ["Notes", *(wrap(note, "- ") for note in self.notes)] if self.notes else [],
        ]
        return printable("\n\n".join("\n".join(block) for block in blocks if block))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        parts = self.answer(), self.alternatives(), self.sampler()
        answer, wider, sampler = (part.to_html(border=0) if part.size else "" for part in parts)
        findings = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.findings)
        details = Summary("The methods", self.cells(), self.facts, (self.key, *self.notes))
        return (
            f"<div><h4>{escape(self.title)}</h4>{answer}<p><b>{escape(self.verdict)}</b></p>"
            f"<ul>{findings}</ul>{details._repr_html_()}{wider}{sampler}</div>"
        )


def span(lower: float, upper: float) -> str:
    """Return an interval alone as text."""
    return rounded(np.nan, lower, upper)[1]


def rounded(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """Return an estimate and its interval, to the digits that the shorter arm needs."""
    if np.isnan(lower) or np.isnan(upper):
        return number(estimate, ".4g"), "-"
    arms = [estimate - lower, upper - estimate, upper - lower, abs(lower), abs(upper)]
    arms = arms[:3] if np.isfinite(upper - lower) else arms
    error = min((arm for arm in arms if 0 < arm < np.inf), default=np.nan)
    shown = [_aligned(value, 2 * error, lower) for value in (estimate, lower, upper)]
    return shown[0], f"{shown[1]} to {shown[2]}"


def _aligned(value: float, error: float, centre: float) -> str:
    """Return `value` to the third digit of `error`, so that a column's digits line up."""
    if np.isnan(value):
        return "-"
    if not (np.isfinite(value + error) and error > 1e-13 * abs(centre)):
        return f"{value:.4g}"
    decimals = 2 - int(np.floor(np.log10(error)))
    if decimals <= 8 and abs(value) < 1e11:
        return f"{value:z,.{max(decimals, 0)}f}"
    return f"{value:.{int(np.clip(decimals + np.floor(np.log10(abs(value) or error)), 1, 12))}e}"


def _lines(cells: pd.DataFrame) -> list[str]:
    """Lay out rows of a label, numbers and a remark. An outer label is a heading of its own."""
    rows = [["", *cells.columns[:-1], ""]]
    for label, *row in cells.itertuples(name=None):
        if isinstance(label, tuple) and [label[0]] not in rows:
            rows.append([label[0]])
        rows.append([f"  {label[1]}" if isinstance(label, tuple) else label, *row])
    widths = [max(map(len, column)) for column in zip(*(x for x in rows if x[1:]), strict=True)]
    lines = []
    for label, *rest in rows:
        numbers = [text.rjust(width) for text, width in zip(rest[:-1], widths[1:], strict=False)]
        lines.append("  ".join([label.ljust(widths[0]), *numbers, *rest[-1:]]).rstrip())
    return lines


def side_by_side(
    intervals: xr.Dataset, pairs: xr.Dataset, reference: str | None
) -> tuple[str, pd.DataFrame, str]:
    """Return the title, the table and its key. The default reference is the QLE, if it is sound."""
    methods, sound = methods_in(intervals), intervals["status"].to_series() == OK
    preferred = max(methods, key=lambda x: (sound[x], sound[x] and methods[x] == Method("qle")))
    reference = reference or preferred
    check_choice("reference", reference, methods)
    merged = intervals.assign(intervals["interval"].to_dataset("ci_bound"))
    merged = merged.assign(pairs.sel(reference=reference, drop=True))
    merged["recommended"] = intervals["recommended"] == intervals["method"]
    columns = ["estimate", "se", "lower", "upper", *MEASURES, *DIAGNOSTICS, "status", "flag"]
    columns += ["recommended", "reason", *["coverage"] * ("coverage" in intervals)]
    table = merged[columns].to_dataframe(["parameter", "method"])[columns]
    key = (
        f"Against {reference}: the shift of the estimate in standard errors, the ratio of widths, "
        "and the overlap (intersection over union)."
    )
    if "coverage" in table and table["coverage"].notna().any():
        key += " Covers: how often a Wald interval holds the truth, if the fitted model is right."
    prob = intervals.attrs["prob"]
    return f"{intervals.attrs['model']}: {100 * prob:g}% intervals by method", table, key
