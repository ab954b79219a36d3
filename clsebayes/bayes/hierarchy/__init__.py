"""Random effects in a posterior: their distribution, and the likelihood given them."""
