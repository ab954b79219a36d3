"""Writing files whole or not at all, and tables in which users' text stays text."""

import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from clsebayes.errors import ClseBayesError

PathName = str | os.PathLike[str]

_FORMULA_STARTS = ("=", "+", "-", "@")


class OutputError(ClseBayesError):
    """A result cannot be written where it was asked for."""


@contextmanager
def atomic(path: PathName) -> Iterator[Path]:
    """Give a scratch path to write to, which replaces `path` only if the block finishes.

    Missing folders are made. A device or a pipe is written to, and never replaced.
    """
    given = Path(path).expanduser()
    scratch = None
    try:
        if given.is_dir():
            raise OutputError(f"{given} is a folder. Give the name of a file.")
        special = given.exists() and not given.is_file()
        target = given if special else given.resolve()
        folder = Path(tempfile.gettempdir()) if special else target.parent
        folder.mkdir(parents=True, exist_ok=True)
        scratch = folder / f".{secrets.token_hex(8)}.part"
        scratch.touch(exist_ok=False)
        yield scratch
        if special:
            target.write_bytes(scratch.read_bytes())
            return
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise OutputError(
            f"Cannot write {given}: {error.strerror or error}. "
            f"{'Free some space, or choose' if full else 'Choose'} another place."
        ) from error
    finally:
        if scratch is not None:
            with suppress(OSError):
                scratch.unlink()


def write_bytes(path: PathName, content: bytes) -> Path:
    """Write `content` atomically, and return the path."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)
    return Path(path).expanduser()


def write_text(path: PathName, text: str) -> Path:
    """Write `text` atomically in UTF-8, and return the path."""
    return write_bytes(path, text.encode(errors="replace"))


def check_output(
    folder: PathName, names: Iterable[str] = (), inputs: Iterable[PathName | None] = ()
) -> Path:
    """Make sure, before long work, that the files `names` can be written in `folder`.

    None of them may be one of `inputs`. The check leaves nothing behind: the folder is made when
    the first file is written.
    """
    folder = Path(folder).expanduser()
    try:
        sources = [Path(each) for each in inputs if each is not None and Path(each).is_file()]
        for path in (folder / name for name in names):
            if path.is_dir():
                raise OutputError(f"{path} is a folder, so it cannot be written as a file.")
            if path.exists() and any(path.samefile(each) for each in sources):
                raise OutputError(
                    f"Writing {path} would overwrite the input. Choose another --out."
                )
        nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
        if not nearest.is_dir():
            raise OutputError(f"{nearest} is not a folder. Choose another place for the results.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OutputError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose another folder."
        ) from error
    return folder


def csv_text(table: pd.DataFrame, *, index: bool = False) -> str:
    """Return a table as CSV at full precision.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = table.reset_index() if index else table.copy(deep=False)
    for at, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(at, table.iloc[:, at].astype(object).map(_inert))
    return table.to_csv(index=False, header=[_inert(str(x)) for x in table], lineterminator="\n")


def write_csv(path: PathName, table: pd.DataFrame, *, index: bool = False) -> Path:
    """Write `csv_text` atomically. A byte-order mark tells Excel of any text outside ASCII."""
    text = csv_text(table, index=index)
    return write_text(path, text if text.isascii() else f"\ufeff{text}")


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    value = value.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{value}" if value.lstrip().startswith(_FORMULA_STARTS) else value
