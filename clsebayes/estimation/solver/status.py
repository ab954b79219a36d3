"""How the estimation of one series ended."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome for one replicate. A single fit raises an error for those past `RUNAWAY`."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    RUNAWAY = 3
    UNDEFINED_AT_START = 4
    TOO_FEW_TERMS = 5
    CONSTANT_SERIES = 6
    INVALID_DATA = 7

    @property
    def label(self) -> str:
        """The name in words, as batches and studies record it."""
        return self.name.lower().replace("_", " ")
