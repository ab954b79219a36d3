"""The released address of `Summary`, which programs may import from."""

from clsebayes.reporting.summary import Summary

__all__ = ["Summary"]
