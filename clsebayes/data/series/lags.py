"""Finding the row that lies a given number of steps before another."""

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.series.observations import Observations


def earlier_rows(observations: Observations, lag: int) -> NDArray[np.int64]:
    """Return for each row the row `lag` steps before it in its path, or -1 where there is none."""
    step, path = observations.step, observations.path
    if path[-1] == 0 and step[-1] - step[0] == len(step) - 1:
        return np.maximum(np.arange(-lag, len(step) - lag), -1)
    # Paths are set further apart than the lag can reach.
    position = step + path * (step.max() + lag + 1)
    found = np.searchsorted(position, position - lag)
    return np.where(position[found] == position - lag, found, -1)


def run_lengths(observations: Observations, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return for each of `rows` how many of them lead up to it with no gap or change of path."""
    step, path, index = observations.step, observations.path, np.arange(len(rows))
    if len(rows) and not path[-1] and step[rows[-1]] - step[rows[0]] == len(rows) - 1:
        return index
    step, path = step[rows], path[rows]
    first = index.copy()
    first[1:][(step[1:] == step[:-1] + 1) & (path[1:] == path[:-1])] = 0
    return index - np.maximum.accumulate(first)
