"""Finding the row that lies a given number of steps before another."""

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.series.observations import Observations


def earlier_rows(observations: Observations, lag: int) -> NDArray[np.int64]:
    """Return for each row the row `lag` steps before it in its path, or -1 where there is none."""
    return observations.time.earlier(lag)


def run_lengths(observations: Observations, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return for each of `rows` how many of them lead up to it with no gap or change of path."""
    return observations.time.run_lengths(rows)
