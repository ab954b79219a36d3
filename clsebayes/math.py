"""What a model's functions may need beyond elementwise NumPy."""

from clsebayes.models.dual import average

__all__ = ["average"]
