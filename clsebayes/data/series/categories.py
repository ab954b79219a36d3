"""Columns that sort rows into groups, or into the levels of a factor."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.spelling.names import folded
from clsebayes.data.spelling.source import show
from clsebayes.errors import DataError, OptionError, suggestion

# A space between digits matters, as in the plots "1 11" and "11 1".
_SPACING = re.compile(r"(?<!\d) | (?!\d)|[\u00ad\u200b-\u200f\ufeff]")


@dataclass(frozen=True, eq=False)
class Groups:
    """The independent sites, subjects or runs that the rows belong to.

    `labels` are in order of first appearance, and named as the column is. `codes` has each row's
    place among them.
    """

    labels: pd.Index
    codes: NDArray[np.int64]


LEVEL = "level of "
"""How the covariate begins that holds the place of each row among a factor's levels."""


@dataclass(frozen=True)
class Factor:
    """The user's `columns`, whose values a model reads as positions among `levels`.

    Levels are text. Those of several columns are joined by commas.
    """

    columns: tuple[str, ...]
    levels: tuple[str, ...]

    @property
    def name(self) -> str:
        """What results call the factor."""
        return ", ".join(self.columns)

    @property
    def covariate(self) -> str:
        """The name under which a model reads the positions."""
        return f"{LEVEL}{self.name}"

    def positions(self, values: Any, describe: Callable[[int], str] | None) -> NDArray[np.float64]:
        """Return the position of each of `values` among the levels, and NaN for a missing one.

        Another label is an error that `describe` places, or without that it counts as missing.
        """
        codes, distinct = pd.factorize(pd.Index(values))
        places = {level: float(at) for at, level in enumerate(self.levels)}
        texts = [show(label) for label in distinct]
        if distinct.dtype.kind in "if" and not places.keys() >= set(texts):
            # The number 0.5 stands for a level that a file wrote as 0.50, if it wrote no other so.
            numbers = pd.Series(self.levels, pd.to_numeric(self.levels, errors="coerce"))
            spelt = numbers[~numbers.index.duplicated(keep=False)]
            texts = [spelt.get(label, show(label)) for label in distinct]
        if not describe:
            check_new(self.name, self.levels, set(texts) - places.keys())
        for code, text in enumerate(texts):
            if describe and text not in places:
                raise DataError(
                    f"{self.name!r} is {text!r:.80} on {describe(int(np.argmax(codes == code)))}, "
                    f"a level for which the model has no parameter. {suggestion(text, places)}"
                )
        return np.array([*(places.get(text, np.nan) for text in texts), np.nan])[codes]


def listed_columns(given: Any, option: str) -> list[Any]:
    """Return the one column, or the several, that an option names."""
    several = isinstance(given, list | tuple | pd.Index)
    names = list(given) if several else [given]
    if not names or not all(isinstance(each, tuple) or np.isscalar(each) for each in names):
        raise OptionError(
            f"{option} takes the name of a column, or a list of names, but it is {given!r:.80}."
        )
    return names


def check_new(name: Hashable, known: Iterable[Hashable], new: Iterable[Hashable]) -> None:
    """Refuse a new label that may be a known one spelt in another way."""

    def key(label: Hashable) -> str:
        return re.sub(r"(?<![\d.])0+(?=\d)", "", _SPACING.sub("", folded(show(label))))

    if new := list(new):
        old = {key(label): label for label in known}
        if (twin := next((label for label in new if key(label) in old), None)) is not None:
            raise DataError(
                f"{name!r} has no {twin!r:.80}, but it has {old[key(twin)]!r:.80}. Spell it so, or "
                "give a new one another label."
            )


def check_spellings(labels: pd.Index) -> None:
    """Refuse labels that differ only in case, spaces or Unicode form.

    They may be one label mistyped, or two such as the genotypes Aa and AA. An ordered categorical
    has its levels listed by the user, so it is taken as it is.
    """
    if labels.dtype.kind != "O" or getattr(labels.dtype, "ordered", False):
        return
    spellings: dict[str, Hashable] = {}
    for label in labels.unique().dropna().tolist():
        key = folded(show(label))
        key = key if key.isalnum() else _SPACING.sub("", key)
        if (other := spellings.setdefault(key, label)) is not label:
            quote = ascii if normalize("NFC", str(other)) == normalize("NFC", str(label)) else repr
            raise DataError(
                f"{labels.name!r} has both {quote(other):.80} and {quote(label):.80}, which differ "
                "only in case, spaces or the form of a character. If they are one label, spell "
                "them alike. If they are two, rename one, or make the column an ordered "
                "pandas.Categorical."
            )


def combined(columns: Sequence[pd.Index]) -> pd.Index:
    """Return one label a row for the values of `columns` together; missing where any is."""
    for column in columns:
        check_spellings(column)
    if len(columns) == 1:
        return columns[0]
    codes, distinct = pd.MultiIndex.from_arrays(columns).factorize()
    texts = [", ".join(map(show, parts)) for parts in distinct]
    if len(set(texts)) < len(texts):
        texts = [", ".join(map(repr, parts)) for parts in distinct]
    labels = np.array(texts, dtype=object)[codes]
    labels[np.logical_or.reduce([each.isna() for each in columns])] = None
    return pd.Index(labels, name=", ".join(str(each.name) for each in columns))


def levels_of(columns: Iterable[pd.Index]) -> tuple[str, ...]:
    """Return the values that occur in `columns` as text: sorted, or in a categorical's order."""
    first, *others = columns
    levels = first.append(others).dropna().unique()
    check_spellings(levels)
    try:
        levels = levels.sort_values()
    except TypeError:
        levels = pd.Index(sorted(levels, key=show))
    return tuple(dict.fromkeys(map(show, levels)))
