"""Making a fault in Numba's files cost a compile, and no more.

Numba raises an error if it cannot read or write one, and it runs whatever machine code it reads, so
a damaged file can crash the interpreter. It has no documented hook for this. The files stay
readable without the guard, since a pickle ignores what follows it.
"""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

_SEAL = b"clsebayes sha256"
_GUARDED: set[str] = set()


def guard(folder: str) -> None:
    """Guard the files of functions defined from now on, in any cache whose path holds `folder`."""
    _GUARDED.add(folder)
    with suppress(ImportError, AttributeError):
        _install()


def _check(path: str) -> None:
    """Raise an error if a file fails its checksum. One written without the guard has none."""
    content, seal, digest = Path(path).read_bytes().rpartition(_SEAL)
    if seal and hashlib.sha256(content).digest() != digest:
        raise ValueError(f"{path} is damaged")


@cache
def _install() -> None:
    from numba.core import caching

    plain: Any = caching.IndexDataCacheFile

    class Guarded(plain):
        def load(self, *arguments: Any) -> Any:
            try:
                return super().load(*arguments)
            except Exception:  # a damaged pickle may raise any
                return None

        def save(self, *arguments: Any) -> None:
            with suppress(OSError):
                super().save(*arguments)

        def _load_index(self) -> Any:
            try:
                _check(self._index_path)
                return super()._load_index()
            except Exception:
                return {}

        def _load_data(self, name: str) -> Any:
            _check(self._data_path(name))
            return super()._load_data(name)

        @contextmanager
        def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
            yield (buffer := io.BytesIO())
            content = buffer.getvalue()
            with super()._open_for_write(path) as file:
                file.write(content + _SEAL + hashlib.sha256(content).digest())

    def choose(cache_path: Any, *arguments: Any, **options: Any) -> Any:
        ours = any(each in str(cache_path) for each in tuple(_GUARDED))
        return (Guarded if ours else plain)(cache_path, *arguments, **options)

    vars(caching)["IndexDataCacheFile"] = choose
