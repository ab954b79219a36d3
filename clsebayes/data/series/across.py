"""Tables whose time runs across the columns, turned into series that run down them."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from clsebayes.data.series.containers import Table
from clsebayes.data.spelling.dates import is_month, is_year
from clsebayes.data.spelling.names import find_column, slug
from clsebayes.data.spelling.numerals import holds_numbers, read_number
from clsebayes.data.spelling.source import show
from clsebayes.data.time.choice import ROW_ORDER
from clsebayes.data.time.names import CYCLIC, holds_dates, time_part
from clsebayes.errors import DataError

# As in 1990, X1990, pop_1990, 1990 [YR1990] and Day 3.
_NUMBERED = re.compile(r"([^\W\d][^\d]*?)?[ _.]*(\d+(?:\.\d+)?)(?: \[YR\d{4}\])?")


def _time_in(name: Hashable) -> tuple[str, str, object] | None:
    """Return the stem of a column's name, the part of time that it tells, and that time."""
    text = show(name).strip()
    if is_month(text):
        return "", "month", text
    if re.search(r"\d\d", text) and holds_dates(pd.Index([name], tupleize_cols=False)):
        return "", "date", name
    if (numbered := _NUMBERED.fullmatch(text)) is None:
        return None
    stem, number = numbered[1] or "", read_number(numbered[2], ".") or 0.0
    part = "year" if is_year(numbered[2]) else "quarter" if stem == "Q" else time_part(stem) or ""
    return (slug(stem), part, number if number % 1 else int(number)) if part or not stem else None


def as_series(
    table: Table,
    responses: Sequence[Hashable],
    covariates: Sequence[str],
    time: object,
    stated: bool,
) -> tuple[pd.DataFrame, list[str]] | None:
    """Return a row for each cell under a time, with notes, unless time does not run across.

    The cells make the one response. Where rows are labelled with the names that the model reads,
    each such label makes a column. `stated` says that the user chose the `responses`.
    """
    names = table.names
    clock = time if isinstance(time, str) and time != ROW_ORDER and "," not in time else None
    if time == ROW_ORDER or (clock and find_column(clock, names) is not None):
        return None
    families: dict[tuple[str, str], dict[int, object]] = defaultdict(dict)
    for at, name in enumerate(names[: table.frame.shape[1]]):
        # Plain numbers are times only if the user names a time that is no column.
        if (told := _time_in(name)) and (told[1] or clock):
            families[told[:2]][at] = told[2]
    several = [key for key, each in families.items() if len(each) > 1 + bool(key[0])]
    several = [key for key in several if key[0] == slug(responses[0])] or several
    if len(several) != 1:
        return None
    part, times = several[0][1], families[several[0]]
    down = {time_part(name) for at, name in enumerate(names) if at not in times} - {None}
    joins = set(CYCLIC) - {part} if part == "year" else {"year", *CYCLIC} - {part}
    read = [find_column(name, names) for name in covariates]
    numeric = any(holds_numbers(table.column(at)) for at in times)
    if down - joins or set(read) & set(times) or not numeric:
        return None

    labels = {names[at]: table.column(at).array for at in range(len(names)) if at not in times}
    if not labels or (table.frame.index.dtype.kind == "O" and not table.levels):
        labels["series"] = table.frame.index
    index = table.frame.index if table.frame.index.dtype.kind == "i" else None
    rows = pd.DataFrame(labels, index=index).rename_axis(None)
    cells = pd.concat([table.column(at) for at in times], axis=1).to_numpy()
    absent = [name for name, at in zip(covariates, read, strict=True) if at is None]
    clock = clock or next(filter(time_part, sorted(set(absent) - {"step"})), part)
    variables = _variables(rows, responses, [name for name in absent if name != clock], stated)
    if variables is None:
        return None

    def long(name: Hashable, chosen: np.ndarray) -> pd.DataFrame:
        chosen = chosen & pd.notna(cells).any(axis=1)
        frame = rows.iloc[np.flatnonzero(chosen).repeat(len(times))].copy()
        frame[clock] = pd.Index(list(times.values()))[np.tile(range(len(times)), chosen.sum())]
        frame[name] = cells[chosen].ravel()
        return frame

    frame, *others = (long(name, chosen) for name, chosen in variables.items())
    for other in others:
        # Labels that only describe a variable, such as its unit, differ between the two.
        keys = [x for x in rows if set(frame[x].dropna()) & set(other[x].dropna())] + [clock]
        if other.duplicated(keys).any():
            raise DataError(f"Several rows of one series are labelled {other.columns[-1]!r}.")
        frame = frame.merge(other[[*keys, other.columns[-1]]], how="left", on=keys)
    frame.attrs = table.frame.attrs
    first, *_, last = (show(names[at]) for at in times)
    named = " or ".join(map(repr, variables))
    which = "" if all(map(np.all, variables.values())) else f" labelled {named}"
    notes = [
        f"Time runs across the columns {first} to {last}: each row{which} was read as a series by "
        f"{clock!r}."
    ]
    if table.source is not None:
        notes += [x for at in times for x in table.source.column_notes.get(str(names[at]), ())][:2]
    return frame, notes


def _variables(
    rows: pd.DataFrame, responses: Sequence[Hashable], covariates: Sequence[str], stated: bool
) -> dict[Hashable, np.ndarray] | None:
    """Return which rows hold each name: those that have it as a label, or else all of them."""
    held: dict[Hashable, np.ndarray] = {}
    labels = {at: column.map(slug) for at, (_, column) in enumerate(rows.astype(object).items())}
    for name in (*responses, *covariates):
        for column in labels.values():
            if name not in held and (chosen := (column == slug(name)).to_numpy()).any():
                held[name] = chosen
    # A label such as "Y" is a model's y only by chance.
    if not stated and len(held) == len(slug(responses[0])) == 1:
        held, labels = {}, {}
    if held.keys() >= set(responses):
        return held
    if get_close_matches(slug(responses[0]), [*map(slug, rows.columns)], 1, 0.75):
        return None
    known = {label for column in labels.values() for label in column}
    if close := get_close_matches(slug(responses[0]), known, 1, 0.82):
        raise DataError(f"No row is labelled {responses[0]!r}. Did you mean {close[0]!r}?")
    single = len(responses) == 1 and not held and _time_in(responses[0]) is None
    return {responses[0]: np.ones(len(rows), dtype=bool)} if single else None
