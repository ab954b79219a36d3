"""A digest of models and options that follows their code, and is the same in a new process.

A pickle would not do: it holds file names, line numbers, caches and the order of sets.
"""

import dataclasses
import hashlib
import math
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache, partial
from importlib import metadata, resources
from numbers import Integral, Real
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_DEPTH = 150


def fingerprint(value: Any) -> str:
    """Return a digest of `value`, with the code of its functions and the values that they read."""
    return _Walk().digest(value).hex()


@cache
def of_installation() -> str:
    """Return a digest of all that a fingerprint or a result follows besides the user's design."""
    sources = sorted(Path(str(resources.files("clsebayes"))).rglob("*.py"))
    libraries = [metadata.version(name) for name in ("numpy", "scipy", "pandas", "pymc")]
    return fingerprint([sys.version_info[:2], libraries, [x.read_bytes() for x in sources]])


def is_tensor(value: Any) -> bool:
    """Return whether `value` is a PyMC distribution, without importing PyMC."""
    return type(value).__module__.startswith("pytensor.tensor") and hasattr(value, "owner")


@cache
def _is_library(module: str | None) -> bool:
    """Return whether a module is installed, so that a name stands for what it defines."""
    if (module or "").partition(".")[0] in ("clsebayes", *sys.stdlib_module_names):
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    installed = "site-packages" in file or file.startswith(sysconfig.get_path("purelib"))
    return module != "__main__" and installed


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names_in(each)


class _Walk:
    def __init__(self) -> None:
        # Each object is kept beside its digest, so that its id is not used again.
        self.seen: dict[int, tuple[Any, bytes]] = {}
        self.depth = 0

    def digest(self, value: Any) -> bytes:
        if isinstance(value, Real) and not isinstance(value, bool):
            # 100 and 100.0 are one setting.
            whole = isinstance(value, Integral) or float(value).is_integer()
            return _hash(
                b"number", (hex(math.floor(value)) if whole else float(value).hex()).encode()
            )
        if value is None or isinstance(value, bool | str | bytes | complex):
            return _hash(ascii(str(value) if isinstance(value, str) else value).encode())
        if id(value) not in self.seen:
            self.seen[id(value)] = value, _hash(b"cycle")
            self.depth += 1
            parts = self.parts(value) if self.depth < _DEPTH else []
            self.seen[id(value)] = value, _hash(*map(self.digest, parts))
            self.depth -= 1
        return self.seen[id(value)][1]

    def parts(self, value: Any) -> list[Any]:
        """Return what `value` is made of."""
        match value:
            case Mapping():
                return [
                    "mapping",
                    *(x for key in sorted(value, key=self.digest) for x in (key, value[key])),
                ]
            case list() | tuple() | range():
                return ["list", *value]
            case set() | frozenset():
                return ["set", *sorted(value, key=self.digest)]
            case np.ndarray() | np.generic():
                content = value.tolist() if value.dtype.hasobject else value.tobytes()
                return [str(value.dtype), value.shape, content]
            case pd.Series() | pd.DataFrame():
                return [value.to_numpy(), *(each.to_numpy() for each in value.axes)]
            case FunctionType():
                return self.function_parts(value)
            case CodeType():
                return [value.co_code, value.co_names, *map(_constant, value.co_consts)]
            case MethodType():
                return [value.__func__, value.__self__]
            case partial():
                return [value.func, value.args, value.keywords]
            case ModuleType():
                return ["module", value.__name__]
            case staticmethod() | classmethod():
                return [value.__func__]
            case property():
                return [value.fget]
            case type() if _is_library(value.__module__):
                return [value.__module__, value.__qualname__]
            case type():
                own = vars(value).items()
                return [
                    value.__bases__,
                    {k: x for k, x in own if k[0] != "_" or isinstance(x, FunctionType)},
                ]
        if is_tensor(value):
            node = value.owner
            if node is None:
                return [
                    "tensor",
                    getattr(value, "data", None) if hasattr(value, "signature") else None,
                ]
            return [str(node.op), *filter(is_tensor, node.inputs)]
        if dataclasses.is_dataclass(value):
            return [type(value), *(getattr(value, x.name, None) for x in dataclasses.fields(value))]
        if hasattr(type(value), "cache_info") or hasattr(value, "py_func"):
            return [getattr(value, "py_func", None) or value.__wrapped__]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            # Locks, open files and the like decide no result.
            return [type(value), getattr(value, "__name__", None)]
        if isinstance(reduced, str):
            return [type(value), reduced]
        return [type(value), *(list(x) if isinstance(x, Iterator) else x for x in reduced)]

    def function_parts(self, function: FunctionType) -> list[Any]:
        library = _is_library(function.__module__)
        if library and "<" not in function.__qualname__:
            return [function.__module__, function.__qualname__]
        cells = []
        for cell in function.__closure__ or ():
            try:
                cells.append(cell.cell_contents)
            except ValueError:
                cells.append(None)
        names = [] if library else list(dict.fromkeys(_names_in(function.__code__)))
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        modules = [x for x in (*read.values(), *cells) if isinstance(x, ModuleType)]
        members = [
            {name: vars(module)[name] for name in names if name in vars(module)}
            for module in modules
            if not _is_library(module.__name__)
        ]
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, *defaults, cells, read, members]


def _constant(value: Any) -> Any:
    return value if isinstance(value, CodeType | frozenset | tuple) else repr(value)


def _hash(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()
