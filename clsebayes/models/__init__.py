"""The built-in models. Each is a function that returns a `Model`."""

from clsebayes.models.armax import ARMAX
from clsebayes.models.bilinear import Bilinear
from clsebayes.models.galton_watson import GaltonWatson
from clsebayes.models.garch import ARCH, GARCH
from clsebayes.models.inar import INAR
from clsebayes.models.ingarch import INGARCH
from clsebayes.models.multitype import MultitypeGaltonWatson
from clsebayes.models.observation_error import with_observation_error
from clsebayes.models.pcr import PCR
from clsebayes.models.regression import Regression, with_product_errors
from clsebayes.models.size_dependent import BevertonHolt, Ricker, SizeDependent
from clsebayes.models.threshold import SETAR, TARMA
from clsebayes.models.truncation import truncated
from clsebayes.models.var import VAR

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
    "Ricker",
    "SizeDependent",
    "truncated",
    "with_observation_error",
    "with_product_errors",
]
