"""A comparison for reading: its tables, plots and report."""
