"""The exact distributions of one step, for simulation and for likelihoods."""
