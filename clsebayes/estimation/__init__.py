"""The estimators of Jacob (2010), and their inference."""
