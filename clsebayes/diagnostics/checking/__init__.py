"""The tests behind `Fit.checks`: what, known beforehand, still predicts a residual or its size."""
