"""Every pair of model parts and fit options, through every operation on a fit."""
