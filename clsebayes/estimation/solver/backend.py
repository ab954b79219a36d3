"""Whether a job runs in NumPy or compiled. That follows from its size, never from earlier jobs."""

from dataclasses import dataclass

import numpy as np

from clsebayes.errors import check_choice
from clsebayes.estimation.solver.algebra import NUMPY, Algebra, CompiledAlgebra
from clsebayes.models.evaluation.kernels import Kernels

BACKENDS = ("auto", "numpy", "numba")

# NumPy takes about a second over this much, which is what loading or compiling a kernel costs.
_FEWEST_FITS, _FEWEST_VALUES = 200, 500_000


@dataclass(frozen=True)
class Backend:
    """The user's choice, and the kernels of the job in hand if it is compiled."""

    name: str = "auto"
    kernels: Kernels | None = None

    @property
    def algebra(self) -> Algebra:
        """The linear algebra that goes with the kernels."""
        return (self.kernels and self.kernels.get("algebra", CompiledAlgebra)) or NUMPY

    def for_job(self, fits: int, values: int) -> "Backend":
        """Return the back end for so many `fits`, each of so many `values`."""
        compiles = self.name == "numba" or (self.name == "auto" and is_large(fits, values))
        if fits * values > _FEWEST_VALUES // 100:
            # Once it has freed a large, untouched array, glibc keeps smaller ones for reuse.
            # Otherwise it hands each back, and a third of a batch's time goes on page faults.
            np.empty(30_000_000, np.uint8)
        return Backend(self.name, Kernels() if compiles else None)


def is_large(fits: int, values: int) -> bool:
    """Say whether so many `fits`, each of so many `values`, are worth compiling."""
    return fits >= _FEWEST_FITS and fits * values >= _FEWEST_VALUES


def choose_backend(name: str) -> Backend:
    """Check the option `backend`, and return the back end of a single fit."""
    check_choice("backend", name, BACKENDS)
    return Backend(name).for_job(1, 1)
