"""The grid bootstrap: the values that a test, simulated at each of them, does not reject."""
