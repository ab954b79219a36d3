"""The built-in models. Each is a function that returns a `Model`."""

from clsebayes.models.armax import ARMAX
from clsebayes.models.bilinear import Bilinear
from clsebayes.models.galton_watson import GaltonWatson
from clsebayes.models.garch import ARCH, GARCH
from clsebayes.models.pcr import PCR
from clsebayes.models.threshold import SETAR, TARMA
from clsebayes.models.var import VAR

__all__ = ["ARCH", "ARMAX", "GARCH", "PCR", "SETAR", "TARMA", "VAR", "Bilinear", "GaltonWatson"]
