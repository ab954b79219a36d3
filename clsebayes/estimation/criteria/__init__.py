"""The kinds of estimator: what each one solves, and how it then judges its estimate."""
