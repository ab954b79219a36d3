"""What a search for better starting values found."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Search(NamedTuple):
    """The outcome of a search, by replicate.

    Attributes
    ----------
    starts
        The number of other starts that the solver ran from, which is 0 for a healthy fit.
    moved
        Whether the result comes from one of them.
    doubtful
        Whether a better optimum may well have been missed.
    """

    starts: NDArray[np.int64]
    moved: NDArray[np.bool_]
    doubtful: NDArray[np.bool_]

    def outcomes(self) -> NDArray[np.str_]:
        """Return a word for what came of each replicate's search, or "" where there was none."""
        cases = {"doubtful": self.doubtful, "improved": self.moved, "no better": self.starts > 0}
        return np.select(list(cases.values()), list(cases), "")
