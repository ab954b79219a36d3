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

_NUMBERS = ["estimate", "se", "lower", "upper"]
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

    def answer(self) -> pd.DataFrame:
        """Return each parameter's estimate and recommended interval as text."""
        rows = {}
        for name, group in self.table.groupby(level=0, sort=False):
            best = group[group["recommended"]]
            fitted = np.array([not self.methods[label].bayesian for _, label in group.index])
            plain = group[fitted & (group["status"] == OK) & (group["flag"] != UNDETERMINED)]
            if len(best):
                row = best.iloc[0]
                estimate, limits = rounded(row["estimate"], row["lower"], row["upper"])
                rows[name] = (estimate, limits, best.index[0][1])
            else:
                values = plain["estimate"].droplevel(0)
                estimate = f"{values.get('qle', values.iloc[0]):.4g}" if len(values) else "-"
                rows[name] = (estimate, "none", "")
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "interval", "method"])

    def alternatives(self) -> pd.DataFrame:
        """Return as text the interval of each parameter under each assumption of `sensitivity`."""
        limits = self.sensitivity["interval"]
        rows = zip(limits["assumption"].values, limits.values, strict=True)
        cells = {f"with {name}": [rounded(np.nan, *ends)[1] for ends in row] for name, row in rows}
        return pd.DataFrame(cells, limits["parameter"].values.tolist())

    def cells(self) -> pd.DataFrame:
        """Return the intervals and their measures as text."""
        table = self.table
        # Every method shows a parameter to the digits that its most precise one needs.
        errors = table["se"].where(table["se"] > 0, (table["upper"] - table["lower"]) / 4)
        finest = errors.where(errors > 0).groupby(level=0, sort=False).transform("min")
        text = pd.DataFrame(index=table.index)
        for column in _NUMBERS:
            text[column] = [
                _aligned(value, error, centre)
                for value, error, centre in zip(
                    table[column], finest, table["estimate"], strict=True
                )
            ]
        for column, heading in MEASURES.items():
            form = "+z.2f" if column == "shift" else ".2f"
            text[heading] = [number(each, form) for each in table[column]]
        if "coverage" in table and table["coverage"].notna().any():
            text["covers"] = [number(each, ".0%") for each in table["coverage"]]
        text["remark"] = [
            ", ".join(filter(None, [status.upper() * (status != OK), "believe" * best, flag]))
            for status, best, flag in table[["status", "recommended", "flag"]].to_numpy()
        ]
        return text

    def sampler(self) -> pd.DataFrame:
        """Return each posterior's diagnostics as text."""
        first = self.table.xs(self.table.index[0][0])
        rows = first[[self.methods[label].bayesian for label in first.index]]
        text = pd.DataFrame(index=rows.index.rename(None))
        for column, (heading, form) in _SAMPLER.items():
            text[heading] = [number(each, form) for each in rows[column]]
        text["remark"] = ["sound" if each == OK else each.upper() for each in rows["status"]]
        return text

    def __str__(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [wrap(text, f"{label:<{width}}  ") for label, text in self.facts.items()]
        cells, sampler = self.cells(), self.sampler()
        rows = [["", *cells.columns[:-1], ""]]
        for name, group in cells.groupby(level=0, sort=False):
            rows.append([name])
            rows += [[f"  {label[1]}", *row] for label, *row in group.itertuples(name=None)]
        chains = [["", *sampler.columns[:-1], ""], *map(list, sampler.itertuples(name=None))]
        wider = self.alternatives()
        blocks = [
            [self.title],
            _lines(
                [["", "estimate", "interval", ""], *map(list, self.answer().itertuples(name=None))]
            ),
            [wrap(self.verdict, "Verdict: ", ""), *(wrap(each, "- ") for each in self.findings)],
            [*_lines(rows), "", wrap(self.key, "")],
            _lines([["", *wider.columns, ""], *([*x, ""] for x in wider.itertuples(name=None))])
            if wider.size
            else [],
            _lines(chains) if len(sampler) else [],
            facts,
            ["Notes", *(wrap(each, "- ") for each in self.notes)] if self.notes else [],
        ]
        text = "\n\n".join("\n".join(block) for block in blocks if block)
        return printable(text)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<div><b>{escape(label)}</b>: {escape(text)}</div>"
            for label, text in self.facts.items()
        )
        answer, intervals, wider, sampler = (
            each.to_html(border=0, escape=True) if each.size else ""
            for each in (self.answer(), self.cells(), self.alternatives(), self.sampler())
        )
        findings, notes = (
            "".join(f"<li>{escape(each)}</li>" for each in sentences)
            for sentences in (self.findings, self.notes)
        )
        return (
            f"<div><h4>{escape(self.title)}</h4>{answer}<p><b>{escape(self.verdict)}</b></p>"
            f"<ul>{findings}</ul>{intervals}<p>{escape(self.key)}</p>{wider}{sampler}{facts}"
            f"<ul>{notes}</ul></div>"
        )


def rounded(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """Return an estimate and its interval, to the digits that the shorter arm needs."""
    if np.isnan(lower) or np.isnan(upper):
        return number(estimate, ".4g"), "-"
    arms = [estimate - lower, upper - estimate, upper - lower, abs(lower), abs(upper)]
    arms = arms[:3] if np.isfinite(upper - lower) else arms
    error = min((each for each in arms if 0 < each < np.inf), default=np.nan)
    shown = [_aligned(each, 2 * error, lower) for each in (estimate, lower, upper)]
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


def _lines(rows: list[list[str]]) -> list[str]:
    """Lay out rows of a label, numbers and a remark. A row of one cell is a heading."""
    widths = [max(map(len, each)) for each in zip(*(row for row in rows if row[1:]), strict=True)]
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
    reference = reference or max(
        methods, key=lambda x: (sound[x], sound[x] and methods[x] == Method("qle"))
    )
    check_choice("reference", reference, methods)
    against = pairs.sel(reference=reference, drop=True)
    limits = intervals["interval"]
    columns = {
        "estimate": intervals["estimate"],
        "se": intervals["se"],
        **{side: limits.sel(ci_bound=side, drop=True) for side in ("lower", "upper")},
        **{name: against[name] for name in MEASURES},
        **{name: intervals[name] for name in (*DIAGNOSTICS, "status", "flag")},
        "recommended": intervals["recommended"] == intervals["method"],
        "reason": intervals["reason"],
        **{name: intervals[name] for name in ("coverage",) if name in intervals},
    }
    table = xr.Dataset(columns).to_dataframe(["parameter", "method"])[list(columns)]
    key = (
        f"Against {reference}: the shift of the estimate in standard errors, the ratio of widths, "
        "and the overlap (intersection over union)."
    )
    if "coverage" in table and table["coverage"].notna().any():
        key += " Covers: how often a Wald interval holds the truth, if the fitted model is right."
    prob = intervals.attrs["prob"]
    return f"{intervals.attrs['model']}: {100 * prob:g}% intervals by method", table, key
