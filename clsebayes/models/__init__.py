"""The built-in models. Each is a function that returns a `Model`."""

from clsebayes.models.families.armax import ARMAX, VAR, Bilinear
from clsebayes.models.families.galton_watson import GaltonWatson, MultitypeGaltonWatson
from clsebayes.models.families.garch import ARCH, GARCH
from clsebayes.models.families.inar import INAR
from clsebayes.models.families.ingarch import INGARCH
from clsebayes.models.families.pcr import PCR
from clsebayes.models.families.regression import Regression
from clsebayes.models.families.renewal import Renewal
from clsebayes.models.families.size_dependent import BevertonHolt, Ricker, SizeDependent
from clsebayes.models.families.threshold import SETAR, TARMA
from clsebayes.models.wrappers import (
    state_space,
    truncated,
    with_ar_errors,
    with_observation_error,
    with_product_errors,
)

__all__ = [
    "ARCH",
    "ARMAX",
    "GARCH",
    "INAR",
    "INGARCH",
    "PCR",
    "SETAR",
    "TARMA",
    "VAR",
    "BevertonHolt",
    "Bilinear",
    "GaltonWatson",
    "MultitypeGaltonWatson",
    "Regression",
    "Renewal",
    "Ricker",
    "SizeDependent",
    "state_space",
    "truncated",
    "with_ar_errors",
    "with_observation_error",
    "with_product_errors",
]
