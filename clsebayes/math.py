"""What a model's functions may need beyond elementwise NumPy."""

from clsebayes.graph.operations import average, lagsum, s

__all__ = ["average", "lagsum", "s"]
