"""The released address of `Conditions`, which programs may import from."""

from clsebayes.diagnostics.conditions import Conditions

__all__ = ["Conditions"]
