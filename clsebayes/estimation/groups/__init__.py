"""Groups that differ: whether they do, and parameters that vary among them at random."""
