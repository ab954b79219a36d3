"""A digest of models and options that follows their code, and is the same in a new process.

A model's recorded functions have their graph's digest. The walk through code is for the rest, such
as a method or a covariate that is a function. A pickle would not do: it holds file names, line
numbers, caches and the order of sets.
"""

import dataclasses
import dis
import hashlib
import math
import sys
import sysconfig
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata, resources
from importlib.util import find_spec
from numbers import Integral, Real
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clsebayes.graph.record import Recorded
from clsebayes.models.gate import Gate

_DEPTH = 150
# Where the density of a distribution is compared.
_POINTS = (-1e3, -30, -2, -0.3, 1e-3, 0.03, 0.3, 0.7, 0.97, 1.5, 4, 30, 1e3, 1e6)


class Binding(NamedTuple):
    """An attribute of the user's module, class or function. A text names a module, if imported."""

    owner: Any
    name: str
    value: Any


def fingerprint(value: object) -> str:
    """Return a digest of `value`, with the code of its functions and the values that they read."""
    return Walk(value).fingerprint


@cache
def of_sources() -> str:
    """Return a digest of this package's code, the same on any system."""
    sources = sorted(Path(str(resources.files("clsebayes"))).rglob("*.py"), key=Path.as_posix)
    return fingerprint([source.read_text(encoding="utf-8") for source in sources])


@cache
def of_installation() -> str:
    """Return a digest of all that a fingerprint or a result follows besides the user's design."""
    names = ("numpy", "scipy", "pandas", "numba", "pymc", "pytensor", "nutpie")
    return fingerprint([sys.version_info[:2], [metadata.version(x) for x in names], of_sources()])


def is_tensor(value: Any) -> bool:
    """Return whether `value` is a PyMC distribution, without importing PyMC."""
    return type(value).__module__.startswith("pytensor.tensor") and hasattr(value, "owner")


def _is_library(module: str | None) -> bool:
    """Return whether a module is installed, so that a name stands for what it defines."""
    if (module or "").partition(".")[0] in ("clsebayes", *sys.stdlib_module_names):
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return module != "__main__" and _is_installed(file)


@cache
def _is_installed(file: str | None) -> bool:
    folders = {"site-packages", "dist-packages"} & set(Path(file or "").parts)
    return bool(folders) or (file or "").startswith(sysconfig.get_path("purelib"))


def _codes(code: CodeType) -> list[CodeType]:
    """Return `code`, and that of the functions and comprehensions within it."""
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [code, *(deeper for inner in nested for deeper in _codes(inner))]


def _imported(code: CodeType, scope: dict[str, Any]) -> Iterator[ModuleType]:
    """Import the user's modules that a function imports in its body, as it would."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with suppress(Exception):
                top = step.argval.partition(".")[0]
                spec: Any = None if level.argval else find_spec(top)
                if not spec or not (_is_library(top) or _is_installed(spec.origin)):
                    yield __import__(step.argval, scope, None, names.argval or (), level.argval)


def _log_density(distribution: Any) -> list[str]:
    """Return what a PyMC distribution computes: its graph shows no function or shared value."""
    import pymc as pm

    from clsebayes.bayes.internals.distributions import UNCOMPILED

    with suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        graph = pm.logp(distribution, np.array(_POINTS))
        return [f"{density:.8g}" for density in pm.compile([], graph, mode=UNCOMPILED)()]
    return []


class Walk:
    """A visit to all that a value is made of, and to each attribute that the user's code names.

    `bindings` has that code, and all that it reads outside its arguments.
    """

    def __init__(self, value: object) -> None:
        # Each object is kept beside its digest, so that its id is not used again.
        self.seen: dict[int, tuple[object, bytes]] = {}
        self.depth = 0
        # The user's modules, classes and functions; and the attributes that their code names.
        self.owners: list[Any] = []
        self.named: set[str] = set()
        self.assigned: set[str] = set()
        self.bindings: dict[tuple[int | str, str], Binding] = {}
        root = self.digest(value)
        members: dict[tuple[int, str], bytes] = {}
        while waiting := [
            (at, name)
            for at, owner in enumerate(self.owners)
            for name in sorted(self.named & set(vars(owner)))
            if (at, name) not in members and not name.startswith("__")
        ]:
            for at, name in waiting:
                member = vars(self.owners[at])[name]
                self.bind(self.owners[at], name, member)
                members[at, name] = self.digest(member)
        settings = [
            name.encode() + members[at, name]
            for at, name in sorted(members)
            if not self.is_state(self.owners[at], name)
        ]
        self.fingerprint = _hash(root, *settings).hex()

    def is_state(self, owner: object, name: str) -> bool:
        """Return whether an attribute may be a counter or a cache, which changes with use."""
        changing = name in self.assigned or isinstance(vars(owner)[name], dict | list | set)
        return changing and not isinstance(owner, ModuleType)

    def bind(self, owner: object, name: str, value: object) -> None:
        if owner is not sys.modules.get("__main__"):
            key = owner if isinstance(owner, str) else id(owner)
            self.bindings[key, name] = Binding(owner, name, value)

    def digest(self, value: Any) -> bytes:
        if isinstance(value, Real) and not isinstance(value, bool):
            # 100 and 100.0 are one setting.
            whole = isinstance(value, Integral) or float(value).is_integer()
            return _hash((hex(math.floor(value)) if whole else float(value).hex()).encode())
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
                keys = sorted(value, key=self.digest)
                return ["mapping", *keys, *(value[key] for key in keys)]
            case list() | tuple() | range():
                return ["list", *value]
            case set() | frozenset():
                return ["set", *sorted(value, key=self.digest)]
            case np.ndarray() | np.generic():
                content = value.tolist() if value.dtype.hasobject else value.tobytes()
                return [str(value.dtype), value.shape, content]
            case pd.Series() | pd.DataFrame():
                return [value.to_numpy(), *(axis.to_numpy() for axis in value.axes)]
            case Recorded():
                return [value.digest]
            case Gate():
                return [value.frozen]
            case FunctionType():
                return self.function_parts(value)
            case CodeType():
                nested = CodeType | frozenset | tuple
                constants = (x if isinstance(x, nested) else repr(x) for x in value.co_consts)
                return [value.co_code, value.co_names, *constants]
            case MethodType() | staticmethod() | classmethod():
                return [value.__func__, getattr(value, "__self__", None)]
            case ModuleType():
                self.owners += [] if _is_library(value.__name__) else [value]
                return ["module", value.__name__]
            case property():
                return [value.fget]
            case type() if _is_library(value.__module__):
                return [value.__module__, value.__qualname__]
            case type():
                self.owners.append(value)
                own = vars(value).items()
                shown = {k: x for k, x in own if k[0] != "_" or isinstance(x, FunctionType)}
                return [value.__bases__, shown]
        if is_tensor(value):
            if (node := value.owner) is None:  # only a constant has a signature
                return ["tensor", value.data if hasattr(value, "signature") else None]
            density = _log_density(value) if hasattr(node.op, "ndim_supp") else []
            return [str(node.op), *filter(is_tensor, node.inputs), *density]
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
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, *defaults, cells, *([] if library else self.reach(function))]

    def reach(self, function: FunctionType) -> list[Any]:
        """Take note of a function of the user's, and return its globals and its imports."""
        codes, scope = _codes(function.__code__), function.__globals__
        names = [name for code in codes for name in code.co_names]
        read = {name: scope[name] for name in names if name in scope}
        self.owners.append(function)
        self.named.update(names, (x for code in codes for x in code.co_consts if type(x) is str))
        steps = (step for code in codes for step in dis.get_instructions(code))
        self.assigned.update(step.argval for step in steps if step.opname == "STORE_ATTR")
        home = scope.get("__name__", "__main__")
        if home != "__main__" and getattr(sys.modules.get(home), "__dict__", None) is scope:
            for name in ("__code__", "__defaults__", "__kwdefaults__"):
                self.bind(function, name, getattr(function, name))
            for name in (name for name in read if not name.startswith("__")):
                self.bind(home, name, read[name])
        return [read, *(module for code in codes for module in _imported(code, scope))]


def _hash(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()
