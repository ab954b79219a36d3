"""Fitting the curves: each well's baseline and timing, and each target's replication law."""
