"""Making sure of memory before calling a library that would end the process for lack of it."""

import numpy as np

from clsebayes.errors import LimitError

COMPILER_BYTES = 300_000_000
"""What LLVM and Numba may take for a compile."""


def check_room(size: int, purpose: str, advice: str = "Free some, and try again.") -> None:
    """Raise a `LimitError` unless the system would grant `size` bytes. None of them is touched."""
    try:
        np.empty(min(size, np.iinfo(np.intp).max), np.uint8)
    except MemoryError as error:
        raise LimitError(
            f"There is not enough memory to {purpose} (about {size / 1e6:,.0f} MB). {advice}"
        ) from error
