"""Doing the work: simulating blocks of replicates and running the methods, here or on workers."""
