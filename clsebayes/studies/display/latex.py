"""The table that journals print: methods against scenarios, a block for each measure."""

import re
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import xarray as xr

from clsebayes.models.evaluation.terms import Array
from clsebayes.studies.display.tables import chosen, title
from clsebayes.studies.measures import COUNTS

_SPELT = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "`": "asciigrave"}
_SPELT |= {"<": "less", ">": "greater", "|": "bar"}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{sign: rf"\text{name}{{}}" for sign, name in _SPELT.items()},
}


def _escaped(text: object) -> str:
    return "".join(_LATEX.get(x, x if x.isprintable() else " ") for x in str(text))


def _cells(values: Array, errors: Array, whole: bool) -> Array:
    """Return a block in even digits: as many as show the smallest error, at most six in all."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    largest = sizes.max(initial=0) or 1.0
    finest = errors[errors > 1e-12 * largest].min(initial=np.inf)
    last = np.floor(np.log10(finest if np.isfinite(finest) else largest / 100))
    top = int(np.floor(np.log10(largest)))
    power = 0 if whole or -4 < top < 6 else top
    digits = 0 if whole else int(max(power - max(last, top - 5), 0))

    def plain(number: float) -> str:
        return f"{number / 10.0**power:z,.{digits}f}".replace(",", "{,}")

    def cell(value: float, error: float) -> str:
        if not np.isfinite(value):
            return "--" if np.isnan(value) else f"${value}$".replace("inf", r"\infty")
        # An error that is too small for these digits is shown as one unit, and never as 0.
        shown = max(error, 10.0 ** (power - digits)) if error > 1e-12 * largest else error
        bracket = rf"\;({plain(shown)})" if np.isfinite(error) else ""
        return f"${plain(value)}{bracket}" + rf"{{\times}}10^{{{power}}}" * bool(power) + "$"

    return np.vectorize(cell, otypes=[object])(values, errors)


def _rows(measures: xr.Dataset, names: Sequence[str]) -> Iterator[str]:
    width, labels = measures.sizes["method"] + 1, measures["label"].to_numpy()
    for parameter, name in product(measures["parameter"].to_numpy(), names):
        block = measures.sel(parameter=parameter)
        values = block[name].where(block["estimated"]).transpose("scenario", "method").to_numpy()
        if np.isnan(values).all():
            continue
        errors = np.asarray(block.get(f"{name}_mcse", values * np.nan))
        cells = _cells(values, errors, name in COUNTS)
        cells[(block["failed"] > 0).to_numpy()] += r"$^\dagger$"
        heading = _escaped(f"{parameter}: {title(name)}")
        yield r"\midrule"
        if len(labels) == 1:
            yield " & ".join([heading, *cells[0]]) + r" \\"
            continue
        yield rf"\multicolumn{{{width}}}{{l}}{{\emph{{{heading}}}}} \\"
        for label, row in zip(labels, cells, strict=True):
            yield " & ".join([_escaped(re.sub(r"\s+", " ", label)), *row]) + r" \\"


def latex(measures: xr.Dataset, names: Sequence[str]) -> str:
    """Return a tabular that needs only the booktabs package."""
    methods = measures["method"].to_numpy()
    notes = ["Monte Carlo errors are in brackets."]
    if (worst := measures["failure_rate"].fillna(0).max().item()) > 0:
        share = f"{np.ceil(100 * worst):.0f}"
        notes.append(rf"$^\dagger$Leaves out replicates that failed, up to {share}\%.")
    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(methods)}}}",
        r"\toprule",
        " & ".join(["", *map(_escaped, methods)]) + r" \\",
        *_rows(measures, chosen(names)),
        r"\bottomrule",
        *(rf"\multicolumn{{{len(methods) + 1}}}{{l}}{{\footnotesize {x}}} \\" for x in notes),
    ]
    return "\n".join([*lines, r"\end{tabular}", ""])
