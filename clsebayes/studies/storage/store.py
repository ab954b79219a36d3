"""A study's folder: its design, and one file for each finished task."""

import json
import platform
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy
from filelock import FileLock, Timeout

from clsebayes import limits
from clsebayes.errors import DataError, warn
from clsebayes.reporting.output import OutputError, PathName, atomic, check_output, write_text
from clsebayes.reporting.text import counted
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.fingerprint import of_installation
from clsebayes.studies.records import ANCHOR, Collection, Layout, Records, Task, blank
from clsebayes.version import __version__

FORMAT = 1
HEADER, PARTS, LOCK = "study.json", "parts", ".study.lock"
REPORTS = ("report.html", "measures.csv", "measures.tex", "problems.csv")

_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, RecursionError, OverflowError)
_KIND = "clsebayes study"
_PART = re.compile(r"([0-9]{1,9})-(batch|single)-([0-9]{1,12})-([0-9]{1,12})\.npz")


@dataclass(frozen=True)
class Header:
    """A stored design, with the versions at its start and the most replicates of any run."""

    versions: dict[str, str]
    installation: str | None
    replicates: int
    fingerprints: dict[str, str]
    layout: Layout


def read_header(folder: PathName) -> Header:
    """Return the header of the study in a folder."""
    path = Path(folder).expanduser() / HEADER
    try:
        with as_damage(folder):
            saved = json.loads(path.read_bytes())
            if saved["kind"] != _KIND:
                raise KeyError("kind")
            if saved["format_version"] > FORMAT:
                raise DataError(
                    f"{path} was saved in format {saved['format_version']} by a newer clsebayes, "
                    f"and this one reads formats up to {FORMAT}. Upgrade clsebayes to open it."
                )
            layout, replicates = Layout(**saved["layout"]), len(range(saved["replicates"]))
            cells = len(layout.scenarios) * len(layout.methods) * len(layout.parameters)
            if not 0 < cells * replicates <= limits.STUDY_RESULTS:
                raise ValueError("its size is out of range")
            versions, fingerprints = dict(saved["versions"]), dict(saved["fingerprints"])
            return Header(versions, saved.get("installation"), replicates, fingerprints, layout)
    except FileNotFoundError:
        raise DataError(f"{path.parent} holds no study: it has no {HEADER}.") from None
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror or error}.") from None


def write_header(
    folder: Path, design: Design, layout: Layout, replicates: int, stored: Header | None
) -> None:
    """Record the design, in place of the header `stored`."""
    python = ".".join(platform.python_version_tuple()[:2])
    versions = {"clsebayes": __version__, "Python": python}
    versions |= {"NumPy": np.__version__, "SciPy": scipy.__version__}
    if stored:
        versions, replicates = stored.versions, max(replicates, stored.replicates)
    header = Header(versions, of_installation(), replicates, design.fingerprints, layout)
    saved = {"kind": _KIND, "format_version": FORMAT, **asdict(header)}
    write_text(folder / HEADER, json.dumps(saved, indent=1) + "\n")


@contextmanager
def as_damage(folder: PathName) -> Iterator[None]:
    """Report what a malformed header causes as damage to it."""
    try:
        yield
    except _MALFORMED as error:
        raise DataError(
            f"{Path(folder) / HEADER} is damaged, or is not the header of a study. Copy it again "
            "from its source, or choose another folder."
        ) from error


def read_collection(folder: PathName, header: Header) -> Collection:
    """Return all the results in a folder."""
    with as_damage(folder):
        collection = Collection(header.layout, range(header.replicates))
        read_parts(folder, collection)
    return collection


def read_parts(folder: PathName, collection: Collection) -> list[Path]:
    """Add the stored results to `collection`, and return the files that are damaged."""
    layout, numbers, damaged = collection.layout, collection.numbers, []
    for task, path in _parts(Path(folder).expanduser()):
        if task.stop <= numbers.start or task.first >= numbers.stop:
            continue
        like = blank(len(layout.members(task.batched)), len(layout.parameters), 0)
        try:
            collection.add(task, _read_part(path, like, task.stop - task.first))
        except MemoryError:
            raise
        except Exception:  # a damaged archive may raise any
            damaged.append(path)
    if damaged:
        files = counted(len(damaged), "damaged file")
        said = f"Found {files}, the first being {damaged[0]}. A run computes those results again."
        warn(said)
    return damaged


def _parts(folder: Path) -> Iterator[tuple[Task, Path]]:
    for path in sorted((folder / PARTS).glob("*.npz")):
        if at := _PART.fullmatch(path.name):
            yield Task(int(at[1]), at[2] == "batch", int(at[3]), int(at[4])), path


def _read_part(path: Path, like: Records, replicates: int) -> Records:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        texts = np.array(json.loads(saved["texts"].tobytes()), dtype=object)
        arrays = dict(saved)
    arrays.setdefault(ANCHOR, np.full_like(arrays["estimate"], np.nan))  # release 0.1 has none
    records = {k: texts[arrays[k]] if x.dtype == object else arrays[k] for k, x in like.items()}
    if any(records[name].shape != (*x.shape[:-1], replicates) for name, x in like.items()):
        raise ValueError("the wrong shape")
    return records


def write_part(folder: Path, task: Task, records: Records) -> None:
    """Save a task's records atomically. Text is stored as places in one list."""
    texts: list[str] = []
    arrays: dict[str, Any] = dict(records)
    for name, values in records.items():
        if values.dtype == object:
            codes, distinct = pd.factorize(values.ravel())
            arrays[name] = (codes + len(texts)).astype(np.int32).reshape(values.shape)
            texts += map(str, distinct)
    arrays["texts"] = np.frombuffer(json.dumps(texts).encode(), dtype=np.uint8)
    kind = "batch" if task.batched else "single"
    path = folder / PARTS / f"{task.scenario:04}-{kind}-{task.first:08}-{task.stop:08}.npz"
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


@contextmanager
def locked(folder: PathName) -> Iterator[Path]:
    """Be the only writer of a study's folder. The system lets go when this process ends."""
    path = check_output(folder, (HEADER, *REPORTS))
    taken = [name for name in (PARTS, *REPORTS) if (path / name).exists()]
    if taken and not (path / HEADER).exists():
        raise OutputError(f"{path} holds no study, and one would write over its {taken[0]}.")
    try:
        path.mkdir(parents=True, exist_ok=True)
        held = FileLock(path / LOCK, timeout=0).acquire()
    except Timeout:
        raise OutputError(f"Another run is writing to {path}. Wait for it to end.") from None
    except OSError as error:
        raise OutputError(f"Cannot write in {path}: {error.strerror or error}.") from error
    with held:
        check_output(path / PARTS)
        for scratch in (*path.glob(f".{'?' * 16}.part"), *(path / PARTS).glob(".*.part")):
            with suppress(OSError):
                scratch.unlink()
        yield path


def stored_header(folder: PathName) -> Header | None:
    """Return the header of a folder that holds results. One with none is free for any design."""
    path = Path(folder).expanduser()
    header = read_header(path) if (path / HEADER).exists() else None
    return header if any(_parts(path)) else None


def supersede(folder: Path, arms: Sequence[Arm]) -> None:
    """Set aside the results of some methods, so that no measure mixes old and new ones."""
    kept = next(x for number in count(1) if not (x := folder / f"superseded-{number}").exists())
    try:
        shutil.copytree(folder / PARTS, kept / PARTS)
        shutil.copyfile(folder / HEADER, kept / HEADER)
        for task, path in _parts(folder):
            if task.batched in {arm.batched for arm in arms}:
                path.unlink()
    except OSError as error:
        raise OutputError(f"Cannot write in {folder}: {error.strerror or error}.") from error
    said = (
        f"The study in {folder} was saved by other versions, and these give other results for "
        f"{', '.join(repr(arm.label) for arm in arms)}. They are computed again, and the study "
        f"as it was is kept in {kept}."
    )
    warn(said)
