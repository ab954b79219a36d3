"""Differential equations as a part of a model: their statement, and their restarted form."""
