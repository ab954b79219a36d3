"""The matching PyMC models: pseudo-likelihoods, priors, calibration and sampling."""

from clsebayes.bayes.internals.compile_folder import ensure_writable

ensure_writable()
