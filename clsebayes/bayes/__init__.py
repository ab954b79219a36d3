"""The matching PyMC models: pseudo-likelihoods, priors, calibration and sampling."""
