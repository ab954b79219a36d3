"""The options of a fit, as one frozen record that every caller hands on whole."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from clsebayes.data.series.categories import Factor
from clsebayes.errors import ModelError, check_choice
from clsebayes.estimation.schemes import Nuisance
from clsebayes.graph.scope import Moment, Past
from clsebayes.models.blocks import for_each_level
from clsebayes.models.groupings import Random, groupings_of, spreads_of
from clsebayes.models.model import Model
from clsebayes.models.parameter import match_values
from clsebayes.models.varying import estimated_names, split

Columns = str | Sequence[str]
Weights = str | Callable[[Past], Any] | ArrayLike | None

WEIGHTS = "(weights)"
"""The column in which weights that were given as numbers travel with the data."""


@dataclass(frozen=True, eq=False)
class Specification:
    """The options of `fit`, which documents them. They name no model, so one serves several.

    A new field is at once an option of `fit_many`, `compare`, `compare_models` and a study.
    """

    response: Columns | None = None
    time: str | None = None
    group: Columns | None = None
    by: Mapping[str, Columns] | None = None
    random: Random = None
    start: Mapping[str, float] | None = None
    fixed: Mapping[str, float] | None = None
    weights: Weights = "model"
    divisor: Moment | str | None = None
    instruments: Mapping[str, Moment | str] | None = None
    dispersion: float | None = None
    window: int | tuple[Any, Any] | None = None
    nuisance: Nuisance | None = None
    max_iter: int = 500
    backend: str = "auto"

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Specification":
        """Return the specification of a user's keywords. An unknown one is an error."""
        for name in options:
            check_choice("option", name, OPTIONS)
        return cls(**options)

    @property
    def numeric_weights(self) -> bool:
        """Whether `weights` are numbers, which the data must bring as the column `WEIGHTS`."""
        return not isinstance(self.weights, str) and np.ndim(self.weights) > 0  # type: ignore[arg-type]

    def with_levels(
        self, model: Model, find: Callable[[Columns], Factor]
    ) -> tuple[Model, "Specification"]:
        """Return `model` with a parameter for each level in `by`, and the options for that model.

        `find` gives the factor that some columns make.
        """
        if not isinstance(model, Model):
            raise ModelError(
                f"The model must be a Model, such as cb.models.GaltonWatson() or "
                f"cb.Model.from_formula(...), but it is {model!r:.80}."
            )
        model = split(model, self.by, find)
        start, fixed = (for_each_level(x, model._traits.by) for x in (self.start, self.fixed))
        random = tuple(
            replace(grouping, factor=find(grouping.columns)) if grouping.columns else grouping
            for grouping in groupings_of(self.random)
        )
        return model, replace(self, by=None, random=random or None, start=start, fixed=fixed)

    def fixed_values(self, model: Model) -> dict[str, float]:
        """Return `fixed`, checked against the parameters of `model` and of its random effects."""
        parameters = (*model.parameters, *spreads_of(self.random))
        return match_values(parameters, self.fixed, "fixed value")

    def starting_values(self, model: Model) -> dict[str, float]:
        """Return `start`, checked against the parameters of `model`."""
        return match_values(model.parameters, self.start, "starting value")

    def estimated(self, model: Model) -> tuple[str, ...]:
        """Return the names that a fit of `model` estimates, in its order."""
        return estimated_names(model, self.fixed_values(model), self.random)


OPTIONS = tuple(option.name for option in fields(Specification))
