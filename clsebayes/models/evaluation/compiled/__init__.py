"""A model's recorded expression as a Numba loop, for large batches. NumPy stays the reference."""
