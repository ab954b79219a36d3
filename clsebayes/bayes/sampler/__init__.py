"""Running NUTS: the coordinates in which the chains move, and the chains themselves."""
