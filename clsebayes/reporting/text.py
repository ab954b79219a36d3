"""Wording that messages share, and users' text made safe to print on a terminal."""


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: object) -> str:
    """Return text without the control characters that a terminal would obey."""
    return "".join(each if each == "\n" or each.isprintable() else " " for each in str(text))
