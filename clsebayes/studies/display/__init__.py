"""A study's results for reading: tables, notes, plots and the HTML report."""
