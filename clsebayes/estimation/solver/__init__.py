"""The one solver, for a batch of small systems of equations. It knows no model."""
