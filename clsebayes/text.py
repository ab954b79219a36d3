"""Users' text, made safe to print on a terminal."""


def printable(text: object) -> str:
    """Return text without the control characters that a terminal would obey."""
    return "".join(each if each == "\n" or each.isprintable() else " " for each in str(text))
