"""Compiling source text with Numba, and keeping the result on disk under a digest of the text.

A folder serves one text on one kind of machine, and each file is replaced whole. So processes that
meet there write the same code, and need no lock. Numba would run damaged machine code, so the
folder has a checksum, and what does not match it is compiled again.
"""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar

from clsebayes.memory import COMPILER_BYTES, check_room
from clsebayes.reporting.output import OutputError, write_bytes
from clsebayes.reporting.progress import with_progress

Compiled = TypeVar("Compiled")

_HEADER = "from __future__ import annotations\n\nimport math\n\nimport numpy as np\n\n"
_LOCK = threading.Lock()
_LOADED: dict[tuple[str, str], Callable[..., Any]] = {}


def cache_folder() -> Path:
    """Return where compiled kernels are kept."""
    if chosen := os.environ.get("CLSEBAYES_CACHE"):
        return Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(home or os.path.expanduser("~/.cache")) / "clsebayes"


def compiled(source: str, signature: str) -> Callable[..., Any]:
    """Return the last function in `source`, compiled. The others are there for it to call.

    `signature` has a word for each argument: "f" (floats to read), "o" (floats to write) or
    "i" (whole numbers) with the number of axes of a contiguous array.
    """
    with _LOCK:
        if (source, signature) not in _LOADED:
            check_room(COMPILER_BYTES, "compile the model")
            _LOADED[source, signature] = kept(_HEADER + source, signature, partial(_jit, signature))
    return _LOADED[source, signature]


@with_progress("Compiling")
def kept(text: str, key: str, build: Callable[[ModuleType, bool], Compiled]) -> Compiled:
    """Return what `build` compiles from the module `text`, given whether Numba may cache it.

    `key` stands for all else that the code depends on. Where no file can be kept, the code lives
    in memory alone.
    """
    import numba
    from llvmlite.binding import get_host_cpu_name

    machine = sys.version, numba.__version__, get_host_cpu_name()
    name = f"clsebayes_kernel_{hashlib.sha256(f'{machine}{key}{text}'.encode()).hexdigest()[:32]}"
    folder = cache_folder() / name
    path, seal = folder / "kernel.py", folder / "checksum"

    def code_files() -> list[Path]:
        if elsewhere := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
            return sorted(Path(elsewhere).glob(f"{name}*/*.nb[ci]"))
        return sorted(folder.glob("*/*.nb[ci]"))

    # Numba raises a RuntimeError if it finds no folder to write in.
    with suppress(OSError, OutputError, RuntimeError):
        _update(path, text.encode())
        if not (seal.exists() and seal.read_bytes() == _checksum(code_files())):
            for file in code_files():
                file.unlink(missing_ok=True)
        result = build(_module(name, text, str(path)), True)
        with suppress(OSError, OutputError):
            _update(seal, _checksum(code_files()))
        return result
    return build(_module(name, text, name), False)


def _update(path: Path, content: bytes) -> None:
    if not (path.exists() and path.read_bytes() == content):
        write_bytes(path, content)


def _checksum(files: Iterable[Path]) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest().encode()


def _module(name: str, text: str, file: str) -> ModuleType:
    # Numba's cache finds a function's globals by the name of its module.
    module = sys.modules[name] = ModuleType(name)
    exec(compile(text, file, "exec"), vars(module))
    return module


def _jit(signature: str, module: ModuleType, cache: bool) -> Callable[..., Any]:
    import numba

    *helpers, kernel = (x for x in vars(module).values() if isinstance(x, FunctionType))
    for each in helpers:
        # Only scalar products may reorder their sums. None assumes that numbers are finite.
        freedom = {"contract", "reassoc"} if each.__name__ == "dots" else {"contract"}
        inlined = numba.njit(error_model="numpy", forceinline=True, fastmath=freedom)
        setattr(module, each.__name__, inlined(each))

    def kind(word: str) -> Any:
        entry = numba.int64 if word[0] == "i" else numba.float64
        return numba.types.Array(entry, int(word[1:]), "C", readonly=word[0] != "o")

    types = numba.void(*map(kind, signature.split()))
    return numba.njit(types, error_model="numpy", nogil=True, cache=cache)(kernel)
