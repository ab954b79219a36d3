"""Running a graph: on arrays in NumPy, which is the reference, and as a loop in Numba."""
