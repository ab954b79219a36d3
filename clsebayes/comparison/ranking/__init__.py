"""`compare_models`: several models of the mean, side by side on one data set."""
