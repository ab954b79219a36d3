"""RDML, the instruments' common format: XML, usually in a zip archive."""

import io
import re
from contextlib import suppress
from string import ascii_uppercase
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from clsebayes import limits
from clsebayes.data.files.opening import members
from clsebayes.errors import DataError, LimitError
from clsebayes.qpcr.reading.plate import LABELS, Plate, only_cq, plate_from_readings
from clsebayes.reporting.text import counted

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_ROOT = re.compile(rb"<(\w+:)?rdml[\s>]")


def rdml_document(content: bytes) -> bytes | None:
    """Return the XML of an RDML file, zipped or not, or None for any other kind of file."""
    parts = [member for member in members(content) if member.suffix == ".xml"]
    for member in sorted(parts, key=lambda member: member.at != "rdml_data.xml")[:20]:
        with member.open("rb") as stream:
            if _is_rdml(head := stream.read(4096)):
                return head + stream.read(limits.RDML_BYTES + 1 - len(head))
    return content if _is_rdml(content) else None


def _is_rdml(content: bytes) -> bool:
    head = content[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return head.startswith(b"<") and _ROOT.search(head) is not None


def plate_from_rdml(document: bytes, name: str) -> Plate:
    """Read each reaction's curves, with its sample, target and dye, and a standard's amount."""
    root = _parse(document, name)
    samples = {each.get("id"): _sample_name(each) for each in root.iterfind("{*}sample")}
    amounts = {each.get("id"): _amounts(each) for each in root.iterfind("{*}sample")}
    dyes = {each.get("id"): _reference(each, "dyeId") for each in root.iterfind("{*}target")}
    runs = [
        (experiment, run)
        for experiment in root.iterfind("{*}experiment")
        for run in experiment.iterfind("{*}run")
        if run.find("{*}react/{*}data/{*}adp") is not None
    ]
    if not runs:
        if root.find(".//{*}cq") is not None:
            raise only_cq(f"{name} has no fluorescence by cycle")
        raise DataError(f"{name} holds no amplification curves. Export it with the raw data.")
    repeated = len({run.get("id") for _, run in runs}) < len(runs)
    curves: list[tuple[str, str, str, str, str, bool, float, str]] = []
    points = []
    for experiment, run in runs:
        called = f"{experiment.get('id')}/" * repeated + run.get("id", "")
        columns = _columns(run)
        for reaction in run.iterfind("{*}react"):
            well = _well_name(reaction.get("id", ""), columns)
            sample = _reference(reaction, "sample")
            for data in reaction.iterfind("{*}data"):
                target = _reference(data, "tar")
                dye = dyes.get(target, "")
                omitted = data.findtext("{*}excl", "false").strip().casefold() != "false"
                points += [(len(curves), *_point(each, well)) for each in data.iterfind("{*}adp")]
                stated = amounts.get(sample, {})
                names = well, _target_name(target, dye), samples.get(sample, sample), dye, called
                curves.append(
                    (*names, omitted, *stated.get(target, stated.get(None, (np.nan, ""))))
                )
    curve, cycles, values = np.array(points).T
    labels = pd.DataFrame(curves, columns=[*LABELS, "omitted", "amount", "unit"])
    notes = []
    if bare := len(curves) - len(np.unique(curve)):
        notes.append(f"Left out, for want of a curve in the file: {counted(bare, 'reaction')}.")
    return plate_from_readings(labels.iloc[curve.astype(int)], cycles, values, notes)


def _parse(document: bytes, name: str) -> Element:
    # Each element costs far more memory than its few bytes of text.
    if len(document) > limits.RDML_BYTES or document.count(b"<") > limits.RDML_TAGS:
        raise LimitError(
            f"{name} is past the limit of {limits.RDML_BYTES / 1e6:,.0f} MB unpacked, or of "
            f"{limits.RDML_TAGS:,} XML tags. Export one run at a time, or leave out the melting "
            "curves."
        )
    try:
        for _, element in iterparse(io.BytesIO(document), forbid_dtd=True):
            if element.tag.endswith("mdp"):
                element.clear()
    except DefusedXmlException:
        raise DataError(
            f"{name} declares a document type or entities, which RDML does not use and which are "
            "unsafe to expand. Export it again from the instrument."
        ) from None
    except (ParseError, LookupError, ValueError) as error:
        raise DataError(f"{name} is not well-formed XML ({error}). Export it again.") from None
    return element


def _reference(parent: Element, tag: str) -> str:
    """Return what a child refers to: by an attribute, or by its text in RDML 1.0."""
    child = parent.find("{*}" + tag)
    return "" if child is None else child.get("id", child.text or "").strip()


def _sample_name(sample: Element) -> str:
    name = sample.get("id", "")
    return sample.findtext("{*}description", "").strip() if _UUID.fullmatch(name) else name


def _amounts(sample: Element) -> dict[str | None, tuple[float, str]]:
    """Return a standard's amount and its unit by target, with None for every target."""
    if "std" not in [(kind.text or "").strip() for kind in sample.iterfind("{*}type")]:
        return {}
    amounts = {}
    for quantity in sample.iterfind("{*}quantity"):
        with suppress(ValueError):
            value = float(quantity.findtext("{*}value", ""))
            unit = quantity.findtext("{*}unit", "").strip()
            if 0 < value < np.inf:
                # The unit "dil" is a dilution factor: 10 means a tenth.
                amounts[quantity.get("targetId")] = 1 / value if unit == "dil" else value, unit
    return amounts


def _target_name(target: str, dye: str) -> str:
    """LightCycler software writes dye@gene, with a random identifier where there is no gene."""
    name = target.removeprefix(f"{dye}@")
    return "" if dye and _UUID.fullmatch(name) else name


def _columns(run: Element) -> int:
    """Return the columns of a plate whose rows are lettered, or 0 for a rotor or a free format."""
    rows, columns = (
        run.findtext(f"{{*}}pcrFormat/{{*}}{tag}", "").strip() for tag in ("rows", "columns")
    )
    lettered = run.findtext("{*}pcrFormat/{*}rowLabel", "").strip() == "ABC"
    return (
        int(columns) if lettered and rows.isdecimal() and re.fullmatch(r"\d{1,4}", columns) else 0
    )


def _well_name(reaction: str, columns: int) -> str:
    if columns < 2 or not re.fullmatch(r"[1-9]\d{0,5}", reaction):
        return reaction
    row, column = divmod(int(reaction) - 1, columns)
    letters = [*ascii_uppercase, *(f"A{letter}" for letter in ascii_uppercase)]
    return f"{letters[row]}{column + 1}" if row < len(letters) else reaction


def _point(point: Element, well: str) -> tuple[float, float]:
    fields: dict[str, Any] = {child.tag.rpartition("}")[2]: child.text for child in point}
    try:
        return float(fields["cyc"]), float(fields.get("fluor") or "nan")
    except (KeyError, TypeError, ValueError):
        raise DataError(
            f"Well {well!r} has a reading with the cycle {fields.get('cyc')!r} and the "
            f"fluorescence {fields.get('fluor')!r}. Both must be numbers. Export the file again."
        ) from None
