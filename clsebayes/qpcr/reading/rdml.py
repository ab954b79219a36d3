"""RDML, the instruments' common format: XML, usually in a zip archive."""

import io
import re
from contextlib import suppress
from string import ascii_uppercase
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from clsebayes import limits
from clsebayes.data.files.opening import check_limit, members
from clsebayes.errors import DataError
from clsebayes.qpcr.reading.plate import LABELS, Plate, only_cq, plate_from_readings
from clsebayes.reporting.text import counted

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_LAYOUT = ("rowLabel", "rows", "columns")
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
    samples = {sample.get("id"): _stated(sample) for sample in root.iterfind("{*}sample")}
    dyes = {target.get("id"): _reference(target, "dyeId") for target in root.iterfind("{*}target")}
    runs = [
        (experiment, run)
        for experiment in root.iterfind("{*}experiment")
        for run in experiment.iterfind("{*}run")
        if run.find("{*}react/{*}data/{*}adp") is not None
    ]
    if not runs and root.find(".//{*}cq") is not None:
        raise only_cq(f"{name} has no fluorescence by cycle")
    if not runs:
        raise DataError(f"{name} holds no amplification curves. Export it with the raw data.")
    repeated = len({run.get("id") for _, run in runs}) < len(runs)
    curves: list[tuple[object, ...]] = []
    points = []
    for experiment, run in runs:
        called = f"{experiment.get('id')}/" * repeated + run.get("id", "")
        layout = [run.findtext("{*}pcrFormat/{*}" + tag, "") for tag in _LAYOUT]
        for reaction in run.iterfind("{*}react"):
            well = _well_name(reaction.get("id", ""), layout)
            sample = _reference(reaction, "sample")
            sample, amounts = samples.get(sample, (sample, {}))
            for data in reaction.iterfind("{*}data"):
                target = _reference(data, "tar")
                dye = dyes.get(target, "")
                # A LightCycler writes dye@gene, with a random identifier where there is no gene.
                gene = target.removeprefix(f"{dye}@")
                gene = "" if dye and _UUID.fullmatch(gene) else gene
                omitted = data.findtext("{*}excl", "false").strip().casefold() != "false"
                points += [(len(curves), *_point(point, well)) for point in data.iterfind("{*}adp")]
                amount = amounts.get(target) or amounts.get(None, (np.nan, ""))
                curves.append((well, gene, sample, dye, called, omitted, *amount))
    curve, cycles, values = np.array(points).T
    labels = pd.DataFrame(curves, columns=[*LABELS, "omitted", "amount", "unit"])
    bare = len(curves) - len(np.unique(curve))
    notes = [f"Left out, for want of a curve: {counted(bare, 'reaction')}."] if bare else []
    return plate_from_readings(labels.iloc[curve.astype(int)], cycles, values, notes)


def _parse(document: bytes, name: str) -> Element:
    remedy = "Export one run at a time, or leave out the melting curves."
    check_limit(f"The unpacked size of {name} in bytes", len(document), limits.RDML_BYTES, remedy)
    # Each element costs far more memory than its few bytes of text.
    check_limit(f"The number of tags in {name}", document.count(b"<"), limits.RDML_TAGS, remedy)
    try:
        for _, element in iterparse(io.BytesIO(document), forbid_dtd=True):
            if element.tag.endswith("mdp"):
                element.clear()
    except DefusedXmlException:
        raise DataError(f"{name} declares a document type or entities, which is unsafe.") from None
    except (ParseError, LookupError, ValueError) as error:
        raise DataError(f"{name} is not well-formed XML ({error}). Export it again.") from None
    return element


def _reference(parent: Element, tag: str) -> str:
    """Return what a child refers to: by an attribute, or by its text in RDML 1.0."""
    child = parent.find("{*}" + tag)
    return "" if child is None else child.get("id", child.text or "").strip()


def _stated(sample: Element) -> tuple[str, dict[str | None, tuple[float, str]]]:
    """Return a sample's name, and a standard's amount and unit by target, with None for all."""
    name, amounts = sample.get("id", ""), {}
    standard = "std" in [(kind.text or "").strip() for kind in sample.iterfind("{*}type")]
    for quantity in sample.iterfind("{*}quantity") if standard else ():
        with suppress(ValueError):
            value = float(quantity.findtext("{*}value", ""))
            unit = quantity.findtext("{*}unit", "").strip()
            if 0 < value < np.inf:
                # The unit "dil" is a dilution factor: 10 means a tenth.
                amounts[quantity.get("targetId")] = 1 / value if unit == "dil" else value, unit
    description = sample.findtext("{*}description", "").strip()
    return description if _UUID.fullmatch(name) else name, amounts


def _well_name(reaction: str, layout: list[str]) -> str:
    """Return a reaction's position if the `_LAYOUT` has lettered rows, or else its number."""
    lettered = re.fullmatch(r"ABC,\d+,(\d{1,4})", ",".join(map(str.strip, layout)))
    if not lettered or int(lettered[1]) < 2 or not re.fullmatch(r"[1-9]\d{0,5}", reaction):
        return reaction
    row, column = divmod(int(reaction) - 1, int(lettered[1]))
    return f"{'A' * (row // 26)}{ascii_uppercase[row % 26]}{column + 1}" if row < 52 else reaction


def _point(point: Element, well: str) -> tuple[float, float]:
    fields = {child.tag.rpartition("}")[2]: child.text or "" for child in point}
    try:
        return float(fields["cyc"]), float(fields.get("fluor") or "nan")
    except (KeyError, ValueError):
        raise DataError(f"Well {well!r} has {fields}, but cyc and fluor must be numbers.") from None
