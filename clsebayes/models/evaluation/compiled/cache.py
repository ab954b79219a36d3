"""Compiling source text with Numba, and keeping the result on disk under a digest of the text."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from clsebayes.memory import COMPILER_BYTES, check_room
from clsebayes.models.evaluation.compiled.guarding import guard
from clsebayes.reporting.output import write_bytes

_PREFIX = "clsebayes_kernel_"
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
            _LOADED[source, signature] = _from_disk(_HEADER + source, signature)
    return _LOADED[source, signature]


def _from_disk(text: str, signature: str) -> Callable[..., Any]:
    """Load or compile the kernel. Where no file can be kept, it lives in memory alone."""
    name = _PREFIX + hashlib.sha256(f"{signature}{text}".encode()).hexdigest()[:32]
    path = cache_folder() / name / "kernel.py"
    check_room(COMPILER_BYTES, "compile the model")
    guard(_PREFIX)
    # A fault of the text is met again below.
    with suppress(Exception):
        if not (path.exists() and path.read_bytes() == text.encode()):
            write_bytes(path, text.encode())
        return _build(name, text, signature, path)
    return _build(name, text, signature, None)


def _build(name: str, text: str, signature: str, path: Path | None) -> Callable[..., Any]:
    import numba

    # Numba's cache finds a function's globals by the name of its module.
    module = sys.modules[name] = ModuleType(name)
    exec(compile(text, str(path or name), "exec"), vars(module))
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
    return numba.njit(types, error_model="numpy", nogil=True, cache=path is not None)(kernel)
