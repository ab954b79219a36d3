"""Files and tables to checked, aligned series."""
