"""The parts that a model can be given: its errors, how it is observed, and what varies."""
