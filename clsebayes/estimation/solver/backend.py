"""Whether a job runs in NumPy or compiled. That follows from its size, never from earlier jobs."""

from dataclasses import dataclass

from clsebayes.errors import check_choice
from clsebayes.estimation.solver.algebra import NUMPY, Algebra, CompiledAlgebra
from clsebayes.models.evaluation.compiled.kernels import Kernels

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
        large = fits >= _FEWEST_FITS and fits * values >= _FEWEST_VALUES
        compiles = self.name == "numba" or (self.name == "auto" and large)
        return Backend(self.name, Kernels() if compiles else None)


def choose_backend(name: str) -> Backend:
    """Check the option `backend`, and return the back end of a single fit."""
    check_choice("backend", name, BACKENDS)
    return Backend(name).for_job(1, 1)
