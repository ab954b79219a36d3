"""The `seed` of every public function, as a generator or as a number to record."""

from typing import Any

import numpy as np

from clsebayes.errors import OptionError


def generator(seed: Any) -> np.random.Generator:
    """Return NumPy's generator for `seed`, or say why it is no seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(
            f"seed must be a whole number from 0 up, but it is {seed!r:.80}."
        ) from None


def whole_seed(seed: Any) -> int:
    """Return a whole number that repeats the run, and that NetCDF can hold; for None, a new one."""
    if isinstance(seed, int | np.integer) and 0 <= seed < 2**63:
        return int(seed)
    return int(generator(seed).integers(2**31))
