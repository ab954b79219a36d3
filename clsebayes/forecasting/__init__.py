"""The fitted process run forward, with the uncertainty of its parameters."""
