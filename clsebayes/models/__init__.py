"""The built-in models. Each is a function that returns a `Model`."""

from clsebayes.models.galton_watson import GaltonWatson
from clsebayes.models.pcr import PCR

__all__ = ["PCR", "GaltonWatson"]
