"""Checked numeric series in time order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import Groups

# The covariate that is each row's position in time, unless the data have such a column.
STEP = "step"


@dataclass(frozen=True, eq=False)
class Observations:
    """The columns that a model reads, sorted by path and then by time.

    Attributes
    ----------
    columns
        Values by the model's name for them, each of shape (replicate or 1, row). NaN is missing.
    step
        Each row's position in its path at the series' own frequency, from 0. It jumps at a gap.
    path
        Each row's path, numbered from 0.
    labels
        Each row's time as the user gave it, with the group as a first level if there is one.
    sources
        The user's name for each entry of `columns`.
    describe
        Names a row in a message, as in "line 5 (year 1941)".
    notes
        Sentences on how the data were read, such as a time column that was recognised.
    groups
        The group of each row, if the data have any. With lags each group is a path; without them
        the rows keep their order, and are all of one path.
    origins
        For each of `columns` that was given as dates, the date from which it counts days.
    """

    columns: Mapping[str, NDArray[np.float64]]
    step: NDArray[np.int64]
    path: NDArray[np.int64]
    labels: pd.Index
    sources: Mapping[str, str]
    describe: Callable[[int], str]
    notes: tuple[str, ...] = ()
    groups: Groups | None = None
    origins: Mapping[str, pd.Timestamp] = field(default_factory=dict)
