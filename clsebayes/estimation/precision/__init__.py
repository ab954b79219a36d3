"""The covariances of an estimate, from the influence of each residual on it."""
