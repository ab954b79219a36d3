"""Covariates named in text, as in "uniform(0, 3)". Nothing in the text is evaluated."""

from dataclasses import dataclass

import numpy as np

from clsebayes.comparison.priors import read_family
from clsebayes.errors import OptionError
from clsebayes.models.evaluation.terms import Array

_COLUMNS = {
    "binomial": ("n", "p"),
    "exponential": ("scale",),
    "gamma": ("shape", "scale"),
    "linspace": ("start", "stop"),
    "lognormal": ("mean", "sigma"),
    "normal": ("loc", "scale"),
    "poisson": ("lam",),
    "uniform": ("low", "high"),
}


@dataclass(frozen=True)
class Column:
    """A covariate that is drawn anew for each replicate, or that is evenly spaced."""

    family: str
    numbers: dict[str, float]

    @classmethod
    def named(cls, text: str) -> "Column":
        """Read a text such as "uniform(0, 3)", whose numbers are NumPy's."""
        family, _, numbers = read_family(text, _COLUMNS, "rule for a covariate")
        if set(numbers) != set(names := _COLUMNS[family]):
            raise OptionError(
                f"Write {text!r:.80} as {family}({', '.join(names)}), with a number for each."
            )
        column = cls(family, numbers)
        try:
            column(np.random.default_rng(0), 1)
        except (ValueError, TypeError, OverflowError) as error:
            raise OptionError(f"The numbers in {text!r:.80} are out of range: {error}.") from None
        return column

    def __call__(self, rng: np.random.Generator, rows: int) -> Array:
        if self.family == "linspace":
            return np.linspace(self.numbers["start"], self.numbers["stop"], rows)
        return getattr(rng, self.family)(**self.numbers, size=rows)
