"""The bytes and the text of a file, within the limits on size."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from typing import IO, Any

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, OptionError

FileSource = str | os.PathLike[str] | bytes | IO[Any]

_ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\x00": lzma, b"BZh": bz2}
# A few accents cannot tell one code page from another, so only the commonest is a candidate.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_SAVE_LESS = "Save only the rows and columns that are needed, or load them and pass a DataFrame."


def check_limit(what: str, size: float, limit: int, remedy: str = _SAVE_LESS) -> None:
    """Raise a `LimitError` if a size is past its limit."""
    if size > limit:
        raise LimitError(f"{what} reaches {round(size):,}, past the limit of {limit:,}. {remedy}")


def name_of(source: FileSource) -> str:
    """Return what to call a file in a message."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if os.fspath(source) == "-" else os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the file"


def read_bytes(source: FileSource) -> bytes:
    """Return the content of a file, unpacked if it is gzip, bzip2 or xz. A zip is only checked."""
    name = name_of(source)
    try:
        content = _read_source(source, f"The size of {name} in bytes")
    except FileNotFoundError:
        raise DataError(f"There is no file {name!r}.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {name}: {getattr(error, 'strerror', error)}.") from None
    unpacked = f"The unpacked size of {name} in bytes"
    try:
        for mark, module in _PACKED.items():
            if content.startswith(mark):
                with module.open(io.BytesIO(content)) as stream:
                    content = _read_within(stream, limits.UNPACKED_BYTES, unpacked)
        if content.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(content))
            declared = sum(member.file_size for member in archive.infolist())
            check_limit(unpacked, declared, limits.UNPACKED_BYTES)
            # Unpacking fails if a declared size is false.
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum for {member}")
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error) as error:
        raise DataError(f"{name} is damaged or locked ({error}). Save it again.") from None
    return content


def _read_source(source: FileSource, what: str) -> bytes:
    if isinstance(source, str | os.PathLike):
        if os.fspath(source) != "-":
            with open(os.path.expanduser(source), "rb") as stream:
                return _read_within(stream, limits.FILE_BYTES, what)
        source = getattr(sys.stdin, "buffer", sys.stdin)
    opened = io.BytesIO(source) if isinstance(source, bytes) else source
    if not hasattr(opened, "read"):
        raise OptionError(f"Expected a path or an open file, not a {type(source).__name__}.")
    return _read_within(opened, limits.FILE_BYTES, what)


def _read_within(stream: IO[Any], limit: int, what: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(1 << 22):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        check_limit(what, content.tell(), limit)
    return content.getvalue()


def members(content: bytes) -> list[zipfile.Path]:
    """Return the files in a zip archive from `read_bytes`, or none if it is no archive."""
    if not content.startswith(_ZIP):
        return []
    archive = zipfile.ZipFile(io.BytesIO(content))
    paths = [path for path in archive.namelist() if not path.endswith(("/", ".DS_Store"))]
    return [zipfile.Path(archive, path) for path in paths if not path.startswith("__MACOSX/")]


def decode(content: bytes, encoding: str | None, name: str) -> tuple[str, list[str]]:
    """Return the text of a file with plain line ends, and a note if its encoding was guessed."""
    from chardet import detect

    whole = len(content) + 1
    chosen = encoding or detect(content, max_bytes=whole, include_encodings=_ENCODINGS)["encoding"]
    remedy = "If it is text, name its encoding with encoding= / --encoding."
    try:
        text = content.decode(chosen).rstrip("\x00\x1a") if chosen else None
    except LookupError:
        raise OptionError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"Line {line} of {name} is not valid {chosen}. {remedy}") from None
    if text is None or "\x00" in text:
        line = content.count(b"\n", 0, content.find(0)) + 1
        why = f", as line {line} holds a NUL character" * (0 in content)
        raise DataError(f"{name} is not a text file or a workbook{why}. {remedy}")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    note = f"The file was read as {chosen}. If names look wrong, set encoding= / --encoding."
    return text.removeprefix("\ufeff"), [note] if not encoding and "1252" in str(chosen) else []
