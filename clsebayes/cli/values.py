"""Reading the text of an option. Each function takes that, and the flag for its message."""

import re
from collections.abc import Sequence
from typing import Any

from clsebayes.errors import OptionError

Texts = Sequence[str]


def one_or_all(given: Texts, flag: str) -> str | list[str]:
    """Return the text of an option that was given once, or else the list."""
    return given[0] if len(given) == 1 else list(given)


def names(given: Texts, flag: str) -> list[str]:
    """Return the names of a repeated option, which may also be joined by commas."""
    return [name.strip() for text in given for name in text.split(",")]


def effects(given: Texts, flag: str) -> list[list[str]] | dict[str, list[list[str]]]:
    """Return the blocks of a repeated option NAMES=COLUMNS by factor, or those of plain NAMES."""
    blocks: dict[str, list[list[str]]] = {}
    for text in given:
        varying, _, factor = text.partition("=")
        blocks.setdefault(factor.strip(), []).append(names([varying], flag))
    if "" in blocks and len(blocks) > 1:
        raise OptionError(
            f"Name the column in every {flag}, as in {flag} {given[0].split('=')[0]}=site."
        )
    return blocks.get("", blocks)


def pairs(given: Texts, flag: str) -> dict[str, str]:
    """Return the texts of a repeated option NAME=TEXT by name."""
    texts: dict[str, str] = {}
    for pair in given:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise OptionError(f"{flag} takes a name and a value with = between, not {pair!r:.80}.")
        if name in texts:
            raise OptionError(f"{flag} gives {name!r} twice. Keep one.")
        texts[name] = text
    return texts


def number(text: str, flag: str) -> float:
    """Return `text` as a number."""
    if isinstance(value := number_or_text(text), str):
        raise OptionError(f"{flag} must be a number such as 1.5 or 1e8, but it is {text!r:.80}.")
    return value


def number_or_text(text: str, flag: str = "") -> float | str:
    """Return `text` as a number, if it is one."""
    try:
        return float(text)
    except ValueError:
        return text


def numbers(given: Texts, flag: str) -> dict[str, float]:
    """Return the numbers of a repeated option NAME=VALUE, which may also be joined by commas."""
    split = [part for text in given for part in re.split(r",(?=[^,=]+=)", text)]
    return {name: number(text, f"{flag} {name}") for name, text in pairs(split, flag).items()}


def bounds(given: Texts, flag: str) -> dict[str, tuple[float | None, ...]]:
    """Return the ends of a repeated option NAME=LOW:HIGH by name."""
    limits = {}
    for name, text in pairs(given, flag).items():
        if len(ends := _ends(text)) != 2:
            raise OptionError(
                f"{flag} takes two ends, as in {name}=0:1 or {name}=0:, not {text!r:.80}."
            )
        limits[name] = tuple(number(end, f"{flag} {name}") if end else None for end in ends)
    return limits


def window(text: str, flag: str) -> int | tuple[Any, ...]:
    """Return a number of last steps, or two times."""
    if re.fullmatch(r"[0-9]{1,18}", text.strip()):
        return int(text)
    if len(ends := _ends(text)) != 2:
        raise OptionError(
            f"{flag} takes a number of last steps, as in 20, or two times, as in 1950:1990 or "
            f"2020-01-01..2020-06-30, but it is {text!r:.80}."
        )
    return tuple(end and (int(end) if end.isdecimal() else number_or_text(end)) for end in ends)


def _ends(text: str) -> list[str | None]:
    """Return the parts of FIRST:LAST, with None for one that is left out."""
    parts = re.split(r"\.\.|," if ".." in text or "," in text else ":", text.strip("()[] "))
    return [None if part.strip().lower() in ("", "none") else part.strip() for part in parts]
