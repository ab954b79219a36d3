"""Conditional least squares and quasi-likelihood, side by side with PyMC posteriors."""
