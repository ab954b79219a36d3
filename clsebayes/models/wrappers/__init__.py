"""Functions from a model to a model, so that every method works on what they add."""
