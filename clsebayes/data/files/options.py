"""The options of `read_table`, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clsebayes.data.spelling.numerals import read_numbers
from clsebayes.errors import OptionError, check_choice

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ","}
_DELIMITER_NAMES |= {"semicolon": ";", "pipe": "|"}


@dataclass
class Options:
    """What the user has stated about a file. `read_table` describes each."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: str | float | Sequence[str | float] = ()
    totals: str | None = None
    text: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        self.delimiter = mark = _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter)
        if mark is not None and (
            len(mark) != 1 or not mark.isascii() or mark in '"\r\n\x00' or mark.isalnum()
        ):
            raise OptionError(
                f'The delimiter must be one character such as ";", or "tab" or "space", '
                f"not {mark!r}."
            )
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, ".,")
        if self.totals is not None:
            check_choice("value of totals", self.totals, ("drop", "keep"))
        self.text = [self.text] if isinstance(self.text, str) else self.text

    @cached_property
    def missing_texts(self) -> list[str]:
        """The further marks of a missing value, as the file would spell them."""
        return [
            mark.strip() if isinstance(mark, str) else str(mark).replace(".", self.decimal or ".")
            for mark in np.atleast_1d(np.array(self.missing, dtype=object))
        ]

    @cached_property
    def missing_numbers(self) -> list[float]:
        """Those that are numbers, whichever decimal mark they were typed with."""
        marks = ",." if self.decimal == "," else ".,"
        readings = [read_numbers(np.array([text], object), marks) for text in self.missing_texts]
        return [next(iter(both.values()))[0] for both in readings if both]
