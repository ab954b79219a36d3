"""Curves and wells tables from files."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.files.opening import members, name_of, read_bytes
from clsebayes.data.files.options import Options
from clsebayes.data.files.reading import File, within_memory
from clsebayes.errors import DataError, OptionError
from clsebayes.qpcr.reading.exports import plate_from_export, wells_table
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.qpcr.reading.rdml import plate_from_rdml, rdml_document
from clsebayes.qpcr.reading.runs import choose_run
from clsebayes.qpcr.reading.tables import plate_from_table

# The instruments' own files: the software that opens each, and what to export from it.
_APPLIED = "QuantStudio, StepOne or 7500", "Sample Setup and Amplification Data, as xlsx or text"
_BIO_RAD = "CFX", "RDML, or the Quantification Amplification Results as CSV"
_OWN_FORMATS = {
    ".eds": _APPLIED,
    ".sds": _APPLIED,
    ".pcrd": _BIO_RAD,
    ".zpcr": _BIO_RAD,
    ".ixo": ("LightCycler 480", "the experiment as a text file"),
    ".rex": ("Rotor-Gene Q", "RDML, or the raw fluorescence of each cycle"),
}


def read_curves(
    source: Any,
    *,
    sheet: str | int | None = None,
    column: str | None = None,
    run: str | int | None = None,
    **options: Any,
) -> Plate:
    """Read amplification curves, with the labels that come with them.

    Parameters
    ----------
    source
        An RDML file, any file that `read_table` takes, a DataFrame, or an array on (cycle, well).
        A table has a column a well, a row a well, or a row a reading with the columns well and
        cycle. Other sheets or sections of the file may name the wells' samples and targets.
    sheet
        A workbook's sheet. By default the one named for amplification, or the only one of curves.
    column
        The fluorescence in a table with a row a reading, where its name is not a usual one.
    run
        One of several runs, by name or by number from 1. By default each keeps its own scale,
        unless their curves agree in height. "all" states that they share their units.
    **options
        For `read_table`, such as ``decimal=","`` or ``table=2``.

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
        with within_memory(name_of(source)):
            return replace(_from_file(source, sheet, column, run, options), paths=_paths(source))
    if unused := [*["sheet"] * (sheet is not None), *options]:
        raise OptionError(
            f"{unused[0]}= is for reading a file, but these curves are already a table. "
            "Leave it out, or give the file."
        )
    return choose_run(plate_from_table(_as_frame(source, "curves"), column), run)


def _from_file(
    source: Any, sheet: Any, column: str | None, run: Any, options: dict[str, Any]
) -> Plate:
    name, content = name_of(source), b""
    try:
        content = read_bytes(source)
        if (document := rdml_document(content)) is not None:
            return choose_run(plate_from_rdml(document, name), run, qualify=True)
        table, header = options.pop("table", None), options.pop("header", None)
        file = File(content, name, Options(**options))
        return choose_run(plate_from_export(file, sheet, table, header, column), run)
    except DataError:
        eds = any(x.at.startswith(("apldbio/", "setup/plate_setup")) for x in members(content))
        own = _APPLIED if eds else _OWN_FORMATS.get(Path(name).suffix.casefold())
        if own is None or not (content or os.path.isfile(name)):
            raise
    raise DataError(
        f"{name} is an instrument's own file, which is not read. Open it in the {own[0]} software, "
        f"and export {own[1]}."
    )


def read_wells(source: Any) -> tuple[pd.DataFrame | None, tuple[Path, ...]]:
    """Return the wells table, if there is one, and the file that it came from."""
    if source is None:
        return None, ()
    if isinstance(source, pd.DataFrame | list | dict):
        return _as_frame(source, "wells table"), ()
    return wells_table(File(read_bytes(source), name_of(source), Options())), _paths(source)


def _as_frame(source: Any, what: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise OptionError(f"The {what} cannot be made into a DataFrame: {error}.") from None


def _paths(source: Any) -> tuple[Path, ...]:
    named = isinstance(source, str | os.PathLike) and os.fspath(source) != "-"
    return (Path(source).expanduser().resolve(),) if named else ()
