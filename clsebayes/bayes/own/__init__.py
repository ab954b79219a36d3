"""Sampling a PyMC model that the user wrote, or extended from `to_pymc`."""
