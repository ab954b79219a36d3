"""Checked numeric series in time order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import Groups
from clsebayes.data.time.index import Rows, TimeIndex

# The covariate that is each row's position in time, unless the data have such a column.
STEP = "step"


@dataclass(frozen=True, eq=False)
class Observations:
    """The columns that a model reads, sorted by path and then by time.

    Attributes
    ----------
    columns
        Values by the model's name for them, each of shape (replicate or 1, row). NaN is missing.
    time
        The place of each row in time.
    sources
        The user's name for each entry of `columns`.
    describe
        Names a row in a message, as in "line 5 (year 1941)".
    notes
        Sentences on how the data were read, such as a time column that was recognised.
    origins
        For each of `columns` that was given as dates, the date from which it counts days.
    """

    columns: Mapping[str, NDArray[np.float64]]
    time: TimeIndex
    sources: Mapping[str, str]
    describe: Callable[[int], str]
    notes: tuple[str, ...] = ()
    origins: Mapping[str, pd.Timestamp] = field(default_factory=dict)

    @property
    def step(self) -> Rows:
        """Each row's position in its path."""
        return self.time.step

    @property
    def path(self) -> Rows:
        """Each row's path."""
        return self.time.path

    @property
    def labels(self) -> pd.Index:
        """Each row's group and time, as the user gave them."""
        return self.time.labels

    @property
    def groups(self) -> Groups | None:
        """The group of each row, if the data have any."""
        return self.time.groups
