"""Years and week numbers as dates, and back."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_WEEK = np.timedelta64(7, "D")
_YEARS_AHEAD = 500


@dataclass(frozen=True, eq=False)
class Weeks:
    """A numbering of weeks: the day on which week 1 `starts`, in each year from the `first`."""

    first: int
    starts: NDArray[np.datetime64]

    @classmethod
    def of(cls, years: NDArray[np.int64], weeks: NDArray[np.int64], name: str) -> "Weeks":
        """Return the numbering that the data follow: ISO's, the CDC's (MMWR), or their own.

        Week 1 has the 4th of January, and begins on Monday for ISO and on Sunday for MMWR. So the
        two give 53 weeks to different years. If both fit, the columns' `name` decides.
        """
        first = int(years.min())
        span = np.arange(first, years.max() + _YEARS_AHEAD)
        fourths = (span - 1970).astype("datetime64[Y]") + np.timedelta64(3, "D")
        days = ("Sun", "Mon") if "mmwr" in name or "epi" in name else ("Mon", "Sun")
        standards = [np.busday_offset(fourths, 0, "backward", weekmask=day) for day in days]
        long = np.isin(span[:-1], years[weeks == 53])
        turns = np.isin(span[:-1], years[weeks == 52]) & np.isin(span[1:], years[weeks == 1])

        def skipped(starts: NDArray[np.datetime64]) -> float:
            """Count the weeks 53 that the data would lack, if they have none that cannot be."""
            expected = np.diff(starts) > 52 * _WEEK
            return np.inf if (long & ~expected).any() else int((expected & turns & ~long).sum())

        starts = min(standards, key=skipped)
        # Data that skip week 53 wherever it is due give 52 weeks to every year.
        if skipped(starts) > (len(span) if long.any() else 0):
            starts = starts[0] + _WEEK * np.append(0, np.cumsum(52 + long))
        return cls(first, starts)

    def dates(self, years: NDArray[np.int64], weeks: NDArray[np.int64]) -> NDArray[np.datetime64]:
        """Return the first day of each week, with NaT where there is no such week."""
        dates = self.starts[years - self.first] + _WEEK * (weeks - 1)
        return np.where((weeks >= 0) & (weeks <= 53), dates, np.datetime64("NaT", "D"))

    def numbers(self, dates: pd.DatetimeIndex) -> dict[str, NDArray[np.int64]]:
        """Return the "year" and the "week" of each date."""
        days = dates.to_numpy().astype("datetime64[D]")
        year = np.maximum(np.searchsorted(self.starts, days, side="right") - 1, 0)
        return {"year": self.first + year, "week": (days - self.starts[year]) // _WEEK + 1}

    def floor(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the first day of the week of each date."""
        return pd.DatetimeIndex(self.dates(*self.numbers(dates).values()))
