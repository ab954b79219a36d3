"""Datasets and plain values in one NetCDF file, with a format version and a checksum."""

import hashlib
import io
import json
import mmap
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from clsebayes.errors import DataError
from clsebayes.memory import check_room
from clsebayes.reporting.output import PathName, atomic
from clsebayes.version import __version__

_SEAL = b"\nclsebayes sha256 "
_TRAILER = len(_SEAL) + 64
_JSON = "clsebayes_json"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_WORKING_BYTES = 64_000_000
# Nanoseconds, the default, reach only from 1678 to 2262. Dates that need them still get them.
_DATES = xr.coders.CFDatetimeCoder(time_unit="us")
_READING: dict[str, Any] = {"phony_dims": "access", "decode_times": _DATES}


def write(
    path: PathName,
    kind: str,
    version: int,
    groups: Mapping[str, xr.Dataset],
    values: Mapping[str, Any],
) -> Path:
    """Write `groups` by path, and `values` as JSON, atomically."""
    stamp = {"clsebayes_kind": kind, "format_version": version, "clsebayes_version": __version__}
    # A write that fails under HDF5 crashes the interpreter. So it writes to memory, and only once
    # there is known to be room.
    check_room(3 * sum(each.nbytes for each in groups.values()) + _WORKING_BYTES, f"write {path}")
    nodes = {name: _renamed(each, _escape, _encode) for name, each in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=stamp | {_JSON: _json(values)}), **nodes})
    buffer: Any = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(buffer.getbuffer())
        # HDF5 does not check its data, and ignores what follows them.
        file.write(_trailer(buffer.getbuffer()))
    return Path(path).expanduser()


def read(path: PathName, kind: str, version: int) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the groups and values that `write` saved, or say what is wrong with the file."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
            fault = _fault(view)
    except ValueError:
        fault = "it is empty"
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror or error}.") from None
    if fault:
        raise damaged(path, fault)
    try:
        with xr.open_datatree(path, engine="h5netcdf", **_READING) as tree:
            _check_stamp(tree.attrs, path, kind, version)
            groups = {
                node.path.lstrip("/"): _renamed(node.to_dataset(False).load(), unquote, _decode)
                for node in tree.descendants
            }
            return groups, json.loads(tree.attrs[_JSON])
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise damaged(path, "it cannot be read as NetCDF") from error


def damaged(path: PathName, cause: str) -> DataError:
    """Return the error for a file that is not what `write` left."""
    return DataError(
        f"{path} is damaged, or is not a saved result: {cause}. Copy it again from its source, or "
        "run the analysis again."
    )


def _check_stamp(attrs: Mapping[Any, Any], path: Path, kind: str, version: int) -> None:
    if attrs.get("clsebayes_kind") != kind:
        raise DataError(
            f"{path} is a NetCDF file, but not a saved {kind}. Open it with xarray.open_datatree."
        )
    if int(attrs["format_version"]) > version:
        raise DataError(
            f"{path} was saved in format {attrs['format_version']} by a newer clsebayes "
            f"({attrs.get('clsebayes_version')}), and this one reads formats up to {version}. "
            "Upgrade clsebayes to open it."
        )


def _fault(content: mmap.mmap) -> str | None:
    """Check the trailer. A file that another program has rewritten has none to check."""
    if (trailer := content[-_TRAILER:]).startswith(_SEAL):
        sound = trailer == _trailer(memoryview(content)[:-_TRAILER])
        return None if sound else "its checksum does not match"
    if len(content) < 64 or not content[:64].startswith(_HDF5):
        return None
    # HDF5's superblock says where its content ends. Some programs pad a file with zeros.
    first, width = (24 + 4 * content[8], content[13]) if content[8] < 2 else (12, content[9])
    end = int.from_bytes(content[first + 2 * width : first + 3 * width], "little")
    padded = len(content) > end + _TRAILER and not any(content[end : end + _TRAILER])
    return None if len(content) == end or padded else "it is cut short, or its end is changed"


def _trailer(content: memoryview) -> bytes:
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


def _escape(name: str) -> str:
    """Return a name that NetCDF allows and `unquote` restores. Ordinary names are unchanged."""
    return re.sub(r"\W", lambda at: "%" + at[0].encode().hex("%"), name, flags=re.ASCII)


def _renamed(
    dataset: xr.Dataset, rename: Callable[[str], str], recode: Callable[[Any], dict[str, Any]]
) -> xr.Dataset:
    """Return a copy with other names and attributes, and with text as NumPy's own strings."""

    def copy(variable: xr.Variable) -> xr.Variable:
        values = variable.to_numpy()
        values = values.astype(str) if values.dtype.kind == "O" else values
        if values.dtype.kind == "T":
            values = np.array(values.tolist(), dtype=str)
        return xr.Variable([rename(str(x)) for x in variable.dims], values, recode(variable.attrs))

    data, coords = (
        {rename(str(name)): copy(each.variable) for name, each in part.items()}
        for part in (dataset.data_vars, dataset.coords)
    )
    return xr.Dataset(data, coords, recode(dataset.attrs))


def _json(values: Any) -> str:
    return json.dumps(values, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))


def _encode(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Keep short text and floats as attributes, and put all that NetCDF might change in JSON."""
    plain = {
        name: value
        for name, value in attrs.items()
        if name.isidentifier()
        and (isinstance(value, float) or (isinstance(value, str) and value and value.isprintable()))
    }
    rest = {name: each for name, each in attrs.items() if name not in plain}
    return plain | ({_JSON: _json(rest)} if rest else {})


def _decode(attrs: Mapping[str, Any]) -> dict[str, Any]:
    plain = {name: x.item() if isinstance(x, np.generic) else x for name, x in attrs.items()}
    rest = json.loads(plain.pop(_JSON, "{}"))
    return plain | rest
