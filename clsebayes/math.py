"""What a model's functions may need beyond elementwise NumPy."""

from clsebayes.models.evaluation.dual import average

__all__ = ["average"]
