"""Starting quantities from qPCR amplification curves (section 8.2)."""

from clsebayes.qpcr.quantification import quantify
from clsebayes.qpcr.reading.files import read_curves
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.qpcr.result import Quantification

__all__ = ["Plate", "Quantification", "quantify", "read_curves"]
