"""What a model's functions may need beyond elementwise NumPy."""

from clsebayes.graph.operations import average

__all__ = ["average"]
