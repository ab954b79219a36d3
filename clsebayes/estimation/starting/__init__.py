"""Where the solver starts, and whether a series can be fitted from there."""
