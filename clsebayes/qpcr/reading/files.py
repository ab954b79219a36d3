"""Curves and wells tables from files."""

import io
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.files.opening import name_of, read_bytes
from clsebayes.data.files.reading import read_table
from clsebayes.data.files.workbooks import sheet_names
from clsebayes.data.spelling.source import source_of
from clsebayes.errors import DataError, OptionError
from clsebayes.qpcr.reading.layout import with_stated_amounts
from clsebayes.qpcr.reading.plate import Plate, plate_from_table
from clsebayes.qpcr.reading.rdml import plate_from_rdml, rdml_document

_MAY_STATE_AMOUNTS = re.compile(r"setup|standard|^results?$", re.IGNORECASE)


def read_curves(
    source: Any, *, sheet: str | int | None = None, column: str | None = None, **options: Any
) -> Plate:
    """Read amplification curves, with the labels that come with them.

    Parameters
    ----------
    source
        An RDML file, any file that `read_table` takes, a DataFrame, or an array on (cycle, well).
        A table has a column a well, a row a well, or a row a reading with the columns well and
        cycle.
    sheet
        A workbook's sheet. By default the one named for amplification, or the only one of curves.
    column
        The fluorescence in a table with a row a reading, where its name is not a usual one.
    **options
        For `read_table`, such as ``decimal=","``.

    Returns
    -------
    Plate
        The readings and the labels, for `quantify`.

    Examples
    --------
    >>> import pandas as pd
    >>> import clsebayes as cb
    >>> table = pd.DataFrame({"Cycle": range(1, 41)})
    >>> table["A1"] = 1 / (1 + 1.9 ** (25 - table["Cycle"]))
    >>> table["A2"] = 1 / (1 + 1.9 ** (28 - table["Cycle"]))
    >>> cb.qpcr.read_curves(table)
    <Plate: 2 curves, 40 cycles>
    """
    if not isinstance(source, pd.DataFrame | pd.Series | np.ndarray | list | dict):
        return replace(_from_file(source, sheet, column, options), paths=_paths(source))
    if unused := [*["sheet"] * (sheet is not None), *options]:
        raise OptionError(
            f"{unused[0]}= is for reading a file, but these curves are already a table. "
            "Leave it out, or give the file."
        )
    return plate_from_table(_as_frame(source, "curves"), column)


def _from_file(
    source: Any, sheet: str | int | None, column: str | None, options: dict[str, Any]
) -> Plate:
    name, content = name_of(source), read_bytes(source)

    def read(sheet: str | int | None) -> Plate:
        table = read_table(_named(content, name), sheet=sheet, **options)
        plate, origin = plate_from_table(table, column), source_of(table)
        return replace(plate, notes=(*(origin.notes if origin else ()), *plate.notes))

    if (document := rdml_document(content, name)) is not None:
        return plate_from_rdml(document, name)
    sheets = sheet_names(_named(content, name))

    def with_standards(plate: Plate) -> Plate:
        for each in filter(_MAY_STATE_AMOUNTS.search, sheets):
            with suppress(DataError):
                table = read_table(_named(content, name), sheet=each, **options)
                plate = with_stated_amounts(plate, table)
        return plate

    if sheet is not None or len(sheets) < 2:
        return with_standards(read(sheet))
    plates, failures = {}, []
    for each in [each for each in sheets if "amplif" in each.casefold()] or sheets:
        try:
            plates[each] = read(each)
        except DataError as error:
            failures.append(f"{each!r}: {error}")
    if not plates:
        raise DataError(f"No sheet of {name} holds curves. On the sheet {failures[0]}")
    if len(plates) > 1:
        raise DataError(
            f"The sheets {', '.join(map(repr, plates))} of {name} could all hold curves. "
            "Choose one with sheet= / --sheet."
        )
    ((chosen, plate),) = plates.items()
    note = f"Read the sheet {chosen!r}; sheet= / --sheet chooses another."
    return with_standards(replace(plate, notes=(note, *plate.notes)))


def read_wells(source: Any) -> tuple[pd.DataFrame | None, tuple[Path, ...]]:
    """Return the wells table, if there is one, and the file that it came from."""
    if source is None:
        return None, ()
    if isinstance(source, pd.DataFrame | list | dict):
        return _as_frame(source, "wells table"), ()
    return read_table(source), _paths(source)


def _as_frame(source: Any, what: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise OptionError(f"The {what} cannot be made into a DataFrame: {error}.") from None


def _named(content: bytes, name: str) -> io.BytesIO:
    stream = io.BytesIO(content)
    stream.name = name
    return stream


def _paths(source: Any) -> tuple[Path, ...]:
    named = isinstance(source, str | os.PathLike) and os.fspath(source) != "-"
    return (Path(source).expanduser().resolve(),) if named else ()
