"""The bytes and the text of a file, within the limits on size."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO, Any

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, OptionError, suggestion

FileSource = str | os.PathLike[str] | bytes | IO[Any]

ZIP = b"PK\x03\x04"
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK = 1 << 22
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
# A few accents cannot tell one code page from another, so only the commonest is a candidate.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def name_of(source: FileSource) -> str:
    """Return what to call a file in a message."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if os.fspath(source) == "-" else os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the file"


def read_bytes(source: FileSource) -> bytes:
    """Return the content of a file, unpacked if it is gzip, bzip2 or xz.

    A zip archive, such as a workbook, is returned as it is once its members are checked.
    """
    name = name_of(source)
    try:
        with _opened(source) as stream:
            content = _read_within(stream, limits.FILE_BYTES, name)
    except FileNotFoundError:
        raise DataError(f"There is no file {name!r}.{_nearest_file(name)}") from None
    except IsADirectoryError:
        raise DataError(f"{name} is a folder. Name a file in it.") from None
    except (OptionError, LimitError):
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {name}: {reason}.") from None
    try:
        for mark, unpack in _PACKED.items():
            if content.startswith(mark):
                with unpack(io.BytesIO(content)) as stream:
                    content = _read_within(stream, limits.UNPACKED_BYTES, f"Unpacked, {name}")
        if content.startswith(ZIP):
            _check_archive(content, name)
    except _DAMAGED as error:
        raise DataError(
            f"Cannot unpack {name}: it is damaged, cut short or locked ({error}). Save it again."
        ) from None
    return content


def _opened(source: FileSource) -> AbstractContextManager[IO[Any]]:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    if isinstance(source, str | os.PathLike):
        piped = nullcontext(getattr(sys.stdin, "buffer", sys.stdin))
        return piped if os.fspath(source) == "-" else open(os.path.expanduser(source), "rb")
    if not hasattr(source, "read"):
        raise OptionError(f"Expected a path or an open file, not a {type(source).__name__}.")
    return nullcontext(source)


def _nearest_file(name: str) -> str:
    if "://" in name:
        return " Download it first: addresses are not read."
    try:
        offer = suggestion(Path(name).name, os.listdir(Path(name).parent))
    except OSError:
        return ""
    return f" {offer}" if offer.endswith("?") else ""


def _too_large(what: str, limit: int) -> LimitError:
    return LimitError(
        f"{what} is larger than the limit of {limit:,} bytes. Save only the columns and rows "
        "that the model needs, or load the data yourself and pass a DataFrame."
    )


def _read_within(stream: IO[Any], limit: int, what: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        if content.tell() > limit:
            raise _too_large(what, limit)
    return content.getvalue()


def _check_archive(content: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.UNPACKED_BYTES:
            raise _too_large(f"Unpacked, {name}", limits.UNPACKED_BYTES)
        # The sizes above are only declared. Unpacking fails if one of them is false.
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"bad checksum for {member}")


def members(content: bytes) -> list[zipfile.Path]:
    """Return the files in a zip archive from `read_bytes`, or none if it is no archive."""
    if not content.startswith(ZIP):
        return []
    archive = zipfile.ZipFile(io.BytesIO(content))
    return [
        zipfile.Path(archive, path)
        for path in archive.namelist()
        if not path.endswith(("/", ".DS_Store")) and not path.startswith("__MACOSX/")
    ]


def decode(content: bytes, encoding: str | None, name: str) -> tuple[str, list[str]]:
    """Return the text of a file with plain line ends, and a note if its encoding was guessed."""
    from chardet import detect

    whole = len(content) + 1
    chosen = encoding or detect(content, max_bytes=whole, include_encodings=_ENCODINGS)["encoding"]
    remedy = "If it is text, name its encoding with encoding= / --encoding."
    try:
        text = content.decode(chosen).rstrip("\x00\x1a") if chosen else None
    except LookupError:
        raise OptionError(
            f"Unknown encoding {encoding!r}. Common ones are utf-8, utf-16, cp1252 and shift_jis."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"Line {line} of {name} is not valid {chosen}. {remedy}") from None
    if text is None or "\x00" in text:
        line = content.count(b"\n", 0, content.find(0)) + 1
        why = f", as line {line} holds a NUL character" * (0 in content)
        raise DataError(
            f"{name} is not a text file or a workbook{why}. Save the table as CSV or xlsx. {remedy}"
        )
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    note = f"The file was read as {chosen}. If names look wrong, set encoding= / --encoding."
    guessed = encoding is None and "1252" in str(chosen)
    return text.removeprefix("\ufeff"), [note] * guessed
