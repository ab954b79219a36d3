"""Whether a design may continue the study in a folder."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from clsebayes.errors import ClseBayesWarning
from clsebayes.reporting.output import OutputError, PathName
from clsebayes.studies.execution import work
from clsebayes.studies.planning.arms import Arm
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.fingerprint import of_installation
from clsebayes.studies.records import Collection, Layout
from clsebayes.studies.storage import store
from clsebayes.studies.storage.replaying import edits, replay

# The parts of a design that hold no code, so that their fingerprints outlast any version.
_PLAIN = ("the seed", "prob", "given_survival", "n")


def check_design(
    folder: PathName, header: Mapping[str, Any], design: Design, fingerprints: Mapping[str, str]
) -> list[Arm]:
    """Refuse a folder of another design, and return the methods whose results are outdated.

    Under the installation that wrote the folder, the fingerprints must agree, and so must stored
    replicates that are run again. Under another, only the replicates can tell.
    """
    changed = [name for name, x in fingerprints.items() if header["fingerprints"].get(name) != x]
    stated = list(_stated_changes(header["layout"], design.layout()))
    outdated: list[Arm] = []
    if header.get("installation") != of_installation():
        doubted, changed = bool(changed), [name for name in changed if name in _PLAIN]
        changed += stated + list(_changed_options(header["layout"], design) if doubted else ())
        if not changed:
            changed, outdated = replay(design, _stored(folder, header))
            changed = changed if doubted else []
    elif "the fitted model" in changed:
        changed = [name for name in changed if not name.startswith("the methods")]
    elif not (changed or stated) and (found_now := edits(design, _stored(folder, header))):
        raise OutputError(
            f"{folder} holds a study of another design. What differs: {', '.join(found_now)}, "
            "when stored replicates are run again. So code or data that your functions reach have "
            "changed. Choose another folder, or restore them."
        )
    if changed := changed or stated:
        raise OutputError(
            f"{folder} holds a study of another design. What differs: {', '.join(changed)}. Choose "
            "another folder, or restore the design; only the number of replicates may change."
        )
    before, now = header["versions"], store.versions()
    moved = "; ".join(f"{k} {before.get(k)}, now {x}" for k, x in now.items() if before.get(k) != x)
    if moved and header.get("installation") != of_installation() and not outdated:
        warnings.warn(
            f"The study in {folder} began under other versions ({moved}). The stored replicates "
            "that were run again gave the same results.",
            ClseBayesWarning,
            stacklevel=3,
        )
    return outdated


def _stored(folder: PathName, header: Mapping[str, Any]) -> Collection:
    with work.isolated():  # a damaged file is reported when the study reads it
        return store.read_collection(folder, header)


def supersede(folder: Path, arms: Sequence[Arm]) -> None:
    """Set aside the results of some methods, so that no measure mixes old and new ones."""
    kept = store.set_aside(folder, (arm.batched for arm in arms))
    warnings.warn(
        f"The study in {folder} was saved by other versions, and these give other results for "
        f"{', '.join(repr(arm.label) for arm in arms)}. They are computed again, and the study "
        f"as it was is kept in {kept}.",
        ClseBayesWarning,
        stacklevel=3,
    )


def _stated_changes(before: Layout, now: Layout) -> Iterator[str]:
    """Name a change in what gives the stored arrays their seeds and their order."""

    def arrangement(layout: Layout) -> list[Any]:
        settings = [each | {"name": ""} for each in layout.scenarios]  # labels may change
        methods = [(each["label"], each["batched"]) for each in layout.methods]
        return [settings, layout.parameters, methods]

    if arrangement(before) != arrangement(now):
        yield "the settings or the arrangement of the scenarios, methods or parameters"


def _changed_options(before: Layout, design: Design) -> Iterator[str]:
    """Name the built-in methods whose options read differently, as a new prior's would.

    Earlier releases also listed options that the method did not use. They left out the study's own
    `by`, which shows in the names of the parameters.
    """
    stored = {each["label"]: each["about"] for each in before.methods}

    def in_effect(arm: Arm, about: str) -> set[str]:
        names = {part: part.partition(" = ")[0] for part in about.split("; ")}
        return {part for part, name in names.items() if name != "by" and arm.uses(name)}

    for arm in design.arms:
        if in_effect(arm, stored.get(arm.label, arm.describe())) != in_effect(arm, arm.describe()):
            yield f"the model or the options of {arm.label!r:.80}"
