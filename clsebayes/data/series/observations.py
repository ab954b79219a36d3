"""Checked numeric series in time order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import Groups
from clsebayes.data.time.index import Rows, TimeIndex
from clsebayes.data.time.steps import on_spacing
from clsebayes.errors import DataError

# The covariate that is each row's position in time, unless the data have such a column.
STEP = "step"
# What differential equations call the time.
TIME = "t"


@dataclass(frozen=True, eq=False)
class Observations:
    """The columns that a model reads, sorted by path and then by time.

    Attributes
    ----------
    columns
        Values by the model's name for them, each of shape (replicate or 1, row). NaN is missing.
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
        return self.time.step

    @property
    def path(self) -> Rows:
        return self.time.path

    @property
    def labels(self) -> pd.Index:
        return self.time.labels

    @property
    def groups(self) -> Groups | None:
        return self.time.groups

    @property
    def counts_rows(self) -> bool:
        """Whether there is a column "step" that is each row's position in time."""
        return STEP in self.columns and bool((self.columns[STEP] == self.step).all())

    def on_grid(self, finest: bool = False) -> "Observations":
        """Return the data for a model that counts steps, or refuse times that give none.

        A model that runs through gaps takes the `finest` step, which divides every distance.
        """
        time, columns = self.time, self.columns
        if time.fault:
            raise DataError(time.fault())
        if finest and time.calendar and time.spacing and (finer := time.spacing.refined()):
            time = on_spacing(time, finer)
        if time.uneven:
            raise DataError(time.uneven())
        if time is self.time and not (time.table_order or time.step_notes):
            return self
        if self.counts_rows:
            columns = {**columns, STEP: time.step[None].astype(np.float64)}
        notes = (*self.notes, *time.step_notes)
        time = replace(time, table_order=False, step_notes=())
        return replace(self, columns=columns, time=time, notes=notes)
