"""Whether to believe a fit: residual checks, the paper's conditions, and other optima."""
