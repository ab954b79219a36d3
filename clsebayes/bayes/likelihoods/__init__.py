"""What stands for the data in a posterior: the pseudo-likelihoods, and exact distributions."""
