"""A study's folder: its design, and one file for each finished task."""

import dataclasses
import json
import platform
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from clsebayes import limits
from clsebayes.errors import ClseBayesWarning, DataError
from clsebayes.reporting.output import OutputError, PathName, atomic, check_output, write_text
from clsebayes.reporting.text import counted
from clsebayes.studies.planning.fingerprint import of_installation
from clsebayes.studies.records import ANCHOR, Collection, Layout, Records, Task, blank
from clsebayes.version import __version__

FORMAT = 1
HEADER, PARTS, LOCK, SUPERSEDED = "study.json", "parts", ".study.lock", "superseded"
REPORTS = ("report.html", "measures.csv", "measures.tex", "problems.csv")

_KIND = "clsebayes study"
_PART = re.compile(r"([0-9]{1,9})-(batch|single)-([0-9]{1,12})-([0-9]{1,12})\.npz")


def read_header(folder: PathName) -> dict[str, Any]:
    """Return the content of a study's header, with "layout" as a `Layout`."""
    path = Path(folder).expanduser() / HEADER
    try:
        header = json.loads(path.read_bytes())
        if header["kind"] != _KIND:
            raise KeyError("kind")
        if header["format_version"] > FORMAT:
            raise DataError(
                f"{path} was saved in format {header['format_version']} by a newer clsebayes, and "
                f"this one reads formats up to {FORMAT}. Upgrade clsebayes to open it."
            )
        # Each of these raises if the value is of the wrong kind.
        range(header["replicates"]), dict(header["fingerprints"]), dict(header["versions"])
        return header | {"layout": Layout(**header["layout"])}
    except FileNotFoundError:
        raise DataError(f"{path.parent} holds no study: it has no {HEADER}.") from None
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror or error}.") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DataError(
            f"{path} is damaged, or is not the header of a study. Copy it again from its source, "
            "or choose another folder."
        ) from None


@contextmanager
def as_damage(folder: PathName) -> Iterator[None]:
    """Report what a malformed header causes as damage to it."""
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(
            f"{Path(folder) / HEADER} is damaged ({error!s:.200}). Copy it again from its source."
        ) from error


def read_collection(folder: PathName, header: Mapping[str, Any]) -> Collection:
    """Return all the results in a folder."""
    layout = header["layout"]
    with as_damage(folder):
        sizes = len(layout.scenarios) * len(layout.methods) * len(layout.parameters)
        if not 0 < sizes * header["replicates"] <= limits.STUDY_RESULTS:
            raise ValueError("its size is out of range")
        collection = Collection(layout, range(header["replicates"]))
        read_parts(folder, collection)
    return collection


def read_parts(folder: PathName, collection: Collection) -> list[Path]:
    """Add the stored results to `collection`, and return the files that are damaged."""
    layout, numbers, damaged = collection.layout, collection.numbers, []
    for task, path in _parts(Path(folder).expanduser()):
        if task.stop <= numbers.start or task.first >= numbers.stop:
            continue
        methods = len(layout.members(task.batched))
        try:
            records = _read_part(path, blank(methods, len(layout.parameters), 0))
            if any(each.shape[-1] != task.stop - task.first for each in records.values()):
                raise ValueError("the wrong number of replicates")
            collection.add(task, records)
        except MemoryError:
            raise
        except Exception:  # a damaged archive may raise any
            damaged.append(path)
    if damaged:
        warnings.warn(
            f"Found {counted(len(damaged), 'damaged file')} of results, the first being "
            f"{damaged[0]}. Those replicates count as not yet run, and running the study computes "
            "them again.",
            ClseBayesWarning,
            stacklevel=2,
        )
    return damaged


def _parts(folder: Path) -> Iterator[tuple[Task, Path]]:
    for path in sorted((folder / PARTS).glob("*.npz")):
        if at := _PART.fullmatch(path.name):
            yield Task(int(at[1]), at[2] == "batch", int(at[3]), int(at[4])), path


def _read_part(path: Path, like: Records) -> Records:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        texts = np.array(json.loads(saved["texts"].tobytes()), dtype=object)
        arrays = dict(saved)
    arrays.setdefault(ANCHOR, np.full_like(arrays["estimate"], np.nan))  # release 0.1 has none
    records = {k: texts[arrays[k]] if x.dtype == object else arrays[k] for k, x in like.items()}
    if any(records[name].shape[:-1] != each.shape[:-1] for name, each in like.items()):
        raise ValueError("the wrong shape")
    return records


def write_part(folder: Path, task: Task, records: Records) -> None:
    """Save a task's records atomically. Text is stored as places in one list."""
    texts: list[str] = []
    arrays: dict[str, Any] = dict(records)
    for name, each in records.items():
        if each.dtype == object:
            codes, found = pd.factorize(each.ravel())
            arrays[name] = (codes + len(texts)).astype(np.int32).reshape(each.shape)
            texts += map(str, found)
    arrays["texts"] = np.frombuffer(json.dumps(texts).encode(), dtype=np.uint8)
    kind = "batch" if task.batched else "single"
    path = folder / PARTS / f"{task.scenario:04}-{kind}-{task.first:08}-{task.stop:08}.npz"
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


@contextmanager
def locked(folder: PathName) -> Iterator[Path]:
    """Be the only writer of a study's folder. The system lets go when this process ends."""
    from filelock import FileLock, Timeout

    path = check_output(folder, (HEADER, *REPORTS))
    if not (path / HEADER).exists():
        for name in (name for name in (PARTS, *REPORTS) if (path / name).exists()):
            raise OutputError(
                f"{path} holds no study, but it has a {name} that a study would write over. "
                "Choose another folder."
            )
    lock = FileLock(path / LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise OutputError(
            f"Another run is writing to {path}. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise OutputError(
            f"Cannot write in {path}: {error.strerror or error}. Choose another folder."
        ) from error
    try:
        check_output(path / PARTS)
        for each in (*path.glob(f".{'?' * 16}.part"), *(path / PARTS).glob(".*.part")):
            with suppress(OSError):
                each.unlink()
        yield path
    finally:
        lock.release()


def stored_header(folder: PathName) -> dict[str, Any] | None:
    """Return the header of a folder that holds results. One with none is free for any design."""
    path = Path(folder).expanduser()
    header = read_header(path) if (path / HEADER).exists() else None
    return header if any(_parts(path)) else None


def set_aside(folder: Path, batched: Iterable[bool]) -> Path:
    """Move the results of some groups of methods to a new folder, and return it.

    With its copy of the header, that folder is a study that `load` opens.
    """
    kept = next(x for n in count(1) if not (x := folder / f"{SUPERSEDED}-{n}").exists())
    groups = set(batched)
    try:
        (kept / PARTS).mkdir(parents=True)
        shutil.copyfile(folder / HEADER, kept / HEADER)
        for task, path in list(_parts(folder)):
            if task.batched in groups:
                path.rename(kept / PARTS / path.name)
            else:
                shutil.copyfile(path, kept / PARTS / path.name)
    except OSError as error:
        raise OutputError(f"Cannot write in {folder}: {error.strerror or error}.") from error
    return kept


def write_header(
    folder: Path,
    layout: Layout,
    fingerprints: Mapping[str, str],
    replicates: int,
    stored: Mapping[str, Any] | None,
) -> None:
    """Record the design, and the most replicates that any run has asked for."""
    header = {
        "kind": _KIND,
        "format_version": FORMAT,
        "versions": stored["versions"] if stored else versions(),
        "installation": of_installation(),
        "replicates": max(replicates, stored["replicates"] if stored else 0),
        "fingerprints": fingerprints,
        "layout": dataclasses.asdict(layout),
    }
    write_text(folder / HEADER, json.dumps(header, indent=1) + "\n")


def versions() -> dict[str, str]:
    """Return the versions that a header records."""
    return {
        "clsebayes": __version__,
        "Python": ".".join(platform.python_version_tuple()[:2]),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
    }
