"""What users call: `fit`, `fit_many`, `refit`, and the `Fit` that only delegates."""
