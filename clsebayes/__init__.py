"""Conditional least squares and quasi-likelihood, side by side with PyMC posteriors.

The public interface is what this module, `clsebayes.models`, `clsebayes.math` and `clsebayes.qpcr`
list in ``__all__``. Each name is imported when it is first used, because PyMC takes seconds.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from clsebayes.version import __version__ as __version__

if TYPE_CHECKING:
    from clsebayes import math as math
    from clsebayes import models as models
    from clsebayes import qpcr as qpcr
    from clsebayes.bayes.diagnostics import credible_interval as credible_interval
    from clsebayes.bayes.diagnostics import diagnose as diagnose
    from clsebayes.bayes.own.starting import initvals as initvals
    from clsebayes.bayes.posterior import default_priors as default_priors
    from clsebayes.bayes.pymc_model import to_pymc as to_pymc
    from clsebayes.bayes.sampling import sample as sample
    from clsebayes.comparison.comparing import compare as compare
    from clsebayes.comparison.ranking.calibration import plot_calibration as plot_calibration
    from clsebayes.comparison.ranking.future import leave_future_out as leave_future_out
    from clsebayes.comparison.ranking.ranking import compare_models as compare_models
    from clsebayes.comparison.ranking.result import ModelComparison as ModelComparison
    from clsebayes.comparison.result import Comparison as Comparison
    from clsebayes.data.files.reading import read_table as read_table
    from clsebayes.errors import ClseBayesError as ClseBayesError
    from clsebayes.errors import ClseBayesWarning as ClseBayesWarning
    from clsebayes.estimation.schemes import Nuisance as Nuisance
    from clsebayes.fitting.many import fit_many as fit_many
    from clsebayes.fitting.result import Fit as Fit
    from clsebayes.fitting.single import fit as fit
    from clsebayes.fitting.single import refit as refit
    from clsebayes.models.distributions.laws import Law as Law
    from clsebayes.models.model import Model as Model
    from clsebayes.models.parameter import Parameter as Parameter
    from clsebayes.studies.external import study_from_table as study_from_table
    from clsebayes.studies.result import Study as Study
    from clsebayes.studies.result import load as load
    from clsebayes.studies.running import run_study as run_study

# Where each public name is defined. A subpackage stands for itself.
_HOMES = {
    "ClseBayesError": "errors",
    "ClseBayesWarning": "errors",
    "Comparison": "comparison.result",
    "Fit": "fitting.result",
    "Law": "models.distributions.laws",
    "Model": "models.model",
    "ModelComparison": "comparison.ranking.result",
    "Nuisance": "estimation.schemes",
    "Parameter": "models.parameter",
    "Study": "studies.result",
    "credible_interval": "bayes.diagnostics",
    "default_priors": "bayes.posterior",
    "diagnose": "bayes.diagnostics",
    "compare": "comparison.comparing",
    "compare_models": "comparison.ranking.ranking",
    "fit": "fitting.single",
    "fit_many": "fitting.many",
    "initvals": "bayes.own.starting",
    "plot_calibration": "comparison.ranking.calibration",
    "leave_future_out": "comparison.ranking.future",
    "load": "studies.result",
    "math": None,
    "models": None,
    "qpcr": None,
    "read_table": "data.files.reading",
    "refit": "fitting.single",
    "run_study": "studies.running",
    "sample": "bayes.sampling",
    "study_from_table": "studies.external",
    "to_pymc": "bayes.pymc_model",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'clsebayes' has no attribute {name!r}")
    module = import_module(f"clsebayes.{_HOMES[name] or name}")
    value = getattr(module, name) if _HOMES[name] else module
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
