"""A titled table with facts above and notes below, for a terminal or a notebook."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.reporting.text import printable

_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A result for reading. `table` keeps full precision; only the display is rounded.

    Attributes
    ----------
    title, facts, notes
        A heading, short values by label, and sentences that qualify the table.
    table
        The numbers. Where it has an "se" column, estimates and limits are shown to enough digits
        to resolve the standard error.
    """

    title: str
    table: pd.DataFrame
    facts: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [
            wrap(text, f"{label:<{width}}  ", " " * (width + 2))
            for label, text in self.facts.items()
        ]
        rows = [line.rstrip() for line in cells(self.table).to_string().splitlines()]
        notes = [wrap(note, "- ", "  ") for note in self.notes]
        blocks = ([self.title, *facts], rows, notes)
        text = "\n\n".join("\n".join(block) for block in blocks if block)
        return printable(text)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<div><b>{escape(label)}</b>: {escape(text)}</div>"
            for label, text in self.facts.items()
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        table = cells(self.table).to_html(border=0, escape=True)
        return f"<div><h4>{escape(self.title)}</h4>{facts}{table}<ul>{notes}</ul></div>"


class Summarised:
    """A result that a terminal or a notebook shows as its `summary()`."""

    summary: Callable[..., Summary]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table as text, rounded for display."""
    errors = table["se"] if "se" in table else [np.nan] * len(table)
    text = {
        column: [
            cell(value, error if column in ("estimate", "lower", "upper") else np.nan)
            for value, error in zip(table[column], errors, strict=True)
        ]
        for column in table.columns
    }
    return pd.DataFrame(text, index=table.index)


def cell(value: Any, error: float = np.nan) -> str:
    """Return a value as text: four digits, or as many more as show three of its `error`."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "-"
    value, digits = float(value), 4
    if error > 0 and np.isfinite(value + error) and value:
        gap = np.floor(np.log10(abs(value))) - np.floor(np.log10(error))
        digits = int(np.clip(gap + 3, 4, 12))
    return f"{value:.{digits}g}"


def wrap(text: str, first: str, later: str | None = None) -> str:
    """Return a paragraph with `first` before its first line, and by default blanks below that."""
    later = " " * len(first) if later is None else later
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
