"""Wording that messages share, and users' text made safe to print on a terminal."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 10) -> str:
    """Return "a, b, c", or "a, b and 5 more" if there are over `most`."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def printable(text: object) -> str:
    """Return text without the control characters that a terminal would obey."""
    return "".join(each if each == "\n" or each.isprintable() else " " for each in str(text))
