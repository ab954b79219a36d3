"""The released address of `Region` and `WaldTest`, which programs may import from."""

from clsebayes.inference.joint import Region, WaldTest

__all__ = ["Region", "WaldTest"]
