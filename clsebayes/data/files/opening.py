"""The bytes and the text of a file, within the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import IO, Any

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, OptionError, suggestion

FileSource = str | os.PathLike[str] | bytes | IO[Any]

ZIP = b"PK\x03\x04"
DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK = 1 << 22
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_PAGES = ["cp1252", "cp1250", "mac_roman", "cp850"]
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "koi8_r"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "big5"]
_COMMON = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßÅÄÉÖØÜąćčęěłńőřśšůžż€£°µ²±\u00a0\u2013\u2019"


def name_of(source: FileSource) -> str:
    """Return what to call a file in a message."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if os.fspath(source) == "-" else os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the file"


def read_bytes(source: FileSource) -> bytes:
    """Return the content of a file, unpacked if it is gzip, bzip2 or xz.

    A zip archive, such as a workbook, is returned as it is once its unpacked size is checked.

    Parameters
    ----------
    source
        A path, "-" for standard input, an open file, or bytes.
    """
    name = name_of(source)
    try:
        content = _content(source, name)
    except FileNotFoundError:
        raise DataError(f"There is no file {name!r}.{_nearest_file(name)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {name}: {reason}.") from None
    try:
        for mark, unpack in _PACKED.items():
            if content.startswith(mark):
                with unpack(io.BytesIO(content)) as stream:
                    content = _read_within(stream, limits.UNPACKED_BYTES, f"Unpacked, {name}")
                break
        if content.startswith(ZIP):
            _check_archive(content, name)
    except DAMAGED as error:
        raise DataError(
            f"Cannot unpack {name}: it is damaged, cut short or locked ({error}). Save it again."
        ) from None
    return content


def _content(source: FileSource, name: str) -> bytes:
    if isinstance(source, bytes):
        source = io.BytesIO(source)
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise OptionError(f"Expected a path or an open file, not a {type(source).__name__}.")
        return _read_within(source, limits.FILE_BYTES, name)
    if os.fspath(source) == "-":
        return _read_within(getattr(sys.stdin, "buffer", sys.stdin), limits.FILE_BYTES, name)
    path = Path(os.path.expanduser(source))
    if path.is_dir():
        raise DataError(f"{name} is a folder. Name a file in it.")
    if path.stat().st_size > limits.FILE_BYTES:
        raise _too_large(name, limits.FILE_BYTES)
    with path.open("rb") as stream:
        return _read_within(stream, limits.FILE_BYTES, name)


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


def only_member(content: bytes, name: str) -> bytes:
    """Return the one file in a zip archive."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            each
            for each in archive.namelist()
            if not each.endswith(("/", ".DS_Store")) and not each.startswith("__MACOSX/")
        ]
        if len(members) != 1:
            raise DataError(
                f"{name} is an archive of {len(members)} files, not a table. Unpack it and name "
                "one file, or save the table as CSV or xlsx."
            )
        return read_bytes(archive.read(members[0]))


def decode(content: bytes, encoding: str | None, name: str) -> tuple[str, list[str]]:
    """Return the text of a file with plain line ends, and a note if its encoding was guessed."""
    notes = []
    chosen = encoding or _evident_encoding(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise OptionError(
            f"Unknown encoding {encoding!r}. Common ones are utf-8, utf-16, cp1252 and shift_jis."
        ) from None
    except UnicodeError as error:
        if encoding is not None or chosen != "utf-8":
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"Line {line} of {name} is not valid {chosen}. Name the right encoding with "
                "encoding= / --encoding."
            ) from None
        chosen = _code_page(content)
        text = content.removeprefix(codecs.BOM_UTF8).decode(chosen, errors="replace")
        notes.append(
            f"The file is not valid UTF-8 and was read as {chosen}. If names look wrong, set "
            "encoding= / --encoding."
        )
    text = text.rstrip("\x00\x1a")
    if "\x00" in text or text.startswith("%PDF"):
        raise DataError(f"{name} is not a text file or a workbook. Save the table as CSV or xlsx.")
    for invisible in "\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text, notes


def _evident_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero for every second byte.
    even, odd = content[0:4000:2].count(0), content[1:4000:2].count(0)
    if max(even, odd) > max(min(len(content), 4000) / 5, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join(islice((line for line in io.BytesIO(content) if not line.isascii()), 200))
    sample = sample[:100_000]
    # Code pages seldom form UTF-8 by chance, so this is UTF-8 with a few stray bytes.
    foreign = [each for each in sample.decode(errors="replace") if not each.isascii()]
    if 3 * foreign.count("\ufffd") <= len(foreign):
        return "utf-8"
    # Other scripts show as runs of high bytes. A few accents among Latin letters are too little
    # for a statistical guess, so take the code page that makes common letters of them.
    if b"\x01\x01\x01" not in bytes(byte > 127 for byte in sample):
        return max(
            _LATIN_PAGES,
            key=lambda page: sum(each in _COMMON for each in sample.decode(page, errors="replace")),
        )
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
