"""Monte Carlo studies: designs, the runner, the store and the performance measures."""
