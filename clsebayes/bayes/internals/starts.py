"""Starting values that do not keep PyMC from copying a model."""

from typing import Any

import pymc as pm
from pymc.util import treedict


class _Starts(treedict):
    """PyMC's samplers read starting values by key; only its refusal to copy reads `values`."""

    def values(self) -> Any:
        return [None] * len(self)


def allow_copies(model: pm.Model) -> None:
    """Let `compute_log_likelihood`, `do` and the like take a model that has starting values.

    They work on a copy, which then has none, and would else refuse the model for that loss.
    """
    model.rvs_to_initial_values = _Starts(model.rvs_to_initial_values)
